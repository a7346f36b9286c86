//! The drives of a life, their power, and the cables on which commands take virtual time.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::{Mutex, MutexGuard};
use shingle_driver::simulator::{now, sleep};
use shingle_driver::{BLOCK_SIZE, Disk};
use shingle_emulator::{Config, Emulator, Fault};
use zbc_sys::{Data, Reply, Status, Transport, TransportError};

use super::world::End;
use super::{OUTCOME, tell};
use crate::cases::BLOCK;
use crate::rig::{HEADER_MAGIC, LEAF_MAGIC, MANIFEST_MAGIC, ROOT_MAGIC, SUPERBLOCK_MAGIC};

const READ: u8 = 0x88;
const WRITE: u8 = 0x8A;
const FLUSH: [u8; 2] = [0x35, 0x91];
/// How long a drive tries before it gives up on a read.
const FAILED_READ: Duration = Duration::from_millis(50);

/// A drive, by the order in which it was put in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bay(pub usize);

impl Bay {
    pub fn name(self) -> String {
        format!("drive{}", self.0)
    }

    pub fn named(name: &str) -> Self {
        Self(name.trim_start_matches("drive").parse().unwrap())
    }
}

/// One run of a server. Its cables stop working when it ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Process(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Structure {
    Header,
    Leaf,
    Manifest,
    Root,
    Superblock,
}

/// A block of metadata that was written.
#[derive(Clone, Copy, Debug)]
pub struct Written {
    pub bay: Bay,
    pub block: u64,
    pub structure: Structure,
    /// That of its segment. Copies on other drives have the same, and the same row.
    pub stamp: [u8; 8],
}

/// Ends the process before a later command that changes a drive.
#[derive(Clone, Copy, Debug)]
pub struct Trigger {
    pub end: End,
    /// Commands are counted from the next write of this on.
    pub after: Option<Structure>,
    pub commands: u64,
}

pub struct Drive {
    pub emulator: Emulator,
    pub is_plugged: bool,
    /// Added to every command.
    pub slowness: Duration,
    /// How the corrupt blocks began that this process has read, before they were corrupted.
    pub corrupt_reads: Vec<[u8; 16]>,
    /// The process during which, or before which, it was first corrupted.
    pub corrupt_since: Option<Process>,
    /// Counts unpluggings, after which old cables stay dead.
    link: u64,
    busy_until: Duration,
    /// Where the last read ended. One that goes on from there needs no seek.
    read_end: u64,
}

pub struct Bays {
    pub drives: Vec<Drive>,
    pub written: Vec<Written>,
    pub trigger: Option<Trigger>,
    process: Process,
    rng: Rng,
}

#[derive(Clone)]
pub struct Shelf(Arc<Mutex<Bays>>);

struct Cable {
    shelf: Shelf,
    bay: Bay,
    link: (Process, u64),
}

impl Bays {
    pub fn drive(&mut self, bay: Bay) -> &mut Drive {
        &mut self.drives[bay.0]
    }

    /// Cuts every cable of the present process.
    pub fn end(&mut self, end: End) {
        tell(format_args!("the process ends: {end:?}"));
        (self.process.0, self.trigger) = (self.process.0 + 1, None);
        let loses_power = end == End::PowerCut || (end == End::Enclosure && self.rng.bool());
        // With one seed, drives that were written alike lose alike.
        let common = self.rng.bool().then(|| self.rng.u64(..));
        for drive in &mut self.drives {
            drive.corrupt_reads.clear();
            if loses_power {
                drive
                    .emulator
                    .power_cut(common.unwrap_or_else(|| self.rng.u64(..)));
            }
        }
    }

    pub fn unplug(&mut self, bay: Bay) {
        let drive = self.drive(bay);
        (drive.is_plugged, drive.link) = (false, drive.link + 1);
    }

    fn note_write(&mut self, bay: Bay, first: u64, data: &[u8]) {
        for (block, bytes) in (first..).zip(data.chunks_exact(BLOCK_SIZE)) {
            let (structure, stamp) = match &bytes[..8] {
                HEADER_MAGIC => (Structure::Header, &bytes[32..40]),
                LEAF_MAGIC => (Structure::Leaf, &bytes[16..24]),
                MANIFEST_MAGIC => (Structure::Manifest, &bytes[16..24]),
                ROOT_MAGIC => (Structure::Root, ROOT_MAGIC),
                SUPERBLOCK_MAGIC => (Structure::Superblock, SUPERBLOCK_MAGIC),
                _ => continue,
            };
            self.written.push(Written {
                bay,
                block,
                structure,
                stamp: stamp.try_into().unwrap(),
            });
            if let Some(trigger) = &mut self.trigger {
                trigger.after.take_if(|after| *after == structure);
            }
        }
    }

    fn count_change(&mut self) {
        match &mut self.trigger {
            Some(Trigger { after: Some(_), .. }) | None => {}
            Some(Trigger {
                commands: 0, end, ..
            }) => {
                let end = *end;
                self.end(end);
            }
            Some(trigger) => trigger.commands -= 1,
        }
    }
}

impl Shelf {
    pub fn new(seed: u64) -> Self {
        Self(Arc::new(Mutex::new(Bays {
            drives: Vec::new(),
            written: Vec::new(),
            trigger: None,
            process: Process(0),
            rng: Rng::with_seed(seed),
        })))
    }

    /// Nothing that can wait may be called while this is held.
    pub fn bays(&self) -> MutexGuard<'_, Bays> {
        self.0.lock()
    }

    pub fn process(&self) -> Process {
        self.bays().process
    }

    pub fn emulator(&self, bay: Bay) -> Emulator {
        self.bays().drive(bay).emulator.clone()
    }

    pub fn add_blank(&self, config: &Config) -> Bay {
        let mut config = config.clone();
        config.serial = Some(format!("SIM{}", self.bays().drives.len()));
        self.add(Emulator::in_memory(&config).unwrap())
    }

    pub fn add(&self, emulator: Emulator) -> Bay {
        let drives = &mut self.bays().drives;
        drives.push(Drive {
            emulator,
            is_plugged: true,
            slowness: Duration::ZERO,
            corrupt_reads: Vec::new(),
            corrupt_since: None,
            link: 0,
            busy_until: Duration::ZERO,
            read_end: 0,
        });
        Bay(drives.len() - 1)
    }

    /// The bays whose drives are plugged in, or those whose drives are not.
    pub fn with_plug(&self, is_plugged: bool) -> Vec<Bay> {
        let drives = &self.bays().drives;
        let bays = (0..drives.len()).filter(|&bay| drives[bay].is_plugged == is_plugged);
        bays.map(Bay).collect()
    }

    /// `None` for a drive that does not answer.
    pub fn disk(&self, process: Process, bay: Bay) -> Option<Disk> {
        let (shelf, link) = (self.clone(), (process, self.bays().drive(bay).link));
        let drive = zbc_sys::Drive::new(Arc::new(Cable { shelf, bay, link })).ok()?;
        Some(Disk::new(bay.name(), drive))
    }

    pub fn disks(&self, process: Process, bays: &[Bay]) -> Vec<Disk> {
        let disks = bays.iter().filter_map(|&bay| self.disk(process, bay));
        disks.collect()
    }
}

impl Cable {
    fn connected(&self) -> Result<MutexGuard<'_, Bays>, TransportError> {
        let bays = self.shelf.bays();
        let drive = &bays.drives[self.bay.0];
        let is_up = drive.is_plugged && self.link == (bays.process, drive.link);
        is_up.then_some(bays).ok_or(TransportError::Gone)
    }

    /// Waits for the drive's earlier commands and for this one.
    fn take_time(&self, cdb: &[u8], bytes: usize) -> Result<(), TransportError> {
        let bays = &mut *self.connected()?;
        let opcode = cdb[0];
        let micros = match opcode {
            READ if bays.drive(self.bay).continues_read(cdb) => 100,
            READ => bays.rng.u64(500..12_000),
            WRITE => bays.rng.u64(100..3000),
            _ if FLUSH.contains(&opcode) => bays.rng.u64(1000..20_000),
            _ => bays.rng.u64(50..500),
        };
        let drive = bays.drive(self.bay);
        let time = Duration::from_micros(micros + bytes as u64 / 200) + drive.slowness;
        drive.busy_until = drive.busy_until.max(now()) + time;
        Ok(())
    }
}

impl Transport for Cable {
    fn execute(&self, cdb: &[u8], mut data: Data<'_>) -> Result<Reply, TransportError> {
        self.take_time(cdb, data.len())?;
        let done = self.shelf.bays().drive(self.bay).busy_until;
        sleep(done.saturating_sub(now()));
        if !matches!(data, Data::In(_)) {
            self.connected()?.count_change();
        }
        let mut bays = self.connected()?;
        let emulator = bays.drive(self.bay).emulator.clone();
        let reply = emulator.execute(cdb, data.slice(0..data.len()));
        let is_good = reply.as_ref().is_ok_and(|it| it.status == Status::GOOD);
        let lba = || u64::from_be_bytes(cdb[2..10].try_into().unwrap());
        let sectors = BLOCK / u64::from(emulator.config().sector.logical());
        match (cdb[0], &data) {
            (WRITE, Data::Out(bytes)) => bays.note_write(self.bay, lba() / sectors, bytes),
            (READ, _) if !is_good => bays.drive(self.bay).busy_until += FAILED_READ,
            (READ, Data::In(bytes)) => bays.drive(self.bay).note_read(lba(), sectors, bytes),
            _ => {}
        }
        let facts = [self.bay.0 as u64, done.as_nanos() as u64, is_good.into()];
        let facts = facts.into_iter().chain(cdb.iter().copied().map(u64::from));
        let mix = |digest: u64, fact: u64| (digest ^ fact).wrapping_mul(0x100_0000_01B3);
        OUTCOME.with_borrow_mut(|it| it.digest = facts.fold(it.digest, mix));
        reply
    }

    fn max_transfer(&self) -> usize {
        self.shelf.emulator(self.bay).max_transfer()
    }

    /// Retries pause for no longer than this, and would do so in real time.
    fn timeout(&self) -> Duration {
        Duration::ZERO
    }
}

impl Drive {
    fn continues_read(&mut self, cdb: &[u8]) -> bool {
        let lba = u64::from_be_bytes(cdb[2..10].try_into().unwrap());
        let blocks = u32::from_be_bytes(cdb[10..14].try_into().unwrap());
        std::mem::replace(&mut self.read_end, lba + u64::from(blocks)) == lba
    }

    fn note_read(&mut self, lba: u64, sectors: u64, data: &[u8]) {
        if self.corrupt_since.is_none() {
            return;
        }
        let faults = self.emulator.faults();
        for (at, bytes) in (lba..)
            .step_by(sectors as usize)
            .zip(data.chunks(BLOCK_SIZE))
        {
            let covers = |fault: &Fault| matches!(*fault, Fault::Corrupt { lba, blocks } if (lba.0..lba.0 + blocks).contains(&at));
            if faults.iter().any(covers) {
                self.corrupt_reads
                    .push(std::array::from_fn(|it| !bytes[it]));
            }
        }
    }
}
