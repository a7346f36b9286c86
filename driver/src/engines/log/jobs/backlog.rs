//! Waiting for the keeper a few turns at a time, so that no step of a scrub or rebuild is long.

use crate::base::error::IoResult;
use crate::engines::log::segment::SegmentId;
use crate::engines::log::{Core, Guard, State, StripeAt};

/// One step waits for at most so many of the keeper's turns.
const MOST_TURNS: u64 = 32;

/// Work that the keeper has been given. An audit that is owed belongs to it too.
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
    /// The work needs room that cannot be made. It is left to the keeper.
    NoRoom,
}

impl Backlog {
    /// All that the keeper has yet to empty and to repair.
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
        self.segments.is_empty() && self.stripes.is_empty() && !state.agenda.audits.is_owed()
    }
}

impl Core {
    pub(super) fn work_off(
        &self,
        state: &mut Guard<'_>,
        backlog: &mut Backlog,
    ) -> IoResult<Waited> {
        let last = state.agenda.turns + MOST_TURNS;
        let is_over = |state: &State| backlog.is_done(state) || state.agenda.turns >= last;
        if !self.wait_if_room(state, is_over)? {
            *backlog = Backlog::default();
            return Ok(Waited::NoRoom);
        }
        Ok(if backlog.is_done(state) {
            Waited::Done
        } else {
            Waited::NotYet
        })
    }
}
