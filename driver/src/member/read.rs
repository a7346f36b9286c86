//! Reading, and finding out which blocks are unreadable.
//!
//! A read that fails takes a real drive seconds. So while parity can stand in, only the two ends of
//! a bad stretch are looked for, and all between them counts as bad; and for a while the stretch
//! is not read again. When parity cannot be spared, every block is tried.

use std::fmt::{Debug, Display};
use std::ops::Range;
use std::sync::atomic::Ordering::Acquire;
use std::time::Duration;

use rangemap::RangeSet;
use zbc_sys::{Drive, ErrorKind};

use super::{Fault, Member};
use crate::base::marks::{Branch, reached};
use crate::base::threads::uptime;
use crate::base::traffic::Kind;
use crate::base::units::{Address, BLOCK_SIZE, DriveBlock, Unit, cut, each, length};

/// The blocks of a read that could not be read, counted from its start. They come back as zeros.
pub(crate) type BadBlocks = Vec<u64>;

/// [`Member::read`] or [`Member::read_exactly`].
pub(crate) type Read = fn(&Member, DriveBlock, &mut [u8]) -> Result<BadBlocks, Fault>;

/// A search reads this many blocks at a time, and single ones where that fails.
const STRIDE: u64 = 16;
/// So many bad blocks in one read count as a stretch, even if they lie apart.
const SCATTERED: usize = 4;
/// How long a member's bad blocks are remembered after it has met the last.
const MEMORY: Duration = Duration::from_secs(600);
/// The most ranges of blocks that are remembered as charged. Beyond that, all are forgotten.
const MOST_CHARGED: usize = 1 << 16;

/// How a read deals with a timeout, and with a stretch of bad blocks.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Care {
    /// It leaves both to parity.
    Impatient,
    /// It retries the one, and leaves the other.
    Patient,
    /// It leaves the one, and tries every block of the other.
    Copy,
    /// It leaves neither.
    Exact,
}

/// The bad blocks that a member has met of late.
#[derive(Debug, Default)]
pub(super) struct KnownBad {
    last_met: Option<Duration>,
    stretches: RangeSet<DriveBlock>,
    /// Those that are counted among its errors already, however long ago.
    charged: RangeSet<DriveBlock>,
}

impl KnownBad {
    pub fn any(&mut self) -> bool {
        if self.last_met.is_some_and(|met| uptime() > met + MEMORY) {
            (self.last_met, self.stretches) = <_>::default();
        }
        self.last_met.is_some()
    }

    /// Writing a block mends it.
    pub fn forget(&mut self, written: Range<DriveBlock>) {
        for blocks in [&mut self.stretches, &mut self.charged] {
            if !blocks.is_empty() && !written.is_empty() {
                blocks.remove(written.clone());
            }
        }
    }

    /// Tells whether the block had not been charged.
    fn charge(&mut self, block: DriveBlock) -> bool {
        if self.charged.len() > MOST_CHARGED {
            self.charged.clear();
        }
        let is_new = !self.charged.contains(&block);
        self.charged.insert(block.span(1));
        is_new
    }
}

impl Member {
    /// Reads payload. Readable blocks inside a bad stretch may be given as bad, but only while the
    /// other members are sound enough to restore them. The same goes for all of a read that times out,
    /// and of those that soon follow it.
    pub fn read(&self, at: DriveBlock, payload: &mut [u8]) -> Result<BadBlocks, Fault> {
        if self.is_passed_over() {
            payload.fill(0);
            return self
                .check()
                .map(|()| (0..self.unit.blocks(payload)).collect());
        }
        self.read_around_known(at, payload, Care::Impatient)
    }

    /// Like [`Self::read`], for work that no client waits for. A timeout is retried.
    pub fn read_patiently(&self, at: DriveBlock, payload: &mut [u8]) -> Result<BadBlocks, Fault> {
        self.read_around_known(at, payload, Care::Patient)
    }

    fn read_around_known(
        &self,
        at: DriveBlock,
        payload: &mut [u8],
        care: Care,
    ) -> Result<BadBlocks, Fault> {
        let wanted = at.span(self.unit.blocks(payload));
        let known = {
            let mut known_bad = self.known_bad.lock();
            let overlaps = known_bad.any() && known_bad.stretches.overlaps(&wanted);
            overlaps.then(|| known_bad.stretches.clone())
        };
        let Some(known) = known.filter(|_| self.health.peers.lock().can_stand_in()) else {
            return self.read_as(self.unit, at, payload, care);
        };
        payload.fill(0);
        let skipped = each(wanted.clone()).filter(|block| known.contains(block));
        let mut bad: BadBlocks = skipped.map(|block| block - at).collect();
        for gap in known.gaps(&wanted) {
            let first = gap.start - at;
            let part = &mut payload[self.unit.at(first, length(&gap))];
            let found = self.read_as(self.unit, gap.start, part, care)?;
            bad.extend(found.into_iter().map(|block| first + block));
        }
        bad.sort_unstable();
        self.check().map(|()| bad)
    }

    /// Reads payload, and gives no block as bad without having tried it alone. This is for callers
    /// that will not restore bad blocks from parity, or whose rows already lack a column.
    pub fn read_exactly(&self, at: DriveBlock, payload: &mut [u8]) -> Result<BadBlocks, Fault> {
        self.read_as(self.unit, at, payload, Care::Exact)
    }

    /// Reads payload with one attempt. If that fails, all its blocks are given as bad, and none is charged.
    pub fn read_once(&self, at: DriveBlock, buffer: &mut [u8]) -> Result<BadBlocks, Fault> {
        let (member, unit, all) = (self, self.unit, 0..self.unit.blocks(buffer));
        let is_known_bad = self.known_bad.lock().stretches.overlaps(&at.span(all.end));
        let mut reading = Reading {
            member,
            unit,
            at,
            buffer,
        };
        let has_failed = is_known_bad
            || reading.attempt_unless_hung(&all)?.is_some()
            || !self.cache.gone_among(&at.span(all.end)).is_empty();
        Ok(all.take_while(|_| has_failed).collect())
    }

    pub fn read_metadata(&self, at: DriveBlock, blocks: &mut [u8]) -> Result<BadBlocks, Fault> {
        self.read_as(Unit::REAL, at, blocks, Care::Exact)
    }

    /// Like [`Self::read_metadata`], for blocks that other members have too. Gives `None` if the read
    /// times out or is likely to, while those members are sound.
    pub fn read_copy(&self, at: DriveBlock, blocks: &mut [u8]) -> Result<Option<BadBlocks>, Fault> {
        if self.is_passed_over() {
            return Ok(None);
        }
        let bad = self.read_as(Unit::REAL, at, blocks, Care::Copy)?;
        Ok((bad.is_empty() || !self.health.is_stalled()).then_some(bad))
    }

    fn is_passed_over(&self) -> bool {
        self.health.is_stalled() && self.health.peers.lock().can_stand_in()
    }

    /// Counts bad blocks as errors, each once until it is written again.
    pub fn charge(&self, blocks: impl Iterator<Item = DriveBlock>, fault: impl Display) {
        let new: Vec<_> = {
            let mut known_bad = self.known_bad.lock();
            blocks.filter(|&block| known_bad.charge(block)).collect()
        };
        if let Some(DriveBlock(first)) = new.first() {
            let count = new.len() as u64;
            self.note_errors(
                count,
                format_args!("{count} block(s) from {first} on are {fault}"),
            );
        }
    }

    fn read_as(
        &self,
        unit: Unit,
        at: DriveBlock,
        buffer: &mut [u8],
        care: Care,
    ) -> Result<BadBlocks, Fault> {
        let mut bad = self.read_drive(unit, at, buffer, care)?;
        for block in self.cache.gone_among(&at.span(unit.blocks(buffer))) {
            buffer[unit.at(block - at, 1)].fill(0);
            bad.push(block - at);
        }
        bad.sort_unstable();
        bad.dedup();
        self.successor()
            .inspect(|it| it.add_holes(at, buffer, &mut bad));
        Ok(bad)
    }

    fn read_drive(
        &self,
        unit: Unit,
        at: DriveBlock,
        buffer: &mut [u8],
        care: Care,
    ) -> Result<BadBlocks, Fault> {
        let all = 0..unit.blocks(buffer);
        let mut reading = Reading {
            member: self,
            unit,
            at,
            buffer,
        };
        let outcome = match care {
            Care::Impatient | Care::Copy => reading.attempt_unless_hung(&all)?,
            Care::Patient | Care::Exact => reading.attempt(&all)?,
        };
        let Some(error) = outcome else {
            return Ok(BadBlocks::new());
        };
        // That counts as one error, and says nothing of any one block.
        if error.kind() == ErrorKind::Timeout {
            reading.buffer.fill(0);
            return Ok(all.collect());
        }
        let bad = if all.end == 1 {
            vec![0]
        } else if matches!(care, Care::Copy | Care::Exact) {
            reading.each_bad(all)?
        } else {
            reading.stretches(all, reading.named_by(&error))?
        };
        for &block in &bad {
            reading.buffer[unit.at(block, 1)].fill(0);
        }
        // Only the engine knows whether a zone should reach so far, or a power cut explains its end.
        if error.kind() != ErrorKind::Unwritten || !self.cache.is_tolerant() {
            let blocks = bad.iter().map(|&block| at + block);
            self.charge(blocks, format_args!("unreadable: {error}"));
        }
        Ok(bad)
    }
}

/// One read in progress. Blocks are counted from its start.
struct Reading<'a> {
    member: &'a Member,
    unit: Unit,
    at: DriveBlock,
    buffer: &'a mut [u8],
}

impl Reading<'_> {
    /// Reads some of the blocks, and gives the error if one of them is bad.
    fn attempt(&mut self, blocks: &Range<u64>) -> Result<Option<zbc_sys::Error>, Fault> {
        let member = self.member;
        self.send(&member.disk.drive, blocks, is_local)
    }

    /// Like [`Self::attempt`], but gives a first timeout as the error if parity can stand in.
    fn attempt_unless_hung(
        &mut self,
        blocks: &Range<u64>,
    ) -> Result<Option<zbc_sys::Error>, Fault> {
        let (member, is_timeout) = (self.member, |error: &zbc_sys::Error| {
            error.kind() == ErrorKind::Timeout
        });
        let outcome = self.send(&member.impatient, blocks, |it| {
            is_local(it) || is_timeout(it)
        })?;
        if !outcome.as_ref().is_some_and(is_timeout) {
            return Ok(outcome);
        } else if !member.health.peers.lock().can_stand_in() {
            return self.attempt(blocks);
        }
        reached(Branch::ReadGivenUp);
        member.health.note_stall();
        Ok(outcome)
    }

    /// An error that `is_passing` is given, and any other drops the member.
    fn send(
        &mut self,
        drive: &Drive,
        blocks: &Range<u64>,
        is_passing: impl Fn(&zbc_sys::Error) -> bool,
    ) -> Result<Option<zbc_sys::Error>, Fault> {
        let (member, count) = (self.member, blocks.end - blocks.start);
        let lba = member.lba(self.at + blocks.start);
        loop {
            let rewrites = member.cache.rewrites.load(Acquire);
            let send = || match self.unit {
                Unit::REAL => drive.read(lba, &mut self.buffer[self.unit.at(blocks.start, count)]),
                _ => drive.read_elided(lba, count as usize * BLOCK_SIZE),
            };
            let bytes = count as usize * BLOCK_SIZE;
            let outcome = member.cache.transfer(
                || member.metered(Kind::Read, bytes, send),
                |sent| sent.is_ok().then_some(bytes),
            )?;
            member
                .cache
                .vouch_for_read(&(self.at + blocks.start).span(count))?;
            match outcome {
                // What was read may be from before a lost write was made again.
                _ if member.cache.rewrites.load(Acquire) != rewrites => {}
                Ok(()) => return Ok(None),
                Err(error) if is_passing(&error) => {
                    member.known_bad.lock().last_met = Some(uptime());
                    return Ok(Some(error));
                }
                Err(error) => return Err(member.fail_for(&error)),
            }
        }
    }

    fn fails(&mut self, blocks: &Range<u64>) -> Result<bool, Fault> {
        Ok(self.attempt(blocks)?.is_some())
    }

    /// The block that a medium error names, if it names one.
    fn named_by(&self, error: &zbc_sys::Error) -> Option<u64> {
        let sense = error
            .sense()
            .filter(|_| error.kind() == ErrorKind::Medium)?;
        (sense.information()? / self.member.geometry.sectors).checked_sub(self.at.0)
    }

    /// Reads every block that can be read.
    fn each_bad(&mut self, blocks: Range<u64>) -> Result<BadBlocks, Fault> {
        let mut bad = BadBlocks::new();
        for stride in cut(blocks, STRIDE) {
            if self.fails(&stride)? {
                for block in stride {
                    bad.extend(self.fails(&(block..block + 1))?.then_some(block));
                }
            }
        }
        Ok(bad)
    }

    /// Reads around the bad blocks, given that reading all of `rest` has failed.
    fn stretches(
        &mut self,
        mut rest: Range<u64>,
        mut named: Option<u64>,
    ) -> Result<BadBlocks, Fault> {
        let mut bad = BadBlocks::new();
        while self.member.health.peers.lock().can_stand_in() {
            let first = match named.filter(|named| rest.contains(named)) {
                Some(named) if !self.fails(&(rest.start..named))? => Some(named),
                _ => self.search(rest.clone(), false)?,
            };
            let Some(first) = first else { return Ok(bad) };
            let adjoins = bad.last().is_some_and(|&last| last + 1 == first);
            bad.push(first);
            rest.start = first + 1;
            if adjoins || bad.len() >= SCATTERED {
                let last = self.search(rest.clone(), true)?;
                if !self.member.health.peers.lock().can_stand_in() {
                    break;
                }
                let end = last.unwrap_or(first) + 1;
                let stretch = self.at + (first - u64::from(adjoins))..self.at + end;
                self.member.known_bad.lock().stretches.insert(stretch);
                bad.extend(rest.start..end);
                return Ok(bad);
            }
            let Some(error) = self.attempt(&rest)? else {
                return Ok(bad);
            };
            named = self.named_by(&error);
        }
        bad.extend(self.each_bad(rest)?);
        Ok(bad)
    }

    /// Reads from one end up to the first bad block, and gives that.
    fn search(&mut self, blocks: Range<u64>, backwards: bool) -> Result<Option<u64>, Fault> {
        let ordered = |blocks, grain| {
            let mut pieces: Vec<_> = cut(blocks, grain).collect();
            if backwards {
                pieces.reverse();
            }
            pieces
        };
        for stride in ordered(blocks, STRIDE) {
            if self.fails(&stride)? {
                for block in ordered(stride, 1) {
                    if self.fails(&block)? {
                        return Ok(Some(block.start));
                    }
                }
            }
        }
        Ok(None)
    }
}

/// Whether a failed read says something about those blocks only.
pub(super) fn is_local(error: &zbc_sys::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::Medium | ErrorKind::Offline | ErrorKind::Unwritten
    )
}
