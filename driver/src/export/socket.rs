//! A listening Unix socket that only its owner can reach.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt, lchown};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::AT_FDCWD;
use nix::sys::socket::{self, AddressFamily, Backlog, SockFlag, SockType, UnixAddr};
use nix::sys::stat::{FchmodatFlags, Mode, fchmod, fchmodat};

/// The longest path that fits `sockaddr_un` with its terminator.
const LONGEST_PATH: usize = 107;

/// Why a socket could not be made.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SocketError {
    /// A server answers on the path.
    #[error("another server is listening on {0}: stop it or choose another path")]
    InUse(PathBuf),
    /// The path names something else, which was left alone.
    #[error("{0} exists and is not a socket: choose another path")]
    NotASocket(PathBuf),
    /// No client could connect to a path this long.
    #[error("{0} is too long for a socket: choose a path of at most {LONGEST_PATH} bytes")]
    TooLong(PathBuf),
    /// The system refused.
    #[error("cannot listen on {0}: {1}; choose a path in a directory that you can write to")]
    Io(PathBuf, #[source] io::Error),
}

/// A listening Unix socket. Its file has mode 0600 and accepts connections from the instant it
/// appears, and is removed on drop.
#[derive(Debug)]
pub struct PrivateSocket {
    listener: UnixListener,
    path: PathBuf,
    inode: u64,
}

impl PrivateSocket {
    /// The first step of [`bind`](Self::bind), for servers that take long to get ready: removes a
    /// socket that a dead server left at `path`, and refuses anything else there.
    pub fn vacate(path: &Path) -> Result<(), SocketError> {
        if is_stale(path)? {
            fs::remove_file(path).map_err(|error| SocketError::Io(path.to_owned(), error))?;
        }
        Ok(())
    }

    /// Listens on `path`. A socket that a dead server left there is replaced; nothing else is.
    pub fn bind(path: &Path) -> Result<Self, SocketError> {
        Self::bind_for(path, None)
    }

    /// The same, and the members of the group with this number can connect too.
    pub fn bind_for(path: &Path, group: Option<u32>) -> Result<Self, SocketError> {
        let failed = |error| SocketError::Io(path.to_owned(), error);
        Self::vacate(path)?;
        let (listener, inode) = listen_then_name(path, group).map_err(failed)?;
        Ok(Self {
            listener,
            path: path.to_owned(),
            inode,
        })
    }

    /// The socket to accept connections from.
    pub fn listener(&self) -> &UnixListener {
        &self.listener
    }
}

impl Drop for PrivateSocket {
    fn drop(&mut self) {
        // Someone may have deleted our file and started another server on the path.
        if fs::symlink_metadata(&self.path).is_ok_and(|file| file.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn new_socket(flags: SockFlag) -> nix::Result<OwnedFd> {
    let flags = flags | SockFlag::SOCK_CLOEXEC;
    socket::socket(AddressFamily::Unix, SockType::Stream, flags, None)
}

fn directory_of(path: &Path) -> &Path {
    let parent = path.parent().filter(|path| !path.as_os_str().is_empty());
    parent.unwrap_or(Path::new("."))
}

/// `false` if the path is free, `true` if it holds a socket on which nobody listens.
fn is_stale(path: &Path) -> Result<bool, SocketError> {
    let failed = |error| SocketError::Io(path.to_owned(), error);
    if path.as_os_str().len() > LONGEST_PATH {
        return Err(SocketError::TooLong(path.to_owned()));
    }
    match fs::symlink_metadata(path) {
        Ok(file) if file.file_type().is_socket() => {}
        Ok(_) => return Err(SocketError::NotASocket(path.to_owned())),
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            return fs::metadata(directory_of(path))
                .map(|_| false)
                .map_err(failed);
        }
        Err(error) => return Err(failed(error)),
    }
    let probe = new_socket(SockFlag::SOCK_NONBLOCK)
        .and_then(|probe| socket::connect(probe.as_raw_fd(), &UnixAddr::new(path)?));
    match probe {
        Err(Errno::ECONNREFUSED) => Ok(true),
        Ok(()) | Err(Errno::EAGAIN | Errno::EPROTOTYPE) => Err(SocketError::InUse(path.to_owned())),
        Err(errno) => Err(failed(errno.into())),
    }
}

/// `bind` makes the file before `listen` can run, so the socket is prepared under a hidden name.
fn listen_then_name(path: &Path, group: Option<u32>) -> io::Result<(UnixListener, u64)> {
    let name = format!(".shingle-{:016x}", fastrand::u64(..));
    let directory = directory_of(path);
    let hidden = directory.join(&name);
    let socket = new_socket(SockFlag::empty())?;
    // Linux gives the file the mode of the unbound socket, so no umask has to change.
    fchmod(&socket, Mode::S_IRUSR | Mode::S_IWUSR)?;
    if hidden.as_os_str().len() <= LONGEST_PATH {
        socket::bind(socket.as_raw_fd(), &UnixAddr::new(&hidden)?)?;
    } else {
        let directory = File::open(directory)?;
        let short = format!("/proc/self/fd/{}/{name}", directory.as_raw_fd());
        socket::bind(socket.as_raw_fd(), &UnixAddr::new(short.as_str())?)?;
    }
    let named = socket::listen(&socket, Backlog::MAXCONN)
        .map_err(io::Error::from)
        .and_then(|()| group.map_or(Ok(()), |group| share(&hidden, group)))
        .and_then(|()| fs::hard_link(&hidden, path));
    fs::remove_file(&hidden)?;
    named?;
    Ok((socket.into(), fs::symlink_metadata(path)?.ino()))
}

fn share(socket: &Path, group: u32) -> io::Result<()> {
    // Neither call follows a link that someone has put in its place.
    lchown(socket, None, Some(group))?;
    let mode = Mode::S_IRUSR | Mode::S_IWUSR | Mode::S_IRGRP | Mode::S_IWGRP;
    Ok(fchmodat(
        AT_FDCWD,
        socket,
        mode,
        FchmodatFlags::NoFollowSymlink,
    )?)
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixStream;

    use super::*;

    #[test]
    fn the_socket_is_private_and_leaves_nothing_behind() {
        let directory = tempfile::tempdir().unwrap();
        let room = LONGEST_PATH - directory.path().as_os_str().len() - "//s".len();
        for name in ["short".to_owned(), "d".repeat(room)] {
            let folder = directory.path().join(name);
            fs::create_dir(&folder).unwrap();
            let path = folder.join("s");
            let socket = PrivateSocket::bind(&path).unwrap();
            assert_eq!(fs::metadata(&path).unwrap().mode() & 0o777, 0o600);
            UnixStream::connect(&path).unwrap();
            drop(socket);
            assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
        }
    }

    #[test]
    fn only_a_dead_socket_is_replaced() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("s");
        let other = UnixListener::bind(&path).unwrap();
        let refused = PrivateSocket::bind(&path);
        assert!(matches!(refused, Err(SocketError::InUse(_))));
        drop(other);
        drop(PrivateSocket::bind(&path).unwrap());

        fs::write(&path, "precious").unwrap();
        let refused = PrivateSocket::bind(&path);
        assert!(matches!(refused, Err(SocketError::NotASocket(_))));
        assert_eq!(fs::read(&path).unwrap(), b"precious");
    }
}
