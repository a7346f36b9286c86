//! From the drives or the UUID on a command line to an array's open drives.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use nix::unistd::Pid;
use shingle_driver::{Array, ArrayName, OpenOptions, Status};
use uuid::Uuid;

use super::labels::{Label, read_labels, scan};
use crate::control::{Key, Remote};
use crate::drives::{Access, Cause, Link, OpenError, holder, refuse_repeats};
use crate::failure::{Failure, Outcome};
use crate::server::{OpenDrive, Search, array_of_device, disks, find_unlisted, state_of};

const RESCAN_INTERVAL: Duration = Duration::from_millis(500);

/// Which array a command is about.
#[derive(Debug, clap::Args)]
pub struct Members {
    /// The array's drives, in any order; leave out any that are missing
    #[arg(value_name = "DEV", required_unless_present = "uuid")]
    drives: Vec<PathBuf>,
    /// Take this array's members from the drives given, or else from a scan of the machine
    #[arg(long, value_name = "UUID|NAME")]
    uuid: Option<Designation>,
    /// The UUID that a name has led to.
    #[arg(skip)]
    resolved: OnceLock<Uuid>,
    /// Scan this directory of images instead of the machine's drives
    #[arg(long, value_name = "DIR", requires = "uuid", conflicts_with = "drives")]
    scan: Vec<PathBuf>,
    #[command(flatten)]
    pub link: Link,
}

/// What a command line calls an array.
#[derive(Clone, Debug)]
enum Designation {
    Uuid(Uuid),
    Name(ArrayName),
}

impl FromStr for Designation {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let named = |_| {
            text.parse()
                .map(Self::Name)
                .map_err(|error| format!("it is no UUID, and {error}"))
        };
        text.parse().map(Self::Uuid).or_else(named)
    }
}

/// What the drives are opened for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Inspect,
    Read,
    Write,
}

impl Purpose {
    pub fn open(self, path: &Path, link: Link) -> Result<OpenDrive, OpenError> {
        match self {
            Self::Inspect => OpenDrive::open(path, Access::ReadOnly, link),
            // A reader claims the drive too, or a writer could move the data from under it. A
            // drive that cannot be opened for writing cannot be claimed.
            Self::Read => {
                OpenDrive::open(path, Access::Exclusive, link).or_else(|error| match error.cause {
                    Cause::InUse => Err(error),
                    _ => OpenDrive::open(path, Access::ReadOnly, link),
                })
            }
            Self::Write => OpenDrive::open(path, Access::Exclusive, link),
        }
    }
}

impl Members {
    /// Whether neither drives nor an array are named, which only `array status` allows.
    pub fn means_all(&self) -> bool {
        self.drives.is_empty() && self.uuid.is_none()
    }

    /// The UUID or name as it was given.
    pub fn designation(&self) -> Option<String> {
        self.uuid.as_ref().map(|it| match it {
            Designation::Uuid(uuid) => uuid.to_string(),
            Designation::Name(name) => name.to_string(),
        })
    }

    /// Whether the scan is of the machine's drives.
    pub fn scans_machine(&self) -> bool {
        self.scan.is_empty()
    }

    /// Each array that the scan finds, with its drives.
    pub fn each_array(&self) -> Outcome<BTreeMap<Uuid, Self>> {
        let mut arrays = BTreeMap::new();
        for (path, Label { uuid, .. }) in scan(&self.scan, self.link)? {
            let array = arrays.entry(uuid).or_insert_with(|| Self {
                drives: Vec::new(),
                uuid: Some(Designation::Uuid(uuid)),
                resolved: OnceLock::new(),
                scan: Vec::new(),
                link: self.link,
            });
            array.drives.push(path);
        }
        Ok(arrays)
    }

    /// The UUID that was given, or that the name stands for. A name is looked up only once.
    pub fn uuid(&self) -> Outcome<Option<Uuid>> {
        let name = match (&self.uuid, self.resolved.get()) {
            (None, _) => return Ok(None),
            (Some(Designation::Uuid(uuid)), _) | (_, Some(uuid)) => return Ok(Some(*uuid)),
            (Some(Designation::Name(name)), None) => name,
        };
        let uuids = self.arrays_named(name)?;
        match uuids.first() {
            Some(&uuid) if uuids.len() == 1 => Ok(Some(*self.resolved.get_or_init(|| uuid))),
            Some(_) => Err(Failure::Usage(format!(
                "several arrays are named {name} ({}): give the UUID of one",
                uuids
                    .iter()
                    .map(Uuid::to_string)
                    .collect::<Vec<_>>()
                    .join(", ")
            ))),
            None => Err(Failure::Device(format!(
                "no drive that you can read belongs to an array named {name}: check that with `shingle array scan`"
            ))),
        }
    }

    fn arrays_named(&self, name: &ArrayName) -> Outcome<BTreeSet<Uuid>> {
        // A running array needs no scan, which would wake every drive of the machine.
        if self.drives.is_empty() && self.scan.is_empty() {
            let running: BTreeSet<_> = Remote::arrays_named(name)
                .chain(array_of_device(name))
                .collect();
            if !running.is_empty() {
                return Ok(running);
            }
        }
        let labels = match &self.drives[..] {
            [] => scan(&self.scan, self.link)?,
            drives => read_labels(drives.into(), self.link),
        };
        let named = labels
            .into_iter()
            .filter(|(_, it)| it.name.as_ref() == Some(name));
        Ok(named.map(|(_, it)| it.uuid).collect())
    }

    /// The process that has the array open, if there is one and it can be reached.
    pub fn remote(&self) -> Outcome<Option<Remote>> {
        let entries = self.scan.iter().flat_map(fs::read_dir).flatten().flatten();
        let drives: Vec<_> = entries
            .map(|it| it.path())
            .chain(self.drives.clone())
            .collect();
        if drives.is_empty() && !self.scan.is_empty() {
            return Ok(None);
        }
        Remote::find(&drives, self.uuid()?)
    }

    /// The process that has claimed any of the array's drives, whoever runs it.
    pub fn holder(&self) -> Outcome<Option<Pid>> {
        Ok(self.paths()?.iter().find_map(|it| holder(it)))
    }

    fn paths(&self) -> Outcome<Vec<PathBuf>> {
        self.uuid()?;
        if !self.drives.is_empty() {
            return Ok(self.drives.clone());
        }
        Ok(self
            .scan_for_members()?
            .into_iter()
            .map(|(path, _)| path)
            .collect())
    }

    pub fn includes(&self, path: &Path) -> bool {
        let key = Key::of_drive(path);
        key.is_some() && self.drives.iter().any(|drive| Key::of_drive(drive) == key)
    }

    /// The drives given that no process has open for an array.
    pub fn unused(&self) -> impl Iterator<Item = &PathBuf> {
        self.drives
            .iter()
            .filter(|path| Remote::of_drive(path).is_none())
    }

    /// The missing members that are connected but were not given, with their drives.
    pub fn unlisted(&self, status: &Status) -> Vec<(usize, String)> {
        find_unlisted(status, &self.drives, self.link)
    }

    pub fn warn_of_unlisted(&self, status: &Status) {
        for (slot, drive) in self.unlisted(status) {
            log::warn!("member {slot} is {drive}, which is not among the drives given");
        }
    }

    /// Where a server looks for drives that come back.
    pub fn search(&self) -> Search {
        Search::new(&self.drives, &self.scan, self.link)
    }

    pub fn options(&self, purpose: Purpose) -> OpenOptions {
        let mut options = OpenOptions::default();
        options.read_only = purpose != Purpose::Write;
        // Opening the drives tells of a name that leads nowhere.
        options.uuid = self.uuid().ok().flatten();
        options
    }

    /// Waits until a scan finds every member, or for `patience`.
    pub fn await_all(&self, patience: Duration) -> Outcome {
        let started = Instant::now();
        while started.elapsed() < patience {
            let found = match self.scan_for_members() {
                Err(Failure::Device(_)) => Vec::new(),
                found => found?,
            };
            let slots: HashSet<_> = found.iter().map(|(_, label)| label.slot).collect();
            if found.iter().any(|(_, label)| label.members == slots.len()) {
                break;
            }
            std::thread::sleep(RESCAN_INTERVAL);
        }
        Ok(())
    }

    /// Opens the drives. One that exists but does not work is left out with a warning.
    pub fn open(&self, purpose: Purpose) -> Outcome<Vec<OpenDrive>> {
        let paths = self.paths()?;
        refuse_repeats(&paths)?;
        let (mut drives, mut left_out) = (Vec::new(), Vec::new());
        for path in &paths {
            match purpose.open(path, self.link) {
                Ok(drive) => drives.push(drive),
                Err(error) => match error.cause {
                    Cause::InUse | Cause::Permission => return Err(error.into()),
                    // A slip of the finger must not make a member stale.
                    Cause::NotFound | Cause::NotADrive if purpose == Purpose::Write => {
                        return Err(Failure::Device(format!(
                            "{error}. If that member is lost, leave it out"
                        )));
                    }
                    _ => left_out.push(Failure::from(error)),
                },
            }
        }
        if drives.is_empty() {
            return Err(left_out.into_iter().next().unwrap_or_else(|| {
                Failure::device(
                    "no drive that you can read belongs to that array: check the UUID with \
                     `shingle array scan`",
                )
            }));
        }
        for failure in left_out {
            log::warn!("leaving out a drive: {failure}");
        }
        Ok(drives)
    }

    /// Whether `drive` would be a current or partly rebuilt member, or a replacement, beside `drives`.
    pub fn is_member(&self, drives: &[OpenDrive], drive: &OpenDrive) -> bool {
        let own = drive.array();
        if own.is_none() || !drives.iter().any(|other| other.array() == own) {
            return false;
        }
        let mut all = disks(drives);
        all.push(drive.disk.clone());
        let status = Array::inspect(&all, &self.options(Purpose::Inspect));
        let name = drive.disk.name();
        status.is_ok_and(|status| {
            state_of(&status, name).is_some()
                || status
                    .reshaping
                    .is_some_and(|it| it.replacement.as_deref() == Some(name))
        })
    }

    fn scan_for_members(&self) -> Outcome<Vec<(PathBuf, Label)>> {
        let (uuid, mut found) = (self.uuid()?, scan(&self.scan, self.link)?);
        found.retain(|(_, label)| Some(label.uuid) == uuid);
        Ok(found)
    }
}
