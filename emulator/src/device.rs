//! The drive behind both command sets: its state, its power and its faults.

use std::io;
use std::ops::Range;
use std::time::Instant;

use parking_lot::{Mutex, MutexGuard};
use zbc_sys::{Data, SenseCode, SenseFormat, TransportError, ZoneCondition};

use crate::cache::{Cache, Fate};
use crate::command::Aftermath;
use crate::fault::Faults;
use crate::geometry::Geometry;
use crate::health::Vitals;
use crate::image::Image;
use crate::memory::Memory;
use crate::pace::{Pacer, Timeline, Work};
use crate::zones::Zones;
use crate::{Config, Counters, Error, Fault};

/// Why a command did not succeed.
#[derive(Debug)]
pub(crate) enum Refusal {
    /// The drive says so, perhaps with the address that it concerns.
    Sense(SenseCode, Option<u64>),
    /// The drive does not answer.
    Transport(TransportError),
}

impl From<SenseCode> for Refusal {
    fn from(code: SenseCode) -> Self {
        Self::Sense(code, None)
    }
}

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Self {
        Self::Transport(error.into())
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        match error {
            Error::Io(error) => error.into(),
            other => io::Error::other(other).into(),
        }
    }
}

/// The bytes that a command moved.
pub(crate) type Answer = Result<usize, Refusal>;

pub(crate) struct Device {
    pub config: Config,
    pub geometry: Geometry,
    pub image: Option<Image>,
    pub state: Mutex<State>,
    pub pacer: Pacer,
}

#[derive(Clone)]
#[allow(clippy::struct_excessive_bools)] // They are a drive's independent switches.
pub(crate) struct State {
    pub zones: Zones,
    /// The medium and its cache, unless there is an image.
    pub memory: Memory,
    pub cache: Cache,
    /// What resets have taken out of `memory`, where that is kept for lost writes to uncover.
    pub reset_data: Memory,
    pub faults: Faults,
    /// The [`Fault::Vanish`]es in force that have had their effect.
    pub vanishings: Vec<Fault>,
    /// When a slow drive will have answered all its commands so far.
    pub slow_until: Option<Instant>,
    pub counters: Counters,
    pub vitals: Vitals,
    pub timeline: Timeline,
    /// As in [`Config::pace`].
    pub pace: Option<f64>,
    pub write_cache: bool,
    /// See [`crate::Emulator::defer_zone_table`].
    pub defers_zones: bool,
    pub descriptor_sense: bool,
    /// The power or the link was lost, and the host has not been told.
    pub attention: Option<SenseCode>,
    /// The first block of an acknowledged write that failed, of which the host has not been told.
    pub deferred: Option<u64>,
    /// A SCSI drive that was told to stop needs to be told to start.
    pub stopped: bool,
    /// For REQUEST SENSE DATA EXT.
    pub ata_sense: SenseCode,
}

/// One command's hold on the drive. The state is let go during an image's I/O, so that reads
/// overlap; commands that change the image take turns.
pub(crate) struct Session<'a> {
    pub config: &'a Config,
    pub geometry: &'a Geometry,
    pub image: Option<&'a Image>,
    pub state: MutexGuard<'a, State>,
    pub aftermath: Aftermath,
    turn: Option<MutexGuard<'a, ()>>,
}

impl Device {
    pub fn new(mut config: Config, zones: Zones, geometry: Geometry, image: Option<Image>) -> Self {
        config.serial.get_or_insert_with(random_serial);
        let state = State {
            zones,
            memory: Memory::new(config.garbage_when_unwritten),
            cache: Cache::default(),
            reset_data: Memory::new(config.garbage_when_unwritten),
            faults: Faults::default(),
            vanishings: Vec::new(),
            slow_until: None,
            counters: Counters::default(),
            vitals: Vitals::default(),
            timeline: Timeline::new(config.timing, geometry.capacity << geometry.shift),
            pace: config.pace,
            write_cache: config.write_cache,
            defers_zones: false,
            descriptor_sense: config.sense_format == Some(SenseFormat::Descriptor),
            attention: None,
            deferred: None,
            stopped: false,
            ata_sense: SenseCode::NONE,
        };
        Self::with_state(config, geometry, image, state)
    }

    pub fn with_state(
        config: Config,
        geometry: Geometry,
        image: Option<Image>,
        state: State,
    ) -> Self {
        Self {
            pacer: Pacer::new(config.timing, geometry.capacity << geometry.shift),
            config,
            geometry,
            image,
            state: Mutex::new(state),
        }
    }

    #[inline]
    pub fn session(&self) -> Session<'_> {
        Session {
            config: &self.config,
            geometry: &self.geometry,
            image: self.image.as_ref(),
            state: self.state.lock(),
            aftermath: Aftermath::default(),
            turn: None,
        }
    }
}

pub(crate) fn random_serial() -> String {
    format!("EMU{:013X}", fastrand::u64(..1 << 52))
}

impl Drop for Device {
    fn drop(&mut self) {
        self.state.get_mut().defers_zones = false;
        if let Err(refusal) = self.session().save() {
            log::warn!("an image was not saved on closing: {refusal:?}");
        }
    }
}

/// Hands `reply` to the host, cut to the length it allowed and the buffer it gave.
pub(crate) fn deliver(reply: &[u8], allowed: usize, data: Data<'_>) -> usize {
    let Data::In(buffer) = data else { return 0 };
    let length = reply.len().min(allowed).min(buffer.len());
    buffer[..length].copy_from_slice(&reply[..length]);
    length
}

impl<'a> Session<'a> {
    pub fn serial(&self) -> &'a str {
        self.config.serial.as_deref().unwrap_or_default()
    }

    /// Runs an image's I/O without holding up other commands.
    pub fn unlocked<T>(&mut self, io: impl FnOnce() -> T) -> T {
        MutexGuard::unlocked(&mut self.state, io)
    }

    /// Waits until no other command is changing the image.
    #[inline]
    pub fn take_turn(&mut self) {
        if let (Some(image), None) = (self.image, &self.turn) {
            self.turn = Some(
                image
                    .turn
                    .try_lock()
                    .unwrap_or_else(|| self.unlocked(|| image.turn.lock())),
            );
        }
    }

    #[inline]
    pub fn is_read_only(&self) -> bool {
        self.image.is_some_and(|image| !image.is_writable())
    }

    /// What every command that changes the medium starts with.
    #[inline]
    pub fn begin_change(&mut self) -> Result<(), Refusal> {
        if self.is_read_only() {
            return Err(SenseCode::WRITE_PROTECTED.into());
        }
        self.take_turn();
        Ok(())
    }

    #[inline]
    pub fn check_started(&self) -> Result<(), Refusal> {
        if self.state.stopped {
            Err(SenseCode::START_REQUIRED.into())
        } else {
            Ok(())
        }
    }

    #[inline]
    pub fn check_range(&self, lba: u64, blocks: u64) -> Result<Range<u64>, Refusal> {
        self.check_started()?;
        if lba >= self.geometry.capacity || blocks > self.geometry.capacity - lba {
            return Err(SenseCode::OUT_OF_RANGE.into());
        }
        Ok(lba..lba + blocks)
    }

    /// Refuses access to zones that have failed.
    pub fn check_condition(&self, zones: &Range<usize>, changing: bool) -> Result<(), Refusal> {
        match self.state.faults.condition(zones) {
            Some(ZoneCondition::Offline) => Err(SenseCode::ZONE_OFFLINE.into()),
            Some(_) if changing => Err(SenseCode::ZONE_READ_ONLY.into()),
            _ => Ok(()),
        }
    }

    /// Makes everything durable.
    #[inline]
    pub fn save(&mut self) -> Result<(), Refusal> {
        self.state.cache.flush();
        let Some(image) = self.image.filter(|image| image.is_writable()) else {
            return Ok(());
        };
        self.take_turn();
        if self.state.defers_zones {
            return Ok(self.unlocked(|| image.commit(&[]))?);
        }
        let unsaved = self
            .state
            .zones
            .unsaved
            .replace(crate::zones::Unsaved::default())
            .unwrap_or_default();
        let blocks = image.encode_zones(self.state.zones.packed(), unsaved.blocks);
        Ok(self.unlocked(|| image.commit(&blocks))?)
    }

    pub fn flush(&mut self) -> Answer {
        self.stumble()?;
        self.state.counters.flushes += 1;
        self.state.timeline.drain();
        self.aftermath.work = Some(Work::Flush);
        self.save().map(|()| 0)
    }

    pub fn standby(&mut self) -> Answer {
        self.save()?;
        self.state.timeline.sleep();
        self.aftermath.work = Some(Work::Standby);
        Ok(0)
    }

    /// For a command that needs the drive spinning and takes no time itself.
    pub fn wake(&mut self) {
        self.state.timeline.wake();
        self.aftermath.work = Some(Work::Wake);
    }

    pub fn set_write_cache(&mut self, enabled: bool) -> Result<(), Refusal> {
        self.state.write_cache = enabled;
        self.aftermath.work = Some(Work::Flush);
        self.save()
    }

    /// Picks up faults that another process has put into the image.
    #[inline]
    pub fn poll_faults(&mut self) {
        if let Some(faults) = self.image.and_then(Image::poll_faults) {
            self.adopt_faults(faults);
        }
    }

    pub fn adopt_faults(&mut self, faults: Faults) {
        // A zone that fails gives up its open slot.
        let (failed, all) = (faults.0.iter(), 0..self.geometry.zones);
        for zone in failed.filter_map(|it| it.zones(&all)).flat_map(|it| it.0) {
            let state = self.state.zones.get(zone);
            if state != state.closed() {
                self.state.zones.set(zone, state.closed());
            }
        }
        self.state.vitals.has_predicted &= faults.0.contains(&Fault::PredictsFailure);
        if faults.slowness().is_none() {
            self.state.slow_until = None;
        }
        self.state.faults = faults;
    }

    /// Changes the faults, in the image too if it may be written.
    pub fn change_faults(&mut self, change: impl FnOnce(&mut Faults)) -> Result<(), Error> {
        let faults = if let Some(image) = self.image.filter(|image| image.is_writable()) {
            image.change_faults(change)?
        } else {
            let mut faults = std::mem::take(&mut self.state.faults);
            change(&mut faults);
            faults
        };
        self.adopt_faults(faults);
        Ok(())
    }

    /// Cuts the power and restores it, without a word to the host.
    pub fn lose_power(&mut self, fate: Fate) -> Result<(), Error> {
        self.take_turn();
        let state = &mut *self.state;
        match self.image {
            Some(image) => state.zones = image.load_zones()?,
            None => state
                .cache
                .lose(fate, self.geometry, &mut state.memory, &mut state.zones),
        }
        state.zones.close_all();
        state.deferred = None;
        state.stopped = false;
        state.vitals.recovery_limits = Default::default();
        Ok(())
    }
}
