//! The output of tracing tools. Their lines say what they are, so they need no header.

pub mod biosnoop;
pub mod blkparse;
pub mod blktrace;
pub mod fio;
pub mod ftrace;
mod stages;

pub use stages::OTHER_EVENT;

/// Why a line is skipped that reports events which the tracer could not keep up with.
pub const LOST_EVENTS: &str = "notices of lost events";
