//! The map from the volume to the segments: leaves, and the extents that wait to join them.
//!
//! This file does no I/O. A leaf that is not in memory is named to the caller, who loads it.

mod cache;
mod census;
mod losses;
mod recount;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use rangemap::RangeMap;
use rustc_hash::FxHashMap;

use cache::Cache;
pub use census::Census;
pub use recount::Recount;

use super::extent::{EXTENTS_IN_BLOCK, Extent, Placement, Target, common};
use super::format::blob::Pointer;
use super::plan::Limits;
use super::segments::Segments;
use crate::base::lost::LostRanges;
use crate::base::marks::{Branch, reached};
use crate::base::units::{VolumeBlock, length};

/// A leaf's extents, in order. None of them is [`Target::Zero`].
pub type Extents = Arc<[Extent]>;

/// Leaves that one caller has loaded, and keeps whatever the cache does. `None` is a leaf that is
/// bad in all its copies.
pub type Loaded = FxHashMap<Pointer, Option<Extents>>;

/// What a pending extent takes, in a tree whose nodes are partly empty.
const PENDING_BYTES: usize = 56;
/// Leaves grow so that there are at most so many for each extent that one may hold. The list of
/// leaves, which is always in memory, then grows only with the square root of the map.
const LEAVES_FOR_EXTENT: usize = 8;
const LARGEST_LEAF: u64 = 1 << 16;
/// Leaves that one step of an audit or a scrub looks through.
const LEAVES_IN_REVIEW: usize = 8;

#[derive(Clone)]
pub enum Leaf {
    Stored(Pointer),
    /// Changed since it was last written.
    Dirty(Extents),
}

pub struct Map {
    capacity: VolumeBlock,
    /// The extents at which a leaf is split, in a small map and in the largest.
    leaf_extents: usize,
    largest_leaf: usize,
    /// These overrule the leaves.
    pending: RangeMap<VolumeBlock, Target>,
    /// Each by its first block. It reaches to the next one, and the first begins at 0.
    leaves: BTreeMap<VolumeBlock, Leaf>,
    dirty_extents: usize,
    pub cache: Cache,
    /// Blocks that are known to be lost, whether or not an extent still leads to their remains.
    pub lost: LostRanges,
    /// Blocks that may be old, because flushed writes are missing. Their reads fail.
    pub doubtful: LostRanges,
    most_lost: usize,
    /// Those of them that lack only their leaf, which a repair can rebuild from the stripes.
    unmapped: LostRanges,
    /// Leaves that were bad in every copy when they were last read.
    bad_leaves: BTreeSet<Pointer>,
    pub census: Census,
    /// How far an audit has counted the leaves' extents.
    pub recount: Option<Recount>,
}

impl Map {
    pub fn new(limits: &Limits, leaves: &[(VolumeBlock, Pointer)], pending: &[Extent]) -> Self {
        let stored = leaves.iter().map(|&(first, at)| (first, Leaf::Stored(at)));
        let mut leaves: BTreeMap<_, _> = stored.collect();
        leaves
            .entry(VolumeBlock(0))
            .or_insert(Leaf::Dirty([].into()));
        Self {
            capacity: VolumeBlock(limits.capacity),
            leaf_extents: limits.leaf_extents,
            largest_leaf: (8 * limits.rows).min(LARGEST_LEAF) as usize,
            pending: pending
                .iter()
                .map(|extent| (extent.blocks(), extent.target))
                .collect(),
            leaves,
            dirty_extents: 0,
            cache: Cache::new(limits.cached_extents),
            lost: LostRanges::default(),
            doubtful: LostRanges::default(),
            most_lost: limits.pending_extents.min(losses::MOST_RANGES),
            unmapped: LostRanges::default(),
            bad_leaves: BTreeSet::new(),
            census: Census::default(),
            recount: None,
        }
    }

    pub fn pending_count(&self) -> usize {
        self.pending.len()
    }

    pub fn leaf_count(&self) -> usize {
        self.leaves.len()
    }

    /// An estimate: a leaf that is not in memory goes by its size, with its last block half full.
    pub fn extent_count(&self) -> u64 {
        let count = |leaf: &Leaf| match leaf {
            Leaf::Dirty(extents) => extents.len() as u64,
            Leaf::Stored(at) => self.cache.peek(*at).map_or(
                (u64::from(at.blocks) * EXTENTS_IN_BLOCK).saturating_sub(EXTENTS_IN_BLOCK / 2),
                |extents| extents.len() as u64,
            ),
        };
        self.pending.len() as u64 + self.leaves.values().map(count).sum::<u64>()
    }

    /// The most extents that a leaf is now given.
    pub fn leaf_size(&self) -> usize {
        let grown = (self.leaves.len() / LEAVES_FOR_EXTENT).min(self.largest_leaf);
        grown.max(self.leaf_extents)
    }

    pub fn dirty_count(&self) -> usize {
        self.dirty_extents
    }

    pub fn pending(&self) -> Vec<Extent> {
        let extents = |(blocks, &target): (&Range<_>, _)| Extent::covering(blocks.clone(), target);
        let mut all = Vec::with_capacity(self.pending.len());
        all.extend(self.pending.iter().flat_map(extents));
        all
    }

    /// The leaves from the one that holds `block` on, each with the range that it covers.
    pub fn leaves_from(
        &self,
        block: VolumeBlock,
    ) -> impl Iterator<Item = (Range<VolumeBlock>, &Leaf)> {
        let first = self.leaves.range(..=block).next_back();
        let mut leaves = self
            .leaves
            .range(first.map_or(block, |(first, _)| *first)..)
            .peekable();
        std::iter::from_fn(move || {
            let (&first, leaf) = leaves.next()?;
            Some((
                first..leaves.peek().map_or(self.capacity, |(next, _)| **next),
                leaf,
            ))
        })
    }

    /// The blocks that the next few leaves cover.
    pub fn next_leaves(&self, from: VolumeBlock) -> Range<VolumeBlock> {
        let last = self.leaves_from(from).take(LEAVES_IN_REVIEW).last();
        from..last.map_or(from, |(covers, _)| covers.end)
    }

    /// Where those of the leaves over some blocks lie that are on the drives.
    pub fn stored_leaves(&self, blocks: &Range<VolumeBlock>) -> Vec<Pointer> {
        let leaves = self.leaves_from(blocks.start);
        let leaves = leaves.take_while(|(covers, _)| covers.start < blocks.end);
        leaves.filter_map(|(_, leaf)| leaf.place()).collect()
    }

    fn leaves_over(
        &self,
        blocks: Range<VolumeBlock>,
    ) -> impl Iterator<Item = (Range<VolumeBlock>, &Leaf)> {
        self.leaves_from(blocks.start)
            .take_while(move |(covers, _)| covers.start < blocks.end)
    }

    /// Adds to `missing` the leaves that [`Self::look_up`] needs for these blocks and lacks.
    pub fn find_missing(
        &mut self,
        blocks: &Range<VolumeBlock>,
        loaded: &Loaded,
        missing: &mut Vec<Pointer>,
    ) {
        let mut needed = Vec::new();
        for gap in self.pending.gaps(blocks) {
            needed.extend(self.leaves_over(gap).filter_map(|(_, leaf)| leaf.place()));
        }
        needed.retain(|at| !self.cache.touch(*at) && !loaded.contains_key(at));
        missing.append(&mut needed);
    }

    pub fn is_in_memory(&self, at: Pointer, loaded: &Loaded) -> bool {
        self.cache.peek(at).is_some() || loaded.contains_key(&at)
    }

    /// `None` for a leaf that could not be loaded.
    fn extents<'a>(&'a self, leaf: &'a Leaf, loaded: &'a Loaded) -> Option<&'a Extents> {
        match leaf {
            Leaf::Dirty(extents) => Some(extents),
            Leaf::Stored(at) => self.cache.peek(*at).or_else(|| loaded.get(at)?.as_ref()),
        }
    }

    /// Shows `found` the targets of these blocks, in no order. It may leave out zeros.
    pub fn look_up(
        &self,
        blocks: &Range<VolumeBlock>,
        loaded: &Loaded,
        mut found: impl FnMut(Range<VolumeBlock>, Target),
    ) {
        for (covers, &target) in self.pending.overlapping(blocks) {
            found(common(covers, blocks), target);
        }
        for gap in self.pending.gaps(blocks) {
            for (covers, leaf) in self.leaves_over(gap.clone()) {
                let wanted = common(&covers, &gap);
                match self.extents(leaf, loaded) {
                    Some(extents) => {
                        within(extents, wanted).for_each(|(part, target)| found(part, target));
                    }
                    None => found(wanted, Target::Lost),
                }
            }
        }
    }

    /// Maps blocks anew, without reading any leaf.
    pub fn set(&mut self, blocks: Range<VolumeBlock>, target: Target, segments: &mut Segments) {
        // In this order, so that a segment is never empty in between.
        segments.credit(target, length(&blocks));
        for (covers, &old) in self.pending.overlapping(&blocks) {
            segments.debit(old, length(&common(covers, &blocks)));
        }
        if target != Target::Lost {
            self.lost.remove(&blocks);
        }
        self.pending.insert(blocks, target);
    }

    /// Like [`Self::set`], for a client's write or trim.
    pub fn write(&mut self, blocks: Range<VolumeBlock>, target: Target, segments: &mut Segments) {
        self.doubtful.remove(&blocks);
        self.set(blocks, target, segments);
    }

    /// Those of the blocks that no client has changed since they were found at `old`. Nothing may
    /// have been absorbed since then.
    pub fn unchanged(
        &self,
        blocks: &Range<VolumeBlock>,
        old: Placement,
    ) -> Vec<Range<VolumeBlock>> {
        let pending = self.pending.overlapping(blocks);
        let same = pending.filter(|(_, target)| **target == Target::At(old));
        let same = same.map(|(covers, _)| common(covers, blocks));
        self.pending.gaps(blocks).chain(same).collect()
    }

    /// Like [`Self::set`], for the blocks that are [`Self::unchanged`].
    pub fn switch(
        &mut self,
        blocks: &Range<VolumeBlock>,
        old: Placement,
        new: Target,
        segments: &mut Segments,
    ) {
        for part in self.unchanged(blocks, old) {
            self.set(part, new, segments);
        }
    }

    /// The next leaves from `block` on that have pending extents, as the ranges to absorb. Together
    /// those hold at most `most_extents`.
    pub fn to_absorb(
        &self,
        mut block: VolumeBlock,
        most_leaves: usize,
        most_extents: usize,
    ) -> Vec<(Range<VolumeBlock>, Option<Pointer>)> {
        let (mut chosen, mut room) = (Vec::new(), most_extents);
        while chosen.len() < most_leaves && room > 0 && block < self.capacity {
            let rest = block..self.capacity;
            let Some((first, _)) = self.pending.overlapping(&rest).next() else {
                break;
            };
            let Some((covers, leaf)) = self.leaves_from(first.start.max(block)).next() else {
                break;
            };
            let mut part = common(&covers, &rest);
            let taken = self.pending.overlapping(part.clone()).take(room);
            let (count, end) = taken.fold((0, part.end), |(count, _), (blocks, _)| {
                (count + 1, blocks.end)
            });
            room -= count;
            if room == 0 {
                part.end = part.end.min(end);
            }
            block = part.end;
            chosen.push((part, leaf.place()));
        }
        chosen
    }

    /// Moves the pending extents of a range, which lies in one leaf, into that leaf, and takes what
    /// they replace off their segments' counts. With an empty range it only marks the leaf dirty.
    ///
    /// Tells whether the leaf was bad. The counts then still include what it pointed to.
    pub fn absorb(
        &mut self,
        blocks: &Range<VolumeBlock>,
        loaded: &Loaded,
        segments: &mut Segments,
    ) -> bool {
        let Some((covers, leaf)) = self.leaves_from(blocks.start).next() else {
            return false;
        };
        let old = self.extents(leaf, loaded).cloned();
        let was_bad = old.is_none();
        let old = old.unwrap_or_else(|| {
            reached(Branch::LeafGivenUp);
            self.recount.iter_mut().for_each(Recount::spoil);
            // There is no telling which bits its extents had set.
            self.census = Census::default();
            log::error!(
                "a leaf of the map is bad in every copy, so blocks {} to {} are lost",
                covers.start.0,
                covers.end.0 - 1
            );
            let unknown: Vec<_> = self.pending.gaps(&covers).collect();
            unknown.into_iter().for_each(|blocks| _ = self.lose(blocks));
            Extent::covering(covers.clone(), Target::Lost).collect()
        });
        let (mut new, mut next) = (Vec::with_capacity(old.len()), covers.start);
        let changes = (self.pending.overlapping(blocks)).filter(|_| !blocks.is_empty());
        let changes = changes.map(|(changed, &target)| (common(changed, blocks), target));
        for (changed, target) in changes.collect::<Vec<_>>() {
            within(&old, next..changed.start)
                .for_each(|(part, target)| push(&mut new, part, target));
            for (part, old) in within(&old, changed.clone()) {
                segments.debit(old, length(&part));
                self.note_in_leaf(part, old, false);
            }
            self.note_in_leaf(changed.clone(), target, true);
            next = changed.end;
            push(&mut new, changed, target);
        }
        within(&old, next..covers.end).for_each(|(part, target)| push(&mut new, part, target));
        if !blocks.is_empty() {
            self.pending.remove(blocks.clone());
        }
        self.replace(covers.start, &new, segments);
        was_bad
    }

    /// Notes that a leaf has gained an extent, or has lost one.
    fn note_in_leaf(&mut self, blocks: Range<VolumeBlock>, target: Target, is_there: bool) {
        if let Some(recount) = &mut self.recount {
            recount.mark(&blocks, target, is_there);
        }
        self.census.mark(blocks, target, is_there);
    }

    /// Gives a leaf new extents. It is split if they are many, and dropped if there are none.
    fn replace(&mut self, first: VolumeBlock, extents: &[Extent], segments: &mut Segments) {
        match self.leaves.remove(&first) {
            Some(Leaf::Stored(at)) => {
                segments.debit_blob(at);
                self.cache.remove(at);
                self.bad_leaves.remove(&at);
            }
            Some(Leaf::Dirty(old)) => self.dirty_extents -= self.dirty_weight(&old),
            None => {}
        }
        let pieces = extents.len().div_ceil(self.leaf_size()).max(1);
        for (index, piece) in extents
            .chunks(extents.len().div_ceil(pieces).max(1))
            .enumerate()
        {
            let first = if index == 0 {
                first
            } else {
                piece[0].blocks().start
            };
            self.dirty_extents += self.dirty_weight(piece);
            self.leaves.insert(first, Leaf::Dirty(piece.into()));
        }
        self.leaves
            .entry(VolumeBlock(0))
            .or_insert(Leaf::Dirty([].into()));
    }

    /// A small leaf counts as half a full one, which bounds the blocks that dirty leaves take.
    fn dirty_weight(&self, extents: &[Extent]) -> usize {
        match extents.len() {
            0 => 0,
            count => count.max(self.leaf_extents / 2),
        }
    }

    /// Notes that a dirty leaf has been written.
    pub fn store(&mut self, first: VolumeBlock, at: Pointer) {
        if let Some(Leaf::Dirty(extents)) = self.leaves.insert(first, Leaf::Stored(at)) {
            self.dirty_extents -= self.dirty_weight(&extents);
            self.cache.keep(at, extents);
        }
    }

    /// Sizes the cache, given the bytes of clients' data that are in memory.
    pub fn share_memory(&mut self, data_bytes: usize) {
        let dirty = self.dirty_extents * size_of::<Extent>();
        self.cache
            .share(data_bytes + dirty + self.pending.len() * PENDING_BYTES);
    }
}

impl Leaf {
    pub fn place(&self) -> Option<Pointer> {
        match self {
            Self::Stored(at) => Some(*at),
            Self::Dirty(_) => None,
        }
    }
}

/// The parts of a leaf's extents that lie in a range.
pub fn within(
    extents: &[Extent],
    blocks: Range<VolumeBlock>,
) -> impl Iterator<Item = (Range<VolumeBlock>, Target)> {
    let first = extents.partition_point(|extent| extent.blocks().end <= blocks.start);
    let parts = extents[first..]
        .iter()
        .map(move |extent| (common(&extent.blocks(), &blocks), extent.target));
    parts.take_while(|(part, _)| !part.is_empty())
}

/// Appends to a leaf, merging with its last extent where that is continued.
fn push(extents: &mut Vec<Extent>, mut blocks: Range<VolumeBlock>, target: Target) {
    if target == Target::Zero {
        return;
    }
    if let Some(last) =
        extents.pop_if(|last| last.target == target && last.blocks().end == blocks.start)
    {
        blocks.start = last.blocks().start;
    }
    extents.extend(Extent::covering(blocks, target));
}
