//! Reading leaves from the drives, with the engine's state unlocked.

use std::collections::BTreeMap;
use std::ops::Range;

use super::format::blob::{self, Pointer};
use super::format::manifest::decode_extents;
use super::map::{Extents, Loaded};
use super::state::Guard;
use super::store::{IN_SCRATCH, Store, StoredRun};
use crate::base::error::IoResult;
use crate::base::threads::MutexGuard;
use crate::base::units::VolumeBlock;

/// Loads leaves until [`super::map::Map::look_up`] can answer for all these ranges. That holds for
/// as long as the caller now keeps the lock.
pub fn load_for(
    store: &Store,
    state: &mut Guard<'_>,
    ranges: &(impl Iterator<Item = Range<VolumeBlock>> + Clone),
) -> IoResult<Loaded> {
    load(store, state, |state, loaded| {
        let mut missing = Vec::new();
        ranges
            .clone()
            .for_each(|blocks| state.map.find_missing(&blocks, loaded, &mut missing));
        missing
    })
}

/// Like [`load_for`], for [`super::map::Map::find_at`].
fn load_to_find(store: &Store, state: &mut Guard<'_>, runs: &[StoredRun]) -> IoResult<Loaded> {
    load(store, state, |state, loaded| {
        let mut missing = Vec::new();
        for StoredRun {
            blocks, placement, ..
        } in runs
        {
            if !state.map.census.knows(placement.segment, blocks) {
                state.map.find_missing(blocks, loaded, &mut missing);
            }
        }
        missing
    })
}

/// Like [`load_for`], for the leaves at these places.
pub fn load_leaves(store: &Store, state: &mut Guard<'_>, leaves: &[Pointer]) -> IoResult<Loaded> {
    load(store, state, |state, loaded| {
        let missing = leaves
            .iter()
            .filter(|&&at| !state.map.is_in_memory(at, loaded));
        missing.copied().collect()
    })
}

fn load(
    store: &Store,
    state: &mut Guard<'_>,
    find_missing: impl Fn(&mut Guard<'_>, &Loaded) -> Vec<Pointer>,
) -> IoResult<Loaded> {
    let mut loaded = Loaded::default();
    loop {
        let mut missing = find_missing(state, &loaded);
        if missing.is_empty() {
            return Ok(loaded);
        }
        missing.sort_unstable();
        missing.dedup();
        let mut by_member = BTreeMap::<_, Vec<_>>::new();
        for at in missing {
            let in_scratch = (at.segment == IN_SCRATCH)
                .then(|| store.scratch.read_leaf(at, store.limits.capacity));
            let extents = in_scratch.flatten().map(Extents::from);
            extents
                .iter()
                .for_each(|it| state.map.cache.keep(at, it.clone()));
            loaded.insert(at, extents);
            if let Some(segment) = state.segments.pin(at.segment) {
                let slot = segment.zones[at.first_copy(&segment)].slot;
                by_member
                    .entry(slot)
                    .or_default()
                    .push((at, segment, None, 0));
            }
        }
        let mut jobs: Vec<_> = by_member.into_values().collect();
        MutexGuard::unlocked(state, || {
            store.members.run(&mut jobs, |leaves| {
                for (at, segment, extents, bad) in leaves {
                    let found = blob::read(&store.members, segment, *at, blob::LEAF, false);
                    let decoded = found
                        .bytes
                        .and_then(|bytes| decode_extents(&bytes, store.limits.capacity));
                    (*extents, *bad) = (decoded.map(Extents::from), found.bad);
                }
            });
        });
        // Leaves are not lost just because their drives went away.
        store.members.check()?;
        for (at, _, extents, bad) in jobs.into_iter().flatten() {
            if let Some(extents) = &extents {
                state.map.cache.keep(at, extents.clone());
            }
            // A leaf with no good copy is left alone for as long as it can be: it may come back.
            if bad > 0 && extents.is_some() {
                state.segments.condemn(at.segment);
                state.note_damage();
            }
            // The worker may have replaced the leaf meanwhile.
            let is_current = state.segments.is_in_use(at.segment);
            if is_current && state.map.note_leaf(at, extents.is_some()) {
                state.schedule.audits.want();
                state.note_damage();
            }
            loaded.insert(at, extents);
        }
    }
}

/// Runs are looked up so few at a time that a leaf for each makes at most so many extents.
const LOADED_EXTENTS: usize = 1 << 19;

/// Those blocks that the map points to, in order of address.
pub fn live_among(
    store: &Store,
    state: &mut Guard<'_>,
    mut runs: Vec<StoredRun>,
) -> IoResult<Vec<StoredRun>> {
    MutexGuard::unlocked(state, || {
        runs.sort_unstable_by_key(|run| run.blocks.start);
    });
    let mut live = Vec::new();
    for some in runs.chunks(LOADED_EXTENTS / state.map.leaf_size()) {
        let loaded = load_to_find(store, state, some)?;
        for run in some {
            let found = |blocks| live.push(StoredRun { blocks, ..*run });
            state
                .map
                .find_at(&run.blocks, run.placement, &loaded, found);
        }
        MutexGuard::bump(state);
    }
    live.sort_by_key(|run| run.blocks.start);
    Ok(live)
}
