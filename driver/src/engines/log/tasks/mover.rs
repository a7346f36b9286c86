//! Moving live blocks: out of a segment, which is cleaning, or out of a damaged stripe.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::flush_members;
use crate::base::error::IoResult;
use crate::base::marks::{Branch, reached};
use crate::base::stats::{Event, Purpose};
use crate::base::threads::MutexGuard;
use crate::base::units::{Row, length};
use crate::engines::log::extent::Target;
use crate::engines::log::leaves::live_among;
use crate::engines::log::losses::{charge, name_lost};
use crate::engines::log::map::Census;
use crate::engines::log::segment::{Class, Kind, MOST_HEIGHT, Segment, SegmentId, StripeAt};
use crate::engines::log::segments::{Entry, Lane, Stage};
use crate::engines::log::space::Space;
use crate::engines::log::state::{Guard, Phase, State};
use crate::engines::log::store::{
    Appender, Found, Load, Payload, Scanner, Store, StoredRun, Stripe,
};

/// Bits in the census for each extent that the cache may hold: 18 MiB on real drives.
const CENSUS_BITS: usize = 24;

/// Which live blocks are to be moved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Relocation {
    /// All of a segment's. The next checkpoint then frees it.
    Empty(SegmentId),
    /// Those of a damaged or torn stripe. Its segment stays.
    Repair(StripeAt),
}

/// Does one relocation at a time. `next.rs` decides when, and `Space::choose_victim` which segment.
#[derive(Default)]
pub struct Mover {
    /// The relocation, its segment, and the rows in that.
    relocation: Option<(Relocation, Arc<Segment>, u64)>,
    scanner: Scanner,
    /// What the last step found live, and has in the scanner. In order of address.
    live: Vec<StoredRun>,
    /// Whether the relocation has met stripes that do not say what they hold.
    lacks_headers: bool,
    appender: Appender,
}

impl Mover {
    pub fn is_idle(&self) -> bool {
        self.relocation.is_none()
    }

    /// Whether it has found blocks live and not yet moved them.
    pub fn has_live_blocks(&self) -> bool {
        !self.live.is_empty()
    }

    pub fn begin(&mut self, state: &mut State, relocation: Relocation) {
        let (Relocation::Empty(id) | Relocation::Repair((id, _))) = relocation;
        let Some(entry) = state
            .segments
            .get(id)
            .filter(|entry| entry.stage != Stage::Emptied)
        else {
            return forget_damage(state, relocation);
        };
        self.scanner.restart(match relocation {
            Relocation::Empty(_) => Row(0)..Row(entry.rows),
            Relocation::Repair((_, row)) => row..Row(entry.rows).min(row + 1 + MOST_HEIGHT),
        });
        self.scanner
            .skip_restorable(matches!(relocation, Relocation::Empty(_)));
        self.lacks_headers = false;
        self.relocation = Some((relocation, entry.segment.clone(), entry.rows));
    }

    /// Reads some of the relocation's rows, or writes what was found live in them.
    pub fn step(&mut self, store: &Store, state: &mut Guard<'_>) -> IoResult {
        let Some((relocation, segment, rows)) = self.relocation.clone() else {
            return Ok(());
        };
        if !self.has_live_blocks() {
            if let Relocation::Empty(id) = relocation {
                follow_in_census(state, id);
            }
            let start = self.scanner.position();
            self.find_live(store, state, relocation, &segment)?;
            if matches!(relocation, Relocation::Empty(_)) && Space(state).is_short_of_room() {
                let passed = (self.scanner.position() - start) * segment.data_columns() as u64;
                let live = self.live.iter().map(|run| length(&run.blocks));
                state.schedule.throttle.count_step(passed, live.sum());
            }
        } else if !self.write_live(store, state, relocation, segment.class().of_survivors())? {
            log::warn!("no zone is free to move data to");
            reached(Branch::NoRoomToMove);
            (self.relocation, self.live) = (None, Vec::new());
            (state.schedule.cleaned_rows, state.schedule.no_victim_at) =
                (0, Some(state.segments.changes));
            return Ok(());
        }
        if self.has_live_blocks() {
            return Ok(());
        }
        let is_emptied = state
            .segments
            .get(segment.id)
            .is_none_or(|entry| entry.stage == Stage::Emptied);
        match relocation {
            Relocation::Empty(_) if !self.scanner.is_done() && !is_emptied => {
                let frees_rows = u64::from(segment.kind == Kind::Data);
                state.schedule.cleaned_rows =
                    frees_rows * self.scanner.position().0 * store.limits.rows / rows;
                return Ok(());
            }
            Relocation::Empty(id) => {
                // A segment that has failed should not wait for a checkpoint to be rid of.
                if state.segments.is_condemned(id) {
                    state.schedule.checkpoints.want();
                }
                // Only the map can tell what was left behind.
                if self.lacks_headers {
                    reached(Branch::CleanedWithoutHeaders);
                    state.schedule.audits.want();
                }
                if segment.class() == Class::HOT {
                    reached(Branch::HotSegmentCleaned);
                }
                state.segments.empty(id);
                store.members.counters.count(Event::Collection, 1);
            }
            Relocation::Repair(_) => {
                forget_damage(state, relocation);
                if state.damaged.is_empty() {
                    state.schedule.checkpoints.want();
                }
            }
        }
        (self.relocation, state.schedule.cleaned_rows) = (None, 0);
        Ok(())
    }

    fn find_live(
        &mut self,
        store: &Store,
        state: &mut Guard<'_>,
        relocation: Relocation,
        segment: &Segment,
    ) -> IoResult {
        let (mut runs, mut damaged, scanner) = (Vec::new(), Vec::new(), &mut self.scanner);
        let is_torn = state
            .torn
            .range((segment.id, Row(0))..(segment.id, Row(u64::MAX)))
            .next()
            .is_some();
        MutexGuard::unlocked(state, || {
            if is_torn {
                scanner.expect_tears(store, segment);
            }
            scanner.fill(store, segment, store.limits.step_rows)?;
            while let Some(found) = scanner.next(store, segment)? {
                self.lacks_headers |= found.columns_without_part(segment).next().is_some();
                if let Found::Stripe(stripe) = found {
                    runs.append(&mut StoredRun::all_in(segment, &stripe));
                    damaged.extend((stripe.errors() > 0).then_some(stripe));
                }
                if matches!(relocation, Relocation::Repair(_)) {
                    break;
                }
            }
            IoResult::Ok(())
        })?;
        let held: Vec<_> = runs.iter().map(|it| it.blocks.clone()).collect();
        self.live = live_among(store, state, runs)?;
        // Without their leaf, blocks that may be live are left behind. No repair can find them then.
        for blocks in held
            .iter()
            .filter(|_| matches!(relocation, Relocation::Empty(_)))
        {
            let unknown = state.map.under_bad_leaves(blocks);
            unknown.into_iter().for_each(|it| _ = state.map.lose(it));
        }
        let row_of = |it: &StoredRun| it.placement.stripe_of(it.blocks.start).0;
        let live_rows: BTreeSet<_> = (self.live.iter().filter(|_| !damaged.is_empty()))
            .map(row_of)
            .collect();
        damaged.retain(|stripe| live_rows.contains(&stripe.row));
        damaged
            .iter()
            .for_each(|stripe| charge(store, state, segment, stripe));
        for lost in self.live.extract_if(.., |run| run.is_lost) {
            // Clients may have overwritten some since they were found live.
            for blocks in state.map.unchanged(&lost.blocks, lost.placement) {
                name_lost(state, blocks.clone());
                // Where the stripe stays, they are left in it: a drive may yet read them.
                if matches!(relocation, Relocation::Empty(_)) {
                    let State { map, segments, .. } = &mut **state;
                    map.set(blocks, Target::Lost, segments);
                }
            }
        }
        if matches!(relocation, Relocation::Repair(at) if self.has_live_blocks() && !state.torn.contains(&at))
        {
            store
                .members
                .counters
                .count(Event::Repair, damaged.iter().map(Stripe::errors).sum());
        }
        Ok(())
    }

    /// Tells whether there was room for all.
    fn write_live(
        &mut self,
        store: &Store,
        state: &mut Guard<'_>,
        relocation: Relocation,
        class: Class,
    ) -> IoResult<bool> {
        let purpose = if matches!(relocation, Relocation::Empty(_)) {
            Purpose::Gc
        } else {
            Purpose::Repair
        };
        while self.has_live_blocks() {
            let lane = open_lane(store, state, class);
            let Some((segment, row)) = lane.and_then(|lane| state.segments.begin_append(lane))
            else {
                return Ok(false);
            };
            let (serial, durable) = (state.next_serial, state.flushes.durable);
            let appended = MutexGuard::unlocked(state, || {
                let payload = |run: &StoredRun| {
                    let chunk = run.placement.chunks(run.blocks.clone()).next()?;
                    let data = self.scanner.rows(store.unit, chunk.column, &chunk.rows());
                    Some(Payload {
                        start: run.blocks.start,
                        data,
                        born: Some(run.born),
                    })
                };
                let most = (store.limits.burst_rows * store.limits.data) as usize;
                let payloads: Vec<_> = self.live.iter().take(most).filter_map(payload).collect();
                let load = Load {
                    payloads: &payloads,
                    trims: &[],
                    serial,
                    durable,
                    purpose,
                };
                self.appender.append(store, &segment, row, &load)
            })?;
            let State { map, segments, .. } = &mut **state;
            if appended.refused.count() > 0 {
                appended
                    .refused
                    .iter()
                    .for_each(|column| segments.zone_failed(&store.members, &segment, column, row));
                segments.end_append(segment.id, row);
                if row == Row(0) {
                    segments.discard(segment);
                }
                continue;
            }
            for placed in &appended.placed {
                map.switch(
                    &placed.blocks,
                    self.live[placed.item].placement,
                    Target::At(placed.placement),
                    segments,
                );
            }
            segments.end_append(segment.id, appended.end);
            // A repaired stripe's segment stays, and counts these blocks until they are absorbed.
            if matches!(relocation, Relocation::Repair(_)) {
                let moved = appended.placed.iter().map(|placed| length(&placed.blocks));
                state.schedule.count_replaced(moved.sum());
            }
            appended.drain(&mut self.live, |run| &mut run.blocks);
        }
        // Otherwise a client's flush would have to wait for all that cleaning has left in caches.
        flush_members(store, state, store.members.data_slots().collect())?;
        Ok(true)
    }
}

/// Finds moved blocks an open segment: of their own class if it can, or else of any.
fn open_lane(store: &Store, state: &mut State, class: Class) -> Option<Lane> {
    let (own, segments, limits) = (Lane::Cleaning(class), &mut state.segments, &store.limits);
    if segments.open_in(own).is_some() {
        return Some(own);
    }
    let other = segments.any_open_beside(own);
    let has_room = match state.phase {
        // The reserve has one segment for cleaning, however many lanes that has.
        _ if other.is_some() => {
            segments.free_soon() > limits.reserve && segments.free() > limits.headroom + 1
        }
        // Recovery frees nothing, so it leaves a segment for cleaning.
        Phase::Recovering => segments.free() > limits.headroom + 1,
        _ => segments.can_take_segment(),
    };
    let segment =
        (has_room && segments.admit(own)).then(|| segments.design(Kind::Data, &store.members));
    if let Some(segment) = segment.flatten() {
        segments.add(segment, Some(own));
        return Some(own);
    }
    segments.any_open_beside(own)
}

fn forget_damage(state: &mut State, relocation: Relocation) {
    if let Relocation::Repair(at) = relocation {
        state.damaged.remove(&at);
        state.torn.remove(&at);
    }
}

/// Begins a new census if a data segment that is to be emptied is not in this one. It takes in
/// the segments that are likely to come next.
fn follow_in_census(state: &mut State, first: SegmentId) {
    let is_data = |entry: &&Entry| entry.segment.kind == Kind::Data;
    if state.map.census.follows(first) || !state.segments.get(first).is_some_and(|it| is_data(&it))
    {
        return;
    }
    let rate = |entry: &Entry| {
        let (id, room) = (
            entry.segment.id,
            entry.segment.data_columns() as u64 * state.limits.rows,
        );
        let worth = Space(state).worth(entry, room);
        (
            if state.segments.is_condemned(id) {
                f64::INFINITY
            } else {
                worth
            },
            id,
        )
    };
    let mut all: Vec<_> = state.segments.all().filter(is_data).map(rate).collect();
    all.sort_unstable_by(|one, other| other.0.total_cmp(&one.0));
    let widths = state
        .segments
        .all()
        .map(|entry| entry.segment.data_columns());
    let bits = state.limits.rows as usize * widths.max().unwrap_or(1);
    let most = (state.limits.cached_extents * CENSUS_BITS / bits).max(4);
    let old = all
        .iter()
        .map(|entry| entry.1)
        .take(most / 2)
        .chain([first]);
    state.map.census = Census::new(old, state.segments.next_id, bits, most);
}
