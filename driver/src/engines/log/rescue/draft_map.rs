//! The map that a rescue has come to, and giving it to an engine.

use super::Stuck;
use super::basis::Basis;
use super::later::Later;
use super::leaves::Leaves;
use super::overrides::Overrides;
use super::spool::{Spool, windows};
use super::table::{Fitted, Table};
use crate::base::error::IoError;
use crate::base::lost::LostRanges;
use crate::base::marks::{Branch, reached};
use crate::base::units::{VolumeBlock, length};
use crate::engines::log::extent::Target;
use crate::engines::log::map::Leaf;
use crate::engines::log::state::{Guard, State};
use crate::engines::log::store::{IN_SCRATCH, Store};
use crate::engines::log::tasks::absorb_step;

/// Longer lists of ranges have their closest neighbours joined.
const MOST_RANGES: usize = 1 << 18;
/// A manifest has room for so many times the extents that are usually pending.
const MOST_PENDING: usize = 3;

/// What overrules the good leaves.
pub struct DraftMap {
    extents: Spool<Target>,
    pub lost: LostRanges,
    pub doubtful: LostRanges,
}

impl DraftMap {
    /// Also counts in `table` what its extents point to.
    pub fn new(
        store: &Store,
        table: &mut Table,
        (basis, later, leaves): (&Basis, &Later, &Leaves),
        keep_doubtful: bool,
    ) -> Result<Self, Stuck> {
        let limits = &store.limits;
        let (lost, doubtful) = <_>::default();
        let mut map = Self {
            extents: Spool::new(limits),
            lost,
            doubtful,
        };
        for window in windows(limits, VolumeBlock(0)..VolumeBlock(limits.capacity)) {
            let mut overrides = Overrides::of(basis, later, &window)?;
            leaves.make_up(basis, later, &window, &mut overrides)?;
            for blocks in std::mem::take(&mut overrides.doubtful) {
                map.doubtful.insert(blocks.clone());
                if !keep_doubtful {
                    overrides.set(blocks, Target::Lost, false);
                }
            }
            for (blocks, mut target) in overrides.extents {
                if table.dangles(target) {
                    target = Target::Lost;
                    overrides.lost.insert(blocks.clone());
                } else if let Some(draft) = table.holder(target) {
                    draft.in_use += length(&blocks);
                }
                map.extents.push(blocks, &target)?;
            }
            overrides.lost.iter().for_each(|it| _ = map.lost.insert(it));
            map.lost.limit(MOST_RANGES);
            map.doubtful.limit(MOST_RANGES);
        }
        Ok(map)
    }

    /// Gives the engine its segments and extents. Its map has the leaves already. Tells whether there
    /// is room for a checkpoint.
    pub fn install(
        &mut self,
        store: &Store,
        state: &mut Guard<'_>,
        fitted: Fitted,
        is_rooted: bool,
    ) -> Result<bool, Stuck> {
        let (limits, State { map, segments, .. }) = (&store.limits, &mut **state);
        *segments = fitted.segments;
        let mut leaves = map
            .leaves_from(VolumeBlock(0))
            .filter_map(|(_, leaf)| leaf.place());
        leaves
            .try_for_each(|at| segments.credit_blob(at))
            .ok_or(IoError::Corrupt("manifest"))?;
        drop(leaves);
        for window in windows(limits, VolumeBlock(0)..VolumeBlock(limits.capacity)) {
            let State { map, segments, .. } = &mut **state;
            self.extents.visit(&window, |blocks, mut target| {
                if matches!(target, Target::At(at) if fitted.unplaced.contains(&at.segment)) {
                    target = Target::Lost;
                    self.lost.insert(blocks.clone());
                }
                map.set(blocks, target, segments);
            })?;
            self.lost.limit(MOST_RANGES);
            if map.pending_count() > MOST_PENDING * limits.pending_extents {
                absorb_into_scratch(store, state)?;
            }
        }
        let State { map, segments, .. } = &mut **state;
        map.lost = self.lost.clone();
        segments.close_all(|_| true);
        let leaves = map
            .leaves_from(VolumeBlock(0))
            .filter_map(|(_, leaf)| leaf.place());
        let unwritten = leaves
            .filter(|at| at.segment == IN_SCRATCH)
            .map(|at| u64::from(at.blocks));
        let more = limits.map_zones(unwritten.sum());
        // While a root stands, all that it lists must too. It has left room for a checkpoint.
        for (_, id) in fitted.needless.into_iter().filter(|_| !is_rooted) {
            if segments.free() > limits.reserve + more {
                break;
            }
            segments.release(id);
            segments.reclaim();
        }
        Ok(segments.free() >= limits.headroom + more)
    }
}

/// Moves all pending extents into leaves. Those that a checkpoint could not hold leave the memory.
fn absorb_into_scratch(store: &Store, state: &mut Guard<'_>) -> Result<(), Stuck> {
    while state.map.pending_count() > 0 {
        absorb_step(store, state)?;
        if state.map.dirty_count() < store.limits.dirty_extents {
            continue;
        }
        reached(Branch::LeavesInScratch);
        let dirty = state
            .map
            .leaves_from(VolumeBlock(0))
            .filter_map(|(covers, leaf)| match leaf {
                Leaf::Dirty(extents) if !extents.is_empty() => {
                    Some((covers.start, extents.clone()))
                }
                _ => None,
            });
        for (first, extents) in dirty.collect::<Vec<_>>() {
            state.map.store(first, store.scratch.append_leaf(&extents)?);
        }
    }
    Ok(())
}
