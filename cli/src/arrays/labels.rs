//! Finding out which drives belong to which array. This never writes.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};

use shingle_driver::{ArrayName, identify};
use uuid::Uuid;

use crate::control::{Key, Remote};
use crate::drives::{Access, Link, machine_drives};
use crate::failure::{Failure, Outcome};
use crate::server::OpenDrive;

/// Like [`shingle_driver::Label`].
pub struct Label {
    pub uuid: Uuid,
    pub name: Option<ArrayName>,
    pub scheme: String,
    pub slot: usize,
    pub members: usize,
}

impl Label {
    /// What the server of a sleeping member says of it, so that it need not be woken.
    fn of_sleeper(path: &Path) -> Option<Self> {
        let report = Remote::of_drive(path)?
            .status()
            .ok()
            .filter(|it| it.asleep)?;
        let is_it = |own: &str| Key::of_drive(own.as_ref()) == Key::of_drive(path);
        let member = report
            .members
            .iter()
            .find(|it| it.path.as_deref().is_some_and(is_it))?;
        Some(Self {
            uuid: report.uuid.parse().ok()?,
            name: report.name.and_then(|it| it.parse().ok()),
            scheme: report.scheme,
            slot: member.slot,
            members: report.members.len(),
        })
    }
}

impl From<shingle_driver::Label> for Label {
    fn from(label: shingle_driver::Label) -> Self {
        Self {
            uuid: label.uuid,
            name: label.name,
            scheme: label.scheme.to_string(),
            slot: label.slot,
            members: label.members,
        }
    }
}

/// The members of arrays in `directories`, or among the machine's drives.
pub fn scan(directories: &[PathBuf], link: Link) -> Outcome<Vec<(PathBuf, Label)>> {
    let mut paths = Vec::new();
    for directory in directories {
        let entries = fs::read_dir(directory).map_err(|error| {
            Failure::Usage(format!("cannot scan {}: {error}", directory.display()))
        })?;
        paths.extend(entries.flatten().map(|entry| entry.path()));
    }
    paths.sort();
    if directories.is_empty() {
        paths = machine_drives();
    }
    Ok(read_labels(paths, link))
}

pub fn read_labels(mut paths: Vec<PathBuf>, link: Link) -> Vec<(PathBuf, Label)> {
    let mut seen = HashSet::new();
    paths.retain(|path| Key::of_drive(path).is_some_and(|key| seen.insert(key)));
    // A member that --protocol does not suit must be found and refused, not taken for missing.
    let open = |path: &Path, link| OpenDrive::open(path, Access::ReadOnly, link);
    let label = |path: &Path| match open(path, link).or_else(|_| open(path, link.detecting())) {
        Ok(drive) => identify(drive.disk.drive())
            .inspect_err(|error| log::warn!("skipping {}: {error}", path.display()))
            .ok()?,
        Err(error) => {
            log::info!("skipping a drive: {error}");
            None
        }
    };
    let labelled = paths.into_iter().filter_map(|path| {
        let label = Label::of_sleeper(&path).or_else(|| label(&path).map(Label::from))?;
        Some((path, label))
    });
    labelled.collect()
}
