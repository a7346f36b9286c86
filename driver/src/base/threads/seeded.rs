//! Runs many threads on one, in an order that a seed decides and in virtual time.
//!
//! Each thread is a coroutine with a stack of its own. It runs until it waits, sleeps or is
//! preempted. Time moves only when no thread can run, and then jumps to the next deadline.

// A coroutine suspends itself through a reference into its own stack, and scoped jobs borrow.
#![allow(unsafe_code)]

use std::cell::{Cell, RefCell};
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::mem::ManuallyDrop;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::time::Duration;

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult, Yielder};

const STACK_BYTES: usize = 256 << 10;

/// How threads are scheduled, and when a run is given up.
#[derive(Clone, Copy, Debug)]
pub struct Schedule {
    /// Decides the order of threads, and every random number.
    pub seed: u64,
    /// A thread is preempted at about one in so many of the places where it lets go of a lock.
    pub preempt_one_in: u32,
    /// The longest that it then stays away.
    pub longest_preemption: Duration,
    /// The most switches between threads, and the most virtual time.
    pub most_switches: u64,
    /// See above.
    pub most_time: Duration,
}

/// Why a run did not reach its end. Its threads are then leaked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Stopped {
    /// The panic hook has had the message.
    #[error("a thread panicked")]
    Panic,
    /// No thread can run, and none has a deadline.
    #[error("every thread waits for another")]
    Deadlock,
    /// It has exceeded a limit of its [`Schedule`].
    #[error("it does not come to an end")]
    Endless,
    /// A thread has called [`abort`].
    #[error("it was aborted")]
    Aborted,
}

/// What a thread waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Key {
    Address(usize),
    EndOf(Thread),
}

impl Key {
    pub fn of<T>(object: &T) -> Self {
        Self::Address(std::ptr::from_ref(object).addr())
    }
}

/// A simulated thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Thread(usize);

#[derive(Default)]
struct Task {
    /// Taken out while it runs. One that never finishes must not be unwound.
    coroutine: Option<ManuallyDrop<Coroutine<(), (), ()>>>,
    is_finished: bool,
    /// Counts its wake-ups, so that the deadline of an earlier wait is ignored.
    wakings: u64,
}

struct Executor {
    schedule: Schedule,
    rng: fastrand::Rng,
    now: Duration,
    tasks: Vec<Task>,
    current: Thread,
    runnable: Vec<Thread>,
    waiting: Vec<(Key, Thread)>,
    deadlines: BinaryHeap<Reverse<(Duration, Thread, u64)>>,
    stacks: Vec<DefaultStack>,
    stopped: Option<Stopped>,
}

thread_local! {
    static EXECUTOR: RefCell<Option<Executor>> = const { RefCell::new(None) };
    /// That of the coroutine which is running, or null.
    static YIELDER: Cell<*const Yielder<(), ()>> = const { Cell::new(std::ptr::null()) };
    static UNTIL_PREEMPTION: Cell<u32> = const { Cell::new(0) };
}

fn with<T>(work: impl FnOnce(&mut Executor) -> T) -> T {
    EXECUTOR.with_borrow_mut(|executor| work(executor.as_mut().expect("a simulation is running")))
}

impl Executor {
    fn wake(&mut self, thread: Thread) {
        self.tasks[thread.0].wakings += 1;
        self.waiting.retain(|&(_, other)| other != thread);
        self.runnable.push(thread);
    }

    fn wake_one(&mut self, key: Key) -> bool {
        let first = self.waiting.iter().find(|(other, _)| *other == key);
        first.copied().map(|(_, it)| self.wake(it)).is_some()
    }

    fn next(&mut self) -> Result<Thread, Stopped> {
        while self.runnable.is_empty() {
            let Reverse((deadline, thread, wakings)) =
                self.deadlines.pop().ok_or(Stopped::Deadlock)?;
            if self.tasks[thread.0].wakings == wakings {
                self.now = self.now.max(deadline);
                self.wake(thread);
            }
        }
        if self.now > self.schedule.most_time {
            return Err(Stopped::Endless);
        }
        let chosen = self.rng.usize(..self.runnable.len());
        self.current = self.runnable.swap_remove(chosen);
        Ok(self.current)
    }
}

/// Runs `main` as the first simulated thread, until it returns. After an error, the calling thread
/// may be in the middle of a panic, and is best ended.
pub fn run<T: 'static>(
    schedule: Schedule,
    main: impl FnOnce() -> T + 'static,
) -> Result<T, Stopped> {
    EXECUTOR.set(Some(Executor {
        schedule,
        rng: fastrand::Rng::with_seed(schedule.seed),
        now: Duration::ZERO,
        tasks: Vec::new(),
        current: Thread(0),
        runnable: Vec::new(),
        waiting: Vec::new(),
        deadlines: BinaryHeap::new(),
        stacks: Vec::new(),
        stopped: None,
    }));
    UNTIL_PREEMPTION.set(0);
    let result = Rc::new(Cell::new(None));
    let theirs = result.clone();
    spawn(move || theirs.set(Some(main())));
    let mut turns = (0..schedule.most_switches).map(|_| take_turn().map(|()| result.take()));
    let outcome = turns.find_map(Result::transpose);
    EXECUTOR.set(None);
    outcome.unwrap_or(Err(Stopped::Endless))
}

fn take_turn() -> Result<(), Stopped> {
    let (thread, coroutine) = with(|it| {
        let thread = it.next()?;
        Ok((thread, it.tasks[thread.0].coroutine.take()))
    })?;
    let mut coroutine = coroutine.expect("a runnable thread is not running");
    let resumed = catch_unwind(AssertUnwindSafe(|| coroutine.resume(())));
    YIELDER.set(std::ptr::null());
    with(|it| {
        match resumed.map_err(|_| Stopped::Panic)? {
            CoroutineResult::Yield(()) => it.tasks[thread.0].coroutine = Some(coroutine),
            CoroutineResult::Return(()) => {
                let stack = ManuallyDrop::into_inner(coroutine).into_stack();
                it.stacks.push(stack);
                it.tasks[thread.0].is_finished = true;
                while it.wake_one(Key::EndOf(thread)) {}
            }
        }
        it.stopped.map_or(Ok(()), Err)
    })
}

/// Whether the caller is a simulated thread.
pub(super) fn is_running() -> bool {
    !YIELDER.get().is_null()
}

fn suspend() {
    // A thread that unwinds may have freed what its jobs borrow, so none of them may run again.
    if std::thread::panicking() {
        with(|it| it.stopped = Some(Stopped::Panic));
    }
    let yielder = YIELDER.get();
    assert!(!yielder.is_null(), "only a simulated thread can wait");
    // SAFETY: it was set by the coroutine that is running, and lives as long as that does.
    unsafe { &*yielder }.suspend(());
    YIELDER.set(yielder);
}

/// Starts a simulated thread.
///
/// # Panics
/// Outside [`run`], as do the other functions here, or if there is no memory for a stack.
pub fn spawn(work: impl FnOnce() + 'static) -> Thread {
    let body = |yielder: &Yielder<(), ()>, ()| {
        YIELDER.set(yielder);
        work();
    };
    with(|it| {
        let new = || DefaultStack::new(STACK_BYTES).expect("there is memory for a stack");
        let coroutine = Coroutine::with_stack(it.stacks.pop().unwrap_or_else(new), body);
        let thread = Thread(it.tasks.len());
        it.tasks.push(Task {
            coroutine: Some(ManuallyDrop::new(coroutine)),
            ..Task::default()
        });
        it.runnable.push(thread);
        thread
    })
}

impl Thread {
    /// Whether it has returned.
    pub fn is_finished(self) -> bool {
        with(|it| it.tasks[self.0].is_finished)
    }

    /// Waits until it has returned.
    pub fn join(self) {
        if !self.is_finished() {
            wait(Key::EndOf(self), None);
        }
    }
}

/// Joins its threads when it is dropped, also by a panic.
struct Scope(Vec<Thread>);

impl Drop for Scope {
    fn drop(&mut self) {
        self.0.iter().for_each(|thread| thread.join());
    }
}

/// Runs `ours` while each of `theirs` has a thread, and waits for all of them.
pub(super) fn beside<T>(
    theirs: impl IntoIterator<Item = impl FnOnce()>,
    ours: impl FnOnce() -> T,
) -> T {
    let mut scope = Scope(Vec::new());
    for job in theirs {
        let job: Box<dyn FnOnce() + '_> = Box::new(job);
        // SAFETY: the scope waits for the job before what that borrows can end. If the run stops
        // first, the job is neither resumed nor dropped.
        let job: Box<dyn FnOnce() + 'static> = unsafe { std::mem::transmute(job) };
        scope.0.push(spawn(job));
    }
    ours()
}

fn block(key: Option<Key>, deadline: Option<Duration>) {
    with(|it| {
        let (thread, wakings) = (it.current, it.tasks[it.current.0].wakings);
        it.waiting.extend(key.map(|key| (key, thread)));
        let timer = deadline.map(|deadline| Reverse((deadline, thread, wakings)));
        it.deadlines.extend(timer);
    });
    suspend();
}

/// Waits to be woken, or until a time.
pub(super) fn wait(key: Key, deadline: Option<Duration>) {
    block(Some(key), deadline);
}

pub(super) fn wake_one(key: Key) {
    with(|it| it.wake_one(key));
}

pub(super) fn wake_all(key: Key) {
    with(|it| while it.wake_one(key) {});
}

/// Lets virtual time pass. Whoever can run goes first, even if `time` is zero.
pub fn sleep(time: Duration) {
    block(None, Some(now() + time));
}

pub(super) fn may_preempt() {
    if !is_running() || std::thread::panicking() {
        return;
    }
    if let Some(left) = UNTIL_PREEMPTION.get().checked_sub(1) {
        return UNTIL_PREEMPTION.set(left);
    }
    sleep(with(|it| {
        UNTIL_PREEMPTION.set(it.rng.u32(..2 * it.schedule.preempt_one_in));
        // Most are short, and a few outlast several commands of a drive.
        it.schedule.longest_preemption.mul_f64(it.rng.f64().powi(6))
    }));
}

/// The virtual time since the run began.
pub fn now() -> Duration {
    with(|it| it.now)
}

pub(super) fn random() -> u64 {
    with(|it| it.rng.u64(..))
}

/// Ends the run at once, with [`Stopped::Aborted`].
pub fn abort() -> ! {
    with(|it| it.stopped = Some(Stopped::Aborted));
    loop {
        suspend();
    }
}
