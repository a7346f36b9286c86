//! Emulated drives on one power supply, with a tap on the commands that they get.

use std::sync::Arc;

use parking_lot::Mutex;
use shingle_driver::{Array, BLOCK_SIZE, Disk, OpenError, OpenOptions};
use shingle_emulator::{Config, Emulator};
use zbc_sys::{Data, Lba, Reply, Transport, TransportError};

use crate::cases::{BLOCK, Case};

const SYNCHRONIZE_CACHE: [u8; 2] = [0x35, 0x91];
pub const JOURNAL_MAGIC: &[u8] = b"SHINGLEJ";
/// The structures of a `log` of format 3 or 4.
pub const ROOT_MAGIC: &[u8] = b"SHINGLER";
pub const HEADER_MAGIC: &[u8] = b"SHINGLES";
pub const LEAF_MAGIC: &[u8] = b"SHINGLEL";
pub const MANIFEST_MAGIC: &[u8] = b"SHINGLEM";
pub const LOG_MAGICS: [&[u8]; 4] = [ROOT_MAGIC, HEADER_MAGIC, LEAF_MAGIC, MANIFEST_MAGIC];
pub const SUPERBLOCK_MAGIC: &[u8] = b"SHINGLEA";

/// A command that changes a drive.
#[derive(Clone, Copy, Debug)]
pub enum Change<'a> {
    Write(&'a [u8]),
    Flush,
    Other,
}

/// What to do with a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Pass,
    /// Answer that it is done, and do nothing.
    Swallow,
    PowerOff,
}

type Tap = Box<dyn FnMut(&[Emulator], usize, Change<'_>) -> Fate + Send>;

#[derive(Default)]
struct Supply {
    emulators: Vec<Emulator>,
    tap: Option<Tap>,
    off: bool,
}

struct Cable {
    supply: Arc<Mutex<Supply>>,
    emulator: Emulator,
    index: usize,
}

impl Transport for Cable {
    fn execute(&self, cdb: &[u8], data: Data<'_>) -> Result<Reply, TransportError> {
        let change = match data {
            Data::Out(bytes) => Some(Change::Write(bytes)),
            Data::None if SYNCHRONIZE_CACHE.contains(&cdb[0]) => Some(Change::Flush),
            Data::None => Some(Change::Other),
            _ => None,
        };
        let mut supply = self.supply.lock();
        let Supply {
            emulators,
            tap,
            off,
        } = &mut *supply;
        let fate = match (change, tap) {
            _ if *off => Fate::PowerOff,
            (Some(change), Some(tap)) => tap(emulators, self.index, change),
            _ => Fate::Pass,
        };
        *off = fate == Fate::PowerOff;
        drop(supply);
        match fate {
            Fate::Pass => self.emulator.execute(cdb, data),
            Fate::Swallow => Ok(Reply::good(data.len())),
            Fate::PowerOff => Err(TransportError::Gone),
        }
    }

    fn max_transfer(&self) -> usize {
        self.emulator.max_transfer()
    }
}

pub struct Rig {
    pub case: Arc<Case>,
    supply: Arc<Mutex<Supply>>,
}

impl Rig {
    /// A new array.
    pub fn create(case: Case) -> Self {
        let rig = Self::blank(case);
        Array::create(&rig.disks(&[]), &rig.case.options).unwrap();
        rig
    }

    pub fn blank(case: Case) -> Self {
        let emulators = case
            .drives
            .iter()
            .map(|config| Emulator::in_memory(config).unwrap());
        Self::of(emulators.collect(), Arc::new(case))
    }

    pub fn of(emulators: Vec<Emulator>, case: Arc<Case>) -> Self {
        let supply = Arc::new(Mutex::new(Supply {
            emulators,
            ..Supply::default()
        }));
        Self { case, supply }
    }

    /// A copy of the drives as they are now, caches included.
    #[must_use]
    pub fn fork(&self) -> Self {
        Self::of(
            self.emulators().iter().map(Emulator::fork).collect(),
            self.case.clone(),
        )
    }

    pub fn emulators(&self) -> Vec<Emulator> {
        self.supply.lock().emulators.clone()
    }

    pub fn emulator(&self, index: usize) -> Emulator {
        self.supply.lock().emulators[index].clone()
    }

    pub fn count(&self) -> usize {
        self.supply.lock().emulators.len()
    }

    /// Shows `tap` each changing command, with all the drives and the number of its own.
    pub fn tap(&self, tap: impl FnMut(&[Emulator], usize, Change<'_>) -> Fate + Send + 'static) {
        self.supply.lock().tap = Some(Box::new(tap));
    }

    /// Turns the power off before a later changing command.
    pub fn cut_after(&self, mut commands: u64) {
        self.tap(move |_, _, _| match commands.checked_sub(1) {
            Some(left) => {
                commands = left;
                Fate::Pass
            }
            None => Fate::PowerOff,
        });
    }

    pub fn is_off(&self) -> bool {
        self.supply.lock().off
    }

    /// Loses cached writes as the seed decides, and turns the power on, without a tap.
    pub fn power_cycle(&self, seed: u64) {
        let mut supply = self.supply.lock();
        let mut rng = fastrand::Rng::with_seed(seed);
        supply
            .emulators
            .iter()
            .for_each(|emulator| emulator.power_cut(rng.u64(..)));
        (supply.tap, supply.off) = (None, false);
    }

    /// Puts a blank drive in the place of one, and returns that.
    #[allow(clippy::return_self_not_must_use)]
    pub fn replace(&self, index: usize) -> Emulator {
        let blank = Emulator::in_memory(self.emulator(index).config()).unwrap();
        std::mem::replace(&mut self.supply.lock().emulators[index], blank)
    }

    /// Connects one more blank drive, and gives its number.
    pub fn add(&self, config: &Config) -> usize {
        let emulators = &mut self.supply.lock().emulators;
        emulators.push(Emulator::in_memory(config).unwrap());
        emulators.len() - 1
    }

    /// `None` for a drive that does not answer.
    pub fn disk(&self, index: usize) -> Option<Disk> {
        let cable = Cable {
            supply: self.supply.clone(),
            emulator: self.emulator(index),
            index,
        };
        Some(Disk::new(
            format!("drive{index}"),
            zbc_sys::Drive::new(Arc::new(cable)).ok()?,
        ))
    }

    /// The drives but for some.
    pub fn disks(&self, without: &[usize]) -> Vec<Disk> {
        let present = (0..self.count()).filter(|index| !without.contains(index));
        present.filter_map(|index| self.disk(index)).collect()
    }

    /// Opens the array with its drives in reverse order.
    pub fn open(&self, without: &[usize]) -> Result<Array, OpenError> {
        let mut options = OpenOptions::default();
        options.serial = true;
        let mut disks = self.disks(without);
        disks.reverse();
        Array::open(&disks, &options)
    }

    /// Every block of a drive that can be read, with its address.
    pub fn blocks(&self, index: usize) -> Vec<(Lba, Vec<u8>)> {
        let drive = self.emulator(index).drive().unwrap();
        let addresses = (0..drive.info().capacity_blocks).step_by(self.sectors(index) as usize);
        let read = |lba| {
            let mut block = vec![0; BLOCK_SIZE];
            drive.read(lba, &mut block).ok().map(|()| (lba, block))
        };
        addresses.map(Lba).filter_map(read).collect()
    }

    /// Logical blocks in 4 KiB of a drive.
    pub fn sectors(&self, index: usize) -> u64 {
        BLOCK / u64::from(self.emulator(index).config().sector.logical())
    }
}
