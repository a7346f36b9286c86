//! A command's end of the control socket.

use std::io::BufReader;
use std::ops::ControlFlow;
use std::os::unix::net::{SocketAddr, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::{Pid, Uid, geteuid};
use shingle_driver::ArrayName;
use uuid::Uuid;

use super::messages::{Answer, Request};
use super::progress::Watcher;
use super::public;
use super::registry::{self, Key};
use super::report::Report;
use super::wire::{Event, receive, send};
use crate::drives::holder;
use crate::failure::{Failure, Outcome};

const LONGEST_EVENT: u64 = 256 << 20;
/// How long a status may take: longer than a drive's timeouts, which can hold up the array.
const STATUS_PATIENCE: Duration = Duration::from_secs(300);

/// Another process, which has the array open.
pub struct Remote {
    socket: SocketAddr,
    /// `None` if it lives in a PID namespace that this one cannot see.
    pub process: Option<Pid>,
    user: Uid,
}

impl Remote {
    fn at(socket: SocketAddr) -> Option<Self> {
        let peer = getsockopt(&UnixStream::connect_addr(&socket).ok()?, PeerCredentials).ok()?;
        Some(Self {
            socket,
            process: (peer.pid() > 0).then(|| Pid::from_raw(peer.pid())),
            user: Uid::from_raw(peer.uid()),
        })
    }

    fn at_path(path: PathBuf) -> Option<Self> {
        Self::at(SocketAddr::from_pathname(path).ok()?)
    }

    fn is_same(&self, other: &Self) -> bool {
        match self.process.zip(other.process) {
            Some((ours, theirs)) => ours == theirs,
            None => {
                self.process == other.process
                    && self
                        .socket
                        .as_pathname()
                        .zip(other.socket.as_pathname())
                        .is_none_or(|(a, b)| a == b)
            }
        }
    }

    /// The process that holds a drive. If it is not in the registry, the drive's lock leads to it.
    pub fn of_drive(path: &Path) -> Option<Self> {
        let registered = registry::find(&Key::of_drive(path)?).and_then(Self::at_path);
        registered.or_else(|| {
            let holder = holder(path)?;
            public::list(None)
                .into_iter()
                .filter_map(Self::at)
                .find(|it| it.process == Some(holder))
        })
    }

    fn all_of(array: Uuid) -> impl Iterator<Item = Self> {
        let registered = registry::find_array(array)
            .into_iter()
            .filter_map(Self::at_path);
        registered.chain(public::list(Some(array)).into_iter().filter_map(Self::at))
    }

    /// The reports of all arrays that root or this user runs, as far as they answer.
    pub fn all_reports() -> impl Iterator<Item = Report> {
        let all = public::list(None).into_iter().filter_map(Self::at);
        all.filter(|it| public::is_trusted(it.user))
            .filter_map(|it| it.status().ok())
    }

    /// Those arrays that have a name.
    pub fn arrays_named(name: &ArrayName) -> impl Iterator<Item = Uuid> {
        Self::all_reports()
            .filter(|it| it.name.as_deref() == Some(name.as_str()))
            .filter_map(|it| it.uuid.parse().ok())
    }

    /// The process that holds any of `drives`; with a `uuid`, only if it runs that array. With no drives,
    /// any process of root's or of this user's that runs it.
    pub fn find(drives: &[PathBuf], uuid: Option<Uuid>) -> Outcome<Option<Self>> {
        let mut found: Vec<_> = drives.iter().filter_map(|it| Self::of_drive(it)).collect();
        match uuid.map(Self::all_of) {
            Some(all) if drives.is_empty() => {
                found.extend(all.filter(|it| public::is_trusted(it.user)));
            }
            Some(all) => {
                let all: Vec<_> = all.collect();
                found.retain(|it| all.iter().any(|other| other.is_same(it)));
            }
            None => {}
        }
        if found.iter().any(|other| !other.is_same(&found[0])) {
            return Err(Failure::usage(
                "that fits several running arrays, or copies of one: name the drives of one",
            ));
        }
        Ok(found.into_iter().next())
    }

    /// Whether it takes every request of this user's.
    pub fn obeys(&self) -> bool {
        geteuid().is_root() || self.user == geteuid()
    }

    /// Whether it still has the array open.
    pub fn is_there(&self) -> bool {
        UnixStream::connect_addr(&self.socket).is_ok()
    }

    pub fn status(&self) -> Outcome<Report> {
        let answer = self.carry_out(&Request::Status, &mut |_| ControlFlow::Continue(()))?;
        answer.into_report()
    }

    pub fn carry_out(&self, request: &Request, watcher: Watcher<'_>) -> Outcome<Answer> {
        let lost = |error| {
            Failure::Device(format!(
                "the process that has the array open did not answer ({error}): see its log, \
                 then `shingle array status`"
            ))
        };
        let stream = UnixStream::connect_addr(&self.socket).map_err(lost)?;
        let patience = matches!(request, Request::Status).then_some(STATUS_PATIENCE);
        stream.set_read_timeout(patience).map_err(lost)?;
        // A server that refuses this user says so without reading the request.
        let _ = send(&stream, request);
        let mut events = BufReader::new(&stream);
        loop {
            match receive(&mut events, LONGEST_EVENT).map_err(lost)? {
                Event::Progress(progress) => drop(watcher(progress)),
                Event::Done(answer) => return Ok(answer),
                Event::Refused(cause) => return Err(Failure::Device(cause)),
                Event::BadUsage(cause) if cause.contains("unknown variant") => {
                    return Err(Failure::device(
                        "the array's server is of an earlier release, which cannot do that: \
                         restart the server",
                    ));
                }
                Event::BadUsage(cause) => return Err(Failure::Usage(cause)),
            }
        }
    }
}
