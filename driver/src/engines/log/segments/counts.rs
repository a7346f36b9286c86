//! How much of each segment the map points to.

use super::{Entry, Segments, Stage};
use crate::engines::log::format::blob::Pointer;
use crate::engines::log::map::Target;
use crate::engines::log::segment::Kind;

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
        let Some(entry) = self.holder(target) else {
            return;
        };
        let blocks = blocks.min(entry.live);
        entry.live -= blocks;
        let emptied = (entry.live == 0 && entry.stage == Stage::Closed).then_some(entry.segment.id);
        self.live -= blocks;
        self.changes += 1;
        emptied.into_iter().for_each(|id| self.empty(id));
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
        let Some(entry) = self.table.get_mut(&at.segment) else {
            return;
        };
        entry.live = entry.live.saturating_sub(at.blocks.into());
        if entry.live == 0 && entry.stage == Stage::Closed {
            self.empty(at.segment);
        }
    }
}
