//! Where a drive sits, and the light there. This reads only sysfs, so it wakes no drive.

use std::path::{Path, PathBuf};
use std::{fs, io};

use super::machine::{Sysfs, attribute, entries};

/// What the kernel knows of a drive and its place. Nothing is known of an image.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Bay {
    /// The disk's node, such as `/dev/sdc`.
    pub disk: Option<PathBuf>,
    pub model: Option<String>,
    /// Its slot's folder, if it is in an enclosure that the kernel manages.
    component: Option<PathBuf>,
}

impl Bay {
    pub fn of(node: &Path) -> Self {
        let sysfs = fs::metadata(node)
            .map(|it| Sysfs::of(&it))
            .unwrap_or_default();
        let bay = sysfs
            .device()
            .map(|it| Self::of_device(&it))
            .unwrap_or_default();
        Self {
            disk: sysfs.disk_node(),
            ..bay
        }
    }

    fn of_device(folder: &Path) -> Self {
        let is_link = |entry: &PathBuf| {
            entry
                .file_name()
                .is_some_and(|it| it.as_encoded_bytes().starts_with(b"enclosure_device:"))
        };
        Self {
            disk: None,
            model: attribute(folder, "model"),
            component: entries(folder)
                .into_iter()
                .find(is_link)
                .and_then(|it| fs::canonicalize(it).ok()),
        }
    }

    /// Such as `slot 7 of enclosure 0x500056b36789abff`.
    pub fn place(&self) -> Option<String> {
        let (component, name) = (self.component.as_deref()?, |it: &Path| {
            Some(it.file_name()?.to_string_lossy().into_owned())
        });
        let (slot, enclosure) = (
            attribute(component, "slot").or_else(|| name(component))?,
            component.parent()?,
        );
        Some(format!(
            "slot {slot} of enclosure {}",
            attribute(enclosure, "id").or_else(|| name(enclosure))?
        ))
    }

    /// Switches the slot's light. `None` if there is no enclosure.
    pub fn light(&self, is_on: bool) -> Option<io::Result<()>> {
        Some(fs::write(
            self.component.as_ref()?.join("locate"),
            if is_on { "1" } else { "0" },
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_drive_leads_to_its_slot_and_light() {
        let sysfs = tempfile::tempdir().unwrap();
        let (device, slot) = (
            sysfs.path().join("0:0:3:0"),
            sysfs.path().join("0:0:9:0/Disk 07"),
        );
        fs::create_dir(&device)
            .and(fs::create_dir_all(&slot))
            .unwrap();
        assert!(Bay::of_device(&device).light(true).is_none());
        std::os::unix::fs::symlink(&slot, device.join("enclosure_device:Disk 07")).unwrap();
        assert_eq!(
            Bay::of_device(&device).place().unwrap(),
            "slot Disk 07 of enclosure 0:0:9:0"
        );
        fs::write(slot.join("slot"), "7\n").unwrap();
        fs::write(slot.join("../id"), "0x5000\n").unwrap();
        let bay = Bay::of_device(&device);
        assert_eq!(bay.place().unwrap(), "slot 7 of enclosure 0x5000");
        for (is_on, written) in [(true, "1"), (false, "0")] {
            bay.light(is_on).unwrap().unwrap();
            assert_eq!(attribute(&slot, "locate").unwrap(), written);
        }
    }
}
