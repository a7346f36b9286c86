//! All that a checkpoint records, and the encoding of lists of extents.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::blob::Pointer;
use crate::base::frame::encode;
use crate::base::lost::LostRanges;
use crate::base::threads::unix_seconds;
use crate::base::units::{Slot, VolumeBlock};
use crate::engines::log::extent::{Extent, Placement, Target};
use crate::engines::log::segment::{Segment, SegmentId, Serial, Zone};
use crate::member::Members;

/// On the drives it is followed by the pending extents, and then by the doubtful ranges.
#[derive(Default, Serialize, Deserialize)]
pub struct Manifest {
    /// This stays first, so that it can be read before the array's shape is known.
    pub origin: Origin,
    pub next_segment: SegmentId,
    pub next_serial: Serial,
    pub segments: Vec<Listing>,
    pub retired: Vec<Zone>,
    pub lost: LostRanges,
    /// Blocks that cannot be read only because their leaf cannot.
    pub unmapped: LostRanges,
    /// Whether more may be lost, which only a look through the whole map can tell.
    pub needs_audit: bool,
    /// Each leaf's first block. It reaches to the next one's.
    pub leaves: Vec<(VolumeBlock, Pointer)>,
    /// Blocks that may be old, because flushed writes are missing. Earlier releases left zeros in
    /// their place, which read as none.
    #[serde(skip)]
    pub doubtful: LostRanges,
}

/// What a repair needs when the superblocks are gone.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Origin {
    /// Member 0's superblock, without the zeros at its end. Its slots number the manifest's slots.
    pub superblock: Vec<u8>,
    /// Seconds since 1970. It is only shown to people.
    pub written: u64,
}

impl Origin {
    pub fn now(members: &Members) -> Self {
        let mut superblock = members.superblock().encode(Slot(0));
        let last = superblock.iter().rposition(|&byte| byte != 0);
        superblock.truncate(last.map_or(0, |last| last + 1));
        let written = unix_seconds();
        Self {
            superblock,
            written,
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Listing {
    #[serde(with = "super::descriptor")]
    pub segment: Arc<Segment>,
    /// The rows that the map has seen.
    pub rows: u64,
    pub live: u64,
    /// Whether clients' stripes may follow those rows.
    pub may_grow: bool,
    /// Whether it is to be emptied, because a zone of it has failed or its shape is old.
    pub condemned: bool,
    /// The first generation whose manifest listed it as it is now. A member that has the root of
    /// that generation has made its column durable.
    pub unchanged_since: u64,
}

impl Manifest {
    pub fn encode(&self, pending: &[Extent]) -> Vec<u8> {
        let mut bytes = Vec::new();
        encode(&mut bytes, self);
        encode_extents(&mut bytes, pending);
        encode(&mut bytes, &self.doubtful);
        bytes
    }

    pub fn decode(bytes: &[u8], capacity: u64) -> Option<(Self, Vec<Extent>)> {
        let (mut manifest, rest) = postcard::take_from_bytes::<Self>(bytes).ok()?;
        let (pending, rest) = take_extents(rest, capacity)?;
        if !rest.is_empty() {
            manifest.doubtful = postcard::from_bytes(rest).ok()?;
        }
        Some((manifest, pending))
    }
}

/// An extent follows the gap since the one before, and its length.
#[derive(Serialize, Deserialize)]
enum StoredTarget {
    Zero,
    Lost,
    At {
        segment: SegmentId,
        row: u32,
        index: u16,
        height: u8,
        columns: u8,
    },
}

/// Appends a count and then the extents, which are in order.
pub fn encode_extents(out: &mut Vec<u8>, extents: &[Extent]) {
    encode(out, &extents.len());
    let mut end = VolumeBlock(0);
    for extent in extents {
        let blocks = extent.blocks();
        let target = match extent.target {
            Target::Zero => StoredTarget::Zero,
            Target::Lost => StoredTarget::Lost,
            Target::At(placement) => {
                let (row, index) = placement.stripe_of(blocks.start);
                StoredTarget::At {
                    segment: placement.segment,
                    row: row.0 as u32,
                    index: index as u16,
                    height: placement.height() as u8,
                    columns: placement.columns() as u8,
                }
            }
        };
        encode(
            out,
            &(blocks.start - end, blocks.end - blocks.start, target),
        );
        end = blocks.end;
    }
}

pub fn decode_extents(bytes: &[u8], capacity: u64) -> Option<Vec<Extent>> {
    Some(take_extents(bytes, capacity)?.0)
}

/// Also gives the bytes that follow.
fn take_extents(bytes: &[u8], capacity: u64) -> Option<(Vec<Extent>, &[u8])> {
    let (count, mut rest) = postcard::take_from_bytes::<usize>(bytes).ok()?;
    let (mut extents, mut end) = (Vec::with_capacity(count.min(rest.len())), 0u64);
    for _ in 0..count {
        let (gap, length, target): (u64, u32, StoredTarget);
        ((gap, length, target), rest) = postcard::take_from_bytes(rest).ok()?;
        let start = end.checked_add(gap)?;
        end = start
            .checked_add(length.into())
            .filter(|&end| start < end && end <= capacity)?;
        let blocks: Range<_> = VolumeBlock(start)..VolumeBlock(end);
        let target = match target {
            StoredTarget::Zero => Target::Zero,
            StoredTarget::Lost => Target::Lost,
            StoredTarget::At {
                segment,
                row,
                index,
                height,
                columns,
            } => {
                let shape = (height.into(), columns.into());
                Target::At(Placement::checked(
                    &blocks,
                    segment,
                    (row.into(), index.into()),
                    shape,
                )?)
            }
        };
        extents.extend(Extent::covering(blocks, target));
    }
    Some((extents, rest))
}
