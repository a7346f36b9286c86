//! In-memory drives that share a virtual clock.

use std::time::Duration;

use shingle_emulator::{Clock, Counters, Emulator};

use super::Hardware;
use crate::results::DiskLoad;

/// Emulated drives and their modelled time, which counts from the last restart.
pub(crate) struct Modelled {
    pub drives: Vec<Emulator>,
    pub clock: Clock,
    origin: Duration,
}

impl Modelled {
    /// The first `members` of the drives get the host's cache.
    pub fn new(drives: Vec<Emulator>, members: usize, hardware: &Hardware, clock: Clock) -> Self {
        for drive in &drives[..members] {
            drive.set_host_cache(hardware.host_cache_bytes / members as u64);
        }
        let origin = Duration::ZERO;
        let mut modelled = Self {
            drives,
            clock,
            origin,
        };
        modelled.restart();
        modelled
    }

    pub fn restart(&mut self) {
        self.origin = self.clock.horizon();
        self.clock.begin(self.origin);
        for drive in &self.drives {
            drive.set_clock(&self.clock);
            drive.reset_counters();
        }
    }

    pub fn begin(&self, at: Duration) {
        self.clock.begin(self.origin + at);
    }

    pub fn completion(&self) -> Duration {
        self.clock.completion().saturating_sub(self.origin)
    }

    pub fn horizon(&self) -> Duration {
        self.clock.horizon().saturating_sub(self.origin)
    }

    /// Empties the host's cache, to all drives at once.
    pub fn write_back(&self) {
        let start = self.clock.completion();
        let write_back = |drive: &Emulator| {
            self.clock.set_now(start);
            drive.write_back_host_cache();
            self.clock.completion()
        };
        let end = self.drives.iter().map(write_back).max();
        self.clock.set_now(end.unwrap_or(start));
    }

    pub fn counters(&self) -> Vec<Counters> {
        self.drives.iter().map(Emulator::counters).collect()
    }

    pub fn loads(&self) -> Vec<DiskLoad> {
        let load = |counters: Counters| DiskLoad {
            bytes_read: counters.bytes_read,
            bytes_written: counters.bytes_written(),
            reads: counters.reads,
            writes: counters.writes(),
        };
        self.counters().into_iter().map(load).collect()
    }

    pub fn joules(&self) -> f64 {
        self.counters().iter().map(|it| it.energy_joules).sum()
    }

    pub fn raw_bytes(&self) -> u64 {
        self.drives.iter().map(|drive| drive.config().size).sum()
    }
}
