//! Accepts NBD clients, limits them, and sees them off.

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::TcpListener;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::socket::{Shutdown, getsockopt, setsockopt, shutdown, sockopt};
use parking_lot::Mutex;

use super::handshake::Negotiation;
use super::{TlsCertificates, transmission};
use crate::export::{BlockDevice, PrivateSocket};

/// Clients served at once on each listener, so that strangers at a TCP port cannot keep the owner
/// from the Unix socket. A further one is disconnected.
pub(super) const MOST_CLIENTS: usize = 64;
/// A client that has not chosen the export by then is disconnected.
const NEGOTIATION_TIME: Duration = Duration::from_secs(10);
/// How long a stopping server lets clients collect their last replies, and leave.
const FAREWELL_TIME: Duration = Duration::from_secs(2);
/// How often the time limits are checked.
const TICK_MILLIS: u16 = 250;
/// Room for large replies, so that the next read runs while the client takes the last.
const SEND_BUFFER: usize = 2 << 20;

/// A place where NBD clients connect.
#[derive(Debug)]
#[non_exhaustive]
pub enum NbdListener {
    /// A Unix socket.
    Unix(PrivateSocket),
    /// A TCP port. Anyone who reaches it can read and change the device.
    Tcp(TcpListener),
    /// A TCP port whose clients must use TLS, with a certificate from the given authority.
    Tls(TcpListener, TlsCertificates),
}

impl NbdListener {
    fn fd(&self) -> BorrowedFd<'_> {
        match self {
            Self::Unix(socket) => socket.listener().as_fd(),
            Self::Tcp(listener) | Self::Tls(listener, _) => listener.as_fd(),
        }
    }

    fn set_nonblocking(&self) -> io::Result<()> {
        match self {
            Self::Unix(socket) => socket.listener().set_nonblocking(true),
            Self::Tcp(listener) | Self::Tls(listener, _) => listener.set_nonblocking(true),
        }
    }

    fn certificates(&self) -> Option<&TlsCertificates> {
        match self {
            Self::Tls(_, certificates) => Some(certificates),
            _ => None,
        }
    }

    /// Also tells who it is.
    fn accept(&self) -> io::Result<(OwnedFd, String)> {
        match self {
            Self::Unix(socket) => {
                let (stream, _) = socket.listener().accept()?;
                setsockopt(&stream, sockopt::SndBuf, &SEND_BUFFER)?;
                let peer = getsockopt(&stream, sockopt::PeerCredentials)?;
                Ok((
                    stream.into(),
                    format!("process {} of user {}", peer.pid(), peer.uid()),
                ))
            }
            Self::Tcp(listener) | Self::Tls(listener, _) => {
                let (stream, address) = listener.accept()?;
                stream.set_nodelay(true)?;
                setsockopt(&stream, sockopt::KeepAlive, &true)?;
                Ok((stream.into(), address.to_string()))
            }
        }
    }
}

/// A running NBD server. Dropping it finishes the requests under way, refuses new ones, and
/// disconnects the clients that have not left after two seconds. The device is then idle, but not
/// flushed.
///
/// The process must ignore `SIGPIPE`, as Rust programs do by default.
#[derive(Debug)]
pub struct NbdServer {
    waker: UnixStream,
    acceptor: Option<JoinHandle<()>>,
    clients: NbdClients,
}

/// Tells who is connected to an [`NbdServer`].
#[derive(Clone, Debug, Default)]
pub struct NbdClients(Arc<Mutex<Vec<Weak<Connection>>>>);

impl NbdClients {
    /// For each connection that uses the export, its address, or its process and user.
    pub fn list(&self) -> Vec<String> {
        let all = self.0.lock();
        let is_active = |it: &Arc<Connection>| {
            it.negotiated.load(Ordering::Relaxed) && !it.ended.load(Ordering::Acquire)
        };
        all.iter()
            .filter_map(Weak::upgrade)
            .filter(is_active)
            .map(|it| it.peer.clone())
            .collect()
    }

    fn add(&self, connection: &Arc<Connection>) {
        let mut all = self.0.lock();
        all.retain(|it| it.strong_count() > 0);
        all.push(Arc::downgrade(connection));
    }
}

impl NbdServer {
    /// Serves `device` under the default export name, on threads of its own.
    pub fn start(device: Arc<dyn BlockDevice>, listeners: Vec<NbdListener>) -> io::Result<Self> {
        listeners
            .iter()
            .try_for_each(NbdListener::set_nonblocking)?;
        let (waker, woken) = UnixStream::pair()?;
        let clients = NbdClients::default();
        let listed = clients.clone();
        let acceptor = thread::Builder::new()
            .name("nbd-accept".into())
            .spawn(move || {
                let clients = accept_until_woken(&device, &listeners, &woken, &listed);
                drop(listeners);
                see_off(clients);
            })?;
        Ok(Self {
            waker,
            acceptor: Some(acceptor),
            clients,
        })
    }

    /// A handle that lists the clients of the moment.
    pub fn clients(&self) -> NbdClients {
        self.clients.clone()
    }
}

impl Drop for NbdServer {
    fn drop(&mut self) {
        let _ = self.waker.shutdown(std::net::Shutdown::Both);
        if let Some(acceptor) = self.acceptor.take() {
            let _ = acceptor.join();
        }
    }
}

struct Connection {
    /// A Unix or TCP socket; `File` gives both their plain reads and writes.
    socket: File,
    peer: String,
    /// What the client must prove itself against, if anything.
    certificates: Option<TlsCertificates>,
    negotiated: AtomicBool,
    stopping: AtomicBool,
    ended: AtomicBool,
}

impl Connection {
    fn shut(&self) {
        // It fails only if the client is gone already.
        let _ = shutdown(self.socket.as_raw_fd(), Shutdown::Both);
    }

    fn serve(&self, device: &dyn BlockDevice) -> io::Result<()> {
        let (mut input, mut output) = (&self.socket, &self.socket);
        let mut negotiation = Negotiation::greet(&mut input, &mut output)?;
        let Some(certificates) = &self.certificates else {
            return self.serve_over(device, negotiation, input, output);
        };
        // Nothing has been read ahead, so no plain bytes can pass for encrypted ones.
        if !negotiation.insist_on_tls(&mut input, &mut output)? {
            return Ok(());
        }
        #[cfg(not(feature = "tls"))]
        match *certificates {}
        #[cfg(feature = "tls")]
        {
            let mut tunnel = certificates.accept(&self.socket)?;
            let (input, output) = tunnel.split();
            let outcome = self.serve_over(device, negotiation, input, output);
            tunnel.close();
            outcome
        }
    }

    fn serve_over(
        &self,
        device: &dyn BlockDevice,
        negotiation: Negotiation,
        mut input: impl Read,
        mut output: impl Write + Send,
    ) -> io::Result<()> {
        let stopping = &self.stopping;
        if let Some(terms) = negotiation.conclude(device, &mut input, &mut output, stopping)? {
            self.negotiated.store(true, Ordering::Relaxed);
            transmission::transmit(device, terms, input, output, stopping)?;
        }
        Ok(())
    }
}

struct Client {
    connection: Arc<Connection>,
    thread: JoinHandle<()>,
    arrived: Instant,
    /// The descriptor of the listener that it came to.
    listener: RawFd,
}

impl Client {
    fn start(
        device: Arc<dyn BlockDevice>,
        listener: &NbdListener,
        (socket, peer): (OwnedFd, String),
    ) -> io::Result<Self> {
        let connection = Arc::new(Connection {
            socket: socket.into(),
            peer,
            certificates: listener.certificates().cloned(),
            negotiated: AtomicBool::new(false),
            stopping: AtomicBool::new(false),
            ended: AtomicBool::new(false),
        });
        let own = Arc::clone(&connection);
        let thread = thread::Builder::new().name("nbd".into()).spawn(move || {
            match own.serve(&*device) {
                Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                    log::warn!("disconnected a client: {error}");
                }
                Err(error) => log::info!("a client went away: {error}"),
                Ok(()) => log::info!("a client disconnected"),
            }
            drop(device);
            own.ended.store(true, Ordering::Release);
            own.shut();
        })?;
        Ok(Self {
            connection,
            thread,
            arrived: Instant::now(),
            listener: listener.fd().as_raw_fd(),
        })
    }

    fn has_ended(&self) -> bool {
        self.connection.ended.load(Ordering::Acquire) || self.thread.is_finished()
    }

    fn is_overdue(&self) -> bool {
        !self.connection.negotiated.load(Ordering::Relaxed)
            && self.arrived.elapsed() > NEGOTIATION_TIME
    }
}

fn accept_until_woken(
    device: &Arc<dyn BlockDevice>,
    listeners: &[NbdListener],
    woken: &UnixStream,
    listed: &NbdClients,
) -> Vec<Client> {
    let mut clients = Vec::<Client>::new();
    let watched = std::iter::once(woken.as_fd()).chain(listeners.iter().map(NbdListener::fd));
    let mut watched: Vec<_> = watched
        .map(|fd| PollFd::new(fd, PollFlags::POLLIN))
        .collect();
    loop {
        if poll(&mut watched, TICK_MILLIS).is_ok() && watched[0].any() == Some(true) {
            return clients;
        }
        clients.retain(|client| !client.has_ended());
        for client in clients.iter().filter(|client| client.is_overdue()) {
            client.connection.shut();
        }
        for listener in listeners {
            let admitted = listener.accept().and_then(|socket| {
                let is_its = |client: &&Client| client.listener == listener.fd().as_raw_fd();
                if clients.iter().filter(is_its).count() < MOST_CLIENTS {
                    let client = Client::start(Arc::clone(device), listener, socket)?;
                    listed.add(&client.connection);
                    clients.push(client);
                } else {
                    log::warn!("refused a client: {MOST_CLIENTS} are connected, the limit");
                }
                Ok(())
            });
            if let Err(error) = admitted
                && error.kind() != io::ErrorKind::WouldBlock
            {
                // Out of descriptors or threads: trying again at once would only spin.
                log::warn!("cannot accept a client: {error}");
                thread::sleep(Duration::from_millis(TICK_MILLIS.into()));
            }
        }
    }
}

fn see_off(clients: Vec<Client>) {
    for Client { connection, .. } in &clients {
        connection.stopping.store(true, Ordering::Relaxed);
    }
    let deadline = Instant::now() + FAREWELL_TIME;
    while Instant::now() < deadline && !clients.iter().all(Client::has_ended) {
        thread::sleep(Duration::from_millis(5));
    }
    for client in &clients {
        client.connection.shut();
    }
    for client in clients {
        let _ = client.thread.join();
    }
}
