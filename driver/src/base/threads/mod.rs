//! Locks, threads, time and random numbers, for the array, its members and `log`.
//!
//! They are the system's. With the `simulator` feature, and only inside [`seeded::run`], a seed
//! decides them instead. So the code that is simulated is the code that serves.

#[cfg(feature = "simulator")]
pub(crate) mod seeded;
#[cfg(feature = "simulator")]
mod simulated;
#[cfg(feature = "simulator")]
mod simulated_locks;
mod system;

#[cfg(not(feature = "simulator"))]
pub(crate) use {
    parking_lot::{Condvar, Mutex, MutexGuard, RwLock, RwLockWriteGuard},
    system::*,
};
#[cfg(feature = "simulator")]
pub(crate) use {simulated::*, simulated_locks::*};
