//! The mounted file systems, and their block devices.

use std::ffi::OsString;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::{fmt, fs, io};

use nix::libc::O_PATH;
use nix::sys::stat::{major, minor};

/// A block device, by its numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Device {
    pub major: u64,
    pub minor: u64,
}

impl Device {
    pub fn at(node: &Path) -> Option<Self> {
        let number = fs::metadata(node)
            .ok()
            .filter(|it| it.file_type().is_block_device())?
            .rdev();
        Some(Self {
            major: major(number),
            minor: minor(number),
        })
    }

    /// Reads `8:16`.
    pub fn parse(text: &str) -> Option<Self> {
        let (major, minor) = text.trim().split_once(':')?;
        Some(Self {
            major: major.parse().ok()?,
            minor: minor.parse().ok()?,
        })
    }

    /// As the kernel packs it for file systems.
    pub fn in_32_bits(self) -> u32 {
        ((self.minor & 0xff) | (self.major << 8) | ((self.minor & !0xff) << 12)) as u32
    }

    pub fn folder(self) -> PathBuf {
        format!("/sys/dev/block/{}:{}", self.major, self.minor).into()
    }

    /// One of its files in sysfs, without the line's end.
    pub fn attribute(self, name: &str) -> Option<String> {
        let text = fs::read_to_string(self.folder().join(name)).ok()?;
        Some(text.trim_end_matches('\n').into())
    }

    /// The kernel's name for it, such as `sda1`.
    pub fn name(self) -> String {
        let folder = self
            .folder()
            .canonicalize()
            .unwrap_or_else(|_| self.folder());
        folder
            .file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .into()
    }
}

impl fmt::Display for Device {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "/dev/{}", self.name())
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mount {
    /// The kernel's number for it.
    id: String,
    pub point: PathBuf,
    /// The directory of the file system that is mounted there.
    pub root: PathBuf,
    pub kind: String,
    pub device: Device,
}

impl Mount {
    /// Each file system on a block device once, where most of it shows.
    pub fn all() -> io::Result<Vec<Self>> {
        let mut mounts = Self::table()?;
        mounts
            .sort_by_cached_key(|it| (it.device, it.open().is_err(), it.root.components().count()));
        mounts.dedup_by_key(|it| it.device);
        Ok(mounts)
    }

    /// The one that a path lies on, if that is on a block device.
    pub fn holding(path: &Path) -> io::Result<Option<Self>> {
        let id = mount_id(&open_path(path)?)?;
        let own = Self::table()?.into_iter().find(|it| it.id == id);
        let device = own.map(|it| it.device);
        Ok(Self::all()?
            .into_iter()
            .find(|it| Some(it.device) == device))
    }

    /// Its top directory, unless another mount covers that.
    pub(super) fn open(&self) -> io::Result<File> {
        if mount_id(&open_path(&self.point)?)? != self.id {
            return Err(io::Error::other("another file system is mounted over it"));
        }
        File::open(&self.point)
    }

    fn table() -> io::Result<Vec<Self>> {
        let table = fs::read("/proc/self/mountinfo")?;
        Ok(table
            .split(|&byte| byte == b'\n')
            .filter_map(Self::parse)
            .collect())
    }

    fn parse(line: &[u8]) -> Option<Self> {
        let fields = fields(line);
        let [id, _, number, root, point, ref rest @ ..] = fields[..] else {
            return None;
        };
        let [kind, source, ..] = *rest.split(|field| *field == b"-").nth(1)? else {
            return None;
        };
        // btrfs shows a number of its own.
        let device = Device::parse(str::from_utf8(number).ok()?).filter(|it| it.major != 0);
        Some(Self {
            id: String::from_utf8_lossy(id).into(),
            point: unescape(point),
            root: unescape(root),
            kind: String::from_utf8_lossy(kind).into(),
            device: device
                .or_else(|| Device::at(&unescape(source)).filter(|_| kind == b"btrfs"))?,
        })
    }

    /// The size of a block of its trees, if it is btrfs.
    pub(super) fn btrfs_node_bytes(&self) -> u64 {
        const USUAL: u64 = 16 << 10;
        let mut all = fs::read_dir("/sys/fs/btrfs")
            .into_iter()
            .flatten()
            .flatten()
            .map(|it| it.path());
        let own = all.find(|it| it.join("devices").join(self.device.name()).exists());
        let size = own.and_then(|it| {
            fs::read_to_string(it.join("nodesize"))
                .ok()?
                .trim()
                .parse()
                .ok()
        });
        size.unwrap_or(USUAL)
    }
}

/// A handle that asks nothing of the file, so that a pipe or a device is left alone.
fn open_path(path: &Path) -> io::Result<File> {
    File::options().read(true).custom_flags(O_PATH).open(path)
}

fn mount_id(file: &File) -> io::Result<String> {
    let text = fs::read_to_string(format!("/proc/self/fdinfo/{}", file.as_raw_fd()))?;
    let id = text.lines().find_map(|line| line.strip_prefix("mnt_id:"));
    Ok(id.ok_or(io::ErrorKind::Unsupported)?.trim().into())
}

fn fields(line: &[u8]) -> Vec<&[u8]> {
    line.split(|&byte| byte == b' ').collect()
}

/// The table writes a space, a tab, a line's end and a backslash as `\` and three octal digits.
fn unescape(field: &[u8]) -> PathBuf {
    let mut parts = field.split(|&byte| byte == b'\\');
    let mut bytes = parts.next().unwrap_or_default().to_vec();
    for part in parts {
        let (digits, rest) = part.split_at(part.len().min(3));
        bytes.extend(u8::from_str_radix(&String::from_utf8_lossy(digits), 8));
        bytes.extend(rest);
    }
    OsString::from_vec(bytes).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mount_is_read_with_its_odd_characters_and_optional_fields() {
        let line =
            br"36 35 259:300 /a\134b /mnt/my\040files rw shared:1 master:2 - xfs /dev/gone rw";
        let mount = Mount::parse(line).unwrap();
        assert_eq!(
            (mount.root.to_str(), mount.point.to_str()),
            (Some(r"/a\b"), Some("/mnt/my files"))
        );
        assert_eq!(
            (mount.kind.as_str(), mount.device.in_32_bits()),
            ("xfs", 0x0011_032c)
        );
        assert_eq!(Mount::parse(b"22 1 0:21 / /proc rw - proc proc rw"), None);
    }
}
