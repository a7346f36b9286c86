//! Whether drives keep their callers waiting. Where they hardly do, as on tmpfs, another thread or
//! reading ahead would only add work.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

const SLOW: Duration = Duration::from_micros(250);
/// One wait's weight is limited, so that a stall is soon forgotten.
const LONGEST: Duration = Duration::from_millis(2);

/// A moving mean of waits, in nanoseconds. It starts as slow.
#[derive(Debug)]
pub(crate) struct Pace(AtomicU64);

impl Default for Pace {
    fn default() -> Self {
        Self((LONGEST.as_nanos() as u64).into())
    }
}

impl Pace {
    pub fn note(&self, wait: Duration) {
        let sum = 15 * self.0.load(Relaxed) + wait.min(LONGEST).as_nanos() as u64;
        self.0.store(sum / 16, Relaxed);
    }

    pub fn is_slow(&self) -> bool {
        Duration::from_nanos(self.0.load(Relaxed)) > SLOW
    }
}
