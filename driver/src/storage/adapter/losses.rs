//! What clients have been told: which changes are not yet durable, and which blocks are lost.
//!
//! A lost block is named in the superblocks' notes, unless the engine keeps that record itself.
//! It stays named until a flush has made its overwriting durable, so a power cut can leave a sound
//! block named but never a lost one unnamed.

use std::ops::Range;

use rangemap::RangeMap;

use crate::base::error::{IoError, IoResult};
use crate::base::lost::LostRanges;
use crate::base::threads::Mutex;
use crate::base::units::{Address, BLOCK_BYTES, VolumeBlock};
use crate::member::Members;
use crate::storage::engine::Engine;

/// The most lost ranges that are held in memory. The superblocks have room for fewer.
const MOST_RANGES: usize = 4096;

#[derive(Default)]
pub(super) struct Book(Mutex<Entries>);

#[derive(Default)]
struct Entries {
    /// How many changes have been answered, and how many of the first are durable.
    answered: u64,
    durable: u64,
    /// Named blocks that are sound once so many changes are durable.
    overwritten: RangeMap<VolumeBlock, u64>,
    /// Whether the lost ranges differ from those on the drives.
    is_unsaved: bool,
}

/// The changes that a flush makes durable.
#[derive(Clone, Copy)]
pub(super) struct Covered(u64);

impl Entries {
    fn name(&mut self, members: &Members, losses: Vec<Range<VolumeBlock>>) {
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

    fn found_sound(&mut self, members: &Members, blocks: Range<VolumeBlock>) {
        members.notes(|notes| {
            let named = notes.lost.within(blocks);
            (self.overwritten).extend(named.map(|blocks| (blocks, self.answered)));
        });
    }
}

impl Book {
    /// Names what the engine has found lost.
    pub fn collect(&self, members: &Members, engine: &dyn Engine) {
        self.0.lock().name(members, engine.take_losses());
    }

    /// Names the block that a request has failed for, if any, and tells whether there was one.
    pub fn failed(&self, members: &Members, engine: &dyn Engine, error: &IoError) -> bool {
        let &IoError::Unrecoverable { offset } = error else {
            return false;
        };
        if engine.lost().is_some() || members.check().is_err() {
            return false;
        }
        let (mut entries, block) = (self.0.lock(), VolumeBlock(offset / BLOCK_BYTES));
        entries.name(members, Vec::from([block.span(1)]));
        entries.is_unsaved
    }

    /// Notes that a client's change of these blocks is about to be answered.
    pub fn changed(&self, members: &Members, engine: &dyn Engine, blocks: Range<VolumeBlock>) {
        let mut entries = self.0.lock();
        // What was found before the change must not be named after it.
        entries.name(members, engine.take_losses());
        entries.answered += 1;
        entries.found_sound(members, blocks);
    }

    /// Notes that blocks have been read without an error. That may be owed to a change that is not
    /// yet durable, so they too stay named until the next flush.
    pub fn read_back(&self, members: &Members, blocks: Range<VolumeBlock>) {
        self.0.lock().found_sound(members, blocks);
    }

    pub fn begin_flush(&self) -> Covered {
        Covered(self.0.lock().answered)
    }

    /// Stops naming the blocks that a flush has made sound.
    pub fn end_flush(&self, members: &Members, engine: &dyn Engine, Covered(covered): Covered) {
        let entries = &mut *self.0.lock();
        entries.name(members, engine.take_losses());
        entries.durable = entries.durable.max(covered);
        let sound = entries.overwritten.iter().filter(|(_, at)| **at <= covered);
        for blocks in sound.map(|(blocks, _)| blocks.clone()).collect::<Vec<_>>() {
            entries.is_unsaved |= members.notes(|notes| notes.lost.remove(&blocks));
            entries.overwritten.remove(blocks);
        }
    }

    /// Flushes the engine, and brings the lost ranges on the drives up to date.
    pub fn flush(&self, members: &Members, engine: &mut dyn Engine) -> IoResult {
        let covered = self.begin_flush();
        engine.flush()?;
        self.end_flush(members, engine, covered);
        self.save(members)
    }

    /// Writes the superblocks if the lost ranges have changed.
    pub fn save(&self, members: &Members) -> IoResult {
        let is_unsaved = std::mem::take(&mut self.0.lock().is_unsaved);
        if is_unsaved {
            members.publish(true)?;
        }
        Ok(())
    }

    /// Whether every change that has been answered is durable.
    pub fn is_durable(&self) -> bool {
        let entries = self.0.lock();
        entries.answered == entries.durable
    }
}

/// All that is named as lost inside the volume, whoever keeps the record.
pub(super) fn lost_blocks(
    members: &Members,
    kept_by_engine: Option<LostRanges>,
) -> Vec<Range<VolumeBlock>> {
    let lost = kept_by_engine.unwrap_or_else(|| members.notes(|notes| notes.lost.clone()));
    lost.within(VolumeBlock(0).span(members.outline.capacity))
        .collect()
}

pub(super) fn bytes_of(blocks: &Range<VolumeBlock>) -> Range<u64> {
    blocks.start.0 * BLOCK_BYTES..blocks.end.0 * BLOCK_BYTES
}
