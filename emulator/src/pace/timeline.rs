//! One drive's modelled time and energy.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use super::arm::{Arm, Work};
use super::host_cache::HostCache;
use crate::timing::QUEUE_DEPTH;
use crate::{Clock, Counters, Timing};

fn seconds(nanoseconds: u64) -> f64 {
    nanoseconds as f64 / 1e9
}

#[allow(clippy::cast_sign_loss, reason = "times are positive")]
fn nanoseconds(seconds: f64) -> u64 {
    (seconds * 1e9 + 0.5) as u64
}

/// How long a drive has not been spinning. Times are seconds.
#[derive(Debug, Clone, Default)]
struct Rest {
    counted_since: f64,
    standby: f64,
    spin_ups: u64,
}

/// An [`Arm`] and its power state on a [`Clock`].
#[derive(Debug, Clone)]
pub(crate) struct Timeline {
    clock: Clock,
    timing: Timing,
    arm: Arm,
    host_cache: Option<Box<HostCache>>,
    /// When each of the requests that may still be at the drive completes.
    queue: VecDeque<u64>,
    last_request: u64,
    asleep_since: Option<f64>,
    rest: Rest,
}

impl Timeline {
    pub fn new(timing: Timing, capacity: u64) -> Self {
        Self {
            clock: Clock::unwatched(),
            timing,
            arm: Arm::new(timing, capacity),
            host_cache: None,
            queue: VecDeque::with_capacity(QUEUE_DEPTH),
            last_request: 0,
            asleep_since: None,
            rest: Rest::default(),
        }
    }

    pub fn clock(&self) -> Clock {
        self.clock.clone()
    }

    /// Starts afresh, idle, at the clock's horizon. A sleeping drive stays asleep.
    pub fn restart(&mut self, clock: Clock) {
        let now = seconds(clock.horizon_ns());
        self.clock = clock;
        self.arm.restart(now);
        self.queue.clear();
        self.asleep_since = self.asleep_since.map(|_| now);
        self.rest = Rest {
            counted_since: now,
            ..Rest::default()
        };
    }

    pub fn set_host_cache(&mut self, bytes: u64) {
        self.host_cache = (bytes > 0).then(|| Box::new(HostCache::new(bytes)));
    }

    pub fn is_asleep(&self) -> bool {
        self.asleep_since.is_some()
    }

    /// Ends standby, if the drive is in it, for a command issued at `issued`.
    #[inline]
    fn note_waking(&mut self, issued: u64) {
        if let Some(since) = self.asleep_since.take() {
            self.rest.standby += (seconds(issued) - since).max(0.0);
            self.rest.spin_ups += 1;
        }
    }

    /// How many other requests are at the drive. The commands of one request are sent one by one,
    /// so the drive cannot sort them.
    #[inline]
    fn rivals(&mut self, issued: u64) -> usize {
        let request = self.clock.request();
        if std::mem::replace(&mut self.last_request, request) == request {
            self.queue.pop_back();
        }
        self.queue.retain(|&done| done > issued);
        if self.queue.len() >= QUEUE_DEPTH {
            self.queue.pop_front();
        }
        self.queue.len()
    }

    #[inline]
    pub fn read(&mut self, bytes: &Range<u64>) {
        self.transfer(Work::Read(bytes.clone()), true);
    }

    #[inline]
    pub fn write(&mut self, bytes: &Range<u64>, cached: bool) {
        // Where nobody sees the answers' times, sorting a cache would only cost the processor's.
        let (bytes, cached) = (bytes.clone(), cached && self.clock.is_watched());
        self.transfer(Work::Write { bytes, cached }, false);
    }

    #[inline]
    fn transfer(&mut self, work: Work, is_read: bool) {
        let issued = self.clock.issue_time(!is_read);
        if self.host_cache.is_some() && self.is_asleep() {
            self.wake();
        }
        self.note_waking(issued);
        let (rivals, now) = (self.rivals(issued), seconds(issued));
        let done = match (&mut self.host_cache, work) {
            (Some(cache), Work::Read(bytes)) => cache.read(&mut self.arm, &bytes, now, rivals),
            (Some(cache), Work::Write { bytes, .. }) => cache.write(&mut self.arm, &bytes, now),
            (_, work) => self.arm.run(work, now, rivals),
        };
        let done = nanoseconds(done).max(issued);
        self.queue.push_back(done);
        self.clock.complete(done, is_read);
    }

    /// Runs a command that moves no data, and tells when it is done.
    #[inline]
    fn command(&mut self, work: Work) -> f64 {
        let done = self.arm.run(work, seconds(self.clock.issue_time(false)), 0);
        self.clock.complete(nanoseconds(done), false);
        done
    }

    /// A command that needs the drive awake and takes no time itself.
    pub fn wake(&mut self) {
        self.note_waking(self.clock.issue_time(false));
        self.command(Work::Wake);
    }

    /// Waits for the drive's write cache. A host cache keeps what it holds.
    #[inline]
    pub fn drain(&mut self) {
        self.command(Work::Flush);
    }

    pub fn write_back_host_cache(&mut self) {
        if let Some(cache) = &mut self.host_cache {
            let done = cache.write_back(&mut self.arm, seconds(self.clock.issue_time(false)));
            self.clock.complete(nanoseconds(done), false);
        }
    }

    pub fn sleep(&mut self) {
        if self.asleep_since.is_none() {
            self.write_back_host_cache();
            self.asleep_since = Some(self.command(Work::Standby).max(self.arm.next_change()));
        }
    }

    /// Fills in the modelled counters, up to the clock's horizon or until the drive's cache is empty.
    pub fn account(&self, counters: &mut Counters) {
        let (timing, rest, mut arm) = (&self.timing, &self.rest, self.arm.clone());
        arm.advance(f64::INFINITY);
        let end = seconds(self.clock.horizon_ns()).max(arm.next_change());
        let standby = rest.standby + self.asleep_since.map_or(0.0, |since| end - since);
        let starting = rest.spin_ups as f64 * timing.spin_up.as_secs_f64();
        let idle = (end - rest.counted_since - arm.busy - standby - starting).max(0.0);
        counters.energy_joules = arm.busy * timing.active_watts
            + idle * timing.idle_watts
            + standby * timing.standby_watts
            + starting * timing.spin_up_watts;
        counters.spin_ups = rest.spin_ups;
        counters.busy = Duration::from_nanos(nanoseconds(arm.busy));
        counters.standby = Duration::from_nanos(nanoseconds(standby));
        counters.asleep = self.is_asleep();
    }
}
