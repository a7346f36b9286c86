//! The `shingle` command. This library exists for the binary, its tests and its fuzz targets;
//! it is not a stable API.
//!
//! A module imports only from rows below its own:
//!
//! | modules | job |
//! |---|---|
//! | `arrays`, `replay` | Commands: flags and printing. |
//! | `server` | The process that has an array open: its exports, upkeep and long tasks. |
//! | `control` | How a command finds that process, and what they say to each other. |
//! | `drives`, `manpages` | Opening drives, and the commands for one drive; man pages and completions. |
//! | `filesystems` | What the file systems on a volume keep in some of its bytes. |
//! | `failure`, `size` | Exit codes, and sizes as people type them. |
#![doc(hidden)]

pub mod arrays;
mod control;
pub mod drives;
pub mod failure;
mod filesystems;
mod manpages;
pub mod replay;
mod server;
pub mod size;
