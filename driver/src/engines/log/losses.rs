//! Keeping the lost ranges true: naming blocks that cannot be read, and clearing those that can.

use std::collections::BTreeMap;
use std::ops::Range;

use rangemap::RangeSet;

use super::extent::{Placement, Target};
use super::leaves::{live_among, load_for};
use super::map::Loaded;
use super::segment::{Segment, SegmentId};
use super::state::{Guard, State};
use super::store::{Found, Store, StoredRun, Stripe};
use crate::base::error::IoResult;
use crate::base::lost::LostRanges;
use crate::base::marks::{Branch, reached};
use crate::base::units::{Address, Row, VolumeBlock};

fn clear_lost(state: &mut State, blocks: &Range<VolumeBlock>) {
    if state.map.lost.remove(blocks) {
        reached(Branch::LostMarkCleared);
        state.schedule.checkpoints.want();
    }
}

/// Records blocks as lost, and has the next checkpoint come soon.
pub fn name_lost(state: &mut State, blocks: Range<VolumeBlock>) {
    if state.map.name_unreadable(blocks) {
        state.schedule.checkpoints.want();
        state.note_damage();
    }
}

/// Names those of the blocks that the map leads to nothing sound for. A hole is never lost.
pub fn review_map(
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
    holes.iter().for_each(|blocks| clear_lost(state, &blocks));
    lost.iter().for_each(|blocks| name_lost(state, blocks));
}

/// The same for the blocks of a few leaves, which it loads.
pub fn review_leaves(
    store: &Store,
    state: &mut Guard<'_>,
    blocks: &Range<VolumeBlock>,
    unvouched: &Unvouched,
) -> IoResult {
    let loaded = load_for(store, state, &std::iter::once(blocks.clone()))?;
    review_map(state, blocks, &loaded, unvouched);
    Ok(())
}

/// Takes the holes out of lost ranges that a manifest has joined.
pub fn split_joined_losses(store: &Store, state: &mut Guard<'_>) -> IoResult {
    reached(Branch::JoinedLossesSplit);
    let mut next = VolumeBlock(0);
    while next.0 < store.limits.capacity {
        let blocks = state.map.next_leaves(next);
        if state.map.lost.within(blocks.clone()).next().is_some() {
            review_leaves(store, state, &blocks, &Unvouched::default())?;
        }
        next = blocks.end;
    }
    Ok(())
}

/// Names the live blocks of a stripe that are lost, and clears the others. If it is damaged, it
/// is charged to its members and queued for repair. Gives what lives in it.
pub fn review_stripe(
    store: &Store,
    state: &mut Guard<'_>,
    segment: &Segment,
    stripe: &Stripe,
) -> IoResult<Vec<StoredRun>> {
    let live = live_among(store, state, StoredRun::all_in(segment, stripe))?;
    // Clients may have overwritten some since they were found live.
    let loaded = load_for(store, state, &live.iter().map(|it| it.blocks.clone()))?;
    for run in &live {
        let mut there = Vec::new();
        state.map.look_up(&run.blocks, &loaded, |blocks, target| {
            there.extend((target == Target::At(run.placement)).then_some(blocks));
        });
        for blocks in there {
            if run.is_lost {
                name_lost(state, blocks);
            } else {
                clear_lost(state, &blocks);
            }
        }
    }
    if !live.is_empty() {
        charge(store, state, segment, stripe);
    }
    if stripe.is_damaged() && live.iter().any(|run| !run.is_lost) {
        state.damaged.insert((segment.id, stripe.row));
        state.note_damage();
    }
    Ok(live)
}

/// Charges the bad blocks of a stripe to their members. Something must live in it, since what a
/// power cut tore stays behind as dead stripes.
pub fn charge(store: &Store, state: &State, segment: &Segment, stripe: &Stripe) {
    if state.torn.contains(&(segment.id, stripe.row)) {
        return;
    }
    for &(column, row) in &stripe.bad {
        (segment.column(&store.members, column)).inspect(|column| column.charge(row));
    }
}

/// By segment and column: rows of headers that no longer say what lies under them. Only the map can
/// tell which blocks that costs.
#[derive(Default)]
pub struct Unvouched(BTreeMap<(SegmentId, usize), RangeSet<Row>>);

impl Unvouched {
    pub fn note(&mut self, segment: &Segment, found: &Found) {
        for column in found.columns_without_part(segment) {
            let rows = self.0.entry((segment.id, column)).or_default();
            rows.insert(found.row().span(1));
        }
    }

    pub fn first_segment(&self) -> Option<SegmentId> {
        self.0.keys().next().map(|(id, _)| *id)
    }

    /// Those of an extent's blocks that lie under such headers.
    pub fn among(
        &self,
        blocks: Range<VolumeBlock>,
        placement: Placement,
    ) -> impl Iterator<Item = Range<VolumeBlock>> {
        let id = placement.segment;
        let has_any = self.0.range((id, 0)..=(id, usize::MAX)).next().is_some();
        let chunks = placement.chunks(blocks).take_while(move |_| has_any);
        chunks.filter_map(move |chunk| {
            let rows = self.0.get(&(id, chunk.column))?;
            rows.contains(&chunk.stripe).then_some(chunk.blocks)
        })
    }
}
