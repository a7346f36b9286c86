//! A drive's time. One [`Arm`] models the mechanics: the [`Timeline`] runs it on a virtual clock,
//! and the [`Pacer`] holds a command's answer back until a real drive would give it.
//!
//! There is no thread behind a paced drive. Whoever calls brings the [`Arm`] up to date. Of the
//! threads that wait, only the first watches the time, and it wakes the others as they fall due.

mod arm;
mod host_cache;
mod timeline;

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use self::arm::Arm;
pub(crate) use self::arm::{Ticket, Work};
pub(crate) use self::timeline::Timeline;
use crate::{Error, Timing};

/// Refuses a [`crate::Config::pace`] that is out of range.
pub(crate) fn check_scale(pace: Option<f64>) -> Result<(), Error> {
    match pace {
        Some(scale) if !(0.001..=1000.0).contains(&scale) => Err(Error::Config(format!(
            "the time scale of {scale} must be from 0.001 to 1000"
        ))),
        _ => Ok(()),
    }
}

pub(crate) struct Pacer(Mutex<Schedule>);

struct Schedule {
    epoch: Instant,
    arm: Arm,
    waiters: Vec<(Ticket, Arc<Condvar>)>,
}

impl Schedule {
    fn now(&self) -> f64 {
        self.epoch.elapsed().as_secs_f64()
    }

    fn advance(&mut self, now: f64) {
        if self.arm.advance(now) {
            for (ticket, wake) in &self.waiters {
                if self.arm.is_due(*ticket) {
                    wake.notify_one();
                }
            }
        }
    }

    fn remaining(&mut self, ticket: Ticket) -> Option<Duration> {
        let now = self.now();
        self.advance(now);
        let left = Duration::try_from_secs_f64(self.arm.next_change() - now);
        (!self.arm.is_due(ticket)).then(|| left.unwrap_or_default())
    }
}

impl Pacer {
    pub fn new(timing: Timing, capacity: u64) -> Self {
        Self(Mutex::new(Schedule {
            epoch: Instant::now(),
            arm: Arm::new(timing, capacity),
            waiters: Vec::new(),
        }))
    }

    pub fn submit(&self, work: Work, scale: f64) -> Ticket {
        let mut schedule = self.0.lock();
        let now = schedule.now();
        schedule.advance(now);
        schedule.arm.scale = scale;
        schedule.arm.submit(work, now)
    }

    /// How long to sleep before asking again, unless the ticket is due.
    pub fn remaining(&self, ticket: Ticket) -> Option<Duration> {
        self.0.lock().remaining(ticket)
    }

    /// Returns when the ticket is due.
    pub fn wait(&self, ticket: Ticket) {
        let (mut schedule, wake) = (self.0.lock(), Arc::new(Condvar::new()));
        schedule.waiters.push((ticket, wake.clone()));
        while let Some(time) = schedule.remaining(ticket) {
            if schedule.waiters[0].0 == ticket {
                wake.wait_for(&mut schedule, time);
            } else {
                wake.wait(&mut schedule);
            }
        }
        let watched_the_time = schedule.waiters[0].0 == ticket;
        schedule.waiters.retain(|(other, _)| *other != ticket);
        if watched_the_time && let Some((_, successor)) = schedule.waiters.first() {
            successor.notify_one();
        }
    }
}
