//! The record of unflushed writes, for the drives that this process has open.

use std::sync::Arc;

use shingle_driver::export::{BlockDevice, DriveIdentity, WriteRecord};
use shingle_driver::{Health, OpenOptions};

use super::lock;
use super::open_array::OpenArray;
use super::open_drive::OpenDrive;
use crate::control::runtime_directory;
use crate::failure::{Failure, Outcome};

/// Dropping it removes the record, unless the next server needs that.
pub struct Recording {
    record: WriteRecord,
    /// If not, only what the last server left is restored.
    is_wanted: bool,
}

impl Recording {
    /// The array must then be opened on `drives` with `options`.
    pub fn prepare(drives: &[OpenDrive], is_wanted: bool, options: &mut OpenOptions) -> Self {
        let record = WriteRecord::new(runtime_directory(), identities(drives), options);
        Self { record, is_wanted }
    }

    pub fn record(&self) -> &WriteRecord {
        &self.record
    }

    /// Restores the last server's unflushed writes, and returns what to serve in place of `volume`.
    pub fn start(
        &self,
        open_array: &OpenArray,
        volume: Arc<dyn BlockDevice>,
    ) -> Outcome<Arc<dyn BlockDevice>> {
        let started = if self.is_wanted {
            self.record.keep(volume, has_failed(open_array))
        } else {
            (self.record.replay_only(&*volume, has_failed(open_array))).map(|()| volume)
        };
        started
            .map_err(|error| Failure::Device(format!("cannot restore unflushed writes: {error}")))
    }

    /// Notes the drives that have joined the array.
    pub fn follow(&self, open_array: &OpenArray) {
        let joined = lock(&open_array.drives).joined.clone();
        self.record.add_drives(&identities(&joined));
    }
}

impl Drop for Recording {
    fn drop(&mut self) {
        self.record.finish();
    }
}

/// Tells whether the array has lost more drives than it can spare.
pub fn has_failed(open_array: &OpenArray) -> impl Fn() -> bool + Send + Sync + 'static {
    let array = Arc::clone(open_array.array());
    move || array.status().state == Health::Failed
}

fn identities(drives: &[OpenDrive]) -> Vec<DriveIdentity> {
    drives.iter().filter_map(identity).collect()
}

/// `None` for an image whose path leads elsewhere by now.
fn identity(drive: &OpenDrive) -> Option<DriveIdentity> {
    let (device, serial) = (&drive.device, drive.serial());
    if device.emulator.is_none() && !serial.is_empty() {
        return Some(DriveIdentity::named(serial));
    }
    if device.path.is_file() {
        let image = DriveIdentity::of_image(&device.path).ok();
        return image.filter(|_| drive.is_at(&device.path));
    }
    // An emulator on a disk has the serial number of its copies, so the disk's address must do.
    Some(DriveIdentity::named(&format!(
        "{serial} {:?}",
        drive.key()?
    )))
}
