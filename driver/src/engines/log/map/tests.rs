//! The map against a plain list of targets, under seeded changes, absorbing and bad leaves.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;

use super::*;
use crate::base::units::{Address, Row, each};
use crate::engines::log::format::manifest::{Listing, decode_extents, encode_extents};
use crate::engines::log::segment::{Kind, Segment, SegmentId, Zone};
use crate::storage::shape::Shape;

const CAPACITY: u64 = 1500;
const DATA_SEGMENTS: u32 = 6;
const HOME: SegmentId = SegmentId(DATA_SEGMENTS);

struct Rig {
    rng: Rng,
    map: Map,
    segments: Segments,
    model: Vec<Target>,
    /// The leaves on the drives. `None` is one that has gone bad.
    stored: Loaded,
    /// By segment, the index of the next block.
    filled: [u64; DATA_SEGMENTS as usize],
    /// What the segments hold, live or not.
    runs: Vec<(Range<VolumeBlock>, Placement)>,
    has_given_up_a_leaf: bool,
}

impl Rig {
    fn new(seed: u64) -> Self {
        let (zones, parity, leaving) = (vec![16; 4], 1, <_>::default());
        let mut limits = Limits::new(
            &Shape {
                zones,
                parity,
                leaving,
            },
            1 << 16,
            CAPACITY,
            0,
        );
        // With no cache, a leaf that goes bad is noticed at once.
        (limits.leaf_extents, limits.cached_extents) = (24, 0);
        let mut segments = Segments::new(&limits, SegmentId(0), BTreeSet::new());
        for number in 0..=DATA_SEGMENTS {
            let kind = if number == HOME.0 {
                Kind::Map
            } else {
                Kind::Data
            };
            let zones = (0..4).map(|slot| Zone { slot, number }).collect();
            let listing = Listing {
                segment: Arc::new(Segment::new(SegmentId(number), kind, 1, zones)),
                rows: limits.rows,
                live: 0,
                may_grow: true,
                condemned: false,
                unchanged_since: 0,
            };
            segments.restore(listing).unwrap();
        }
        Self {
            rng: Rng::with_seed(seed),
            map: Map::new(&limits, &[], &[]),
            segments,
            model: vec![Target::Zero; CAPACITY as usize],
            stored: Loaded::default(),
            filled: [0; _],
            runs: Vec::new(),
            has_given_up_a_leaf: false,
        }
    }

    fn any_blocks(&mut self) -> Range<VolumeBlock> {
        let most = [1, 1, 3, 20, 200][self.rng.usize(..5)];
        let start = self.rng.u64(..CAPACITY);
        VolumeBlock(start)..VolumeBlock(CAPACITY.min(start + self.rng.u64(1..=most)))
    }

    /// Places blocks after the last ones of some segment, in stripes of 7 rows and 3 columns.
    fn place(&mut self, blocks: &Range<VolumeBlock>) -> Target {
        let segment = self.rng.u32(..DATA_SEGMENTS);
        let index = self.filled[segment as usize];
        self.filled[segment as usize] += length(blocks);
        let at = (Row(index / 21 * 8), index % 21);
        let placement = Placement::new(blocks.start, SegmentId(segment), at, (7, 3));
        self.runs.push((blocks.clone(), placement));
        Target::At(placement)
    }

    fn change(&mut self) {
        let blocks = self.any_blocks();
        let target = match self.rng.u8(..12) {
            0 => Target::Zero,
            1 if length(&blocks) < 9 => Target::Lost,
            _ => self.place(&blocks),
        };
        self.model[blocks.start.0 as usize..blocks.end.0 as usize].fill(target);
        self.map.write(blocks, target, &mut self.segments);
    }

    /// Finds a run's live blocks as cleaning does, lets clients change some, and then moves them.
    fn clean(&mut self) {
        let latest = &self.runs[self.runs.len().saturating_sub(100)..];
        let Some((blocks, old)) = self.rng.choice(latest).cloned() else {
            return;
        };
        let mut live = Vec::new();
        (self.map).find_at(&blocks, old, &self.stored, |part| live.push(part));
        let mut found: Vec<_> = live.iter().cloned().flat_map(each).collect();
        found.sort_unstable();
        let is_there =
            |model: &[Target], block: VolumeBlock| model[block.0 as usize] == Target::At(old);
        let expected: Vec<_> = each(blocks)
            .filter(|&it| is_there(&self.model, it))
            .collect();
        assert_eq!(found, expected);
        (0..self.rng.u8(..3)).for_each(|_| self.change());
        for part in live {
            let new = self.place(&part);
            self.map.switch(&part, old, new, &mut self.segments);
            for block in each(part) {
                if is_there(&self.model, block) {
                    self.model[block.0 as usize] = new;
                }
            }
        }
    }

    fn absorb(&mut self) {
        let (from, most) = (self.any_blocks().start, self.rng.usize(1..40));
        for (blocks, _) in self.map.to_absorb(from, 3, most) {
            self.map.absorb(&blocks, &self.stored, &mut self.segments);
        }
    }

    fn store_leaves(&mut self) {
        let dirty = |(covers, leaf): (Range<VolumeBlock>, &Leaf)| match leaf {
            Leaf::Dirty(extents) if !extents.is_empty() => Some((covers.start, extents.clone())),
            _ => None,
        };
        let dirty: Vec<_> = self
            .map
            .leaves_from(VolumeBlock(0))
            .filter_map(dirty)
            .collect();
        for (first, extents) in dirty {
            let (segment, row, mut bytes) = (HOME, self.stored.len() as u32, Vec::new());
            let at = Pointer {
                segment,
                row,
                blocks: 1,
            };
            encode_extents(&mut bytes, &extents);
            (self.stored).insert(at, decode_extents(&bytes, CAPACITY).map(Extents::from));
            self.segments.credit_blob(at).unwrap();
            self.map.store(first, at);
        }
        assert_eq!(self.map.dirty_count(), 0);
    }

    fn lose_leaf(&mut self) {
        let block = self.any_blocks().start;
        let (covers, leaf) = self.map.leaves_from(block).next().unwrap();
        let Some(at) = leaf.place() else { return };
        for block in self.map.pending.gaps(&covers).flat_map(each) {
            self.model[block.0 as usize] = Target::Lost;
        }
        self.stored.insert(at, None);
        let nothing = covers.start..covers.start;
        assert!(self.map.absorb(&nothing, &self.stored, &mut self.segments));
        self.has_given_up_a_leaf = true;
    }

    fn check(&mut self) {
        let blocks = self.any_blocks();
        let mut found = vec![Target::Zero; length(&blocks) as usize];
        self.map.look_up(&blocks, &self.stored, |part, target| {
            each(part).for_each(|block| found[(block - blocks.start) as usize] = target);
        });
        assert_eq!(
            found,
            self.model[blocks.start.0 as usize..blocks.end.0 as usize]
        );
        self.map.check_counts(&mut self.segments);
        assert_eq!(self.segments.are_sound(), Ok(()));
    }

    /// Counts a leaf at a time while the map changes. Tells how many counts were too high.
    fn recount(&mut self) -> u64 {
        self.map.recount = Some(Recount::default());
        loop {
            let mut recount = self.map.recount.take().unwrap();
            if recount.reached.0 == CAPACITY {
                return self.map.finish_recount(recount, &mut self.segments);
            }
            let (covers, _) = self.map.leaves_from(recount.reached).next().unwrap();
            self.map
                .count_leaves(&mut recount, covers.end, &self.stored);
            self.map.recount = Some(recount);
            self.change();
            self.absorb();
        }
    }

    fn assert_exact_counts(&mut self) {
        while self.map.pending_count() > 0 {
            for (blocks, _) in self.map.to_absorb(VolumeBlock(0), 8, 100) {
                self.map.absorb(&blocks, &self.stored, &mut self.segments);
            }
        }
        let mut expected = BTreeMap::new();
        for target in &self.model {
            if let Target::At(placement) = target {
                *expected.entry(placement.segment).or_insert(0) += 1;
            }
        }
        let data = self
            .segments
            .all()
            .filter(|it| it.segment.id != HOME && it.live > 0);
        let counts: BTreeMap<_, _> = data.map(|it| (it.segment.id, it.live)).collect();
        assert_eq!(counts, expected);
    }
}

#[test]
fn the_map_and_the_counts_follow_a_plain_model() {
    let mut leaks = 0;
    for seed in 0..40 {
        let mut rig = Rig::new(seed);
        for _ in 0..1000 {
            match rig.rng.u16(..400) {
                0 if seed % 2 == 0 => rig.lose_leaf(),
                0..4 => {
                    let old = (0..DATA_SEGMENTS).map(SegmentId);
                    rig.map.census = Census::new(old, HOME, 1 << 16, 8);
                }
                4..20 => rig.store_leaves(),
                20..80 => rig.absorb(),
                80..130 => rig.clean(),
                130..170 => rig.check(),
                _ => rig.change(),
            }
        }
        let mended = rig.recount();
        assert!(rig.has_given_up_a_leaf || mended == 0, "seed {seed}");
        leaks += mended;
        rig.assert_exact_counts();
        assert!(rig.map.leaf_count() > 4 && rig.segments.are_sound().is_ok());
    }
    assert!(leaks > 0);
}

#[test]
fn a_count_that_is_too_low_stops_all_freeing() {
    let mut rig = Rig::new(1);
    let blocks = VolumeBlock(10).span(5);
    let target = rig.place(&blocks);
    rig.map.write(blocks.clone(), target, &mut rig.segments);
    rig.segments.debit(target, 2);
    rig.segments.close_all(|entry| entry.live > 0);
    rig.map.write(blocks, Target::Zero, &mut rig.segments);
    assert!(rig.segments.are_sound().is_err());
    rig.segments.close_all(|_| true);
    assert!(!rig.segments.has_emptied());
}
