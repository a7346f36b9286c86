//! The block that begins each column of a stripe.
//!
//! After the frame come a [`Label`], the trims, and the parts of this column and of those before
//! it, in the postcard encoding. In format 4 a section may follow with the checksums of the column
//! above, so that a read near the end of that need not begin at its own header.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::base::frame::{self, BODY_SIZE, Magic, encode};
use crate::base::sections::{Sections, Tag};
use crate::base::units::{Row, VolumeBlock};
use crate::engines::log::segment::{Kind, MOST_HEIGHT, Segment, SegmentId, Serial, Stamp};
use crate::engines::log::version::Version;

pub const MAGIC: Magic = *b"SHINGLES";
pub const MOST_TRIMS: usize = 256;
/// The most bytes that a label, a part without its lists, and an entry of each list take.
const LABEL_BYTES: usize = 64;
const PART_BYTES: usize = 5;
const CHECKSUM_BYTES: usize = 4;
const RUN_BYTES: usize = 16;

/// How many headers of a stripe carry each column's part.
pub fn copies(width: usize, parity: usize) -> usize {
    width.min(parity + 2)
}

fn part_room(copies: usize) -> usize {
    (BODY_SIZE - LABEL_BYTES) / copies - PART_BYTES
}

/// Whether a column of this height can list so many runs.
pub fn fits(copies: usize, height: u64, runs: usize) -> bool {
    height as usize * CHECKSUM_BYTES + runs * RUN_BYTES <= part_room(copies)
}

/// The height at which every block can be a run of its own.
pub fn safe_height(copies: usize) -> u64 {
    (part_room(copies) / (CHECKSUM_BYTES + RUN_BYTES)) as u64
}

/// Blocks of the volume that follow each other in a column.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    pub start: VolumeBlock,
    pub blocks: u64,
    /// The stripe that first held this data.
    pub born: Serial,
}

/// What one column of a stripe holds. Its runs lie end to end from the top, and zeros follow.
#[derive(Clone, Debug, Default)]
pub struct Part {
    /// One for each row; none where a simulation leaves payloads out.
    pub checksums: Arc<[u32]>,
    pub runs: Arc<[Run]>,
}

/// What the headers of a stripe say between them.
#[derive(Clone, Debug)]
pub struct Summary {
    pub serial: Serial,
    /// Every client's stripe before this one had been flushed.
    pub durable: Serial,
    pub height: u64,
    pub trims: Vec<Range<VolumeBlock>>,
    /// By column; `None` where no header that carries it has been read.
    pub parts: Vec<Option<Part>>,
}

/// Where a header belongs.
#[derive(Clone, Copy)]
pub struct Site<'a> {
    pub array: [u8; 16],
    pub segment: &'a Segment,
    pub row: Row,
    pub column: usize,
}

#[derive(PartialEq, Serialize, Deserialize)]
pub struct Label {
    pub array: [u8; 16],
    pub stamp: Stamp,
    pub segment: SegmentId,
    pub row: Row,
    pub column: u8,
    pub kind: Kind,
    pub width: u8,
    pub parity: u8,
    pub serial: Serial,
    durable: Serial,
    height: u8,
}

impl Label {
    /// That of an intact header, wherever it belongs.
    pub fn peek(block: &[u8]) -> Option<(Version, Self)> {
        let (version, body) = Version::open(block, MAGIC)?;
        Some((version, postcard::from_bytes(body).ok()?))
    }
}

/// A part on the drive: checksums, then each run's start, length and age in stripes.
type StoredPart<'a> = Option<(&'a [u8], Vec<(VolumeBlock, u8, u64)>)>;

impl Site<'_> {
    fn label(&self, serial: Serial, durable: Serial, height: u8) -> Label {
        Label {
            array: self.array,
            stamp: self.segment.stamp,
            segment: self.segment.id,
            row: self.row,
            column: self.column as u8,
            kind: self.segment.kind,
            width: self.segment.width() as u8,
            parity: self.segment.parity,
            serial,
            durable,
            height,
        }
    }

    /// The columns whose parts this header carries.
    fn carried(&self) -> impl Iterator<Item = usize> + use<> {
        let (width, column) = (self.segment.width(), self.column);
        (0..copies(width, self.segment.parity.into()))
            .map(move |back| (column + width - back) % width)
    }
}

impl Summary {
    /// The header of one column. `above` are the checksums of the full column that ends just before it.
    pub fn encode(&self, site: Site<'_>, above: Option<&[u32]>) -> Vec<u8> {
        let mut body = Vec::with_capacity(BODY_SIZE);
        let label = site.label(self.serial, self.durable, self.height as u8);
        encode(&mut body, &(label, &self.trims));
        for column in site.carried() {
            let Some(part) = &self.parts[column] else {
                encode(&mut body, &StoredPart::None);
                continue;
            };
            let checksums = to_bytes(&part.checksums);
            let store = |run: &Run| {
                (
                    run.start,
                    run.blocks as u8,
                    self.serial.0.saturating_sub(run.born.0),
                )
            };
            // The flag and the length, as for a `StoredPart`, and then the bytes in one piece.
            encode(&mut body, &Some(checksums.len()));
            body.extend_from_slice(&checksums);
            encode(&mut body, &part.runs.iter().map(store).collect::<Vec<_>>());
        }
        if let Some(above) = above.filter(|_| site.segment.version == Version::Fourth) {
            let (mut sections, end) = (Sections::default(), body.len());
            sections.set(Tag::CHECKSUMS_ABOVE, Some(to_bytes(above)));
            encode(&mut body, &sections);
            body.truncate(if body.len() <= BODY_SIZE {
                body.len()
            } else {
                end
            });
        }
        let mut block = Vec::new();
        frame::seal(&mut block, MAGIC, site.segment.version.number(), &[&body]);
        block
    }

    /// Reads a header, if it is intact, belongs here and stays inside a volume of `capacity`.
    pub fn decode(block: &[u8], site: Site<'_>, capacity: u64) -> Option<Self> {
        Some(Self::take_from(block, site, capacity)?.0)
    }

    /// The same, with the bytes that follow.
    fn take_from<'a>(block: &'a [u8], site: Site<'_>, capacity: u64) -> Option<(Self, &'a [u8])> {
        let (version, body) = Version::open(block, MAGIC)?;
        let ((label, trims), mut rest) =
            postcard::take_from_bytes::<(Label, Vec<Range<VolumeBlock>>)>(body).ok()?;
        let (serial, height) = (label.serial, u64::from(label.height));
        let inside = |trim: &Range<VolumeBlock>| !trim.is_empty() && trim.end.0 <= capacity;
        let sound = label == site.label(serial, label.durable, label.height)
            && version == site.segment.version
            && height <= MOST_HEIGHT
            && serial.0 < 1 << 63
            && (height == 0 || trims.is_empty())
            && trims.len() <= MOST_TRIMS
            && trims.iter().all(inside);
        if !sound {
            return None;
        }
        let mut parts = vec![None; site.segment.width()];
        for column in site.carried() {
            let stored: StoredPart<'_>;
            (stored, rest) = postcard::take_from_bytes(rest).ok()?;
            let Some((checksums, runs)) = stored else {
                continue;
            };
            let run = |&(start, blocks, age): &(VolumeBlock, u8, u64)| {
                let (blocks, born) = (u64::from(blocks), Serial(serial.0.checked_sub(age)?));
                let inside = blocks > 0 && start.0.checked_add(blocks)? <= capacity;
                inside.then_some(Run {
                    start,
                    blocks,
                    born,
                })
            };
            let runs: Arc<[_]> = runs.iter().map(run).collect::<Option<_>>()?;
            let room = if column < site.segment.data_columns() {
                height
            } else {
                0
            };
            let sound = checksums.len() == height as usize * CHECKSUM_BYTES
                && runs.iter().map(|run| run.blocks).sum::<u64>() <= room
                && fits(site.carried().count(), height, runs.len());
            let checksums = from_bytes(checksums);
            parts[column] = Some(sound.then_some(Part { checksums, runs })?);
        }
        let durable = label.durable;
        Some((
            Self {
                serial,
                durable,
                height,
                trims,
                parts,
            },
            rest,
        ))
    }

    /// Takes the parts that another header of the stripe has. Tells whether the two agree.
    pub fn merge(&mut self, other: Self) -> bool {
        let agree = (self.serial, self.height) == (other.serial, other.height);
        for (ours, theirs) in self.parts.iter_mut().zip(other.parts).filter(|_| agree) {
            *ours = ours.take().or(theirs);
        }
        agree
    }

    /// Each run with its column, and with how many rows of data lie above it.
    pub fn runs(&self) -> impl Iterator<Item = (usize, u64, Run)> {
        let parts = self.parts.iter().enumerate();
        parts.flat_map(|(column, part)| {
            let runs = part.iter().flat_map(|part| part.runs.iter());
            runs.scan(0, move |offset, &run| {
                *offset += run.blocks;
                Some((column, *offset - run.blocks, run))
            })
        })
    }
}

/// The checksums of the full column that ends just before a header, if that is good and has them.
pub fn checksums_above(block: &[u8], site: Site<'_>, capacity: u64) -> Option<Arc<[u32]>> {
    let sections: Sections =
        postcard::from_bytes(Summary::take_from(block, site, capacity)?.1).ok()?;
    let bytes: Vec<u8> = sections.get(Tag::CHECKSUMS_ABOVE)?;
    (bytes.len() == MOST_HEIGHT as usize * CHECKSUM_BYTES).then(|| from_bytes(&bytes))
}

fn to_bytes(checksums: &[u32]) -> Vec<u8> {
    checksums.iter().flat_map(|sum| sum.to_le_bytes()).collect()
}

fn from_bytes(bytes: &[u8]) -> Arc<[u32]> {
    let sums = bytes.as_chunks().0.iter();
    sums.map(|sum| u32::from_le_bytes(*sum)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::units::{BLOCK_SIZE, MAX_BLOCKS};
    use crate::engines::log::segment::Zone;

    fn segment(width: u8, parity: usize) -> Segment {
        let zones = (0..width).map(|slot| Zone { slot, number: 0 }).collect();
        Segment::new(SegmentId(u32::MAX), Kind::Data, parity, zones)
    }

    /// Every number as long as it can be.
    fn largest(segment: &Segment, height: u64, trims: usize) -> Summary {
        let far = VolumeBlock(MAX_BLOCKS - 2);
        let run = Run {
            start: far,
            blocks: 1,
            born: Serial(0),
        };
        let part = Part {
            checksums: (0..height as u32).collect(),
            runs: vec![run; height as usize].into(),
        };
        Summary {
            serial: Serial(u64::MAX / 2),
            durable: Serial(u64::MAX / 2),
            height,
            trims: vec![far..far + 1; trims],
            parts: vec![Some(part); segment.width()],
        }
    }

    #[test]
    fn the_fullest_header_does_not_overflow_its_block() {
        for parity in [1, 2] {
            let mut segment = segment(32, parity);
            segment.version = Version::Fourth;
            let site = Site {
                array: [7; 16],
                segment: &segment,
                row: Row(1 << 21),
                column: 9,
            };
            for (height, trims) in [(safe_height(parity + 2), 0), (0, MOST_TRIMS)] {
                let summary = largest(&segment, height, trims);
                let block = summary.encode(site, Some(&[u32::MAX; MOST_HEIGHT as usize]));
                assert_eq!(block.len(), BLOCK_SIZE);
                let read = Summary::decode(&block, site, MAX_BLOCKS).unwrap();
                assert_eq!(read.trims, summary.trims);
                assert_eq!(read.runs().count() as u64, (parity as u64 + 2) * height);
            }
        }
    }

    #[test]
    fn a_header_from_another_place_or_life_is_not_accepted() {
        let (ours, earlier) = (segment(5, 1), segment(5, 1));
        let site = Site {
            array: [7; 16],
            segment: &ours,
            row: Row(128),
            column: 3,
        };
        let block = largest(&ours, 9, 0).encode(site, None);
        assert!(Summary::decode(&block, site, MAX_BLOCKS).is_some());
        for wrong in [
            Site {
                segment: &earlier,
                ..site
            },
            Site {
                row: Row(0),
                ..site
            },
            Site { column: 2, ..site },
            Site {
                array: [8; 16],
                ..site
            },
        ] {
            assert!(Summary::decode(&block, wrong, MAX_BLOCKS).is_none());
        }
    }
}
