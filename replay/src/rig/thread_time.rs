//! The link between the drives' modelled time and the driver's.

use std::sync::Arc;
use std::time::Duration;

use shingle_driver::{Array, ModelClock};
use shingle_emulator::Clock;

/// Charges a simulated array as its threads would work: commands that it sends in turn add up,
/// those that it hands to several threads overlap, and requests wait for its locks.
///
/// `clock` must come from [`Clock::in_turn`] and be the drives' clock. An array keeps its first
/// clock and remembers times on it, so measure from [`Clock::horizon`] rather than start anew.
pub fn charge_to(clock: &Clock, array: &Array) {
    array.set_model_clock(Arc::new(ThreadTime(clock.clone())));
}

#[derive(Debug)]
struct ThreadTime(Clock);

impl ModelClock for ThreadTime {
    fn now(&self) -> Duration {
        self.0.now()
    }

    fn set(&self, now: Duration) {
        self.0.set_now(now);
    }
}
