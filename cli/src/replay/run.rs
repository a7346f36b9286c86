//! [`shingle_replay::run`], with failures that carry an exit code.

use super::progress::Progress;
use super::results::{Measurement, Settings};
use super::rig::{Design, Rig};
use super::trace::Trace;
use crate::failure::Outcome;

/// Builds a design on emulated drives and replays a trace on it.
pub fn emulate(
    design: &Design,
    trace: &Trace,
    settings: &Settings,
    progress: &Progress,
) -> Outcome<Measurement> {
    Ok(shingle_replay::run::emulate(
        design, trace, settings, progress,
    )?)
}

/// Replays a trace and flushes. `progress` advances by one for each of its requests.
pub fn run(
    rig: &mut dyn Rig,
    trace: &Trace,
    settings: &Settings,
    progress: &Progress,
) -> Outcome<Measurement> {
    Ok(shingle_replay::run::run(rig, trace, settings, progress)?)
}
