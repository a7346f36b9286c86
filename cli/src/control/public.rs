//! A second control socket, which needs no file and which every user can find.
//!
//! Its name lies in the abstract namespace, where anyone may take any name. So both ends go by the
//! credentials that the kernel gives for the other.

use std::ffi::CString;
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};

use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::{Gid, Uid, User, geteuid, getgrouplist};
use uuid::Uuid;

const PREFIX: &str = "shingle/";

/// What a process that has connected may ask.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Rights {
    None,
    Status,
    All,
}

impl Rights {
    pub fn of(peer: &UnixStream, status_group: Option<Gid>) -> Self {
        let Ok(peer) = getsockopt(peer, PeerCredentials) else {
            return Self::None;
        };
        let (user, own) = (Uid::from_raw(peer.uid()), Gid::from_raw(peer.gid()));
        let groups = || {
            let name = CString::new(User::from_uid(user).ok()??.name).ok()?;
            getgrouplist(&name, own).ok()
        };
        match status_group {
            _ if is_trusted(user) => Self::All,
            Some(group) if group == own || groups().is_some_and(|it| it.contains(&group)) => {
                Self::Status
            }
            _ => Self::None,
        }
    }
}

pub fn is_trusted(user: Uid) -> bool {
    user.is_root() || user == geteuid()
}

pub fn bind(array: Uuid) -> io::Result<UnixListener> {
    let name = format!("{PREFIX}{array}/{:016x}", fastrand::u64(..));
    UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?)
}

/// The sockets that claim to serve this array, or any.
pub fn list(array: Option<Uuid>) -> Vec<SocketAddr> {
    let start = array.map_or(PREFIX.into(), |uuid| format!("{PREFIX}{uuid}/"));
    let table = std::fs::read("/proc/net/unix").unwrap_or_default();
    let table = String::from_utf8_lossy(&table);
    let names = table
        .lines()
        .filter_map(|line| Some(line.split_once(" @")?.1));
    let names: std::collections::BTreeSet<_> = names.filter(|it| it.starts_with(&start)).collect();
    names
        .into_iter()
        .filter_map(|name| SocketAddr::from_abstract_name(name).ok())
        .collect()
}
