//! Opening: loading the last checkpoint, and reading on through the stripes written since.

use std::ops::Range;
use std::sync::Arc;

use super::format::blob;
use super::format::header::MOST_HEIGHT;
use super::format::root::Root;
use super::load::load;
use super::map::Target;
use super::plan::LogPlan;
use super::read::{Found, Scanner};
use super::segment::{Kind, Segment, Serial};
use super::upkeep::Holding;
use super::{Core, Phase, State, StripeAt};
use crate::base::error::{IoError, IoResult};
use crate::base::threads::{Mutex, MutexGuard};
use crate::base::units::{Row, VolumeBlock, length};
use crate::member::{Member, Members};

/// More stripes than an engine can have written without any of them being found.
pub(super) const SERIAL_GAP: u64 = 1 << 32;
/// Rows that are read once a segment turns out to have a stripe. Each later read doubles.
pub(super) const FIRST_READ_ROWS: u64 = 256;

/// A stripe that is newer than the checkpoint.
struct Later {
    at: StripeAt,
    serial: Serial,
    durable: Serial,
    /// Each range, and whether it counts: its blocks can be had, or no power cut explains why not.
    extents: Vec<(Range<VolumeBlock>, Target, bool)>,
    /// If a member lacks some of it: the most rows that a copy of it takes.
    rows_to_copy: Option<u64>,
}

impl Core {
    pub fn open(members: &Arc<Members>, plan: &LogPlan) -> IoResult<Self> {
        let roots = Root::read_all(members, plan.salt).into_iter().flatten();
        let root = roots
            .max_by_key(|root| root.generation)
            .ok_or(IoError::Corrupt("root"))?;
        Self::at(members, plan, root)
    }

    /// Opens from a root. The default one gives an engine that holds nothing.
    pub fn at(members: &Arc<Members>, plan: &LogPlan, root: Root) -> IoResult<Self> {
        members
            .working()
            .for_each(|(_, member)| member.tolerate_short_zones());
        let limits = plan.limits(&members.outline, &plan.shape);
        let read = |home: &Segment, at| blob::read(members, home, at, blob::MANIFEST, false).bytes;
        let loaded = load(&members.superblock().seats, &limits, root, &read);
        let (state, growing) = loaded.ok_or(IoError::Corrupt("manifest"))?;
        let core = Self {
            members: members.clone(),
            plan: plan.clone(),
            limits,
            unit: members.unit,
            array: members.superblock().array,
            state: Mutex::new(state),
            signals: <_>::default(),
            checksums: <_>::default(),
            pace: <_>::default(),
            met_damage: false.into(),
            scrubber: Mutex::default(),
            rebuilder: Mutex::default(),
            reshaper: Mutex::default(),
        };
        let (mut later, mut ends, mut scanner) = (Vec::new(), Vec::new(), Scanner::default());
        for (segment, row) in growing {
            let end = core.read_on(&mut scanner, &segment, row, &mut later)?;
            ends.push((segment.id, end));
            // Nothing tells how much of that a member has that is not here.
            for column in (0..segment.width()).filter(|_| end > row) {
                segment.set_absent(column, segment.column(members, column).is_none());
            }
        }
        let mut state = core.state.lock();
        core.apply(&mut state, later);
        ends.into_iter()
            .for_each(|(id, end)| state.segments.end_append(id, end));
        state.segments.close_all(|_| true);
        if members.outline.prefilled && state.root.generation == 0 {
            core.prefill(&mut state)?;
        }
        // Whatever is pending may hide blocks that still count as live.
        let hidden = if state.map.pending_count() > 0 {
            limits.capacity
        } else {
            0
        };
        state.agenda.count_replaced(hidden);
        drop(state);
        Ok(core)
    }

    /// Collects a segment's stripes from a row on, and tells where the last one ends.
    fn read_on(
        &self,
        scanner: &mut Scanner,
        segment: &Segment,
        mut end: Row,
        later: &mut Vec<Later>,
    ) -> IoResult<Row> {
        scanner.restart(end..Row(self.limits.rows));
        scanner.stop_at_write_pointers(self, segment);
        // A stripe can lose all its headers and still be followed by good ones, but for a data
        // segment that takes every drive. So one row tells whether it was ever used.
        let is_probe = |end: Row| end == Row(0) && segment.kind == Kind::Data;
        let mut rows = 1;
        while !scanner.is_done() {
            scanner.fill(self, segment, rows)?;
            rows = (2 * rows).max(FIRST_READ_ROWS).min(self.limits.step_rows);
            while let Some(found) = scanner.next(self, segment)? {
                let stripe = match found {
                    Found::Stripe(stripe) => stripe,
                    Found::Gap(row) if is_probe(end) || row - end > MOST_HEIGHT => return Ok(end),
                    Found::Gap(_) => continue,
                };
                end = stripe.rows().end;
                let trims = stripe
                    .summary
                    .trims
                    .iter()
                    .map(|trim| (trim.clone(), Target::Zero, true));
                let holdings = Holding::all_in(segment, &stripe);
                let data = holdings.iter().map(|held| {
                    (
                        held.blocks.clone(),
                        Target::At(held.placement),
                        !(held.is_lost && stripe.may_be_torn),
                    )
                });
                let blocks: u64 = holdings.iter().map(|held| length(&held.blocks)).sum();
                let rows = blocks.div_ceil(self.limits.data);
                later.push(Later {
                    at: (segment.id, stripe.row),
                    serial: stripe.summary.serial,
                    durable: stripe.summary.durable,
                    extents: trims.chain(data).collect(),
                    rows_to_copy: (stripe.errors() > 0 && blocks > 0)
                        .then_some(rows + rows / 32 + 3),
                });
            }
        }
        Ok(end)
    }

    /// Gives the map the stripes that were found, in the order in which it first had them.
    fn apply(&self, state: &mut State, mut later: Vec<Later>) {
        later.sort_by_key(|stripe| stripe.serial);
        let durable = later
            .iter()
            .map(|stripe| stripe.durable)
            .max()
            .unwrap_or_default();
        // One free segment is kept for cleaning.
        let segments = state
            .segments
            .free()
            .saturating_sub(self.limits.headroom + 1);
        let mut room = segments * self.limits.rows;
        let last = later
            .last()
            .map_or(state.next_serial, |last| last.serial.max(state.next_serial));
        state.next_serial = Serial(last.0.saturating_add(SERIAL_GAP));
        for stripe in later {
            let was_flushed = stripe.serial < durable;
            match stripe.rows_to_copy {
                None => {}
                Some(rows) if rows <= room => {
                    room -= rows;
                    state.torn.insert(stripe.at);
                }
                Some(_) if was_flushed => _ = state.damaged.insert(stripe.at),
                Some(_) => continue,
            }
            for (blocks, target, _) in stripe
                .extents
                .into_iter()
                .filter(|extent| extent.2 || was_flushed)
            {
                state.map.set(blocks, target, &mut state.segments);
            }
        }
    }

    /// Makes durable and whole what opening found.
    pub fn recover(&self) -> IoResult {
        // The root may have reached only one member, and what it frees is about to be used.
        if self.damaged_roots() > 0 {
            let root = self.state.lock().root.clone();
            root.write(&self.members)?;
        }
        let state = &mut self.state.lock();
        state.phase = Phase::Recovering;
        self.wait_until(state, |state| state.torn.is_empty())?;
        state.phase = Phase::Running;
        self.checkpoint(state)
    }

    /// The generation of the newest root on a drive, or 0.
    pub fn generation_on(&self, member: &Member) -> u64 {
        let roots = Root::read(member, self.limits.rows + 1, self.plan.salt);
        let generations = roots.into_iter().flatten().map(|root| root.generation);
        generations.max().unwrap_or(0)
    }

    /// Counts the copies of the root that are bad or old.
    pub fn damaged_roots(&self) -> u64 {
        let generation = self.state.lock().root.generation;
        let is_current = |root: &Root| root.generation >= generation;
        let roots = Root::read_all(&self.members, self.plan.salt);
        roots
            .iter()
            .filter(|root| !root.as_ref().is_some_and(is_current))
            .count() as u64
    }

    /// Writes out everything, and leaves a checkpoint after which there is nothing to read on.
    pub fn close(&self) -> IoResult {
        let state = &mut self.state.lock();
        state.buffers.seal_all();
        MutexGuard::unlocked(state, || self.flush())?;
        self.wait_until(state, |state| state.buffers.blocks() == 0)?;
        state.phase = Phase::Closing;
        let State { agenda, map, .. } = &mut **state;
        agenda.absorb_if_cheap(&self.limits, map);
        self.wait_until(state, State::is_between_chores)?;
        state
            .segments
            .close_all(|entry| entry.segment.kind != Kind::Map);
        self.checkpoint(state)
    }
}
