//! Whether the drives keep reads waiting.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::base::threads::uptime;

/// Drives count as slow if a read takes this long beyond the time to copy its bytes.
const SLOW_NANOS: u64 = 250_000;
const COPY_NANOS: u64 = 2;
const LONGEST_NANOS: u64 = 2_000_000;

/// A moving mean of how long reads wait for a drive. Where they hardly do, as on tmpfs, reading
/// ahead would only add a copy.
pub struct Pace(AtomicU64);

impl Default for Pace {
    fn default() -> Self {
        Self(LONGEST_NANOS.into())
    }
}

impl Pace {
    pub fn is_slow(&self) -> bool {
        self.0.load(Relaxed) > SLOW_NANOS
    }

    pub fn time<T>(&self, bytes: usize, read: impl FnOnce() -> T) -> T {
        let start = uptime();
        let outcome = read();
        let waited = (uptime().saturating_sub(start).as_nanos() as u64)
            .saturating_sub(COPY_NANOS * bytes as u64);
        self.0.store(
            (15 * self.0.load(Relaxed) + waited.min(LONGEST_NANOS)) / 16,
            Relaxed,
        );
        outcome
    }
}
