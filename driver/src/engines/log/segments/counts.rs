//! How much of each segment the map points to.

use super::{Entry, Segments, Stage};
use crate::base::marks::{Branch, reached};
use crate::engines::log::extent::Target;
use crate::engines::log::format::blob::Pointer;
use crate::engines::log::segment::{Kind, SegmentId};

impl Segments {
    pub fn live(&self) -> u64 {
        self.live
    }

    pub fn credit(&mut self, target: Target, blocks: u64) {
        if let Some(entry) = self.holder(target) {
            entry.live += blocks;
            self.live += blocks;
        }
    }

    pub fn debit(&mut self, target: Target, blocks: u64) {
        if let Some(id) = self.holder(target).map(|entry| entry.segment.id) {
            self.take_off(id, blocks);
            self.changes += 1;
        }
    }

    fn take_off(&mut self, id: SegmentId, blocks: u64) {
        self.require_live(id, blocks);
        let Some(entry) = self.table.get_mut(&id).filter(|entry| entry.live >= blocks) else {
            return;
        };
        entry.live -= blocks;
        if entry.segment.kind != Kind::Map {
            self.live -= blocks;
        }
        if entry.live == 0 && entry.stage == Stage::Closed {
            self.empty(id);
        }
    }

    /// Brings the counts of data down to what the map points to. Tells how many were higher.
    pub fn lower_counts(&mut self, pointed_to: impl Fn(SegmentId) -> u64) -> u64 {
        let striped = self.all().filter(|entry| entry.segment.kind != Kind::Map);
        let excess = |entry: &Entry| {
            let id = entry.segment.id;
            Some((
                id,
                entry
                    .live
                    .checked_sub(pointed_to(id))
                    .filter(|&it| it > 0)?,
            ))
        };
        let leaks: Vec<_> = striped.filter_map(excess).collect();
        for &(id, blocks) in &leaks {
            reached(Branch::LeakMended);
            self.take_off(id, blocks);
            self.changes += 1;
        }
        leaks.len() as u64
    }

    /// An extent that newer ones hide may name a segment that is long gone.
    fn holder(&mut self, target: Target) -> Option<&mut Entry> {
        let Target::At(placement) = target else {
            return None;
        };
        let entry = self.table.get_mut(&placement.segment);
        entry.filter(|entry| entry.stage != Stage::Emptied && entry.segment.kind != Kind::Map)
    }

    /// Counts a leaf or manifest as live. Gives `None` if it does not lie in a map segment.
    pub fn credit_blob(&mut self, at: Pointer) -> Option<()> {
        let entry = self.table.get_mut(&at.segment)?;
        let sound =
            entry.segment.kind == Kind::Map && at.blocks > 0 && at.end() <= self.limits.rows;
        sound.then(|| entry.live += u64::from(at.blocks))
    }

    pub fn debit_blob(&mut self, at: Pointer) {
        self.take_off(at.segment, at.blocks.into());
    }
}
