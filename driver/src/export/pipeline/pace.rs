//! Whether the device answers faster than work can be handed to another thread.

use std::cell::Cell;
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

thread_local! {
    /// What this thread has spent in [`uncounted`] during the call that is being timed.
    static UNCOUNTED_NANOS: Cell<u64> = const { Cell::new(0) };
}

/// Runs a part of a call that more threads do not speed up, such as work under one lock. If it
/// counted, their waiting for each other would keep the device looking slow.
pub fn uncounted<T>(work: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let result = work();
    let spent = start.elapsed().as_nanos() as u64;
    UNCOUNTED_NANOS.set(UNCOUNTED_NANOS.get().saturating_add(spent));
    result
}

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
        UNCOUNTED_NANOS.set(0);
        let start = Instant::now();
        let result = call();
        let waited = (start.elapsed().as_nanos() as u64)
            .saturating_sub(UNCOUNTED_NANOS.get())
            .saturating_sub(bytes as u64 * NANOS_PER_BYTE)
            .min(LONGEST_NANOS);
        let mean = self.mean_nanos.load(Ordering::Relaxed);
        self.mean_nanos
            .store((mean * (MEMORY - 1) + waited) / MEMORY, Ordering::Relaxed);
        result
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn waiting_for_the_record_does_not_make_a_device_slow() {
        let (pace, wait) = (Pace::default(), || {
            std::thread::sleep(Duration::from_nanos(LONGEST_NANOS));
        });
        // Only a pre-emption can make a sample long, and the mean soon forgets that.
        let is_quick = |_| {
            (0..MEMORY).for_each(|_| pace.time(0, || uncounted(wait)));
            !pace.is_slow()
        };
        assert!((0..20).any(is_quick));
        (0..MEMORY).for_each(|_| pace.time(0, wait));
        assert!(pace.is_slow());
    }
}
