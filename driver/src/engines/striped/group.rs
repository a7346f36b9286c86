//! Whole band groups of FT-mapping, moved in the order in which they lie on the drives.
//!
//! A group is the same band of every member. In the order of its rows, a member's parity comes in
//! the middle of its data, while on the drive it comes first. Going row by row would cost each
//! drive two seeks a band, so streams, rebuilds and scrubs hold a group in memory.

use std::ops::Range;

use super::Striped;
use super::write::Run;
use crate::base::error::IoResult;
use crate::base::parity;
use crate::base::units::{Address, Row, Slot, Unit, VolumeBlock, length};
use crate::storage::layout::Piece;

/// The largest group that is held in memory: 256 MiB, or that of 16 drives with 1 MiB tracks.
const HELD_LIMIT_BLOCKS: u64 = 1 << 16;

impl Striped {
    /// Volume blocks in a group, if the layout gains from whole ones and they are not too large.
    pub(super) fn group_blocks(&self) -> Option<u64> {
        let blocks = self.plan.group();
        (self.plan.free_track() > 0 && blocks <= HELD_LIMIT_BLOCKS).then_some(blocks)
    }

    /// The rows of the group that starts at a row, unless a rebuild has stopped inside it.
    pub(super) fn group_at(&self, start: Row) -> Option<Range<Row>> {
        self.group_blocks()?;
        let last = start + (self.plan.band - 1);
        (start.0.is_multiple_of(self.plan.band) && self.holders(start) == self.holders(last))
            .then(|| start.span(self.plan.band))
    }

    /// Writes the group that `payload` begins with, if it does, and returns the blocks in it.
    pub(super) fn write_group(
        &self,
        start: VolumeBlock,
        payload: &[u8],
        run: Run,
    ) -> IoResult<Option<u64>> {
        let (layout, unit, width) = (self.layout, self.unit, self.layout.data_members());
        let whole = |&count: &u64| start.0.is_multiple_of(count) && unit.blocks(payload) >= count;
        let Some(count) = self.group_blocks().filter(whole) else {
            return Ok(None);
        };
        let _writing = self.begin_write(&Row(start.0 / width).span(self.plan.band));
        let Some(rows) = self.group_at(Row(start.0 / width)) else {
            return Ok(None);
        };
        self.intend(&rows, width, run)?;

        let jobs = self.holders(rows.start).iter().map(|slot| (slot, ()));
        let band = rows.start.0 / self.plan.band;
        self.change(jobs, |store, slot, ()| {
            let (parity, data): (Vec<_>, Vec<_>) = layout
                .pieces(start.span(count))
                .partition(|piece| layout.parity_slot(piece.window.start) == Some(slot));
            let share = |piece: Piece| {
                let part = unit.at(piece.blocks.start - start, length(&piece.blocks));
                share_of(unit, slot, &piece, &payload[part])
            };
            let [parity, data] = [parity, data].map(|pieces| pieces.into_iter().map(share));
            store.writer().replace_band(band, parity, data)
        })?;
        Ok(Some(count))
    }
}

/// What one member holds of a piece of whole rows: its column, or else the parity.
fn share_of(unit: Unit, slot: Slot, piece: &Piece, payload: &[u8]) -> Vec<u8> {
    if let Some(span) = piece.spans().find(|span| span.slot == slot) {
        return piece.gather(unit, &span, payload);
    }
    let mut sums = unit.zeroed(length(&piece.window));
    let rows = payload.chunks(unit.bytes(piece.width()));
    let mut blocks = Vec::new();
    for (sum, row) in sums.chunks_mut(unit.size()).zip(rows) {
        blocks.clear();
        blocks.extend(row.chunks(unit.size()).map(Some));
        parity::xor(sum, &blocks);
    }
    sums
}
