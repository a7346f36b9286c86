//! What a supervisor needs of the program that runs it.

use std::time::Duration;

use super::Supervisor;
use crate::{Disk, IoError, ManageError};

/// Gives a [`Supervisor`] drives, and hears what it does. By default there are no drives to give.
///
/// Only [`Host::rebuild`] and [`Host::move_data`] may call [`Supervisor::hold`].
pub trait Host: Sync {
    /// A drive that is open, with whatever the host keeps beside it.
    type Drive: AsRef<Disk>;

    /// Hears an event. It should return at once.
    fn notify(&self, event: Event<'_, Self::Drive>);

    /// The hot spares that have not joined or been found unusable. Any of them may be erased.
    fn spares(&self) -> Vec<Self::Drive> {
        Vec::new()
    }

    /// Gives a fresh handle for a spare, which may have been unplugged with its enclosure.
    fn reopen(&self, spare: Self::Drive) -> Self::Drive {
        spare
    }

    /// The drives that answer and have the array's label. Working members are left out, unless the
    /// array `has_failed`. This has a thread of its own, so it may take long.
    fn search(&self, _has_failed: bool) -> Vec<Found> {
        Vec::new()
    }

    /// Opens a drive that the last search has found.
    fn open(&self, _found: &Found) -> Option<Self::Drive> {
        None
    }

    /// Asks that searches leave out a drive for a while.
    fn defer(&self, _found: &Found, _retry: Retry) {}

    /// Runs [`crate::Array::rebuild`], and tells whether that ended without an error.
    fn rebuild(&self, supervisor: &Supervisor) -> bool {
        succeeded(supervisor.array().rebuild(|_| supervisor.goes_on()))
    }

    /// The same for [`crate::Array::reshape`].
    fn move_data(&self, supervisor: &Supervisor) -> bool {
        succeeded(supervisor.array().reshape(|_| supervisor.goes_on()))
    }
}

fn succeeded(outcome: Result<bool, ManageError>) -> bool {
    outcome.inspect_err(|error| log::warn!("{error}")).is_ok()
}

/// A drive with the array's label.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Found {
    /// What messages call it.
    pub name: String,
    /// The slot in its label.
    pub slot: usize,
    /// Its serial number, which may be empty.
    pub serial: String,
}

impl Found {
    /// Takes the fields in their order.
    pub fn new(name: String, slot: usize, serial: String) -> Self {
        Self { name, slot, serial }
    }
}

/// When a search should offer a drive again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Retry {
    /// After this long.
    After(Duration),
    /// After a pause that grows each time.
    Later,
    /// Not before it has been plugged in again.
    Never,
}

/// What a supervisor has done or found. `D` is [`Host::Drive`].
#[derive(Debug)]
#[non_exhaustive]
pub enum Event<'a, D> {
    /// The members may be about to change, so the present status may not be seen again.
    Changing,
    /// The array now uses these drives, which the host should keep open.
    Joined(Vec<D>),
    /// A hot spare has this slot, and is being rebuilt.
    SpareTaken(usize),
    /// The hot spare of this name is replacing the member in this slot, which ails.
    SpareReplaces(usize, &'a str),
    /// The host should offer this spare no more.
    SpareUnusable(&'a D, &'a ManageError),
    /// The drive of this slot is back, and catches up.
    Returned(usize),
    /// It has a member's label and another serial number, so it is not taken back.
    LooksLikeCopy(&'a Found),
    /// It has dropped out too often, and is not taken back.
    GivenUp(&'a Found),
    /// The array had failed, and carries on.
    Revived,
    /// Idle maintenance has failed, and will be tried again.
    MaintenanceFailed(&'a IoError),
}
