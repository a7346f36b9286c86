//! The parameters of a drive's time and energy. `docs/emulator.md` gives the source of each.

use std::ops::Range;
use std::time::Duration;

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
    /// The capacity of the disk that is modelled. A smaller drive transfers as fast as that disk's
    /// outer tracks.
    pub stroke_bytes: u64,
    /// Whether a smaller drive also seeks over those tracks alone, as a partition does. Otherwise
    /// it spans the whole stroke.
    pub short_stroked: bool,
    /// The size of the write cache. With none, every write waits for the medium.
    pub cache_bytes: u64,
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
        short_stroked: false,
        cache_bytes: 64 << 20,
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
        short_stroked: false,
        cache_bytes: 64 << 20,
        bytes_per_second: 500e6,
        latency: Duration::from_micros(170),
        spin_up: Duration::ZERO,
        active_watts: 3.0,
        idle_watts: 1.0,
        standby_watts: 1.0,
        spin_up_watts: 0.0,
    };

    /// The time of a seek over so many bytes of a drive of `capacity` bytes.
    pub(crate) fn seek_seconds(&self, distance: f64, capacity: u64) -> f64 {
        let disk = if self.short_stroked {
            self.stroke_bytes
        } else {
            0
        };
        let stroke = distance / disk.max(capacity) as f64;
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
