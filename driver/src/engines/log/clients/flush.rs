//! Flushes. Those that wait together share one round.

use crate::base::error::IoResult;
use crate::engines::log::scheduler::Scheduler;
use crate::engines::log::state::{Guard, State};
use crate::engines::log::tasks::flush_members;

pub fn flush(scheduler: &Scheduler) -> IoResult {
    let state = &mut scheduler.lock();
    // A round that is running may have begun before the caller's last write.
    let needed = state.flushes.begun + 1;
    while state.flushes.is_running && state.flushes.last_success < needed {
        scheduler.signals.progress.wait(state);
    }
    if state.flushes.last_success >= needed {
        return Ok(());
    }
    (state.flushes.is_running, state.flushes.begun) = (true, state.flushes.begun + 1);
    let outcome = flush_round(scheduler, state);
    state.flushes.is_running = false;
    if outcome.is_ok() {
        state.flushes.last_success = state.flushes.begun;
    }
    scheduler.signals.progress.notify_all();
    outcome
}

fn flush_round(scheduler: &Scheduler, state: &mut Guard<'_>) -> IoResult {
    let store = &scheduler.store;
    let executor = &store.members.executor;
    executor.model_wait(state.flushes.free_at);
    let is_recorded = |state: &State| state.schedule.checkpoints.is_done(state.flushes.awaited);
    if state.buffers.is_all_written() && state.flushes.written.count() == 0 && is_recorded(state) {
        return state.check();
    }
    let may_log = state.has_sync_segment();
    state.buffers.seal_for_flush(may_log, store.limits.members);
    let sealed = state.buffers.sealed();
    scheduler.wait_until(state, |state| {
        state.buffers.applied() >= sealed && is_recorded(state)
    })?;
    executor.model_wait(state.schedule.writer.free_at);

    let (written, applied) = (
        std::mem::take(&mut state.flushes.written),
        state.flushes.applied,
    );
    let flushed = flush_members(store, state, written);
    // The record of what was written is gone, so no later flush may claim success.
    flushed.inspect_err(|error| _ = state.failure.get_or_insert(error.clone()))?;
    state.flushes.durable = applied;
    state.flushes.free_at = executor.model_now();
    Ok(())
}
