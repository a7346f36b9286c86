//! A journal in a member's conventional space: the one way that engines make state durable.
//!
//! It has two halves. The current one holds a snapshot followed by commits; when it fills, a new
//! snapshot goes to the other half under the next generation. Every block is written twice, far
//! apart, so the journal is four lanes: half 0, half 1, and a copy of each.
//!
//! The old half's first block is then erased. A commit counts once all its blocks are found. A
//! block of a later commit after a gap shows damage rather than a tear, and drops the member. A
//! half is never appended to after reopening.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::base::frame::{self, Magic};
use crate::base::units::{BLOCK_SIZE, DriveBlock, MAX_BLOCKS};
use crate::member::{Fault, Member};

const MAGIC: Magic = *b"SHINGLEJ";
const COPIES: u64 = 2;
/// Bytes of records in one journal block.
pub(crate) const PAYLOAD: usize = frame::BODY_SIZE - size_of::<Header>();
/// Blocks read at a time, and searched past the end for commits that damage has cut off.
const BATCH: u64 = 64;

/// Follows the frame header in each block.
#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct Header {
    /// The member's identity, so that blocks of the drive's earlier lives do not count.
    member: U64,
    generation: U64,
    /// Random for each snapshot, so that blocks of a torn one do not count.
    nonce: U64,
    /// The block's place in its lane.
    index: U32,
    /// The commit that it is part of; the snapshot is commit 0.
    commit: U32,
    length: U16,
    /// 1 in a commit's last block.
    last: U16,
}

/// Where a journal lies on each drive.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct JournalArea {
    start: DriveBlock,
    lane_blocks: u64,
}

impl JournalArea {
    /// An area whose halves each hold this many bytes of records.
    pub fn holding(start: DriveBlock, bytes: u64) -> Self {
        let lane_blocks = bytes.div_ceil(PAYLOAD as u64);
        Self { start, lane_blocks }
    }

    /// The most bytes of records that an area of this many blocks holds.
    pub fn bytes_in(blocks: u64) -> u64 {
        blocks / (2 * COPIES) * PAYLOAD as u64
    }

    pub fn bytes(&self) -> u64 {
        self.lane_blocks * PAYLOAD as u64
    }

    pub fn end(&self) -> DriveBlock {
        self.start + 2 * COPIES * self.lane_blocks
    }

    pub fn is_valid(&self) -> bool {
        (1..MAX_BLOCKS).contains(&self.start.0) && (1..1 << 24).contains(&self.lane_blocks)
    }

    fn lane(&self, half: u64, copy: u64) -> DriveBlock {
        self.start + (2 * copy + half) * self.lane_blocks
    }
}

/// How recent a journal is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Position {
    pub generation: u64,
    commits: u32,
}

/// The write position in one member's journal.
#[derive(Debug)]
pub(crate) struct Journal {
    area: JournalArea,
    half: u64,
    nonce: u64,
    position: Position,
    used: u64,
    /// A loaded half may end in a torn commit, so it is never appended to.
    appendable: bool,
    /// Blocks that were found with one copy only, as a power cut or a bad sector leaves them.
    single_copies: u64,
}

impl Journal {
    /// Starts a journal of generation 0 on a new member.
    pub fn format(member: &Member, area: JournalArea, records: &[u8]) -> Result<(), Fault> {
        Self::at(area, 1, 0, 0).restart(member, 0, records)
    }

    fn at(area: JournalArea, half: u64, generation: u64, nonce: u64) -> Self {
        Self {
            area,
            half,
            nonce,
            position: Position {
                generation,
                commits: 0,
            },
            used: 0,
            appendable: false,
            single_copies: 0,
        }
    }

    /// Reads the records of every whole commit. A journal damaged beyond repair drops the member.
    pub fn load(member: &Member, area: JournalArea) -> Result<(Self, Vec<u8>), Fault> {
        let mut heads = Vec::new();
        for (half, copy) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
            let block = read_lane(member, area.lane(half, copy), 0..1)?;
            if let Some((header, _)) = parse(member, &block, 0) {
                heads.push((header.generation.get(), half, header.nonce.get()));
            }
        }
        heads.sort_unstable();
        heads.dedup();
        for (generation, half, nonce) in heads.into_iter().rev() {
            let mut journal = Self::at(area, half, generation, nonce);
            let records = journal.scan(member)?;
            if journal.position.commits > 0 {
                return Ok((journal, records));
            }
        }
        Err(member.fail("its journal is damaged in both copies"))
    }

    fn scan(&mut self, member: &Member) -> Result<Vec<u8>, Fault> {
        let (mut records, mut whole) = (Vec::new(), 0);
        let mut damaged = 0;
        let (mut index, mut end) = (0, self.area.lane_blocks);
        let mut broken = false;
        while index < end {
            let batch = index..end.min(index + BATCH);
            let read = |copy| read_lane(member, self.area.lane(self.half, copy), batch.clone());
            let (first, second) = (read(0)?, read(1)?);
            for pair in first.chunks(BLOCK_SIZE).zip(second.chunks(BLOCK_SIZE)) {
                let [first, second] = [pair.0, pair.1].map(|block| {
                    parse(member, block, index).filter(|(header, _)| header.nonce == self.nonce)
                });
                index += 1;
                match first.or(second) {
                    // A commit starts only once the one before is durable, so this is no tear.
                    Some((header, _)) if header.commit > self.position.commits => {
                        return Err(member.fail("its journal is damaged in both copies"));
                    }
                    Some((header, payload)) if !broken => {
                        records.extend_from_slice(payload);
                        damaged += u64::from(first.is_none() || second.is_none());
                        if header.last == 1 {
                            self.position.commits += 1;
                            (self.used, whole, self.single_copies) =
                                (index, records.len(), damaged);
                        }
                    }
                    None if !broken => (broken, end) = (true, end.min(index + BATCH)),
                    _ => {}
                }
            }
        }
        records.truncate(whole);
        Ok(records)
    }

    pub fn lacks_copies(&self) -> bool {
        self.single_copies > 0
    }

    /// Reads the journal back and counts the blocks that have lost a copy.
    pub fn damage(&self, member: &Member) -> Result<u64, Fault> {
        let mut again = Self::at(self.area, self.half, self.position.generation, self.nonce);
        again.scan(member)?;
        Ok(again.single_copies + self.used.saturating_sub(again.used))
    }

    pub fn position(&self) -> Position {
        self.position
    }

    /// Bytes of records that the next commit may have.
    pub fn room(&self) -> u64 {
        u64::from(self.appendable) * (self.area.lane_blocks - self.used) * PAYLOAD as u64
    }

    /// Adds a commit that fits in [`Self::room`], and makes it durable.
    pub fn append(&mut self, member: &Member, records: &[u8]) -> Result<(), Fault> {
        let count = records.len().div_ceil(PAYLOAD).max(1);
        if self.used + count as u64 > self.area.lane_blocks {
            return Err(member.fail("its journal is full"));
        }
        let mut blocks = Vec::with_capacity(count * BLOCK_SIZE);
        for part in 0..count {
            let payload = &records[part * PAYLOAD..records.len().min((part + 1) * PAYLOAD)];
            let header = Header {
                member: member.id().0.into(),
                generation: self.position.generation.into(),
                nonce: self.nonce.into(),
                index: (self.used as u32 + part as u32).into(),
                commit: self.position.commits.into(),
                length: (payload.len() as u16).into(),
                last: u16::from(part + 1 == count).into(),
            };
            let body = [header.as_bytes(), payload];
            frame::seal(&mut blocks, MAGIC, frame::FIRST_VERSION, &body);
        }
        for copy in 0..COPIES {
            member.write_metadata(self.area.lane(self.half, copy) + self.used, &blocks)?;
        }
        member.flush()?;
        self.used += count as u64;
        self.position.commits += 1;
        Ok(())
    }

    /// Replaces the journal by a snapshot, atomically and durably.
    pub fn restart(
        &mut self,
        member: &Member,
        generation: u64,
        records: &[u8],
    ) -> Result<(), Fault> {
        let old_half = self.half;
        *self = Self::at(
            self.area,
            1 - old_half,
            generation,
            crate::base::random_id(),
        );
        self.append(member, records)?;
        self.appendable = true;
        // Damage to the new half must not bring the old one back.
        for copy in 0..COPIES {
            member.write_metadata(self.area.lane(old_half, copy), &[0; BLOCK_SIZE])?;
        }
        member.flush()
    }
}

/// Reads part of a lane, with zeros for unreadable blocks.
fn read_lane(member: &Member, lane: DriveBlock, part: Range<u64>) -> Result<Vec<u8>, Fault> {
    let mut blocks = vec![0; (part.end - part.start) as usize * BLOCK_SIZE];
    member.read_metadata(lane + part.start, &mut blocks)?;
    Ok(blocks)
}

fn parse<'a>(member: &Member, block: &'a [u8], index: u64) -> Option<(Header, &'a [u8])> {
    let (..=frame::THIRD_VERSION, body) = frame::open(block, MAGIC).ok()? else {
        return None;
    };
    let (header, rest) = Header::read_from_prefix(body).ok()?;
    let ours = header.member == member.id().0 && u64::from(header.index) == index;
    let payload = rest.get(..usize::from(header.length))?;
    (ours && header.generation < u64::MAX / 2).then_some((header, payload))
}

/// Feeds each record to `apply`. Gives `None` if one is malformed or `apply` rejects it.
pub(crate) fn replay<'a, R: Deserialize<'a>>(
    mut bytes: &'a [u8],
    mut apply: impl FnMut(R) -> Option<()>,
) -> Option<()> {
    while !bytes.is_empty() {
        let (record, rest) = postcard::take_from_bytes(bytes).ok()?;
        apply(record)?;
        bytes = rest;
    }
    Some(())
}
