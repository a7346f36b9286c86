//! Restoring the columns that members lack, segment by segment, for all those members in one pass.
//!
//! Which columns they lack is part of each segment's descriptor, so a rebuild goes on from the last
//! checkpoint whatever its cursor says.

use std::sync::Arc;

use super::EXTENT;
use super::backlog::{Backlog, Waited};
use super::restore::restore_rows;
use super::walk::Walk;
use crate::base::error::{IoError, IoResult};
use crate::base::stats::Purpose;
use crate::base::threads::Mutex;
use crate::base::units::Row;
use crate::engines::log::scheduler::Scheduler;
use crate::engines::log::segment::{Kind, Segment, SegmentId};
use crate::engines::log::segments::Entry;
use crate::engines::log::state::State;
use crate::engines::log::store::Store;
use crate::member::BadZone;

/// Restored rows that are yet to be written.
#[derive(Default)]
struct Restored {
    /// The segment, the first row, and whether the columns end with them.
    place: Option<(SegmentId, Row, bool)>,
    columns: Vec<(usize, Vec<u8>)>,
}

struct Pass {
    /// The cursor at which it began.
    first_cursor: u64,
    walk: Walk,
    /// One step's rows are written while the next step's are read.
    restored: [Restored; 2],
    /// What it waits for once it has been through the segments.
    backlog: Option<Backlog>,
}

/// A step holds `pass` throughout, and takes the state's lock after it.
pub struct Rebuilder {
    scheduler: Arc<Scheduler>,
    pass: Mutex<Option<Pass>>,
}

impl Rebuilder {
    pub fn new(scheduler: &Arc<Scheduler>) -> Self {
        Self {
            scheduler: scheduler.clone(),
            pass: Mutex::default(),
        }
    }

    fn store(&self) -> &Store {
        &self.scheduler.store
    }

    /// The columns of a segment that members lack and are there to take.
    fn lacking<'a>(&'a self, segment: &'a Segment) -> impl Iterator<Item = usize> + 'a {
        let is_there = |&column: &usize| {
            let zone = segment.zones.get(column);
            zone.is_some_and(|zone| zone.on(&self.store().members).is_some())
        };
        segment.absent().iter().filter(is_there)
    }

    pub fn step(&self, cursor: u64) -> IoResult<u64> {
        let kept = &mut *self.pass.lock();
        let mut pass = kept.take().unwrap_or_else(|| self.begin_rebuild(cursor));
        if pass.walk.current().is_none() && pass.restored[0].place.is_none() {
            if self.finish_rebuild(&mut pass.backlog)? {
                return Ok(EXTENT);
            }
            *kept = Some(pass);
            return Ok(EXTENT - 1);
        }
        let [mut last, mut next] = std::mem::take(&mut pass.restored);
        let mut written = Ok(());
        let write = || written = self.write_restored(&mut last);
        self.store()
            .members
            .executor
            .overlap(|| self.restore(&mut pass.walk, &mut next), write)?;
        written?;
        pass.restored = [next, last];
        let first = pass.first_cursor.min(EXTENT - 2) + 1;
        let cursor = first + pass.walk.done(EXTENT - 1 - first);
        *kept = Some(pass);
        Ok(cursor)
    }

    fn begin_rebuild(&self, first_cursor: u64) -> Pass {
        let state = &mut self.scheduler.lock();
        let lacks = |entry: &&Entry| self.lacking(&entry.segment).next().is_some();
        // The map is written anew, also where it was written with fewer copies than there can be.
        let copies = (self.store().limits.parity + 2).min(self.store().members.working().count());
        let is_thin = |entry: &&Entry| lacks(entry) || entry.segment.width() < copies;
        let thin: Vec<_> = state
            .segments
            .narrow(Kind::Map)
            .filter(is_thin)
            .map(|entry| entry.segment.id)
            .collect();
        thin.into_iter().for_each(|id| state.segments.condemn(id));
        state.wake_worker();
        Pass {
            first_cursor,
            walk: Walk::new(state.segments.all().filter(lacks)),
            restored: <_>::default(),
            backlog: None,
        }
    }

    /// Waits a while for the segments that are emptied instead of rebuilt, for repairs, and until
    /// all that has turned out to be lost is named. Tells whether that is done.
    fn finish_rebuild(&self, backlog: &mut Option<Backlog>) -> IoResult<bool> {
        let state = &mut self.scheduler.lock();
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
        match backlog.work_off(&self.scheduler, state)? {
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
        restore_rows(
            &self.scheduler,
            &mut walk.scanner,
            &segment,
            &mut out.columns,
        )?;
        out.place = Some((id, first, walk.scanner.is_done()));
        if walk.scanner.is_done() {
            walk.leave();
        }
        Ok(())
    }

    /// One that is to be emptied is rebuilt too, since there may be no room to empty it.
    fn worth_rebuilding(&self, id: SegmentId) -> Option<Arc<Segment>> {
        let segments = &self.scheduler.lock().segments;
        let Entry { segment, live, .. } = segments.get(id)?;
        let is_refused = (self.lacking(segment)).any(|it| segments.has_failed(segment.zones[it]));
        (*live > 0 && !is_refused).then(|| segment.clone())
    }

    fn write_restored(&self, restored: &mut Restored) -> IoResult {
        let Some((id, row, is_last)) = restored.place.take() else {
            return Ok(());
        };
        let Some(segment) = self.worth_rebuilding(id) else {
            return Ok(());
        };
        self.store()
            .members
            .run(&mut restored.columns, |(index, rows)| {
                let column = segment.zones[*index].on(&self.store().members);
                match column.map(|column| column.append(row, rows, Purpose::Repair)) {
                    Some(Ok(Ok(()))) if is_last => {
                        let state = &mut self.scheduler.lock();
                        segment.set_absent(*index, false);
                        state.segments.mark_changed(id);
                    }
                    Some(Ok(Err(BadZone))) => {
                        let state = &mut self.scheduler.lock();
                        (state.segments).zone_failed(&self.store().members, &segment, *index, row);
                        state.wake_worker();
                    }
                    // If the member has been dropped, the array reports it.
                    _ => {}
                }
            });
        self.store().members.record_failures()
    }
}
