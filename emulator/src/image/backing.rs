//! The file or disk under an image.

use std::fs::{self, File, TryLockError};
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::fcntl::{FallocateFlags, FcntlArg, fallocate, fcntl};
use nix::unistd::{Whence, lseek};
use zbc_sys::Access;

use crate::Error;

/// What `O_DIRECT` needs of addresses, lengths and buffers on any disk with sectors up to 4 KiB.
const ALIGNMENT: usize = 4096;

/// A file, used through the page cache, or a disk, used with `O_DIRECT`.
#[derive(Debug)]
pub(super) struct Backing {
    file: File,
    pub path: PathBuf,
    pub is_disk: bool,
}

/// How much of a claim an opener makes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Claim {
    Reader,
    /// Writes only the fault table, beside an owner if there is one.
    Saboteur,
    Owner,
    /// An owner that makes the file if need be.
    Creator,
}

impl From<Access> for Claim {
    fn from(access: Access) -> Self {
        if access == Access::Exclusive {
            Self::Owner
        } else {
            Self::Reader
        }
    }
}

impl Backing {
    pub fn open(path: &Path, claim: Claim) -> Result<Self, Error> {
        let is_disk = match fs::metadata(path).map(|metadata| metadata.file_type()) {
            Ok(kind) if kind.is_file() || kind.is_block_device() => kind.is_block_device(),
            Ok(_) => {
                return Err(io::Error::new(
                    io::ErrorKind::InvalidInput,
                    "it is neither a file nor a disk",
                )
                .into());
            }
            Err(_) => false,
        };
        let owns = matches!(claim, Claim::Owner | Claim::Creator);
        let mut options = File::options();
        options.read(true).write(claim != Claim::Reader);
        if is_disk {
            options.custom_flags(libc::O_DIRECT | if owns { libc::O_EXCL } else { 0 });
        } else {
            options.create(claim == Claim::Creator);
        }
        let file = options.open(path).map_err(|error| match error.kind() {
            io::ErrorKind::ResourceBusy => Error::InUse,
            _ => error.into(),
        })?;
        if owns && !is_disk {
            file.try_lock().map_err(|error| match error {
                TryLockError::WouldBlock => Error::InUse,
                TryLockError::Error(error) => error.into(),
            })?;
        }
        Ok(Self {
            file,
            path: path.into(),
            is_disk,
        })
    }

    /// A path to the very node that is open.
    pub fn path(&self) -> std::path::PathBuf {
        format!(
            "/proc/self/fd/{}",
            std::os::fd::AsRawFd::as_raw_fd(&self.file)
        )
        .into()
    }

    pub fn size(&self) -> io::Result<u64> {
        (&self.file).seek(SeekFrom::End(0))
    }

    pub fn resize(&self, size: u64) -> io::Result<()> {
        self.file.set_len(size)
    }

    pub fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    pub fn next_stored(&self, offset: u64) -> Option<u64> {
        match lseek(&self.file, offset.cast_signed(), Whence::SeekData) {
            Ok(found) => Some(found.cast_unsigned()),
            Err(nix::errno::Errno::ENXIO) => None,
            Err(_) => Some(offset),
        }
    }

    fn needs_bounce(&self, offset: u64, buffer: &[u8]) -> bool {
        self.is_disk
            && !(offset as usize | buffer.len() | buffer.as_ptr().addr()).is_multiple_of(ALIGNMENT)
    }

    /// Lends an aligned buffer around these bytes, with its offset and their range in it.
    fn bounce(
        offset: u64,
        length: usize,
        io: impl FnOnce(&mut [u8], u64, Range<usize>) -> io::Result<()>,
    ) -> io::Result<()> {
        let lead = offset as usize % ALIGNMENT;
        let span = (lead + length).next_multiple_of(ALIGNMENT);
        let mut space = vec![0; span + ALIGNMENT];
        let skip = space.as_ptr().addr().wrapping_neg() % ALIGNMENT;
        io(
            &mut space[skip..skip + span],
            offset - lead as u64,
            lead..lead + length,
        )
    }

    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        if !self.needs_bounce(offset, buffer) {
            return self.file.read_exact_at(buffer, offset);
        }
        Self::bounce(offset, buffer.len(), |aligned, start, wanted| {
            self.file.read_exact_at(aligned, start)?;
            buffer.copy_from_slice(&aligned[wanted]);
            Ok(())
        })
    }

    pub fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        if !self.needs_bounce(offset, data) {
            return self.file.write_all_at(data, offset);
        }
        Self::bounce(offset, data.len(), |aligned, start, wanted| {
            if wanted.len() != aligned.len() {
                self.file.read_exact_at(aligned, start)?;
            }
            aligned[wanted].copy_from_slice(data);
            self.file.write_all_at(aligned, start)
        })
    }

    /// Zeroes a range if that is quick, and says whether it did.
    pub fn punch(&self, range: &Range<u64>) -> bool {
        let mode = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        fallocate(
            &self.file,
            mode,
            range.start.cast_signed(),
            (range.end - range.start).cast_signed(),
        )
        .is_ok()
    }

    pub fn zero(&self, range: &Range<u64>) -> io::Result<()> {
        const STEP: usize = 1 << 20;
        if range.is_empty() || self.punch(range) {
            return Ok(());
        }
        let zeros = vec![0; STEP];
        range
            .clone()
            .step_by(STEP)
            .try_for_each(|at| self.write(at, &zeros[..STEP.min((range.end - at) as usize)]))
    }

    /// Runs `action` under a record lock on one byte. It is independent of the owner's claim.
    pub fn locked<T>(
        &self,
        byte: u64,
        writing: bool,
        action: impl FnOnce() -> Result<T, Error>,
    ) -> Result<T, Error> {
        let set = |kind: i32| {
            let lock = libc::flock {
                l_type: kind as i16,
                l_whence: libc::SEEK_SET as i16,
                l_start: byte.cast_signed(),
                l_len: 1,
                l_pid: 0,
            };
            fcntl(&self.file, FcntlArg::F_OFD_SETLKW(&lock)).is_ok()
        };
        // Where a file system has no record locks, the tables' checksums still catch a race.
        let held = set(if writing {
            libc::F_WRLCK
        } else {
            libc::F_RDLCK
        });
        let outcome = action();
        if held {
            set(libc::F_UNLCK);
        }
        outcome
    }
}
