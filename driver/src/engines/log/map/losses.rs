//! The blocks that the map knows to be lost.

use std::ops::Range;

use super::{Map, common};
use crate::base::lost::LostRanges;
use crate::base::units::VolumeBlock;
use crate::engines::log::format::blob::Pointer;
use crate::engines::log::format::manifest::Manifest;

/// The most ranges in each of a manifest's lists.
pub(super) const MOST_RANGES: usize = 1 << 16;

impl Map {
    /// Notes whether the leaf at a place could be read. Tells whether it has just turned out bad.
    pub fn note_leaf(&mut self, at: Pointer, is_read: bool) -> bool {
        if is_read {
            self.bad_leaves.remove(&at);
        }
        !is_read && self.bad_leaves.insert(at)
    }

    pub fn bad_leaves(&self) -> impl Iterator<Item = Pointer> {
        self.bad_leaves.iter().copied()
    }

    /// Says that any block may have been written since, by a stripe that is missing.
    pub fn doubt_all(&mut self) {
        self.doubtful.insert(VolumeBlock(0)..self.capacity);
    }

    /// The blocks whose reads are known to fail.
    pub fn unreadable(&self) -> LostRanges {
        self.lost.iter().chain(self.doubtful.iter()).collect()
    }

    /// Those of the blocks that only a leaf which is bad in every copy could tell of.
    pub fn under_bad_leaves(&self, blocks: &Range<VolumeBlock>) -> Vec<Range<VolumeBlock>> {
        let mut parts = Vec::new();
        if self.bad_leaves.is_empty() {
            return parts;
        }
        for (covers, leaf) in self.leaves_over(blocks.clone()) {
            if leaf.place().is_some_and(|at| self.bad_leaves.contains(&at)) {
                parts.extend(self.pending.gaps(&common(&covers, blocks)));
            }
        }
        parts
    }

    /// Names blocks whose data is gone. Tells whether that is news.
    pub fn lose(&mut self, blocks: Range<VolumeBlock>) -> bool {
        self.unmapped.remove(&blocks) | self.lost.insert(blocks)
    }

    /// Names blocks that cannot be read. Tells whether that is news.
    pub fn name_unreadable(&mut self, blocks: Range<VolumeBlock>) -> bool {
        let (mut others, mut is_news) = (LostRanges::from(vec![blocks.clone()]), false);
        for part in self.under_bad_leaves(&blocks) {
            others.remove(&part);
            let mut unnamed = LostRanges::from(vec![part.clone()]);
            (self.lost.within(part.clone())).for_each(|named| _ = unnamed.remove(&named));
            unnamed.iter().for_each(|it| _ = self.unmapped.insert(it));
            is_news |= self.lost.insert(part);
        }
        others.iter().fold(is_news, |any, it| self.lose(it) | any)
    }

    /// Gives a manifest its lists of ranges. Too many are joined.
    pub fn record_losses(&self, manifest: &mut Manifest) {
        let Manifest {
            lost,
            unmapped,
            doubtful,
            ..
        } = manifest;
        (*lost, *doubtful) = (self.lost.clone(), self.doubtful.clone());
        for part in self.unmapped.iter().flat_map(|it| self.lost.within(it)) {
            lost.remove(&part);
            unmapped.insert(part);
        }
        [lost, unmapped, doubtful]
            .into_iter()
            .for_each(|it| it.limit(self.most_lost));
    }

    /// Takes the lists of a manifest.
    pub fn restore_losses(&mut self, manifest: &Manifest) {
        let volume = || VolumeBlock(0)..self.capacity;
        self.doubtful = manifest.doubtful.within(volume()).collect();
        self.unmapped = manifest.unmapped.within(volume()).collect();
        self.lost = self.unmapped.clone();
        (manifest.lost.within(volume())).for_each(|it| _ = self.lose(it));
    }

    /// Whether a manifest's lost ranges may take in the blocks between them.
    pub fn may_be_joined(&self, manifest: &Manifest) -> bool {
        [&manifest.lost, &manifest.unmapped]
            .iter()
            .any(|it| it.iter().count() >= self.most_lost)
    }
}
