//! The directory that holds the records of all of a user's arrays.
//!
//! A record is named `unflushed-UUID-RANDOM`, so that an array and its copies have one each.
//! Release 0.1 wrote `unflushed-UUID`, for ublk only. `ublk-UUID` holds the id of the record that the
//! array's ublk device relies on. A file is changed or removed only by whoever has its lock.

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use nix::libc::O_NOFOLLOW;
use uuid::Uuid;
use uuid::fmt::Hyphenated;

use super::file::{Contents, Record};
use super::label::{DriveIdentity, Label};

const PREFIX: &str = "unflushed-";
const OWNER_ONLY: u32 = 0o600;
/// How long a process that is on its way out may keep a file locked.
const LOCK_PATIENCE: Duration = Duration::from_secs(10);
const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// No client is taken to wait for a server for longer.
const LONGEST_WAIT: Duration = Duration::from_secs(30 * 24 * 3600);

/// A file that is locked for as long as this lives.
pub struct Locked {
    pub file: File,
    pub path: PathBuf,
}

impl Locked {
    /// Makes the file if it is missing. `None` if another process has the lock, or has just
    /// removed the file.
    pub fn open(path: PathBuf) -> io::Result<Option<Self>> {
        let named =
            |error: io::Error| io::Error::new(error.kind(), format!("{}: {error}", path.display()));
        let mut options = File::options();
        options.read(true).write(true).create(true).mode(OWNER_ONLY);
        let file = (options.custom_flags(O_NOFOLLOW).open(&path)).map_err(named)?;
        match file.try_lock() {
            Ok(()) => Ok((file.metadata()?.nlink() > 0).then_some(Self { file, path })),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(named(error)),
        }
    }

    pub fn remove(&self) {
        // Once this file has no name, the path may lead to another's.
        if self.file.metadata().is_ok_and(|it| it.nlink() > 0) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// Repeats an attempt at a lock until its last holder has had the time to end.
pub fn await_lock<T>(mut attempt: impl FnMut() -> io::Result<Option<T>>) -> io::Result<T> {
    let started = Instant::now();
    while started.elapsed() < LOCK_PATIENCE {
        if let Some(locked) = attempt()? {
            return Ok(locked);
        }
        thread::sleep(POLL_INTERVAL);
    }
    Err(io::Error::other(
        "another process serves a copy of the array",
    ))
}

/// A record as it was when it was looked at without its lock.
pub struct Found {
    path: PathBuf,
    array: Uuid,
    pub contents: Contents,
}

impl Found {
    fn at(path: PathBuf) -> Option<Self> {
        let name = path.file_name()?.to_str()?.strip_prefix(PREFIX)?;
        let array = Uuid::parse_str(name.get(..Hyphenated::LENGTH)?).ok()?;
        let contents = Contents::read(&File::open(&path).ok()?);
        Some(Self {
            path,
            array,
            contents,
        })
    }

    fn is_of_first_release(&self) -> bool {
        self.path.ends_with(format!("{PREFIX}{}", self.array))
    }
}

pub struct Directory(pub PathBuf);

impl Directory {
    pub fn device_path(&self, array: Uuid) -> PathBuf {
        self.0.join(format!("ublk-{array}"))
    }

    /// The id of the record that the array's ublk device relies on.
    pub fn device_record(&self, array: Uuid) -> Option<u64> {
        let mut id = [0; 8];
        let file = File::open(self.device_path(array)).ok()?;
        file.read_exact_at(&mut id, 0).ok()?;
        Some(u64::from_le_bytes(id))
    }

    fn records(&self) -> impl Iterator<Item = Found> {
        let all = fs::read_dir(&self.0).into_iter().flatten().flatten();
        let files = all.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_file()));
        files.filter_map(|entry| Found::at(entry.path()))
    }

    /// The newest record of the array on these drives. One without a label is only `for_device`.
    pub fn find(&self, array: Uuid, drives: &[DriveIdentity], for_device: bool) -> Option<Found> {
        let fits = |found: &Found| match &found.contents.label {
            Some(label) => label.fits(drives) && !label.is_of_another_boot(),
            None => for_device && found.is_of_first_release(),
        };
        let ours = self.records().filter(|it| it.array == array && fits(it));
        ours.max_by_key(|found| found.contents.epoch())
    }

    /// Locks the record that [`Self::find`] gives, or else a new file.
    pub fn claim(
        &self,
        array: Uuid,
        drives: &[DriveIdentity],
        for_device: bool,
    ) -> io::Result<Record> {
        let fresh = || (self.0).join(format!("{PREFIX}{array}-{:016x}", crate::base::random_id()));
        let path = || (self.find(array, drives, for_device)).map_or_else(fresh, |it| it.path);
        await_lock(|| Locked::open(path())).map(|locked| Record::new(locked, array))
    }

    /// Removes the records that no server has, and that no client can need.
    pub fn sweep(&self) {
        for found in self.records().filter(|it| self.staleness(it).is_some()) {
            let Ok(Some(locked)) = Locked::open(found.path.clone()) else {
                continue;
            };
            // A server may have come and gone since the first look.
            let contents = Contents::read(&locked.file);
            let found = Found { contents, ..found };
            if let Some(reason) = self.staleness(&found) {
                if found.contents.may_hold_changes() {
                    let array = found.array;
                    log::warn!("dropping unflushed writes to array {array}: {reason}");
                }
                locked.remove();
            }
        }
    }

    fn staleness(&self, found: &Found) -> Option<&'static str> {
        let age = fs::metadata(&found.path).and_then(|file| file.modified());
        let is_old = age.is_ok_and(|time| time.elapsed().is_ok_and(|age| age > LONGEST_WAIT));
        let by_age = is_old.then_some("it has not been served for 30 days");
        let Some(label) = &found.contents.label else {
            let is_unknown = found.is_of_first_release() || found.contents.is_of_other_version();
            return if is_unknown && !found.contents.is_missing() {
                by_age
            } else {
                Some("their record is damaged")
            };
        };
        if label.is_of_another_boot() {
            Some("the machine has been restarted")
        } else if self.is_relied_on(found.array, label) {
            None
        } else if !found.contents.may_hold_changes() {
            Some("there are none")
        } else if label.has_lost_its_drives() {
            Some("its images are gone")
        } else {
            by_age
        }
    }

    /// A ublk device needs even an empty record, to show that nobody else has written.
    fn is_relied_on(&self, array: Uuid, label: &Label) -> bool {
        self.device_record(array) == Some(label.id)
    }
}
