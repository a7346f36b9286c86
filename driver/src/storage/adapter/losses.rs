//! The record of lost blocks that the older engines lack.
//!
//! A lost block is named in the superblocks' notes. It stays named until a flush has made its
//! overwriting durable, so a power cut can leave a sound block named but never a lost one unnamed.
//!
//! A rebuild's cursor and the losses before it go into the same superblock. A failed read names the
//! first lost block that it meets, and a scrub all. A row that disagrees with its parity is not
//! named, since its reads succeed.

use std::ops::Range;

use rangemap::RangeMap;

use crate::base::units::VolumeBlock;
use crate::member::Members;

/// The most lost ranges that are held in memory. The superblocks have room for fewer.
const MOST_RANGES: usize = 4096;

#[derive(Default)]
pub(super) struct LossTracker {
    /// How many changes have been answered.
    pub answered: u64,
    /// Named blocks that are sound once so many changes are durable.
    overwritten: RangeMap<VolumeBlock, u64>,
    /// Whether the lost ranges differ from those on the drives.
    pub is_unsaved: bool,
}

impl LossTracker {
    pub fn name(&mut self, members: &Members, losses: Vec<Range<VolumeBlock>>) {
        if losses.is_empty() {
            return;
        }
        members.notes(|notes| {
            for blocks in losses {
                self.overwritten.remove(blocks.clone());
                self.is_unsaved |= notes.lost.insert(blocks);
            }
            notes.lost.limit(MOST_RANGES);
        });
    }

    /// Notes that blocks have been written, or read without an error. Even a read may owe that to a
    /// change that is not yet durable, so they stay named until the next flush.
    pub fn found_sound(&mut self, members: &Members, blocks: Range<VolumeBlock>) {
        members.notes(|notes| {
            let named = notes.lost.within(blocks);
            (self.overwritten).extend(named.map(|blocks| (blocks, self.answered)));
        });
    }

    /// Clears the marks that the first so many changes have made wrong, once those are durable.
    pub fn end_flush(&mut self, members: &Members, covered: u64) {
        let sound = self.overwritten.iter().filter(|(_, at)| **at <= covered);
        for blocks in sound.map(|(blocks, _)| blocks.clone()).collect::<Vec<_>>() {
            self.is_unsaved |= members.notes(|notes| notes.lost.remove(&blocks));
            self.overwritten.remove(blocks);
        }
    }
}
