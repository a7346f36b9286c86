//! Whether the device answers faster than work can be handed to another thread.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

/// The mean wait from which a device counts as slow: several thread wake-ups, a fraction of a seek.
const SLOW_NANOS: u64 = 200_000;
/// A longer wait counts as this, so that one pre-emption does not make a device slow.
const LONGEST_NANOS: u64 = 2_000_000;
/// Time that is spent copying, not waiting.
const NANOS_PER_BYTE: u64 = 2;
/// About how many calls the mean remembers.
const MEMORY: u64 = 16;

/// A moving mean of how long calls wait for the device.
#[derive(Default)]
pub struct Pace {
    mean_nanos: AtomicU64,
}

impl Pace {
    /// For a device that is taken for slow until a few calls show otherwise.
    pub fn slow() -> Self {
        let mean_nanos = (2 * SLOW_NANOS).into();
        Self { mean_nanos }
    }

    pub fn is_slow(&self) -> bool {
        self.mean_nanos.load(Ordering::Relaxed) > SLOW_NANOS
    }

    /// Times a call that moves `bytes`. Threads may overwrite each other's samples, harmlessly.
    pub fn time<T>(&self, bytes: usize, call: impl FnOnce() -> T) -> T {
        let start = Instant::now();
        let result = call();
        let waited = (start.elapsed().as_nanos() as u64)
            .saturating_sub(bytes as u64 * NANOS_PER_BYTE)
            .min(LONGEST_NANOS);
        let mean = self.mean_nanos.load(Ordering::Relaxed);
        self.mean_nanos
            .store((mean * (MEMORY - 1) + waited) / MEMORY, Ordering::Relaxed);
        result
    }
}
