//! Reading every leaf, and making up for the bad ones from the headers of stripes.
//!
//! A segment's count of live blocks, less those that the good leaves and the pending extents point
//! to, is what the bad leaves pointed to. That tells which segments to read. It also checks the
//! result: a segment that seems to have more newest copies than that has some that were trimmed, or
//! whose successors are lost, and nothing tells which.

use std::collections::BTreeMap;
use std::ops::Range;

use rangemap::RangeSet;

use super::basis::Basis;
use super::later::{Later, walk};
use super::newest::{Claim, Condition, Newest};
use super::overrides::Overrides;
use super::spool::{Blocks, Spool, window_blocks, windows};
use super::table::Table;
use super::{Stuck, Ticker};
use crate::base::units::{Address, Row, VolumeBlock, length};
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
pub struct Leaves {
    pub good: Vec<(VolumeBlock, Pointer)>,
    pub bad: RangeSet<VolumeBlock>,
    pub bad_count: usize,
    /// What the good ones seek in segments that are gone.
    dangling: Spool<()>,
    /// What the stripes say of the bad ones' ranges.
    claims: Spool<Claim>,
    debts: BTreeMap<SegmentId, Debt>,
    /// Whether any of those segments lacks headers.
    has_unfound_blocks: bool,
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
    /// Counts what the leaves point to.
    pub fn count(
        store: &Store,
        basis: &Basis,
        later: &Later,
        table: &mut Table,
    ) -> Result<Self, Stuck> {
        let mut leaves = Self {
            good: Vec::new(),
            bad: RangeSet::new(),
            bad_count: 0,
            dangling: Spool::new(&store.limits),
            claims: Spool::new(&store.limits),
            debts: BTreeMap::new(),
            has_unfound_blocks: false,
        };
        let (mut window, mut overrides) = (Blocks::default(), Overrides::default());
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
                        leaves.dangling.push(blocks, &())?;
                    } else if let Some(draft) = table.holder(extent.target) {
                        draft.in_leaves += length(&blocks);
                        for part in windows(&store.limits, blocks) {
                            if !window.contains(&part.start) {
                                let size = window_blocks(&store.limits);
                                window = VolumeBlock(part.start.0 / size * size).span(size);
                                overrides = Overrides::of(basis, later, &window)?;
                            }
                            draft.in_use += overrides
                                .extents
                                .gaps(&part)
                                .map(|it| length(&it))
                                .sum::<u64>();
                        }
                    }
                }
            }
        }
        Ok(leaves)
    }

    /// Reads the segments that the bad leaves pointed into.
    pub fn read_debtors(
        &mut self,
        store: &Store,
        basis: &Basis,
        table: &Table,
    ) -> Result<(), Stuck> {
        if self.bad.is_empty() {
            return Ok(());
        }
        let (mut debts, mut scanner) = (debts(basis, table), Scanner::default());
        // A stale member makes sound stripes look torn.
        let skips_torn = store.members.working().all(|(_, member)| member.is_whole());
        let mut ticker = Ticker::new("rebuilding leaves".into(), debts.len() as u64);
        for (id, debt) in &mut debts {
            let draft = &table.drafts[id];
            let rows = Row(0)..Row(draft.listed.map_or(0, |listed| listed.rows));
            let end = walk(
                store,
                &mut scanner,
                &draft.segment,
                (rows.clone(), u64::MAX),
                |found| {
                    debt.lacks_headers |=
                        found.columns_without_part(&draft.segment).next().is_some();
                    for (blocks, mut claim) in contents(&draft.segment, found) {
                        claim.looks_torn &= skips_torn;
                        debt.hidden += self.take(basis, &blocks, claim)?;
                    }
                    Ok(())
                },
            )?;
            debt.lacks_headers |= end < rows.end;
            ticker.step();
        }
        for window in windows(
            &store.limits,
            VolumeBlock(0)..VolumeBlock(store.limits.capacity),
        ) {
            let newest = self.newest_in(&window)?;
            for (blocks, claim) in newest.0.iter().filter(|(_, it)| it.target != Target::Zero) {
                debts.entry(claim.age.segment).or_default().newest += length(blocks);
            }
            self.claims.visit(&window, |blocks, claim| {
                if claim.looks_torn && !newest.outdone(&blocks, claim.age).is_empty() {
                    debts.entry(claim.age.segment).or_default().lacks_headers = true;
                }
            })?;
        }
        self.has_unfound_blocks = debts.values().any(|it| it.lacks_headers);
        self.debts = debts;
        Ok(())
    }

    /// Keeps a claim as far as it concerns the bad leaves. Tells how much of it pending extents hide.
    fn take(&mut self, basis: &Basis, blocks: &Blocks, claim: Claim) -> Result<u64, Stuck> {
        let mut hidden = 0;
        for part in self.bad.overlapping(blocks).map(|bad| common(bad, blocks)) {
            let mut next = part.start;
            for (covered, target) in basis.pending_in(&part).filter(|_| !claim.looks_torn) {
                let hides = target != claim.target && claim.target != Target::Zero;
                hidden += u64::from(hides) * length(&covered);
                self.claims.push(next..covered.start, &claim)?;
                next = covered.end;
            }
            self.claims.push(next..part.end, &claim)?;
        }
        Ok(hidden)
    }

    /// Opening skipped the blocks that a power cut tore, so no leaf pointed to them.
    fn newest_in(&self, window: &Blocks) -> Result<Newest, Stuck> {
        let mut newest = Newest::default();
        self.claims.visit(window, |blocks, claim| {
            if !claim.looks_torn {
                newest.offer(&blocks, claim);
            }
        })?;
        Ok(newest)
    }

    /// Gives a window's overrides what its leaves cannot: losses, and the extents of bad leaves as far
    /// as they can be told.
    pub fn make_up(
        &self,
        basis: &Basis,
        later: &Later,
        window: &Blocks,
        overrides: &mut Overrides,
    ) -> Result<(), Stuck> {
        let bad = |blocks: &Blocks| {
            self.bad
                .overlapping(blocks)
                .map(|bad| common(bad, blocks))
                .collect::<Vec<_>>()
        };
        let mut lose = |blocks: Blocks| _ = overrides.fill(&blocks, Target::Lost);
        self.dangling.visit(window, |blocks, ()| lose(blocks))?;
        // A good leaf shows whether the original is gone. A bad one does not.
        later.stranded.visit(window, |blocks, ()| {
            bad(&blocks).into_iter().for_each(&mut lose);
        })?;

        let newest = self.newest_in(window)?;
        let copies = || newest.0.iter().filter(|(_, it)| it.target != Target::Zero);
        let is_certain = |id| self.debts.get(&id).is_some_and(Debt::is_certain);
        for (blocks, claim) in copies().filter(|(_, it)| is_certain(it.age.segment)) {
            overrides.fill(blocks, claim.target);
        }
        for lost in bad(window)
            .into_iter()
            .flat_map(|bad| basis.manifest.lost.within(bad))
        {
            overrides.fill(&lost, Target::Lost);
        }
        for (blocks, claim) in copies() {
            let filled = overrides.fill(blocks, claim.target);
            overrides.doubtful.extend(filled);
        }
        // The rest is zeros, unless it lay under headers that are gone or in a stripe that looks torn.
        for bad in bad(window).iter().filter(|_| self.has_unfound_blocks) {
            overrides.fill(bad, Target::Lost);
        }
        Ok(())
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

/// A stripe's trims and blocks. The map pointed to the latest copy, whatever its condition is now.
fn contents(segment: &Segment, found: &Found) -> Vec<(Blocks, Claim)> {
    let Found::Stripe(stripe) = found else {
        return Vec::new();
    };
    let trims =
        (stripe.summary.trims.iter()).map(|it| (it.clone(), Claim::of_trim(segment, stripe)));
    let data = StoredRun::all_in(segment, stripe).into_iter().map(|run| {
        let claim = Claim::of_run(segment, stripe, &run, Condition::Intact);
        (run.blocks, claim)
    });
    trims.chain(data).collect()
}
