//! Where clients reach the volume, and the threads that run for as long as they can.

use std::io::Write;
use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::sys::mman::{MlockAllFlags, mlockall};
use nix::sys::resource::{RLIM_INFINITY, Resource, setrlimit};
use nix::unistd::Gid;
use sd_notify::NotifyState;
use serde_json::json;
use shingle_driver::OpenOptions;
use shingle_driver::export::{NbdListener, NbdServer, PrivateSocket, TlsCertificates};

use super::host::{self, Returns};
use super::open_array::OpenArray;
use super::record::Recording;
use super::ublk::{Ublk, UblkDevice};
use crate::drives::kernel_user;
use crate::failure::{Failure, Outcome};
use crate::size::format_size;

/// The places where a volume will be served.
pub struct Exports {
    socket: Option<PathBuf>,
    /// The group that may use the socket too.
    pub socket_group: Option<Gid>,
    tcp: Option<TcpListener>,
    tls: Option<TlsCertificates>,
    ublk: Option<Ublk>,
}

impl Exports {
    /// Checks that each place is free, so that a mistake shows before any drive is opened.
    pub fn reserve(
        socket: Option<PathBuf>,
        listen: Option<SocketAddr>,
        tls: Option<TlsCertificates>,
        ublk: Option<Ublk>,
    ) -> Outcome<Self> {
        if let Some(path) = &socket {
            PrivateSocket::vacate(path).map_err(Failure::device)?;
        }
        let tcp = (listen.map(|address| bind_tcp(address, tls.is_some()))).transpose()?;
        Ok(Self {
            socket,
            socket_group: None,
            tcp,
            tls,
            ublk,
        })
    }

    /// Lets the ublk device outlive its server. The array must then be opened with `options`.
    pub fn rely_on(&mut self, recording: &Recording, options: &mut OpenOptions) {
        if let Some(ublk) = &mut self.ublk {
            ublk.rely_on(recording.record(), options);
        }
    }

    /// Serves the array and keeps it up, until the server stops.
    pub fn serve(
        mut self,
        open_array: &OpenArray,
        recording: &Recording,
        returns: Option<Returns>,
        json: bool,
    ) -> Outcome {
        let tcp = self.tcp.take();
        let volume = Arc::clone(open_array.array());
        let start = |ublk: &Ublk| ublk.start(open_array, recording, volume.clone());
        let ublk = self.ublk.as_ref().map(start).transpose()?;
        let exported = match &ublk {
            Some(ublk) => ublk.volume(),
            None => recording.start(open_array, volume.clone())?,
        };
        let address = tcp.as_ref().and_then(|tcp| tcp.local_addr().ok());
        let mut listeners = Vec::from_iter(tcp.map(|tcp| match self.tls.clone() {
            Some(certificates) => NbdListener::Tls(tcp, certificates),
            None => NbdListener::Tcp(tcp),
        }));
        if let Some(path) = &self.socket {
            let socket = PrivateSocket::bind_for(path, self.socket_group.map(Gid::as_raw))
                .map_err(Failure::device)?;
            listeners.push(NbdListener::Unix(socket));
        }
        let nbd = NbdServer::start(exported.clone(), listeners).map_err(Failure::device)?;
        let (clients, node) = (nbd.clients(), ublk.as_ref().map(UblkDevice::path));
        open_array.clients.get_or_init(|| {
            Box::new(move || {
                let mounted = node.as_ref().and_then(|node| kernel_user(Path::new(node)));
                clients.list().into_iter().chain(mounted).collect()
            })
        });
        self.announce(open_array, ublk.as_ref(), address, json);
        let _ = sd_notify::notify(&[NotifyState::Ready]);
        let deleted = || ublk.as_ref().is_some_and(UblkDevice::has_ended);
        let kept_up = host::run(open_array, returns, || {
            recording.follow(open_array);
            deleted()
        });
        let _ = sd_notify::notify(&[NotifyState::Stopping]);
        let was_deleted = deleted();
        drop((nbd, ublk));
        // This empties the record. If it fails, so does closing the array, which says why.
        let _ = exported.flush();
        if was_deleted {
            return Err(Failure::device("the ublk device went away: serve it again"));
        }
        kept_up
    }

    fn announce(
        &self,
        open_array: &OpenArray,
        ublk: Option<&UblkDevice>,
        tcp: Option<SocketAddr>,
        json: bool,
    ) {
        let report = open_array.report();
        let socket = self.socket.as_ref().map(|path| path.display().to_string());
        let (node, tcp) = (ublk.map(UblkDevice::path), tcp.map(|it| it.to_string()));
        let text = if json {
            let (uuid, capacity) = (report.uuid, report.capacity_bytes);
            let places = json!({
                "uuid": uuid, "capacity_bytes": capacity, "socket": socket, "listen": tcp, "ublk": node
            });
            places.to_string()
        } else {
            let scheme = if self.tls.is_some() { "nbds" } else { "nbd" };
            let places = [
                node.clone(),
                socket.map(|path| format!("nbd+unix:///?socket={path}")),
                tcp.map(|address| format!("{scheme}://{address}")),
            ];
            format!(
                "{}Serving array {} ({}, {}) at {}",
                node.map(|node| node + "\n").unwrap_or_default(),
                report.uuid,
                report.scheme,
                format_size(report.capacity_bytes),
                places
                    .into_iter()
                    .flatten()
                    .collect::<Vec<_>>()
                    .join(" and "),
            )
        };
        // Clients are served whether or not anyone reads this.
        let _ = writeln!(std::io::stdout(), "{text}");
    }
}

#[allow(unsafe_code)]
pub fn mark_as_storage_server() {
    /// From `linux/prctl.h`.
    const PR_SET_IO_FLUSHER: i32 = 57;
    // The kernel may free memory by writing to a file system on our volume, so our own allocations
    // must not wait for that. Threads inherit the mark. It needs a privilege, as does mounting.
    // SAFETY: this call takes integers only, and touches no memory of ours.
    unsafe { nix::libc::prctl(PR_SET_IO_FLUSHER, 1_u64, 0_u64, 0_u64, 0_u64) };
    use_one_heap();
    lock_memory();
}

/// Swap may lie on the volume, and the server cannot fetch its own pages from there. Under a limit
/// on locked memory, locking would make allocations fail, so it takes the right to lift that.
fn lock_memory() {
    let on_first_use = MlockAllFlags::from_bits_retain(nix::libc::MCL_ONFAULT);
    let flags = MlockAllFlags::MCL_CURRENT | MlockAllFlags::MCL_FUTURE | on_first_use;
    let unlimited = setrlimit(Resource::RLIMIT_MEMLOCK, RLIM_INFINITY, RLIM_INFINITY);
    if let Err(error) = unlimited.and_then(|()| mlockall(flags)) {
        log::info!("memory is not locked, so keep swap off the volume: {error}");
    }
}

/// By default glibc gives threads up to eight heaps for each processor, and each heap stays as large
/// as it has ever been. Our buffers are made by one thread after another, so that would add up to
/// several times the memory that is in use.
#[allow(unsafe_code)]
fn use_one_heap() {
    #[cfg(target_env = "gnu")]
    for (option, value) in [
        (nix::libc::M_ARENA_MAX, 1),
        // Requests' buffers come and go too fast to be handed back to the kernel each time.
        (nix::libc::M_MMAP_THRESHOLD, 4 << 20),
        (nix::libc::M_TRIM_THRESHOLD, 64 << 20),
    ] {
        // SAFETY: this call takes integers only, and locks the allocator itself.
        unsafe { nix::libc::mallopt(option, value) };
    }
}

fn bind_tcp(address: SocketAddr, has_tls: bool) -> Outcome<TcpListener> {
    let listener = TcpListener::bind(address).map_err(|error| {
        Failure::Device(format!(
            "cannot listen on {address}: {error}; choose another address or port"
        ))
    })?;
    let who = if address.ip().is_loopback() {
        "every user of this machine"
    } else {
        "anyone who can reach the port"
    };
    if !has_tls {
        log::warn!(
            "without --tls-certificates, NBD over TCP has no authentication or encryption: {who} can use the volume"
        );
    }
    Ok(listener)
}
