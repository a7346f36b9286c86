//! The keeper's chores, and which of them comes next.

mod audit;
#[path = "../jobs/backlog.rs"]
mod backlog;
mod checkpoint;
#[path = "../losses.rs"]
mod losses;
mod mover;
mod no_room;
#[path = "../jobs/rebuild.rs"]
mod rebuild;
#[path = "../jobs/reshape.rs"]
mod reshape;
#[path = "../jobs/scrub.rs"]
mod scrub;
#[path = "../space.rs"]
mod space;
#[path = "../throttle.rs"]
mod throttle;
#[path = "../jobs/walk.rs"]
mod walk;

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use checkpoint::Checkpoint;
pub use mover::Holding;
use mover::{Job, Mover};
use no_room::Remedy;
pub use rebuild::Rebuilder;
pub use reshape::Reshaper;
pub use scrub::Scrubber;
use throttle::Throttle;

use super::map::{Loaded, Map};
use super::plan::Limits;
use super::roles::Turn;
use super::segment::Kind;
use super::segments::Stage;
use super::{Core, Guard, Phase, State};
use crate::base::error::IoResult;
use crate::base::units::VolumeBlock;

/// The most leaves, and pending extents, that one step absorbs.
const ABSORB_LEAVES: usize = 32;
const ABSORB_EXTENTS: usize = 8192;

/// The tools of the role that does all upkeep. Only it changes leaves and frees segments.
#[derive(Default)]
pub struct Keeper {
    checkpoint: Option<Checkpoint>,
    mover: Mover,
    /// Whether absorbing had the last turn, so that it and cleaning alternate.
    absorbed_last: bool,
    /// The same for an audit and all else.
    audited_last: bool,
}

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

    fn is_due(&self) -> bool {
        self.wanted > self.begun
    }

    fn is_owed(&self) -> bool {
        self.wanted > self.done
    }

    fn begin(&mut self) {
        self.begun.0 += 1;
    }

    fn finish(&mut self) {
        self.done = self.begun;
    }
}

/// What the keeper goes by.
#[derive(Default)]
pub struct Agenda {
    pub has_threads: bool,
    /// Cleared when there was no chore, and set by whatever may have made one.
    pub may_have_chores: bool,
    /// Decides how background work falls between requests, where there are no threads.
    pub seed: u64,
    /// Rows and extents that clients have appended since the last checkpoint took the map.
    new_rows: u64,
    new_extents: usize,
    /// Blocks mapped anew since absorbing last began. So many may still count as live.
    replaced: u64,
    /// How far absorbing has come, while it is under way.
    absorbing: Option<VolumeBlock>,
    /// A checkpoint begins when it takes the map, and is done when it is durable.
    pub checkpoints: Rounds,
    pub audits: Rounds,
    /// Counts that audits have found too high.
    leaks: u64,
    /// How many turns the keeper has taken.
    turns: u64,
    /// The segments' count of changes when none was last found worth cleaning.
    no_victim_at: Option<u64>,
    /// Rows of the segment being cleaned that have been passed.
    cleaned_rows: u64,
    /// Blocks that clients may have before they eat into the margin, and the blocks in that.
    allowance: i64,
    margin: i64,
    throttle: Throttle,
    /// Set while clients are idle, for one step.
    is_idle: bool,
}

impl Agenda {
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Chore {
    /// Begins one, or takes its next step.
    Checkpoint,
    Absorb,
    Begin(Job),
    /// Picks a segment to clean.
    Choose,
    /// Takes the next step of the job that has begun.
    Move,
    /// Begins an audit of the map, or takes its next step.
    Audit,
    /// Makes room where cleaning cannot.
    Remedy(Remedy),
}

impl State {
    /// Whether nothing has been left half done.
    pub fn is_between_chores(&self) -> bool {
        let at_rest = |keeper: &Keeper| keeper.checkpoint.is_none() && keeper.mover.is_idle();
        self.agenda.absorbing.is_none() && self.keeper.at_rest().is_some_and(at_rest)
    }

    /// The counts are too high after a bad leaf is given up, until an audit has mended them.
    fn absorb(&mut self, blocks: &Range<VolumeBlock>, loaded: &Loaded) {
        if self.map.absorb(blocks, loaded, &mut self.segments) {
            self.agenda.audits.want();
        }
    }

    fn has_no_victim(&self) -> bool {
        self.agenda.no_victim_at == Some(self.segments.changes)
    }
}

impl Core {
    /// What the keeper should do now. `None` also while it is doing something.
    pub fn next_chore(&self, state: &mut State) -> Option<Chore> {
        state.segments.reclaim();
        let keeper = state.keeper.at_rest().filter(|_| state.check().is_ok())?;
        let is_moving = !keeper.mover.is_idle();
        match state.phase {
            Phase::Opened => return None,
            Phase::Recovering if is_moving => return Some(Chore::Move),
            Phase::Recovering => {
                let torn = state.torn.first().filter(|_| !state.has_no_victim());
                return torn.map(|&at| Chore::Begin(Job::Repair(at)));
            }
            Phase::Running | Phase::Closing => {}
        }
        if keeper.checkpoint.is_some() {
            return Some(Chore::Checkpoint);
        }
        // Between finding blocks live and moving them, the leaves must stay as they are.
        if keeper.mover.is_loaded() {
            return Some(Chore::Move);
        }
        let has_reserve = state.segments.free_soon() >= self.limits.reserve;
        if (has_reserve || !is_moving) && self.needs_checkpoint(state) {
            return Some(Chore::Checkpoint);
        }
        let may_absorb =
            state.map.dirty_count() < self.limits.dirty_extents && self.needs_absorbing(state);
        let cleaning = if is_moving {
            Some(Chore::Move)
        } else {
            self.next_job(state)
        };
        // Cleaning may add extents faster than absorbing takes them in every other turn.
        let is_its_turn = !keeper.absorbed_last
            || 2 * state.map.pending_count() > 3 * self.limits.pending_extents;
        let chore = match cleaning {
            // Absorbing makes the map grow, so it waits while zones are short.
            Some(_) if may_absorb && has_reserve && is_its_turn => Some(Chore::Absorb),
            None if may_absorb => Some(Chore::Absorb),
            cleaning => cleaning,
        };
        let may_audit = state.phase == Phase::Running && state.agenda.audits.is_owed();
        match chore {
            _ if may_audit && !keeper.audited_last => Some(Chore::Audit),
            None if may_audit => Some(Chore::Audit),
            None => self.remedy(state).map(Chore::Remedy),
            chore => chore,
        }
    }

    fn needs_checkpoint(&self, state: &State) -> bool {
        let (agenda, limits) = (&state.agenda, &self.limits);
        let is_asked =
            agenda.checkpoints.is_due() || state.map.dirty_count() >= limits.dirty_extents;
        let suits_idle =
            state.segments.has_emptied() || agenda.new_rows >= limits.checkpoint_rows / 8;
        is_asked
            || (state.phase == Phase::Running
                && (agenda.new_rows >= limits.checkpoint_rows
                    || agenda.new_extents >= limits.pending_extents.max(limits.leaf_extents)
                    || self.provisions(state).is_urgent
                    || (agenda.is_idle && suits_idle)
                    || state
                        .segments
                        .condemned()
                        .any(|entry| entry.segment.kind == Kind::Map)))
    }

    fn needs_absorbing(&self, state: &State) -> bool {
        let is_due = state.map.pending_count() > self.limits.pending_extents
            || (state.agenda.is_idle && state.agenda.replaced > 0);
        state.agenda.absorbing.is_some() || (state.phase == Phase::Running && is_due)
    }

    /// What to repair or clean next, or what must be done before that.
    fn next_job(&self, state: &State) -> Option<Chore> {
        let (segments, limits) = (&state.segments, &self.limits);
        if state.phase != Phase::Running {
            return None;
        }
        let is_stuck = !state.has_stripes_to_write();
        let closed_sync = segments
            .narrow(Kind::Sync)
            .filter(|entry| entry.stage == Stage::Closed && is_stuck);
        let evacuation = segments.condemned().chain(closed_sync).next();
        let repair = state.damaged.first().map(|&at| Job::Repair(at));
        let urgent = evacuation
            .map(|entry| Job::Empty(entry.segment.id))
            .or(repair);
        // These gain no room, so they must leave the reserve alone.
        if let Some(job) = urgent.filter(|_| segments.free() >= limits.reserve) {
            return Some(Chore::Begin(job));
        }
        let is_pressed = self.is_short_of_room(state);
        let can_move = segments.can_take_segment();
        let is_blocked = urgent.is_some() && segments.free_soon() >= limits.reserve;
        let is_at_a_loss = !can_move || state.has_no_victim();
        if segments.has_emptied() && (is_blocked || (is_pressed && is_at_a_loss)) {
            return Some(Chore::Checkpoint);
        }
        if !is_pressed {
            return None;
        }
        // Live counts lag until what is pending has been absorbed.
        let lag = if is_at_a_loss {
            0
        } else {
            self.bearable_lag(state)
        };
        let is_absorbing = state.agenda.absorbing.is_some();
        if state.agenda.replaced > lag
            && !is_absorbing
            && (is_at_a_loss || segments.free_soon() >= limits.reserve)
        {
            return Some(Chore::Absorb);
        }
        (!is_at_a_loss).then_some(Chore::Choose)
    }

    pub fn do_chore(&self, state: &mut Guard<'_>, keeper: &mut Keeper, chore: Chore) -> IoResult {
        keeper.audited_last = chore == Chore::Audit;
        if !keeper.audited_last {
            keeper.absorbed_last = chore == Chore::Absorb;
        }
        state.agenda.turns += 1;
        let start = self.now(state).filter(|_| self.is_short_of_room(state));
        match chore {
            Chore::Checkpoint => self.checkpoint_step(state, &mut keeper.checkpoint)?,
            Chore::Absorb => self.absorb_step(state)?,
            Chore::Begin(job) => keeper.mover.begin(state, job),
            Chore::Choose => match self.choose_victim(state) {
                Some(victim) => keeper.mover.begin(state, Job::Empty(victim)),
                None => state.agenda.no_victim_at = Some(state.segments.changes),
            },
            Chore::Move => self.move_step(state, &mut keeper.mover)?,
            Chore::Audit => self.audit_step(state)?,
            Chore::Remedy(remedy) => self.apply_remedy(state, remedy),
        }
        if let Some((start, end)) = start.zip(self.now(state)) {
            state.agenda.throttle.count_work(end.saturating_sub(start));
        }
        Ok(())
    }

    /// How many leaves one step may make dirty.
    fn leaves_in_step(&self, map: &Map) -> usize {
        (self.limits.dirty_extents / map.leaf_size() / 2).clamp(1, ABSORB_LEAVES)
    }

    fn absorb_step(&self, state: &mut Guard<'_>) -> IoResult {
        if state.agenda.absorbing.is_none() {
            state.agenda.replaced = 0;
        }
        let from = state.agenda.absorbing.unwrap_or_default();
        let most_extents = ABSORB_EXTENTS.min(self.limits.dirty_extents / 2);
        let ranges = state
            .map
            .to_absorb(from, self.leaves_in_step(&state.map), most_extents);
        state.agenda.absorbing = ranges.last().map(|(blocks, _)| blocks.end);
        let stored: Vec<_> = ranges.iter().filter_map(|(_, at)| *at).collect();
        let loaded = self.load_leaves(state, &stored)?;
        (ranges.iter()).for_each(|(blocks, _)| state.absorb(blocks, &loaded));
        Ok(())
    }

    /// Brings the segments' counts of live blocks up to date.
    fn absorb_all(&self, state: &mut Guard<'_>) -> IoResult {
        self.wait_until(state, |state| state.agenda.absorbing.is_none())?;
        (state.agenda.absorbing, state.agenda.replaced) = (Some(VolumeBlock(0)), 0);
        self.wait_until(state, |state| state.agenda.absorbing.is_none())
    }

    /// Returns once a checkpoint that began after this call is durable.
    pub fn checkpoint(&self, state: &mut Guard<'_>) -> IoResult {
        let wanted = state.agenda.checkpoints.want();
        self.wait_until(state, |state| state.agenda.checkpoints.is_done(wanted))
    }

    /// Has the damage that reads have met repaired: in the background, if there is a thread.
    pub fn repair(&self) -> IoResult {
        self.met_damage.store(false, Relaxed);
        let state = &mut self.state.lock();
        let is_seen_to = |state: &State| state.agenda.has_threads || state.damaged.is_empty();
        self.wait_if_room(state, is_seen_to).map(drop)
    }

    /// Takes one step of the work that can wait for clients to pause. Tells whether there was any.
    pub fn use_idle_time(&self) -> IoResult<bool> {
        let state = &mut self.state.lock();
        state.agenda.is_idle = true;
        let chore = self.next_chore(state);
        state.agenda.is_idle = false;
        let busy = chore.is_some_and(|chore| self.do_turn(state, chore, Turn::Awaited));
        state.check().map(|()| busy)
    }
}
