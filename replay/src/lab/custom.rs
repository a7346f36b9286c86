//! A whole scheme of the researcher's own, over emulated drives.

use std::cell::RefCell;
use std::time::Duration;

use shingle_driver::Stats;
use shingle_emulator::{Clock, Config};
use zbc_sys::Drive;

use crate::results::{DiskLoad, Space};
use crate::rig::{self, Hardware, Modelled};
use crate::run::Target;
use crate::{Error, Result};

/// Why a custom scheme failed.
pub type SchemeError = Box<dyn std::error::Error + Send + Sync>;

/// A way to make a volume of some drives.
pub trait CustomScheme: Send + Sync {
    /// How many drives it has, from 2 to 255.
    fn disks(&self) -> usize;

    /// Each drive that a volume of this size needs.
    fn drive(&self, volume_bytes: u64) -> Config;

    /// Makes a volume that reads as zeros, on blank drives. What this writes is not counted. To be
    /// compared fairly, it should act as if those zeros had been written.
    fn open(&self, drives: Vec<Drive>, volume_bytes: u64) -> Result<Box<dyn Volume>, SchemeError>;
}

/// What a trace is played on. Offsets and lengths are bytes, and whole blocks of 4 KiB.
///
/// In modelled time the commands of one call are issued together, but for writes, which wait for
/// the reads before them.
pub trait Volume {
    /// Fills `buffer` with what was last written there.
    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result<(), SchemeError>;

    /// Writes `data`.
    fn write(&mut self, offset: u64, data: &[u8]) -> Result<(), SchemeError>;

    /// Sends what waits in memory, and flushes the drives.
    fn flush(&mut self) -> Result<(), SchemeError>;

    /// Makes some bytes read as zeros; by default by writing them.
    fn discard(&mut self, offset: u64, bytes: u64) -> Result<(), SchemeError> {
        let zeros = vec![0; bytes.min(1 << 20) as usize];
        let mut starts = (0..bytes).step_by(1 << 20);
        starts.try_for_each(|at| {
            self.write(
                offset + at,
                &zeros[..zeros.len().min((bytes - at) as usize)],
            )
        })
    }

    /// Its own count of GCs, and of the bytes that it has written for parity, GC, metadata and
    /// padding. The drives count the total, and the rest of that is taken for data.
    fn stats(&self) -> Stats {
        Stats::default()
    }
}

/// A custom scheme's volume with its drives.
pub(super) struct Custom<'a> {
    name: &'a str,
    volume: RefCell<Box<dyn Volume>>,
    volume_bytes: u64,
    /// What the scheme had counted when it had opened.
    opening: Stats,
    drives: Modelled,
}

impl<'a> Custom<'a> {
    pub fn build(
        name: &'a str,
        scheme: &dyn CustomScheme,
        volume_bytes: u64,
        hardware: &Hardware,
    ) -> Result<Self> {
        let mut config = scheme.drive(volume_bytes);
        hardware.equip(&mut config);
        let (emulators, disks) = rig::drives(&vec![config; scheme.disks()])?;
        let drives = disks.iter().map(|disk| disk.drive().clone()).collect();
        let volume = scheme
            .open(drives, volume_bytes)
            .map_err(|error| Error::CustomRun {
                name: name.into(),
                done: 0,
                source: Box::new(Error::Custom(error)),
            })?;
        Ok(Self {
            name,
            opening: volume.stats(),
            volume: RefCell::new(volume),
            volume_bytes,
            drives: Modelled::new(emulators, disks.len(), hardware, Clock::new()),
        })
    }
}

impl Target for Custom<'_> {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result {
        self.volume
            .borrow_mut()
            .read(offset, buffer)
            .map_err(Error::Custom)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result {
        self.volume
            .borrow_mut()
            .write(offset, data)
            .map_err(Error::Custom)
    }

    fn discard(&self, offset: u64, bytes: u64) -> Result {
        self.volume
            .borrow_mut()
            .discard(offset, bytes)
            .map_err(Error::Custom)
    }

    fn flush(&self) -> Result {
        self.volume.borrow_mut().flush().map_err(Error::Custom)?;
        self.drives.write_back();
        Ok(())
    }

    fn maintain(&self) -> Result<bool> {
        Ok(false)
    }

    fn stats(&self) -> Stats {
        let others = |it: &Stats| {
            it.parity_bytes + it.gc_bytes + it.repair_bytes + it.metadata_bytes + it.padding_bytes
        };
        let mut stats = self.volume.borrow().stats();
        let written: u64 = self.loads().iter().map(|load| load.bytes_written).sum();
        stats.data_bytes = (written + others(&self.opening)).saturating_sub(others(&stats));
        stats
    }

    fn space(&self) -> Space {
        let (first, raw_bytes) = (self.drives.drives[0].config(), self.drives.raw_bytes());
        Space {
            drive_profile: first.profile.name().into(),
            zone_bytes: first.zone_size,
            raw_bytes,
            usable_bytes: self.volume_bytes,
            usable_fraction: self.volume_bytes as f64 / raw_bytes as f64,
            ..Space::default()
        }
    }

    fn begin(&self, at: Duration) {
        self.drives.begin(at);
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

    fn blame(&self, done: u64, source: Box<Error>) -> Error {
        let name = self.name.into();
        Error::CustomRun { name, done, source }
    }
}
