//! The model of a drive's time and energy. `docs/emulator.md` gives each parameter's source.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use crate::clock::{Clock, nanoseconds};

/// The depth of a SATA drive's command queue.
pub(crate) const QUEUE_DEPTH: usize = 32;
/// The mean of the square root of the distance between two random points of a unit stroke.
const MEAN_ROOT_DISTANCE: f64 = 8.0 / 15.0;
/// The radius of the innermost track, with the outermost at 1.
const INNER_RADIUS: f64 = 0.5;
/// The share of a disc's area that lies outside the innermost track.
const USED_AREA: f64 = 1.0 - INNER_RADIUS * INNER_RADIUS;

/// The parameters of the model.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Timing {
    /// Revolutions a minute. Zero means solid state: no seek and no rotation.
    pub rpm: u32,
    /// The seek to a neighbouring track.
    pub shortest_seek: Duration,
    /// The mean seek between two random tracks.
    pub average_seek: Duration,
    /// The bytes that the whole stroke spans. A smaller drive lies on its outer tracks.
    pub stroke_bytes: u64,
    /// The transfer rate; for a disk, on the outermost track.
    pub bytes_per_second: f64,
    /// A fixed cost for each read and write.
    pub latency: Duration,
    /// From standby to ready.
    pub spin_up: Duration,
    /// Power while working.
    pub active_watts: f64,
    /// Power while ready.
    pub idle_watts: f64,
    /// Power in standby.
    pub standby_watts: f64,
    /// Power while spinning up.
    pub spin_up_watts: f64,
}

impl Timing {
    /// A 15 TB, 7200 rpm helium drive.
    pub const DISK: Self = Self {
        rpm: 7200,
        shortest_seek: Duration::from_micros(500),
        average_seek: Duration::from_micros(7700),
        stroke_bytes: 15_000_000_000_000,
        bytes_per_second: 255e6,
        latency: Duration::ZERO,
        spin_up: Duration::from_secs(15),
        active_watts: 6.4,
        idle_watts: 5.2,
        standby_watts: 1.0,
        spin_up_watts: 20.0,
    };

    /// A SATA solid-state drive.
    pub const SSD: Self = Self {
        rpm: 0,
        shortest_seek: Duration::ZERO,
        average_seek: Duration::ZERO,
        stroke_bytes: 0,
        bytes_per_second: 500e6,
        latency: Duration::from_micros(170),
        spin_up: Duration::ZERO,
        active_watts: 3.0,
        idle_watts: 1.0,
        standby_watts: 1.0,
        spin_up_watts: 0.0,
    };

    /// The time of a seek over this share of the whole stroke.
    pub(crate) fn seek_seconds(&self, stroke: f64) -> f64 {
        let growing = self.average_seek.saturating_sub(self.shortest_seek);
        self.shortest_seek.as_secs_f64()
            + growing.as_secs_f64() / MEAN_ROOT_DISTANCE * stroke.sqrt()
    }

    /// The time in which these bytes of a drive of `capacity` bytes pass under the head.
    pub(crate) fn transfer_seconds(&self, bytes: &Range<u64>, capacity: u64) -> f64 {
        let outermost = (bytes.end - bytes.start) as f64 / self.bytes_per_second;
        if self.rpm == 0 {
            return outermost;
        }
        let inward =
            bytes.start.midpoint(bytes.end) as f64 / self.stroke_bytes.max(capacity) as f64;
        outermost / (1.0 - inward * USED_AREA).sqrt()
    }

    pub(crate) fn is_sound(&self) -> bool {
        let watts = [
            self.active_watts,
            self.idle_watts,
            self.standby_watts,
            self.spin_up_watts,
        ];
        let times = [self.average_seek, self.latency, self.spin_up];
        watts.iter().all(|watts| watts.is_finite() && *watts >= 0.0)
            && times.iter().all(|time| time.as_secs() < 3600)
            && (1e3..1e15).contains(&self.bytes_per_second)
            && self.shortest_seek <= self.average_seek
    }
}

/// Seek, rotation and transfer, in nanoseconds.
///
/// Bits lie equally dense everywhere, so the transfer rate falls with the radius. A place on the
/// medium is the time that a sequential read from block 0 takes to reach it; its angle is that
/// time modulo a revolution.
#[derive(Debug, Clone)]
struct Mechanics {
    per_byte: f64,
    latency: f64,
    /// Zero for solid state.
    revolution: f64,
    per_revolution: f64,
    shortest_seek: f64,
    seek_per_root_radius: f64,
    area_per_byte: f64,
    place_per_radius: f64,
    /// Where and when the last transfer ended.
    head_byte: u64,
    head_radius: f64,
    head_time: u64,
}

impl Mechanics {
    fn new(timing: &Timing, capacity: u64) -> Self {
        let float = |time| nanoseconds(time) as f64;
        let stroke = timing.stroke_bytes.max(capacity) as f64;
        let per_byte = 1e9 / timing.bytes_per_second;
        let full_seek =
            float(timing.average_seek.saturating_sub(timing.shortest_seek)) / MEAN_ROOT_DISTANCE;
        Self {
            per_byte,
            latency: float(timing.latency),
            revolution: if timing.rpm == 0 {
                0.0
            } else {
                60e9 / f64::from(timing.rpm)
            },
            per_revolution: f64::from(timing.rpm) / 60e9,
            shortest_seek: float(timing.shortest_seek),
            seek_per_root_radius: full_seek / (1.0 - INNER_RADIUS).sqrt(),
            area_per_byte: USED_AREA / stroke,
            place_per_radius: 2.0 * stroke * per_byte / USED_AREA,
            head_byte: 0,
            head_radius: 1.0,
            head_time: 0,
        }
    }

    /// How long a transfer takes that begins at `start` with `depth` requests at the drive.
    #[inline]
    #[allow(clippy::cast_sign_loss)] // Every term is positive.
    fn serve(&mut self, bytes: &Range<u64>, start: u64, depth: usize) -> u64 {
        let length = (bytes.end - bytes.start) as f64;
        if self.revolution == 0.0 {
            return (self.latency + length * self.per_byte) as u64;
        }
        let radius = |byte: u64| (1.0 - byte as f64 * self.area_per_byte).sqrt();
        let (first, last) = (radius(bytes.start), radius(bytes.end));
        let mut time = self.latency;
        // The drive's buffer bridges the pause between two commands of one stream.
        if bytes.start != self.head_byte {
            let distance = self.head_radius - first;
            let ahead = distance * self.place_per_radius;
            if ahead.abs() >= self.revolution {
                // In elevator order the mean distance falls from 1/3 to 1/(depth + 2).
                let sorted = distance.abs() * 3.0 / (depth + 2) as f64;
                time += self.shortest_seek + self.seek_per_root_radius * sorted.sqrt();
            }
            let turned = start.saturating_sub(self.head_time) as f64 + time;
            let turns = (ahead - turned) * self.per_revolution;
            let fraction = turns - turns as i64 as f64;
            time += self.revolution
                * if fraction < 0.0 {
                    fraction + 1.0
                } else {
                    fraction
                };
        }
        time += length * self.per_byte * 2.0 / (first + last);
        (self.head_byte, self.head_radius, self.head_time) = (bytes.end, last, start + time as u64);
        time as u64
    }
}

/// What a drive has done with its time, in nanoseconds.
#[derive(Debug, Clone, Default)]
struct Spent {
    since: u64,
    busy: u64,
    standby: u64,
    spin_ups: u64,
}

/// One drive's queue and power state on a [`Clock`].
#[derive(Debug, Clone)]
pub(crate) struct Timeline {
    clock: Clock,
    timing: Timing,
    mechanics: Mechanics,
    free_at: u64,
    /// When each of the requests that may still be at the drive completes.
    queue: VecDeque<u64>,
    last_request: u64,
    asleep_since: Option<u64>,
    spent: Spent,
}

impl Timeline {
    pub fn new(timing: Timing, capacity: u64) -> Self {
        Self {
            clock: Clock::new(),
            timing,
            mechanics: Mechanics::new(&timing, capacity),
            free_at: 0,
            queue: VecDeque::with_capacity(QUEUE_DEPTH),
            last_request: 0,
            asleep_since: None,
            spent: Spent::default(),
        }
    }

    pub fn clock(&self) -> Clock {
        self.clock.clone()
    }

    /// Starts afresh, idle, at the clock's horizon. A sleeping drive stays asleep.
    pub fn restart(&mut self, clock: Clock) {
        let since = clock.horizon_ns();
        self.clock = clock;
        self.free_at = since;
        self.mechanics.head_time = since;
        self.queue.clear();
        self.asleep_since = self.asleep_since.map(|_| since);
        self.spent = Spent {
            since,
            ..Spent::default()
        };
    }

    pub fn is_asleep(&self) -> bool {
        self.asleep_since.is_some()
    }

    /// When the drive, awake, gets to a command issued at `issued`.
    #[inline]
    fn ready(&mut self, issued: u64) -> u64 {
        let start = issued.max(self.free_at);
        let Some(since) = self.asleep_since.take() else {
            return start;
        };
        self.spent.standby += start - since;
        self.spent.spin_ups += 1;
        start + nanoseconds(self.timing.spin_up)
    }

    #[inline]
    pub fn transfer(&mut self, bytes: &Range<u64>, is_write: bool) {
        let issued = self.clock.issue_time(is_write);
        let start = self.ready(issued);
        // The commands of one request are sent one by one, so only other requests can be sorted.
        let request = self.clock.request();
        if std::mem::replace(&mut self.last_request, request) == request {
            self.queue.pop_back();
        }
        while self.queue.len() >= QUEUE_DEPTH
            || self.queue.front().is_some_and(|&done| done <= issued)
        {
            self.queue.pop_front();
        }
        let time = self.mechanics.serve(bytes, start, self.queue.len() + 1);
        self.spent.busy += time;
        self.free_at = start + time;
        self.queue.push_back(self.free_at);
        self.clock.complete(self.free_at, !is_write);
    }

    /// A command that needs the drive awake and takes no time itself.
    pub fn wake(&mut self) {
        self.free_at = self.ready(self.clock.issue_time(false));
        self.drain();
    }

    /// A command that only waits for the queue. Writes are timed as if there were no cache.
    #[inline]
    pub fn drain(&self) {
        self.clock.complete(self.free_at, false);
    }

    pub fn sleep(&mut self) {
        if self.asleep_since.is_none() {
            self.free_at = self.free_at.max(self.clock.issue_time(false));
            self.asleep_since = Some(self.free_at);
        }
    }

    /// Fills in the modelled counters, up to the clock's horizon.
    pub fn account(&self, counters: &mut crate::Counters) {
        let (timing, spent) = (&self.timing, &self.spent);
        let end = self.clock.horizon_ns().max(self.free_at);
        let standby = spent.standby + self.asleep_since.map_or(0, |since| end - since);
        let starting = spent.spin_ups * nanoseconds(timing.spin_up);
        let idle = (end - spent.since).saturating_sub(spent.busy + standby + starting);
        let nanojoules = spent.busy as f64 * timing.active_watts
            + idle as f64 * timing.idle_watts
            + standby as f64 * timing.standby_watts
            + starting as f64 * timing.spin_up_watts;
        counters.spin_ups = spent.spin_ups;
        counters.busy = Duration::from_nanos(spent.busy);
        counters.standby = Duration::from_nanos(standby);
        counters.energy_joules = nanojoules / 1e9;
        counters.asleep = self.is_asleep();
    }
}
