//! Which process has claimed a drive. The kernel tells any user, and the drive is not opened.

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::sys::stat::{major, minor};
use nix::unistd::Pid;

use super::machine::Sysfs;

/// The process that holds the lock on an image, or on a disk's sg node.
pub fn holder(path: &Path) -> Option<Pid> {
    let own = fs::metadata(path).ok()?;
    let sg_node = Sysfs::of(&own)
        .sg_node()
        .and_then(|node| fs::metadata(node).ok());
    let file = sg_node.unwrap_or(own);
    let device = format!("{:02x}:{:02x}", major(file.dev()), minor(file.dev()));
    fs::read_to_string("/proc/locks")
        .ok()?
        .lines()
        .find_map(|line| {
            let [_, "FLOCK", _, "WRITE", pid, place, ..] =
                line.split_whitespace().collect::<Vec<_>>()[..]
            else {
                return None;
            };
            let (pid, (its_device, inode)) =
                (Pid::from_raw(pid.parse().ok()?), place.rsplit_once(':')?);
            // Btrfs and overlays give their files another device number than the list of locks does.
            (inode.parse() == Ok(file.ino()) && (its_device == device || has_open(pid, &file)))
                .then_some(pid)
        })
}

fn has_open(pid: Pid, file: &Metadata) -> bool {
    let descriptors = fs::read_dir(format!("/proc/{pid}/fd"))
        .into_iter()
        .flatten()
        .flatten();
    let mut files = descriptors.filter_map(|it| fs::metadata(it.path()).ok());
    files.any(|it| (it.dev(), it.ino()) == (file.dev(), file.ino()))
}

/// What the kernel uses a block device for, such as "/dev/ublkb0 is mounted on /mnt".
pub fn kernel_user(node: &Path) -> Option<String> {
    let usage = Sysfs::of(&fs::metadata(node).ok()?).kernel_use()?;
    usage.rsplit_once(';').map(|(usage, _remedy)| usage.into())
}
