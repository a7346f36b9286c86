//! Finds the process that has a drive or an array open.
//!
//! That process keeps a socket in a private directory, with a link to it for the array's UUID and
//! for each drive. The drives themselves cannot be asked: they are locked.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt, symlink};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use nix::sys::stat::{major, minor};
use nix::unistd::geteuid;
use shingle_driver::export::PrivateSocket;
use uuid::Uuid;

use crate::drives::cached_identity;

const SOCKET_PREFIX: &str = "control-";
const OWNER_ONLY: u32 = 0o700;
const WRITABLE_BY_OTHERS: u32 = 0o022;

/// A name for a drive that is the same however it was reached.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Key(String);

impl Key {
    /// `None` if nothing is at `path`.
    pub fn of_drive(path: &Path) -> Option<Self> {
        let file = fs::metadata(path).ok()?;
        let class = match file.file_type() {
            kind if kind.is_block_device() => "block",
            kind if kind.is_char_device() => "char",
            _ => return Some(Self(format!("file-{}-{}", file.dev(), file.ino()))),
        };
        if let Some((designator, serial)) =
            cached_identity(path).and_then(|it| Some((it.designator?, it.serial)))
        {
            // A serial number may hold anything, and this becomes a file's name.
            let serial: String = serial
                .chars()
                .filter(char::is_ascii_alphanumeric)
                .take(40)
                .collect();
            return Some(Self(format!("{designator}-{serial}")));
        }
        let number = format!("{}:{}", major(file.rdev()), minor(file.rdev()));
        // The sg node and the disk node of one drive share its SCSI address.
        let addresses = fs::read_dir(format!("/sys/dev/{class}/{number}/device/scsi_device"));
        Some(Self(
            match addresses.ok().and_then(|mut it| it.next()?.ok()) {
                Some(address) => format!("scsi-{}", address.file_name().display()),
                None => format!("{class}-{number}"),
            },
        ))
    }
}

/// It depends on the user alone, so that a service and a login shell agree on it.
fn directory() -> PathBuf {
    match std::env::var_os("SHINGLE_RUNTIME_DIR") {
        Some(chosen) if !chosen.is_empty() => chosen.into(),
        _ if geteuid().is_root() => "/run/shingle".into(),
        _ => format!("/tmp/shingle-{}", geteuid()).into(),
    }
}

/// The directory, if nobody else can have put anything in it.
fn trusted_directory() -> io::Result<PathBuf> {
    let path = directory();
    let found = fs::symlink_metadata(&path)?;
    if found.is_dir() && found.uid() == geteuid().as_raw() && found.mode() & WRITABLE_BY_OTHERS == 0
    {
        return Ok(path);
    }
    Err(io::Error::other("it is not a directory of yours alone"))
}

/// The directory, which is made if it is missing.
pub fn runtime_directory() -> Result<PathBuf, String> {
    let unusable = |error| {
        let path = directory();
        format!("{}: {error}; set SHINGLE_RUNTIME_DIR", path.display())
    };
    let mut builder = DirBuilder::new();
    let made = builder.recursive(true).mode(OWNER_ONLY).create(directory());
    made.and_then(|()| trusted_directory()).map_err(unusable)
}

/// The socket of the process that has `key` open, or had when it died.
pub fn find(key: &Key) -> Option<PathBuf> {
    let directory = trusted_directory().ok()?;
    Some(directory.join(fs::read_link(directory.join(&key.0)).ok()?))
}

/// The sockets that lead to an array. Copies of one may each have a server.
pub fn find_array(uuid: Uuid) -> Vec<PathBuf> {
    let (Ok(directory), start) = (trusted_directory(), format!("array-{uuid}")) else {
        return Vec::new();
    };
    let is_its = |link: &Path| {
        link.file_name()
            .is_some_and(|it| it.as_encoded_bytes().starts_with(start.as_bytes()))
    };
    entries(&directory)
        .filter(|(link, _)| is_its(link))
        .map(|(_, socket)| directory.join(socket))
        .collect()
}

/// This process's socket and links, which go away with it.
pub struct Registration {
    socket: PrivateSocket,
    directory: PathBuf,
    name: PathBuf,
}

impl Registration {
    pub fn new() -> Result<Self, String> {
        let directory = runtime_directory()?;
        sweep(&directory, |socket| {
            let refused = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
            let socket = directory.join(socket);
            !socket.exists() || UnixStream::connect(socket).is_err_and(refused)
        });
        // A process number could come round again and adopt a dead server's links.
        let name = PathBuf::from(format!("{SOCKET_PREFIX}{:016x}", fastrand::u64(..)));
        let socket = PrivateSocket::bind(&directory.join(&name)).map_err(|it| it.to_string())?;
        Ok(Self {
            socket,
            directory,
            name,
        })
    }

    pub fn socket(&self) -> &PrivateSocket {
        &self.socket
    }

    pub fn key_of_array(&self, uuid: Uuid) -> Key {
        Key(format!("array-{uuid}-{}", self.name.display()))
    }

    /// Makes `keys`, and no others, lead to this process.
    pub fn publish(&self, keys: &[Key]) {
        for (link, target) in entries(&self.directory) {
            let wanted = keys.iter().any(|key| link.ends_with(&key.0));
            if target == self.name && !wanted && link.is_symlink() {
                let _ = fs::remove_file(link);
            }
        }
        for link in keys.iter().map(|key| self.directory.join(&key.0)) {
            if fs::read_link(&link).is_ok_and(|target| target == self.name) {
                continue;
            }
            let _ = fs::remove_file(&link);
            if let Err(error) = symlink(&self.name, &link) {
                log::warn!("cannot create {}: {error}", link.display());
            }
        }
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.publish(&[]);
    }
}

/// Our sockets and links in `directory`, each with the name of the socket that it is or leads to.
fn entries(directory: &Path) -> impl Iterator<Item = (PathBuf, PathBuf)> {
    let all = fs::read_dir(directory).into_iter().flatten().flatten();
    all.filter_map(|entry| {
        let socket = match entry.file_type().ok()? {
            kind if kind.is_socket() => entry.file_name().into(),
            _ => fs::read_link(entry.path()).ok()?,
        };
        let ours = socket.to_str()?.starts_with(SOCKET_PREFIX);
        ours.then(|| (entry.path(), socket))
    })
}

/// Removes what killed processes left.
fn sweep(directory: &Path, is_dead: impl Fn(&Path) -> bool) {
    for (path, _) in entries(directory).filter(|(_, socket)| is_dead(socket)) {
        let _ = fs::remove_file(path);
    }
}
