//! Trace replay, and the papers' experiments built on it.

mod command;
#[path = "../../../replay/src/output/mod.rs"]
mod output;
pub mod progress;
#[path = "../../../replay/src/reproduce/mod.rs"]
mod reproduce;
#[path = "../../../replay/src/results.rs"]
pub mod results;
#[path = "../../../replay/src/rig/mod.rs"]
pub mod rig;
#[path = "../../../replay/src/run.rs"]
pub mod run;
#[path = "../../../replay/src/trace/mod.rs"]
pub mod trace;
#[path = "../../../replay/src/verify.rs"]
mod verify;
#[path = "../../../replay/src/workload/mod.rs"]
pub mod workload;

use crate::failure::Outcome;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Run a block trace on RAID schemes and compare them
    Replay(Box<command::Replay>),
    /// Run the four papers' experiments and set each published figure beside ours
    Reproduce(reproduce::Reproduce),
}

impl Command {
    pub fn run(self, json: bool) -> Outcome {
        match self {
            Self::Replay(replay) => replay.run(json),
            Self::Reproduce(reproduce) => reproduce.run(json),
        }
    }
}
