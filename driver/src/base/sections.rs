//! Numbered parts at the end of a structure, which a reader that does not know them can skip.

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::frame::encode;

/// A section's number. `docs/format.md` lists them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Tag(u16);

impl Tag {
    pub const TARGET: Self = Self(1);
    pub const PAUSED: Self = Self(2);
    pub const REPLACEMENT: Self = Self(3);
    pub const ALARMS: Self = Self(4);
    pub const NAME: Self = Self(5);
    pub const NEXT_UUID: Self = Self(6);
    pub const LINEAGE: Self = Self(7);
    pub const ANCESTRY: Self = Self(8);
    pub const CHECKSUMS_ABOVE: Self = Self(9);
    pub const LAST_TRIM: Self = Self(10);
}

/// A count, and then each section's tag, length and bytes. Zeros thus read as no sections.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Sections(BTreeMap<Tag, Vec<u8>>);

impl Sections {
    /// Bytes beyond those of a `T` are ignored, so a section can grow at its end.
    pub fn get<T: DeserializeOwned>(&self, tag: Tag) -> Option<T> {
        postcard::from_bytes(self.0.get(&tag)?).ok()
    }

    /// Like [`Self::get`], and removes the section.
    pub fn take<T: DeserializeOwned>(&mut self, tag: Tag) -> Option<T> {
        postcard::from_bytes(&self.0.remove(&tag)?).ok()
    }

    pub fn set(&mut self, tag: Tag, value: Option<impl Serialize>) {
        self.0.remove(&tag);
        if let Some(value) = value {
            encode(self.0.entry(tag).or_default(), &value);
        }
    }
}
