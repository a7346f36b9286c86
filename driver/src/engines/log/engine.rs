//! The engine as the array sees it.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::clients;
use super::jobs::{Copier, EXTENT, Rebuilder, Reshaper, Scrubber};
use super::open;
use super::plan::LogPlan;
use super::scheduler::Scheduler;
use super::space::Space;
use super::tasks::next_task;
use crate::base::error::IoResult;
use crate::base::lost::LostRanges;
use crate::base::marks::{Branch, reached};
use crate::base::policy::SharedPolicies;
use crate::base::units::{Address, Slot, VolumeBlock};
use crate::member::{Copied, Member, Members, Replacement};
use crate::storage::engine::{Engine, Findings, Survey, Trouble, Unwritten};
use crate::storage::shape::Elastic;

pub(crate) struct Log {
    scheduler: Arc<Scheduler>,
    scrubber: Scrubber,
    rebuilder: Rebuilder,
    copier: Copier,
    reshaper: Reshaper,
    plan: LogPlan,
    policies: SharedPolicies,
    /// How many members were lost when opening began.
    lost_at_open: usize,
    /// Whether a client may have seen what opening found.
    was_read: AtomicBool,
}

impl Log {
    pub fn open(
        members: &Arc<Members>,
        plan: &LogPlan,
        policies: SharedPolicies,
    ) -> IoResult<Self> {
        let root = open::newest_root(members, plan)?;
        let lost_at_open = members.lost();
        let scheduler = open::at(members, plan, &policies, root)?;
        Ok(Self::new(scheduler, plan, policies, lost_at_open))
    }

    pub(super) fn new(
        scheduler: Scheduler,
        plan: &LogPlan,
        policies: SharedPolicies,
        lost_at_open: usize,
    ) -> Self {
        let scheduler = Arc::new(scheduler);
        Self {
            scrubber: Scrubber::new(&scheduler),
            rebuilder: Rebuilder::new(&scheduler),
            copier: Copier::new(&scheduler),
            reshaper: Reshaper::new(&scheduler, plan),
            plan: plan.clone(),
            scheduler,
            policies,
            lost_at_open,
            was_read: false.into(),
        }
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        self.scheduler.stop_threads();
    }
}

impl Engine for Log {
    fn read(&self, start: VolumeBlock, buffer: &mut [u8]) -> IoResult {
        self.was_read.store(true, Relaxed);
        clients::read(&self.scheduler, start, buffer)
    }

    fn survey(&self, blocks: Range<VolumeBlock>) -> IoResult<Survey<VolumeBlock>> {
        clients::survey(&self.scheduler, blocks)
    }

    fn overlaps_changes(&self) -> bool {
        true
    }

    fn recover(&mut self) -> IoResult {
        // Opening anew skips the torn blocks that can no longer be restored, so they keep their
        // flushed values. Those that a client has seen are written again, or else named as lost.
        while !open::begin_recovery(&self.scheduler, self.lost_at_open)? {
            let seen = self.scheduler.lock().read_from_torn.take();
            if seen.is_none() && self.was_read.load(Relaxed) {
                break;
            }
            reached(Branch::OpenedAgain);
            let new = Self::open(
                &self.scheduler.store.members,
                &self.plan,
                self.policies.clone(),
            )?;
            let change = |(block, data): (VolumeBlock, _)| Unwritten {
                blocks: block.span(1),
                data,
            };
            new.inherit(seen.into_iter().flatten().map(change).collect());
            new.inherit(self.unwritten());
            new.was_read.store(self.was_read.load(Relaxed), Relaxed);
            *self = new;
        }
        open::finish_recovery(&self.scheduler)?;
        self.scheduler.start_threads();
        Ok(())
    }

    fn write(&self, start: VolumeBlock, payload: &[u8]) -> IoResult {
        clients::write(&self.scheduler, start, payload, Bytes::copy_from_slice)
    }

    fn write_shared(&self, start: VolumeBlock, payload: &Bytes) -> IoResult {
        // A piece keeps all of a shared payload in memory, and is accounted only for itself.
        if payload.len() > self.scheduler.store.unit.bytes(clients::PIECE_BLOCKS) {
            return self.write(start, payload);
        }
        clients::write(&self.scheduler, start, payload, |piece| {
            payload.slice_ref(piece)
        })
    }

    fn zero(&self, blocks: Range<VolumeBlock>) -> IoResult {
        clients::trim(&self.scheduler, blocks)
    }

    fn flush(&self) -> IoResult {
        clients::flush(&self.scheduler)
    }

    fn checkpoint(&self) -> IoResult {
        clients::flush(&self.scheduler)?;
        self.scheduler.checkpoint(&mut self.scheduler.lock())
    }

    fn close(&self) -> IoResult {
        self.scheduler.stop_threads();
        open::close(&self.scheduler)
    }

    fn needs_repair(&self) -> bool {
        self.scheduler.signals.met_damage.load(Relaxed)
    }

    fn repair(&self) -> IoResult {
        self.scheduler.repair()
    }

    fn idle(&self) -> IoResult<bool> {
        self.scheduler.use_idle_time()
    }

    fn next_scattered(&self) -> Option<Range<VolumeBlock>> {
        clients::next_scattered(&self.scheduler)
    }

    fn defragment(&self, blocks: Range<VolumeBlock>) -> IoResult<u64> {
        clients::defragment(&self.scheduler, blocks)
    }

    fn extent(&self) -> u64 {
        EXTENT
    }

    fn rebuild(&self, _: Slot, member: &Member) -> IoResult {
        let next = self.rebuilder.step(member.rebuilt.load(Relaxed))?;
        member.rebuilt.store(next, Relaxed);
        Ok(())
    }

    fn record_rebuild(&self, record: &dyn Fn() -> IoResult) -> IoResult {
        self.scheduler.checkpoint(&mut self.scheduler.lock())?;
        record()
    }

    fn copy(&self, to: &Replacement) -> IoResult<Option<Copied>> {
        self.copier.step(to)
    }

    fn hand_over(&self, to: &Replacement, is_complete: bool) -> IoResult {
        let mut state = self.scheduler.lock();
        state.segments.handed_over = Some(to.slot);
        let copied = to.copied.load(Relaxed);
        for entry in state
            .segments
            .all()
            .filter(|it| !is_complete && u64::from(it.segment.id.0) >= copied)
        {
            let column = entry.segment.column_on(to.slot);
            column.inspect(|&column| entry.segment.set_absent(column, true));
        }
        drop(state);
        self.close()?;
        let root = self.scheduler.lock().root.clone();
        root.copy_to(&to.drive, &self.scheduler.store.members)
    }

    fn scrub(&self, cursor: u64, findings: &mut Findings) -> IoResult<u64> {
        self.scrubber.step(cursor, findings)
    }

    fn scrubbed(&self, cursor: u64) -> f64 {
        self.scrubber.scrubbed(cursor)
    }

    fn lost(&self) -> LostRanges {
        self.scheduler.lock().map.unreadable()
    }

    fn trouble(&self) -> Trouble {
        let (store, state) = (&self.scheduler.store, &mut self.scheduler.lock());
        let is_idle = next_task(store, state).is_none() && !state.schedule.worker.is_taken;
        let bad_zones = |slot| state.segments.retired_on(slot);
        let old = state
            .segments
            .all()
            .filter(|it| it.segment.has_old_checksums());
        Trouble {
            space: Some(Space(state).usage()),
            old_checksums: old.map(|it| it.live).sum(),
            scattered: state.scatter.waiting_blocks(),
            may_miss_writes: !state.map.doubtful.is_empty(),
            is_out_of_room: is_idle && state.check().is_ok() && Space(state).lacks_room(),
            halted: state.check().err(),
            is_slowed_by_cleaning: self.scheduler.has_slowed_writes(state),
            bad_zones: store.members.data_slots().map(bad_zones).collect(),
        }
    }

    fn acknowledge_missing_writes(&self) -> IoResult {
        let state = &mut self.scheduler.lock();
        state.map.doubtful = LostRanges::default();
        self.scheduler.checkpoint(state)
    }

    fn unwritten(&self) -> Vec<Unwritten> {
        clients::unwritten(&self.scheduler)
    }

    fn inherit(&self, changes: Vec<Unwritten>) {
        clients::inherit(&self.scheduler, changes);
    }

    fn elastic(&self) -> Option<&dyn Elastic> {
        Some(&self.reshaper)
    }

    fn journal_damage(&self) -> u64 {
        open::damaged_roots(&self.scheduler)
    }

    fn used(&self) -> u64 {
        let state = self.scheduler.lock();
        state.segments.live() + state.buffers.blocks()
    }
}
