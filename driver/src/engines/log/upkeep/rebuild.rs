//! Restoring a member's columns, segment by segment.
//!
//! Which columns it lacks is part of each segment's descriptor, so a rebuild goes on from the last
//! checkpoint whatever its cursor says.

use crate::base::error::IoResult;
use crate::base::stats::Purpose;
use crate::base::units::{Row, Slot, Unit};
use crate::engines::log::read::{Found, Scanner};
use crate::engines::log::segment::{Kind, Segment, SegmentId};
use crate::engines::log::segments::Entry;
use crate::engines::log::{Core, EXTENT};
use crate::member::BadZone;

/// Restored rows that are yet to be written.
#[derive(Default)]
struct Restored {
    /// The segment, the first row, and whether the column ends with them.
    place: Option<(SegmentId, Row, bool)>,
    rows: Vec<u8>,
}

pub struct Rebuilder {
    slot: Slot,
    /// The cursor at which it began, and the one that it last gave.
    cursors: (u64, u64),
    /// The segments that are still to be read, the next one last, with their rows.
    segments: Vec<(SegmentId, u64)>,
    scanner: Scanner,
    is_inside_segment: bool,
    /// One step's rows are written while the next step's are read.
    restored: [Restored; 2],
    rows_done: u64,
    rows_in_all: u64,
}

fn lacks(entry: &Entry, slot: Slot) -> bool {
    let column = entry.segment.column_on(slot);
    column.is_some_and(|column| entry.segment.absent().has(column))
}

impl Core {
    pub fn rebuild(&self, slot: Slot, cursor: u64) -> IoResult<u64> {
        let kept = &mut *self.rebuilder.lock();
        let continued = kept
            .take()
            .filter(|rebuilder| (rebuilder.slot, rebuilder.cursors.1) == (slot, cursor));
        let mut rebuilder = continued.unwrap_or_else(|| self.begin_rebuild(slot, cursor));
        if rebuilder.segments.is_empty() && rebuilder.restored[0].place.is_none() {
            return self.finish_rebuild(slot).map(|()| EXTENT);
        }
        let [mut last, mut next] = std::mem::take(&mut rebuilder.restored);
        let mut written = Ok(());
        let write = || written = self.write_restored(slot, &mut last);
        self.members
            .overlap(|| self.restore(&mut rebuilder, &mut next), write)?;
        written?;
        rebuilder.restored = [next, last];
        let first = rebuilder.cursors.0 + 1;
        let done = u128::from(rebuilder.rows_done) * u128::from(EXTENT.saturating_sub(first + 1));
        let cursor =
            (first + (done / u128::from(rebuilder.rows_in_all.max(1))) as u64).min(EXTENT - 1);
        rebuilder.cursors.1 = cursor;
        *kept = Some(rebuilder);
        Ok(cursor)
    }

    fn begin_rebuild(&self, slot: Slot, cursor: u64) -> Rebuilder {
        let state = &mut self.state.lock();
        // The map is written anew, also where it was written with fewer copies than there can be.
        let copies = (self.limits.parity + 2).min(self.members.working().count());
        let is_thin = |entry: &&Entry| lacks(entry, slot) || entry.segment.width() < copies;
        let thin: Vec<_> = state
            .segments
            .narrow(Kind::Map)
            .filter(is_thin)
            .map(|entry| entry.segment.id)
            .collect();
        thin.into_iter().for_each(|id| state.segments.condemn(id));
        self.wake_keeper(state);

        let striped = state
            .segments
            .all()
            .filter(|entry| entry.segment.kind != Kind::Map && lacks(entry, slot));
        let mut segments: Vec<_> = striped
            .map(|entry| (entry.segment.id, entry.rows))
            .collect();
        segments.reverse();
        Rebuilder {
            slot,
            cursors: (cursor, cursor),
            rows_in_all: segments.iter().map(|(_, rows)| rows).sum(),
            segments,
            scanner: Scanner::default(),
            is_inside_segment: false,
            restored: <_>::default(),
            rows_done: 0,
        }
    }

    /// Waits for the segments that are being emptied instead of rebuilt.
    fn finish_rebuild(&self, slot: Slot) -> IoResult {
        let state = &mut self.state.lock();
        let left: Vec<_> = state
            .segments
            .all()
            .filter(|entry| lacks(entry, slot))
            .map(|entry| entry.segment.id)
            .collect();
        if self.members.get(slot).is_none() {
            return Ok(());
        }
        left.iter().for_each(|&id| state.segments.condemn(id));
        self.wait_until(state, |state| {
            !left.iter().any(|&id| state.segments.is_condemned(id))
        })
    }

    /// Reads the next rows of the other columns, and computes the member's.
    fn restore(&self, rebuilder: &mut Rebuilder, out: &mut Restored) -> IoResult {
        let Some(&(id, rows)) = rebuilder.segments.last() else {
            return Ok(());
        };
        let scanner = &mut rebuilder.scanner;
        if !std::mem::replace(&mut rebuilder.is_inside_segment, true) {
            scanner.restart(Row(0)..Row(rows));
        }
        let (first, segment) = (scanner.position(), self.worth_rebuilding(id));
        let column = segment
            .as_ref()
            .and_then(|segment| segment.column_on(rebuilder.slot));
        out.rows.clear();
        if let Some((segment, column)) = segment.as_deref().zip(column) {
            scanner.fill(self, segment, self.limits.step_rows)?;
            while let Some(found) = scanner.next(self, segment)? {
                self.restore_found(scanner, (segment, column), &found, &mut out.rows);
            }
            out.place = Some((id, first, scanner.is_done()));
        }
        let is_done = column.is_none() || scanner.is_done();
        rebuilder.rows_done += if is_done {
            Row(rows)
        } else {
            scanner.position()
        } - first;
        if is_done {
            rebuilder.segments.pop();
            rebuilder.is_inside_segment = false;
        }
        Ok(())
    }

    fn worth_rebuilding(&self, id: SegmentId) -> Option<std::sync::Arc<Segment>> {
        let state = self.state.lock();
        let is_worth = state.segments.get(id)?.live > 0 && !state.segments.is_condemned(id);
        state.segments.pin(id).filter(|_| is_worth)
    }

    /// A block that could not be restored is written as it comes out. Its checksum keeps telling.
    fn restore_found(
        &self,
        scanner: &Scanner,
        (segment, column): (&Segment, usize),
        found: &Found,
        out: &mut Vec<u8>,
    ) {
        let Found::Stripe(stripe) = found else {
            return out.resize(out.len() + self.unit.size(), 0);
        };
        match self.unit {
            Unit::REAL => out.append(
                &mut stripe
                    .summary
                    .encode(self.site(segment, stripe.row, column)),
            ),
            _ => out.push(0),
        }
        out.extend_from_slice(scanner.rows(
            self.unit,
            column,
            &(stripe.row + 1..stripe.rows().end),
        ));
        if stripe.errors() > 0 {
            let state = &mut self.state.lock();
            state.damaged.insert((segment.id, stripe.row));
            self.note_damage(state);
        }
    }

    fn write_restored(&self, slot: Slot, restored: &mut Restored) -> IoResult {
        let Some((id, row, is_last)) = restored.place.take() else {
            return Ok(());
        };
        let Some(segment) = self.worth_rebuilding(id) else {
            return Ok(());
        };
        let index = segment.column_on(slot);
        let Some((index, column)) =
            index.and_then(|index| Some((index, segment.zones[index].on(&self.members)?)))
        else {
            return Ok(());
        };
        match column.append(row, &restored.rows, Purpose::Repair) {
            Ok(Ok(())) => segment.set_absent(index, !is_last),
            Ok(Err(BadZone)) => {
                let state = &mut self.state.lock();
                state
                    .segments
                    .zone_failed(&self.members, &segment, index, row);
                self.wake_keeper(state);
            }
            // The member has been dropped, which the array reports.
            Err(_) => {}
        }
        self.members.settle()
    }
}
