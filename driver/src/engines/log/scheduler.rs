//! Who does the background work: threads of its own, or callers between their requests.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::schedule::{Schedule, Turns};
use super::space::{Space, measure_room};
use super::state::{Guard, Signals, State};
use super::store::Store;
use super::tasks::{Task, Worker, Writer, next_task};
use super::throttle::SHORTEST_SLEEP;
use crate::base::error::{IoError, IoResult};
use crate::base::executor::Executor;
use crate::base::threads::{self, Condvar, JoinHandle, Mutex, MutexGuard, sleep};
use crate::base::traffic::Cause;
use crate::base::units::{BLOCK_SIZE, VolumeBlock};

/// How soon to look again at segments that a reader has kept from being freed.
const PIN_POLL: Duration = Duration::from_millis(20);

/// Gives the writer and the worker their turns, and lets others wait for them.
///
/// `threads` is taken last, and never with `state`. `writer` and `worker` are never waited for,
/// since the state says whether a turn is taken.
pub struct Scheduler {
    pub store: Store,
    pub signals: Arc<Signals>,
    state: Mutex<State>,
    writer: parking_lot::Mutex<Writer>,
    worker: parking_lot::Mutex<Worker>,
    threads: Mutex<Vec<JoinHandle>>,
}

/// Whether the caller waits for a turn, in modelled time. In real time it always does.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Turn {
    Awaited,
    Aside,
}

impl Scheduler {
    pub fn new(store: Store, state: State) -> Self {
        Self {
            store,
            signals: state.signals.clone(),
            state: Mutex::new(state),
            writer: <_>::default(),
            worker: <_>::default(),
            threads: Mutex::default(),
        }
    }

    pub fn lock(&self) -> Guard<'_> {
        self.state.lock()
    }

    fn executor(&self) -> &Executor {
        &self.store.members.executor
    }

    /// Runs `work` on a thread that [`Self::stop_threads`] waits for. Tells whether it could.
    pub fn spawn(self: &Arc<Self>, name: &str, work: impl FnOnce(&Self) + Send + 'static) -> bool {
        let scheduler = self.clone();
        let spawned = threads::spawn(name, move || work(&scheduler));
        let mut threads = self.threads.lock();
        threads.retain(|thread| !thread.is_finished());
        spawned.map(|thread| threads.push(thread)).is_ok()
    }

    pub fn start_threads(self: &Arc<Self>) {
        if !self.executor().has_threads() {
            return;
        }
        self.lock().schedule.has_threads = true;
        let writer =
            |scheduler: &Self| scheduler.serve(&scheduler.signals.for_writer, Self::writer_turn);
        let worker =
            |scheduler: &Self| scheduler.serve(&scheduler.signals.for_worker, Self::worker_turn);
        if !(self.spawn("log-writer", writer) && self.spawn("log-worker", worker)) {
            log::warn!("the system has no thread to give, so clients will do the background work");
            self.stop_threads();
        }
    }

    /// Each thread ends after the turn that it is taking.
    pub fn stop_threads(&self) {
        self.lock().schedule.has_threads = false;
        self.signals.for_writer.notify_all();
        self.signals.for_worker.notify_all();
        let threads = std::mem::take(&mut *self.threads.lock());
        threads.into_iter().for_each(|thread| _ = thread.join());
    }

    fn serve(&self, signal: &Condvar, turn: fn(&Self, &mut Guard<'_>, Turn) -> bool) {
        let mut state = self.lock();
        while state.schedule.has_threads {
            if turn(self, &mut state, Turn::Aside) {
                // A turn that needed no drive has kept the lock throughout.
                MutexGuard::bump(&mut state);
                continue;
            }
            if state.segments.has_released() {
                signal.wait_for(&mut state, PIN_POLL);
            } else {
                signal.wait(&mut state);
            }
        }
    }

    /// Appends some of the queue, and tells whether it could.
    fn writer_turn(&self, state: &mut Guard<'_>, turn: Turn) -> bool {
        // While cleaning keeps the drives busy, each trip to a client's segment takes time from it.
        let waits =
            turn == Turn::Aside && state.buffers.has_lone_burst() && Space(state).pressure() > 0.5;
        let due = state.check().is_ok() && state.has_stripes_to_write() && !waits;
        let write = |state: &mut Guard<'_>| {
            Cause::Clients.run(|| self.writer.lock().write_next(&self.store, state))
        };
        due && self.take_turn(state, |it| &mut it.writer, turn, write)
    }

    /// Takes one step of upkeep, and tells whether there was any to take.
    fn worker_turn(&self, state: &mut Guard<'_>, turn: Turn) -> bool {
        let task = next_task(&self.store, state);
        task.is_some_and(|task| self.do_turn(state, task, turn))
    }

    fn do_turn(&self, state: &mut Guard<'_>, task: Task, turn: Turn) -> bool {
        let work = |state: &mut Guard<'_>| {
            let start = self.now(state).filter(|_| Space(state).is_short_of_room());
            let worker = &mut *self.worker.lock();
            let cause = if task == Task::Move {
                Cause::Cleaning
            } else {
                Cause::Map
            };
            let outcome = cause.run(|| worker.run(&self.store, state, task));
            state.schedule.unfinished = worker.unfinished();
            if let Some((start, end)) = start.zip(self.now(state)) {
                state
                    .schedule
                    .throttle
                    .count_work(end.saturating_sub(start));
            }
            outcome
        };
        self.take_turn(state, |it| &mut it.worker, turn, work)
    }

    fn take_turn(
        &self,
        state: &mut Guard<'_>,
        whose: fn(&mut Schedule) -> &mut Turns,
        turn: Turn,
        work: impl FnOnce(&mut Guard<'_>) -> IoResult,
    ) -> bool {
        let turns = whose(&mut state.schedule);
        if std::mem::replace(&mut turns.is_taken, true) {
            return false;
        }
        let (earliest, mut outcome) = (turns.free_at, Ok(()));
        let free_at = self.executor().aside(earliest, || outcome = work(state));
        if turn == Turn::Awaited {
            self.executor().model_wait(free_at);
        }
        let is_taken = false;
        *whose(&mut state.schedule) = Turns { is_taken, free_at };
        if let Err(error) = outcome {
            state.failure.get_or_insert(error);
        }
        measure_room(state);
        let data = state.buffers.blocks() + state.readers.blocks();
        state.map.share_memory(data as usize * BLOCK_SIZE);
        self.signals.progress.notify_all();
        state.wake_writer();
        state.wake_worker();
        true
    }

    /// Waits for background work to bring something about, and does what no thread is there for.
    pub fn wait_until(&self, state: &mut Guard<'_>, done: impl FnMut(&State) -> bool) -> IoResult {
        self.wait_if_room(state, done)?
            .then_some(())
            .ok_or(IoError::NoSpace)
    }

    /// The same, but gives `false` if nothing more can be done for lack of room. That may pass.
    pub fn wait_if_room(
        &self,
        state: &mut Guard<'_>,
        mut done: impl FnMut(&State) -> bool,
    ) -> IoResult<bool> {
        loop {
            state.check()?;
            if done(state) {
                return Ok(true);
            }
            let helps_worker = !state.schedule.has_threads;
            if self.writer_turn(state, Turn::Awaited)
                || (helps_worker && self.worker_turn(state, Turn::Awaited))
            {
                continue;
            }
            let at_rest = !state.schedule.writer.is_taken && !state.schedule.worker.is_taken;
            if next_task(&self.store, state).is_some() {
                state.wake_worker();
            } else if at_rest && !state.segments.has_released() {
                return Ok(done(state));
            }
            self.signals.progress.wait_for(state, PIN_POLL);
        }
    }

    /// Brings the segments' counts of live blocks up to date.
    pub fn absorb_all(&self, state: &mut Guard<'_>) -> IoResult {
        self.wait_until(state, |state| state.schedule.absorbing.is_none())?;
        (state.schedule.absorbing, state.schedule.replaced) = (Some(VolumeBlock(0)), 0);
        self.wait_until(state, |state| state.schedule.absorbing.is_none())
    }

    /// Returns once a checkpoint that began after this call is durable.
    pub fn checkpoint(&self, state: &mut Guard<'_>) -> IoResult {
        let wanted = state.schedule.checkpoints.want();
        self.wait_until(state, |state| state.schedule.checkpoints.is_done(wanted))
    }

    /// Has the damage that reads have met repaired: in the background, if there is a thread.
    pub fn repair(&self) -> IoResult {
        self.signals.met_damage.store(false, Relaxed);
        let state = &mut self.lock();
        let is_seen_to = |state: &State| state.schedule.has_threads || state.damaged.is_empty();
        self.wait_if_room(state, is_seen_to).map(drop)
    }

    /// Takes one step of the work that can wait for clients to pause. Tells whether there was any.
    pub fn use_idle_time(&self) -> IoResult<bool> {
        let state = &mut self.lock();
        state.schedule.is_idle = true;
        let task = next_task(&self.store, state);
        state.schedule.is_idle = false;
        let busy = task.is_some_and(|task| self.do_turn(state, task, Turn::Awaited));
        state.check().map(|()| busy)
    }

    /// Lets background work go on after a request. Without threads, `seed` has a say in how much.
    pub fn carry_on(&self, state: &mut Guard<'_>, seed: u64) {
        if state.schedule.has_threads {
            return state.wake_writer();
        }
        let executor = self.executor();
        if !executor.is_modelled() {
            return self.interleave(state, seed);
        }
        while self.writer_turn(state, Turn::Aside) {
            let end = state.schedule.writer.free_at;
            executor.model_wait(state.buffers.model_queue(end));
        }
        self.pass_modelled_time(state, executor.model_now());
    }

    /// The same after a read. That makes no work, but modelled time has passed.
    pub fn carry_on_after_read(&self) {
        if self.executor().is_modelled() {
            self.carry_on(&mut self.lock(), 0);
        }
    }

    /// Waits until a time on the model's clock, while the worker goes from one turn to the next.
    fn pass_modelled_time(&self, state: &mut Guard<'_>, end: Duration) {
        while state.schedule.may_have_tasks && state.schedule.worker.free_at <= end {
            self.executor().model_wait(state.schedule.worker.free_at);
            state.schedule.may_have_tasks = self.worker_turn(state, Turn::Aside);
        }
        self.executor().model_wait(end);
    }

    /// Modelled or real time. `None` where callers do the worker's work, which slows them as it is.
    fn now(&self, state: &State) -> Option<Duration> {
        let executor = self.executor();
        (executor.now()).filter(|_| state.schedule.has_threads || !executor.has_threads())
    }

    /// Whether writes have lately had to wait for cleaning.
    pub fn has_slowed_writes(&self, state: &State) -> bool {
        self.now(state)
            .is_some_and(|now| state.schedule.throttle.was_at_work(now))
    }

    /// Delays a write of so many blocks, if room is short.
    pub fn throttle(&self, state: &mut Guard<'_>, blocks: u64) {
        let pressure = Space(state).pressure();
        let Some(now) = (pressure > 0.0).then(|| self.now(state)).flatten() else {
            return;
        };
        let start = state.schedule.throttle.delay(now, pressure * blocks as f64);
        if self.executor().is_modelled() {
            self.pass_modelled_time(state, start);
        } else if start > now + SHORTEST_SLEEP {
            MutexGuard::unlocked(state, || sleep(start.saturating_sub(now)));
        }
    }

    /// Takes a few turns in an order that the requests so far decide, so that a seeded run is
    /// repeatable and yet meets background work at every stage.
    fn interleave(&self, state: &mut Guard<'_>, seed: u64) {
        let mut rng = fastrand::Rng::with_seed(state.schedule.seed ^ seed);
        state.schedule.seed = rng.u64(..);
        while rng.u8(..4) > 0 {
            let wrote = rng.bool() && self.writer_turn(state, Turn::Aside);
            if !wrote && state.schedule.may_have_tasks {
                state.schedule.may_have_tasks = self.worker_turn(state, Turn::Aside);
            }
        }
    }
}
