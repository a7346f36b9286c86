//! An array on in-memory drives that share a virtual clock.

use std::ops::ControlFlow;
use std::time::Duration;

use shingle_driver::{Array, Simulation};
use shingle_emulator::{Clock, Counters, Emulator};

use super::{Design, Fitted, Rig, charge_to, fit};
use crate::Result;
use crate::results::{DiskLoad, Space};

/// An array on emulated drives in memory. Time and energy are modelled.
pub struct Emulated {
    array: Array,
    drives: Vec<Emulator>,
    clock: Clock,
    /// The time on the clock at the last restart.
    origin: Duration,
}

impl Emulated {
    /// Makes every check of [`Emulated::new`].
    pub fn check(design: &Design) -> Result {
        design.fit().map(drop)
    }

    /// Builds the array on drives sized to fit. Without `payloads`, only lengths reach them.
    pub fn new(design: &Design, payloads: bool) -> Result<Self> {
        Self::build(&design.fit()?, payloads)
    }

    pub(crate) fn build(Fitted { design, configs }: &Fitted<'_>, payloads: bool) -> Result<Self> {
        let (drives, disks) = fit::drives(configs)?;
        let mut simulation = Simulation::default();
        simulation.full = !design.empty;
        simulation.elide_payloads = !payloads;
        let array = Array::simulate(&disks, &design.options, simulation);
        let mut rig = Self {
            array: array.map_err(|error| design.refused(error))?,
            drives,
            clock: Clock::in_turn(),
            origin: Duration::ZERO,
        };
        charge_to(&rig.clock, &rig.array);
        rig.restart();
        Ok(rig)
    }

    /// What each drive has counted since the last restart.
    pub fn counters(&self) -> Vec<Counters> {
        self.drives.iter().map(Emulator::counters).collect()
    }

    /// Replaces a member with a blank drive. The counters then hold the rebuild alone.
    pub fn rebuild(&mut self, slot: usize) -> Result {
        let (mut drives, mut disks) = fit::drives(&[self.drives[slot].config().clone()])?;
        self.drives[slot] = drives.remove(0);
        self.restart();
        self.array.fail_member(slot)?;
        self.array.begin_rebuild(disks.remove(0))?;
        self.array.rebuild(|_| ControlFlow::Continue(()))?;
        Ok(())
    }
}

impl Rig for Emulated {
    fn array(&self) -> &Array {
        &self.array
    }

    fn space(&self) -> Space {
        let first = self.drives[0].config();
        let raw = self.drives.iter().map(|drive| drive.config().size).sum();
        super::space(&self.array, first.profile.name(), first.zone_size, raw)
    }

    fn restart(&mut self) {
        self.origin = self.clock.horizon();
        self.clock.begin(self.origin);
        for drive in &self.drives {
            drive.set_clock(&self.clock);
            drive.reset_counters();
        }
    }

    fn begin(&self, at: Duration) {
        self.clock.begin(self.origin + at);
    }

    fn completion(&self) -> Duration {
        self.clock.completion().saturating_sub(self.origin)
    }

    fn horizon(&self) -> Duration {
        self.clock.horizon().saturating_sub(self.origin)
    }

    fn loads(&self) -> Vec<DiskLoad> {
        let load = |counters: Counters| DiskLoad {
            bytes_read: counters.bytes_read,
            bytes_written: counters.bytes_written(),
            reads: counters.reads,
            writes: counters.writes(),
        };
        self.counters().into_iter().map(load).collect()
    }

    fn joules(&self) -> Option<f64> {
        Some(self.counters().iter().map(|c| c.energy_joules).sum())
    }
}
