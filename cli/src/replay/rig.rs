//! [`shingle_replay::rig`], with scratch drives that are opened by path and asked for.

use std::path::PathBuf;

use shingle_replay::rig::{self, ScratchDrive};
pub use shingle_replay::rig::{CACHE_SSDS, Design, Emulated, Rig, copy_stride};

use super::progress::Bars;
use super::results::{Measurement, Settings};
use super::trace::Trace;
use crate::drives::{self, Access, Device};
use crate::failure::Outcome;

/// Drives that the user has given up.
pub struct Scratch {
    drives: rig::Scratch,
    /// Keeps other processes off the drives.
    _claimed: Vec<Device>,
}

impl Scratch {
    /// Opens the drives, checks that every design fits them, and only then asks.
    pub fn claim(paths: &[PathBuf], designs: &[Design], yes: bool) -> Outcome<Self> {
        let devices = drives::open_all(paths, Access::Exclusive)?;
        let drives = rig::Scratch::new(devices.iter().map(|device| ScratchDrive {
            name: device.path.display().to_string(),
            transport: device.transport.clone(),
            protocol: device.drive.info().protocol,
        }))?;
        designs.iter().try_for_each(|design| drives.check(design))?;
        drives::confirm_overwrite(&devices, yes)?;
        Ok(Self {
            drives,
            _claimed: devices,
        })
    }

    /// Formats the drives, fills the volume, replays the trace and closes the array.
    pub fn replay(
        &self,
        design: &Design,
        trace: &Trace,
        settings: &Settings,
    ) -> Outcome<Measurement> {
        Ok(self.drives.replay(design, trace, settings, &Bars)?)
    }
}
