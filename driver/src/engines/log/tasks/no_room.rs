//! The ways out when cleaning can make no room, in the order in which they are tried.
//!
//! That takes bad zones, or counts that are too high. On sound drives a full volume never gets here.

use crate::base::marks::{Branch, reached};
use crate::base::units::{Slot, length};
use crate::engines::log::extent::Target;
use crate::engines::log::segment::SegmentId;
use crate::engines::log::space::Space;
use crate::engines::log::state::State;
use crate::engines::log::store::Store;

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

impl Remedy {
    pub(super) fn next(store: &Store, state: &State) -> Option<Self> {
        if !Space(state).lacks_room() {
            return None;
        }
        let segments = &state.segments;
        let mut homes = state.map.bad_leaves().map(|at| at.segment);
        let is_unaudited = !state.schedule.audits.has_had_any();
        (state.buffers.has_trims().then_some(Self::ApplyTrims))
            .or_else(|| segments.worst_member(&store.members).map(Self::DoWithout))
            .or(is_unaudited.then_some(Self::Recount))
            .or_else(|| {
                homes
                    .find(|&id| segments.is_in_use(id))
                    .map(Self::GiveUpLeaves)
            })
    }

    pub(super) fn apply(self, store: &Store, state: &mut State) {
        match self {
            Self::ApplyTrims => {
                reached(Branch::TrimWithoutRoom);
                for blocks in state.buffers.take_trims() {
                    state.schedule.count_replaced(length(&blocks));
                    state.map.write(blocks, Target::Zero, &mut state.segments);
                }
                state.flushes.awaited = state.schedule.checkpoints.want();
            }
            Self::Recount => _ = state.schedule.audits.want(),
            Self::DoWithout(slot) => state.segments.do_without(&store.members, slot),
            Self::GiveUpLeaves(id) => state.segments.condemn(id),
        }
    }
}
