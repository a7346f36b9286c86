//! The right to serve or delete an array's ublk device.

use std::io;
use std::os::unix::fs::FileExt;

use uuid::Uuid;

use crate::export::record::directory::{Directory, Locked};

/// The lock on the file that names the record which the device relies on.
pub struct Claim(Locked);

impl Claim {
    /// `None` if another process has it.
    pub fn take(directory: &Directory, array: Uuid) -> io::Result<Option<Self>> {
        Ok(Locked::open(directory.device_path(array))?.map(Self))
    }

    pub fn rely_on(&self, record_id: u64) -> io::Result<()> {
        self.0.file.write_all_at(&record_id.to_le_bytes(), 0)
    }

    /// Notes that the device is gone.
    pub fn end(&self) {
        self.0.remove();
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        if self.0.file.metadata().is_ok_and(|file| file.len() == 0) {
            self.end();
        }
    }
}
