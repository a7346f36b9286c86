//! Enums whose values people choose by name.

/// An enum whose values have names, as on a command line.
pub trait Choice: Copy + Send + Sync + 'static {
    /// Every value.
    const ALL: &'static [Self];

    /// The value's name, followed by any others that it goes by.
    fn names(self) -> &'static [&'static str];

    /// A line that describes the value.
    fn summary(self) -> &'static str;

    /// The value's name.
    fn name(self) -> &'static str {
        self.names()[0]
    }

    /// The value with this name, in any letter case.
    fn named(name: &str) -> Option<Self> {
        let is_it = |known: &&str| known.eq_ignore_ascii_case(name);
        let mut all = Self::ALL.iter().copied();
        all.find(|value| value.names().iter().any(is_it))
    }
}

/// Defines a [`Choice`] that serializes as its name. Each value has one line of documentation,
/// which is its summary, and then its names: `Msr = "msr" | "msr-like"`.
macro_rules! choice {
    ($(#[$meta:meta])* pub enum $choice:ident {
        $(#[doc = $summary:literal] $value:ident = $($name:literal)|+,)+
    }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $choice {
            $(#[doc = $summary] $value,)+
        }

        impl $crate::Choice for $choice {
            const ALL: &'static [Self] = &[$(Self::$value),+];

            fn names(self) -> &'static [&'static str] {
                match self {
                    $(Self::$value => &[$($name),+],)+
                }
            }

            fn summary(self) -> &'static str {
                match self {
                    $(Self::$value => $summary.trim().trim_end_matches('.'),)+
                }
            }
        }

        impl serde::Serialize for $choice {
            fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
                out.serialize_str($crate::Choice::name(*self))
            }
        }
    };
}
pub(crate) use choice;
