//! Changing shape. New segments have the new shape, so this only has the old ones cleaned.

use std::ops::Range;

use super::backlog::{Backlog, Waited};
use crate::base::error::{IoError, IoResult};
use crate::base::units::Slot;
use crate::engines::log::plan::Limits;
use crate::engines::log::segment::{Kind, SegmentId};
use crate::engines::log::segments::{Entry, Standing};
use crate::engines::log::{Core, Guard};
use crate::member::Member;
use crate::storage::shape::{Elastic, Moved, Shape};
use crate::storage::sheet::Slots;

/// Moving one segment can make another worth moving, so the segments are gone through again. What
/// is left after so many passes only makes the volume a little smaller than planned.
const MOST_PASSES: u32 = 6;

#[derive(Default)]
pub struct Reshaper {
    /// The segments that this pass has yet to look at.
    left: Range<SegmentId>,
    passes: u32,
    has_moved_in_pass: bool,
    /// Live blocks that have been moved, and that were expected to be.
    moved: u64,
    expected: u64,
}

impl Reshaper {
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
        self.parity < limits.parity || limits.leaving.is_some_and(|slot| self.slots.has(slot))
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

impl Core {
    /// Has a segment cleaned, and waits for that.
    fn evict(&self, state: &mut Guard<'_>, id: SegmentId) -> IoResult {
        state.segments.condemn(id);
        self.wake_keeper(state);
        self.wait_until(state, |state| !state.segments.is_condemned(id))
    }

    /// The next segment to move, if there is one.
    fn next_to_move(&self, state: &Guard<'_>, reshaper: &mut Reshaper) -> Option<(SegmentId, u64)> {
        let segments = &state.segments;
        let standing = segments.room_beside_data().standing();
        loop {
            let is_due = |entry: &&Entry| {
                let form = Form::of(entry);
                (reshaper.passes == 1 && (form.must_go(&self.limits) || form.is_thin(&self.limits)))
                    || form.is_wasteful(&standing)
            };
            let mut left = (segments.in_use(reshaper.left.start))
                .take_while(|entry| entry.segment.id < reshaper.left.end);
            if let Some(entry) = left.find(is_due) {
                reshaper.left.start = entry.segment.id;
                reshaper.has_moved_in_pass = true;
                return Some((entry.segment.id, Form::of(entry).live));
            }
            let is_settled = reshaper.passes > 0 && !reshaper.has_moved_in_pass;
            if is_settled || reshaper.passes == MOST_PASSES {
                return None;
            }
            reshaper.left = SegmentId(0)..segments.next_id;
            (reshaper.passes, reshaper.has_moved_in_pass) = (reshaper.passes + 1, false);
        }
    }
}

impl Elastic for Core {
    /// Plays the first pass through on the counts of free zones.
    fn blocks_to_move(&self, shape: &Shape) -> u64 {
        let limits = self.plan.limits(&self.members.outline, shape);
        let (mut room, forms) = {
            let segments = &self.state.lock().segments;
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
        let limits = self.plan.limits(&self.members.outline, shape);
        let state = &mut self.state.lock();
        state.buffers.seal_all();
        let sealed = state.buffers.sealed();
        self.wait_if_room(state, |state| state.buffers.applied() >= sealed)?;
        let room = |state: &Guard<'_>| state.segments.room_when_closed(&limits).segments();
        if room(state) <= limits.reserve {
            self.absorb_all(state)?;
        }
        for _ in 0..self.limits.zones {
            let victim = self.choose_victim(state);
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
        let reshaper = &mut *self.reshaper.lock();
        if reshaper.passes == 0 {
            reshaper.expected = self.blocks_to_move(&self.plan.shape);
        }
        let state = &mut self.state.lock();
        if let Some((id, blocks)) = self.next_to_move(state, reshaper) {
            self.evict(state, id)?;
            reshaper.moved += blocks;
            let fraction = reshaper.fraction();
            return Ok(Moved::Some { blocks, fraction });
        }
        let is_left = |entry: &Entry| {
            let form = Form::of(entry);
            // While members are lost, copies are made only on those that work.
            let excused = self.members.lost() * usize::from(form.kind != Kind::Data);
            let parity = form.parity + excused;
            Form { parity, ..form }.must_go(&self.limits)
        };
        if state.segments.all().any(is_left) {
            *reshaper = Reshaper::default();
            return Err(IoError::NoSpace);
        }
        // What the move has found lost is named before the change ends.
        if self.work_off(state, &mut Backlog::default())? == Waited::NotYet {
            let (blocks, fraction) = (0, reshaper.fraction());
            return Ok(Moved::Some { blocks, fraction });
        }
        let missing = (self.limits.columns).saturating_sub(state.segments.columns_in_all());
        let shortfall = missing * self.limits.rows;
        Ok(Moved::All { shortfall })
    }

    fn expect_return(&self, slot: Slot, member: &Member) {
        self.mark_missed(slot, member);
    }
}
