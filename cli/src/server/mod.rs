//! The process that has an array open: `serve`, or a command that works on an array at rest.
//!
//! It knows no flags. Commands reach it through [`crate::control`], or start it themselves.

mod events;
mod export;
#[path = "notifier.rs"]
mod herald;
mod hook;
mod listener;
mod open_array;
mod open_drive;
mod rebuild;
mod record;
mod reshape;
mod returns;
mod scrub;
mod search;
#[path = "drives.rs"]
mod seats;
mod spares;
mod stop;
mod task;
mod ublk;
mod upkeep;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use export::{Exports, mark_as_storage_server};
pub use hook::Hook;
pub use open_array::OpenArray;
pub use open_drive::{OpenDrive, disk_of, disks, state_of};
pub use record::Recording;
pub use returns::Returns;
pub use search::{Search, find_unlisted};
pub use stop::Stop;
pub use ublk::{Ublk, delete_unserved, endangered_device};

/// A panic ends the process, so no lock is ever poisoned.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
