//! Restoring the columns that members lack, segment by segment, for all those members in one pass.
//!
//! Which columns they lack is part of each segment's descriptor, so a rebuild goes on from the last
//! checkpoint whatever its cursor says.

use std::sync::Arc;

use super::backlog::{Backlog, Waited};
use super::walk::Walk;
use crate::base::error::{IoError, IoResult};
use crate::base::marks::{Branch, reached};
use crate::base::stats::Purpose;
use crate::base::units::{Address, Row, Slot, Unit};
use crate::engines::log::format::filler;
use crate::engines::log::read::{Found, Scanner};
use crate::engines::log::segment::{Effort, Kind, Segment, SegmentId};
use crate::engines::log::segments::Entry;
use crate::engines::log::{Core, EXTENT, State};
use crate::member::{BadZone, Member};

/// Restored rows that are yet to be written.
#[derive(Default)]
struct Restored {
    /// The segment, the first row, and whether the columns end with them.
    place: Option<(SegmentId, Row, bool)>,
    columns: Vec<(usize, Vec<u8>)>,
}

pub struct Rebuilder {
    /// The cursor at which it began.
    first_cursor: u64,
    walk: Walk,
    /// One step's rows are written while the next step's are read.
    restored: [Restored; 2],
    /// What it waits for once it has been through the segments.
    backlog: Option<Backlog>,
}

impl Core {
    /// The columns of a segment that members lack and are there to take.
    fn lacking<'a>(&'a self, segment: &'a Segment) -> impl Iterator<Item = usize> + 'a {
        let is_there = |&column: &usize| {
            let zone = segment.zones.get(column);
            zone.is_some_and(|zone| zone.on(&self.members).is_some())
        };
        segment.absent().iter().filter(is_there)
    }

    pub fn rebuild(&self, cursor: u64) -> IoResult<u64> {
        let kept = &mut *self.rebuilder.lock();
        let mut rebuilder = kept.take().unwrap_or_else(|| self.begin_rebuild(cursor));
        if rebuilder.walk.current().is_none() && rebuilder.restored[0].place.is_none() {
            if self.finish_rebuild(&mut rebuilder.backlog)? {
                return Ok(EXTENT);
            }
            *kept = Some(rebuilder);
            return Ok(EXTENT - 1);
        }
        let [mut last, mut next] = std::mem::take(&mut rebuilder.restored);
        let mut written = Ok(());
        let write = || written = self.write_restored(&mut last);
        self.members
            .overlap(|| self.restore(&mut rebuilder.walk, &mut next), write)?;
        written?;
        rebuilder.restored = [next, last];
        let first = rebuilder.first_cursor.min(EXTENT - 2) + 1;
        let cursor = first + rebuilder.walk.done(EXTENT - 1 - first);
        *kept = Some(rebuilder);
        Ok(cursor)
    }

    fn begin_rebuild(&self, first_cursor: u64) -> Rebuilder {
        let state = &mut self.state.lock();
        let lacks = |entry: &&Entry| self.lacking(&entry.segment).next().is_some();
        // The map is written anew, also where it was written with fewer copies than there can be.
        let copies = (self.limits.parity + 2).min(self.members.working().count());
        let is_thin = |entry: &&Entry| lacks(entry) || entry.segment.width() < copies;
        let thin: Vec<_> = state
            .segments
            .narrow(Kind::Map)
            .filter(is_thin)
            .map(|entry| entry.segment.id)
            .collect();
        thin.into_iter().for_each(|id| state.segments.condemn(id));
        self.wake_keeper(state);
        Rebuilder {
            first_cursor,
            walk: Walk::new(state.segments.all().filter(lacks)),
            restored: <_>::default(),
            backlog: None,
        }
    }

    /// Waits a while for the segments that are emptied instead of rebuilt, for repairs, and until
    /// all that has turned out to be lost is named. Tells whether that is done.
    fn finish_rebuild(&self, backlog: &mut Option<Backlog>) -> IoResult<bool> {
        let state = &mut self.state.lock();
        let left = |state: &State| -> Vec<_> {
            let lacks = |entry: &&Entry| self.lacking(&entry.segment).next().is_some();
            (state.segments.all().filter(lacks).map(|it| it.segment.id)).collect()
        };
        let backlog = backlog.get_or_insert_with(|| {
            left(state)
                .into_iter()
                .for_each(|id| state.segments.condemn(id));
            Backlog::of(state)
        });
        match self.work_off(state, backlog)? {
            Waited::NoRoom if !left(state).is_empty() => Err(IoError::NoSpace),
            waited => Ok(waited != Waited::NotYet),
        }
    }

    /// Reads the next rows of the other columns, and computes those that are lacking.
    fn restore(&self, walk: &mut Walk, out: &mut Restored) -> IoResult {
        let Some((id, _)) = walk.current() else {
            return Ok(());
        };
        let segment = self.worth_rebuilding(id);
        let columns: Vec<_> = segment.iter().flat_map(|it| self.lacking(it)).collect();
        let Some(segment) = segment.filter(|_| !columns.is_empty()) else {
            walk.leave();
            return Ok(());
        };
        out.columns.resize_with(columns.len(), <_>::default);
        for ((column, rows), index) in out.columns.iter_mut().zip(columns) {
            *column = index;
            rows.clear();
        }
        let first = walk.scanner.position();
        walk.scanner.fill(self, &segment, self.limits.step_rows)?;
        while let Some(found) = walk.scanner.next(self, &segment)? {
            // Emptying the segment leads to the blocks being named, also after a restart.
            if found.columns_without_part(&segment).next().is_some() {
                let state = &mut self.state.lock();
                state.segments.condemn(id);
                self.wake_keeper(state);
            }
            for (column, rows) in &mut out.columns {
                self.restore_found(&walk.scanner, (&segment, *column), &found, rows);
            }
            if let Found::Stripe(stripe) = found
                && stripe.is_damaged()
            {
                self.review_stripe(&segment, &stripe)?;
            }
        }
        out.place = Some((id, first, walk.scanner.is_done()));
        if walk.scanner.is_done() {
            walk.leave();
        }
        Ok(())
    }

    /// One that is to be emptied is rebuilt too, since there may be no room to empty it.
    fn worth_rebuilding(&self, id: SegmentId) -> Option<Arc<Segment>> {
        let segments = &self.state.lock().segments;
        let Entry { segment, live, .. } = segments.get(id)?;
        let is_refused = (self.lacking(segment)).any(|it| segments.has_failed(segment.zones[it]));
        (*live > 0 && !is_refused).then(|| segment.clone())
    }

    fn restore_found(
        &self,
        scanner: &Scanner,
        (segment, column): (&Segment, usize),
        found: &Found,
        out: &mut Vec<u8>,
    ) {
        let Found::Stripe(stripe) = found else {
            return self.fill_in(out);
        };
        match self.unit {
            Unit::REAL => {
                let site = self.site(segment, stripe.row, column);
                out.append(&mut stripe.summary.encode(site));
            }
            _ => out.push(0),
        }
        for offset in 0..stripe.summary.height {
            if stripe.is_lost(column, offset) {
                self.fill_in(out);
            } else {
                let row = stripe.row + 1 + offset;
                out.extend_from_slice(scanner.rows(self.unit, column, &row.span(1)));
            }
        }
    }

    fn fill_in(&self, out: &mut Vec<u8>) {
        reached(Branch::FillerWritten);
        match self.unit {
            Unit::REAL => filler::append_to(out),
            _ => out.push(0),
        }
    }

    fn write_restored(&self, restored: &mut Restored) -> IoResult {
        let Some((id, row, is_last)) = restored.place.take() else {
            return Ok(());
        };
        let Some(segment) = self.worth_rebuilding(id) else {
            return Ok(());
        };
        self.members.run(&mut restored.columns, |(index, rows)| {
            let column = segment.zones[*index].on(&self.members);
            match column.map(|column| column.append(row, rows, Purpose::Repair)) {
                Some(Ok(Ok(()))) if is_last => {
                    let state = &mut self.state.lock();
                    segment.set_absent(*index, false);
                    state.segments.unsettle(id);
                }
                Some(Ok(Err(BadZone))) => {
                    let state = &mut self.state.lock();
                    (state.segments).zone_failed(&self.members, &segment, *index, row);
                    self.wake_keeper(state);
                }
                // If the member has been dropped, the array reports it.
                _ => {}
            }
        });
        self.members.settle()
    }

    /// Marks as absent every column that a member, which is not seated yet, may have missed writes
    /// to. Those that were written while it was away are marked already. That leaves the ones
    /// written since the last root that it has, which it may have lost with its cache.
    pub fn mark_missed(&self, slot: Slot, member: &Member) {
        let generation = self.generation_on(member);
        let doubtful: Vec<_> = {
            let state = self.state.lock();
            let later = state.segments.all().filter(|it| it.settled > generation);
            later.map(|it| (it.segment.clone(), it.rows)).collect()
        };
        for (segment, rows) in doubtful {
            let held = segment.column_on(slot);
            let Some(index) = held.filter(|&index| !segment.absent().has(index)) else {
                continue;
            };
            // A zone loses blocks only from its end, and its first header shows that it was reset.
            let (column, mut first) = (segment.zones[index].on_member(member), self.unit.zeroed(1));
            let is_whole = column.has_appended(rows)
                && column.read(Row(0), &mut first, Effort::Exact).is_ok()
                && (self.summary_in(&first, self.site(&segment, Row(0), index))).is_some();
            // A client's write may have marked it meanwhile, so this never takes a mark off.
            if !is_whole {
                segment.set_absent(index, true);
            }
        }
    }
}
