//! What a later release has added to an array of format 4, and what that leaves this release free to do.
//!
//! This release knows no feature, so it goes by their kinds alone.

use serde::{Deserialize, Serialize};

/// A release that does not know a feature of a kind up to this may write the array.
const WRITABLE: u8 = 0;
/// One of a kind up to this lets it read the array.
const READABLE: u8 = 1;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Feature {
    kind: u8,
    name: String,
    /// Whether a release that does not know it has written since one that does.
    was_ignored: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Features(Vec<Feature>);

impl Features {
    /// The name of a feature that keeps this release from reading the array.
    pub fn barring_reads(&self) -> Option<&str> {
        self.beyond(READABLE)
    }

    /// The same for writing it.
    pub fn barring_writes(&self) -> Option<&str> {
        self.beyond(WRITABLE)
    }

    fn beyond(&self, kind: u8) -> Option<&str> {
        Some(&self.0.iter().find(|it| it.kind > kind)?.name)
    }

    /// Tells the release that knows them that what it has recorded for them may be out of date.
    pub fn mark_ignored(&mut self) {
        self.0.iter_mut().for_each(|it| it.was_ignored = true);
    }
}
