//! Reading leaves from the drives, with the engine's state unlocked.

use std::collections::BTreeMap;
use std::ops::Range;

use super::{Extents, Loaded};
use crate::base::error::IoResult;
use crate::base::threads::MutexGuard;
use crate::base::units::VolumeBlock;
use crate::engines::log::format::blob::{self, Pointer};
use crate::engines::log::format::manifest::decode_extents;
use crate::engines::log::upkeep::Holding;
use crate::engines::log::{Core, Guard};

impl Core {
    /// Loads leaves until [`super::Map::look_up`] can answer for all these ranges. That holds for
    /// as long as the caller now keeps the lock.
    pub fn load_for(
        &self,
        state: &mut Guard<'_>,
        ranges: &(impl Iterator<Item = Range<VolumeBlock>> + Clone),
    ) -> IoResult<Loaded> {
        self.load(state, |state, loaded| {
            let mut missing = Vec::new();
            ranges
                .clone()
                .for_each(|blocks| state.map.find_missing(&blocks, loaded, &mut missing));
            missing
        })
    }

    /// Like [`Self::load_for`], for [`super::Map::find_at`].
    pub fn load_to_find(&self, state: &mut Guard<'_>, holdings: &[Holding]) -> IoResult<Loaded> {
        self.load(state, |state, loaded| {
            let mut missing = Vec::new();
            for Holding {
                blocks, placement, ..
            } in holdings
            {
                if !state.map.census.knows(placement.segment, blocks) {
                    state.map.find_missing(blocks, loaded, &mut missing);
                }
            }
            missing
        })
    }

    /// Like [`Self::load_for`], for the leaves at these places.
    pub fn load_leaves(&self, state: &mut Guard<'_>, leaves: &[Pointer]) -> IoResult<Loaded> {
        self.load(state, |state, loaded| {
            let missing = leaves
                .iter()
                .filter(|&&at| !state.map.is_in_memory(at, loaded));
            missing.copied().collect()
        })
    }

    fn load(
        &self,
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
                loaded.insert(at, None);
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
                self.members.run(&mut jobs, |leaves| {
                    for (at, segment, extents, bad) in leaves {
                        let found = blob::read(&self.members, segment, *at, blob::LEAF, false);
                        let decoded = found
                            .bytes
                            .and_then(|bytes| decode_extents(&bytes, self.limits.capacity));
                        (*extents, *bad) = (decoded.map(Extents::from), found.bad);
                    }
                });
            });
            // Leaves are not lost just because their drives went away.
            self.members.check()?;
            for (at, _, extents, bad) in jobs.into_iter().flatten() {
                if let Some(extents) = &extents {
                    state.map.cache.keep(at, extents.clone());
                }
                // A leaf with no good copy is left alone for as long as it can be: it may come back.
                if bad > 0 && extents.is_some() {
                    state.segments.condemn(at.segment);
                    self.note_damage(state);
                }
                // The keeper may have replaced the leaf meanwhile.
                let is_current = state.segments.is_in_use(at.segment);
                if is_current && state.map.note_leaf(at, extents.is_some()) {
                    state.agenda.audits.want();
                    self.note_damage(state);
                }
                loaded.insert(at, extents);
            }
        }
    }
}
