//! Batches on their way from a client's thread to its workers, within a memory budget.

use std::collections::VecDeque;
use std::ops::Range;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::batch::Batch;
use super::changes::{Changes, Task};

/// Memory in queued and running batches, beyond which the client's thread waits.
const BUDGET: usize = 32 << 20;
/// Memory in empty batches that are kept for reuse.
const SPARE_BUDGET: usize = 16 << 20;

#[derive(Default)]
struct State {
    reads: VecDeque<Batch>,
    changes: Changes,
    /// Batches of reads that are queued or running.
    unfinished_reads: usize,
    charged: usize,
    spares: Vec<Batch>,
    spare_bytes: usize,
    closed: bool,
}

impl State {
    fn keep(&mut self, mut batch: Batch) {
        batch.clear();
        if self.spare_bytes + batch.footprint() <= SPARE_BUDGET {
            self.spare_bytes += batch.footprint();
            self.spares.push(batch);
        }
    }

    fn spare(&mut self) -> Batch {
        let spare = self.spares.pop();
        spare
            .inspect(|batch| self.spare_bytes -= batch.footprint())
            .unwrap_or_default()
    }
}

#[derive(Default)]
pub struct Queues {
    state: Mutex<State>,
    read_queued: Condvar,
    change_queued: Condvar,
    finished: Condvar,
}

impl Queues {
    /// Queues `batch` and leaves an empty one in its place. Returns how many are unfinished.
    pub fn queue_reads(&self, batch: &mut Batch) -> usize {
        let mut state = self.room_for(batch);
        state.charged += batch.footprint();
        let batch = std::mem::replace(batch, state.spare());
        state.reads.push_back(batch);
        state.unfinished_reads += 1;
        self.read_queued.notify_one();
        state.unfinished_reads
    }

    /// Queues the changes in `batch`, which claim some bytes of the device, and leaves it empty.
    /// Returns how many batches are not yet applied.
    pub fn queue_changes(&self, batch: &mut Batch, claim: Option<Range<u64>>) -> usize {
        let state = &mut *self.room_for(batch);
        if let Some(last) = state.changes.joinable(batch, claim.as_ref()) {
            state.charged -= last.footprint();
            last.append(batch);
            state.charged += last.footprint();
            batch.clear();
        } else {
            state.charged += batch.footprint();
            let batch = std::mem::replace(batch, state.spare());
            state.changes.push(batch, claim);
            if state.changes.has_task() {
                self.change_queued.notify_one();
            }
        }
        state.changes.unapplied()
    }

    pub fn has_changes(&self) -> bool {
        self.state.lock().changes.unapplied() > 0
    }

    /// Gives `work` one batch of reads at a time, until the queues are closed and empty.
    pub fn serve_reads(&self, work: impl Fn(&mut Batch)) {
        let mut state = self.state.lock();
        loop {
            if let Some(mut batch) = state.reads.pop_front() {
                let charge = batch.footprint();
                MutexGuard::unlocked(&mut state, || work(&mut batch));
                state.unfinished_reads -= 1;
                self.release(&mut state, batch, charge);
            } else if state.closed {
                return;
            } else {
                self.read_queued.wait(&mut state);
            }
        }
    }

    /// Gives `work` one task at a time, until the queues are closed and empty.
    pub fn serve_changes(&self, work: impl Fn(&mut Task)) {
        let mut state = self.state.lock();
        loop {
            if let Some(mut task) = state.changes.take_task() {
                if state.changes.has_task() {
                    self.change_queued.notify_one();
                }
                let before = task.footprint();
                MutexGuard::unlocked(&mut state, || work(&mut task));
                state.charged = state.charged - before + task.footprint();
                for batch in state.changes.finish(task) {
                    let charge = batch.footprint();
                    self.release(&mut state, batch, charge);
                }
            } else if state.closed && state.changes.is_empty() {
                self.change_queued.notify_all();
                return;
            } else {
                self.change_queued.wait(&mut state);
            }
        }
    }

    pub fn close(&self) {
        self.state.lock().closed = true;
        self.read_queued.notify_all();
        self.change_queued.notify_all();
    }

    fn release(&self, state: &mut State, batch: Batch, charge: usize) {
        state.charged -= charge;
        state.keep(batch);
        self.finished.notify_one();
    }

    fn room_for(&self, batch: &Batch) -> MutexGuard<'_, State> {
        let mut state = self.state.lock();
        while state.charged > 0 && state.charged + batch.footprint() > BUDGET {
            self.finished.wait(&mut state);
        }
        state
    }
}
