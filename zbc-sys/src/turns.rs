//! A limit on commands in flight. Those beyond it wait, and go in the order that they came.

use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

#[derive(Debug)]
pub(crate) struct Turns {
    limit: u64,
    counts: Mutex<Counts>,
    ended: Condvar,
}

#[derive(Debug, Default)]
struct Counts {
    asked: u64,
    ended: u64,
}

/// A place among the commands in flight, until this is dropped.
pub(crate) struct Turn<'a>(&'a Turns);

impl Turns {
    pub fn new(limit: u64) -> Self {
        Self {
            limit,
            counts: Mutex::default(),
            ended: Condvar::new(),
        }
    }

    fn counts(&self) -> MutexGuard<'_, Counts> {
        self.counts.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Waits for a place.
    pub fn take(&self) -> Turn<'_> {
        let mut counts = self.counts();
        let ticket = counts.asked;
        counts.asked += 1;
        let too_early = |counts: &mut Counts| ticket >= counts.ended + self.limit;
        drop(self.ended.wait_while(counts, too_early));
        Turn(self)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut counts = self.0.counts();
        let anyone_waits = counts.asked - counts.ended > self.0.limit;
        counts.ended += 1;
        if anyone_waits {
            self.0.ended.notify_all();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

    use super::*;

    #[test]
    fn a_crowd_neither_exceeds_the_limit_nor_waits_for_ever() {
        let (turns, inside) = (Turns::new(3), AtomicU64::new(0));
        std::thread::scope(|scope| {
            for _ in 0..20 {
                scope.spawn(|| {
                    for _ in 0..20 {
                        let _turn = turns.take();
                        assert!(inside.fetch_add(1, SeqCst) < 3);
                        std::thread::sleep(std::time::Duration::from_micros(50));
                        inside.fetch_sub(1, SeqCst);
                    }
                });
            }
        });
        assert_eq!(turns.counts().ended, 400);
    }
}
