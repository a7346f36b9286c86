//! Waiting for the worker a few turns at a time, so that no step of a scrub, rebuild or reshape is long.

use std::time::Duration;

use crate::base::error::IoResult;
use crate::base::threads::uptime;
use crate::engines::log::scheduler::Scheduler;
use crate::engines::log::segment::{SegmentId, StripeAt};
use crate::engines::log::state::{Guard, State};

/// One step waits for at most so many of the worker's turns, and at most this long, since bad
/// sectors make turns slow.
const MOST_TURNS: u64 = 32;
const MOST_TIME: Duration = Duration::from_secs(2);

/// Work that the worker has been given. An audit that is owed belongs to it too.
#[derive(Default)]
pub struct Backlog {
    /// Segments to be emptied, and stripes to be repaired.
    pub segments: Vec<SegmentId>,
    pub stripes: Vec<StripeAt>,
}

/// What came of waiting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Waited {
    Done,
    NotYet,
    /// The work needs room that cannot be made. It is left to the worker.
    NoRoom,
}

impl Backlog {
    /// All that the worker has yet to empty and to repair.
    pub fn of(state: &State) -> Self {
        Self {
            segments: state.segments.all_condemned().collect(),
            stripes: state.damaged.iter().copied().collect(),
        }
    }

    /// Forgets what is done, and tells whether that was all.
    fn is_done(&mut self, state: &State) -> bool {
        while (self.segments.pop_if(|id| !state.segments.is_condemned(*id))).is_some() {}
        while self
            .stripes
            .pop_if(|at| !state.damaged.contains(at))
            .is_some()
        {}
        self.segments.is_empty() && self.stripes.is_empty() && !state.schedule.audits.is_owed()
    }

    pub fn work_off(&mut self, scheduler: &Scheduler, state: &mut Guard<'_>) -> IoResult<Waited> {
        let (last, deadline) = (state.schedule.turns + MOST_TURNS, uptime() + MOST_TIME);
        let is_over = |state: &State| {
            self.is_done(state) || state.schedule.turns >= last || uptime() >= deadline
        };
        if !scheduler.wait_if_room(state, is_over)? {
            *self = Self::default();
            return Ok(Waited::NoRoom);
        }
        Ok(if self.is_done(state) {
            Waited::Done
        } else {
            Waited::NotYet
        })
    }
}
