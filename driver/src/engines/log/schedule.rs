//! What background work is due, what is under way, and what waits for it.

use std::time::Duration;

use super::map::Map;
use super::plan::Limits;
use super::segment::{Segment, Serial};
use super::throttle::Throttle;
use crate::base::units::VolumeBlock;
use crate::storage::sheet::Slots;

/// One round of some work, such as a checkpoint. They are numbered from 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Round(u64);

/// The last round that has begun, that is done, and that somebody waits for.
#[derive(Default)]
pub struct Rounds {
    begun: Round,
    done: Round,
    wanted: Round,
}

impl Rounds {
    /// Asks for a round that has not begun yet.
    pub fn want(&mut self) -> Round {
        self.wanted = Round(self.begun.0 + 1);
        self.wanted
    }

    pub fn is_done(&self, round: Round) -> bool {
        self.done >= round
    }

    pub fn has_had_any(&self) -> bool {
        self.done > Round(0)
    }

    pub fn is_due(&self) -> bool {
        self.wanted > self.begun
    }

    pub fn is_owed(&self) -> bool {
        self.wanted > self.done
    }

    pub fn begin(&mut self) {
        self.begun.0 += 1;
    }

    pub fn finish(&mut self) {
        self.done = self.begun;
    }
}

/// The writer or the worker. One thread at a time may take a turn as each.
#[derive(Default)]
pub struct Turns {
    pub is_taken: bool,
    /// In modelled time, when the last one ends.
    pub free_at: Duration,
}

/// What the worker's last turn has left half done.
#[derive(Clone, Copy, Default)]
pub struct Unfinished {
    pub checkpoint: bool,
    /// A segment that is being emptied, or a stripe that is being repaired.
    pub relocation: bool,
    /// Blocks that were found live, and are not moved yet.
    pub live_blocks: bool,
}

/// Tasks that must alternate with others note here that they had the last turn.
#[derive(Default)]
pub struct LastTurn {
    pub absorbed: bool,
    pub audited: bool,
}

/// What decides the worker's next task.
#[derive(Default)]
pub struct Schedule {
    /// Whether the writer and the worker have threads of their own now.
    pub has_threads: bool,
    pub writer: Turns,
    pub worker: Turns,
    pub unfinished: Unfinished,
    pub last_turn: LastTurn,
    /// Cleared when there was no task, and set by whatever may have made one.
    pub may_have_tasks: bool,
    /// Decides how background work falls between requests, where there are no threads.
    pub seed: u64,
    /// Rows and extents that clients have appended since the last checkpoint took the map.
    pub new_rows: u64,
    pub new_extents: usize,
    /// Blocks mapped anew since absorbing last began. So many may still count as live.
    pub replaced: u64,
    /// How far absorbing has come, while it is under way.
    pub absorbing: Option<VolumeBlock>,
    /// A checkpoint begins when it takes the map, and is done when it is durable.
    pub checkpoints: Rounds,
    pub audits: Rounds,
    /// Counts that audits have found too high.
    pub leaks: u64,
    /// How many turns the worker has taken.
    pub turns: u64,
    /// The segments' count of changes when none was last found worth cleaning.
    pub no_victim_at: Option<u64>,
    /// Rows of the segment being cleaned that have been passed.
    pub cleaned_rows: u64,
    /// Blocks that clients may have before they eat into the margin, and the blocks in that.
    pub allowance: i64,
    pub margin: i64,
    pub throttle: Throttle,
    /// Set while clients are idle, for one step.
    pub is_idle: bool,
}

impl Schedule {
    /// Whether nothing has been left half done.
    pub fn is_between_tasks(&self) -> bool {
        let Unfinished {
            checkpoint,
            relocation,
            ..
        } = self.unfinished;
        self.absorbing.is_none() && !(self.worker.is_taken || checkpoint || relocation)
    }

    pub fn count_appended(&mut self, rows: u64, extents: usize) {
        self.new_rows += rows;
        self.new_extents += extents;
    }

    pub fn count_replaced(&mut self, blocks: u64) {
        self.replaced = self.replaced.saturating_add(blocks);
    }

    /// Has all that is pending absorbed, if the leaves are few enough to be in memory.
    pub fn absorb_if_cheap(&mut self, limits: &Limits, map: &Map) {
        let is_cheap = map.leaf_count() * limits.leaf_extents <= limits.dirty_extents.max(1 << 20);
        self.absorbing = is_cheap.then_some(VolumeBlock(0));
    }

    /// Has cleaning look again for a segment that is worth it.
    pub fn forget_lack_of_room(&mut self) {
        self.no_victim_at = None;
    }
}

/// Flushes that wait together share one round.
#[derive(Default)]
pub struct Flushes {
    /// The members that have had clients' stripes since the last round.
    pub written: Slots,
    pub is_running: bool,
    /// Rounds are numbered from 1.
    pub begun: u64,
    pub last_success: u64,
    /// Every client's stripe before these is in the map, and is durable.
    pub applied: Serial,
    pub durable: Serial,
    /// The checkpoint that a flush must wait for, since stripes do not record all that was done.
    pub awaited: Round,
    /// In modelled time, when the last round ends.
    pub free_at: Duration,
}

impl Flushes {
    pub fn note_written(&mut self, segment: &Segment) {
        self.written = self.written.iter().chain(segment.slots().iter()).collect();
    }
}
