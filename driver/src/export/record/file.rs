//! The changes that were answered and may not be on the drives yet, in a file that outlives the
//! server but not the machine.
//!
//! The file holds a [`Header`], a [`Label`], and from [`RING_START`] a ring of entries. Each is an
//! [`Entry`] and, for a write, its data. An entry counts once the header's tail is past it, so a
//! server that is killed leaves no half of one. Nothing is ever synced. An empty file is no record.

use std::fs::File;
use std::io::{self, IoSlice};
use std::os::unix::fs::FileExt;

use nix::sys::statvfs::fstatvfs;
use nix::sys::uio::pwritev;
use parking_lot::Mutex;
use uuid::Uuid;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::directory::Locked;
use super::label::{DriveIdentity, Label};
use crate::base::epochs::Epoch;
use crate::base::frame::Magic;
use crate::base::units::checksum;

const MAGIC: Magic = *b"SHINGLEU";
const VERSION: u32 = 1;
const RING_START: u64 = 4096;
pub const LARGEST_RING: u64 = 256 << 20;
/// The ring takes no more than one part in so many of its file system's free space.
const SHARE_OF_FREE_SPACE: u64 = 4;
const ENTRY_BYTES: u64 = size_of::<Entry>() as u64;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    /// Of the rest of the header.
    checksum: U32,
    version: U32,
    magic: Magic,
    /// The newest epoch that the record's servers have begun to write to the superblocks.
    epoch: U64,
    ring_bytes: U64,
    /// The entries lie from the head to the tail. Both only rise, and wrap around in the ring.
    head: U64,
    tail: U64,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Entry {
    /// Of the rest of the entry.
    checksum: U32,
    data_checksum: U32,
    offset: U64,
    length: U64,
    /// The length for a write, and 0 for zeros.
    data_bytes: U64,
}

/// The checksum that belongs in the first four bytes of a header or entry.
fn seal_of(structure: &(impl IntoBytes + Immutable)) -> U32 {
    checksum(&structure.as_bytes()[size_of::<U32>()..]).into()
}

/// Something done to the volume at an offset.
#[derive(Clone, Copy)]
pub enum Change<'a> {
    Write(u64, &'a [u8]),
    Zero(u64, u64),
}

impl Change<'_> {
    pub fn bytes(self) -> std::ops::Range<u64> {
        match self {
            Self::Write(offset, data) => offset..offset.saturating_add(data.len() as u64),
            Self::Zero(offset, length) => offset..offset.saturating_add(length),
        }
    }
}

/// Why a record cannot vouch for what clients were told.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Doubt {
    #[error("the record of its unflushed writes is missing")]
    Missing,
    #[error("the record of its unflushed writes is damaged")]
    Damaged,
    #[error("the record of its unflushed writes comes from another release")]
    OtherVersion,
    #[error("the array was opened for writing by something else meanwhile")]
    WrittenMeanwhile,
}

/// A place in the record: all entries before it had been made at some moment.
#[derive(Clone, Copy)]
pub struct Mark(u64);

/// The first page of a record.
pub struct Contents {
    /// What the file says, or why it is of no use.
    header: Result<Header, Doubt>,
    pub label: Option<Label>,
}

impl Contents {
    pub fn read(file: &File) -> Self {
        let (header, label) = (read_header(file), Label::read(file));
        Self { header, label }
    }

    pub fn epoch(&self) -> Option<u64> {
        self.header.ok().map(|header| header.epoch.get())
    }

    pub fn is_missing(&self) -> bool {
        self.header.err() == Some(Doubt::Missing)
    }

    pub fn is_of_other_version(&self) -> bool {
        self.header.err() == Some(Doubt::OtherVersion)
    }

    pub fn may_hold_changes(&self) -> bool {
        match self.header {
            Ok(header) => header.used() > 0,
            Err(doubt) => matches!(doubt, Doubt::Damaged | Doubt::OtherVersion),
        }
    }
}

pub struct Record {
    locked: Locked,
    array: Uuid,
    came_with_changes: bool,
    state: Mutex<State>,
}

struct State {
    contents: Contents,
    /// The newest epoch that this process has found on the drives or written to them.
    epoch: u64,
}

impl State {
    fn trusted(&self) -> Result<Header, Doubt> {
        // The last round that was begun may have reached no drive.
        let header = self.contents.header?;
        match header.epoch.get().checked_sub(self.epoch) {
            Some(0 | 1) => Ok(header),
            _ => Err(Doubt::WrittenMeanwhile),
        }
    }
}

impl Record {
    pub fn new(locked: Locked, array: Uuid) -> Self {
        let contents = Contents::read(&locked.file);
        Self {
            locked,
            array,
            // Without a label, only a ublk device that waits shows that they are of this boot.
            came_with_changes: contents.may_hold_changes() && contents.label.is_some(),
            state: Mutex::new(State { contents, epoch: 0 }),
        }
    }

    /// Whether an earlier server left changes in it.
    pub fn came_with_changes(&self) -> bool {
        self.came_with_changes
    }

    /// Its id, if it can vouch for what clients were told.
    #[cfg(any(test, feature = "ublk"))]
    pub fn check(&self) -> Result<u64, Doubt> {
        let state = self.state.lock();
        state.trusted()?;
        Ok((state.contents.label.as_ref()).map_or(Label::FIRST_ID, |label| label.id))
    }

    /// Follows the array's epoch, so that the next server can tell whether anyone came between.
    pub fn note_epoch(&self, epoch: Epoch) {
        let mut state = self.state.lock();
        match epoch {
            Epoch::Found(_, epoch) => state.epoch = epoch,
            Epoch::Writing(epoch) => {
                let trusted = state.trusted();
                state.epoch = state.epoch.max(epoch);
                match trusted {
                    Ok(mut header) => {
                        header.epoch = header.epoch.get().max(epoch).into();
                        let _ = self.store(&mut state, header);
                    }
                    Err(doubt) => self.void(&mut state, doubt),
                }
            }
        }
    }

    /// Starts an empty record with a new id, and a ring of up to `most` bytes.
    pub fn begin(&self, most: u64, drives: &[DriveIdentity]) -> io::Result<()> {
        let mut state = self.state.lock();
        self.void(&mut state, Doubt::Missing);
        let mut label = Label::new(crate::base::random_id() | 1)?;
        label.add(drives);
        label.write(&self.locked.file)?;
        state.contents.label = Some(label);
        let space = fstatvfs(&self.locked.file)?;
        let free = space
            .blocks_available()
            .saturating_mul(space.fragment_size());
        let ring_bytes = (free / SHARE_OF_FREE_SPACE).clamp(RING_START, most);
        let header = Header {
            version: VERSION.into(),
            magic: MAGIC,
            epoch: state.epoch.into(),
            ring_bytes: ring_bytes.into(),
            ..Header::new_zeroed()
        };
        self.store(&mut state, header)
    }

    pub fn add_drives(&self, drives: &[DriveIdentity]) -> io::Result<()> {
        let contents = &mut self.state.lock().contents;
        if contents.header.is_err() {
            return Ok(());
        }
        let label = match &mut contents.label {
            Some(label) => label,
            none => none.insert(Label::new(Label::FIRST_ID)?),
        };
        if label.add(drives) {
            label.write(&self.locked.file)?;
        }
        Ok(())
    }

    /// Ends the record, whatever it holds.
    pub fn remove(&self) {
        self.void(&mut self.state.lock(), Doubt::Missing);
        self.locked.remove();
    }

    /// Ends the record, unless it holds changes or is the one that the array's device relies on.
    pub fn remove_unless_needed(&self, device_record: impl FnOnce(Uuid) -> Option<u64>) {
        let device_record = device_record(self.array);
        let mut state = self.state.lock();
        let is_relied_on = match &state.contents.label {
            Some(label) => device_record == Some(label.id),
            None => state.contents.header.is_ok(),
        };
        if !is_relied_on && !state.contents.may_hold_changes() {
            self.void(&mut state, Doubt::Missing);
            self.locked.remove();
        }
    }

    /// Adds a change. Returns whether that was possible: if not, the caller must flush it.
    pub fn append(&self, change: Change<'_>) -> bool {
        let data = match change {
            Change::Write(_, data) => data,
            Change::Zero(..) => &[],
        };
        let bytes = change.bytes();
        let mut entry = Entry {
            checksum: 0.into(),
            data_checksum: checksum(data).into(),
            offset: bytes.start.into(),
            length: (bytes.end - bytes.start).into(),
            data_bytes: (data.len() as u64).into(),
        };
        entry.checksum = seal_of(&entry);
        let mut state = self.state.lock();
        let Ok(mut header) = state.trusted() else {
            return false;
        };
        let start = header.tail.get();
        header.tail += ENTRY_BYTES + data.len() as u64;
        header.used() <= header.ring_bytes.get()
            && self.write_entry(&header, start, &entry, data).is_ok()
            && self.store(&mut state, header).is_ok()
    }

    /// How much of the ring is in use, from 0 to 1.
    pub fn fill(&self) -> f64 {
        let header = self.state.lock().contents.header;
        header.map_or(0.0, |it| it.used() as f64 / it.ring_bytes.get() as f64)
    }

    pub fn mark(&self) -> Mark {
        Mark(
            self.state
                .lock()
                .contents
                .header
                .map_or(0, |it| it.tail.get()),
        )
    }

    /// Forgets the changes before `mark`, which are on the drives now.
    pub fn retire(&self, mark: Mark) {
        let mut state = self.state.lock();
        let Some(mut header) = state
            .contents
            .header
            .ok()
            .filter(|it| it.head.get() < mark.0)
        else {
            return;
        };
        header.head = mark.0.min(header.tail.get()).into();
        if header.used() == 0 {
            // Going back to the start of the ring keeps a light load within a few pages.
            header.head = (header.head.get().next_multiple_of(header.ring_bytes.get())).into();
            header.tail = header.head;
        }
        let _ = self.store(&mut state, header);
    }

    /// Gives back the ring's memory, if it holds nothing.
    pub fn shrink(&self) {
        let state = self.state.lock();
        if state.contents.header.is_ok_and(|header| header.used() == 0) {
            let _ = self.locked.file.set_len(RING_START);
        }
    }

    /// Passes on every change in order, and returns how many there were. Nothing may be added or
    /// retired meanwhile. An error is `apply`'s, or holds a [`Doubt`].
    pub fn replay(&self, mut apply: impl FnMut(Change<'_>) -> io::Result<()>) -> io::Result<u64> {
        let header = self.state.lock().trusted().map_err(io::Error::other)?;
        let (mut at, mut count, mut data) = (header.head.get(), 0, Vec::new());
        while at < header.tail.get() {
            let entry = self.read_entry(&header, at, &mut data);
            let entry = entry.ok_or_else(|| io::Error::other(Doubt::Damaged))?;
            apply(match &data[..] {
                [] => Change::Zero(entry.offset.get(), entry.length.get()),
                data => Change::Write(entry.offset.get(), data),
            })?;
            at += ENTRY_BYTES + data.len() as u64;
            count += 1;
        }
        Ok(count)
    }

    fn read_entry(&self, header: &Header, at: u64, data: &mut Vec<u8>) -> Option<Entry> {
        let room = (header.tail.get() - at).checked_sub(ENTRY_BYTES)?;
        let mut entry = Entry::new_zeroed();
        self.read_ring(header, at, entry.as_mut_bytes()).ok()?;
        if entry.checksum != seal_of(&entry) || entry.data_bytes.get() > room {
            return None;
        }
        data.resize(entry.data_bytes.get() as usize, 0);
        self.read_ring(header, at + ENTRY_BYTES, data).ok()?;
        (entry.data_checksum == checksum(data)).then_some(entry)
    }

    /// One system call does it, unless the entry wraps around.
    fn write_entry(&self, header: &Header, at: u64, entry: &Entry, data: &[u8]) -> io::Result<()> {
        let (parts, length) = (
            [entry.as_bytes(), data].map(IoSlice::new),
            size_of::<Entry>() + data.len(),
        );
        let (offset, before_end) = header.locate(at, length);
        if before_end == length
            && pwritev(&self.locked.file, &parts, offset.cast_signed()) == Ok(length)
        {
            return Ok(());
        }
        self.write_ring(header, at, entry.as_bytes())?;
        self.write_ring(header, at + ENTRY_BYTES, data)
    }

    fn write_ring(&self, header: &Header, at: u64, bytes: &[u8]) -> io::Result<()> {
        let (offset, before_end) = header.locate(at, bytes.len());
        let (first, wrapped) = bytes.split_at(before_end);
        self.locked.file.write_all_at(first, offset)?;
        self.locked.file.write_all_at(wrapped, RING_START)
    }

    fn read_ring(&self, header: &Header, at: u64, bytes: &mut [u8]) -> io::Result<()> {
        let (offset, before_end) = header.locate(at, bytes.len());
        let (first, wrapped) = bytes.split_at_mut(before_end);
        self.locked.file.read_exact_at(first, offset)?;
        self.locked.file.read_exact_at(wrapped, RING_START)
    }

    /// A header that cannot be written voids the record: the old one could bring back old data.
    fn store(&self, state: &mut State, mut header: Header) -> io::Result<()> {
        header.checksum = seal_of(&header);
        state.contents.header = Ok(header);
        let written = self.locked.file.write_all_at(header.as_bytes(), 0);
        written.inspect_err(|error| {
            log::error!("cannot write the record of unflushed writes: {error}");
            self.void(state, Doubt::Missing);
        })
    }

    fn void(&self, state: &mut State, doubt: Doubt) {
        (state.contents.header, state.contents.label) = (Err(doubt), None);
        if let Err(error) = self.locked.file.set_len(0) {
            log::error!("cannot empty the record of unflushed writes: {error}");
            self.locked.remove();
        }
    }
}

impl Header {
    fn used(&self) -> u64 {
        self.tail.get() - self.head.get()
    }

    /// The file offset of a place in the ring, and how many of `length` bytes fit before its end.
    fn locate(&self, at: u64, length: usize) -> (u64, usize) {
        let within = at % self.ring_bytes.get();
        let room = self.ring_bytes.get() - within;
        (RING_START + within, length.min(room as usize))
    }
}

fn read_header(file: &File) -> Result<Header, Doubt> {
    let mut header = Header::new_zeroed();
    (file.read_exact_at(header.as_mut_bytes(), 0)).map_err(|_| Doubt::Missing)?;
    if header.magic == MAGIC && header.version != VERSION {
        return Err(Doubt::OtherVersion);
    }
    let sound = header.magic == MAGIC
        && header.checksum == seal_of(&header)
        && (RING_START..=LARGEST_RING).contains(&header.ring_bytes.get())
        && (header.head.get()..u64::MAX / 2).contains(&header.tail.get())
        && header.used() <= header.ring_bytes.get();
    sound.then_some(header).ok_or(Doubt::Damaged)
}
