//! Who does the background work: threads of its own, or callers between their requests.

use std::sync::Arc;
use std::time::Duration;

use super::upkeep::Chore;
use super::{Core, Guard, State};
use crate::base::error::{IoError, IoResult};
use crate::base::threads::{self, Condvar, JoinHandle, Mutex, MutexGuard};
use crate::base::units::BLOCK_SIZE;

/// How soon to look again at segments that a reader has kept from being freed.
const PIN_POLL: Duration = Duration::from_millis(20);

/// Work that one thread at a time may do. That thread takes the tools away while it works.
#[derive(Default)]
pub(super) struct Role<T> {
    tools: Option<Box<T>>,
    /// In modelled time, when its last turn ends.
    pub free_at: Duration,
}

impl<T: Default> Role<T> {
    pub fn new() -> Self {
        Self {
            tools: Some(Box::default()),
            free_at: Duration::ZERO,
        }
    }

    /// `None` while a turn is being taken.
    pub fn at_rest(&self) -> Option<&T> {
        self.tools.as_deref()
    }
}

#[derive(Default)]
pub(super) struct Signals {
    /// A turn, or a round of flushes, has ended.
    pub progress: Condvar,
    for_writer: Condvar,
    for_keeper: Condvar,
    threads: Mutex<Vec<JoinHandle>>,
}

/// Whether the caller waits for a turn, in modelled time. In real time it always does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Turn {
    Awaited,
    Aside,
}

impl Core {
    /// Runs `work` on a thread that [`Self::stop_threads`] waits for. Tells whether it could.
    pub fn spawn(self: &Arc<Self>, name: &str, work: impl FnOnce(&Self) + Send + 'static) -> bool {
        let core = self.clone();
        let spawned = threads::spawn(name, move || work(&core));
        let mut threads = self.signals.threads.lock();
        threads.retain(|thread| !thread.is_finished());
        spawned.map(|thread| threads.push(thread)).is_ok()
    }

    pub fn start_threads(self: &Arc<Self>) {
        if !self.members.parallel {
            return;
        }
        self.state.lock().agenda.has_threads = true;
        let writer = |core: &Self| core.serve(&core.signals.for_writer, Self::writer_turn);
        let keeper = |core: &Self| core.serve(&core.signals.for_keeper, Self::keeper_turn);
        if !(self.spawn("log-writer", writer) && self.spawn("log-keeper", keeper)) {
            log::warn!("the system has no thread to give, so clients will do the background work");
            self.stop_threads();
        }
    }

    /// Each thread ends after the turn that it is taking.
    pub fn stop_threads(&self) {
        self.state.lock().agenda.has_threads = false;
        self.signals.for_writer.notify_all();
        self.signals.for_keeper.notify_all();
        let threads = std::mem::take(&mut *self.signals.threads.lock());
        threads.into_iter().for_each(|thread| _ = thread.join());
    }

    fn serve(&self, signal: &Condvar, turn: fn(&Self, &mut Guard<'_>, Turn) -> bool) {
        let mut state = self.state.lock();
        while state.agenda.has_threads {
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
            turn == Turn::Aside && state.buffers.has_lone_burst() && self.pressure(state) > 0.5;
        let due = state.check().is_ok() && state.has_stripes_to_write() && !waits;
        due && self.take_turn(
            state,
            |state| &mut state.writer,
            turn,
            |state, writer| self.write_next(state, writer),
        )
    }

    /// Takes one step of upkeep, and tells whether there was any to take.
    fn keeper_turn(&self, state: &mut Guard<'_>, turn: Turn) -> bool {
        let chore = self.next_chore(state);
        chore.is_some_and(|chore| self.do_turn(state, chore, turn))
    }

    pub fn do_turn(&self, state: &mut Guard<'_>, chore: Chore, turn: Turn) -> bool {
        self.take_turn(
            state,
            |state| &mut state.keeper,
            turn,
            |state, keeper| self.do_chore(state, keeper, chore),
        )
    }

    fn take_turn<T>(
        &self,
        state: &mut Guard<'_>,
        role: fn(&mut State) -> &mut Role<T>,
        turn: Turn,
        work: impl FnOnce(&mut Guard<'_>, &mut T) -> IoResult,
    ) -> bool {
        let Some(mut tools) = role(state).tools.take() else {
            return false;
        };
        let (free_at, mut outcome) = (role(state).free_at, Ok(()));
        if let Some(clock) = self.members.clock.get() {
            let end = clock.aside(free_at, || outcome = work(state, &mut tools));
            role(state).free_at = end;
            if turn == Turn::Awaited {
                clock.wait_until(end);
            }
        } else {
            outcome = work(state, &mut tools);
        }
        role(state).tools = Some(tools);
        if let Err(error) = outcome {
            state.failure.get_or_insert(error);
        }
        self.measure_room(state);
        let data = state.buffers.blocks() + state.readers.blocks();
        state.map.share_memory(data as usize * BLOCK_SIZE);
        self.signals.progress.notify_all();
        self.wake_writer(state);
        self.wake_keeper(state);
        true
    }

    fn wake_writer(&self, state: &State) {
        if state.has_stripes_to_write() {
            self.signals.for_writer.notify_one();
        }
    }

    /// Says that there may be upkeep to do.
    pub fn wake_keeper(&self, state: &mut State) {
        state.agenda.may_have_chores = true;
        self.signals.for_keeper.notify_one();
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
            let helps_keeper = !state.agenda.has_threads;
            if self.writer_turn(state, Turn::Awaited)
                || (helps_keeper && self.keeper_turn(state, Turn::Awaited))
            {
                continue;
            }
            let at_rest = state.writer.at_rest().is_some() && state.keeper.at_rest().is_some();
            if self.next_chore(state).is_some() {
                self.wake_keeper(state);
            } else if at_rest && !state.segments.has_released() {
                return Ok(done(state));
            }
            self.signals.progress.wait_for(state, PIN_POLL);
        }
    }

    /// Lets background work go on after a request. Without threads, `seed` has a say in how much.
    pub fn carry_on(&self, state: &mut Guard<'_>, seed: u64) {
        if state.agenda.has_threads {
            return self.wake_writer(state);
        }
        let Some(clock) = self.members.clock.get() else {
            return self.interleave(state, seed);
        };
        while self.writer_turn(state, Turn::Aside) {
            let end = state.writer.free_at;
            clock.wait_until(state.buffers.model_queue(end));
        }
        self.pass_modelled_time(state, clock.now());
    }

    /// Waits until a time on the model's clock, while the keeper goes from one turn to the next.
    pub fn pass_modelled_time(&self, state: &mut Guard<'_>, end: Duration) {
        let Some(clock) = self.members.clock.get() else {
            return;
        };
        while state.agenda.may_have_chores && state.keeper.free_at <= end {
            clock.wait_until(state.keeper.free_at);
            state.agenda.may_have_chores = self.keeper_turn(state, Turn::Aside);
        }
        clock.wait_until(end);
    }

    /// Takes a few turns in an order that the requests so far decide, so that a seeded run is
    /// repeatable and yet meets background work at every stage.
    fn interleave(&self, state: &mut Guard<'_>, seed: u64) {
        let mut rng = fastrand::Rng::with_seed(state.agenda.seed ^ seed);
        state.agenda.seed = rng.u64(..);
        while rng.u8(..4) > 0 {
            let wrote = rng.bool() && self.writer_turn(state, Turn::Aside);
            if !wrote && state.agenda.may_have_chores {
                state.agenda.may_have_chores = self.keeper_turn(state, Turn::Aside);
            }
        }
    }
}
