//! The process that has an array open: `serve`, or a command that works on an array at rest.
//!
//! It knows no flags. Commands reach it through [`crate::control`], or start it themselves.

mod drives;
mod events;
mod export;
mod hook;
mod host;
mod listener;
mod notifier;
mod open_array;
mod open_drive;
mod rebuild;
mod recent;
mod record;
mod reshape;
mod scrub;
mod search;
mod stop;
mod task;
mod ublk;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use export::{Exports, mark_as_storage_server};
pub use hook::Hook;
pub use host::Returns;
pub use open_array::OpenArray;
pub use open_drive::{OpenDrive, disk_of, disks, state_of};
pub use record::Recording;
pub use search::{Search, find_unlisted};
pub use stop::Stop;
pub use ublk::{Ublk, array_of_device, delete_unserved, endangered_device};

/// A panic ends the process, so no lock is ever poisoned.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
