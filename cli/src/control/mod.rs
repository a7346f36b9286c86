//! The control socket, through which a command reaches the process that has an array open.
//!
//! Both ends use this module, and it knows neither. A connection carries one request.

mod client;
mod messages;
mod progress;
pub mod public;
mod registry;
mod report;
pub mod wire;

pub use client::Remote;
pub use messages::{Answer, Change, Extent, Findings, Forecast, Manner, MemberName, Request};
pub use progress::{Progress, TICK, Watcher};
pub use registry::runtime_directory;
pub use registry::{Key, Registration};
pub use report::{
    Activity, Circumstances, Member, Report, Requests, Traffic, arguments_for, may_be_behind,
    prometheus,
};
