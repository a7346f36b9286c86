//! Repair, rebuild and scrub.
//!
//! A zone cannot be patched, so a row with a bad block is repaired by moving its live blocks.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::HaRaid;
use super::map::Mapping;
use super::plan::step_rows;
use crate::base::error::IoResult;
use crate::base::stats::{Event, Purpose};
use crate::base::units::{Address, Row, Slot, ZoneIndex, length};
use crate::storage::engine::Findings;
use crate::storage::ledger::LedgerOwner;
use crate::storage::sheet::Slots;

/// Rows that one step of a rebuild copies.
const REBUILD_ROWS: u64 = 512;
/// Pages of the forward table that one step of a scrub searches for lost blocks.
const SEARCH_PAGES: usize = 256;

/// A cursor counts the rows of all segments, then from `forward` on the pages of the forward
/// table, then from `ledger` on the ledger's own.
pub(super) struct Cursors {
    pub forward: u64,
    pub ledger: u64,
}

/// Where the rebuild of some members has paused.
pub(super) struct Copying {
    slots: Slots,
    cursor: u64,
    /// Their blocks of the next step. A segment changes only by being reused, and then needs no copy.
    ahead: Option<Restored>,
}

/// The same rows of some members.
type Restored = Vec<(Slot, Vec<u8>)>;

impl HaRaid {
    pub(super) fn cursors(&self) -> Cursors {
        let (forward, pages) = (
            self.shape.segments * self.shape.rows,
            self.tables.forward.pages(),
        );
        Cursors {
            forward,
            ledger: forward + pages.end - pages.start,
        }
    }

    /// The written rows among at most `count` from a cursor on, and the cursor after them.
    fn rows_at(&self, cursor: u64, count: u64) -> (ZoneIndex, Range<Row>, u64) {
        let (segment, first) = (
            ZoneIndex(cursor / self.shape.rows),
            cursor % self.shape.rows,
        );
        let found = self.segments.get(segment);
        let written = if found.live == 0 { 0 } else { found.rows };
        let end = (first + count).min(written).max(first);
        let next = cursor - first + if end < written { end } else { self.shape.rows };
        (segment, Row(first)..Row(end), next)
    }

    pub(super) fn mend_damaged(&mut self) -> IoResult {
        let (damaged, rows) = (std::mem::take(self.damaged.get_mut()), self.shape.rows);
        damaged
            .into_iter()
            .flatten()
            .try_for_each(|row| self.move_row(ZoneIndex(row / rows), Row(row % rows)))
    }

    fn move_row(&mut self, segment: ZoneIndex, row: Row) -> IoResult {
        self.make_room()?;
        let live = self.live_in(segment, &row.span(1))?;
        if self.relocate(&live)?.len() < live.len() {
            self.members.counters.count(Event::Repair, 1);
        }
        self.commit_if_due()
    }

    /// Restores a piece of a member, and of any other whose rebuild has come just as far.
    pub(super) fn rebuild_step(&mut self, slot: Slot, mut cursor: u64) -> IoResult<u64> {
        let (cursors, rows) = (self.cursors(), self.shape.rows);
        let beside = |near: &dyn Fn(u64) -> bool| {
            let members = self.members.working();
            let near = members.filter(|(_, member)| near(member.rebuilt.load(Relaxed)));
            near.map(|(slot, _)| slot).collect::<Slots>().with(slot)
        };
        let paused = self.copying.take();
        let paused = paused.filter(|paused| paused.slots.has(slot) && paused.cursor == cursor);
        let slots = match &paused {
            _ if cursor >= cursors.forward => beside(&|other| other == cursor),
            Some(paused) if !cursor.is_multiple_of(rows) => paused.slots,
            _ => {
                // After a power cut, nothing is known of the zone that was being filled.
                cursor -= cursor % rows;
                beside(&|other| other / rows == cursor / rows)
            }
        };
        let next = if cursor < cursors.forward {
            let ahead = paused.filter(|paused| paused.slots == slots);
            self.copy_rows(slots, cursor, ahead.and_then(|paused| paused.ahead))?
        } else {
            let page = cursor.saturating_sub(cursors.ledger);
            let mut steps = slots.iter();
            cursors.ledger + steps.try_fold(page, |_, slot| self.ledger.rebuild(slot, page))?
        };
        let members = slots.iter().filter_map(|slot| self.members.get(slot));
        members.for_each(|member| member.rebuilt.store(next, Relaxed));
        Ok(next)
    }

    fn copy_rows(&mut self, slots: Slots, cursor: u64, ahead: Option<Restored>) -> IoResult<u64> {
        let Some((segment, rows, next)) = self.rows_to_copy(cursor) else {
            return Ok((cursor + 1).next_multiple_of(self.shape.rows));
        };
        let mut columns = ahead.map_or_else(|| self.restore(slots, segment, &rows), Ok)?;
        self.members.record_failures()?;
        let write = |(slot, data): &mut (Slot, Vec<u8>)| {
            // A fault has dropped the member, and that is recorded next.
            if let Some(member) = self.members.get(*slot)
                && (rows.start != Row(0) || member.reset(segment).is_ok())
            {
                let _ = member.append(segment, rows.start.0, data, Purpose::Repair);
            }
        };
        let (following, mut ahead) = (self.rows_to_copy(next), None);
        let read = |(segment, rows, _)| self.restore(slots, segment, &rows);
        self.members.executor.overlap(
            || self.members.run(&mut columns, write),
            || ahead = following.map(read),
        );
        self.members.record_failures()?;
        self.copying = Some(Copying {
            slots,
            cursor: next,
            ahead: ahead.transpose()?,
        });
        Ok(next)
    }

    /// What a rebuild copies at a cursor, if anything, and the cursor after that.
    fn rows_to_copy(&self, cursor: u64) -> Option<(ZoneIndex, Range<Row>, u64)> {
        let step = (cursor < self.cursors().forward).then(|| self.rows_at(cursor, REBUILD_ROWS));
        step.filter(|(segment, rows, _)| !rows.is_empty() && !self.segments.is_fresh(*segment))
    }

    /// A block that cannot be restored gets a wrong value, which its checksum gives away.
    fn restore(&self, slots: Slots, segment: ZoneIndex, rows: &Range<Row>) -> IoResult<Restored> {
        let mut sheet = self.read_sheet(segment, rows);
        self.members.check()?;
        let runs = sheet.runs(|row| sheet.unknown(row).count() > 0);
        for (run, _) in runs.iter().filter(|(_, has_unknown)| *has_unknown) {
            for live in self.live_in(segment, run)? {
                if !self.verify(&mut sheet, live.place, live.checksum) {
                    self.losses.note(live.block);
                }
            }
        }
        let column = |slot| {
            sheet
                .column(self.shape.column(segment, slot), rows)
                .to_vec()
        };
        Ok(slots.iter().map(|slot| (slot, column(slot))).collect())
    }

    pub(super) fn scrub_step(&mut self, cursor: u64, findings: &mut Findings) -> IoResult<u64> {
        let cursors = self.cursors();
        if cursor >= cursors.ledger {
            return Ok(cursors.ledger + self.ledger.scrub(cursor - cursors.ledger, findings)?);
        }
        if cursor >= cursors.forward {
            return Ok(cursors.forward + self.search_for_lost(cursor - cursors.forward, findings)?);
        }
        let (segment, rows, next) = self.rows_at(cursor, step_rows(self.shape.rows));
        let live = self.live_in(segment, &rows)?;
        let Some(mut sheet) = self.read_around(&live)? else {
            return Ok(next);
        };
        findings.blocks_read += length(&sheet.rows) * self.shape.columns as u64;
        let mismatches = sheet.mismatches();
        let (mut damaged, mut hopeless) = (BTreeSet::new(), BTreeSet::new());
        for live in &live {
            let row = live.place.row;
            if !self.verify(&mut sheet, live.place, live.checksum) {
                findings.unmended([live.block]);
                self.losses.note(live.block);
                hopeless.insert(row);
            }
            let erased = sheet.erased(row).without(sheet.absent).count() > 0;
            if erased || mismatches.contains(&row) || hopeless.contains(&row) {
                damaged.insert(row);
            }
        }
        findings.mended(damaged.difference(&hopeless).count() as u64);
        damaged
            .into_iter()
            .try_for_each(|row| self.move_row(segment, row))?;
        Ok(next)
    }

    fn search_for_lost(&self, cursor: u64, findings: &mut Findings) -> IoResult<u64> {
        let pages = self.tables.forward.pages();
        let mut written =
            (pages.start + cursor..pages.end).filter(|&page| !self.ledger.is_blank(page));
        for page in written.by_ref().take(SEARCH_PAGES) {
            self.mappings_in_page(page, |block, mapping| {
                if mapping == Mapping::Lost && !self.staged.contains_key(&block) {
                    findings.unmended([block]);
                    self.losses.note(block);
                }
            })?;
        }
        Ok(written.next().unwrap_or(pages.end) - pages.start)
    }
}
