//! Copying a member's columns to its replacement, each to the zone of the same number.
//!
//! Opening closes every segment, and the store appends to both drives from then on. So only the
//! segments from before are copied, in order, and the cursor is the number of the next. Only the
//! member is read, and the other drives just where its blocks fail their checksums.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::EXTENT;
use super::restore::{add_rows, restore_rows};
use super::walk::Walk;
use crate::base::error::IoResult;
use crate::base::marks::{Branch, reached};
use crate::base::stats::Purpose;
use crate::base::threads::Mutex;
use crate::base::units::{Row, Unit, VolumeBlock};
use crate::engines::log::format::blob;
use crate::engines::log::scheduler::Scheduler;
use crate::engines::log::segment::{Columns, Kind, Segment, SegmentId};
use crate::engines::log::store::{Found, Scanner};
use crate::member::{Copied, Replacement};

/// Rows that have been read, and are yet to be written.
#[derive(Default)]
struct Rows {
    /// The segment, the first row, and whether the column ends with them.
    place: Option<(SegmentId, Row, bool)>,
    /// The column's number, and the rows.
    column: [(usize, Vec<u8>); 1],
}

/// A step holds `pass` throughout, and takes the state's lock after it.
pub struct Copier {
    scheduler: Arc<Scheduler>,
    first_new: SegmentId,
    /// One step's rows are written while the next step's are read.
    pass: Mutex<Option<(Walk, [Rows; 2])>>,
}

impl Copier {
    /// Nothing may have been written since the engine was opened.
    pub fn new(scheduler: &Arc<Scheduler>) -> Self {
        Self {
            scheduler: scheduler.clone(),
            first_new: scheduler.lock().segments.next_id,
            pass: Mutex::default(),
        }
    }

    pub fn step(&self, to: &Replacement) -> IoResult<Option<Copied>> {
        let (kept, members) = (&mut *self.pass.lock(), &self.scheduler.store.members);
        let begin = || (self.begin(to), <_>::default());
        let (mut walk, [mut last, mut next]) = kept.take().unwrap_or_else(begin);
        let (is_done, mut blocks) = (walk.current().is_none() && last.place.is_none(), 0);
        let write = || blocks = self.write(to, &mut last);
        (members.executor).overlap(|| self.read(to, &mut walk, &mut next), write)?;
        members.counters.wrote(Purpose::Repair, blocks);
        let fraction = walk.done(EXTENT) as f64 / EXTENT as f64;
        *kept = Some((walk, [next, last]));
        if is_done {
            to.copied.fetch_max(self.first_new.0.into(), Relaxed);
        }
        Ok((!is_done).then_some(Copied { blocks, fraction }))
    }

    fn begin(&self, to: &Replacement) -> Walk {
        let state = self.scheduler.lock();
        // A map segment matters up to its last blob that is in use, and may not be written further.
        let leaves = state
            .map
            .leaves_from(VolumeBlock(0))
            .filter_map(|(_, leaf)| leaf.place());
        let mut ends = BTreeMap::new();
        for at in leaves.chain(state.root.manifest.iter().copied()) {
            let end = ends.entry(at.segment).or_insert(0);
            *end = at.end().max(*end);
        }
        let old = (state.segments.all())
            .filter(|it| it.segment.id < self.first_new && it.slots.has(to.slot));
        let mut walk = Walk::of(
            old.map(|entry| match (entry.segment.id, entry.segment.kind) {
                (id, Kind::Map) => (id, ends.get(&id).copied().unwrap_or(0)),
                (id, _) => (id, entry.rows),
            }),
        );
        let cursor = to.copied.load(Relaxed);
        while walk
            .current()
            .is_some_and(|(id, _)| u64::from(id.0) < cursor)
        {
            walk.leave();
        }
        walk
    }

    /// A segment, unless it has been emptied. Its zones are not reused while it is held.
    fn pin(&self, id: SegmentId) -> Option<Arc<Segment>> {
        let segments = &self.scheduler.lock().segments;
        segments.pin(id).filter(|_| segments.is_in_use(id))
    }

    fn read(&self, to: &Replacement, walk: &mut Walk, out: &mut Rows) -> IoResult {
        let (store, Some((id, rows))) = (&self.scheduler.store, walk.current()) else {
            return Ok(());
        };
        let found = self
            .pin(id)
            .and_then(|it| Some((it.column_on(to.slot)?, it)));
        let Some((column, segment)) = found else {
            walk.leave();
            return Ok(());
        };
        let (first, end, scanner) = (walk.scanner.position(), Row(rows), &mut walk.scanner);
        let [(index, data)] = &mut out.column;
        *index = column;
        data.clear();
        if segment.kind == Kind::Map {
            let rows = first..end.min(first + store.limits.step_rows);
            scanner.restart(rows.end..end);
            *data = blob::read_rows(&store.members, &segment, rows, column, false).blocks;
            // Blocks are not lost just because their drives went away.
            store.members.check()?;
        } else if let Some(damaged) = self.read_alone(scanner, (&segment, column), data)? {
            reached(Branch::CopiedFromParity);
            scanner.restart(damaged..end);
            scanner.avoid(Columns::NONE);
            restore_rows(&self.scheduler, scanner, &segment, &mut out.column)?;
        }
        out.place = Some((id, first, scanner.is_done()));
        if scanner.is_done() {
            walk.leave();
        }
        Ok(())
    }

    /// Reads a step's rows of one column, up to the first stripe that is not sound there.
    fn read_alone(
        &self,
        scanner: &mut Scanner,
        (segment, column): (&Segment, usize),
        out: &mut Vec<u8>,
    ) -> IoResult<Option<Row>> {
        let store = &self.scheduler.store;
        scanner.avoid(Columns(!(1 << column)));
        scanner.fill(store, segment, store.limits.step_rows)?;
        while let Some(found) = scanner.next(store, segment)? {
            let is_sound = matches!(&found, Found::Stripe(stripe) if stripe.errors() == 0
                && (0..stripe.summary.height).all(|offset| !stripe.is_lost(column, offset)));
            if !is_sound {
                return Ok(Some(found.row()));
            }
            add_rows(store, scanner, (segment, column), &found, out);
        }
        Ok(None)
    }

    /// Tells how many blocks it wrote.
    fn write(&self, to: &Replacement, rows: &mut Rows) -> u64 {
        let place = rows.place.take();
        let Some(((id, row, is_last), segment)) = place.and_then(|it| Some((it, self.pin(it.0)?)))
        else {
            return 0;
        };
        let (purpose, unit) = match segment.kind {
            Kind::Map => (Purpose::Metadata, Unit::REAL),
            _ => (Purpose::Repair, self.scheduler.store.unit),
        };
        let [(column, data)] = &rows.column;
        segment.zones[*column].append_copy(&to.drive, row, data, purpose);
        if is_last {
            to.copied.fetch_max(u64::from(id.0) + 1, Relaxed);
        }
        unit.blocks(data)
    }
}
