//! The operating system's threads, clocks and random numbers.

use std::io;
use std::sync::{LazyLock, OnceLock};
pub(crate) use std::thread::sleep;
use std::time::{Duration, Instant, UNIX_EPOCH};

use rayon::{ThreadPool, ThreadPoolBuilder};

pub(crate) type JoinHandle = std::thread::JoinHandle<()>;

pub(crate) fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle> {
    std::thread::Builder::new().name(name.into()).spawn(work)
}

/// The time since some moment early in this process.
pub(crate) fn uptime() -> Duration {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed()
}

/// Seconds since 1970.
pub(crate) fn unix_seconds() -> u64 {
    UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs())
}

/// A number that nothing else is likely to have.
pub(crate) fn random_id() -> u64 {
    let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
    high ^ low
}

/// Waits until another thread has filled a cell.
pub(crate) fn wait_for<T>(cell: &OnceLock<T>) -> &T {
    cell.wait()
}

/// Runs `ours` on this thread while each of `theirs` has another, and waits for all of them.
pub(crate) fn beside<T>(
    theirs: impl IntoIterator<Item = impl FnOnce() + Send>,
    ours: impl FnOnce() -> T,
) -> T {
    std::thread::scope(|scope| {
        theirs.into_iter().for_each(|job| _ = scope.spawn(job));
        ours()
    })
}

/// Threads that take jobs which borrow from their caller.
#[derive(Debug)]
pub(crate) struct Pool(ThreadPool);

impl Pool {
    pub fn new(name: &'static str, threads: usize) -> io::Result<Self> {
        let builder = ThreadPoolBuilder::new().num_threads(threads);
        let pool = builder.thread_name(|_| name.into()).build();
        pool.map(Self).map_err(io::Error::other)
    }

    /// Runs `ours` on this thread while the pool runs `theirs`, and waits for all of them.
    pub fn beside<T>(
        &self,
        theirs: impl IntoIterator<Item = impl FnOnce() + Send>,
        ours: impl FnOnce() -> T,
    ) -> T {
        self.0.in_place_scope(|scope| {
            theirs.into_iter().for_each(|job| scope.spawn(|_| job()));
            ours()
        })
    }
}
