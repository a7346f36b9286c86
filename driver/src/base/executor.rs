//! Who runs an array's work, and by which clock.
//!
//! A served array has threads and real time. A replay has one thread, which charges its commands to
//! a model clock as those threads would. An array that must repeat exactly has neither. Engines need
//! not tell these apart: without a model clock, modelled time stands at zero and costs no wait.

use std::cell::Cell;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::model_clock::ModelClock;
use super::pace::Pace;
use super::threads::{Pool, uptime};
use super::traffic::Cause;

/// Threads for each member: concurrent reads each bring a job of their own.
const THREADS_PER_MEMBER: usize = 4;

thread_local! {
    /// Set by every command, so that work which memory served is not taken for a quick drive.
    pub(crate) static SENT_COMMAND: Cell<bool> = const { Cell::new(false) };
}

#[derive(Debug)]
pub(crate) struct Executor {
    has_threads: bool,
    members: usize,
    clock: OnceLock<Arc<dyn ModelClock>>,
    /// Of whole jobs: a quick one ends sooner than another thread could take it over.
    pace: Pace,
    pool: OnceLock<Option<Pool>>,
}

impl Executor {
    pub fn new(has_threads: bool, members: usize) -> Self {
        Self {
            has_threads,
            members,
            clock: OnceLock::new(),
            pace: Pace::default(),
            pool: OnceLock::new(),
        }
    }

    /// One of the same kind and with the same clock, for another set of members.
    pub fn renewed(&self, members: usize) -> Self {
        Self {
            clock: self.clock.clone(),
            ..Self::new(self.has_threads, members)
        }
    }

    /// Has no effect if there are threads, or a clock already.
    pub fn set_clock(&self, clock: Arc<dyn ModelClock>) {
        if !self.has_threads {
            self.clock.get_or_init(|| clock);
        }
    }

    pub fn has_threads(&self) -> bool {
        self.has_threads
    }

    pub fn is_modelled(&self) -> bool {
        self.clock.get().is_some()
    }

    /// Modelled or real time. `None` where a run must repeat exactly.
    pub fn now(&self) -> Option<Duration> {
        let modelled = self.clock.get().map(|clock| clock.now());
        modelled.or_else(|| self.has_threads.then(uptime))
    }

    pub fn model_now(&self) -> Duration {
        self.clock.get().map_or(Duration::ZERO, |clock| clock.now())
    }

    /// Waits for something that ends at this modelled time.
    pub fn model_wait(&self, end: Duration) {
        if let Some(clock) = self.clock.get().filter(|clock| clock.now() < end) {
            clock.set(end);
        }
    }

    /// Runs `work` here. In modelled time it counts as another thread's, from now or from `earliest`,
    /// whichever is later: this tells when it ends, and the caller's own time stands still.
    pub fn aside(&self, earliest: Duration, work: impl FnOnce()) -> Duration {
        let start = self.model_now();
        self.model_wait(earliest);
        work();
        let end = self.model_now();
        self.clock.get().inspect(|clock| clock.set(start));
        end
    }

    /// Runs jobs that each use one member: side by side, unless the drives answer at once.
    pub fn run<J: Send>(&self, jobs: &mut [J], work: impl Fn(&mut J) + Sync) {
        if jobs.len() < 2 {
            return jobs.iter_mut().for_each(work);
        } else if !self.has_threads {
            let each = |job| self.aside(Duration::ZERO, || work(job));
            return self.model_wait(jobs.iter_mut().map(each).max().unwrap_or_default());
        }
        let cause = Cause::of_this_thread();
        let timed = |job: &mut J| {
            let start = uptime();
            SENT_COMMAND.set(false);
            cause.run(|| work(job));
            if SENT_COMMAND.get() {
                self.pace.note(uptime().saturating_sub(start));
            }
        };
        let Some(pool) = self.pool() else {
            return jobs.iter_mut().for_each(timed);
        };
        let (ours, theirs) = jobs.split_at_mut(1);
        let theirs = theirs.iter_mut().map(|job| || timed(job));
        pool.beside(theirs, || timed(&mut ours[0]));
    }

    /// Runs two pieces of work that use different members: side by side if [`Self::run`] would, and
    /// otherwise in this order.
    pub fn overlap<T>(&self, first: impl FnOnce() -> T, second: impl FnOnce() + Send) -> T {
        let Some(pool) = self.pool() else {
            let (start, outcome, end) = (self.model_now(), first(), self.model_now());
            self.clock.get().inspect(|clock| clock.set(start));
            second();
            self.model_wait(end);
            return outcome;
        };
        let cause = Cause::of_this_thread();
        pool.beside([move || cause.run(second)], first)
    }

    /// `None` while the calling thread does better by itself.
    fn pool(&self) -> Option<&Pool> {
        if !self.has_threads || !self.pace.is_slow() {
            return None;
        }
        let build = || {
            let pool = Pool::new("member", THREADS_PER_MEMBER * self.members);
            let complain = |error: &_| log::warn!("members will work in turn: {error}");
            pool.inspect_err(complain).ok()
        };
        self.pool.get_or_init(build).as_ref()
    }
}
