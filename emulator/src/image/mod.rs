//! The store on a file or a disk.
//!
//! Data is written in place at once, and zone states only after the data that they cover is
//! durable. So whenever the process or the host dies, the image is a drive that lost its cache.

mod backing;
mod faults;
mod format;

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use zbc_sys::Access;

use self::backing::{Backing, Claim};
pub(crate) use self::format::ENTRIES_PER_BLOCK;
use self::format::{BLOCK, Layout, MAX_FAULTS, SLAB, Table};
use crate::fault::Faults;
use crate::geometry::{GRAIN, Geometry};
use crate::zones::Zones;
use crate::{Config, Error};

/// A file for a larger drive maps its data in slabs, because ext4 ends files at 16 TiB.
const LARGEST_LINEAR_FILE: u64 = 1 << 40;
/// How often an open image looks for faults that another process has injected.
pub(crate) const FAULT_POLL: Duration = Duration::from_millis(100);
/// Leaves room for the faults that writes split in two.
pub(crate) const MAX_INJECTED: usize = 128;

#[derive(Debug)]
pub(crate) struct Image {
    backing: Backing,
    geometry: Geometry,
    layout: Layout,
    writable: bool,
    /// Held by a command that changes the image.
    pub turn: Mutex<()>,
    slabs: Vec<AtomicU64>,
    unsynced: AtomicBool,
    /// After a failed sync the kernel may have dropped the data, so none may succeed again.
    broken: AtomicBool,
    /// When the fault table was last read, and what it held.
    polled: Mutex<(Instant, Faults)>,
    /// Spares a disk the seek to that table while nobody can have changed it.
    writers: Option<faults::Writers>,
}

impl Image {
    pub fn is_image(path: &Path) -> Result<bool, Error> {
        match read_header(&Backing::open(path, Claim::Reader)?) {
            Err(Error::NotAnImage) => Ok(false),
            Err(Error::Io(error)) => Err(error.into()),
            _ => Ok(true),
        }
    }

    /// The largest drive of this kind that `room` bytes hold.
    pub fn largest_size(config: &Config, room: u64) -> Result<u64, Error> {
        let geometry = Geometry::new(&Config {
            size: room,
            ..config.clone()
        })?;
        let size = room.saturating_sub(Layout::new(&geometry, false).data);
        let unit = if geometry.model.is_zoned() {
            geometry.zone << geometry.shift
        } else {
            GRAIN
        };
        Ok(size / unit * unit)
    }

    pub fn create(path: &Path, config: &Config) -> Result<(Self, Config), Error> {
        let geometry = Geometry::new(config)?;
        let size = geometry.capacity << geometry.shift;
        let backing = Backing::open(path, Claim::Creator)?;
        let mapped = !backing.is_disk && size > LARGEST_LINEAR_FILE;
        let data = Layout::new(&geometry, mapped).data;
        if backing.is_disk {
            prepare_disk(&backing, data, size)?;
        } else {
            backing.resize(0)?;
            backing.resize(if mapped { data } else { data + size })?;
        }
        // The header comes last, so that half a creation is no image.
        backing.sync()?;
        backing.write(0, &format::encode_header(config, &geometry, mapped))?;
        backing.sync()?;
        if !backing.is_disk
            && let Some(folder) = std::path::absolute(path)?.parent()
            && let Ok(folder) = std::fs::File::open(folder)
        {
            // Some file systems cannot sync a folder, and the image is sound without that.
            let _ = folder.sync_all();
        }
        Self::load(backing, true)
    }

    pub fn open(path: &Path, access: Access) -> Result<(Self, Config), Error> {
        Self::load(
            Backing::open(path, access.into())?,
            access == Access::Exclusive,
        )
    }

    /// Opens an image for [`Self::change_faults`] alone, whoever owns it.
    pub fn open_for_faults(path: &Path) -> Result<Self, Error> {
        Ok(Self::load(Backing::open(path, Claim::Saboteur)?, false)?.0)
    }

    fn load(backing: Backing, writable: bool) -> Result<(Self, Config), Error> {
        const CUT_SHORT: Error = Error::Corrupt("it is shorter than its header says");
        let (config, geometry, mapped) = read_header(&backing)?;
        let layout = Layout::new(&geometry, mapped);
        if backing.size()? < layout.data {
            return Err(CUT_SHORT);
        }
        let slabs = read_table(&backing, &layout.slabs)?;
        let used: Vec<u64> = slabs.iter().copied().filter(|&place| place != 0).collect();
        let last = used.iter().copied().max().unwrap_or(0);
        if last > slabs.len() as u64 || used.iter().collect::<BTreeSet<_>>().len() != used.len() {
            return Err(Error::Corrupt("the slab table holds an impossible place"));
        }
        if backing.size()? < layout.data + if mapped { last * SLAB } else { config.size } {
            return Err(CUT_SHORT);
        }
        let writers = (backing.is_disk).then(|| faults::Writers::watch(&backing.path()));
        let faults = faults::decode(&read_table(&backing, &layout.faults)?, &geometry)?;
        let image = Self {
            writers: writers.flatten(),
            backing,
            geometry,
            layout,
            writable,
            turn: Mutex::new(()),
            slabs: slabs.into_iter().map(AtomicU64::new).collect(),
            // A killed owner may have left writes in the page cache that the next flush must cover.
            unsynced: AtomicBool::new(true),
            broken: AtomicBool::new(false),
            polled: Mutex::new((Instant::now(), faults)),
        };
        // Likewise its last zone states, which writes from now on rely on.
        if writable {
            image.sync()?;
        }
        Ok((image, config))
    }

    pub fn path(&self) -> &Path {
        &self.backing.path
    }

    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    #[inline]
    pub fn is_writable(&self) -> bool {
        self.writable
    }

    pub fn load_zones(&self) -> Result<Zones, Error> {
        let saved = read_table(&self.backing, &self.layout.zones)?;
        Zones::restore(self.geometry, &saved)
            .ok_or(Error::Corrupt("the zone table holds an impossible state"))
    }

    /// These blocks of the zone table, ready for [`Self::commit`].
    pub fn encode_zones(&self, states: &[u64], blocks: BTreeSet<usize>) -> Vec<(usize, Vec<u8>)> {
        let encode = |block| (block, self.layout.zones.encode(block, |zone| states[zone]));
        blocks.into_iter().map(encode).collect()
    }

    /// Makes the data durable, and then these blocks of the zone table.
    pub fn commit(&self, blocks: &[(usize, Vec<u8>)]) -> Result<(), Error> {
        let commit = || {
            self.sync()?;
            if !blocks.is_empty() {
                self.write_table(&self.layout.zones, blocks)?;
            }
            Ok(self.sync()?)
        };
        commit().inspect_err(|_| self.broken.store(true, Relaxed))
    }

    fn write_table(&self, table: &Table, blocks: &[(usize, Vec<u8>)]) -> Result<(), Error> {
        self.unsynced.store(true, Relaxed);
        self.backing.locked(table.block_offset(0), true, || {
            Ok(blocks.iter().try_for_each(|(block, bytes)| {
                self.backing.write(table.block_offset(*block), bytes)
            })?)
        })
    }

    fn check_unbroken(&self) -> io::Result<()> {
        if self.broken.load(Relaxed) {
            return Err(io::Error::other(
                "the image could not be saved earlier; check the space and health of what holds it, then open it again",
            ));
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.check_unbroken()?;
        if self.unsynced.swap(false, Relaxed) {
            self.backing
                .sync()
                .inspect_err(|_| self.broken.store(true, Relaxed))?;
        }
        Ok(())
    }

    /// Splits bytes of the drive at slabs: each part's offset in the image, if it has one, its
    /// slab and its range of the whole.
    fn locate(
        &self,
        offset: u64,
        length: usize,
    ) -> impl Iterator<Item = (Option<u64>, usize, Range<usize>)> {
        let mut done = 0;
        std::iter::from_fn(move || {
            let at = offset + done as u64;
            let slab = (at / SLAB) as usize;
            let (place, room) = match self.slabs.get(slab).map(|place| place.load(Acquire)) {
                None => (Some(at), length),
                Some(place) => (
                    place.checked_sub(1).map(|place| place * SLAB + at % SLAB),
                    (SLAB - at % SLAB) as usize,
                ),
            };
            let range = done..length.min(done + room);
            done = range.end;
            (!range.is_empty()).then(|| (place.map(|place| self.layout.data + place), slab, range))
        })
    }

    /// The first byte of the drive from `offset` on that is not in a hole.
    pub fn next_stored(&self, offset: u64) -> Option<u64> {
        let size = self.geometry.capacity << self.geometry.shift;
        self.locate(offset, (size - offset) as usize)
            .find_map(|(place, _, range)| {
                let skipped = self.backing.next_stored(place?)? - place?;
                (skipped < range.len() as u64).then_some(offset + range.start as u64 + skipped)
            })
    }

    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        for (place, _, range) in self.locate(offset, buffer.len()) {
            match place {
                Some(place) => self.backing.read(place, &mut buffer[range])?,
                None => buffer[range].fill(0),
            }
        }
        Ok(())
    }

    pub fn write(&self, offset: u64, data: &[u8]) -> Result<(), Error> {
        self.check_unbroken()?;
        for (place, slab, range) in self.locate(offset, data.len()) {
            let place = match place {
                Some(place) => place,
                None => self.allocate(slab)? + (offset + range.start as u64) % SLAB,
            };
            self.unsynced.store(true, Relaxed);
            self.backing.write(place, &data[range])?;
        }
        Ok(())
    }

    pub fn zero(&self, bytes: &Range<u64>) -> io::Result<()> {
        self.unsynced.store(true, Relaxed);
        for (place, _, range) in self.locate(bytes.start, (bytes.end - bytes.start) as usize) {
            if let Some(place) = place {
                self.backing.zero(&(place..place + range.len() as u64))?;
            }
        }
        Ok(())
    }

    /// Gives a slab the next place in the file, durably, and returns its offset.
    #[cold]
    fn allocate(&self, slab: usize) -> Result<u64, Error> {
        let used = self
            .slabs
            .iter()
            .map(|place| place.load(Relaxed))
            .max()
            .unwrap_or(0);
        let offset = self.layout.data + used * SLAB;
        self.backing.resize(offset + SLAB)?;
        self.unsynced.store(true, Relaxed);
        self.sync()?;
        let (table, block) = (&self.layout.slabs, slab / ENTRIES_PER_BLOCK);
        let bytes = table.encode(block, |index| {
            if index == slab {
                used + 1
            } else {
                self.slabs[index].load(Relaxed)
            }
        });
        self.write_table(table, &[(block, bytes)])
            .inspect_err(|_| self.broken.store(true, Relaxed))?;
        self.sync()?;
        self.slabs[slab].store(used + 1, Release);
        Ok(offset)
    }

    pub fn faults(&self) -> Faults {
        self.polled.lock().1.clone()
    }

    /// The fault table, if it is time to look and it has changed.
    pub fn poll_faults(&self) -> Option<Faults> {
        let (now, mut polled) = (Instant::now(), self.polled.lock());
        if now - polled.0 < FAULT_POLL {
            return None;
        }
        polled.0 = now;
        if self.writers.as_ref().is_some_and(|it| !it.any_closed()) {
            return None;
        }
        let entries = read_table(&self.backing, &self.layout.faults).ok()?;
        let faults = faults::decode(&entries, &self.geometry)
            .ok()
            .filter(|faults| *faults != polled.1)?;
        polled.1 = faults.clone();
        Some(faults)
    }

    pub fn change_faults(&self, change: impl FnOnce(&mut Faults)) -> Result<Faults, Error> {
        let table = &self.layout.faults;
        let faults = self.backing.locked(table.block_offset(0), true, || {
            let mut faults = faults::decode(&read_unlocked(&self.backing, table)?, &self.geometry)?;
            change(&mut faults);
            faults.0.truncate(MAX_FAULTS);
            let entries: Vec<u64> = faults
                .0
                .iter()
                .flat_map(|&fault| faults::encode(fault))
                .collect();
            let block = table.encode(0, |index| entries.get(index).copied().unwrap_or(0));
            self.backing.write(table.block_offset(0), &block)?;
            Ok(faults)
        })?;
        self.polled.lock().1 = faults.clone();
        Ok(faults)
    }
}

fn read_header(backing: &Backing) -> Result<(Config, Geometry, bool), Error> {
    let mut block = vec![0; BLOCK.min(backing.size()? as usize)];
    backing.read(0, &mut block)?;
    format::decode_header(&block)
}

/// The lock keeps a reader beside the owner from seeing a sector half written.
fn read_table(backing: &Backing, table: &Table) -> Result<Vec<u64>, Error> {
    backing.locked(table.block_offset(0), false, || {
        read_unlocked(backing, table)
    })
}

fn read_unlocked(backing: &Backing, table: &Table) -> Result<Vec<u64>, Error> {
    const STEP: usize = 256;
    let mut entries = vec![0; table.entries];
    let mut bytes = vec![0; STEP.min(table.blocks()) * BLOCK];
    for first in (0..table.blocks()).step_by(STEP) {
        let bytes = &mut bytes[..STEP.min(table.blocks() - first) * BLOCK];
        backing.read(table.block_offset(first), bytes)?;
        table.decode(first, bytes, &mut entries)?;
    }
    Ok(entries)
}

/// Clears the tables and the places where labels live. The rest of a disk is cleared only if
/// that is quick; unwritten blocks may hold anything.
fn prepare_disk(backing: &Backing, data: u64, size: u64) -> Result<(), Error> {
    const LABELS: u64 = 32 << 20;
    let room = backing.size()? / GRAIN * GRAIN;
    if data + size > room {
        let fits = room.saturating_sub(data);
        return Err(Error::Config(format!(
            "the disk has room for {fits} bytes, not {size}; give a smaller size, or none"
        )));
    }
    if !backing.punch(&(0..room)) {
        backing.zero(&(0..room.min(data + LABELS)))?;
        backing.zero(&(room.saturating_sub(1 << 20)..room))?;
    }
    Ok(())
}
