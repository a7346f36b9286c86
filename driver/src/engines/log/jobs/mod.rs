//! Long work that the array drives a step at a time. It hands moves and repairs to the worker.

mod backlog;
mod copy;
mod rebuild;
mod reshape;
mod restore;
mod scrub;
mod walk;

pub use copy::Copier;
pub use rebuild::Rebuilder;
pub use reshape::Reshaper;
pub use scrub::Scrubber;

/// Where the cursors of rebuilds and scrubs end.
pub const EXTENT: u64 = 1 << 50;
