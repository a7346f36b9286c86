//! Rigs, models and workloads that hold every RAID scheme to the same contract.
// A rig that cannot be built should stop its test at once.
#![allow(missing_docs, clippy::missing_panics_doc)]

pub mod cases;
pub mod cuts;
pub mod forge;
pub mod model;
pub mod rig;
#[cfg(feature = "simulator")]
pub mod simulator;
pub mod workload;

/// A broken promise, in words.
pub type Verdict<T = ()> = Result<T, String>;
