//! Opening, recovering and closing the engine.

use std::sync::Arc;

use super::format::blob;
use super::format::root::Root;
use super::load::load;
use super::losses::split_joined_losses;
use super::plan::LogPlan;
use super::prefill::prefill;
use super::scheduler::Scheduler;
use super::segment::{Kind, Segment};
use super::state::{Guard, Phase, State};
use super::store::Store;
use super::tail::Tail;
use crate::base::error::{IoError, IoResult};
use crate::base::marks::{Branch, reached};
use crate::base::policy::SharedPolicies;
use crate::member::{Member, Members};

/// The newest root. A member whose own is older than any power cut explains is dropped.
pub fn newest_root(members: &Members, plan: &LogPlan) -> IoResult<Root> {
    let newest = |(member, copies): (_, Vec<Option<Root>>)| {
        Some((
            member,
            copies
                .into_iter()
                .flatten()
                .max_by_key(|root| root.generation)?,
        ))
    };
    let roots: Vec<_> = Root::read_all(members, plan.salt)
        .into_iter()
        .filter_map(newest)
        .collect();
    let newest = choose_history(members, &roots)?;
    for (member, own) in roots
        .iter()
        .filter(|(member, _)| member.failure().is_none())
    {
        let is_old = own.generation + 1 < newest.generation && member.is_whole();
        if is_old && members.lost() < members.outline.parity {
            reached(Branch::OldCopyDropped);
            member.fail("it has missed writes, so it may be an old copy of the member");
        }
    }
    Ok(newest.clone())
}

/// The newest root of the only history that has enough members here. Those of another are dropped.
fn choose_history<'a>(members: &Members, roots: &'a [(&Member, Root)]) -> IoResult<&'a Root> {
    let newest_of =
        |some: &[&'a (&Member, Root)]| some.iter().map(|it| &it.1).max_by_key(|it| it.generation);
    let all: Vec<_> = roots.iter().collect();
    let newest = newest_of(&all).ok_or(IoError::Corrupt("root"))?;
    // A member that is catching up may still have a root that a power cut left on it alone.
    let whole = all.into_iter().filter(|(member, _)| member.is_whole());
    let (others, ours): (Vec<_>, Vec<_>) = whole.partition(|it| newest.contradicts(&it.1));
    let Some(rival) = newest_of(&others) else {
        return Ok(newest);
    };
    let can_spare = |some: &Vec<_>| members.lost() + some.len() <= members.outline.parity;
    let (chosen, strays) = match [&others, &ours].map(can_spare) {
        [true, false] => (newest, others),
        [false, true] => (rival, ours),
        _ => {
            let names = |some: Vec<&(&Member, _)>| {
                some.iter()
                    .map(|it| it.0.disk.name())
                    .collect::<Vec<_>>()
                    .join(", ")
            };
            let (ours, others) = (names(ours), names(others));
            return Err(IoError::Failed(format!(
                "[{ours}] and [{others}] were written apart, so give only one of the two"
            )));
        }
    };
    for (member, _) in strays {
        member.dismiss("it is a copy from another history of the array");
    }
    Ok(chosen)
}

/// Opens from a root. The default one gives an engine that holds nothing.
pub fn at(
    members: &Arc<Members>,
    plan: &LogPlan,
    policies: &SharedPolicies,
    root: Root,
) -> IoResult<Scheduler> {
    members
        .working()
        .for_each(|(_, member)| member.cache.tolerate_short_zones());
    let limits = plan.limits(&members.outline, &plan.shape);
    let read = |home: &Segment, at| blob::read(members, home, at, blob::MANIFEST, false).bytes;
    let loaded = load(&members.superblock().records, &limits, root, &read);
    let mut loaded = loaded.ok_or(IoError::Corrupt("manifest"))?;
    loaded.state.policies = policies.clone();
    let scheduler = Scheduler::new(Store::new(members, plan), loaded.state);
    let (mut tail, mut ends) = (Tail::default(), Vec::new());
    for (segment, row) in loaded.growing {
        let end = tail.read_on(&scheduler.store, &segment, row)?;
        ends.push((segment.id, end));
        // Nothing tells how much of that a member has that is not here.
        for column in (0..segment.width()).filter(|_| end > row) {
            segment.set_absent(column, segment.column(members, column).is_none());
        }
    }
    let mut state = scheduler.lock();
    tail.apply(&mut state);
    ends.into_iter()
        .for_each(|(id, end)| state.segments.end_append(id, end));
    state.segments.close_all(|_| true);
    if members.outline.prefilled && state.root.generation == 0 {
        prefill(&scheduler.store, &mut state)?;
    }
    if loaded.has_joined_losses {
        split_joined_losses(&scheduler.store, &mut state)?;
    }
    // Whatever is pending may hide blocks that still count as live.
    let hidden = if state.map.pending_count() > 0 {
        limits.capacity
    } else {
        0
    };
    state.schedule.count_replaced(hidden);
    drop(state);
    Ok(scheduler)
}

/// Makes whole what opening found, and commits nothing. Gives `false` if a member has failed
/// since opening that a torn stripe may have needed.
pub fn begin_recovery(scheduler: &Scheduler, lost_at_open: usize) -> IoResult<bool> {
    // The root may have reached only one member, and what it frees is about to be used.
    if damaged_roots(scheduler) > 0 {
        let root = scheduler.lock().root.clone();
        root.write(&scheduler.store.members)?;
    }
    let state = &mut scheduler.lock();
    let was_whole = state.torn.is_empty();
    copy_torn(scheduler, state)?;
    // If bad zones left no room, their drive goes now. After the checkpoint, a torn block that
    // needs it could no longer go back to its flushed value.
    let worst = state.segments.worst_member(&scheduler.store.members);
    if let Some(slot) = worst.filter(|_| !state.torn.is_empty()) {
        state.segments.do_without(&scheduler.store.members, slot);
    }
    Ok(was_whole || scheduler.store.members.lost() <= lost_at_open)
}

/// Makes durable what opening found.
pub fn finish_recovery(scheduler: &Scheduler) -> IoResult {
    let state = &mut scheduler.lock();
    (state.phase, state.read_from_torn) = (Phase::Running, None);
    state.torn_trims.clear();
    scheduler.checkpoint(state)?;
    // What is still torn lacks its redundancy, so it goes before any client's write.
    scheduler
        .wait_if_room(state, |state| state.torn.is_empty())
        .map(drop)
}

/// Copies the torn stripes as far as there is room. The rest are left to cleaning.
pub fn copy_torn(scheduler: &Scheduler, state: &mut Guard<'_>) -> IoResult {
    state.phase = Phase::Recovering;
    if !scheduler.wait_if_room(state, |state| state.torn.is_empty())? {
        reached(Branch::NoRoomForTorn);
        state.schedule.forget_lack_of_room();
    }
    for at in state.torn.clone() {
        state.damaged.insert(at);
        state.segments.condemn(at.0);
    }
    Ok(())
}

/// Counts the copies of the root that are bad or old.
pub fn damaged_roots(scheduler: &Scheduler) -> u64 {
    let generation = scheduler.lock().root.generation;
    let is_current = |root: &Root| root.generation >= generation;
    let roots = Root::read_all(&scheduler.store.members, scheduler.store.salt);
    (roots.iter().flat_map(|(_, copies)| copies))
        .filter(|root| !root.as_ref().is_some_and(is_current))
        .count() as u64
}

/// Writes out everything, and leaves a checkpoint after which there is nothing to read on.
/// What finds no room stays in the buffers, for the next engine to take over.
pub fn close(scheduler: &Scheduler) -> IoResult {
    let state = &mut scheduler.lock();
    state.buffers.seal_all();
    scheduler.wait_if_room(state, |state| state.buffers.blocks() == 0)?;
    state.phase = Phase::Closing;
    let State { schedule, map, .. } = &mut **state;
    schedule.absorb_if_cheap(&scheduler.store.limits, map);
    scheduler.wait_until(state, |state| state.schedule.is_between_tasks())?;
    state
        .segments
        .close_all(|entry| entry.segment.kind != Kind::Map);
    scheduler.checkpoint(state)
}
