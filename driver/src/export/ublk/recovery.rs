//! Decides whether a server carries on with the device that an earlier one left.
//!
//! It does so only if the device's users can lose nothing by it: the record of unflushed changes is
//! whole, and nobody else has written to the array. Otherwise that device is deleted, which they
//! see as they would see a power cut.

use std::fmt::{self, Display};
use std::io;
use std::path::PathBuf;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use uuid::Uuid;

use super::claim::Claim;
use super::node::UblkNode;
use super::owner::{self, Origin};
use super::{UblkServer, name, refusal};
use crate::OpenOptions;
use crate::base::epochs::{Epoch, EpochObserver};
use crate::export::record::directory::await_lock;
use crate::export::record::file::{Doubt, Record};
use crate::export::record::kept::{self, IsAway, Kept};
use crate::export::record::label::Label;
use crate::export::{BlockDevice, WriteRecord};

/// How long the kernel may take to notice that a server has died: more than its default timeout.
const DEATH_PATIENCE: Duration = Duration::from_secs(45);
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// What lets an array's ublk device outlive its server.
pub struct UblkRecovery {
    record: WriteRecord,
    /// Set once the array's drives have been put together.
    claim: Arc<OnceLock<io::Result<Arc<Claim>>>>,
    patience: Duration,
}

impl UblkRecovery {
    /// Like [`Self::with_record`], with a record in `directory`. That record knows no drives, so it
    /// cannot tell the array from a copy of it.
    pub fn new(directory: PathBuf, patience: Duration, options: &mut OpenOptions) -> Self {
        let record = WriteRecord::new(Ok(directory), Vec::new(), options);
        Self::with_record(record, patience, options)
    }

    /// Open the array with `options` afterwards, which `record` was made with. Requests wait for up
    /// to `patience` while the array's drives are away.
    pub fn with_record(record: WriteRecord, patience: Duration, options: &mut OpenOptions) -> Self {
        record.0.for_device.store(true, SeqCst);
        let claim = Arc::new(OnceLock::new());
        let (shared, setup) = (Arc::clone(&claim), Arc::clone(&record.0));
        let observer = options.observer.clone();
        // The device must not be deleted for want of a server while the array recovers.
        options.observer = EpochObserver(Some(Arc::new(move |epoch| {
            if let Epoch::Found(array, _) = epoch {
                shared.get_or_init(|| {
                    let directory = setup.directory.as_ref();
                    let directory = directory.map_err(|cause| io::Error::other(cause.clone()))?;
                    await_lock(|| Claim::take(directory, array)).map(Arc::new)
                });
            }
            observer.tell(epoch);
        })));
        Self {
            record,
            claim,
            patience,
        }
    }

    /// Serves `device`, the volume of `array`, on the ublk device that waits for it or else on a
    /// new one. `is_away` tells whether the array has lost more drives than it can spare.
    pub fn serve(
        &self,
        array: Uuid,
        device: Arc<dyn BlockDevice>,
        is_away: impl Fn() -> bool + Send + Sync + 'static,
    ) -> io::Result<UblkServer> {
        UblkServer::check()?;
        let (setup, is_away): (_, IsAway) = (&self.record.0, Arc::new(is_away));
        let mortal = |cause: &dyn Display, volume| {
            log::warn!("the ublk device will not outlive this server: {cause}");
            UblkServer::start_named(array, volume)
        };
        let (claim, record) = match (self.claim.get(), setup.record()) {
            (None, _) => return Err(io::Error::other("the array was opened with other options")),
            (Some(Ok(claim)), Some(record)) => (claim, record),
            (Some(claim), _) => {
                let cause = claim.as_ref().err().map(ToString::to_string);
                let volume = self.record.keep(device, move || is_away())?;
                return mortal(&cause.unwrap_or(Doubt::Missing.to_string()), volume);
            }
        };
        if device.is_read_only() && record.fill() > 0.0 {
            return mortal(
                &"a read-only server cannot restore unflushed writes",
                device,
            );
        }
        let launch = |kept: &Kept, origin| {
            claim.rely_on(record.check().map_err(io::Error::other)?)?;
            let waiting = Arc::new(kept.waiting_for_drives(self.patience));
            let mut server = UblkServer::launch(waiting.clone(), origin)?;
            server.volume = Arc::new(kept.clone());
            server.kept = Some((Kept::clone(&waiting), self.record.clone(), claim.clone()));
            Ok(server)
        };
        if let Some(node) = await_death(array)? {
            let relied_on = (setup.directory.as_ref().ok()).and_then(|it| it.device_record(array));
            let resumed = catch_up(node, &*device, record, relied_on)
                .and_then(|()| Kept::new(device.clone(), Some(record.clone()), is_away.clone()))
                .and_then(|kept| launch(&kept, Origin::Waiting(array, node)));
            match resumed {
                // The next server may find the drives again.
                Err(error) if !is_away() => give_up(array, error)?,
                resumed => return resumed,
            }
        }
        let kept = setup.restart(device, is_away)?;
        if let Err(doubt) = record.check() {
            return mortal(&doubt, Arc::new(kept));
        }
        let (array, recoverable) = (Some(array), true);
        launch(&kept, Origin::New { array, recoverable })
    }
}

impl fmt::Debug for UblkRecovery {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut recovery = formatter.debug_struct("UblkRecovery");
        (recovery.field("patience", &self.patience)).finish_non_exhaustive()
    }
}

/// The array's device, if it has one, once the kernel knows that its server is gone.
fn await_death(array: Uuid) -> io::Result<Option<UblkNode>> {
    let started = Instant::now();
    loop {
        let node = UblkNode::of(array);
        let Some((path, server)) = node.and_then(|it| Some((it.path(), it.server()?))) else {
            return Ok(node);
        };
        if started.elapsed() > DEATH_PATIENCE {
            return Err(io::Error::other(format!(
                "process {server} still serves this array as {}",
                path.display()
            )));
        }
        thread::sleep(POLL_INTERVAL);
    }
}

/// Makes the volume hold all that the users of `node` were told it does.
fn catch_up(
    node: UblkNode,
    device: &dyn BlockDevice,
    record: &Record,
    relied_on: Option<u64>,
) -> io::Result<()> {
    if let Some(reason) = owner::mismatch(node, device) {
        return Err(io::Error::other(reason));
    }
    // A server without the device starts the record anew, and removes it when it stops.
    match record.check() {
        Ok(id) if id == relied_on.unwrap_or(Label::FIRST_ID) => Ok(()),
        Ok(_) => Err(io::Error::other(Doubt::WrittenMeanwhile)),
        Err(Doubt::Missing) => Err(io::Error::other(format!(
            "{}, or {}",
            Doubt::Missing,
            Doubt::WrittenMeanwhile
        ))),
        Err(doubt) => Err(io::Error::other(doubt)),
    }?;
    let (count, path) = (kept::replay(record, device)?, node.path());
    log::warn!(
        "taking over {}, with {count} unflushed writes",
        path.display()
    );
    Ok(())
}

/// Deletes the device that waits for the array, if there is one.
pub(super) fn give_up(array: Uuid, reason: impl Display) -> io::Result<()> {
    let Some(node) = UblkNode::of(array) else {
        return Ok(());
    };
    log::error!(
        "cannot carry on with {}: {reason}. It fails as in a power cut: unmount it, and mount {} \
         again",
        node.path().display(),
        name::path(array).display()
    );
    name::remove(array);
    node.delete().map_err(|error| refusal(&error))
}
