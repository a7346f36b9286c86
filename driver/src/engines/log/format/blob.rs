//! Leaves and manifests: runs of blocks in a map segment.
//!
//! Each block is a frame that holds the segment's stamp, its own row, a [`Mark`] and then a share
//! of the bytes. No row is written twice under one stamp, so a block that says it is in the right
//! place is the right one, and each can be taken from another copy.

use std::collections::VecDeque;
use std::ops::Range;

use serde::{Deserialize, Serialize};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::filler;
use crate::base::frame::{self, BODY_SIZE, Magic};
use crate::base::units::{Address, BLOCK_SIZE, Row, Unit, each, length};
use crate::engines::log::segment::{Segment, SegmentId, Stamp};
use crate::engines::log::version::Version;
use crate::member::Members;

pub const LEAF: Magic = *b"SHINGLEL";
pub const MANIFEST: Magic = *b"SHINGLEM";
const SITE_BYTES: usize = 12;
/// Bytes of a blob in each of its blocks.
pub const PAYLOAD: u64 = (BODY_SIZE - SITE_BYTES - size_of::<Mark>()) as u64;

/// What a block belongs to, so that a manifest can be found and put together without a root.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
pub struct Mark {
    pub array: [u8; 16],
    /// That of the checkpoint which wrote it.
    pub generation: U64,
    /// For a manifest: a random number of its own, the block's place in it, and its length.
    pub manifest: U64,
    pub index: U32,
    pub count: U32,
}

impl Mark {
    /// That of the first block of a manifest.
    pub fn of_manifest(bytes: &[u8]) -> Self {
        Self {
            manifest: crate::base::random_id().into(),
            count: (blocks(bytes) as u32).into(),
            ..Self::default()
        }
    }
}

/// Where a leaf, or a run of a manifest, lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Pointer {
    pub segment: SegmentId,
    pub row: u32,
    pub blocks: u32,
}

impl Pointer {
    pub fn end(&self) -> u64 {
        u64::from(self.row) + u64::from(self.blocks)
    }

    /// The copy to try first, which spreads reads over the members.
    pub fn first_copy(&self, segment: &Segment) -> usize {
        self.row as usize / 256 % segment.width()
    }
}

fn site(segment: &Segment, row: Row) -> [u8; SITE_BYTES] {
    let mut site = [0; SITE_BYTES];
    site[..8].copy_from_slice(&segment.stamp.0);
    site[8..].copy_from_slice(&(row.0 as u32).to_le_bytes());
    site
}

/// How many blocks some bytes take.
pub fn blocks(bytes: &[u8]) -> u64 {
    (bytes.len() as u64).div_ceil(PAYLOAD)
}

/// Appends to `out` the blocks that hold `bytes` from a row on.
pub fn seal(
    out: &mut Vec<u8>,
    (magic, mut mark): (Magic, Mark),
    segment: &Segment,
    row: Row,
    bytes: &[u8],
) {
    for (index, share) in (0..).zip(bytes.chunks(PAYLOAD as usize)) {
        let body = [&site(segment, row + index), mark.as_bytes(), share];
        frame::seal(out, magic, segment.version.number(), &body);
        mark.index += u32::from(magic == MANIFEST);
    }
}

/// An intact block of a leaf or manifest.
pub struct Block<'a> {
    pub version: Version,
    pub is_of_manifest: bool,
    pub stamp: Stamp,
    pub row: Row,
    pub mark: Mark,
    pub share: &'a [u8],
}

/// Takes a block apart, wherever it belongs.
pub fn peek(block: &[u8]) -> Option<Block<'_>> {
    let is_of_manifest = block.starts_with(&MANIFEST);
    let (version, body) = Version::open(block, if is_of_manifest { MANIFEST } else { LEAF })?;
    let (&stamp, rest) = body.split_first_chunk()?;
    let (&row, rest) = rest.split_first_chunk()?;
    let (mark, share) = Mark::read_from_prefix(rest).ok()?;
    Some(Block {
        version,
        is_of_manifest,
        stamp: Stamp(stamp),
        row: Row(u32::from_le_bytes(row).into()),
        mark,
        share,
    })
}

/// A blob as it was read.
pub struct Found {
    /// `None` if some block is bad in every copy.
    pub bytes: Option<Vec<u8>>,
    /// How many of the blocks that were read are bad.
    pub bad: u64,
}

/// Reads from every copy, or only until the blob is complete.
pub fn read(
    members: &Members,
    segment: &Segment,
    at: Pointer,
    magic: Magic,
    every_copy: bool,
) -> Found {
    let rows = Row(at.row.into()).span(at.blocks.into());
    let Rows { blocks, bad } =
        read_rows(members, segment, rows, at.first_copy(segment), every_copy);
    let (blocks, share) = (blocks.chunks(BLOCK_SIZE), BLOCK_SIZE - PAYLOAD as usize..);
    let shares: Option<Vec<_>> = blocks
        .map(|it| it.starts_with(&magic).then(|| &it[share.clone()]))
        .collect();
    let bytes = shares.map(|shares| shares.concat());
    Found { bytes, bad }
}

/// Rows of a map segment as they were read.
pub struct Rows {
    /// A filler stands for a block that is bad in every copy.
    pub blocks: Vec<u8>,
    pub bad: u64,
}

/// Like [`read`], for whatever blobs lie in some rows. It tries the copy in column `first` first.
pub fn read_rows(
    members: &Members,
    segment: &Segment,
    rows: Range<Row>,
    first: usize,
    every_copy: bool,
) -> Rows {
    let (count, mut bad) = (length(&rows), 0);
    let (mut blocks, mut missing) = (
        filler::block().repeat(count as usize),
        vec![true; count as usize],
    );
    let mut copy = Unit::REAL.zeroed(count);
    // A copy whose read times out is tried again after the others, and then patiently.
    let mut order: VecDeque<_> = (first..first + segment.width())
        .map(|it| (it % segment.width(), every_copy))
        .collect();
    while let Some((index, is_patient)) = order
        .pop_front()
        .filter(|_| every_copy || missing.contains(&true))
    {
        let Some(column) = segment.column(members, index) else {
            continue;
        };
        let outcome = if is_patient {
            column.read_metadata(rows.start, &mut copy).map(Some)
        } else {
            column.read_copy(rows.start, &mut copy)
        };
        order.extend((outcome == Ok(None)).then_some((index, true)));
        if !matches!(outcome, Ok(Some(_))) {
            continue;
        }
        let targets = blocks.chunks_mut(BLOCK_SIZE).zip(&mut missing);
        for ((target, missing), (row, block)) in
            targets.zip(each(rows.clone()).zip(copy.chunks(BLOCK_SIZE)))
        {
            if peek(block).is_some_and(|it| (it.stamp, it.row) == (segment.stamp, row)) {
                target.copy_from_slice(block);
                *missing = false;
                continue;
            }
            bad += 1;
            if !filler::is(block) {
                column.charge(row);
            }
        }
    }
    Rows { blocks, bad }
}
