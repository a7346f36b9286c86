//! Keeps the changes that a server has answered across its death.
//!
//! A client that reconnects, or a ublk device that gets a new server, does not send them again, and
//! takes its next flush to cover them. So each is in a [file](mod@file) until a flush does cover it, and
//! the next server makes it again before it answers anything. That server uses the file only if it
//! is [labelled](label) with its drives and this boot of the machine, and the array's epoch shows
//! that nobody has written in between.

pub(super) mod directory;
pub(super) mod file;
pub(super) mod kept;
pub(super) mod label;
#[cfg(test)]
mod tests;

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::{fmt, io};

use uuid::Uuid;

use super::BlockDevice;
use crate::OpenOptions;
use crate::base::epochs::{Epoch, EpochObserver};
use directory::Directory;
use file::{Doubt, LARGEST_RING, Record};
use kept::{IsAway, Kept};
pub use label::DriveIdentity;

/// The record of an array's unflushed writes. Its clones are the same record.
#[derive(Clone)]
pub struct WriteRecord(pub(super) Arc<Setup>);

pub(super) struct Setup {
    /// Or why there is none.
    pub directory: Result<Directory, String>,
    drives: Vec<DriveIdentity>,
    read_only: bool,
    /// Whether a ublk device will rely on the record.
    pub for_device: AtomicBool,
    /// Set once the array's drives have been put together.
    record: OnceLock<Result<Arc<Record>, String>>,
}

impl WriteRecord {
    /// Open the array on `drives` with `options` afterwards. The record is kept in `directory`,
    /// which should be in memory, and which nobody else may be able to write to. If there is no such
    /// place, give the reason instead.
    pub fn new(
        directory: Result<PathBuf, String>,
        drives: Vec<DriveIdentity>,
        options: &mut OpenOptions,
    ) -> Self {
        let setup = Arc::new(Setup {
            directory: directory.map(Directory),
            drives,
            read_only: options.read_only,
            for_device: AtomicBool::new(false),
            record: OnceLock::new(),
        });
        let shared = Arc::clone(&setup);
        options.observer = EpochObserver(Some(Arc::new(move |epoch| {
            if let Epoch::Found(array, _) = epoch {
                shared.record.get_or_init(|| shared.claim(array));
            }
            if let Some(record) = shared.record() {
                record.note_epoch(epoch);
            }
        })));
        Self(setup)
    }

    /// Makes the changes again that the last server left, and returns the volume to serve in place
    /// of `device`. No change may go past that. If there is no place for the record, it flushes
    /// each change instead. `is_away` tells whether the array has lost more drives than it can spare.
    pub fn keep(
        &self,
        device: Arc<dyn BlockDevice>,
        is_away: impl Fn() -> bool + Send + Sync + 'static,
    ) -> io::Result<Arc<dyn BlockDevice>> {
        if device.is_read_only() {
            return Ok(device);
        }
        Ok(Arc::new(self.0.restart(device, Arc::new(is_away))?))
    }

    /// Like [`Self::keep`], for a server that records nothing and serves `device` itself.
    pub fn replay_only(
        &self,
        device: &dyn BlockDevice,
        is_away: impl Fn() -> bool,
    ) -> io::Result<()> {
        if let Some(record) = self.0.record().filter(|_| !device.is_read_only()) {
            catch_up(record, device, &is_away)?;
            record.remove();
        }
        Ok(())
    }

    /// Tells of the array's drives, so that the next server knows those that have joined it.
    pub fn add_drives(&self, drives: &[DriveIdentity]) {
        if let Some(Err(error)) = self.0.record().map(|record| record.add_drives(drives)) {
            log::warn!("cannot name a drive in the record of unflushed writes: {error}");
        }
    }

    /// Removes the record if no later server needs it. Flush the served volume first.
    pub fn finish(&self) {
        let (Ok(directory), Some(record)) = (&self.0.directory, self.0.record()) else {
            return;
        };
        record.remove_unless_needed(|array| directory.device_record(array));
    }
}

impl fmt::Debug for WriteRecord {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut record = formatter.debug_struct("WriteRecord");
        (record.field("drives", &self.0.drives)).finish_non_exhaustive()
    }
}

impl Setup {
    fn claim(&self, array: Uuid) -> Result<Arc<Record>, String> {
        let directory = self.directory.as_ref()?;
        let for_device = self.for_device.load(SeqCst);
        let found = || directory.find(array, &self.drives, for_device);
        if self.read_only && found().is_some_and(|it| it.contents.may_hold_changes()) {
            log::warn!(
                "the last server left unflushed writes, which only a server that may write restores"
            );
        }
        if self.read_only && !for_device {
            return Err("the array is read-only".into());
        }
        let record = directory.claim(array, &self.drives, for_device);
        directory.sweep();
        record.map(Arc::new).map_err(|error| error.to_string())
    }

    pub fn record(&self) -> Option<&Arc<Record>> {
        self.record.get()?.as_ref().ok()
    }

    /// Serves `device` with an empty record, once it has all that the old one held.
    pub fn restart(&self, device: Arc<dyn BlockDevice>, is_away: IsAway) -> io::Result<Kept> {
        let claimed = self.record.get();
        let claimed =
            claimed.ok_or_else(|| io::Error::other("the array was opened with other options"))?;
        let is_whole = (self.record()).map_or(Ok(true), |it| catch_up(it, &*device, &*is_away))?;
        let begun = claimed.clone().and_then(|record| {
            let begun = record.begin(LARGEST_RING, &self.drives);
            begun.map(|()| record).map_err(|error| error.to_string())
        });
        if let Err(cause) = &begun
            && !device.is_read_only()
        {
            log::warn!(
                "every write is flushed at once, which is slow, since unflushed writes cannot be \
                 recorded: {cause}"
            );
        }
        let kept = Kept::new(device, begun.ok(), is_away)?;
        Ok(if is_whole { kept } else { kept.after_a_loss() })
    }
}

/// Makes the recorded changes again. Returns `false` if some are lost, and clients should be told.
fn catch_up(
    record: &Record,
    device: &dyn BlockDevice,
    is_away: &dyn Fn() -> bool,
) -> io::Result<bool> {
    if !record.came_with_changes() || device.is_read_only() {
        return Ok(true);
    }
    match kept::replay(record, device) {
        Ok(0) => Ok(true),
        Ok(count) => {
            log::warn!("restored {count} unflushed writes that the last server had answered");
            Ok(true)
        }
        // The next server may find the drives again.
        Err(error) if is_away() => Err(error),
        Err(error) => {
            log::error!(
                "writes that the last server had answered may be lost, as in a power cut: {error}. \
                 Restart any client that was connected to it"
            );
            // Whoever used the array in between has taken it from its clients, so the next
            // client is most likely a new one.
            Ok(matches!(error.downcast(), Ok(Doubt::WrittenMeanwhile)))
        }
    }
}
