//! Putting the newest whole manifests together from the map segments that a search has seen.

use std::collections::BTreeMap;

use super::search::{Contents, Pass, Search, SeenZone};
use crate::base::units::{BLOCK_SIZE, Row, Unit, cut};
use crate::engines::log::format::blob::{self, Block};
use crate::engines::log::format::manifest::Origin;
use crate::engines::log::segment::{Effort, Stamp};

/// Rows of a map segment that are read at a time.
const STEP_ROWS: u64 = 1024;

/// A manifest of which every block was found.
pub(crate) struct FoundManifest {
    pub(super) generation: u64,
    pub(super) bytes: Vec<u8>,
    /// The segments that it lies in.
    pub(super) homes: Vec<Stamp>,
}

impl FoundManifest {
    /// The block with the superblock that it carries.
    pub fn superblock(&self) -> Option<Vec<u8>> {
        let (Origin { mut superblock, .. }, _) = postcard::take_from_bytes(&self.bytes).ok()?;
        superblock.resize(BLOCK_SIZE, 0);
        Some(superblock)
    }
}

/// What the map segments of one array gave.
#[derive(Default)]
pub(crate) struct ManifestSearch {
    /// The whole manifests of the highest generation that has any. There are several if a power cut
    /// came between a manifest and its root.
    pub manifests: Vec<FoundManifest>,
    /// The highest generation of any block, whole manifest or not.
    pub newest_generation: u64,
    /// By generation, random number and length.
    partial: BTreeMap<(u64, u64, u32), Partial>,
}

#[derive(Default)]
struct Partial {
    shares: BTreeMap<u32, Vec<u8>>,
    homes: Vec<Stamp>,
}

type Copies<'a> = Vec<(&'a Pass, u32, &'a SeenZone)>;

impl Search {
    /// Reads an array's map segments from the newest back, until the rest are older than a manifest
    /// that is whole.
    pub fn reading(&self, array: [u8; 16]) -> ManifestSearch {
        let mut by_stamp = BTreeMap::<_, (u64, Copies<'_>)>::new();
        for pass in self.0.iter().flatten() {
            for (&number, seen) in pass.zones.iter().filter(|(_, seen)| seen.array == array) {
                if let Contents::Map { generation } = seen.contents {
                    let (first, copies) = by_stamp.entry(seen.stamp.0).or_default();
                    *first = generation.max(*first);
                    copies.push((pass, number, seen));
                }
            }
        }
        let mut segments: Vec<_> = by_stamp.into_values().collect();
        segments.sort_by_key(|(generation, _)| std::cmp::Reverse(*generation));
        let mut reading = ManifestSearch::default();
        // One map segment is open at a time, so none holds a later generation than the next began with.
        for alike in segments.chunk_by(|one, other| one.0 == other.0) {
            alike.iter().for_each(|(_, copies)| reading.read(copies));
            if alike[0].0 < reading.best() {
                break;
            }
        }
        reading.partial.clear();
        reading
    }
}

impl ManifestSearch {
    fn best(&self) -> u64 {
        self.manifests.first().map_or(0, |best| best.generation)
    }

    /// Takes each row of a segment from the first copy that has it.
    fn read(&mut self, copies: &Copies<'_>) {
        let reach = |&(pass, number, seen): &(&Pass, _, _)| pass.reach(number, seen);
        let end = copies.iter().map(reach).max().unwrap_or(0);
        for rows in cut(0..end, STEP_ROWS) {
            let mut lacking = vec![true; (rows.end - rows.start) as usize];
            for copy @ &(pass, number, seen) in copies {
                let count = rows.end.min(reach(copy)).saturating_sub(rows.start);
                if count == 0 || !lacking.contains(&true) {
                    continue;
                }
                let mut blocks = Unit::REAL.zeroed(count);
                // What cannot be read stays zeros.
                let _ = (pass.column(number)).read(Row(rows.start), &mut blocks, Effort::Exact);
                let blocks = rows.clone().zip(blocks.chunks(BLOCK_SIZE));
                for ((row, block), lacking) in blocks.zip(&mut lacking) {
                    let belongs = |it: &Block<'_>| (it.stamp, it.row) == (seen.stamp, Row(row));
                    if let Some(block) = blob::peek(block).filter(|it| *lacking && belongs(it)) {
                        *lacking = false;
                        self.take(&block);
                    }
                }
            }
            // Only its contents tell where a zone of an ordinary disk ends.
            let is_bounded =
                |(_, _, seen): &(_, _, &SeenZone)| rows.end < seen.end.0 && seen.end.0 < u64::MAX;
            if !lacking.contains(&false) && !copies.iter().any(is_bounded) {
                break;
            }
        }
    }

    fn take(&mut self, block: &Block<'_>) {
        let mark = block.mark;
        let (generation, count) = (mark.generation.get(), mark.count.get());
        self.newest_generation = self.newest_generation.max(generation);
        if !block.is_of_manifest || generation < self.best() || mark.index.get() >= count {
            return;
        }
        let key = (generation, mark.manifest.get(), count);
        let partial = self.partial.entry(key).or_default();
        partial.shares.insert(mark.index.get(), block.share.into());
        if !partial.homes.contains(&block.stamp) {
            partial.homes.push(block.stamp);
        }
        if partial.shares.len() < count as usize {
            return;
        }
        let Partial { shares, homes } = self.partial.remove(&key).unwrap_or_default();
        self.partial.retain(|key, _| key.0 >= generation);
        self.manifests.retain(|it| it.generation == generation);
        self.manifests.push(FoundManifest {
            generation,
            bytes: shares.into_values().flatten().collect(),
            homes,
        });
    }
}
