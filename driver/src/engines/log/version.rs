//! The two formats of a log, and the checksums of data in which they differ.

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use crate::base::frame::{self, FOURTH_VERSION, Magic, THIRD_VERSION};
use crate::base::units::{Row, checksum};
use crate::member::MAX_MEMBERS;

/// Drawn at random for each segment, and repeated in all its headers. It tells them from what a
/// lost write leaves behind.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp(pub [u8; 8]);

/// A segment keeps the one that it was begun with, so an upgraded array has both.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Version {
    Third,
    Fourth,
}

impl Version {
    pub fn number(self) -> u32 {
        match self {
            Self::Third => THIRD_VERSION,
            Self::Fourth => FOURTH_VERSION,
        }
    }

    /// The version and body of an intact frame.
    pub fn open(block: &[u8], magic: Magic) -> Option<(Self, &[u8])> {
        let (number, body) = frame::open(block, magic).ok()?;
        Some((
            if number < FOURTH_VERSION {
                Self::Third
            } else {
                Self::Fourth
            },
            body,
        ))
    }

    /// All blocks that end in their own CRC have one CRC. No such family exists for the hash, and
    /// its seed makes it differ for each place and each life of a zone.
    pub(in crate::engines::log) fn checksum(
        self,
        stamp: Stamp,
        row: Row,
        column: usize,
        block: &[u8],
    ) -> u32 {
        let place = row.0 * MAX_MEMBERS as u64 + column as u64;
        let seed = u64::from_le_bytes(stamp.0).wrapping_add(place);
        match self {
            Self::Third => checksum(block),
            Self::Fourth => XxHash3_64::oneshot_with_seed(seed, block) as u32,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::units::BLOCK_SIZE;

    #[test]
    fn only_format_4_tells_sealed_blocks_and_their_places_apart() {
        let sealed = |byte| {
            let body = vec![byte; BLOCK_SIZE - 4];
            [&body[..], &checksum(&body).to_le_bytes()].concat()
        };
        let distinct = |version: Version| {
            let cases = [
                (0, 0, 0, 1),
                (0, 0, 0, 2),
                (0, 0, 1, 1),
                (0, 1, 0, 1),
                (9, 0, 0, 1),
            ];
            let sums = cases.map(|(stamp, row, column, byte)| {
                version.checksum(Stamp([stamp; 8]), Row(row), column, &sealed(byte))
            });
            std::collections::BTreeSet::from(sums).len()
        };
        assert_eq!([Version::Third, Version::Fourth].map(distinct), [1, 5]);
    }
}
