//! Absorbing: moving pending extents into their leaves, a few leaves at a time.

use crate::base::error::IoResult;
use crate::engines::log::leaves::load_leaves;
use crate::engines::log::state::{Guard, State};
use crate::engines::log::store::Store;

/// The most leaves, and pending extents, that one step absorbs.
const ABSORB_LEAVES: usize = 32;
const ABSORB_EXTENTS: usize = 8192;

/// How many leaves one step may make dirty.
pub fn leaves_in_step(state: &State) -> usize {
    (state.limits.dirty_extents / state.map.leaf_size() / 2).clamp(1, ABSORB_LEAVES)
}

pub fn absorb_step(store: &Store, state: &mut Guard<'_>) -> IoResult {
    if state.schedule.absorbing.is_none() {
        state.schedule.replaced = 0;
    }
    let from = state.schedule.absorbing.unwrap_or_default();
    let most_extents = ABSORB_EXTENTS.min(store.limits.dirty_extents / 2);
    let ranges = state
        .map
        .to_absorb(from, leaves_in_step(state), most_extents);
    state.schedule.absorbing = ranges.last().map(|(blocks, _)| blocks.end);
    let stored: Vec<_> = ranges.iter().filter_map(|(_, at)| *at).collect();
    let loaded = load_leaves(store, state, &stored)?;
    (ranges.iter()).for_each(|(blocks, _)| state.absorb(blocks, &loaded));
    Ok(())
}
