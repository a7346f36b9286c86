//! [`shingle_replay::rig`], with scratch drives that are opened by path and asked for.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use shingle_emulator::{Config, Emulator};
use shingle_replay::rig::{self, ScratchDrive};
pub use shingle_replay::rig::{CACHE_SSDS, Design, Emulated, Rig, copy_stride};

use super::progress::Bars;
use super::results::{Measurement, Settings};
use super::trace::Trace;
use crate::drives::{self, Access, Device};
use crate::failure::{Failure, Outcome};

/// Drives that the user has given up.
pub struct Scratch {
    paths: Vec<PathBuf>,
    /// What the drives are, if all are emulated.
    emulated: Option<Vec<Config>>,
    /// Keeps other processes off the drives.
    claimed: Mutex<Vec<Device>>,
}

fn metered(devices: &[Device]) -> Outcome<rig::Scratch> {
    Ok(rig::Scratch::new(devices.iter().map(|device| {
        ScratchDrive {
            name: device.path.display().to_string(),
            transport: device.transport.clone(),
            protocol: device.drive.info().protocol,
        }
    }))?)
}

impl Scratch {
    /// Opens the drives, checks that every design fits them, and only then asks.
    pub fn claim(paths: &[PathBuf], designs: &[Design], yes: bool) -> Outcome<Self> {
        let devices = drives::open_all(paths, Access::Exclusive)?;
        let config = |device: &Device| Some(device.emulator.as_ref()?.config().clone());
        let scratch = Self {
            paths: paths.into(),
            emulated: devices.iter().map(config).collect(),
            claimed: Mutex::default(),
        };
        for design in designs {
            match scratch.other_drives(design) {
                Some(configs) => scratch.stand_ins(&configs)?.check(design)?,
                None => metered(&devices)?.check(design)?,
            }
        }
        drives::confirm_overwrite(&devices, yes)?;
        let claimed = Mutex::new(devices);
        Ok(Self { claimed, ..scratch })
    }

    /// The kind of drives that a baseline is compared on, where the emulators can be made so.
    fn other_drives(&self, design: &Design) -> Option<Vec<Config>> {
        self.emulated
            .as_ref()?
            .iter()
            .map(|given| design.drive_in_place_of(given))
            .collect()
    }

    /// Such drives in memory.
    fn stand_ins(&self, configs: &[Config]) -> Outcome<rig::Scratch> {
        let drive = |(path, config): (&PathBuf, &Config)| {
            let name = path.display().to_string();
            match Emulator::in_memory(config) {
                Ok(emulator) => Ok(ScratchDrive {
                    name,
                    transport: Arc::new(emulator),
                    protocol: config.protocol,
                }),
                Err(error) => Err(Failure::device(format_args!("{name}: {error}"))),
            }
        };
        let drives = self
            .paths
            .iter()
            .zip(configs)
            .map(drive)
            .collect::<Outcome<Vec<_>>>()?;
        Ok(rig::Scratch::new(drives)?)
    }

    /// Makes blank emulated drives in the place of `devices`.
    fn remake(&self, devices: &mut Vec<Device>, configs: &[Config]) -> Outcome {
        devices.clear();
        for (path, config) in self.paths.iter().zip(configs) {
            let failure = |error| Failure::device(format_args!("{}: {error}", path.display()));
            Emulator::create(path, config).map_err(failure)?;
        }
        *devices = drives::open_all(&self.paths, Access::Exclusive)?;
        Ok(())
    }

    /// Formats the drives, fills the volume, replays the trace and closes the array. Emulated
    /// drives that it makes into another kind for this end up as they were, but blank.
    pub fn replay(
        &self,
        design: &Design,
        trace: &Trace,
        settings: &Settings,
    ) -> Outcome<Measurement> {
        let devices = &mut *self.claimed.lock().unwrap_or_else(PoisonError::into_inner);
        let replay = |devices: &[Device]| {
            devices
                .iter()
                .flat_map(|device| &device.emulator)
                .for_each(Emulator::defer_zone_table);
            Ok(metered(devices)?.replay(design, trace, settings, &Bars)?)
        };
        let Some((other, given)) = self.other_drives(design).zip(self.emulated.as_ref()) else {
            return replay(devices);
        };
        let outcome = self.remake(devices, &other).and_then(|()| replay(devices));
        let restored = self.remake(devices, given);
        outcome.and_then(|measurement| restored.map(|()| measurement))
    }
}
