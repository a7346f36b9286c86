//! The sync log, for clients that flush after every few blocks.
//!
//! Writing a block in its row and flushing it takes four steps, each of which waits for seeks: the
//! intent and the old values; data and parity; the record of the buffer slot; clearing the intent.
//! A block in the sync log takes one: a flush copies it to the journals of the two members that hold
//! its data and its parity, side by side. Its row is not touched, so the row's parity stays right.
//! When the log is full, all its blocks go to their rows at once and share those four steps.
//!
//! The log overrides the rows, so while a block is in it every write of that block must go there
//! too. A power cut can leave its two journals different, but only by a flush that did not return,
//! so either one's value will do.
//!
//! Only a client's change empties the log. Closing and recovery do not, so that an array whose last
//! request was a flush never has rows in flight.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;

use parking_lot::{Mutex, MutexGuard, RwLock};
use rangemap::RangeSet;

use super::Striped;
use super::store::Store;
use crate::base::error::{IoError, IoResult};
use crate::base::units::{Address, BLOCK_SIZE, Slot, VolumeBlock, each, length};
use crate::storage::layout::Span;

/// A client that writes more blocks than this between two flushes does not use the log.
const FEW_BLOCKS: u64 = 16;

/// Each has [`BLOCK_SIZE`] bytes, also where a simulation leaves payloads out.
pub(super) type Blocks = BTreeMap<VolumeBlock, Arc<[u8]>>;

#[derive(Default)]
pub(super) struct SyncLog {
    /// Held by whoever changes `blocks`, and all the while that they go to their rows.
    turn: Mutex<()>,
    blocks: RwLock<Blocks>,
    /// Emptying the log may wait for a member's GC, so writes of other blocks go past it meanwhile.
    emptying: AtomicBool,
    /// Blocks written since a client's last flush.
    unflushed: AtomicU64,
    /// Whether the last flush that had anything to do had few.
    flushes_often: AtomicBool,
}

type Turn<'a> = MutexGuard<'a, ()>;

impl SyncLog {
    /// What the journals hold. The next flush gives each block to both its members again.
    pub fn load<'a>(stores: impl Iterator<Item = &'a Store>) -> Self {
        Self {
            blocks: RwLock::new(stores.flat_map(Store::logged).collect()),
            ..Self::default()
        }
    }

    pub fn blocks(&self) -> Blocks {
        self.blocks.read().clone()
    }

    pub fn note_flush(&self) {
        if let blocks @ 1.. = self.unflushed.swap(0, Relaxed) {
            self.flushes_often.store(blocks <= FEW_BLOCKS, Relaxed);
        }
    }

    /// Notes a write, and tells whether a flush is likely to follow soon.
    fn expects_flush_after(&self, blocks: u64) -> bool {
        let unflushed = self.unflushed.fetch_add(blocks, Relaxed) + blocks;
        unflushed <= FEW_BLOCKS && self.flushes_often.load(Relaxed)
    }

    fn within(&self, range: &Range<VolumeBlock>) -> Vec<(VolumeBlock, Arc<[u8]>)> {
        let blocks = self.blocks.read();
        let found = blocks.range(range.clone());
        found.map(|(at, data)| (*at, data.clone())).collect()
    }

    fn overlaps(&self, range: &Range<VolumeBlock>) -> bool {
        self.blocks.read().range(range.clone()).next().is_some()
    }

    /// Gives new values to those of some blocks that are in the log.
    fn update<'a>(
        &self,
        _: &Turn<'_>,
        range: &Range<VolumeBlock>,
        data: impl Fn(VolumeBlock) -> &'a [u8],
    ) {
        for (at, old) in self.blocks.write().range_mut(range.clone()) {
            *old = padded(data(*at));
        }
    }
}

fn padded(data: &[u8]) -> Arc<[u8]> {
    let mut block = [0; BLOCK_SIZE];
    block[..data.len()].copy_from_slice(data);
    block.into()
}

impl Striped {
    pub(super) fn read(&self, start: VolumeBlock, buffer: &mut [u8]) -> IoResult {
        let (unit, blocks) = (self.unit, start.span(self.unit.blocks(buffer)));
        let mut next = start;
        for (at, data) in self.sync_log.within(&blocks) {
            self.read_rows(next, &mut buffer[unit.at(next - start, at - next)])?;
            buffer[unit.at(at - start, 1)].copy_from_slice(&data[..unit.size()]);
            next = at + 1;
        }
        self.read_rows(next, &mut buffer[unit.bytes(next - start)..])
    }

    /// No other change of these blocks may run meanwhile.
    pub(super) fn write(&self, start: VolumeBlock, payload: &[u8]) -> IoResult {
        let (log, blocks) = (&self.sync_log, start.span(self.unit.blocks(payload)));
        let (count, room) = (length(&blocks), self.plan.sync_log_blocks());
        let data = |at: VolumeBlock| &payload[self.unit.at(at - start, 1)];
        if log.expects_flush_after(count) && count <= room && self.may_log(&blocks) {
            let turn = log.turn.lock();
            let fits = || {
                let held = log.blocks.read();
                let new = each(blocks.clone()).filter(|at| !held.contains_key(at));
                (held.len() + new.count()) as u64 <= room
            };
            if !fits() {
                self.empty_sync_log(&turn)?;
            }
            if fits() {
                let new = each(blocks).map(|at| (at, padded(data(at))));
                log.blocks.write().extend(new);
                return Ok(());
            }
        }
        if log.overlaps(&blocks) {
            log.update(&log.turn.lock(), &blocks, data);
        }
        self.write_blocks(start, payload)
    }

    fn may_log(&self, blocks: &Range<VolumeBlock>) -> bool {
        // A block that is lost stays so until its row is written.
        let is_sound = |span: Span| {
            let addresses = self.addresses(span.slot, &span.rows);
            (self.store(span.slot)).is_some_and(|store| !store.has_lost(&addresses))
        };
        self.policies.allow_sync_log()
            && self.members.lost() == 0
            && !self.sync_log.emptying.load(Relaxed)
            && (self.layout.pieces(blocks.clone())).all(|piece| piece.spans().all(is_sound))
    }

    pub(super) fn zero(&self, blocks: Range<VolumeBlock>) -> IoResult {
        let log = &self.sync_log;
        if log.overlaps(&blocks) {
            // Zeros that stayed in the log would take up space again on leaving it.
            let turn = log.turn.lock();
            self.empty_sync_log(&turn)?;
            log.update(&turn, &blocks, |_| &[]);
        }
        self.zero_blocks(blocks)
    }

    /// A block that its row has lost is still there if the log has it.
    pub(super) fn take_losses(&self) -> Vec<Range<VolumeBlock>> {
        let mut lost: RangeSet<_> = self.losses.take().into_iter().collect();
        for &at in self.sync_log.blocks.read().keys() {
            lost.remove(at.span(1));
        }
        lost.into_iter().collect()
    }

    /// Whether a member's journal is one of the two for a block.
    pub(super) fn logs(&self, slot: Slot, block: VolumeBlock) -> bool {
        let piece = self.layout.piece(block.span(1));
        self.layout.parity_slot(piece.window.start) == Some(slot)
            || piece.spans().any(|span| span.slot == slot)
    }

    /// Moves the log's blocks to their rows. While a member is lost they stay, since their rows
    /// may have no place for them.
    fn empty_sync_log(&self, _: &Turn<'_>) -> IoResult {
        if self.members.lost() > 0 {
            return Ok(());
        }
        self.sync_log.emptying.store(true, Relaxed);
        let outcome = self.move_logged_blocks();
        self.sync_log.emptying.store(false, Relaxed);
        outcome
    }

    fn move_logged_blocks(&self) -> IoResult {
        let mut runs: Vec<(VolumeBlock, Vec<u8>)> = Vec::new();
        for (at, data) in self.sync_log.blocks() {
            let data = &data[..self.unit.size()];
            match runs.last_mut() {
                Some((start, run)) if *start + self.unit.blocks(run) == at => run.extend(data),
                _ => runs.push((at, data.to_vec())),
            }
        }
        match self.write_side_by_side(&runs) {
            // A member has been lost just now.
            Err(IoError::Unrecoverable { .. }) => return Ok(()),
            outcome => outcome?,
        }
        // The rows must be durable and out of flight before the journals let go.
        self.flush()?;
        self.sync_log.blocks.write().clear();
        // The journals are empty before new blocks come, so together they never hold too many.
        self.flush()
    }

    /// Writes lock rows, so each gets a thread: one of the members' pool could take up a second
    /// write while it waits inside the first.
    fn write_side_by_side(&self, runs: &[(VolumeBlock, Vec<u8>)]) -> IoResult {
        let write = |(start, data): &(VolumeBlock, Vec<u8>)| self.write_blocks(*start, data);
        if !self.members.executor.has_threads() {
            return runs.iter().try_for_each(write);
        }
        let (waiting, outcome) = (Mutex::new(runs.iter()), Mutex::new(Ok(())));
        let work = || {
            for run in std::iter::from_fn(|| waiting.lock().next()) {
                if let Err(error) = write(run) {
                    *outcome.lock() = Err(error);
                }
            }
        };
        thread::scope(|scope| {
            // Quick drives are done before many threads have started. Those that cannot be started
            // leave their share to the others.
            for _ in (1..runs.len()).take_while(|_| waiting.lock().len() > 0) {
                let builder = thread::Builder::new().name("sync-log".into());
                drop(builder.spawn_scoped(scope, work));
            }
            work();
        });
        outcome.into_inner()
    }
}
