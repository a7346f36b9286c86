//! Spinning an idle array's drives down, and up again all at once.
//!
//! A drive also starts by itself when it is next needed. But drives that are needed one after the
//! other would then keep a request waiting for several spin-ups.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Duration;

use crate::base::threads::{Mutex, uptime};
use crate::member::Members;

#[derive(Default)]
pub(super) struct Sleep {
    is_asleep: AtomicBool,
    /// Held while the drives stop or start.
    turning: Mutex<()>,
}

/// Whether a drive spins, and none has read or written for so long.
pub(super) fn is_due(members: &Members, idle: Duration) -> bool {
    let last = members
        .working()
        .filter_map(|(_, it)| it.health.last_transfer())
        .max();
    uptime().saturating_sub(last.unwrap_or_default()) >= idle
        && members.working().any(|(_, it)| !it.health.is_spun_down())
}

impl Sleep {
    pub fn is_asleep(&self) -> bool {
        self.is_asleep.load(Acquire)
    }

    pub fn begin(&self, members: &Members) {
        let _turning = self.turning.lock();
        self.is_asleep.store(true, Release);
        members.run(&mut members.working().collect::<Vec<_>>(), |(_, member)| {
            if member.flush().is_ok() {
                member.spin_down();
            }
        });
    }

    pub fn end(&self, members: &Members) {
        let _turning = self.turning.lock();
        if self.is_asleep() {
            members.run(&mut members.working().collect::<Vec<_>>(), |(_, member)| {
                member.spin_up();
            });
            self.is_asleep.store(false, Release);
        }
    }
}
