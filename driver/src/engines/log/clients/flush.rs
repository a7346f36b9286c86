//! Flushes. Those that wait together share one round.

use std::time::Duration;

use crate::base::error::IoResult;
use crate::base::threads::MutexGuard;
use crate::engines::log::segment::{Segment, Serial, Zone};
use crate::engines::log::upkeep::Round;
use crate::engines::log::{Core, Guard, State};
use crate::storage::sheet::Slots;

#[derive(Default)]
pub struct Flushes {
    /// The members that have had clients' stripes since the last round.
    written: Slots,
    is_running: bool,
    /// Rounds are numbered from 1.
    begun: u64,
    last_success: u64,
    /// Every client's stripe before these is in the map, and is durable.
    pub applied: Serial,
    pub durable: Serial,
    /// The checkpoint that a flush must wait for, since stripes do not record all that was done.
    pub awaited: Round,
    /// In modelled time, when the last round ends.
    free_at: Duration,
}

impl Flushes {
    pub fn note_written(&mut self, segment: &Segment) {
        self.written = self.written.iter().chain(segment.slots().iter()).collect();
    }
}

impl Core {
    pub fn flush(&self) -> IoResult {
        let state = &mut self.state.lock();
        // A round that is running may have begun before the caller's last write.
        let needed = state.flushes.begun + 1;
        while state.flushes.is_running && state.flushes.last_success < needed {
            self.signals.progress.wait(state);
        }
        if state.flushes.last_success >= needed {
            return Ok(());
        }
        (state.flushes.is_running, state.flushes.begun) = (true, state.flushes.begun + 1);
        let outcome = self.flush_round(state);
        state.flushes.is_running = false;
        if outcome.is_ok() {
            state.flushes.last_success = state.flushes.begun;
        }
        self.signals.progress.notify_all();
        outcome
    }

    fn flush_round(&self, state: &mut Guard<'_>) -> IoResult {
        let clock = self.members.clock.get();
        clock.inspect(|clock| clock.wait_until(state.flushes.free_at));
        let is_recorded = |state: &State| state.agenda.checkpoints.is_done(state.flushes.awaited);
        if state.buffers.is_all_written()
            && state.flushes.written.count() == 0
            && is_recorded(state)
        {
            return state.check();
        }
        let may_log = state.has_sync_segment();
        state.buffers.seal_for_flush(may_log, self.limits.members);
        let sealed = state.buffers.sealed();
        self.wait_until(state, |state| {
            state.buffers.applied() >= sealed && is_recorded(state)
        })?;
        clock.inspect(|clock| clock.wait_until(state.writer.free_at));

        let (written, applied) = (
            std::mem::take(&mut state.flushes.written),
            state.flushes.applied,
        );
        let flushed = self.flush_members(state, written);
        // The record of what was written is gone, so no later flush may claim success.
        flushed.inspect_err(|error| _ = state.failure.get_or_insert(error.clone()))?;
        state.flushes.durable = applied;
        state.flushes.free_at = clock.map_or(Duration::ZERO, |clock| clock.now());
        Ok(())
    }

    /// Flushes some members, and deals with the zones that turn out to have lost appended blocks.
    pub fn flush_members(&self, state: &mut Guard<'_>, slots: Slots) -> IoResult {
        let members = &self.members;
        let jobs = slots.iter().map(|slot| (slot, ()));
        MutexGuard::unlocked(state, || members.change(jobs, |member, ()| member.flush()))?;
        for (slot, member) in members.working() {
            for index in member.take_short_zones() {
                let Some(entry) = state.segments.zone_is_short(Zone::of(slot, member, index))
                else {
                    continue;
                };
                let segment = &entry.segment;
                let lacks = |&column: &usize| {
                    entry.short.has(column) || segment.column(members, column).is_none()
                };
                if (0..segment.width()).filter(lacks).count() > segment.parity.into() {
                    // Nothing can restore those blocks, so to the array this is a power cut.
                    let cause =
                        "it lost writes that it had acknowledged; check its power and health";
                    let short = entry
                        .short
                        .iter()
                        .filter_map(|column| segment.column(members, column));
                    short.for_each(|column| _ = column.member.fail(cause));
                }
                self.wake_keeper(state);
            }
        }
        if members.lost() == 0 {
            return Ok(());
        }
        MutexGuard::unlocked(state, || members.settle())
    }
}
