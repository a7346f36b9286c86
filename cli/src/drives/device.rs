//! From a DEV argument to a drive.

use std::fmt::{self, Display};
use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use shingle_emulator::Emulator;
use zbc_sys::{Access, Attachment, Drive, ErrorKind, Identity, Power, Protocol, SgIo, Transport};

use super::machine::{self, Sysfs};
use super::paths::{Claimed, Paths, Route, if_distinct};
use crate::failure::{Failure, Outcome};

const PERMISSION: &str =
    "permission denied; run as root, or get access to it (for a disk, join the `disk` group)";
const OWNED: &str = "it is in use by another process, such as another `shingle`; stop that first";

/// Why a DEV could not be opened.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    NotFound,
    InUse,
    Permission,
    /// It is nothing that Shingle can use as a drive.
    NotADrive,
    /// It is a drive or an image, and does not work.
    Failed,
}

#[derive(Debug, thiserror::Error)]
#[error("{}: {problem}", path.display())]
pub struct OpenError {
    pub path: PathBuf,
    pub cause: Cause,
    /// The cause and the remedy in words.
    pub problem: String,
}

impl From<OpenError> for Failure {
    fn from(error: OpenError) -> Self {
        Self::device(error)
    }
}

/// An [`OpenError`] that has yet to get its path.
pub(super) struct Problem(Cause, String);

impl Problem {
    pub fn at(self, path: &Path) -> OpenError {
        OpenError {
            path: path.into(),
            cause: self.0,
            problem: self.1,
        }
    }
}

impl From<io::Error> for Problem {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::NotFound => Self(Cause::NotFound, "no such file or device; check the path (`shingle probe` lists this machine's drives)".into()),
            io::ErrorKind::PermissionDenied => Self(Cause::Permission, PERMISSION.into()),
            io::ErrorKind::ResourceBusy => Self(Cause::InUse, OWNED.into()),
            io::ErrorKind::InvalidInput | io::ErrorKind::Unsupported => Self(Cause::NotADrive, error.to_string()),
            _ => Self(Cause::Failed, error.to_string()),
        }
    }
}

impl From<shingle_emulator::Error> for Problem {
    fn from(error: shingle_emulator::Error) -> Self {
        match error {
            shingle_emulator::Error::Io(error) => error.into(),
            shingle_emulator::Error::InUse => Self(Cause::InUse, OWNED.into()),
            shingle_emulator::Error::NotAnImage => Self(Cause::NotADrive, error.to_string()),
            _ => Self(Cause::Failed, error.to_string()),
        }
    }
}

impl From<zbc_sys::Error> for Problem {
    fn from(error: zbc_sys::Error) -> Self {
        match error.kind() {
            ErrorKind::PermissionDenied => Self(Cause::Permission, PERMISSION.into()),
            _ if matches!(error, zbc_sys::Error::NotADisk { .. }) => {
                Self(Cause::NotADrive, error.to_string())
            }
            _ => Self(Cause::Failed, error.to_string()),
        }
    }
}

/// An open drive. An exclusive claim lasts as long as this or any clone of its `drive`.
#[derive(Clone)]
pub struct Device {
    pub path: PathBuf,
    pub drive: Drive,
    /// What carries the commands of `drive`. It holds the claim too.
    pub transport: Arc<dyn Transport>,
    /// Present if the drive is emulated in this process.
    pub emulator: Option<Emulator>,
    /// The options that it was opened with.
    pub link: Link,
    pub(super) sysfs: Sysfs,
}

impl fmt::Debug for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Device")
            .field(&self.path)
            .field(&self.drive)
            .finish()
    }
}

impl Device {
    /// Has udev look at the disk again, as is due when its label has changed.
    pub fn announce_change(&self) {
        self.sysfs.announce_change();
    }

    /// A failure of this device, under its name.
    pub fn failure(&self, cause: impl Display) -> Failure {
        Failure::device(format_args!("{}: {cause}", self.path.display()))
    }
}

/// The DEV argument of a command for one drive.
#[derive(Debug, clap::Args)]
pub(super) struct Dev {
    /// An sg node, a disk node, a /dev/disk/by-id link, an emulator image, or a disk holding one
    #[arg(value_name = "DEV")]
    path: PathBuf,
    #[command(flatten)]
    link: Link,
}

/// How to talk to a drive.
#[derive(Debug, Default, Clone, Copy, clap::Args)]
pub struct Link {
    /// Speak this command set instead of the detected one
    #[arg(long, value_parser = protocols())]
    protocol: Option<Protocol>,
    /// How long a real drive is given for each command [default: 60]
    #[arg(long, value_name = "SECONDS", value_parser = clap::value_parser!(u32).range(1..=86_400))]
    timeout: Option<u32>,
}

pub(super) fn protocols() -> impl clap::builder::TypedValueParser<Value = Protocol> {
    super::one_of([("scsi", Protocol::Scsi), ("ata", Protocol::Ata)])
}

impl Dev {
    /// Whether the command set was given, and not left to detection.
    pub fn names_protocol(&self) -> bool {
        self.link.protocol.is_some()
    }

    pub fn open(&self, access: Access) -> Outcome<Device> {
        Ok(self.link.open(&self.path, access)?)
    }

    /// Opens it as its owner if the command `changes` it, and otherwise for reading.
    pub fn open_to(&self, changes: bool) -> Outcome<Device> {
        self.open(if changes {
            Access::Exclusive
        } else {
            Access::ReadOnly
        })
    }

    /// See [`Link::with_default_timeout`].
    pub fn with_default_timeout(&self, seconds: u32) -> Self {
        Self {
            path: self.path.clone(),
            link: self.link.with_default_timeout(seconds),
        }
    }
}

impl Link {
    pub fn open(&self, path: &Path, access: Access) -> Result<Device, OpenError> {
        open_device(path, access, self, true).map_err(|problem| problem.at(path))
    }

    /// Opens a DEV for reading. A sleeping disk is not read to see whether it holds an emulator.
    pub(super) fn open_without_waking(&self, path: &Path) -> Result<Device, OpenError> {
        let may_read = self.sleeping(path).is_none();
        open_device(path, Access::ReadOnly, self, may_read).map_err(|problem| problem.at(path))
    }

    /// The power condition of the device at `path` if it is asleep, which it then stays.
    pub fn sleeping(&self, path: &Path) -> Option<Power> {
        if Sysfs::of(&fs::metadata(path).ok()?).is_suspended() {
            return Some(Power::Stopped);
        }
        let mut node = SgIo::open(path, Access::ReadOnly).ok()?;
        node.set_timeout(self.timeout());
        Power::of(Arc::new(node), self.protocol)
            .ok()?
            .filter(|it| it.is_asleep())
    }

    fn timeout(self) -> Duration {
        Duration::from_secs(self.timeout.unwrap_or(60).into())
    }

    /// Opens a DEV for an array, which would look for its data in the wrong places if it took a
    /// zoned drive for an ordinary one.
    pub fn open_member(&self, path: &Path, access: Access) -> Result<Device, OpenError> {
        let device = self.open(path, access)?;
        let hides_zones = |drive: Drive| {
            drive.info().attachment == Attachment::HidesZones
                || (drive.info().zone_domains && !device.drive.info().zone_domains)
        };
        if self.protocol == Some(Protocol::Scsi)
            && Drive::new(device.transport.clone()).is_ok_and(hides_zones)
        {
            let problem = "its adapter shows the zones only over ATA, so leave out --protocol";
            return Err(Problem(Cause::NotADrive, problem.into()).at(path));
        }
        Ok(device)
    }

    /// The same options, with another default for the timeout.
    pub(super) fn with_default_timeout(self, seconds: u32) -> Self {
        Self {
            timeout: self.timeout.or(Some(seconds)),
            ..self
        }
    }

    /// The same options, with the command set left to detection.
    #[must_use]
    pub fn detecting(self) -> Self {
        Self {
            protocol: None,
            ..self
        }
    }

    /// Opens the DEVs of an array, and refuses a drive that is named twice, under whatever names.
    pub fn open_all(&self, paths: &[PathBuf], access: Access) -> Outcome<Vec<Device>> {
        refuse_repeats(paths)?;
        paths
            .iter()
            .map(|path| Ok(self.open_member(path, access)?))
            .collect()
    }
}

/// Opens a DEV. Exclusive access is refused while the kernel or another process uses the drive.
pub fn open(path: &Path, access: Access) -> Result<Device, OpenError> {
    Link::default().open(path, access)
}

/// Opens several DEVs, and refuses a drive that is named twice, under whatever names.
pub fn open_all(paths: &[PathBuf], access: Access) -> Outcome<Vec<Device>> {
    Link::default().open_all(paths, access)
}

/// Refuses a drive that is named twice: by two names, by both its nodes or by two paths.
pub fn refuse_repeats(paths: &[PathBuf]) -> Outcome {
    let mut seen = Vec::<(&PathBuf, _, Option<Identity>)>::new();
    for path in paths {
        let Ok(metadata) = fs::metadata(path) else {
            continue;
        };
        let sysfs = Sysfs::of(&metadata);
        let identity = sysfs.identity();
        let inode = (!sysfs.is_known()).then(|| (metadata.dev(), metadata.ino()));
        let key = (sysfs, inode);
        for (earlier, its_key, its_identity) in &seen {
            let both = identity.as_ref().zip(its_identity.as_ref());
            let remedy = match both {
                _ if key == *its_key => "; name each drive once".into(),
                Some((a, b)) if a.is_same_unit(b) => {
                    format!(", by two paths; name each drive once. {}", if_distinct())
                }
                _ => continue,
            };
            let (earlier, later) = (earlier.display(), path.display());
            return Err(Failure::usage(format!(
                "{earlier} and {later} are the same drive{remedy}"
            )));
        }
        seen.push((path, key, identity));
    }
    Ok(())
}

/// Names what the kernel uses a disk or file for. The exclusive open that follows is the real
/// guard; this gives the better message.
pub(super) fn check_unused(path: &Path, metadata: &Metadata) -> Result<(), Problem> {
    let usage = if metadata.is_file() {
        machine::loop_device_of(path).map(|device| {
            format!(
                "it is in use by the loop device {}; detach that first, or name it instead",
                device.display()
            )
        })
    } else {
        Sysfs::of(metadata).kernel_use()
    };
    usage.map_or(Ok(()), |usage| Err(Problem(Cause::InUse, usage)))
}

fn open_device(
    path: &Path,
    access: Access,
    link: &Link,
    may_read: bool,
) -> Result<Device, Problem> {
    let metadata = fs::metadata(path)?;
    let sysfs = Sysfs::of(&metadata);
    if access == Access::Exclusive {
        check_unused(path, &metadata)?;
    }
    let is_block = metadata.file_type().is_block_device();
    let disk = if is_block {
        Some(path.to_owned())
    } else {
        sysfs.disk_node()
    };
    let image = match disk {
        _ if metadata.is_file() => Some(path.to_owned()),
        Some(disk)
            if may_read && !sysfs.is_zoned() && Emulator::is_image(&disk).unwrap_or(false) =>
        {
            Some(disk)
        }
        _ => None,
    };
    let emulator = image
        .map(|image| Emulator::open(image, access))
        .transpose()?;
    let timeout = link.timeout();
    let used = match &emulator {
        Some(emulator) => Route::Emulated(emulator.clone()),
        None => Claimed::open(path, is_block, &sysfs, access, timeout)
            .map(Route::Node)
            .map_err(|error| explain_unopened(error, is_block, &sysfs))?,
    };
    let others = match access {
        Access::Exclusive => own_other_paths(&sysfs, timeout)?,
        Access::ReadOnly => Vec::new(),
    };
    let transport = Paths::transport(used, &sysfs, others);
    let drive = match link.protocol {
        None => Drive::new(transport.clone())?,
        Some(protocol) => Drive::with_protocol(transport.clone(), protocol).map_err(|error| match error.kind() {
            ErrorKind::Unsupported if protocol == Protocol::Ata => Problem(Cause::NotADrive, format!("{error}; it is no SATA drive, or its adapter passes no ATA commands, so leave out --protocol")),
            _ => error.into(),
        })?,
    };
    Ok(Device {
        path: path.into(),
        drive,
        transport,
        emulator,
        link: *link,
        sysfs,
    })
}

/// Owns the other paths to a drive, and waits for what an earlier owner has left in flight on any.
fn own_other_paths(sysfs: &Sysfs, timeout: Duration) -> Result<Vec<Claimed>, Problem> {
    let (others, mut claims) = (sysfs.other_paths(), Vec::new());
    for other in &others {
        let in_use = |usage: &str| {
            let node = other.node().unwrap_or_default();
            let problem = format!(
                "{} is another path to it, and {usage}. {}",
                node.display(),
                if_distinct()
            );
            Problem(Cause::InUse, problem)
        };
        if let Some(usage) = other.kernel_use() {
            return Err(in_use(&usage));
        }
        claims.extend(Claimed::own(other, timeout).map_err(|_| in_use(OWNED))?);
    }
    (others.iter().chain([sysfs])).for_each(|path| path.await_idle(timeout));
    Ok(claims)
}

fn explain_unopened(error: io::Error, is_block: bool, sysfs: &Sysfs) -> Problem {
    if error.kind() == io::ErrorKind::ResourceBusy
        && let Some(other) = sysfs.other_paths().iter().find_map(Sysfs::node)
    {
        let problem = format!(
            "{OWNED}. {} is another path to it. {}",
            other.display(),
            if_distinct()
        );
        return Problem(Cause::InUse, problem);
    }
    if error.kind() != io::ErrorKind::Unsupported {
        return error.into();
    }
    let remedy = match (is_block, sysfs.is_zoned()) {
        (true, true) => "only SCSI and SATA zoned drives are supported",
        (true, false) => {
            "to use it as a drive, put an emulator on it with `shingle emu create`, which erases it"
        }
        (false, _) => "name an sg node, a disk or an emulator image",
    };
    Problem(Cause::NotADrive, format!("{error}; {remedy}"))
}
