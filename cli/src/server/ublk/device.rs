//! The device while this process serves it.

use std::sync::Arc;
use std::time::Duration;

use shingle_driver::OpenOptions;
use shingle_driver::export::{BlockDevice, UblkRecovery, UblkServer, WriteRecord};
use uuid::Uuid;

use super::{unavailable, waiting};
use crate::failure::Outcome;
use crate::server::record::has_failed;
use crate::server::{OpenArray, Recording};

/// A device that is yet to be served.
pub struct Ublk {
    recovery: Option<UblkRecovery>,
    wait: Duration,
}

impl Ublk {
    /// The device will `wait` so long for the next server; [`Duration::MAX`] is for ever.
    pub fn prepare(wait: Duration) -> Outcome<Self> {
        UblkServer::check().map_err(unavailable)?;
        let recovery = None;
        Ok(Self { recovery, wait })
    }

    /// The array must then be opened with `options`.
    pub fn rely_on(&mut self, record: &WriteRecord, options: &mut OpenOptions) {
        let recover = || UblkRecovery::with_record(record.clone(), self.wait, options);
        self.recovery = (!self.wait.is_zero()).then(recover);
    }

    pub fn start(
        &self,
        open_array: &OpenArray,
        recording: &Recording,
        volume: Arc<dyn BlockDevice>,
    ) -> Outcome<UblkDevice> {
        let (uuid, wait) = (open_array.array().status().uuid, self.wait);
        let server = if let Some(recovery) = &self.recovery {
            if wait != Duration::MAX
                && let Err(error) = waiting::start_minder(uuid, wait)
            {
                log::warn!("without a server, the ublk device will wait for ever: {error}");
            }
            recovery.serve(uuid, volume, has_failed(open_array))
        } else {
            UblkServer::start_named(uuid, recording.start(open_array, volume)?)
        };
        let server = server.map_err(unavailable)?;
        Ok(UblkDevice { server, uuid, wait })
    }
}

/// Dropping it deletes the device, or leaves it to the next server if it is in use.
pub struct UblkDevice {
    server: UblkServer,
    uuid: Uuid,
    wait: Duration,
}

impl UblkDevice {
    pub fn path(&self) -> String {
        self.server.path().display().to_string()
    }

    /// What the other exports must serve.
    pub fn volume(&self) -> Arc<dyn BlockDevice> {
        self.server.volume()
    }

    pub fn has_ended(&self) -> bool {
        self.server.has_ended()
    }
}

impl Drop for UblkDevice {
    fn drop(&mut self) {
        if self.server.leave_if_in_use() {
            let limit = match self.wait {
                Duration::MAX => String::new(),
                wait => format!(" up to {} s", wait.as_secs()),
            };
            log::warn!(
                "{} is in use, so it waits{limit} for the next server. `shingle array stop --uuid \
                 {}` deletes it",
                self.path(),
                self.uuid
            );
        }
    }
}
