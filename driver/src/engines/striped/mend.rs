//! Recovery and repair: both write back what whole rows restore.

use std::ops::Range;

use rangemap::RangeSet;

use super::Striped;
use super::store::Pattern;
use crate::base::error::IoResult;
use crate::base::stats::{Event, Purpose};
use crate::base::units::{Address, MemberBlock, Row, Slot, VolumeBlock, cut, length};
use crate::storage::layout::hull;
use crate::storage::sheet::Sheet;

impl Striped {
    /// How many rows of a window there are up to the last that any member has written.
    pub(super) fn written_rows(&self, rows: &Range<Row>) -> u64 {
        let extent = |slot| Some(self.store(slot)?.extent(&self.addresses(slot, rows)));
        self.members
            .data_slots()
            .filter_map(extent)
            .max()
            .unwrap_or(0)
    }

    /// Turns the rows that were in flight into lost parity, in memory. The next flush records that
    /// before it gives up their intents.
    pub(super) fn distrust_parity_in_flight(&self) {
        for slot in self.members.data_slots() {
            let intents = self
                .store(slot)
                .map(super::Store::intents)
                .unwrap_or_default();
            let windows = intents
                .into_iter()
                .flat_map(|rows| self.layout.windows(rows));
            let ours = windows.filter(|window| self.layout.parity_slot(window.start) == Some(slot));
            // Rows that no member here has written restore to zeros, which is an old value at worst.
            let written = ours.map(|rows| {
                self.layout
                    .address(slot, rows.start)
                    .span(self.written_rows(&rows))
            });
            let doubtful: Vec<_> = written.filter(|blocks| !blocks.is_empty()).collect();
            if let Some(store) = self.store(slot) {
                doubtful.into_iter().for_each(|blocks| store.lose(blocks));
            }
        }
    }

    pub(super) fn lose_parity_of(&self, block: VolumeBlock) {
        let spans: Vec<_> = self.layout.piece(block.span(1)).spans().collect();
        let row = hull(&spans).start;
        let _held = self.rows.lock(row.span(1));
        if let Some(slot) = self.layout.parity_slot(row)
            && let Some(store) = self.store(slot)
        {
            store.lose(self.layout.address(slot, row).span(1));
        }
    }

    /// Restores every lost block that can be.
    pub(super) fn mend_lost(&self) -> IoResult {
        let mut lost = RangeSet::new();
        for slot in self.members.data_slots() {
            let blocks = self.store(slot).into_iter().flat_map(super::Store::lost);
            let tracks =
                blocks.flat_map(|blocks| cut(blocks.start.0..blocks.end.0, self.layout.track));
            lost.extend(tracks.map(|t| {
                self.layout
                    .row(slot, MemberBlock(t.start))
                    .span(t.end - t.start)
            }));
        }
        self.mend(lost).map(drop)
    }

    pub(super) fn mend_damaged(&self) -> IoResult {
        let damaged = std::mem::take(&mut *self.damaged.lock());
        let mended = self.mend(damaged)?;
        self.members.counters.count(Event::Repair, mended);
        Ok(())
    }

    fn mend(&self, rows: RangeSet<Row>) -> IoResult<u64> {
        let (layout, mut mended) = (self.layout, 0);
        for window in rows.into_iter().flat_map(|rows| layout.windows(rows)) {
            let _held = self.rows.lock(window.clone());
            if self
                .members
                .data_slots()
                .all(|slot| self.holder(slot, window.start).is_some())
            {
                mended += self.write_back(&self.read_sheet(window))?;
            }
        }
        Ok(mended)
    }

    /// Writes the restored blocks of members that are there, and counts them.
    pub(super) fn write_back(&self, rows: &Sheet) -> IoResult<u64> {
        self.damaged.lock().remove(rows.rows.clone());
        let mut mended = 0;
        for (run, mendable) in rows.runs(|row| rows.mendable(row)) {
            for slot in mendable.iter() {
                self.put(slot, rows, &run)?;
                mended += length(&run);
            }
        }
        Ok(mended)
    }

    pub(super) fn put(&self, slot: Slot, rows: &Sheet, run: &Range<Row>) -> IoResult {
        let (at, data) = (self.layout.address(slot, run.start), rows.column(slot, run));
        self.change([(slot, ())], |store, _, ()| {
            store.write(at, data, Purpose::Repair, Pattern::Scattered)
        })
    }
}
