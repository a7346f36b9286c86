//! Keeping the lost ranges true: naming blocks that cannot be read, and clearing those that can.

use std::ops::Range;

use super::Holding;
use super::walk::Unvouched;
use crate::base::error::IoResult;
use crate::base::lost::LostRanges;
use crate::base::marks::{Branch, reached};
use crate::base::units::VolumeBlock;
use crate::engines::log::format::blob::Pointer;
use crate::engines::log::map::{Loaded, Target};
use crate::engines::log::read::Stripe;
use crate::engines::log::segment::Segment;
use crate::engines::log::{Core, Guard, State};

/// Leaves that one step looks through.
const LEAVES_IN_STEP: usize = 8;

impl State {
    /// The blocks that the next few leaves cover.
    pub(super) fn next_leaves(&self, from: VolumeBlock) -> Range<VolumeBlock> {
        let last = self.map.leaves_from(from).take(LEAVES_IN_STEP).last();
        from..last.map_or(from, |(covers, _)| covers.end)
    }

    /// Where those of the leaves over some blocks lie that are on the drives.
    pub(super) fn stored_leaves(&self, blocks: &Range<VolumeBlock>) -> Vec<Pointer> {
        let leaves = self.map.leaves_from(blocks.start);
        let leaves = leaves.take_while(|(covers, _)| covers.start < blocks.end);
        leaves.filter_map(|(_, leaf)| leaf.place()).collect()
    }

    fn clear_lost(&mut self, blocks: &Range<VolumeBlock>) {
        if self.map.lost.remove(blocks) {
            reached(Branch::LostMarkCleared);
            self.agenda.checkpoints.want();
        }
    }
}

impl Core {
    /// Records blocks as lost, and has the next checkpoint come soon.
    pub fn name_lost(&self, state: &mut State, blocks: Range<VolumeBlock>) {
        if state.map.name_unreadable(blocks) {
            state.agenda.checkpoints.want();
            self.note_damage(state);
        }
    }

    /// Names those of the blocks that the map leads to nothing sound for. A hole is never lost.
    pub(super) fn review_map(
        &self,
        state: &mut State,
        blocks: &Range<VolumeBlock>,
        loaded: &Loaded,
        unvouched: &Unvouched,
    ) {
        let mut lost = LostRanges::default();
        let mut holes: LostRanges = state.map.lost.within(blocks.clone()).collect();
        state.map.look_up(blocks, loaded, |blocks, target| {
            match target {
                Target::Zero => return,
                Target::At(placement) if state.segments.is_in_use(placement.segment) => {
                    let parts = unvouched.among(blocks.clone(), placement);
                    parts.for_each(|part| _ = lost.insert(part));
                }
                Target::Lost | Target::At(_) => _ = lost.insert(blocks.clone()),
            }
            holes.remove(&blocks);
        });
        holes.iter().for_each(|blocks| state.clear_lost(&blocks));
        lost.iter().for_each(|blocks| self.name_lost(state, blocks));
    }

    /// The same for the blocks of a few leaves, which it loads.
    pub(super) fn review_leaves(
        &self,
        state: &mut Guard<'_>,
        blocks: &Range<VolumeBlock>,
        unvouched: &Unvouched,
    ) -> IoResult {
        let loaded = self.load_for(state, &std::iter::once(blocks.clone()))?;
        self.review_map(state, blocks, &loaded, unvouched);
        Ok(())
    }

    /// Takes the holes out of lost ranges that a manifest has joined.
    pub fn split_joined_losses(&self, state: &mut Guard<'_>) -> IoResult {
        reached(Branch::JoinedLossesSplit);
        let mut next = VolumeBlock(0);
        while next.0 < self.limits.capacity {
            let blocks = state.next_leaves(next);
            if state.map.lost.within(blocks.clone()).next().is_some() {
                self.review_leaves(state, &blocks, &Unvouched::default())?;
            }
            next = blocks.end;
        }
        Ok(())
    }

    /// Names the live blocks of a stripe that are lost, and clears the others. If it is damaged, it
    /// is charged to its members and queued for repair. Gives what lives in it.
    pub(super) fn review_stripe(
        &self,
        segment: &Segment,
        stripe: &Stripe,
    ) -> IoResult<Vec<Holding>> {
        let state = &mut self.state.lock();
        let live = self.live_among(state, Holding::all_in(segment, stripe))?;
        // Clients may have overwritten some since they were found live.
        let loaded = self.load_for(state, &live.iter().map(|it| it.blocks.clone()))?;
        for holding in &live {
            let mut there = Vec::new();
            state
                .map
                .look_up(&holding.blocks, &loaded, |blocks, target| {
                    there.extend((target == Target::At(holding.placement)).then_some(blocks));
                });
            for blocks in there {
                if holding.is_lost {
                    self.name_lost(state, blocks);
                } else {
                    state.clear_lost(&blocks);
                }
            }
        }
        if !live.is_empty() {
            self.charge(state, segment, stripe);
        }
        if stripe.is_damaged() && live.iter().any(|holding| !holding.is_lost) {
            state.damaged.insert((segment.id, stripe.row));
            self.note_damage(state);
        }
        Ok(live)
    }
}
