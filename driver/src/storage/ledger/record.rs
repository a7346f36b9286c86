//! The records of a ledger's journal. Each can be applied any number of times.

use std::borrow::Cow;
use std::ops::Range;

use serde::{Deserialize, Serialize, Serializer};

use super::pages::{self, Page};
use super::{get, put};

/// The bytes of the address that most entries begin with.
const NUMBER_BYTES: usize = 5;
/// With fewer entries than this, counting saves nothing.
const LEAST_COUNTED: usize = 3;

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Record<'a> {
    Set {
        page: u64,
        offset: usize,
        #[serde(borrow, serialize_with = "whole")]
        bytes: Cow<'a, [u8]>,
    },
    Zero {
        page: u64,
        bytes: Range<usize>,
    },
    /// These pages are blank again.
    Forget(Range<u64>),
    /// Which pages from `first` on are not blank, the lowest bit first.
    Written {
        first: usize,
        bits: Vec<u8>,
    },
    /// These sectors, a bit for each, are given up even if they can be read again.
    Lost {
        page: u64,
        sectors: u8,
    },
    /// Sets entries that begin with consecutive numbers, as a sequential write makes them.
    Count {
        page: u64,
        offset: usize,
        width: usize,
        numbers: Range<u64>,
        /// What follows the number in each.
        #[serde(borrow, serialize_with = "whole")]
        rests: Cow<'a, [u8]>,
    },
}

/// Encodes bytes in one go, where serde would take them one by one.
fn whole<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_bytes(bytes)
}

impl<'a> Record<'a> {
    /// The shortest record that sets these entries.
    pub fn set(page: u64, offset: usize, width: usize, bytes: &'a [u8]) -> Self {
        if width >= NUMBER_BYTES && bytes.len() >= LEAST_COUNTED * width {
            let first = get(&bytes[..NUMBER_BYTES]);
            let numbers = first..first + (bytes.len() / width) as u64;
            if bytes
                .chunks(width)
                .map(|entry| get(&entry[..NUMBER_BYTES]))
                .eq(numbers.clone())
            {
                let rests = bytes
                    .chunks(width)
                    .flat_map(|entry| &entry[NUMBER_BYTES..])
                    .copied()
                    .collect();
                return Self::Count {
                    page,
                    offset,
                    width,
                    numbers,
                    rests,
                };
            }
        }
        Self::Set {
            page,
            offset,
            bytes: bytes.into(),
        }
    }

    /// Applies a record about one page. Gives `None` if it does not fit.
    pub fn change(&self, page: &mut Page) -> Option<()> {
        match self {
            Self::Set { offset, bytes, .. } => page
                .get_mut(*offset..)?
                .get_mut(..bytes.len())?
                .copy_from_slice(bytes),
            Self::Zero { bytes, .. } => page.get_mut(bytes.clone())?.fill(0),
            Self::Lost { sectors, .. } => pages::lose(page, *sectors),
            Self::Count {
                offset,
                width,
                numbers,
                rests,
                ..
            } => {
                let (mut entries, mut rests) = (page.get_mut(*offset..)?, &rests[..]);
                for number in numbers.clone() {
                    put(entries.split_off_mut(..NUMBER_BYTES)?, number);
                    let rest = entries.split_off_mut(..width.checked_sub(NUMBER_BYTES)?)?;
                    rest.copy_from_slice(rests.split_off(..rest.len())?);
                }
            }
            Self::Forget(_) | Self::Written { .. } => return None,
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_consecutive_entries_are_counted_and_all_come_back() {
        for (last, counted) in [(1, true), (2, false)] {
            let entries = [
                [255, 0, 0, 0, 0, 7],
                [0, 1, 0, 0, 0, 8],
                [last, 1, 0, 0, 0, 9],
            ]
            .concat();
            let (record, mut page) = (Record::set(0, 12, 6, &entries), [0; _]);
            assert_eq!(matches!(record, Record::Count { .. }), counted);
            record.change(&mut page).unwrap();
            assert_eq!(page[12..30], entries);
        }
    }
}
