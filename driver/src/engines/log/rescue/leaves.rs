//! Reading every leaf, and making up for the bad ones from the headers of stripes.
//!
//! A segment's count of live blocks, less those that the good leaves and the pending extents point
//! to, is what the bad leaves pointed to. That tells which segments to read. It also checks the
//! result: a segment that seems to have more newest copies than that has some that were trimmed, or
//! whose successors are lost, and nothing tells which.

use std::collections::BTreeMap;
use std::ops::Range;

use rangemap::{RangeMap, RangeSet};

use super::basis::Basis;
use super::later::walk;
use super::newest::{Age, Condition, MOST_EXTENTS, Newest};
use super::table::Table;
use super::{Overrides, Stuck, Ticker};
use crate::base::units::{Row, VolumeBlock, length};
use crate::engines::log::extent::{Extent, Target, common};
use crate::engines::log::format::blob::{self, Pointer};
use crate::engines::log::format::manifest::decode_extents;
use crate::engines::log::segment::{Kind, Segment, SegmentId};
use crate::engines::log::store::{Found, Scanner, Store, StoredRun};

/// Leaves that are read side by side.
const BATCH: usize = 64;

/// A leaf's range of the volume, its place, and its extents unless it is bad in every copy.
pub type Read = (Range<VolumeBlock>, Pointer, Option<Vec<Extent>>);

/// Reads the checkpoint's leaves in order, a few at a time.
pub fn batches<'a>(store: &'a Store, basis: &'a Basis) -> impl Iterator<Item = Vec<Read>> + 'a {
    let leaves = &basis.manifest.leaves;
    let ends = leaves.iter().skip(1).map(|(first, _)| *first);
    let mut all = leaves
        .iter()
        .zip(ends.chain([VolumeBlock(store.limits.capacity)]));
    std::iter::from_fn(move || {
        let batch = all.by_ref().take(BATCH);
        let batch: Vec<_> = batch
            .map(|(&(first, at), end)| (first..end, at, None))
            .collect();
        (!batch.is_empty()).then_some(batch)
    })
}

/// Fills in the extents of a batch.
pub fn read(store: &Store, table: &Table, batch: &mut [Read]) {
    store.members.run(batch, |(_, at, extents)| {
        let home = table.drafts.get(&at.segment).map(|draft| &draft.segment);
        let is_inside = at.blocks > 0 && at.end() <= store.limits.rows;
        let home = home.filter(|home| home.kind == Kind::Map && is_inside);
        let found = home.map(|home| blob::read(&store.members, home, *at, blob::LEAF, false));
        let bytes = found.and_then(|found| found.bytes);
        *extents = bytes.and_then(|bytes| decode_extents(&bytes, store.limits.capacity));
    });
}

/// The leaves that can be read, and the ranges of those that cannot.
#[derive(Default)]
pub struct Leaves {
    pub good: Vec<(VolumeBlock, Pointer)>,
    pub bad: RangeSet<VolumeBlock>,
    pub bad_count: usize,
}

/// What one segment held for the bad leaves.
#[derive(Default)]
struct Debt {
    /// Blocks that they pointed to, going by its count.
    owed: u64,
    /// Its blocks that pending extents hide, which they may or may not have pointed to.
    hidden: u64,
    newest: u64,
    /// Whether the bad leaves may have pointed to blocks of it that were not found: some of its
    /// stripes do not say what they hold, or the newest copy of a block was passed over as torn.
    /// Dead copies can make up for those in the count.
    lacks_headers: bool,
}

impl Debt {
    fn is_certain(&self) -> bool {
        !self.lacks_headers && self.newest + self.hidden == self.owed
    }
}

impl Leaves {
    /// Counts what the leaves point to. What they seek in segments that are gone is lost.
    pub fn count(
        store: &Store,
        basis: &Basis,
        table: &mut Table,
        overrides: &mut Overrides,
    ) -> Result<Self, Stuck> {
        let mut leaves = Self::default();
        let mut ticker = Ticker::new("reading the map".into(), basis.manifest.leaves.len() as u64);
        for mut batch in batches(store, basis) {
            read(store, table, &mut batch);
            // Leaves are not lost just because their drives went away.
            store.members.check()?;
            for (covers, at, extents) in batch {
                ticker.step();
                let Some(extents) = extents else {
                    leaves.bad.insert(covers);
                    leaves.bad_count += 1;
                    continue;
                };
                leaves.good.push((covers.start, at));
                if let Some(home) = table.drafts.get_mut(&at.segment) {
                    home.in_use += u64::from(at.blocks);
                }
                for extent in extents {
                    let blocks = extent.blocks();
                    if table.dangles(extent.target) {
                        overrides.fill(&blocks, Target::Lost);
                    } else if let Some(draft) = table.holder(extent.target) {
                        draft.in_leaves += length(&blocks);
                        draft.in_use += overrides
                            .extents
                            .gaps(&blocks)
                            .map(|it| length(&it))
                            .sum::<u64>();
                    }
                }
            }
        }
        Ok(leaves)
    }

    /// Gives `overrides` the extents of the bad leaves, as far as they can be told.
    pub fn rebuild(
        &self,
        store: &Store,
        basis: &Basis,
        table: &Table,
        overrides: &mut Overrides,
    ) -> Result<(), Stuck> {
        if self.bad.is_empty() {
            return Ok(());
        }
        let mut debts = debts(basis, table);
        // A stale member makes sound stripes look torn.
        let skips_torn = store.members.working().all(|(_, member)| member.is_whole());
        let pending = basis.pending.iter();
        let pending: RangeMap<_, _> = pending.map(|it| (it.blocks(), it.target)).collect();
        let (mut newest, mut scanner) = (Newest::default(), Scanner::default());
        let mut torn = Vec::new();
        let mut ticker = Ticker::new("rebuilding leaves".into(), debts.len() as u64);
        for (id, debt) in &mut debts {
            let (draft, place) = (&table.drafts[id], (store, table));
            let rows = Row(0)..Row(draft.listed.map_or(0, |listed| listed.rows));
            let all = (rows.clone(), u64::MAX);
            let end = walk(store, &mut scanner, &draft.segment, all, |found| {
                debt.lacks_headers |= found.columns_without_part(&draft.segment).next().is_some();
                for (blocks, target, age, looks_torn) in contents(&draft.segment, found) {
                    // Opening skipped the blocks that a power cut tore, so no leaf pointed to them.
                    if looks_torn && skips_torn {
                        let parts = self.bad.overlapping(&blocks);
                        torn.extend(parts.map(|bad| (common(bad, &blocks), age)));
                        continue;
                    }
                    for part in self
                        .bad
                        .overlapping(&blocks)
                        .map(|bad| common(bad, &blocks))
                    {
                        let hiding = pending.overlapping(&part);
                        let hiding =
                            hiding.filter(|(_, other)| **other != target && target != Target::Zero);
                        debt.hidden += hiding
                            .map(|(it, _)| length(&common(it, &part)))
                            .sum::<u64>();
                        for part in pending.gaps(&part) {
                            newest.offer(place, &part, target, age)?;
                        }
                    }
                }
                (torn.len() <= MOST_EXTENTS)
                    .then_some(())
                    .ok_or(Stuck::TooLarge)
            })?;
            debt.lacks_headers |= end < rows.end;
            ticker.step();
        }
        for (blocks, age) in torn {
            let is_newest = !newest.outdone((store, table), &blocks, age)?.is_empty();
            debts.entry(age.segment).or_default().lacks_headers |= is_newest;
        }
        self.enter(basis, &newest, debts, overrides);
        Ok(())
    }

    fn enter(
        &self,
        basis: &Basis,
        newest: &Newest,
        mut debts: BTreeMap<SegmentId, Debt>,
        overrides: &mut Overrides,
    ) {
        let copies = || {
            newest
                .claims
                .iter()
                .filter_map(|(blocks, claim)| match claim.target {
                    Target::At(placement) => Some((blocks, placement)),
                    Target::Zero | Target::Lost => None,
                })
        };
        for (blocks, placement) in copies() {
            debts.entry(placement.segment).or_default().newest += length(blocks);
        }
        let is_certain = |id| debts.get(&id).is_some_and(Debt::is_certain);
        for (blocks, placement) in copies().filter(|(_, it)| is_certain(it.segment)) {
            overrides.fill(blocks, Target::At(placement));
        }
        for bad in self.bad.iter() {
            for lost in basis.manifest.lost.within(bad.clone()) {
                overrides.fill(&lost, Target::Lost);
            }
        }
        for (blocks, placement) in copies() {
            let filled = overrides.fill(blocks, Target::At(placement));
            overrides.doubtful.extend(filled);
        }
        // The rest is zeros, unless it lay under headers that are gone or in a stripe that looks torn.
        for bad in self
            .bad
            .iter()
            .filter(|_| debts.values().any(|it| it.lacks_headers))
        {
            overrides.fill(bad, Target::Lost);
        }
    }
}

/// For each listed segment of stripes: its count, and what the good leaves and the pending extents
/// point to.
fn counts<'a>(basis: &Basis, table: &'a Table) -> impl Iterator<Item = (SegmentId, u64, u64)> + 'a {
    let mut pending = BTreeMap::<_, u64>::new();
    for extent in &basis.pending {
        if let Target::At(placement) = extent.target {
            *pending.entry(placement.segment).or_default() += length(&extent.blocks());
        }
    }
    let striped = table
        .drafts
        .iter()
        .filter(|(_, it)| it.segment.kind != Kind::Map);
    striped.filter_map(move |(&id, draft)| {
        let explained = draft.in_leaves + pending.get(&id).copied().unwrap_or(0);
        Some((id, draft.listed?.live, explained))
    })
}

pub fn has_low_counts(basis: &Basis, table: &Table) -> bool {
    counts(basis, table).any(|(_, live, explained)| live < explained)
}

/// The segments whose count the good leaves and the pending extents do not explain.
fn debts(basis: &Basis, table: &Table) -> BTreeMap<SegmentId, Debt> {
    let owing = counts(basis, table).filter(|(_, live, explained)| live > explained);
    let debt = |owed| Debt {
        owed,
        ..Debt::default()
    };
    owing
        .map(|(id, live, explained)| (id, debt(live - explained)))
        .collect()
}

/// A stripe's trims and blocks, and whether each looks torn. The map pointed to the latest copy,
/// whatever its condition is now.
fn contents(segment: &Segment, found: &Found) -> Vec<(Range<VolumeBlock>, Target, Age, bool)> {
    let Found::Stripe(stripe) = found else {
        return Vec::new();
    };
    let serial = stripe.summary.serial;
    let age = |born| Age {
        born,
        condition: Condition::Intact,
        serial,
        segment: segment.id,
    };
    let trims = stripe.summary.trims.iter();
    let trims = trims.map(|trim| (trim.clone(), Target::Zero, age(serial), false));
    let data = StoredRun::all_in(segment, stripe).into_iter().map(|held| {
        let (target, looks_torn) = (Target::At(held.placement), held.looks_torn(stripe));
        (held.blocks, target, age(held.born), looks_torn)
    });
    trims.chain(data).collect()
}
