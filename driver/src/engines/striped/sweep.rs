//! Rebuild and scrub: passes over all written rows, a window or a whole group at a time.
//!
//! Under FT-mapping a member's parity comes in the middle of a band's rows, but first on the drive.
//! So streams and passes hold a *group*, the same band of every member, and each drive goes over it
//! in one sweep. A group above 256 MiB goes row by row.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::Striped;
use super::store::{Pattern, Store};
use crate::base::error::IoResult;
use crate::base::stats::{Event, Purpose};
use crate::base::units::{Address, MemberBlock, Row, Slot, length};
use crate::storage::engine::Findings;
use crate::storage::sheet::Slots;
use crate::storage::work;

/// Windows that one search for the next step may pass over as never written.
const SKIP_WINDOWS: usize = 16_384;

/// What one step works on.
struct Step {
    /// A group, the written rows of a window, or none.
    rows: Range<Row>,
    next: Row,
}

impl Striped {
    /// The rows of the bands in which any member holds anything.
    pub(super) fn written_stretches(&self) -> Vec<Range<u64>> {
        let has_any = |bands: &_| self.working().any(|(_, store)| store.has_any(bands));
        let row = |band| self.plan.rows.min(band * self.plan.band);
        let bands = work::find(self.plan.bands(), has_any).into_iter();
        bands
            .map(|bands| row(bands.start)..row(bands.end))
            .collect()
    }

    fn step_from(&self, from: Row) -> Step {
        let mut next = from;
        let windows = self.layout.windows(from..Row(self.plan.rows));
        for window in windows.take(SKIP_WINDOWS) {
            next = window.end;
            let written = window.start.span(self.written_rows(&window));
            if !written.is_empty() {
                let full =
                    |group: &Range<Row>| self.written_rows(&(Row(group.end.0 - 1)..group.end)) > 0;
                let rows = self.group_at(window.start).filter(full).unwrap_or(written);
                next = next.max(rows.end);
                return Step { rows, next };
            }
        }
        let rows = next..next;
        Step { rows, next }
    }

    /// The written rows of a step's windows, in the order in which they lie on one member.
    fn windows_of(&self, step: &Step, slot: Slot) -> Vec<Range<Row>> {
        let windows = self.layout.windows(step.rows.clone());
        let written = windows.map(|window| window.start.span(self.written_rows(&window)));
        let mut written: Vec<_> = written.filter(|rows| !rows.is_empty()).collect();
        written.sort_by_key(|rows| self.layout.address(slot, rows.start));
        written
    }

    /// Has every member that holds a step's rows read them into memory, unless it has already.
    fn read_ahead(&self, Step { rows, .. }: &Step) {
        if rows.is_empty() {
            return;
        }
        let (layout, group) = (self.layout, length(rows) == self.plan.band);
        let holders = self.holders(rows.start);
        let stores = self.working().filter(|(slot, _)| holders.has(*slot));
        let mut stores: Vec<_> = stores.collect();
        self.members.run(&mut stores, |(slot, store)| {
            let at = if group {
                MemberBlock(rows.start.0)
            } else {
                layout.address(*slot, rows.start)
            };
            // A fault has dropped the member, which the next step finds.
            let _ = store
                .writer()
                .read_ahead(at.span(length(rows)), length(rows));
        });
    }

    fn forget_read_ahead(&self) {
        (self.working()).for_each(|(_, store)| store.writer().forget_read_ahead());
    }

    /// Restores one step of a member, while the others read the next.
    pub(super) fn rebuild_step(&self, slot: Slot, from: Row) -> IoResult<Row> {
        // What is passed over as unwritten must stay so until the cursor has moved.
        let _no_writes = self.rows.lock_shared(from..Row(self.plan.rows));
        let step = self.step_from(from);
        self.read_ahead(&step);
        let mut restored = Vec::new();
        for rows in self.windows_of(&step, slot) {
            let sheet = self.read_sheet(rows);
            self.members.check()?;
            self.losses.note_unknown(&self.layout, &sheet);
            for (run, known) in sheet.runs(|row| !sheet.unknown(row).has(slot)) {
                let data = known.then(|| sheet.column(slot, &run).to_vec());
                restored.push((self.addresses(slot, &run), data));
            }
        }
        self.members.record_failures()?;

        let following = self.step_from(step.next);
        let target = self.store(slot);
        let write = |store: &Store| {
            restored.into_iter().try_for_each(|(blocks, data)| {
                let Some(data) = data else {
                    store.lose(blocks);
                    return Ok(());
                };
                store.write(blocks.start, &data, Purpose::Repair, Pattern::Ascending)
            })
        };
        // A fault has dropped the member, and that is recorded next.
        let _ = self
            .members
            .executor
            .overlap(|| target.map(write), || self.read_ahead(&following));
        if following.rows.is_empty() {
            self.forget_read_ahead();
        }
        self.members.record_failures()?;
        // What lies before the following step has just been found unwritten.
        let cursor = following.rows.start;
        if let Some(store) = target {
            store.member.rebuilt.store(cursor.0, Relaxed);
        }
        Ok(cursor)
    }

    pub(super) fn scrub_step(&self, from: Row, findings: &mut Findings) -> IoResult<Row> {
        let step = self.step_from(from);
        let _held = self.rows.lock(step.rows.clone());
        // What is checked must come from the drives.
        self.forget_read_ahead();
        self.read_ahead(&step);
        let mut windows = self.windows_of(&step, Slot(0)).into_iter();
        let outcome = windows.try_for_each(|rows| self.scrub_rows(rows, findings));
        self.forget_read_ahead();
        outcome.map(|()| step.next)
    }

    fn scrub_rows(&self, rows: Range<Row>, findings: &mut Findings) -> IoResult {
        let mut rows = self.read_sheet(rows);
        self.members.check()?;
        self.losses.note_unknown(&self.layout, &rows);
        findings.blocks_read += length(&rows.rows) * self.layout.members;
        let mended = self.write_back(&rows)?;
        self.members.counters.count(Event::Repair, mended);
        findings.mended(mended);

        // The drive that a member is copied to has zeros for these blocks, and no read error.
        for (slot, store) in self.working().filter(|(_, store)| store.member.has_holes()) {
            let runs = rows.runs(|row| rows.unknown(row).has(slot));
            let unknown = runs.iter().filter(|(_, is_unknown)| *is_unknown);
            unknown.for_each(|(run, _)| store.lose(self.addresses(slot, run)));
        }

        let layout = self.layout;
        for row in findings.review(&layout, &rows) {
            if let Some(slot) = layout.parity_slot(row) {
                rows.compute(Slots::only(slot), &row.span(1));
                self.put(slot, &rows, &row.span(1))?;
            }
        }
        Ok(())
    }
}
