//! Which task the worker takes next. This only looks at the state.

use super::mover::Relocation;
use super::no_room::Remedy;
use crate::engines::log::segment::Kind;
use crate::engines::log::segments::Stage;
use crate::engines::log::space::Space;
use crate::engines::log::state::{Phase, State};
use crate::engines::log::store::Store;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Task {
    /// Begins one, or takes its next step.
    Checkpoint,
    Absorb,
    Begin(Relocation),
    /// Picks a segment to clean.
    Choose,
    /// Takes the next step of the relocation that has begun.
    Move,
    /// Begins an audit of the map, or takes its next step.
    Audit,
    /// Makes room where cleaning cannot.
    Remedy(Remedy),
}

/// What the worker should do now. `None` also while it is doing something.
pub fn next_task(store: &Store, state: &mut State) -> Option<Task> {
    state.segments.reclaim();
    (!state.schedule.worker.is_taken && state.check().is_ok()).then_some(())?;
    let (unfinished, last_turn) = (state.schedule.unfinished, &state.schedule.last_turn);
    let is_moving = unfinished.relocation;
    match state.phase {
        Phase::Opened => return None,
        Phase::Recovering if is_moving => return Some(Task::Move),
        Phase::Recovering => {
            let torn = state.torn.first().filter(|_| !state.has_no_victim());
            return torn.map(|&at| Task::Begin(Relocation::Repair(at)));
        }
        Phase::Running | Phase::Closing => {}
    }
    if unfinished.checkpoint {
        return Some(Task::Checkpoint);
    }
    // Between finding blocks live and moving them, the leaves must stay as they are.
    if unfinished.live_blocks {
        return Some(Task::Move);
    }
    let has_reserve = state.segments.free_soon() >= state.limits.reserve;
    if (has_reserve || !is_moving) && needs_checkpoint(state) {
        return Some(Task::Checkpoint);
    }
    let may_absorb = state.map.dirty_count() < state.limits.dirty_extents && needs_absorbing(state);
    let cleaning = if is_moving {
        Some(Task::Move)
    } else {
        next_relocation(state)
    };
    // Cleaning may add extents faster than absorbing takes them in every other turn.
    let is_its_turn =
        !last_turn.absorbed || 2 * state.map.pending_count() > 3 * state.limits.pending_extents;
    // Absorbing makes the map grow, so it waits while zones are short. But every manifest holds
    // what is pending, and the reserve allows for only four times its limit.
    let must_wait = !has_reserve && state.map.pending_count() <= 3 * state.limits.pending_extents;
    let task = match cleaning {
        Some(_) if may_absorb && !must_wait && is_its_turn => Some(Task::Absorb),
        None if may_absorb => Some(Task::Absorb),
        cleaning => cleaning,
    };
    let may_audit = state.phase == Phase::Running && state.schedule.audits.is_owed();
    match task {
        _ if may_audit && !last_turn.audited => Some(Task::Audit),
        None if may_audit => Some(Task::Audit),
        None => Remedy::next(store, state).map(Task::Remedy),
        task => task,
    }
}

fn needs_checkpoint(state: &State) -> bool {
    let (schedule, limits) = (&state.schedule, &state.limits);
    let is_asked = schedule.checkpoints.is_due() || state.map.dirty_count() >= limits.dirty_extents;
    let suits_idle =
        state.segments.has_emptied() || schedule.new_rows >= limits.checkpoint_rows / 8;
    is_asked
        || (state.phase == Phase::Running
            && (schedule.new_rows >= limits.checkpoint_rows
                || schedule.new_extents >= limits.pending_extents.max(limits.leaf_extents)
                || Space(state).provisions().is_urgent
                || (schedule.is_idle && suits_idle)
                || state
                    .segments
                    .condemned()
                    .any(|entry| entry.segment.kind == Kind::Map)))
}

fn needs_absorbing(state: &State) -> bool {
    let is_due = state.map.pending_count() > state.limits.pending_extents
        || (state.schedule.is_idle && state.schedule.replaced > 0);
    state.schedule.absorbing.is_some() || (state.phase == Phase::Running && is_due)
}

/// What to repair or clean next, or what must be done before that.
fn next_relocation(state: &State) -> Option<Task> {
    let (segments, limits) = (&state.segments, &state.limits);
    if state.phase != Phase::Running {
        return None;
    }
    let is_stuck = !state.has_stripes_to_write();
    let closed_sync = segments
        .narrow(Kind::Sync)
        .filter(|entry| entry.stage == Stage::Closed && is_stuck);
    let evacuation = segments.condemned().chain(closed_sync).next();
    let repair = state.damaged.first().map(|&at| Relocation::Repair(at));
    let urgent = evacuation
        .map(|entry| Relocation::Empty(entry.segment.id))
        .or(repair);
    // These gain no room, so they must leave the reserve alone.
    if let Some(relocation) = urgent.filter(|_| segments.free() >= limits.reserve) {
        return Some(Task::Begin(relocation));
    }
    let is_short = Space(state).is_short_of_room();
    let can_move = segments.can_take_segment();
    let is_blocked = urgent.is_some() && segments.free_soon() >= limits.reserve;
    let cannot_clean = !can_move || state.has_no_victim();
    // Cleaning takes a narrower segment only if no checkpoint can give it a whole one.
    let needs_zones = cannot_clean || segments.free() <= limits.headroom;
    if segments.has_emptied() && (is_blocked || (is_short && needs_zones)) {
        return Some(Task::Checkpoint);
    }
    if !is_short {
        return None;
    }
    // Live counts lag until what is pending has been absorbed.
    let lag = if cannot_clean {
        0
    } else {
        Space(state).bearable_lag()
    };
    let is_absorbing = state.schedule.absorbing.is_some();
    if state.schedule.replaced > lag
        && !is_absorbing
        && (cannot_clean || segments.free_soon() >= limits.reserve)
    {
        return Some(Task::Absorb);
    }
    (!cannot_clean).then_some(Task::Choose)
}
