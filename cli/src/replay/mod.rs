//! `shingle replay` and `shingle reproduce`: the flags and printing over [`shingle_replay`].

mod command;
mod files;
mod flags;
pub mod progress;
mod reproduce;
pub mod rig;
pub mod run;
mod sweep;

pub use shingle_replay::{results, trace};

/// Synthetic loads.
pub mod workload {
    pub use shingle_replay::workload::*;

    /// The name that the command line gives a choice.
    pub fn name_of(choice: &impl shingle_replay::Choice) -> String {
        choice.name().into()
    }
}

use crate::failure::{Failure, Outcome};

impl From<shingle_replay::Error> for Failure {
    fn from(error: shingle_replay::Error) -> Self {
        if error.is_bad_input() {
            Self::usage(error)
        } else {
            Self::device(error)
        }
    }
}

impl From<trace::TraceError> for Failure {
    fn from(error: trace::TraceError) -> Self {
        shingle_replay::Error::from(error).into()
    }
}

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
