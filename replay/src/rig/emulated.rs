//! An array on in-memory drives that share a virtual clock.

use std::ops::ControlFlow;
use std::time::Duration;

use shingle_driver::{Array, Policies, Simulation};
use shingle_emulator::{Clock, Counters};

use super::{Design, Fitted, Hardware, Modelled, Rig, as_published, charge_to, fit};
use crate::Result;
use crate::results::{DiskLoad, Space};

/// An array on emulated drives in memory. Time and energy are modelled.
pub struct Emulated {
    array: Array,
    drives: Modelled,
}

impl Emulated {
    /// Makes every check of [`Emulated::new`].
    pub fn check(design: &Design) -> Result {
        design.fit().map(drop)
    }

    /// Builds the array on drives sized to fit. Without `payloads`, only lengths reach them.
    pub fn new(design: &Design, payloads: bool) -> Result<Self> {
        Self::build(
            &design.fit()?,
            &Hardware::default(),
            Policies::default(),
            payloads,
        )
    }

    pub(crate) fn build(
        Fitted { design, configs }: &Fitted<'_>,
        hardware: &Hardware,
        policies: Policies,
        payloads: bool,
    ) -> Result<Self> {
        let mut configs = configs.clone();
        configs[..design.disks]
            .iter_mut()
            .for_each(|member| hardware.equip(member));
        let (drives, disks) = fit::drives(&configs)?;
        let mut simulation = Simulation::default();
        simulation.full = !design.empty;
        simulation.elide_payloads = !payloads;
        let array = Array::simulate(&disks, &design.options, simulation);
        let array = array.map_err(|error| design.refused(error))?;
        array.set_policies(as_published(policies));
        let drives = Modelled::new(drives, design.disks, hardware, Clock::in_turn());
        charge_to(&drives.clock, &array);
        Ok(Self { array, drives })
    }

    /// What each drive has counted since the last restart.
    pub fn counters(&self) -> Vec<Counters> {
        self.drives.counters()
    }

    /// Replaces a member with a blank drive. The counters then hold the rebuild alone.
    pub fn rebuild(&mut self, slot: usize) -> Result {
        let member = &mut self.drives.drives[slot];
        let (mut drives, mut disks) = fit::drives(&[member.config().clone()])?;
        *member = drives.remove(0);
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
        let (first, raw) = (self.drives.drives[0].config(), self.drives.raw_bytes());
        super::space(&self.array, first.profile.name(), first.zone_size, raw)
    }

    fn restart(&mut self) {
        self.drives.restart();
    }

    fn begin(&self, at: Duration) {
        self.drives.begin(at);
    }

    fn flush(&self) -> Result {
        self.array.flush()?;
        self.drives.write_back();
        Ok(())
    }

    fn completion(&self) -> Duration {
        self.drives.completion()
    }

    fn horizon(&self) -> Duration {
        self.drives.horizon()
    }

    fn loads(&self) -> Vec<DiskLoad> {
        self.drives.loads()
    }

    fn joules(&self) -> Option<f64> {
        Some(self.drives.joules())
    }
}
