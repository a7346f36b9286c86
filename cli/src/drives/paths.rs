//! The paths to a drive, and owning all of them. A dual-ported drive is two SCSI devices to the
//! kernel, each with an sg node and a disk node.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError, RwLock};
use std::time::{Duration, Instant};

use nix::fcntl::OFlag;
use zbc_sys::{Access, Data, Identity, Reply, SgIo, Transport, TransportError};

use super::machine::{Sysfs, scsi_devices};

/// Set to 1, it makes every SCSI device a drive of its own.
const ONE_PATH: &str = "SHINGLE_ONE_PATH";

/// The way out for drives whose shared identifier looks genuine.
pub(super) fn if_distinct() -> String {
    format!("If they are different drives with one identifier, set {ONE_PATH}=1")
}

/// What the kernel read of a SCSI disk when it arrived, which is the same on all its paths. This
/// sends it no command. `None` if that does not tell it from other drives.
pub fn cached_identity(node: &Path) -> Option<Identity> {
    Sysfs::of(&fs::metadata(node).ok()?).identity()
}

/// A node for each other path to the same drive, working or not.
pub fn other_paths(node: &Path) -> Vec<PathBuf> {
    let sysfs = fs::metadata(node).map(|it| Sysfs::of(&it));
    let others = sysfs.unwrap_or_default().other_paths();
    others.iter().filter_map(Sysfs::node).collect()
}

impl Sysfs {
    pub fn identity(&self) -> Option<Identity> {
        // A USB bridge has one port, and may give its own identifier to all its drives.
        if self.is_on_usb() || std::env::var_os(ONE_PATH).is_some_and(|value| value == "1") {
            return None;
        }
        let page = |name| fs::read(self.device()?.join(name)).ok();
        let identity =
            Identity::from_pages(&page("vpd_pg83")?, &page("vpd_pg80").unwrap_or_default());
        (!identity.is_bogus()).then_some(identity)
    }

    pub fn other_paths(&self) -> Vec<Self> {
        let Some(own) = self.identity() else {
            return Vec::new();
        };
        let is_same = |other: &Self| other.identity().is_some_and(|it| it.is_same_unit(&own));
        let others = scsi_devices().filter(|other| other.device() != self.device());
        others.filter(is_same).collect()
    }

    /// Waits for the commands of a killed owner, which run on after its claim has ended.
    pub fn await_idle(&self, patience: Duration) {
        const POLL: Duration = Duration::from_millis(2);
        let started = Instant::now();
        while self.is_busy() {
            if started.elapsed() > patience {
                let node = self.node().unwrap_or_default();
                return log::warn!(
                    "{}: another program keeps sending it commands",
                    node.display()
                );
            }
            std::thread::sleep(POLL);
        }
    }
}

/// One path: a node of a SCSI device, with a claim on its other node if it is owned.
pub(super) struct Claimed {
    node: SgIo,
    _other: Option<File>,
}

impl Claimed {
    pub fn open(
        path: &Path,
        is_block: bool,
        sysfs: &Sysfs,
        access: Access,
        timeout: Duration,
    ) -> io::Result<Self> {
        let mut node = SgIo::open(path, access)?;
        node.set_timeout(timeout);
        let other = if is_block {
            sysfs.sg_node()
        } else {
            sysfs.disk_node()
        };
        let other = other.filter(|_| access == Access::Exclusive);
        let other = other.map(|other| unless_unusable(claim(&other, !is_block)));
        Ok(Self {
            node,
            _other: other.transpose()?.flatten(),
        })
    }

    /// Owns a path by whichever node it has. `None` if nobody here can use that.
    pub fn own(sysfs: &Sysfs, timeout: Duration) -> io::Result<Option<Self>> {
        let (Some(node), is_block) = (sysfs.node(), sysfs.sg_node().is_none()) else {
            return Ok(None);
        };
        unless_unusable(Self::open(
            &node,
            is_block,
            sysfs,
            Access::Exclusive,
            timeout,
        ))
    }
}

/// A node that cannot be opened, as in a container that was given only another, is one that nobody
/// else here can use either.
fn unless_unusable<T>(opened: io::Result<T>) -> io::Result<Option<T>> {
    match opened {
        Err(error) if error.kind() == io::ErrorKind::ResourceBusy => Err(error),
        other => Ok(other.ok()),
    }
}

/// Claims a node as [`SgIo`] would.
pub(super) fn claim(node: &Path, is_block: bool) -> io::Result<File> {
    let flags = if is_block {
        OFlag::O_NONBLOCK | OFlag::O_EXCL
    } else {
        OFlag::O_NONBLOCK
    };
    let file = File::options()
        .read(true)
        .custom_flags(flags.bits())
        .open(node)?;
    if !is_block && matches!(file.try_lock(), Err(fs::TryLockError::WouldBlock)) {
        return Err(io::ErrorKind::ResourceBusy.into());
    }
    Ok(file)
}

/// What carries a drive's commands, and the claims that last as long.
pub(super) struct Paths {
    /// The path that was named.
    first: Route,
    identity: Option<Identity>,
    /// Empty unless the drive had several when it was opened.
    others: Mutex<Vec<Arc<Claimed>>>,
    /// The one of those that has taken over.
    current: RwLock<Option<Arc<Claimed>>>,
}

/// How commands reach a drive.
pub(super) enum Route {
    Node(Claimed),
    Emulated(shingle_emulator::Emulator),
}

impl Paths {
    pub fn transport(first: Route, sysfs: &Sysfs, others: Vec<Claimed>) -> Arc<dyn Transport> {
        let has_others = matches!(first, Route::Node(_)) && !others.is_empty();
        Arc::new(Self {
            first,
            identity: sysfs.identity().filter(|_| has_others),
            others: Mutex::new(others.into_iter().map(Arc::new).collect()),
            current: RwLock::default(),
        })
    }

    fn first(&self) -> &dyn Transport {
        match &self.first {
            Route::Node(path) => &path.node,
            Route::Emulated(emulator) => emulator,
        }
    }

    fn current(&self) -> Option<Arc<Claimed>> {
        self.current
            .read()
            .unwrap_or_else(PoisonError::into_inner)
            .clone()
    }

    /// Leaves a path that has failed for one that answers, and tells whether there is any.
    fn fail_over(&self, failed: Option<&Arc<Claimed>>) -> bool {
        let Some(identity) = &self.identity else {
            return false;
        };
        let mut others = self.others.lock().unwrap_or_else(PoisonError::into_inner);
        if self.current().as_ref().map(Arc::as_ptr) != failed.map(Arc::as_ptr) {
            return true;
        }
        // A path that has come back is a new device. Those that are held already cannot be claimed.
        let paths =
            scsi_devices().filter(|it| it.identity().is_some_and(|it| it.is_same_unit(identity)));
        others.extend(paths.filter_map(|it| Claimed::own(&it, self.timeout()).ok()?.map(Arc::new)));
        let is_other = |it: &&Arc<Claimed>| failed.is_none_or(|failed| !Arc::ptr_eq(it, failed));
        let next = others
            .iter()
            .filter(is_other)
            .find(|it| answers(&it.node))
            .cloned();
        if next.is_none() && (failed.is_none() || !answers(self.first())) {
            return false;
        }
        let name = next
            .as_ref()
            .map_or_else(|| self.name(), |it| it.node.name());
        log::warn!("{}: a path has failed, and {name} takes over", self.name());
        *self.current.write().unwrap_or_else(PoisonError::into_inner) = next;
        true
    }
}

/// Sends INQUIRY, which takes no news from the drive and does not wake it.
fn answers(path: &dyn Transport) -> bool {
    const INQUIRY: [u8; 6] = [0x12, 0, 0, 0, 36, 0];
    path.execute(&INQUIRY, Data::In(&mut [0; 36])).is_ok()
}

impl Transport for Paths {
    fn execute(&self, cdb: &[u8], data: Data<'_>) -> Result<Reply, TransportError> {
        let current = self.current();
        let path = current.as_ref().map_or(self.first(), |it| &it.node);
        let outcome = path.execute(cdb, data);
        let has_failed = match &outcome {
            Err(TransportError::Gone) => true,
            Err(TransportError::Timeout | TransportError::Adapter { .. }) => {
                self.identity.is_some() && !answers(path)
            }
            _ => false,
        };
        // As after a reset, the command may be partly done. The caller repeats it, and checks the cache.
        if has_failed && self.fail_over(current.as_ref()) {
            return Err(TransportError::Reset);
        }
        outcome
    }

    fn max_transfer(&self) -> usize {
        let others = self.others.lock().unwrap_or_else(PoisonError::into_inner);
        others
            .iter()
            .map(|it| it.node.max_transfer())
            .fold(self.first().max_transfer(), usize::min)
    }

    fn timeout(&self) -> Duration {
        self.first().timeout()
    }

    fn name(&self) -> String {
        self.first().name()
    }
}

/// A warning if two of some drives are halves of one device.
pub fn shared_device<'a>(nodes: impl Iterator<Item = &'a str>) -> Option<String> {
    let known: Vec<_> = nodes
        .filter_map(|node| Some((node, cached_identity(node.as_ref())?)))
        .collect();
    known.iter().find_map(|(one, identity)| {
        let (other, _) = known.iter().find(|(_, it)| it.shares_device_with(identity))?;
        Some(format!(
            "{one} and {other} are parts of one device, such as a drive with two actuators, and will fail together"
        ))
    })
}
