//! Requests for any bytes, turned into requests for whole blocks.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use bytes::Bytes;
use rangemap::RangeSet;

use super::goal::not_whole;
use super::shared::Shared;
use crate::base::error::{IoError, IoResult, ManageError};
use crate::base::range_locks::RangeLocks;
use crate::base::stats::Event;
use crate::base::threads::unix_seconds;
use crate::base::traffic::{Kind, Meter};
use crate::base::units::{
    Address, BLOCK_BYTES, BLOCK_SIZE, Slot, Unit, VolumeBlock, cut, each, length,
};
use crate::member::Members;
use crate::storage::engine::{Engine, Survey};

/// Blocks that one turn at the lock zeroes, so that a large trim lets other requests in.
const ZERO_TURN: u64 = 1 << 22;
/// Zeroing this many blocks first looks whether they are a hole already, as most of a restore's
/// are. A smaller trim is not worth a read of the map.
const SURVEYED_ZERO: u64 = 1 << 12;
/// Lost blocks are tried again and zeroed this many at a time. Each may take seconds to fail,
/// and requests for them wait meanwhile.
const LOST_TURN: u64 = 8;

/// A request's part of a block, its whole blocks, and its part of a last block.
struct Pieces {
    head: Range<u64>,
    body: Range<u64>,
    tail: Range<u64>,
}

impl Pieces {
    fn of(bytes: &Range<u64>) -> Self {
        let start = bytes.start.next_multiple_of(BLOCK_BYTES).min(bytes.end);
        let end = (bytes.end - bytes.end % BLOCK_BYTES).max(start);
        Self {
            head: bytes.start..start,
            body: start..end,
            tail: end..bytes.end,
        }
    }
}

fn block_of(offset: u64) -> VolumeBlock {
    VolumeBlock(offset / BLOCK_BYTES)
}

fn blocks_touched(bytes: &Range<u64>) -> u64 {
    bytes.end.div_ceil(BLOCK_BYTES) - bytes.start / BLOCK_BYTES
}

/// Where some bytes lie in a buffer that begins at `origin`.
fn within(bytes: &Range<u64>, origin: u64) -> Range<usize> {
    (bytes.start - origin) as usize..(bytes.end - origin) as usize
}

fn within_block(bytes: &Range<u64>) -> Range<usize> {
    within(bytes, bytes.start - bytes.start % BLOCK_BYTES)
}

/// `writing` is taken before any lock of `array`.
pub(crate) struct Volume {
    array: Arc<Shared>,
    unit: Unit,
    overlaps_changes: bool,
    /// The blocks that are in use. A write of less than a block reads the rest first, so
    /// without this it could bring back bytes that another write has just replaced.
    writing: RangeLocks<VolumeBlock>,
    /// How many changes have been answered, and how many of the first are durable.
    answered: AtomicU64,
    durable: AtomicU64,
    /// Requests under way, and whether one has ended since the last [`Self::forget_use`].
    in_flight: AtomicU64,
    was_used: AtomicBool,
    pub meter: Meter,
}

impl Volume {
    pub(super) fn new(array: &Arc<Shared>) -> Self {
        let inner = array.inner.read();
        Self {
            array: array.clone(),
            unit: inner.members.unit,
            overlaps_changes: inner.engine.overlaps_changes(),
            writing: RangeLocks::default(),
            answered: 0.into(),
            durable: 0.into(),
            in_flight: 0.into(),
            was_used: false.into(),
            meter: Meter::new(inner.members.unit),
        }
    }

    /// Runs a client's request, and notes that clients are there.
    pub fn serve<T>(&self, request: impl FnOnce(&Self) -> T) -> T {
        self.in_flight.fetch_add(1, Relaxed);
        let outcome = request(self);
        self.was_used.store(true, Relaxed);
        self.in_flight.fetch_sub(1, Relaxed);
        outcome
    }

    /// The same for one that counts as traffic.
    pub fn measure<T>(&self, kind: Kind, bytes: u64, request: impl FnOnce(&Self) -> T) -> T {
        self.meter.measure(kind, bytes, || self.serve(request))
    }

    /// Whether no client has asked anything since the last [`Self::forget_use`].
    pub fn is_idle(&self) -> bool {
        !self.was_used.load(Relaxed) && self.in_flight.load(Relaxed) == 0
    }

    pub fn forget_use(&self) {
        self.was_used.store(false, Relaxed);
    }

    /// Whether every change that has been answered is durable.
    pub fn is_durable(&self) -> bool {
        self.durable.load(SeqCst) == self.answered.load(SeqCst)
    }

    pub fn flush(&self, engine: &dyn Engine) -> IoResult {
        let covered = self.answered.load(SeqCst);
        engine.flush()?;
        self.durable.fetch_max(covered, SeqCst);
        Ok(())
    }

    /// Runs a client's change, which the next flush must make durable.
    fn change(&self, change: impl FnOnce(&Members, &dyn Engine) -> IoResult) -> IoResult {
        self.array.work_now(|members, engine| {
            change(members, engine)?;
            self.answered.fetch_add(1, SeqCst);
            Ok(())
        })
    }

    /// Checks a request, and wakes the drives for it. `None` for one of no bytes.
    fn bytes(&self, offset: u64, length: u64) -> IoResult<Option<Range<u64>>> {
        let end = offset
            .checked_add(length)
            .filter(|&end| end <= self.array.capacity.load(Acquire));
        let end = end.ok_or(IoError::OutOfRange)?;
        self.array.wake();
        Ok((length > 0).then_some(offset..end))
    }

    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<(), IoError> {
        let Some(bytes) = self.bytes(offset, buffer.len() as u64)? else {
            return Ok(());
        };
        // A read sees all of a write or none of it.
        let blocks = block_of(offset).span(blocks_touched(&bytes));
        let held = self.writing.lock_shared(blocks);
        let inner = self.array.inner.read();
        inner.check()?;
        let turn = self.array.turns.shared(&inner.members);
        let outcome = match self.unit {
            Unit::REAL => read_bytes(&*inner.engine, &bytes, buffer),
            unit => (inner.engine).read(block_of(offset), &mut unit.zeroed(blocks_touched(&bytes))),
        };
        // Blocks are not lost just because drives went away in the middle of the request.
        let outcome = outcome.or_else(|error| inner.check().and(Err(error)));
        let damaged = inner.engine.needs_repair();
        drop((turn, inner, held));
        if damaged && let Err(error) = self.array.change_unasked(|_, engine| engine.repair()) {
            log::warn!("a repair failed: {error}");
        }
        outcome
    }

    pub fn write(&self, offset: u64, data: &[u8]) -> IoResult {
        self.write_with(offset, data, |engine| engine.write(block_of(offset), data))
    }

    pub fn write_shared(&self, offset: u64, data: &Bytes) -> IoResult {
        self.write_with(offset, data, |engine| {
            engine.write_shared(block_of(offset), data)
        })
    }

    /// `as_it_is` writes the data if that is whole blocks.
    fn write_with(
        &self,
        offset: u64,
        data: &[u8],
        as_it_is: impl FnOnce(&dyn Engine) -> IoResult,
    ) -> IoResult {
        let Some(bytes) = self.bytes(offset, data.len() as u64)? else {
            return Ok(());
        };
        let blocks = blocks_touched(&bytes);
        let _held = self.writing.lock(block_of(offset).span(blocks));
        self.change(|members, engine| {
            members.counters.count(Event::UserBlock, blocks);
            if self.unit != Unit::REAL {
                return engine.write(block_of(offset), &self.unit.zeroed(blocks));
            }
            let Pieces { head, tail, .. } = Pieces::of(&bytes);
            if head.is_empty() && tail.is_empty() {
                return as_it_is(engine);
            }
            // One request to the engine, as for the same blocks whole, costs the least parity.
            let origin = offset - offset % BLOCK_BYTES;
            let mut whole = Unit::REAL.zeroed(blocks);
            for edge in [head, tail].iter().filter(|edge| !edge.is_empty()) {
                let block = block_of(edge.start);
                let place = Unit::REAL.at(block - block_of(origin), 1);
                engine.read(block, &mut whole[place])?;
            }
            whole[within(&bytes, origin)].copy_from_slice(data);
            engine.write(block_of(origin), &whole)
        })
    }

    pub fn zero(&self, offset: u64, length: u64) -> Result<(), IoError> {
        let Some(bytes) = self.bytes(offset, length)? else {
            return Ok(());
        };
        let Pieces { head, body, tail } = Pieces::of(&bytes);
        for edge in [head, tail] {
            // Writing to part of a hole would turn its whole block into data.
            let survey = self.survey(edge.start, edge.end - edge.start)?;
            if self.array.read_only || survey.holes.is_empty() {
                self.write(edge.start, &[0; BLOCK_SIZE][within(&edge, edge.start)])?;
            }
        }
        let blocks = block_of(body.start).0..block_of(body.end).0;
        let grain = self.array.inner.read().plan.discard_grain();
        cut(blocks, ZERO_TURN.next_multiple_of(grain)).try_for_each(|turn| {
            let turn = VolumeBlock(turn.start)..VolumeBlock(turn.end);
            let _held = self.writing.lock(turn.clone());
            self.change(|members, engine| {
                members.notes(|notes| notes.set_last_trim(unix_seconds()));
                let is_large = turn.end - turn.start >= SURVEYED_ZERO;
                if is_large && engine.survey(turn.clone())?.holes.contains(&turn) {
                    return Ok(());
                }
                engine.zero(turn)
            })
        })
    }

    /// Zeroes the blocks in some bytes that fail to read, and tells how many bytes that was.
    pub fn zero_lost(&self, ranges: &[Range<u64>]) -> Result<u64, ManageError> {
        // A member that is away may still hold them. The first write would make it stale.
        let absent =
            |members: &Members| members.data_slots().find(|&it| members.whole(it).is_none());
        let refuse = |slot: Option<Slot>| slot.map_or(Ok(()), |it| Err(not_whole(it.0)));
        refuse(absent(&self.array.inner.read().members))?;
        let (end, mut zeroed) = (self.array.capacity.load(Acquire), 0);
        let whole_blocks =
            |it: &Range<u64>| it.start.div_ceil(BLOCK_BYTES)..it.end.min(end) / BLOCK_BYTES;
        self.array.wake();
        for turn in ranges
            .iter()
            .flat_map(|it| cut(whole_blocks(it), LOST_TURN))
        {
            let turn = VolumeBlock(turn.start)..VolumeBlock(turn.end);
            let (_held, mut gone) = (self.writing.lock(turn.clone()), None);
            self.change(|members, engine| {
                let unreadable = self.unreadable(engine, turn)?;
                gone = absent(members);
                if gone.is_some() {
                    return members.check();
                }
                zeroed += unreadable.iter().map(length).sum::<u64>();
                unreadable
                    .into_iter()
                    .try_for_each(|blocks| engine.zero(blocks))
            })?;
            refuse(gone)?;
        }
        self.array.work(|_, engine| self.flush(engine))?;
        Ok(zeroed * BLOCK_BYTES)
    }

    fn unreadable(
        &self,
        engine: &dyn Engine,
        blocks: Range<VolumeBlock>,
    ) -> IoResult<RangeSet<VolumeBlock>> {
        let fails = |blocks: &Range<VolumeBlock>| match engine
            .read(blocks.start, &mut self.unit.zeroed(length(blocks)))
        {
            Err(IoError::Unrecoverable { .. }) => Ok(true),
            outcome => outcome.map(|()| false),
        };
        let mut unreadable = RangeSet::new();
        if fails(&blocks)? {
            for block in each(blocks).map(|block| block.span(1)) {
                unreadable.extend(fails(&block)?.then_some(block));
            }
        }
        Ok(unreadable)
    }

    /// Writes a short scattered range anew, if there is one and the budget allows. Tells whether it did.
    pub fn defragment(&self) -> IoResult<bool> {
        let has_budget = self.array.budget.lock().has_any_left();
        let next =
            |_: &_, engine: &dyn Engine| Ok(has_budget.then(|| engine.next_scattered()).flatten());
        let Some(blocks) = self.array.work_if_written(next)? else {
            return Ok(false);
        };
        let _held = self.writing.lock(blocks.clone());
        let written = self
            .array
            .work_if_written(|_, engine| engine.defragment(blocks))?;
        self.array.budget.lock().spend(written * BLOCK_BYTES);
        Ok(true)
    }

    /// Whether [`Self::zero`] would free most of these bytes without writing them.
    pub fn zeroes_quickly(&self, offset: u64, length: u64) -> bool {
        let plan = &self.array.view.lock().plan;
        let grain = plan.discard_grain() * BLOCK_BYTES;
        let end = offset.saturating_add(length);
        let freed = (end / grain).saturating_sub(offset.div_ceil(grain)) * grain;
        plan.discards() && freed > length / 2
    }

    pub fn survey(&self, offset: u64, length: u64) -> IoResult<Survey<u64>> {
        let Some(bytes) = self.bytes(offset, length)? else {
            let (holes, end) = (Vec::new(), offset);
            return Ok(Survey { holes, end });
        };
        let inner = self.array.inner.read();
        inner.check()?;
        let _turn = self.array.turns.shared(&inner.members);
        let blocks = block_of(offset).span(blocks_touched(&bytes));
        let Survey { holes, end } = inner.engine.survey(blocks)?;
        let byte = |block: VolumeBlock| (block.0 * BLOCK_BYTES).clamp(bytes.start, bytes.end);
        let holes = holes.iter().map(|hole| byte(hole.start)..byte(hole.end));
        Ok(Survey {
            holes: holes.collect(),
            end: byte(end),
        })
    }

    pub fn overlaps_changes(&self) -> bool {
        self.overlaps_changes
    }

    /// Whether any member with data spins.
    pub fn is_rotational(&self) -> bool {
        let members = &self.array.view.lock().members;
        let mut present = members.data_slots().filter_map(|slot| members.get(slot));
        present.any(|member| member.disk.drive().info().rotational)
    }

    /// The data in one full stripe.
    pub fn stripe_bytes(&self) -> u64 {
        self.array.view.lock().plan.stripe_blocks() * BLOCK_BYTES
    }
}

fn read_bytes(engine: &dyn Engine, bytes: &Range<u64>, buffer: &mut [u8]) -> IoResult {
    let Pieces { head, body, tail } = Pieces::of(bytes);
    for edge in [head, tail].iter().filter(|edge| !edge.is_empty()) {
        let mut block = [0; BLOCK_SIZE];
        engine.read(block_of(edge.start), &mut block)?;
        buffer[within(edge, bytes.start)].copy_from_slice(&block[within_block(edge)]);
    }
    if body.is_empty() {
        return Ok(());
    }
    engine.read(
        block_of(body.start),
        &mut buffer[within(&body, bytes.start)],
    )
}
