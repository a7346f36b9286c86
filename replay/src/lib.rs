//! Runs block traces on Shingle's RAID schemes and measures them.
//!
//! A [`Trace`](trace::Trace) comes from a file or from a [`Workload`](workload::Workload). A
//! [`Design`](rig::Design) says which array to build for it. [`run::emulate`] builds that array on
//! emulated drives, replays the trace through the driver that serves real data, and returns a
//! [`Measurement`](results::Measurement). [`fair`] compares several arrays on equal terms, and
//! [`output`] turns measurements into tables and charts. [`lab`] adds other disks, and policies and
//! schemes of one's own.
//!
//! ```
//! use shingle_replay::progress::Silent;
//! use shingle_replay::results::Settings;
//! use shingle_replay::rig::{Design, Tuning};
//! use shingle_replay::run::emulate;
//! use shingle_replay::trace::{ReadOptions, Trace};
//!
//! // One write of 4 KiB, in the SPC format.
//! let text = "0,16,4096,w,0.0\n";
//! let trace = Trace::read(text.as_bytes(), "one write", &ReadOptions::default())?;
//! let design = Design::new("raid5".parse()?, 5, Tuning::default(), trace.summary(), 1)?;
//! let result = emulate(&design, &trace, &Settings::default(), &Silent)?;
//! assert_eq!((result.data_bytes_written, result.parity_bytes_written), (4096, 4096));
//! # Ok::<(), shingle_replay::Error>(())
//! ```
//!
//! `examples/buffer_sweep.rs` is a whole experiment. Nothing here prints: long work reports to a
//! [`progress::Progress`].

#![deny(clippy::print_stdout, clippy::print_stderr)]

mod choice;
mod error;
pub mod fair;
pub mod lab;
mod memory;
pub mod output;
mod parallel;
pub mod progress;
pub mod reproduce;
pub mod results;
pub mod rig;
pub mod run;
mod size;
pub mod trace;
mod verify;
pub mod workload;

pub use choice::Choice;
pub use error::{Error, Result};
pub use memory::Shortage;
pub use parallel::in_parallel;
pub use shingle_driver::Scheme;
pub use size::format_size;
pub use verify::Mismatch;
