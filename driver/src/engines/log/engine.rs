//! The engine as the array sees it.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::jobs::{EXTENT, Rebuilder, Reshaper, Scrubber};
use super::plan::LogPlan;
use super::scheduler::Scheduler;
use super::space::Space;
use super::tasks::next_task;
use super::{clients, open};
use crate::base::error::IoResult;
use crate::base::lost::LostRanges;
use crate::base::marks::{Branch, reached};
use crate::base::policy::SharedPolicies;
use crate::base::units::{Slot, VolumeBlock};
use crate::member::Members;
use crate::storage::engine::{Engine, Findings, Survey, Trouble, Unwritten};
use crate::storage::shape::Elastic;

/// A handle to the engine.
pub(crate) struct Log {
    parts: Arc<Parts>,
    /// Dropping the first handle ends the engine's threads.
    is_owner: bool,
    /// Whether a client may have seen what opening found.
    was_read: AtomicBool,
}

struct Parts {
    scheduler: Arc<Scheduler>,
    scrubber: Scrubber,
    rebuilder: Rebuilder,
    reshaper: Reshaper,
    plan: LogPlan,
    policies: SharedPolicies,
    /// How many members were lost when opening began.
    lost_at_open: usize,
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
        let parts = Parts {
            scrubber: Scrubber::new(&scheduler),
            rebuilder: Rebuilder::new(&scheduler),
            reshaper: Reshaper::new(&scheduler, plan),
            plan: plan.clone(),
            scheduler,
            policies,
            lost_at_open,
        };
        Self {
            parts: Arc::new(parts),
            is_owner: true,
            was_read: false.into(),
        }
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        if self.is_owner {
            self.parts.scheduler.stop_threads();
        }
    }
}

impl Engine for Log {
    fn read(&self, start: VolumeBlock, buffer: &mut [u8]) -> IoResult {
        self.was_read.store(true, Relaxed);
        clients::read(&self.parts.scheduler, start, buffer)
    }

    fn survey(&self, blocks: Range<VolumeBlock>) -> IoResult<Survey<VolumeBlock>> {
        clients::survey(&self.parts.scheduler, blocks)
    }

    fn share(&self) -> Option<Box<dyn Engine + '_>> {
        let parts = self.parts.clone();
        Some(Box::new(Self {
            parts,
            is_owner: false,
            was_read: true.into(),
        }))
    }

    fn recover(&mut self) -> IoResult {
        // Opening anew skips the torn blocks that can no longer be restored, so they keep their
        // flushed values. Once a client may have seen them, they must be named as lost instead.
        while !open::begin_recovery(&self.parts.scheduler, self.parts.lost_at_open)?
            && !self.was_read.load(Relaxed)
        {
            reached(Branch::OpenedAgain);
            let old = self.parts.clone();
            *self = Self::open(
                &old.scheduler.store.members,
                &old.plan,
                old.policies.clone(),
            )?;
            clients::inherit(&self.parts.scheduler, clients::unwritten(&old.scheduler));
        }
        open::finish_recovery(&self.parts.scheduler)?;
        self.parts.scheduler.start_threads();
        Ok(())
    }

    fn write(&mut self, start: VolumeBlock, payload: &[u8]) -> IoResult {
        clients::write(&self.parts.scheduler, start, payload)
    }

    fn zero(&mut self, blocks: Range<VolumeBlock>) -> IoResult {
        clients::trim(&self.parts.scheduler, blocks)
    }

    fn flush(&mut self) -> IoResult {
        clients::flush(&self.parts.scheduler)
    }

    fn checkpoint(&mut self) -> IoResult {
        clients::flush(&self.parts.scheduler)?;
        self.parts
            .scheduler
            .checkpoint(&mut self.parts.scheduler.lock())
    }

    fn close(&mut self) -> IoResult {
        self.parts.scheduler.stop_threads();
        open::close(&self.parts.scheduler)
    }

    fn needs_repair(&self) -> bool {
        self.parts.scheduler.signals.met_damage.load(Relaxed)
    }

    fn repair(&mut self) -> IoResult {
        self.parts.scheduler.repair()
    }

    fn idle(&mut self) -> IoResult<bool> {
        self.parts.scheduler.use_idle_time()
    }

    fn extent(&self) -> u64 {
        EXTENT
    }

    fn rebuild(&mut self, _: Slot, cursor: u64) -> IoResult<u64> {
        self.parts.rebuilder.step(cursor)
    }

    fn record_rebuild(&mut self) -> IoResult {
        self.parts
            .scheduler
            .checkpoint(&mut self.parts.scheduler.lock())
    }

    fn scrub(&mut self, cursor: u64, findings: &mut Findings) -> IoResult<u64> {
        self.parts.scrubber.step(cursor, findings)
    }

    fn scrubbed(&self, cursor: u64) -> f64 {
        self.parts.scrubber.scrubbed(cursor)
    }

    fn lost(&self) -> Option<LostRanges> {
        Some(self.parts.scheduler.lock().map.unreadable())
    }

    fn trouble(&self) -> Trouble {
        let (store, state) = (
            &self.parts.scheduler.store,
            &mut self.parts.scheduler.lock(),
        );
        let is_idle = next_task(store, state).is_none() && !state.schedule.worker.is_taken;
        let bad_zones = |slot| state.segments.retired_on(slot);
        Trouble {
            may_miss_writes: !state.map.doubtful.is_empty(),
            is_out_of_room: is_idle && state.check().is_ok() && Space(state).lacks_room(),
            halted: state.check().err(),
            bad_zones: store.members.data_slots().map(bad_zones).collect(),
        }
    }

    fn acknowledge_missing_writes(&mut self) -> IoResult {
        let state = &mut self.parts.scheduler.lock();
        state.map.doubtful = LostRanges::default();
        self.parts.scheduler.checkpoint(state)
    }

    fn unwritten(&self) -> Vec<Unwritten> {
        clients::unwritten(&self.parts.scheduler)
    }

    fn inherit(&mut self, changes: Vec<Unwritten>) {
        clients::inherit(&self.parts.scheduler, changes);
    }

    fn elastic(&self) -> Option<&dyn Elastic> {
        Some(&self.parts.reshaper)
    }

    fn journal_damage(&self) -> u64 {
        open::damaged_roots(&self.parts.scheduler)
    }

    fn used(&self) -> u64 {
        let state = self.parts.scheduler.lock();
        state.segments.live() + state.buffers.blocks()
    }
}
