//! Changing shape. New segments have the new shape, so this only has the old ones cleaned.

use std::ops::Range;
use std::sync::Arc;

use super::backlog::{Backlog, Waited};
use crate::base::error::{IoError, IoResult};
use crate::base::threads::Mutex;
use crate::base::units::{Row, Slot};
use crate::engines::log::format::root::Root;
use crate::engines::log::plan::{Limits, LogPlan};
use crate::engines::log::scheduler::Scheduler;
use crate::engines::log::segment::{Effort, Kind, SegmentId};
use crate::engines::log::segments::{Entry, Standing};
use crate::engines::log::space::Space;
use crate::engines::log::state::Guard;
use crate::engines::log::store::Store;
use crate::member::Member;
use crate::storage::shape::{Elastic, Moved, Shape};
use crate::storage::sheet::Slots;

/// Moving one segment can make another worth moving, so the segments are gone through again. What
/// is left after so many passes only makes the volume a little smaller than planned.
const MOST_PASSES: u32 = 6;

#[derive(Default)]
struct Pass {
    /// The segments that this pass has yet to look at.
    left: Range<SegmentId>,
    passes: u32,
    has_moved: bool,
    /// The segment that the last step left half moved, and its live blocks.
    unfinished: Option<(SegmentId, u64)>,
    /// Live blocks that have been moved, and that were expected to be.
    moved: u64,
    expected: u64,
}

impl Pass {
    fn fraction(&self) -> f64 {
        self.moved as f64 / self.expected.max(self.moved + 1) as f64
    }
}

/// What decides whether a segment is to be moved.
#[derive(Clone, Copy)]
struct Form {
    kind: Kind,
    slots: Slots,
    parity: usize,
    live: u64,
}

impl Form {
    fn of(entry: &Entry) -> Self {
        let (kind, parity) = (entry.segment.kind, entry.segment.parity.into());
        Self {
            kind,
            slots: entry.slots,
            parity,
            live: if kind == Kind::Map { 0 } else { entry.live },
        }
    }

    /// Whether it stands in the way of the new shape.
    fn must_go(&self, limits: &Limits) -> bool {
        self.parity < limits.parity || !self.slots.among(limits.leaving).is_empty()
    }

    /// Whether it is part of the map, and has fewer copies than it now can.
    fn is_thin(&self, limits: &Limits) -> bool {
        self.kind == Kind::Map && self.slots.count() < (limits.parity + 2).min(limits.members)
    }

    /// Whether its data would take fewer zones in the new shape.
    fn is_wasteful(&self, standing: &Standing) -> bool {
        let columns = (self.slots.count() - self.parity) as u64;
        self.kind == Kind::Data && standing.gain(self.slots) > columns
    }
}

/// A step holds `pass` throughout, and takes the state's lock after it.
pub struct Reshaper {
    scheduler: Arc<Scheduler>,
    plan: LogPlan,
    pass: Mutex<Pass>,
}

impl Reshaper {
    pub fn new(scheduler: &Arc<Scheduler>, plan: &LogPlan) -> Self {
        Self {
            scheduler: scheduler.clone(),
            plan: plan.clone(),
            pass: Mutex::default(),
        }
    }

    fn store(&self) -> &Store {
        &self.scheduler.store
    }

    /// Has a segment cleaned, and waits for that.
    fn evict(&self, state: &mut Guard<'_>, id: SegmentId) -> IoResult {
        while !self.evict_some(state, id)? {}
        Ok(())
    }

    /// The same, but waits only a while, and tells whether it is done.
    fn evict_some(&self, state: &mut Guard<'_>, id: SegmentId) -> IoResult<bool> {
        state.segments.condemn(id);
        state.wake_worker();
        let mut backlog = Backlog::default();
        backlog.segments.push(id);
        let waited = backlog.work_off(&self.scheduler, state)?;
        let is_done = !state.segments.is_condemned(id);
        if waited == Waited::NoRoom && !is_done {
            return Err(IoError::NoSpace);
        }
        Ok(is_done)
    }

    /// The next segment to move, if there is one.
    fn next_to_move(&self, state: &Guard<'_>, pass: &mut Pass) -> Option<(SegmentId, u64)> {
        let segments = &state.segments;
        let standing = segments.room_beside_data().standing();
        loop {
            let is_due = |entry: &&Entry| {
                let form = Form::of(entry);
                (pass.passes == 1
                    && (form.must_go(&self.store().limits) || form.is_thin(&self.store().limits)))
                    || form.is_wasteful(&standing)
            };
            let mut left = (segments.in_use(pass.left.start))
                .take_while(|entry| entry.segment.id < pass.left.end);
            if let Some(entry) = left.find(is_due) {
                pass.left.start = entry.segment.id;
                pass.has_moved = true;
                return Some((entry.segment.id, Form::of(entry).live));
            }
            let is_settled = pass.passes > 0 && !pass.has_moved;
            if is_settled || pass.passes == MOST_PASSES {
                return None;
            }
            pass.left = SegmentId(0)..segments.next_id;
            (pass.passes, pass.has_moved) = (pass.passes + 1, false);
        }
    }
}

impl Elastic for Reshaper {
    /// Plays the first pass through on the counts of free zones.
    fn blocks_to_move(&self, shape: &Shape) -> u64 {
        let limits = self.plan.limits(&self.store().members.outline, shape);
        let (mut room, forms) = {
            let segments = &self.scheduler.lock().segments;
            let forms: Vec<_> = segments.all().map(Form::of).collect();
            (segments.room_soon(&limits), forms)
        };
        let (mut moved, mut placed) = (0, 0);
        for form in forms {
            if form.must_go(&limits) || form.is_wasteful(&room.standing()) {
                moved += form.live;
                room.give(form.slots);
            }
            while placed < moved {
                let takers = room.takers(limits.headroom);
                room.take(takers);
                placed += takers.count().saturating_sub(limits.parity).max(1) as u64 * limits.rows;
            }
        }
        moved
    }

    fn make_room(&self, shape: &Shape) -> IoResult<bool> {
        let limits = self.plan.limits(&self.store().members.outline, shape);
        let state = &mut self.scheduler.lock();
        state.buffers.seal_all();
        let sealed = state.buffers.sealed();
        self.scheduler
            .wait_if_room(state, |state| state.buffers.applied() >= sealed)?;
        let room = |state: &Guard<'_>| state.segments.room_when_closed(&limits).segments();
        if room(state) <= limits.reserve {
            self.scheduler.absorb_all(state)?;
        }
        for _ in 0..self.store().limits.zones {
            let victim = Space(state).choose_victim();
            let Some(victim) = victim.filter(|_| room(state) <= limits.reserve) else {
                break;
            };
            match self.evict(state, victim) {
                Err(IoError::NoSpace) => break,
                evicted => evicted?,
            }
        }
        // With this much, cleaning can move a segment, and so makes more.
        Ok(room(state) > limits.headroom + 1)
    }

    fn move_some(&self) -> IoResult<Moved> {
        let pass = &mut *self.pass.lock();
        if pass.passes == 0 {
            pass.expected = self.blocks_to_move(&self.plan.shape);
        }
        let state = &mut self.scheduler.lock();
        let unfinished = pass.unfinished.take();
        if let Some((id, mut blocks)) = unfinished.or_else(|| self.next_to_move(state, pass)) {
            if !self.evict_some(state, id)? {
                pass.unfinished = Some((id, std::mem::take(&mut blocks)));
            }
            pass.moved += blocks;
            let fraction = pass.fraction();
            return Ok(Moved::Some { blocks, fraction });
        }
        let is_left = |entry: &Entry| {
            let form = Form::of(entry);
            // While members are lost, copies are made only on those that work.
            let excused = self.store().members.lost() * usize::from(form.kind != Kind::Data);
            let parity = form.parity + excused;
            Form { parity, ..form }.must_go(&self.store().limits)
        };
        if state.segments.all().any(is_left) {
            *pass = Pass::default();
            return Err(IoError::NoSpace);
        }
        // What the move has found lost is named before the change ends.
        if Backlog::default().work_off(&self.scheduler, state)? == Waited::NotYet {
            let (blocks, fraction) = (0, pass.fraction());
            return Ok(Moved::Some { blocks, fraction });
        }
        let missing = (self.store().limits.columns).saturating_sub(state.segments.columns_in_all());
        let shortfall = missing * self.store().limits.rows;
        Ok(Moved::All { shortfall })
    }

    /// Marks as absent every column that a member, which has no slot yet, may have missed writes
    /// to. Those that were written while it was away are marked already. That leaves the ones
    /// written since the last root that it has, which it may have lost with its cache.
    fn expect_return(&self, slot: Slot, member: &Member) {
        let store = self.store();
        let roots = Root::read(member, store.limits.rows + 1, store.salt)
            .into_iter()
            .flatten();
        // A root from another history vouches for nothing.
        let shared = |own: Root| {
            let apart = self
                .scheduler
                .lock()
                .root
                .lineage
                .rounds_apart(member.id(), &own.lineage)?;
            own.generation.checked_sub(apart as u64)
        };
        let Some(generation) = roots.max_by_key(|it| it.generation).map_or(Some(0), shared) else {
            // Opening must not take it for the newest. A fault drops the drive, which the caller looks for.
            let _ = Root::format(member, store.limits.rows + 1, None).and_then(|()| member.flush());
            for entry in self.scheduler.lock().segments.all() {
                let column = entry.segment.column_on(slot);
                column.inspect(|&column| entry.segment.set_absent(column, true));
            }
            return;
        };
        let doubtful: Vec<_> = {
            let state = self.scheduler.lock();
            let later = state
                .segments
                .all()
                .filter(|it| it.unchanged_since > generation);
            later.map(|it| (it.segment.clone(), it.rows)).collect()
        };
        for (segment, rows) in doubtful {
            let held = segment.column_on(slot);
            let Some(index) = held.filter(|&index| !segment.absent().has(index)) else {
                continue;
            };
            // A zone loses blocks only from its end, and its first header shows that it was reset.
            let (column, mut first) =
                (segment.zones[index].on_member(member), store.unit.zeroed(1));
            let is_whole = column.has_appended(rows)
                && column.read(Row(0), &mut first, Effort::Exact).is_ok()
                && (store.summary_in(&first, store.site(&segment, Row(0), index))).is_some();
            // A client's write may have marked it meanwhile, so this never takes a mark off.
            if !is_whole {
                segment.set_absent(index, true);
            }
        }
    }
}
