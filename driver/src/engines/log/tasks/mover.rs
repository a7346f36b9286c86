//! Moving live blocks: out of a segment, which is cleaning, or out of a damaged stripe.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use crate::base::error::IoResult;
use crate::base::marks::{Branch, reached};
use crate::base::stats::{Event, Purpose};
use crate::base::threads::MutexGuard;
use crate::base::units::{Address, Row, VolumeBlock, length};
use crate::engines::log::format::header::MOST_HEIGHT;
use crate::engines::log::map::{Census, Placement, Target};
use crate::engines::log::read::{Found, Scanner, Stripe};
use crate::engines::log::segment::{Kind, Segment, SegmentId, Serial};
use crate::engines::log::segments::{Entry, Lane, Stage};
use crate::engines::log::write::{Cargo, Load, Scratch};
use crate::engines::log::{Core, Guard, Phase, State, StripeAt};

/// Runs are looked up so few at a time that a leaf for each makes at most so many extents.
const LOADED_EXTENTS: usize = 1 << 19;
/// Bits in the census for each extent that the cache may hold: 18 MiB on real drives.
const CENSUS_BITS: usize = 24;

/// Blocks of the volume that follow each other in one column of a stripe.
#[derive(Clone)]
pub struct Holding {
    pub blocks: Range<VolumeBlock>,
    pub placement: Placement,
    pub born: Serial,
    /// Whether they can be neither read nor restored.
    pub is_lost: bool,
}

impl Holding {
    /// Whether they are a client's write that a power cut may have kept from being completed.
    pub fn looks_torn(&self, stripe: &Stripe) -> bool {
        self.is_lost && stripe.may_be_torn && self.born == stripe.summary.serial
    }

    pub fn all_in(segment: &Segment, stripe: &Stripe) -> Vec<Self> {
        let (height, columns) = (stripe.summary.height, segment.data_columns() as u64);
        let (mut all, is_whole) = (Vec::new(), !stripe.has_lost_blocks());
        for (column, offset, run) in stripe.summary.runs() {
            let index = column as u64 * height + offset;
            let placement = Placement::new(
                run.start,
                segment.id,
                (stripe.row, index),
                (height, columns),
            );
            let holding = |blocks, is_lost| Self {
                blocks,
                placement,
                born: run.born,
                is_lost,
            };
            if is_whole {
                all.push(holding(run.start.span(run.blocks), false));
            } else {
                let each = |block| {
                    holding(
                        (run.start + block).span(1),
                        stripe.is_lost(column, offset + block),
                    )
                };
                all.extend((0..run.blocks).map(each));
            }
        }
        all
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Job {
    Empty(SegmentId),
    Repair(StripeAt),
}

#[derive(Default)]
pub struct Mover {
    /// The job, its segment, and the rows in that.
    job: Option<(Job, Arc<Segment>, u64)>,
    scanner: Scanner,
    /// What the last step found live, and has in the scanner. In order of address.
    live: Vec<Holding>,
    /// Whether the job has met stripes that do not say what they hold.
    is_blind: bool,
    scratch: Scratch,
}

impl Mover {
    pub fn is_idle(&self) -> bool {
        self.job.is_none()
    }

    /// Whether it has found blocks live and not yet moved them.
    pub fn is_loaded(&self) -> bool {
        !self.live.is_empty()
    }

    pub fn begin(&mut self, state: &mut State, job: Job) {
        let (Job::Empty(id) | Job::Repair((id, _))) = job;
        let Some(entry) = state
            .segments
            .get(id)
            .filter(|entry| entry.stage != Stage::Emptied)
        else {
            return state.cross_off(job);
        };
        self.scanner.restart(match job {
            Job::Empty(_) => Row(0)..Row(entry.rows),
            Job::Repair((_, row)) => row..Row(entry.rows).min(row + 1 + MOST_HEIGHT),
        });
        self.scanner.lean_on_parity(matches!(job, Job::Empty(_)));
        self.is_blind = false;
        self.job = Some((job, entry.segment.clone(), entry.rows));
    }
}

impl State {
    fn cross_off(&mut self, job: Job) {
        if let Job::Repair(at) = job {
            self.damaged.remove(&at);
            self.torn.remove(&at);
        }
    }
}

impl Core {
    /// Begins a new census if a data segment that is to be emptied is not in this one. It takes in
    /// the segments that are likely to come next.
    fn follow_in_census(&self, state: &mut State, first: SegmentId) {
        let is_data = |entry: &&Entry| entry.segment.kind == Kind::Data;
        if state.map.census.follows(first)
            || !state.segments.get(first).is_some_and(|it| is_data(&it))
        {
            return;
        }
        let all = state.segments.all().filter(is_data);
        let mut all: Vec<_> = all
            .map(|entry| {
                let id = entry.segment.id;
                (!state.segments.is_condemned(id), entry.live, id)
            })
            .collect();
        all.sort_unstable();
        let widths = state
            .segments
            .all()
            .map(|entry| entry.segment.data_columns());
        let bits = self.limits.rows as usize * widths.max().unwrap_or(1);
        let most = (self.limits.cached_extents * CENSUS_BITS / bits).max(4);
        let old = all
            .iter()
            .map(|entry| entry.2)
            .take(most / 2)
            .chain([first]);
        state.map.census = Census::new(old, state.segments.next_id, bits, most);
    }

    /// Reads some of the job's rows, or writes what was found live in them.
    pub(super) fn move_step(&self, state: &mut Guard<'_>, mover: &mut Mover) -> IoResult {
        let Some((job, segment, rows)) = mover.job.clone() else {
            return Ok(());
        };
        if !mover.is_loaded() {
            if let Job::Empty(id) = job {
                self.follow_in_census(state, id);
            }
            let start = mover.scanner.position();
            self.find_live(state, mover, job, &segment)?;
            if matches!(job, Job::Empty(_)) && self.is_short_of_room(state) {
                let passed = (mover.scanner.position() - start) * segment.data_columns() as u64;
                let live = mover.live.iter().map(|holding| length(&holding.blocks));
                state.agenda.throttle.count_step(passed, live.sum());
            }
        } else if !self.write_live(state, mover, job)? {
            log::warn!("no zone is free to move data to");
            reached(Branch::NoRoomToMove);
            (mover.job, mover.live) = (None, Vec::new());
            (state.agenda.cleaned_rows, state.agenda.no_victim_at) =
                (0, Some(state.segments.changes));
            return Ok(());
        }
        if mover.is_loaded() {
            return Ok(());
        }
        let is_emptied = state
            .segments
            .get(segment.id)
            .is_none_or(|entry| entry.stage == Stage::Emptied);
        match job {
            Job::Empty(_) if !mover.scanner.is_done() && !is_emptied => {
                let frees_rows = u64::from(segment.kind == Kind::Data);
                state.agenda.cleaned_rows =
                    frees_rows * mover.scanner.position().0 * self.limits.rows / rows;
                return Ok(());
            }
            Job::Empty(id) => {
                // A segment that has failed should not wait for a checkpoint to be rid of.
                if state.segments.is_condemned(id) {
                    state.agenda.checkpoints.want();
                }
                // Only the map can tell what was left behind.
                if mover.is_blind {
                    reached(Branch::BlindCleaning);
                    state.agenda.audits.want();
                }
                state.segments.empty(id);
                self.members.counters.count(Event::Collection, 1);
            }
            Job::Repair(_) => {
                state.cross_off(job);
                if state.damaged.is_empty() {
                    state.agenda.checkpoints.want();
                }
            }
        }
        (mover.job, state.agenda.cleaned_rows) = (None, 0);
        Ok(())
    }

    fn find_live(
        &self,
        state: &mut Guard<'_>,
        mover: &mut Mover,
        job: Job,
        segment: &Segment,
    ) -> IoResult {
        let (mut holdings, mut damaged, scanner) = (Vec::new(), Vec::new(), &mut mover.scanner);
        let is_torn = state
            .torn
            .range((segment.id, Row(0))..(segment.id, Row(u64::MAX)))
            .next()
            .is_some();
        MutexGuard::unlocked(state, || {
            if is_torn {
                scanner.expect_tears(self, segment);
            }
            scanner.fill(self, segment, self.limits.step_rows)?;
            while let Some(found) = scanner.next(self, segment)? {
                mover.is_blind |= found.columns_without_part(segment).next().is_some();
                if let Found::Stripe(stripe) = found {
                    holdings.append(&mut Holding::all_in(segment, &stripe));
                    damaged.extend((stripe.errors() > 0).then_some(stripe));
                }
                if matches!(job, Job::Repair(_)) {
                    break;
                }
            }
            IoResult::Ok(())
        })?;
        let held: Vec<_> = holdings.iter().map(|it| it.blocks.clone()).collect();
        mover.live = self.live_among(state, holdings)?;
        // Without their leaf, blocks that may be live are left behind. No repair can find them then.
        for blocks in held.iter().filter(|_| matches!(job, Job::Empty(_))) {
            let unknown = state.map.under_bad_leaves(blocks);
            unknown.into_iter().for_each(|it| _ = state.map.lose(it));
        }
        let row_of = |it: &Holding| it.placement.stripe_of(it.blocks.start).0;
        let live_rows: BTreeSet<_> = (mover.live.iter().filter(|_| !damaged.is_empty()))
            .map(row_of)
            .collect();
        damaged.retain(|stripe| live_rows.contains(&stripe.row));
        damaged
            .iter()
            .for_each(|stripe| self.charge(state, segment, stripe));
        for lost in mover.live.extract_if(.., |holding| holding.is_lost) {
            // Clients may have overwritten some since they were found live.
            for blocks in state.map.unchanged(&lost.blocks, lost.placement) {
                self.name_lost(state, blocks.clone());
                // Where the stripe stays, they are left in it: a drive may yet read them.
                if matches!(job, Job::Empty(_)) {
                    let State { map, segments, .. } = &mut **state;
                    map.set(blocks, Target::Lost, segments);
                }
            }
        }
        if matches!(job, Job::Repair(at) if mover.is_loaded() && !state.torn.contains(&at)) {
            self.members
                .counters
                .count(Event::Repair, damaged.iter().map(Stripe::errors).sum());
        }
        Ok(())
    }

    /// Those blocks that the map points to, in order of address.
    pub fn live_among(
        &self,
        state: &mut Guard<'_>,
        mut holdings: Vec<Holding>,
    ) -> IoResult<Vec<Holding>> {
        MutexGuard::unlocked(state, || {
            holdings.sort_unstable_by_key(|holding| holding.blocks.start);
        });
        let mut live = Vec::new();
        for some in holdings.chunks(LOADED_EXTENTS / state.map.leaf_size()) {
            let loaded = self.load_to_find(state, some)?;
            for holding in some {
                let found = |blocks| live.push(Holding { blocks, ..*holding });
                state
                    .map
                    .find_at(&holding.blocks, holding.placement, &loaded, found);
            }
            MutexGuard::bump(state);
        }
        live.sort_by_key(|holding| holding.blocks.start);
        Ok(live)
    }

    /// Tells whether there was room for all.
    fn write_live(&self, state: &mut Guard<'_>, mover: &mut Mover, job: Job) -> IoResult<bool> {
        let purpose = if matches!(job, Job::Empty(_)) {
            Purpose::Gc
        } else {
            Purpose::Repair
        };
        while mover.is_loaded() {
            if state.segments.open_in(Lane::Cleaning).is_none() {
                // Recovery frees nothing, so it leaves a segment for cleaning.
                let has_room = match state.phase {
                    Phase::Recovering => state.segments.free() > self.limits.headroom + 1,
                    _ => state.segments.can_take_segment(),
                };
                let segment = has_room.then(|| state.segments.design(Kind::Data, &self.members));
                let Some(segment) = segment.flatten() else {
                    return Ok(false);
                };
                state.segments.add(segment, Some(Lane::Cleaning));
            }
            let Some((segment, row)) = state.segments.begin_append(Lane::Cleaning) else {
                return Ok(false);
            };
            let (serial, durable) = (state.next_serial, state.flushes.durable);
            let appended = MutexGuard::unlocked(state, || {
                let cargo = |holding: &Holding| {
                    let chunk = holding.placement.chunks(holding.blocks.clone()).next()?;
                    let data = mover.scanner.rows(self.unit, chunk.column, &chunk.rows());
                    Some(Cargo {
                        start: holding.blocks.start,
                        data,
                        born: Some(holding.born),
                    })
                };
                let most = (self.limits.burst_rows * self.limits.data) as usize;
                let cargo: Vec<_> = mover.live.iter().take(most).filter_map(cargo).collect();
                let load = Load {
                    cargo: &cargo,
                    trims: &[],
                    serial,
                    durable,
                    purpose,
                };
                self.append(&segment, row, &load, &mut mover.scratch)
            })?;
            let State { map, segments, .. } = &mut **state;
            if appended.refused.count() > 0 {
                appended
                    .refused
                    .iter()
                    .for_each(|column| segments.zone_failed(&self.members, &segment, column, row));
                segments.end_append(segment.id, row);
                if row == Row(0) {
                    segments.discard(segment);
                }
                continue;
            }
            for placed in &appended.placed {
                map.switch(
                    &placed.blocks,
                    mover.live[placed.item].placement,
                    Target::At(placed.placement),
                    segments,
                );
            }
            segments.end_append(segment.id, appended.end);
            // A repaired stripe's segment stays, and counts these blocks until they are absorbed.
            if matches!(job, Job::Repair(_)) {
                let moved = appended.placed.iter().map(|placed| length(&placed.blocks));
                state.agenda.count_replaced(moved.sum());
            }
            appended.drain(&mut mover.live, |holding| &mut holding.blocks);
        }
        // Otherwise a client's flush would have to wait for all that cleaning has left in caches.
        self.flush_members(state, self.members.data_slots().collect())?;
        Ok(true)
    }
}
