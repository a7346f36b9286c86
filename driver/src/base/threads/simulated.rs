//! What `system.rs` offers, taken from the executor while one is running.

use std::io;
use std::sync::OnceLock;
use std::time::Duration;

use super::{seeded, system};

#[derive(Debug)]
pub(crate) enum JoinHandle {
    System(system::JoinHandle),
    Simulated(seeded::Thread),
}

impl JoinHandle {
    pub fn is_finished(&self) -> bool {
        match self {
            Self::System(thread) => thread.is_finished(),
            Self::Simulated(thread) => thread.is_finished(),
        }
    }

    pub fn join(self) -> std::thread::Result<()> {
        match self {
            Self::System(thread) => return thread.join(),
            Self::Simulated(thread) => thread.join(),
        }
        Ok(())
    }
}

pub(crate) fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle> {
    if seeded::is_running() {
        return Ok(JoinHandle::Simulated(seeded::spawn(work)));
    }
    system::spawn(name, work).map(JoinHandle::System)
}

/// One of two values, by whether an executor is running.
fn either<T>(simulated: impl FnOnce() -> T, system: impl FnOnce() -> T) -> T {
    if seeded::is_running() {
        simulated()
    } else {
        system()
    }
}

pub(crate) fn sleep(time: Duration) {
    either(|| seeded::sleep(time), || system::sleep(time));
}

pub(crate) fn uptime() -> Duration {
    either(seeded::now, system::uptime)
}

pub(crate) fn unix_seconds() -> u64 {
    either(|| seeded::now().as_secs(), system::unix_seconds)
}

pub(crate) fn random_id() -> u64 {
    either(seeded::random, system::random_id)
}

pub(crate) fn wait_for<T>(cell: &OnceLock<T>) -> &T {
    while seeded::is_running() && cell.get().is_none() {
        seeded::sleep(Duration::from_millis(1));
    }
    system::wait_for(cell)
}

pub(crate) fn beside<T>(
    theirs: impl IntoIterator<Item = impl FnOnce() + Send>,
    ours: impl FnOnce() -> T,
) -> T {
    if seeded::is_running() {
        return seeded::beside(theirs, ours);
    }
    system::beside(theirs, ours)
}

/// `None` in a simulation, where each job gets a thread of its own.
#[derive(Debug)]
pub(crate) struct Pool(Option<system::Pool>);

impl Pool {
    pub fn new(name: &'static str, threads: usize) -> io::Result<Self> {
        either(|| Ok(None), || system::Pool::new(name, threads).map(Some)).map(Self)
    }

    pub fn beside<T>(
        &self,
        theirs: impl IntoIterator<Item = impl FnOnce() + Send>,
        ours: impl FnOnce() -> T,
    ) -> T {
        match &self.0 {
            Some(pool) => pool.beside(theirs, ours),
            None => seeded::beside(theirs, ours),
        }
    }
}
