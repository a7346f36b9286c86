//! The ways out when cleaning can make no room, in the order in which they are tried.
//!
//! That takes bad zones, or counts that are too high. On sound drives a full volume never gets here.

use super::Round;
use crate::base::marks::{Branch, reached};
use crate::base::units::{Slot, length};
use crate::engines::log::map::Target;
use crate::engines::log::segment::SegmentId;
use crate::engines::log::{Core, Phase, State};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Remedy {
    /// Gives the map the trims that wait behind writes. A checkpoint makes them durable.
    ApplyTrims,
    /// Drops a member whose bad zones are in the way, and which the parity covers.
    DoWithout(Slot),
    /// Counts the live blocks anew.
    Recount,
    /// Empties a map segment with a bad leaf, since no count can be lowered while that may return.
    GiveUpLeaves(SegmentId),
}

impl Core {
    /// Whether clients or the reserve lack room, once the keeper has nothing else to do.
    pub fn lacks_room(&self, state: &State) -> bool {
        let segments = &state.segments;
        state.phase == Phase::Running
            && state.writer.at_rest().is_some()
            && !segments.has_released()
            && (!segments.takes_data() || segments.free_soon() < self.limits.reserve)
    }

    pub(super) fn remedy(&self, state: &State) -> Option<Remedy> {
        if !self.lacks_room(state) {
            return None;
        }
        let segments = &state.segments;
        let mut homes = state.map.bad_leaves().map(|at| at.segment);
        let is_unaudited = state.agenda.audits.done == Round::default();
        (state.buffers.has_trims().then_some(Remedy::ApplyTrims))
            .or_else(|| segments.worst_member(&self.members).map(Remedy::DoWithout))
            .or(is_unaudited.then_some(Remedy::Recount))
            .or_else(|| {
                homes
                    .find(|&id| segments.is_in_use(id))
                    .map(Remedy::GiveUpLeaves)
            })
    }

    pub(super) fn apply_remedy(&self, state: &mut State, remedy: Remedy) {
        match remedy {
            Remedy::ApplyTrims => {
                reached(Branch::TrimWithoutRoom);
                for blocks in state.buffers.take_trims() {
                    state.agenda.count_replaced(length(&blocks));
                    state.map.write(blocks, Target::Zero, &mut state.segments);
                }
                state.flushes.awaited = state.agenda.checkpoints.want();
            }
            Remedy::Recount => _ = state.agenda.audits.want(),
            Remedy::DoWithout(slot) => state.segments.do_without(&self.members, slot),
            Remedy::GiveUpLeaves(id) => state.segments.condemn(id),
        }
    }
}
