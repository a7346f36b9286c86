//! What an operator calls an array.

use std::fmt;
use std::str::FromStr;

use uuid::Uuid;

const MOST_BYTES: usize = 32;

/// An array's name. It is fit for a file's name and a systemd unit's, and is never a UUID.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ArrayName(String);

/// Text that cannot be an [`ArrayName`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[error(
    "a name has up to {MOST_BYTES} letters, digits, `-`, `_` and `.`, begins with a letter or digit, \
     and is no UUID"
)]
pub struct InvalidName;

impl ArrayName {
    /// The name as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for ArrayName {
    type Err = InvalidName;

    fn from_str(text: &str) -> Result<Self, InvalidName> {
        let is_valid = text.len() <= MOST_BYTES
            && text.starts_with(|it: char| it.is_ascii_alphanumeric())
            && text
                .chars()
                .all(|it| it.is_ascii_alphanumeric() || "-_.".contains(it))
            && Uuid::try_parse(text).is_err();
        is_valid.then(|| Self(text.into())).ok_or(InvalidName)
    }
}

impl fmt::Display for ArrayName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_no_path_flag_or_uuid() {
        assert!("tank-2.old_one".parse::<ArrayName>().is_ok());
        for text in [
            "",
            "..",
            "a/b",
            "-v",
            "a b",
            "é",
            &"x".repeat(33),
            &"a".repeat(32),
        ] {
            assert_eq!(text.parse::<ArrayName>(), Err(InvalidName), "{text}");
        }
    }
}
