//! Runs a program to which emulators are SCSI devices, without root.
//!
//! Each drive gets a pseudo-terminal as its device node. A seccomp filter hands this process the
//! system calls that the program would make on an sg node. Those on a drive's node are answered
//! here, each on a thread of its own, and all others are left to the kernel.

mod caller;
mod header;
mod node;
mod request;
#[allow(unsafe_code)]
mod seccomp;
mod terminal;

use std::io::{self, PipeReader, PipeWriter, Read};
use std::os::fd::AsFd;
use std::process::{Child, Command};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use self::caller::Caller;
use self::node::Node;
use self::seccomp::Listener;
use crate::{Emulator, Error};

/// With a drive's number from 0 after it, the environment variable that names the drive's node.
pub const NODE_VARIABLE: &str = "SHINGLE_DEV";

/// Emulated drives that a program can use, until this is dropped.
///
/// ```no_run
/// use shingle_emulator::{Config, Emulator, Interposer, Profile};
///
/// let drive = Emulator::in_memory(&Config::new(Profile::Ft))?;
/// let mut command = std::process::Command::new("sh");
/// command.args(["-c", "sg_inq $SHINGLE_DEV0"]);
/// let (drives, mut child) = Interposer::spawn(&[drive], command)?;
/// child.wait()?;
/// drives.finish()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct Interposer {
    /// Closing it stops the server.
    running: Option<PipeWriter>,
    server: Option<JoinHandle<Result<(), Error>>>,
}

impl Interposer {
    /// Starts `command`. It and all that it starts find the drives' nodes in `SHINGLE_DEV0` and
    /// on. This needs Linux 5.9, and leave to read the program's memory as a debugger would.
    pub fn spawn(drives: &[Emulator], mut command: Command) -> Result<(Self, Child), Error> {
        caller::check_access().map_err(|errno| {
            let what = "another process's memory cannot be read, for lack of /proc or by a policy such as kernel.yama.ptrace_scope";
            forbidden(what, &errno)
        })?;
        let nodes =
            (drives.iter().zip(0..)).map(|(drive, number)| Node::new(drive.clone(), number));
        let nodes = nodes.collect::<io::Result<Vec<_>>>();
        let nodes = nodes.map_err(|error| forbidden("no pseudo-terminal can be opened", &error))?;
        for (number, node) in nodes.iter().enumerate() {
            command.env(format!("{NODE_VARIABLE}{number}"), node.terminal.path());
        }
        let (stop, running) = io::pipe()?;
        let (to_server, installed) = mpsc::channel();
        let (to_starter, serving) = mpsc::channel();
        let server = thread::spawn(move || {
            let Ok(listener): Result<Arc<Listener>, _> = installed.recv() else {
                return Ok(());
            };
            let _successor = listener.start_successor()?;
            let _ = to_starter.send(());
            serve(&listener, &nodes, &stop)
        });
        let mut interposer = Self {
            running: Some(running),
            server: Some(server),
        };
        // A filter cannot be removed, so it goes on a thread that does nothing but start the program.
        let starter = thread::spawn(move || {
            let _ = to_server.send(Arc::new(Listener::install().map_err(refused_filter)?));
            let child = serving.recv().ok().map(|()| command.spawn());
            child.transpose().map_err(Error::Program)
        });
        match joined(starter)? {
            Some(child) => Ok((interposer, child)),
            None => Err(interposer.stop().err().unwrap_or_else(panicked)),
        }
    }

    /// Takes the drives away from any process that is left, and flushes them.
    pub fn finish(mut self) -> Result<(), Error> {
        self.stop()
    }

    fn stop(&mut self) -> Result<(), Error> {
        self.running = None;
        self.server.take().map_or(Ok(()), joined)
    }
}

impl Drop for Interposer {
    fn drop(&mut self) {
        if let Err(error) = self.stop() {
            log::warn!("a program's drives were not closed cleanly: {error}");
        }
    }
}

fn panicked() -> Error {
    io::Error::other("a thread of the emulator panicked").into()
}

fn joined<T>(thread: JoinHandle<Result<T, Error>>) -> Result<T, Error> {
    thread.join().unwrap_or_else(|_| Err(panicked()))
}

fn forbidden(what: &str, cause: &dyn std::fmt::Display) -> Error {
    Error::Forbidden(format!("{what} ({cause})"))
}

fn refused_filter(errno: Errno) -> Error {
    let what = match errno {
        Errno::EBUSY => {
            "this process's system calls are intercepted already, perhaps by another `shingle emu run`"
        }
        Errno::ENOSYS | Errno::EINVAL => {
            "this kernel or processor lacks seccomp's user notifications"
        }
        _ => "a security policy forbids a seccomp filter",
    };
    forbidden(what, &errno)
}

/// Answers calls until `stop` is closed.
fn serve(listener: &Arc<Listener>, nodes: &[Node], stop: &PipeReader) -> Result<(), Error> {
    thread::scope(|scope| {
        scope.spawn(|| discard_stray_writes(nodes, stop));
        while let Some(call) = listener.next(Some(stop.as_fd()))? {
            let file = Caller { listener, call }.file();
            let is_named = |node: &&Node| file.as_ref().is_some_and(|it| node.terminal.is(it));
            let Some(node) = nodes.iter().find(is_named) else {
                listener.pass(&call);
                continue;
            };
            let work = move || listener.answer(&call, node.serve(listener, call));
            if thread::Builder::new().spawn_scoped(scope, work).is_err() {
                listener.answer(&call, Err(Errno::ENOMEM));
            }
        }
        listener.give_up();
        Ok::<_, io::Error>(())
    })?;
    let save = |node: &Node| node.emulator.0.session().save().map_err(crate::refused);
    nodes.iter().map(save).fold(Ok(()), Result::and)
}

/// A plain write to a node cannot be made to fail, and would wait for ever if nothing took it.
fn discard_stray_writes(nodes: &[Node], stop: &PipeReader) {
    let terminals = nodes
        .iter()
        .map(|node| node.terminal.stray_writes().as_fd());
    let watch = |descriptor| PollFd::new(descriptor, PollFlags::POLLIN);
    let mut watched: Vec<_> = terminals.chain([stop.as_fd()]).map(watch).collect();
    let mut warned = false;
    while matches!(
        poll(&mut watched, PollTimeout::NONE),
        Ok(_) | Err(Errno::EINTR)
    ) {
        for node in nodes {
            let taken = node.terminal.stray_writes().read(&mut [0; 4096]);
            if taken.is_ok_and(|bytes| bytes > 0) && !std::mem::replace(&mut warned, true) {
                let path = node.terminal.path().display();
                log::warn!("a plain write to {path} was discarded: it takes only SCSI commands");
            }
        }
        if watched[nodes.len()].any() == Some(true) {
            return;
        }
    }
}
