//! Looking for an array's drives under whatever names they come back with.
//!
//! A search only reads labels. It remembers each drive that is of no use, and leaves it alone until
//! it is plugged in again, so the machine's other drives can sleep.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use shingle_driver::supervisor::{Found, Retry};
use shingle_driver::{DiskError, Label, MemberState, MemberStatus, Status, identify};

use super::drives::Drives;
use super::open_drive::{OpenDrive, state_of};
use crate::control::Key;
use crate::drives::{Access, Cause, Link, cached_serial, scsi_disks, sysfs_folder};

/// The pause before a drive that did not answer is asked again. It doubles each time.
const FIRST_PAUSE: Duration = Duration::from_millis(500);
/// The longest pause, if asking is harmless or the array cannot work without an answer.
const SHORT_PAUSE: Duration = Duration::from_secs(2);
/// Otherwise: a command to a hung drive can make the kernel reset the adapter that others share.
const LONG_PAUSE: Duration = Duration::from_secs(600);

/// A drive under one name, from when it is plugged in until it is unplugged.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Appearance {
    pub path: PathBuf,
    pub key: Key,
    /// The inode of a device's folder in sysfs, which is new each time. `None` for a file.
    arrival: Option<u64>,
}

impl Appearance {
    fn of(path: PathBuf) -> Option<Self> {
        let file = fs::metadata(&path).ok()?;
        let arrival = match sysfs_folder(&file) {
            Some(folder) => Some(fs::metadata(folder).map_or(0, |it| it.ino())),
            None if file.is_file() => None,
            None => return None,
        };
        let key = Key::of_drive(&path)?;
        Some(Self { path, key, arrival })
    }

    pub fn is_file(&self) -> bool {
        self.arrival.is_none()
    }
}

#[derive(Clone, Copy)]
enum Verdict {
    /// It is not the array's, or the user left it out.
    Stranger,
    /// It is the array's, and cannot have its slot back.
    Refused,
    Later {
        when: Instant,
        pause: Duration,
    },
}

pub struct Search {
    link: Link,
    named: Vec<PathBuf>,
    /// Directories in which every entry counts.
    scanned: Vec<PathBuf>,
    verdicts: HashMap<Appearance, Verdict>,
    /// What the last search gave, and whether the array had failed then.
    found: Vec<(Found, Appearance)>,
    had_failed: bool,
}

impl Search {
    /// A search for an array that was given as `named` drives, or else found in the `scanned`
    /// directories, or else among the machine's drives.
    ///
    /// With named drives it also covers the directories of images, and the machine's drives if any
    /// is a device. What is there already and was not named has been left out, and stays out.
    pub fn new(named: &[PathBuf], scanned: &[PathBuf], link: Link) -> Self {
        let mut search = Self {
            link,
            named: named.into(),
            scanned: scanned.into(),
            verdicts: HashMap::new(),
            found: Vec::new(),
            had_failed: false,
        };
        if !named.is_empty() {
            let others = search.drives(&[]).into_iter();
            let others = others.filter(|drive| !named.contains(&drive.path));
            search.verdicts = others.map(|it| (it, Verdict::Stranger)).collect();
        }
        search
    }

    /// Each drive in reach once, by a name in `own` if it has one.
    fn drives(&self, own: &[PathBuf]) -> Vec<Appearance> {
        let given = own.iter().chain(&self.named).cloned();
        let scanned = self.scanned.iter().flat_map(|it| entries(it));
        let images = self.named.iter().filter(|path| !is_device(path));
        let directories: HashSet<_> = images.filter_map(|path| path.parent()).collect();
        let beside = directories.into_iter().flat_map(entries);
        let is_by_uuid = self.named.is_empty() && self.scanned.is_empty();
        let machine = (is_by_uuid || self.named.iter().any(|it| is_device(it))).then(scsi_disks);
        let paths = (given.chain(scanned))
            .chain(beside.filter(|path| path.is_file()))
            .chain(machine.into_iter().flatten());
        let mut seen = HashSet::new();
        let drives = paths.filter_map(Appearance::of);
        drives.filter(|it| seen.insert(it.key.clone())).collect()
    }

    /// Reads the labels that are due, and gives the array's drives that are not at work. Once it
    /// `has_failed` that is all of them, and the search makes only short pauses.
    pub fn for_array(&mut self, status: &Status, held: &Drives, has_failed: bool) -> Vec<Found> {
        if std::mem::replace(&mut self.had_failed, has_failed) != has_failed {
            (self.verdicts).retain(|_, verdict| matches!(verdict, Verdict::Stranger));
        }
        let replacement = status
            .reshaping
            .as_ref()
            .and_then(|it| it.replacement.as_deref());
        let works = |it: &&OpenDrive| {
            let name = it.disk.name();
            !has_failed
                && (state_of(status, name).is_some_and(MemberState::works)
                    || replacement == Some(name))
        };
        let busy = held.spares.iter().chain(held.joined.iter().filter(works));
        let busy: Vec<_> = busy.filter_map(OpenDrive::key).collect();
        self.verdicts.retain(|it, _| !busy.contains(&&it.key));
        self.found.clear();
        if !has_failed && status.members.iter().all(|it| it.state.works()) {
            return Vec::new();
        }
        let own: Vec<_> = held
            .joined
            .iter()
            .map(|it| it.device.path.clone())
            .collect();
        let drives = self.drives(&own);
        let present: HashSet<_> = drives.iter().map(|drive| &drive.key).collect();
        self.verdicts.retain(|it, _| present.contains(&it.key));
        for drive in drives.iter().filter(|drive| !busy.contains(&&drive.key)) {
            match self.verdicts.get(drive) {
                None => {}
                Some(Verdict::Later { when, .. }) if *when <= Instant::now() => {}
                Some(_) => continue,
            }
            let is_expected = own.contains(&drive.path) || self.named.contains(&drive.path);
            match self.read_label(drive) {
                Some(Some((label, serial))) if label.uuid == status.uuid => {
                    let name = drive.path.display().to_string();
                    let is_original =
                        |it: &OpenDrive| it.serial() == serial && it.is_at(&it.device.path);
                    if drive.is_file() && !is_expected && held.joined.iter().any(is_original) {
                        log::warn!("not using {name}: it is a copy of a member");
                        self.verdicts.insert(drive.clone(), Verdict::Refused);
                    } else {
                        self.found
                            .push((Found::new(name, label.slot, serial), drive.clone()));
                    }
                }
                Some(_) => drop(self.verdicts.insert(drive.clone(), Verdict::Stranger)),
                None => self.back_off(drive, has_failed || (drive.is_file() && is_expected)),
            }
        }
        self.found.iter().map(|(found, _)| found.clone()).collect()
    }

    /// Where a drive of the last search is.
    pub fn appearance(&self, found: &Found) -> Option<&Appearance> {
        self.found.iter().find(|it| it.0 == *found).map(|it| &it.1)
    }

    pub fn defer(&mut self, found: &Found, retry: Retry) {
        match (self.appearance(found).cloned(), retry) {
            (Some(drive), Retry::After(pause)) => self.postpone(&drive, pause),
            (Some(drive), Retry::Never) => _ = self.verdicts.insert(drive, Verdict::Refused),
            (Some(drive), _) => self.back_off(&drive, false),
            (None, _) => {}
        }
    }

    /// The label and the serial number, if it has a label. `None` if the drive does not answer.
    #[allow(clippy::option_option)]
    fn read_label(&self, drive: &Appearance) -> Option<Option<(Label, String)>> {
        log::debug!("reading the label of {}", drive.path.display());
        let device = match self.link.open_member(&drive.path, Access::ReadOnly) {
            Ok(device) => device,
            // A file may still be on its way here.
            Err(error) if error.cause == Cause::NotADrive && !drive.is_file() => return Some(None),
            Err(_) => return None,
        };
        match identify(&device.drive) {
            Ok(label) => Some(label.map(|label| (label, device.drive.info().serial.clone()))),
            Err(DiskError::Drive(_)) => None,
            Err(_) => Some(None),
        }
    }

    /// Leaves a drive alone for twice as long as the last time.
    fn back_off(&mut self, drive: &Appearance, briefly: bool) {
        let longest = if briefly { SHORT_PAUSE } else { LONG_PAUSE };
        let pause = match self.verdicts.get(drive) {
            Some(Verdict::Later { pause, .. }) => (2 * *pause).clamp(FIRST_PAUSE, longest),
            _ => FIRST_PAUSE,
        };
        self.postpone(drive, pause);
    }

    fn postpone(&mut self, drive: &Appearance, pause: Duration) {
        let when = Instant::now() + pause;
        (self.verdicts).insert(drive.clone(), Verdict::Later { when, pause });
    }
}

/// Where those of the missing members are that lie beside the `named` drives, by slot. Of the
/// machine's drives, it asks only one that the kernel knows by a missing member's serial number.
pub fn find_unlisted(status: &Status, named: &[PathBuf], link: Link) -> Vec<(usize, String)> {
    let mut missing = status.members.clone();
    missing.retain(|member| member.state == MemberState::Missing);
    if missing.is_empty() || named.is_empty() {
        return Vec::new();
    }
    let slot_of = |serial: &str| {
        let mut members = missing.iter();
        Some(
            members
                .find(|it| it.serial.as_deref() == Some(serial))?
                .slot,
        )
    };
    let search = Search::new(named, &[], link);
    let identified = |drive: &Appearance| {
        if !drive.is_file() {
            slot_of(&cached_serial(&drive.path)?)?;
        }
        let (label, serial) = search.read_label(drive)??;
        // Older formats keep no serial numbers, and never renumber their members.
        let unknown = |it: &&MemberStatus| it.serial.is_none() && it.slot == label.slot;
        let slot = slot_of(&serial).or_else(|| Some(missing.iter().find(unknown)?.slot))?;
        (label.uuid == status.uuid).then(|| (slot, drive.path.display().to_string()))
    };
    let mut found: Vec<_> = search.verdicts.keys().filter_map(identified).collect();
    found.sort();
    found
}

/// A node may be gone for the moment, so its place counts too.
fn is_device(path: &Path) -> bool {
    match fs::metadata(path) {
        Ok(file) => !file.is_file(),
        Err(_) => path.starts_with("/dev") && !path.starts_with("/dev/shm"),
    }
}

fn entries(directory: &Path) -> Vec<PathBuf> {
    let listing = fs::read_dir(Path::new(".").join(directory));
    let names = listing.into_iter().flatten().flatten();
    names.map(|it| directory.join(it.file_name())).collect()
}
