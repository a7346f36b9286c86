//! A native block device, `/dev/ublkbN`, through the kernel's ublk driver.

mod claim;
mod name;
mod node;
mod owner;
mod queue;
mod recovery;

use std::fmt;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use libublk::UblkError;
use uuid::Uuid;

use super::record::kept::Kept;
use super::{BlockDevice, WriteRecord};
use claim::Claim;
pub use node::UblkNode;
use owner::{Event, Origin, Owner};
use queue::Bell;
pub use recovery::UblkRecovery;

const CONTROL_NODE: &str = "/dev/ublk-control";
/// The name under which ublk tools list our devices.
const TARGET_NAME: &str = "shingle";
/// ublk counts in sectors of this size, whatever the block size.
const SECTOR_BYTES: u32 = 512;
/// udev opens a device for a moment after each change, which is no reason to keep it.
const SECOND_LOOK: Duration = Duration::from_millis(500);

/// A block device node backed by a [`BlockDevice`]. Dropping it finishes the requests under way
/// and removes the node; the device is then idle, but not flushed.
///
/// The node grows with the device, from Linux 6.16 on.
pub struct UblkServer {
    node: UblkNode,
    path: PathBuf,
    volume: Arc<dyn BlockDevice>,
    /// Set if the node can outlive this server.
    kept: Option<(Kept, WriteRecord, Arc<Claim>)>,
    bell: Arc<Bell>,
    events: mpsc::Sender<Event>,
    owner: Option<JoinHandle<()>>,
}

impl UblkServer {
    /// Tells whether the kernel offers ublk to this process.
    pub fn check() -> io::Result<()> {
        let opened = File::options().read(true).write(true).open(CONTROL_NODE);
        opened.map(drop).map_err(|error| {
            let reason = match error.kind() {
                io::ErrorKind::NotFound => {
                    "this kernel has no ublk; try `modprobe ublk_drv`. If there is no such module, as in Debian 12's \
                     default kernel, install and boot another, such as the package linux-image-6.12-amd64".into()
                }
                io::ErrorKind::PermissionDenied => "ublk needs root".into(),
                _ => format!("cannot open {CONTROL_NODE}: {error}"),
            };
            io::Error::new(error.kind(), reason)
        })
    }

    /// Creates the node and serves it on threads of its own. It ends with this server: see
    /// [`UblkRecovery`] for one that does not.
    pub fn start(device: Arc<dyn BlockDevice>) -> io::Result<Self> {
        let (array, recoverable) = (None, false);
        Self::launch(device, Origin::New { array, recoverable })
    }

    /// Like [`Self::start`], and names the node `/dev/shingle/UUID` after `array`. A node that
    /// waits for that array is deleted. If a copy of the array has the name, it keeps it.
    pub fn start_named(array: Uuid, device: Arc<dyn BlockDevice>) -> io::Result<Self> {
        if UblkNode::of(array).is_some_and(|node| node.server().is_some()) {
            return Self::start(device);
        }
        recovery::give_up(array, "this server keeps no record of unflushed writes")?;
        let (array, recoverable) = (Some(array), false);
        Self::launch(device, Origin::New { array, recoverable })
    }

    fn launch(device: Arc<dyn BlockDevice>, origin: Origin) -> io::Result<Self> {
        Self::check()?;
        let owner = Owner {
            device: Arc::clone(&device),
            bell: Arc::new(Bell::new()?),
            events: mpsc::channel(),
        };
        let (bell, events) = (Arc::clone(&owner.bell), owner.events.0.clone());
        let (report, started) = mpsc::channel();
        let owner = thread::Builder::new().name("ublk".into()).spawn(move || {
            if let Err(error) = owner.run(&origin, |node| drop(report.send(Ok(node)))) {
                let _ = report.send(Err(refusal(&error)));
            }
        })?;
        let node = started.recv().map_err(io::Error::other)??;
        Ok(Self {
            node,
            path: node.path(),
            volume: device,
            kept: None,
            bell,
            events,
            owner: Some(owner),
        })
    }

    /// The node, such as `/dev/ublkb0`.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The volume for other exports. A change that went past it could be undone by a recovery.
    pub fn volume(&self) -> Arc<dyn BlockDevice> {
        Arc::clone(&self.volume)
    }

    /// Whether the node is gone, because another program deleted it.
    pub fn has_ended(&self) -> bool {
        self.owner.as_ref().is_none_or(JoinHandle::is_finished)
    }

    /// Stops serving, if the node is in use and can outlive this server, and returns whether it
    /// did. Its requests then wait for the next server, which can start once this process has ended.
    pub fn leave_if_in_use(&mut self) -> bool {
        let still_in_use = || {
            thread::sleep(SECOND_LOOK);
            self.node.is_in_use()
        };
        let wanted = |_: &_| !self.has_ended() && self.node.is_in_use() && still_in_use();
        let Some((kept, ..)) = self.kept.clone().filter(wanted) else {
            return false;
        };
        self.bell.begin_leaving();
        self.end(Event::Leave);
        self.kept = None;
        // What this does not flush stays in the record.
        let _ = kept.flush();
        true
    }

    fn end(&mut self, how: Event) {
        if let Some((kept, ..)) = &self.kept {
            kept.release();
        }
        let _ = self.events.send(how);
        drop(self.owner.take().map(JoinHandle::join));
    }
}

impl Drop for UblkServer {
    fn drop(&mut self) {
        self.end(Event::Delete);
        if let Some((kept, record, claim)) = &self.kept {
            claim.end();
            // What this does not flush stays in the record, for clients of other exports.
            let _ = kept.flush();
            record.finish();
        }
    }
}

impl fmt::Debug for UblkServer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut server = formatter.debug_struct("UblkServer");
        server.field("path", &self.path).finish_non_exhaustive()
    }
}

fn refusal(error: &UblkError) -> io::Error {
    io::Error::other(format!("the kernel refused ublk: {error:?}"))
}
