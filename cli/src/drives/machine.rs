//! What sysfs and procfs know about the machine's disks.

use std::fs::{self, Metadata};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use nix::sys::stat::{major, minor};
use shingle_emulator::{Emulator, NODE_VARIABLE};

/// SCSI device types, as sysfs writes them: an ordinary and a host-managed disk.
const DISK_TYPES: [&str; 2] = ["0", "20"];
/// More block devices than anyone stacks on each other.
const DEEPEST_STACK: u32 = 8;

pub(super) fn attribute(folder: &Path, name: &str) -> Option<String> {
    Some(
        fs::read_to_string(folder.join(name))
            .ok()?
            .trim()
            .to_owned(),
    )
}

/// A folder's entries, `sg2` before `sg10`.
pub(super) fn entries(folder: impl AsRef<Path>) -> Vec<PathBuf> {
    let listing = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut paths: Vec<_> = listing.map(|entry| entry.path()).collect();
    paths.sort_by_key(|path| (path.as_os_str().len(), path.clone()));
    paths
}

fn node_of(folder: &Path) -> PathBuf {
    Path::new("/dev").join(folder.file_name().unwrap_or_default())
}

/// Where sysfs describes a device node. `None` for any other file.
pub fn sysfs_folder(metadata: &Metadata) -> Option<PathBuf> {
    let class = match metadata.file_type() {
        kind if kind.is_block_device() => "block",
        kind if kind.is_char_device() => "char",
        _ => return None,
    };
    let number = metadata.rdev();
    Some(format!("/sys/dev/{class}/{}:{}", major(number), minor(number)).into())
}

/// The serial number that the kernel read when a SCSI disk arrived. This sends it no command.
pub fn cached_serial(node: &Path) -> Option<String> {
    const HEADER_BYTES: usize = 4;
    let folder = sysfs_folder(&fs::metadata(node).ok()?)?;
    let page = fs::read(folder.join("device/vpd_pg80")).ok()?;
    let text = String::from_utf8_lossy(page.get(HEADER_BYTES..)?);
    Some(text.trim_matches([' ', '\0']).into())
}

/// A device node's folders in sysfs. A SCSI disk has two nodes, and either may be missing.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct Sysfs {
    block: Option<PathBuf>,
    generic: Option<PathBuf>,
}

impl Sysfs {
    pub fn of(metadata: &Metadata) -> Self {
        let is_block = metadata.file_type().is_block_device();
        let folder = sysfs_folder(metadata).and_then(|link| fs::canonicalize(link).ok());
        folder
            .map(|folder| Self::around(&folder, is_block))
            .unwrap_or_default()
    }

    fn around(folder: &Path, is_block: bool) -> Self {
        let sibling = |class| {
            let found = entries(folder.join("device").join(class)).pop()?;
            fs::canonicalize(found).ok()
        };
        let block = if is_block {
            fs::canonicalize(folder).ok()
        } else {
            sibling("block")
        };
        Self {
            block,
            generic: sibling("scsi_generic"),
        }
    }

    pub fn is_known(&self) -> bool {
        *self != Self::default()
    }

    pub fn disk_node(&self) -> Option<PathBuf> {
        self.block.as_deref().map(node_of)
    }

    pub fn sg_node(&self) -> Option<PathBuf> {
        self.generic.as_deref().map(node_of)
    }

    /// The sg node where there is one.
    pub fn node(&self) -> Option<PathBuf> {
        self.sg_node().or_else(|| self.disk_node())
    }

    /// The folder of the device that the nodes belong to.
    pub fn device(&self) -> Option<PathBuf> {
        let folder = self.generic.as_ref().or(self.block.as_ref())?;
        fs::canonicalize(folder.join("device")).ok()
    }

    fn device_attribute(&self, name: &str) -> Option<String> {
        attribute(&self.device()?, name)
    }

    pub fn announce_change(&self) {
        // Only root may, and nothing but `lsblk` depends on it.
        self.block
            .iter()
            .for_each(|it| _ = fs::write(it.join("uevent"), "change"));
    }

    /// Whether the device has commands that it has not answered.
    pub fn is_busy(&self) -> bool {
        self.device_attribute("device_busy")
            .is_some_and(|count| count != "0")
    }

    /// Whether the kernel has powered the device down. Opening a node would undo that.
    pub fn is_suspended(&self) -> bool {
        self.device_attribute("power/runtime_status")
            .is_some_and(|it| it == "suspended")
    }

    fn is_running(&self) -> bool {
        self.device_attribute("state")
            .is_some_and(|it| it == "running")
    }

    fn block_attribute(&self, name: &str) -> Option<String> {
        attribute(self.block.as_ref()?, name)
    }

    pub fn is_zoned(&self) -> bool {
        self.block_attribute("queue/zoned")
            .is_some_and(|model| model != "none")
    }

    /// Whether the kernel offers the disk's blocks, as opposed to a node of size 0 or none.
    pub fn has_blocks(&self) -> bool {
        self.block_attribute("size").is_some_and(|size| size != "0")
    }

    /// How many commands the kernel hands the drive at once.
    pub fn queue_depth(&self) -> Option<u32> {
        self.device_attribute("queue_depth")?.parse().ok()
    }

    pub fn is_on_usb(&self) -> bool {
        let mut folders = self
            .block
            .iter()
            .chain(&self.generic)
            .flat_map(|folder| folder.iter());
        folders.any(|part| part.as_encoded_bytes().starts_with(b"usb"))
    }

    /// What the kernel uses the disk or one of its partitions for, and how to end that.
    pub fn kernel_use(&self) -> Option<String> {
        let disk = self.block.clone()?;
        let partitions = entries(&disk)
            .into_iter()
            .filter(|entry| entry.join("partition").exists());
        [disk.clone()]
            .into_iter()
            .chain(partitions)
            .find_map(|folder| {
                let node = node_of(&folder).display().to_string();
                let usage = mount_point(&folder)
                    .map(|place| format!("mounted on {place}; unmount it"))
                    .or_else(|| {
                        entries(folder.join("holders"))
                            .first()
                            .map(|holder| describe_holder(holder))
                    })
                    .or_else(|| is_swap(&node).then(|| "in use as swap; run swapoff".into()))?;
                Some(format!("{node} is {usage} first"))
            })
    }
}

fn mount_point(folder: &Path) -> Option<String> {
    let (number, node) = (attribute(folder, "dev")?, node_of(folder));
    let mounts = fs::read("/proc/self/mountinfo").ok()?;
    String::from_utf8_lossy(&mounts).lines().find_map(|line| {
        let (mount, file_system) = line.split_once(" - ")?;
        let [_id, _parent, device, _root, place, ..] = mount.split(' ').collect::<Vec<_>>()[..]
        else {
            return None;
        };
        // Btrfs shows a made-up device number, but the real source.
        let source = file_system.split(' ').nth(1)?;
        (device == number || Path::new(source) == node).then(|| place.replace("\\040", " "))
    })
}

fn describe_holder(holder: &Path) -> String {
    let node = node_of(holder).display().to_string();
    match attribute(holder, "dm/name") {
        Some(name) => format!("held by the LVM or device-mapper volume {name}; deactivate it"),
        None if holder.join("md").exists() => format!("held by the md array {node}; stop it"),
        None => format!("held by {node}; stop it"),
    }
}

fn is_swap(node: &str) -> bool {
    let swaps = fs::read_to_string("/proc/swaps").unwrap_or_default();
    swaps
        .lines()
        .any(|line| line.split_whitespace().next() == Some(node))
}

/// The loop device that a file backs, if there is one.
pub(super) fn loop_device_of(file: &Path) -> Option<PathBuf> {
    let file = fs::canonicalize(file).ok()?;
    let backed = |disk: &PathBuf| {
        attribute(disk, "loop/backing_file").is_some_and(|backing| Path::new(&backing) == file)
    };
    entries("/sys/block")
        .into_iter()
        .find(backed)
        .map(|disk| node_of(&disk))
}

/// Whether a block device is an array's volume or lies on one, up to `layers` deep. Reading it
/// would wait for as long as that array has no server, and the next server may be the reader.
fn lies_on_volume(folder: &Path, layers: u32) -> bool {
    let (Ok(folder), Some(layers)) = (fs::canonicalize(folder), layers.checked_sub(1)) else {
        return false;
    };
    let mut below = entries(folder.join("slaves"));
    if folder.join("partition").exists() {
        below.push(folder.join(".."));
    }
    if let Some(file) = attribute(&folder, "loop/backing_file").map(PathBuf::from) {
        let holds_file = |other: &PathBuf| {
            node_of(other) == file || mount_point(other).is_some_and(|it| file.starts_with(it))
        };
        below.extend(entries("/sys/class/block").into_iter().filter(holds_file));
    }
    // The server keeps this link beside the volume's name.
    let link = format!(
        "/dev/shingle/.{}",
        folder.file_name().unwrap_or_default().display()
    );
    Path::new(&link).is_symlink() || below.iter().any(|it| lies_on_volume(it, layers))
}

fn is_disk(folder: &Path) -> bool {
    attribute(folder, "device/type").is_some_and(|kind| DISK_TYPES.contains(&kind.as_str()))
}

/// The nodes that `shingle emu run` has given this process.
fn given_nodes() -> impl Iterator<Item = PathBuf> {
    (0..u16::MAX)
        .map_while(|number| Some(std::env::var_os(format!("{NODE_VARIABLE}{number}"))?.into()))
}

/// Each path to a SCSI or SATA disk.
pub(super) fn scsi_devices() -> impl Iterator<Item = Sysfs> {
    let folders = entries("/sys/class/scsi_device").into_iter();
    (folders.filter(|it| is_disk(it))).map(|folder| Sysfs::around(&folder, false))
}

/// Whether a device is the first working path to its drive, or the first of all if none works.
fn is_preferred_path(folder: &Path) -> bool {
    let rank = |path: &Sysfs| {
        let node = path.node().unwrap_or_default();
        (!path.is_running(), node.as_os_str().len(), node)
    };
    let own = Sysfs::around(folder, false);
    let others = own.other_paths();
    others
        .iter()
        .all(|other| other.node().is_none() || rank(&own) < rank(other))
}

/// The nodes of the machine's SCSI and SATA disks, sg nodes first. This reads only sysfs.
pub fn scsi_disks() -> Vec<PathBuf> {
    let folders = ["/sys/class/scsi_generic", "/sys/class/block"].map(entries);
    let disks = folders.iter().flatten().filter(|folder| is_disk(folder));
    let nodes = disks.map(|folder| node_of(folder));
    nodes.chain(given_nodes()).collect()
}

/// One node for each of the machine's disks, the sg node where there is one, and one for each
/// partition or virtual disk that holds an emulator. Arrays' own volumes are left out.
pub fn machine_drives() -> Vec<PathBuf> {
    let generic = entries("/sys/class/scsi_generic")
        .into_iter()
        .filter(|folder| is_disk(folder));
    let others = entries("/sys/class/block").into_iter().filter(|folder| {
        let sysfs = Sysfs::around(folder, true);
        let is_hardware = folder.join("device").exists();
        sysfs.generic.is_none()
            && !lies_on_volume(folder, DEEPEST_STACK)
            && (is_disk(folder)
                || sysfs.has_blocks()
                    && (is_hardware || Emulator::is_image(node_of(folder)).unwrap_or(false)))
    });
    generic
        .chain(others)
        .filter(|folder| is_preferred_path(folder))
        .map(|folder| node_of(&folder))
        .chain(given_nodes())
        .collect()
}
