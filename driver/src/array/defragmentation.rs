//! How much an array may write anew to keep its files in order.

use std::time::Duration;

use crate::base::threads::uptime;

const DAY: Duration = Duration::from_secs(24 * 3600);
/// Unless it is told otherwise, it may take one part in so many of the volume each day.
const USUAL_SHARE: u64 = 100;

/// The work of putting scattered files in order, which a `log` does in idle time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Defragmentation {
    /// The most that it writes in a day.
    pub budget_bytes: u64,
    /// What it has written in the present one. The first begins when the array is opened.
    pub spent_bytes: u64,
    /// What is known to be scattered, and waits for it.
    pub waiting_bytes: u64,
}

pub(super) struct Budget {
    pub daily_bytes: u64,
    spent_bytes: u64,
    day_ends: Duration,
}

impl Budget {
    pub fn new(capacity_bytes: u64) -> Self {
        Self {
            daily_bytes: capacity_bytes / USUAL_SHARE,
            spent_bytes: 0,
            day_ends: uptime() + DAY,
        }
    }

    fn spent(&mut self) -> &mut u64 {
        if uptime() >= self.day_ends {
            (self.spent_bytes, self.day_ends) = (0, uptime() + DAY);
        }
        &mut self.spent_bytes
    }

    pub fn has_any_left(&mut self) -> bool {
        *self.spent() < self.daily_bytes
    }

    pub fn spend(&mut self, bytes: u64) {
        *self.spent() += bytes;
    }

    pub fn report(&mut self, waiting_bytes: u64) -> Defragmentation {
        Defragmentation {
            budget_bytes: self.daily_bytes,
            spent_bytes: *self.spent(),
            waiting_bytes,
        }
    }
}
