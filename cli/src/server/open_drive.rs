//! A drive that this process has open for an array.

use std::path::Path;
use std::sync::Arc;

use shingle_driver::{Disk, MemberState, Status, Uuid, identify};

use crate::control::Key;
use crate::drives::{Access, Device, Link, OpenError};

#[derive(Clone, Debug)]
pub struct OpenDrive {
    pub device: Arc<Device>,
    pub disk: Disk,
    key: Option<Key>,
}

impl OpenDrive {
    pub fn open(path: &Path, access: Access, link: Link) -> Result<Self, OpenError> {
        let device = link.open_member(path, access)?;
        Ok(Self {
            disk: disk_of(&device),
            key: Key::of_drive(path),
            device: Arc::new(device),
        })
    }

    pub fn key(&self) -> Option<&Key> {
        self.key.as_ref()
    }

    /// The array whose label it has.
    pub fn array(&self) -> Option<Uuid> {
        Some(identify(self.disk.drive()).ok()??.uuid)
    }

    pub fn serial(&self) -> &str {
        &self.device.drive.info().serial
    }

    /// The same handle, under the name `path` if the drive has lost its own.
    pub fn found_at(self, path: &Path) -> Self {
        if self.is_at(&self.device.path) {
            return self;
        }
        let mut device = Device::clone(&self.device);
        device.path = path.into();
        Self {
            disk: disk_of(&device),
            device: Arc::new(device),
            key: self.key,
        }
    }

    /// Whether `path` is any name of this drive.
    pub fn is_at(&self, path: &Path) -> bool {
        self.key.is_some() && self.key == Key::of_drive(path)
    }
}

pub fn disk_of(device: &Device) -> Disk {
    Disk::new(device.path.display().to_string(), device.drive.clone())
}

pub fn disks(drives: &[OpenDrive]) -> Vec<Disk> {
    drives.iter().map(|drive| drive.disk.clone()).collect()
}

/// The state of the member whose drive has this name. A drive that has failed may have left its
/// name to another.
pub fn state_of(status: &Status, name: &str) -> Option<MemberState> {
    let members = status.members.iter();
    let found = members.filter(|member| member.name.as_deref() == Some(name));
    let states = found.map(|member| member.state);
    states.min_by_key(|&state| state == MemberState::Failed)
}

impl AsRef<Disk> for OpenDrive {
    fn as_ref(&self) -> &Disk {
        &self.disk
    }
}
