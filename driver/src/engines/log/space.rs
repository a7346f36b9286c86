//! How much room clients have, when and what to clean, and when they must wait for it.

use super::extent::EXTENTS_IN_BLOCK;
use super::segment::{Kind, SegmentId};
use super::segments::{Entry, Stage};
use super::state::{Phase, State};
use crate::base::units::BLOCK_BYTES;
use crate::member::MAX_MEMBERS;
use crate::storage::engine::SpaceUse;

/// Segments of room that keep writers going from one checkpoint to the next, while cleaning has
/// one open and one half emptied.
const WORKING_SEGMENTS: u64 = 3;
/// Cleaning frees this many times a manifest's extents before it needs a checkpoint. Leaves do not
/// count: absorbing decides how often they are written, however many checkpoints there are.
const CHECKPOINT_SHARE: u64 = 8;
/// Absorbing waits until it would uncover this many times as many dead blocks as it writes.
const ABSORB_YIELD: u64 = 2;
/// Cleaning begins this many segments before writers reach that margin, and they slow down over them.
const EARLY_SEGMENTS: u64 = 8;
/// A victim gains at least this share of what the emptiest segment would.
const LEAST_GAIN: f64 = 0.125;
/// Idle time is used to keep one zone in this many free.
const IDLE_SHARE: u64 = 50;
/// Each ready segment costs a seek when the array opens after a crash.
const MOST_READY: u64 = 256;
/// With this many zones to spare, ready sync segments hold this many rows, in at most so many.
const PLENTY: u64 = 32;
const SYNC_ROWS: u64 = 16_384;
const MOST_READY_SYNC: u64 = 4;

/// The segments that a checkpoint would make ready.
pub struct Provisions {
    pub data: u64,
    pub sync: u64,
    /// Whether clients are running out, so that this alone is worth a checkpoint.
    pub is_urgent: bool,
}

/// Answers that follow from the state's counts alone.
#[derive(Clone, Copy)]
pub struct Space<'a>(pub &'a State);

impl Space<'_> {
    /// Whether clients or the reserve lack room, once the worker has nothing else to do.
    pub fn lacks_room(self) -> bool {
        let segments = &self.0.segments;
        self.0.phase == Phase::Running
            && !self.0.schedule.writer.is_taken
            && !segments.has_released()
            && (!segments.takes_data() || segments.free_soon() < self.0.limits.reserve)
    }

    pub fn usage(self) -> SpaceUse {
        let (segments, limits) = (&self.0.segments, &self.0.limits);
        let free = segments.room_soon(limits).columns() * limits.rows
            + segments.unwritten_rows() * limits.data;
        let dead = |entry: &Entry| {
            let rows = if entry.stage == Stage::Closed {
                limits.rows
            } else {
                entry.rows
            };
            let headers = rows.div_ceil(limits.height + 1);
            ((rows - headers) * entry.segment.data_columns() as u64).saturating_sub(entry.live)
        };
        let data = segments.all().filter(|it| it.segment.kind == Kind::Data);
        SpaceUse {
            free_bytes: free * BLOCK_BYTES,
            dead_bytes: data.map(dead).sum::<u64>() * BLOCK_BYTES,
            extents: self.0.map.extent_count(),
        }
    }

    pub fn provisions(self) -> Provisions {
        let (segments, limits) = (&self.0.segments, &self.0.limits);
        let surplus = segments.free_soon().saturating_sub(limits.reserve);
        let available = surplus.min(segments.free().saturating_sub(limits.headroom));
        let (ready, ready_sync) = (
            segments.ready_count(Kind::Data),
            segments.ready_count(Kind::Sync),
        );
        let enough = limits.checkpoint_rows.div_ceil(limits.rows).min(MOST_READY)
            + limits.streams as u64
            + 2;
        // Most of a small surplus is left to cleaning, which then needs fewer checkpoints.
        let wanted = enough.min((surplus + ready).div_ceil(4));
        let data = wanted.saturating_sub(ready).min(available);

        let (wanted_sync, most_sync) = match surplus {
            _ if !limits.has_sync => (0, 0),
            ..PLENTY => (1, 2),
            _ => (
                SYNC_ROWS.div_ceil(limits.rows).min(MOST_READY_SYNC),
                2 * MOST_READY_SYNC,
            ),
        };
        let allowed = u64::saturating_sub(most_sync, segments.narrow(Kind::Sync).count() as u64);
        let sync = wanted_sync
            .saturating_sub(ready_sync)
            .min(allowed)
            .min(available - data);
        Provisions {
            data,
            sync,
            is_urgent: (data > 0 && ready <= wanted / 2)
                || (sync > 0 && ready_sync <= wanted_sync / 2),
        }
    }

    /// How many dead blocks may count as live, before cleaning has them counted by absorbing. That
    /// rewrites leaves.
    pub fn bearable_lag(self) -> u64 {
        let (limits, map) = (&self.0.limits, &self.0.map);
        let extents = map.leaf_count().min(map.pending_count()) * map.leaf_size();
        let written = extents as u64 / EXTENTS_IN_BLOCK * (limits.parity as u64 + 2);
        let slack = limits.slack_rows() * limits.data;
        (ABSORB_YIELD * written).min(slack / 2).max(slack / 16)
    }

    /// Blocks that clients may still write before they eat into the margin.
    fn allowance(self) -> i64 {
        let waiting = self
            .0
            .buffers
            .blocks()
            .min(self.0.limits.slack_rows() * self.0.limits.data / 6);
        self.0.schedule.allowance - waiting.cast_signed()
    }

    /// The allowance below which cleaning is at work.
    fn early_blocks(self) -> u64 {
        let limits = &self.0.limits;
        (EARLY_SEGMENTS * limits.rows).min(limits.slack_rows() / 6) * limits.data
    }

    /// How many blocks cleaning should free for each that clients write: none where it begins, one
    /// at the margin, and more within that.
    pub fn pressure(self) -> f64 {
        let left = self.allowance() as f64 / self.early_blocks().max(1) as f64;
        if left >= 1.0 || self.cleaning_cannot_help() {
            return 0.0;
        }
        1.0 - left
    }

    /// Whether waiting for cleaning would bring no room.
    fn cleaning_cannot_help(self) -> bool {
        let is_cleaning = self.0.schedule.worker.is_taken || self.0.schedule.unfinished.relocation;
        let segments = &self.0.segments;
        self.0.has_no_victim()
            || !(is_cleaning
                || segments.can_take_segment()
                || segments.free_soon() > self.0.limits.headroom)
    }

    /// Whether the worker is keeping up well enough for another write.
    pub fn admits_writes(self) -> bool {
        let limits = &self.0.limits;
        (self.allowance() >= -self.0.schedule.margin / 2 || self.cleaning_cannot_help())
            && self.0.map.pending_count() <= 2 * limits.pending_extents
            && self.0.schedule.new_rows <= 2 * limits.checkpoint_rows
    }

    pub fn is_short_of_room(self) -> bool {
        let (segments, limits) = (&self.0.segments, &self.0.limits);
        let when_idle = (limits.zones * limits.rows / IDLE_SHARE).min(limits.slack_rows() / 4);
        let early =
            (u64::from(self.0.schedule.is_idle) * when_idle * limits.data).max(self.early_blocks());
        self.0.is_starved()
            || segments.free_soon() < limits.reserve
            || self.allowance() < early.cast_signed()
    }

    /// The blocks that cleaning a segment would gain for each that it moves, times its age. What has
    /// lived long will most likely live on, so the room that it leaves stays free for longer.
    pub fn worth(self, entry: &Entry, room: u64) -> f64 {
        room.saturating_sub(entry.live) as f64 / (entry.live + 1) as f64
            * f64::from(self.age(entry))
    }

    /// How many segments have been made since one was, itself included.
    fn age(self, entry: &Entry) -> u32 {
        self.0.segments.next_id.0.wrapping_sub(entry.segment.id.0)
    }

    /// The closed segment that is most worth cleaning, of those from which it gains ground.
    pub fn choose_victim(self) -> Option<SegmentId> {
        let standing = self.0.segments.room_soon(&self.0.limits).standing();
        let gainful: Vec<_> = (0..=MAX_MEMBERS as u64)
            .map(|columns| self.0.limits.gainful_blocks(columns))
            .collect();
        let closed = self
            .0
            .segments
            .all()
            .filter(|entry| entry.stage == Stage::Closed && entry.segment.kind == Kind::Data);
        let freed = |entry: &Entry| {
            let are_all_usable = self.0.segments.retired.is_empty();
            if are_all_usable {
                entry.slots
            } else {
                self.0.segments.usable(&entry.segment)
            }
        };
        let rated = closed.map(|entry| (entry, gainful[standing.gain(freed(entry)) as usize]));
        let rated: Vec<_> = rated.filter(|(entry, most)| entry.live <= *most).collect();
        // Writers wait for cleaning, so it must not gain room much more slowly than it could.
        let gain = |&(entry, most): &(&Entry, u64)| (most - entry.live) as f64 / most.max(1) as f64;
        let best = rated.iter().map(gain).fold(0.0, f64::max);
        let is_in_need = self.0.is_starved() || self.0.segments.free_soon() < self.0.limits.reserve;
        let least = if is_in_need { best } else { best * LEAST_GAIN };
        let is_eligible = |it: &&(&Entry, u64)| self.0.policies.has_cleaning() || gain(it) >= least;
        let (victim, _) =
            rated
                .iter()
                .filter(is_eligible)
                .min_by(|&&(a, most_a), &&(b, most_b)| {
                    let both =
                        [(a, most_a), (b, most_b)].map(|(it, most)| (it.live, most, self.age(it)));
                    let by_worth = || self.worth(b, most_b).total_cmp(&self.worth(a, most_a));
                    self.0.policies.cleaning_order(both).then_with(by_worth)
                })?;
        Some(victim.segment.id)
    }
}

/// Notes how far clients are from having to wait. Each step of cleaning adds what it has freed.
pub fn measure_room(state: &mut State) {
    let (segments, limits) = (&state.segments, &state.limits);
    let free = segments.room_soon(limits).columns() * limits.rows / limits.data;
    let rows = free + segments.unwritten_rows() + state.schedule.cleaned_rows;
    let extents = state.map.pending_count();
    let checkpoint_rows =
        extents as u64 / EXTENTS_IN_BLOCK * (limits.parity as u64 + 2) / limits.members as u64;
    let margin = WORKING_SEGMENTS * limits.rows + CHECKPOINT_SHARE * checkpoint_rows;
    let margin = margin.min(limits.slack_rows() / 3);
    let needed = limits.reserve * limits.rows + margin;
    state.schedule.margin = (margin * limits.data).cast_signed();
    state.schedule.allowance =
        (rows.cast_signed() - needed.cast_signed()) * limits.data.cast_signed();
}
