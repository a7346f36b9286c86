//! An audit goes through the whole map, a few leaves at a time. It names the blocks that lead to
//! nothing, and checks the segments' counts against what the map points to.
//!
//! One follows whenever a leaf is bad, or cleaning could not tell what a stripe held.

use crate::base::error::IoResult;
use crate::engines::log::leaves::load_leaves;
use crate::engines::log::losses::{Unvouched, review_map};
use crate::engines::log::map::Recount;
use crate::engines::log::state::{Guard, State};
use crate::engines::log::store::Store;

pub(super) fn audit_step(store: &Store, state: &mut Guard<'_>) -> IoResult {
    if state.map.recount.is_none() {
        state.schedule.audits.begin();
    }
    let from = state
        .map
        .recount
        .get_or_insert_with(Recount::default)
        .reached;
    let blocks = state.map.next_leaves(from);
    // Only the worker changes leaves, so these stay as they are.
    let stored = state.map.stored_leaves(&blocks);
    let loaded = load_leaves(store, state, &stored)?;
    review_map(state, &blocks, &loaded, &Unvouched::default());
    let State {
        map,
        segments,
        schedule,
        ..
    } = &mut **state;
    let mut recount = map.recount.take().unwrap_or_default();
    map.count_leaves(&mut recount, blocks.end, &loaded);
    if blocks.end.0 < store.limits.capacity {
        map.recount = Some(recount);
        return Ok(());
    }
    let leaks = map.finish_recount(recount, segments);
    if leaks > 0 {
        log::info!("{leaks} segments counted more blocks than live in them");
        schedule.checkpoints.want();
    }
    schedule.leaks += leaks;
    schedule.audits.finish();
    Ok(())
}
