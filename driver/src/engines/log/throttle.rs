//! Slowing writers down to the pace at which cleaning frees room.
//!
//! Room comes and goes in lumps: a step of cleaning adds some, a checkpoint adds none, and a new
//! segment for the map takes a zone at once. A writer that simply waited for room would stop for
//! seconds at a time. So each write is instead delayed by about the time that it takes to free as
//! many blocks, and the lumps only make that delay a little shorter or longer.

use std::time::Duration;

/// What is left of the past after each step of cleaning, so that about 32 steps count.
const DECAY: f64 = 31.0 / 32.0;
/// A step counts as having freed at least one in so many of the blocks that it passed.
const LEAST_SHARE: u64 = 64;
/// The most seconds by which one write delays the next.
const LONGEST_DELAY: f64 = 0.1;
/// Shorter delays add up until they are worth a sleep, and one that is overslept is made up for.
pub const SHORTEST_SLEEP: Duration = Duration::from_millis(2);

/// For so long after the last delay, the array reports that cleaning slows it.
const MEMORY: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Throttle {
    /// How long the worker has lately worked for room, and how many blocks it has freed.
    seconds: f64,
    freed: f64,
    /// When the next write may go ahead.
    next: Duration,
}

impl Throttle {
    pub fn count_work(&mut self, time: Duration) {
        self.seconds += time.as_secs_f64();
    }

    /// Notes a step of cleaning that has passed so many blocks, and had to move some of them.
    pub fn count_step(&mut self, passed: u64, moved: u64) {
        let freed = passed.saturating_sub(moved).max(passed / LEAST_SHARE);
        self.seconds *= DECAY;
        self.freed = self.freed * DECAY + freed as f64;
    }

    pub fn was_at_work(&self, now: Duration) -> bool {
        !self.next.is_zero() && now < self.next + MEMORY
    }

    /// Tells when a write may go ahead, and has the next one wait for `blocks` to be freed.
    pub fn delay(&mut self, now: Duration, blocks: f64) -> Duration {
        let start = self.next.max(now.saturating_sub(SHORTEST_SLEEP));
        let delay = if self.freed > 0.0 {
            blocks * self.seconds / self.freed
        } else {
            0.0
        };
        self.next = start + Duration::from_secs_f64(delay.min(LONGEST_DELAY));
        start
    }
}
