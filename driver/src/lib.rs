//! RAID for host-managed SMR drives, exported as a block device.
//!
//! An [`Array`] turns some [`Disk`]s into one volume under a [`Scheme`], and [`export`] serves
//! that to other programs. It cannot tell an emulated drive from a real one.
//!
//! ```
//! use shingle_driver::{Array, CreateOptions, Disk, OpenOptions};
//! use shingle_emulator::{Config, Emulator, Profile};
//!
//! let mut config = Config::new(Profile::Ft);
//! config.size = 1 << 30;
//! let mut disks = Vec::new();
//! for name in ["a", "b", "c", "d", "e"] {
//!     disks.push(Disk::new(name, Emulator::in_memory(&config)?.drive()?));
//! }
//! Array::create(&disks, &CreateOptions::default())?;
//! let array = Array::open(&disks, &OpenOptions::default())?;
//! array.write(1000, b"kept")?;
//! array.close()?;
//!
//! // Any one drive may be left out.
//! let mut text = [0; 4];
//! Array::open(&disks[1..], &OpenOptions::default())?.read(1000, &mut text)?;
//! assert_eq!(&text, b"kept");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod array;
mod base;
mod catalog;
mod engines;
pub mod export;
mod member;
mod rescue;
mod storage;
pub mod supervisor;

pub use array::{
    Activity, Advice, Array, Defragmentation, Forecast, Goal, Health, Label, MemberState,
    MemberStatus, Preview, Progress, Rejection, RejectionKind, Relabel, Reshape, Reshaping,
    ScrubOptions, ScrubRecord, ScrubReport, Status, Ticket, Wait, erase_label, identify,
};
pub use base::error::{CreateError, DiskError, IoError, ManageError, OpenError};
pub use base::model_clock::ModelClock;
pub use base::name::{ArrayName, InvalidName};
pub use base::policy::{BufferedBand, CleaningPolicy, ClosedSegment, EvictionPolicy, Policies};
pub use base::stats::Stats;
pub use base::traffic::{Requests, Traffic, Work};
pub use base::units::BLOCK_SIZE;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub use catalog::fuzzing::DECODERS;
pub use catalog::options::{CreateOptions, OpenOptions, Simulation};
pub use catalog::scheme::{Needs, Scheme, UnknownScheme};
pub use member::Disk;
pub use member::notes::Identity;
pub use rescue::{Diagnosis, Dump, DumpOptions, Repair};
pub use storage::engine::SpaceUse;
pub use uuid::Uuid;

/// What `tests/simulate` needs. It is no part of the API.
#[cfg(feature = "simulator")]
#[doc(hidden)]
pub mod simulator {
    pub use crate::base::marks::{Branch, take_marks};
    pub use crate::base::threads::seeded::{
        Schedule, Stopped, Thread, abort, now, run, sleep, spawn,
    };
}
