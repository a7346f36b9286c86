//! An emulated zoned drive that decodes real command bytes.
//!
//! An [`Emulator`] is a [`zbc_sys::Transport`]: it speaks SCSI with ZBC, or ATA with ZAC behind a
//! translator, over memory, a sparse file or an ordinary disk. It has a volatile write cache and
//! power cuts, [faults](Fault) on demand, [`Counters`], and modelled time and energy on a
//! virtual [`Clock`]. With [`Config::pace`] it is as slow as a disk in real time too.
//!
//! ```
//! use shingle_emulator::{Config, Emulator, Profile};
//! use zbc_sys::{ErrorKind, Lba};
//!
//! let emulator = Emulator::in_memory(&Config::new(Profile::HmSmr))?;
//! let drive = emulator.drive()?;
//! let zone = drive.zones(Lba(0), 3)?[2];
//! drive.write(zone.start, &[7; 4096])?;
//! let again = drive.write(zone.start, &[8; 4096]).unwrap_err();
//! assert_eq!(again.kind(), ErrorKind::UnalignedWrite);
//! assert_eq!(emulator.counters().sequential_bytes, 4096);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod ata;
mod attach;
mod cache;
mod clock;
mod command;
mod config;
mod counters;
mod device;
mod domains;
mod error;
mod fault;
mod geometry;
mod health;
mod image;
mod medium;
mod memory;
mod pace;
mod packing;
mod run;
mod scsi;
mod timing;
mod zone_commands;
mod zones;

use std::path::Path;
use std::sync::Arc;
use std::{fmt, io};

use zbc_sys::{Access, Data, Drive, Lba, Reply, SenseCode, Transport, TransportError};

pub use crate::attach::Attached;
use crate::cache::Fate;
pub use crate::clock::Clock;
pub use crate::config::{Config, Profile, Sector, Translator};
pub use crate::counters::Counters;
use crate::device::{Device, Refusal};
pub use crate::error::Error;
use crate::fault::Faults;
pub use crate::fault::{Fault, Mishap, Progress};
use crate::geometry::Geometry;
use crate::image::Image;
pub use crate::run::{Interposer, NODE_VARIABLE};
pub use crate::timing::Timing;
use crate::zones::Zones;

/// An emulated drive. Clones are handles to the same drive. An image is flushed and released
/// when the last handle and the last [`Drive`] on it are dropped.
#[derive(Clone)]
pub struct Emulator(Arc<Device>);

impl fmt::Debug for Emulator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Emulator").field(self.config()).finish()
    }
}

impl Emulator {
    /// A blank drive in memory. It takes 8 bytes for each zone in use, and room for what is
    /// written: nothing for a 4 KiB block of zeros, and 16 bytes for one that repeats 16 bytes.
    pub fn in_memory(config: &Config) -> Result<Self, Error> {
        let geometry = Geometry::new(config)?;
        Ok(Self(Arc::new(Device::new(
            config.clone(),
            Zones::new(geometry),
            geometry,
            None,
        ))))
    }

    /// Makes a blank drive in a sparse file or on a disk, and owns it. What was there is lost,
    /// unless the configuration is refused or the target is in use.
    pub fn create(path: impl AsRef<Path>, config: &Config) -> Result<Self, Error> {
        let mut config = config.clone();
        config.serial.get_or_insert_with(device::random_serial);
        Self::on_image(Image::create(path.as_ref(), &config)?)
    }

    /// Opens an image. Read-only, it shows the zones as they were last flushed, refuses writes
    /// as a write-protected drive does, and changes no byte.
    pub fn open(path: impl AsRef<Path>, access: Access) -> Result<Self, Error> {
        Self::on_image(Image::open(path.as_ref(), access)?)
    }

    fn on_image((image, config): (Image, Config)) -> Result<Self, Error> {
        let (zones, geometry, faults) = (image.load_zones()?, image.geometry(), image.faults());
        let device = Device::new(config, zones, geometry, Some(image));
        device.session().adopt_faults(faults);
        Ok(Self(Arc::new(device)))
    }

    /// Whether a file or disk begins like an image, be it sound, damaged or of a later version.
    pub fn is_image(path: impl AsRef<Path>) -> Result<bool, Error> {
        Image::is_image(path.as_ref())
    }

    /// The largest [`Config::size`], in whole zones, that a disk of `disk_bytes` holds.
    pub fn largest_size(config: &Config, disk_bytes: u64) -> Result<u64, Error> {
        Image::largest_size(config, disk_bytes)
    }

    /// Identifies the drive, as a host would.
    pub fn drive(&self) -> Result<Drive, zbc_sys::Error> {
        Drive::new(self.0.clone())
    }

    /// Presents the drive to the kernel as a SCSI disk. It needs root, TCMU and `tcm_loop`.
    pub fn attach(&self) -> Result<Attached, Error> {
        Attached::new(self)
    }

    /// The first block from `lba` on that may ever have been written. It lets a search for data
    /// skip the holes of a sparse image; other stores know of no holes.
    pub fn next_stored(&self, lba: Lba) -> Option<Lba> {
        let Geometry {
            shift, capacity, ..
        } = self.0.geometry;
        match &self.0.image {
            _ if lba.0 >= capacity => None,
            Some(image) => image
                .next_stored(lba.0 << shift)
                .map(|offset| Lba(offset >> shift)),
            None => Some(lba),
        }
    }

    /// What the drive was made from.
    pub fn config(&self) -> &Config {
        &self.0.config
    }

    /// The totals so far.
    pub fn counters(&self) -> Counters {
        let state = self.0.state.lock();
        let mut counters = state.counters;
        state.timeline.account(&mut counters);
        counters
    }

    /// Zeroes the counters, and starts counting time and energy at the clock's horizon.
    pub fn reset_counters(&self) {
        let mut state = self.0.state.lock();
        let clock = state.timeline.clock();
        state.counters = Counters::default();
        state.timeline.restart(clock);
    }

    /// Moves the drive to `clock`, with an empty queue and no time or energy spent. Until then
    /// it has a clock of its own, on which its commands run back to back.
    pub fn set_clock(&self, clock: &Clock) {
        self.0.state.lock().timeline.restart(clock.clone());
    }

    /// Models a write-back page cache of this size between the host and the drive, or with 0 none.
    /// It changes only the times on the [`Clock`]: the drive still counts every command. Flushes
    /// and FUA do not empty it; [`Self::write_back_host_cache`] does.
    pub fn set_host_cache(&self, bytes: u64) {
        self.0.state.lock().timeline.set_host_cache(bytes);
    }

    /// Takes the modelled time that writing back every dirty page of the host cache needs.
    pub fn write_back_host_cache(&self) {
        self.0.state.lock().timeline.write_back_host_cache();
    }

    /// Replaces [`Config::pace`] for later commands, so that a test can fill a drive at once and
    /// then make it slow. Neither [`Self::config`] nor an image's header changes.
    pub fn set_pace(&self, pace: Option<f64>) -> Result<(), Error> {
        pace::check_scale(pace)?;
        self.0.state.lock().pace = pace;
        Ok(())
    }

    /// Has a drive in memory compress the blocks written from now on. That takes time, and saves
    /// most of the room where they are an array's tables and journals. An image is not affected.
    pub fn set_compression(&self, enabled: bool) {
        self.0.state.lock().memory.packs = enabled;
    }

    /// Keeps an image's zone states in memory until it is closed, so that a timed run on a disk
    /// sees no I/O but the host's. A crash meanwhile may lose flushed data.
    pub fn defer_zone_table(&self) {
        self.0.state.lock().defers_zones = true;
    }

    /// Switches the write cache, after writing it back.
    pub fn set_write_cache(&self, enabled: bool) -> Result<(), Error> {
        self.0.session().set_write_cache(enabled).map_err(refused)
    }

    /// Cuts the power and restores it. Open zones close, and the next command gets a unit
    /// attention.
    ///
    /// In memory, `seed` decides what survives. Each physical block written in place holds its
    /// durable value or any later one; each sequential zone keeps a prefix of its writes,
    /// finishes and resets. An image keeps what was written in place, and its zones go back to
    /// their last flush; if they cannot be read back, the drive is dead.
    pub fn power_cut(&self, seed: u64) {
        let mut session = self.0.session();
        let outcome = session.lose_power(Fate::new(seed));
        session.state.attention = Some(SenseCode::POWER_ON);
        if let Err(error) = outcome {
            log::warn!("the drive did not come back from a power cut: {error}");
            session.state.faults.add(Fault::Dead);
        }
    }

    /// An independent copy of an in-memory drive, cache and faults included, on a clock of its
    /// own. The two share their data until one of them writes.
    ///
    /// # Panics
    /// If the drive is an image.
    #[must_use]
    pub fn fork(&self) -> Self {
        assert!(
            self.0.image.is_none(),
            "only an in-memory drive can be forked"
        );
        let mut state = self.0.state.lock().clone();
        state.timeline.restart(Clock::unwatched());
        let (config, geometry) = (self.0.config.clone(), self.0.geometry);
        Self(Arc::new(Device::with_state(config, geometry, None, state)))
    }

    /// Adds a fault. An image keeps up to 128 of them, also once it is closed.
    pub fn inject(&self, fault: Fault) -> Result<(), Error> {
        fault.check(&self.0.geometry)?;
        let limit = if self.0.image.is_some() {
            image::MAX_INJECTED
        } else {
            usize::MAX
        };
        let mut outcome = Ok(());
        let mut session = self.0.session();
        session.change_faults(|faults| outcome = add_fault(faults, fault, limit))?;
        session.notice_vanishing()?;
        outcome
    }

    /// Removes every fault.
    pub fn clear_faults(&self) -> Result<(), Error> {
        self.0.session().change_faults(|faults| faults.0.clear())
    }

    /// The faults in force.
    pub fn faults(&self) -> Vec<Fault> {
        self.0.state.lock().faults.0.clone()
    }

    /// Adds a fault to an image, or with `None` removes them all, whether or not another process
    /// owns it. The change is in force there when this returns.
    pub fn inject_into(path: impl AsRef<Path>, fault: Option<Fault>) -> Result<(), Error> {
        let image = Image::open_for_faults(path.as_ref())?;
        fault.map_or(Ok(()), |fault| fault.check(&image.geometry()))?;
        let mut outcome = Ok(());
        image.change_faults(|faults| match fault {
            Some(fault) => outcome = add_fault(faults, fault, image::MAX_INJECTED),
            None => faults.0.clear(),
        })?;
        // Closing it is what tells the owner of a disk.
        drop(image);
        std::thread::sleep(image::FAULT_POLL);
        outcome
    }

    /// Does what no firmware would: an ordinary shingled write anywhere inside one band of a
    /// drive with free tracks, with no regard for the write pointer. The wide head then destroys
    /// what the next track holds beside it.
    pub fn force_shingled_write(&self, lba: Lba, data: &[u8]) -> Result<(), Error> {
        self.0
            .session()
            .write_unchecked(lba.0, data)
            .map_err(refused)
    }
}

fn add_fault(faults: &mut Faults, fault: Fault, limit: usize) -> Result<(), Error> {
    if faults.0.len() >= limit {
        return Err(Error::Config(format!(
            "an image holds at most {limit} faults; clear them first"
        )));
    }
    faults.add(fault);
    Ok(())
}

fn refused(refusal: Refusal) -> Error {
    match refusal {
        Refusal::Sense(code, _) => Error::Config(format!("the drive refuses: {code}")),
        Refusal::Transport(error) => io::Error::other(error).into(),
    }
}

impl Transport for Emulator {
    #[inline]
    fn execute(&self, cdb: &[u8], data: Data<'_>) -> Result<Reply, TransportError> {
        self.0.execute(cdb, data)
    }

    fn max_transfer(&self) -> usize {
        self.0.max_transfer()
    }

    fn name(&self) -> String {
        self.0.name()
    }
}
