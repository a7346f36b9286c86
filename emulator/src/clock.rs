//! Virtual time, shared by the drives of an array.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

/// A virtual clock. Nothing sleeps: each command is given a modelled completion time.
///
/// A caller brackets each request with [`Self::begin`] and [`Self::completion`]. All commands in
/// between count as issued at once, and each drive works through its own queue, so that drives
/// overlap although one thread calls them. On a clock from [`Self::in_turn`], each command waits
/// for the one before it instead.
#[derive(Debug, Clone, Default)]
pub struct Clock(Arc<Times>);

/// In nanoseconds.
#[derive(Debug, Default)]
struct Times {
    request: AtomicU64,
    now: AtomicU64,
    reads_done: AtomicU64,
    done: AtomicU64,
    earlier_done: AtomicU64,
    independent_writes: AtomicBool,
    in_turn: bool,
    unwatched: bool,
}

pub(crate) fn nanoseconds(time: Duration) -> u64 {
    // Half the range, which is 292 years, leaves room for sums.
    time.as_nanos().min(u128::from(u64::MAX / 2)) as u64
}

#[inline]
fn raise(time: &AtomicU64, to: u64) {
    if time.load(Relaxed) < to {
        time.fetch_max(to, Relaxed);
    }
}

impl Clock {
    /// A clock at zero, on which writes wait for reads.
    pub fn new() -> Self {
        Self::default()
    }

    /// A clock at zero, on which every command moves [`Self::now`] on to its completion, as it
    /// would block a thread. A caller stands in for several threads with [`Self::set_now`].
    pub fn in_turn() -> Self {
        Self(Arc::new(Times {
            independent_writes: true.into(),
            in_turn: true,
            ..Times::default()
        }))
    }

    /// A drive's own clock, which no caller can read.
    pub(crate) fn unwatched() -> Self {
        Self(Arc::new(Times {
            unwatched: true,
            ..Times::default()
        }))
    }

    #[inline]
    pub(crate) fn is_watched(&self) -> bool {
        !self.0.unwatched
    }

    /// When the next command is issued.
    pub fn now(&self) -> Duration {
        Duration::from_nanos(self.0.now.load(Relaxed))
    }

    /// Goes on with the same request at `now`, which may be earlier.
    pub fn set_now(&self, now: Duration) {
        self.0.now.store(nanoseconds(now), Relaxed);
        raise(&self.0.done, nanoseconds(now));
    }

    /// Starts a request at `now`. The drives may still be busy then, and it queues.
    pub fn begin(&self, now: Duration) {
        let (times, now) = (&self.0, nanoseconds(now));
        times.earlier_done.store(self.horizon_ns(), Relaxed);
        times
            .request
            .store(times.request.load(Relaxed) + 1, Relaxed);
        for time in [&times.now, &times.reads_done, &times.done] {
            time.store(now, Relaxed);
        }
    }

    /// When the last command issued since [`Self::begin`] completes. On a clock from
    /// [`Self::in_turn`] it is [`Self::now`], so work left to another thread does not count.
    pub fn completion(&self) -> Duration {
        if self.0.in_turn {
            return self.now();
        }
        Duration::from_nanos(self.0.done.load(Relaxed))
    }

    /// The latest time that any request has reached. Energy is counted up to here.
    pub fn horizon(&self) -> Duration {
        Duration::from_nanos(self.horizon_ns())
    }

    /// Whether a write starts only once the reads before it in its request are done, as parity
    /// needs. Turn it off to measure a stream that reads ahead.
    pub fn set_writes_wait_for_reads(&self, wait: bool) {
        self.0.independent_writes.store(!wait, Relaxed);
    }

    /// Makes the rest of this request wait for all its commands so far.
    pub fn barrier(&self) {
        raise(&self.0.now, self.0.done.load(Relaxed));
    }

    pub(crate) fn horizon_ns(&self) -> u64 {
        self.0
            .earlier_done
            .load(Relaxed)
            .max(self.0.done.load(Relaxed))
    }

    #[inline]
    pub(crate) fn request(&self) -> u64 {
        self.0.request.load(Relaxed)
    }

    /// When a command may start, its drive permitting.
    #[inline]
    pub(crate) fn issue_time(&self, is_write: bool) -> u64 {
        let now = self.0.now.load(Relaxed);
        if is_write && !self.0.independent_writes.load(Relaxed) {
            return now.max(self.0.reads_done.load(Relaxed));
        }
        now
    }

    #[inline]
    pub(crate) fn complete(&self, time: u64, is_read: bool) {
        raise(&self.0.done, time);
        if self.0.in_turn {
            raise(&self.0.now, time);
        } else if is_read {
            raise(&self.0.reads_done, time);
        }
    }
}
