//! Setting the array's target, and moving towards it.
//!
//! A change of shape begins by putting the new shape in the superblocks. New data has it from then
//! on, and old data is moved. When all has moved, the superblocks change again: only then does the
//! volume grow, a second parity count, or a drive leave. `copy.rs` has replacements.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::change_members::{MemberChange, change_members};
use super::copy::{Copying, begin_copy, cancel_copy, hand_over};
use super::create::format_member;
use super::goal::{
    Decision, Forecast, Goal, Offer, decide, identity_of, not_whole, refused, slot_of, way_back,
};
use super::rebuild::{Progress, rebuild, start_rebuild, target_failed};
use super::shared::Shared;
use super::target::{Next, Ticket, Wait, needed};
use crate::base::error::{IoError, ManageError};
use crate::base::marks::{Branch, reached};
use crate::base::units::{BLOCK_BYTES, BLOCK_SIZE, Slot};
use crate::catalog::plan::Plan;
use crate::member::notes::Identity;
use crate::member::{Member, MemberId, Members};
use crate::storage::engine::Engine;
use crate::storage::shape::{Elastic, Moved};

pub(super) fn begin(array: &Shared, goal: &Goal) -> Result<(Ticket, Forecast), ManageError> {
    let _joining = array.joining.lock();
    let (decision, forecast) = decide(&array.inner.read(), goal)?;
    Ok((carry_out(array, decision)?, forecast))
}

/// The caller holds `joining`.
fn carry_out(array: &Shared, decision: Decision) -> Result<Ticket, ManageError> {
    match decision {
        Decision::Resume => return set_paused(array, false),
        Decision::Reshape(plan, offers) => begin_move(array, *plan, offers)?,
        Decision::Copy(slot, offer, resumed) => begin_copy(array, slot, offer, resumed)?,
        // This leaves the change under way as it is.
        Decision::Rebuild(slot, offer) => {
            offer.map_or(Ok(()), |offer| start_rebuild(array, slot, offer))?;
            let member = identity_of(&array.inner.read().members, slot.0)?;
            let tickets = &mut *array.tickets.lock();
            let ticket = tickets.issue();
            tickets.reached.push((ticket, Some(member)));
            return Ok(ticket);
        }
    }
    Ok(array.tickets.lock().renew())
}

fn require_change(array: &Shared) -> Result<(), ManageError> {
    match array.next()? {
        Next::Nothing => Err(refused("no change is under way")),
        _ => Ok(()),
    }
}

pub(super) fn pause(array: &Shared, is_paused: bool) -> Result<Ticket, ManageError> {
    let _joining = array.joining.lock();
    require_change(array)?;
    set_paused(array, is_paused)
}

fn set_paused(array: &Shared, is_paused: bool) -> Result<Ticket, ManageError> {
    if array.inner.read().members.notes(|notes| notes.is_paused()) != is_paused {
        array.work(|members, _| {
            members.notes(|notes| notes.set_paused(is_paused));
            members.publish(true)
        })?;
    }
    Ok(array.tickets.lock().current)
}

pub(super) fn cancel(array: &Shared) -> Result<Ticket, ManageError> {
    let _joining = array.joining.lock();
    require_change(array)?;
    turn_back(array)
}

/// The caller holds `joining`.
fn turn_back(array: &Shared) -> Result<Ticket, ManageError> {
    if array.inner.read().plan.change().is_some() {
        let decision = way_back(&array.inner.read())?;
        return carry_out(array, decision);
    }
    cancel_copy(array)?;
    let tickets = &mut *array.tickets.lock();
    let ticket = tickets.renew();
    tickets.reach(None);
    Ok(ticket)
}

pub(super) fn has_reached(array: &Shared, ticket: Ticket) -> bool {
    // A change ends and is noted under this lock.
    let _joining = array.joining.lock();
    let found = array
        .tickets
        .lock()
        .reached
        .iter()
        .copied()
        .find(|it| it.0 == ticket);
    found.is_some_and(|(_, member)| {
        let members = &array.inner.read().members;
        member.is_none_or(|it| member_of(members, it).is_some_and(|it| it.is_whole()))
    })
}

/// Whether the last change has ended without reaching its target.
fn is_abandoned(array: &Shared) -> bool {
    let _joining = array.joining.lock();
    let is_over = matches!(array.next(), Ok(Next::Nothing));
    let tickets = array.tickets.lock();
    is_over && tickets.reached.iter().all(|it| it.0 != tickets.current)
}

fn member_of(members: &Members, identity: Identity) -> Option<&Member> {
    members.get(slot_of(members, identity).ok()?)
}

/// Whether a drive that was asked to replace a member is being rebuilt.
fn awaits_rebuild(array: &Shared) -> bool {
    let awaited: Vec<_> = (array.tickets.lock().reached.iter().filter_map(|it| it.1)).collect();
    let members = &array.inner.read().members;
    members.lost() > 0
        && awaited
            .iter()
            .any(|&it| member_of(members, it).is_some_and(|it| !it.is_whole()))
}

fn begin_move(array: &Shared, plan: Plan, offers: Vec<Offer>) -> Result<(), ManageError> {
    // Making room and emptying drives take long, so clients carry on meanwhile.
    let newcomers = array.work(|members, engine| {
        make_room(engine, &plan)?;
        let slots = (members.slots.len()..).map(Slot);
        let formatted = slots.zip(offers).map(|(slot, drive)| {
            let (footprint, counters) = (plan.footprint_of(slot), members.counters.clone());
            let member = Member::new(drive, MemberId::random(), footprint, members.unit, counters);
            match format_member(&plan, slot, &member, false) {
                Ok(()) => Ok(Arc::new(member)),
                Err(_) => Err(target_failed(&member)),
            }
        });
        formatted.collect::<Result<_, _>>()
    })?;
    array.command(|inner| {
        make_room(&*inner.engine, &plan)?;
        let lowers_parity = plan.outline.parity < inner.plan.outline.parity;
        let change = MemberChange {
            newcomers,
            needed: if lowers_parity {
                inner.members.data_slots().collect()
            } else {
                needed(&plan)
            },
            sets_target: true,
            ..MemberChange::of(plan)
        };
        change_members(array, inner, change)?.map_or(Ok(()), |lost| Err(not_whole(lost.0)))
    })
}

pub(super) fn reshape(
    array: &Shared,
    mut watch: impl FnMut(Progress) -> ControlFlow<()>,
) -> Result<bool, ManageError> {
    let (mut copying, mut bytes, mut failure) = (Copying::default(), 0, None);
    let has_target = !matches!(array.next()?, Next::Nothing);
    loop {
        let next = array.next()?;
        let is_rebuilding = |slot| array.inner.read().members.get(Slot(slot)).is_some();
        if awaits_rebuild(array)
            || matches!(next, Next::Wait(Wait::Member(slot)) if is_rebuilding(slot))
        {
            if rebuild(array, &mut watch)? {
                continue;
            }
            return Ok(false);
        }
        let step = match next {
            Next::Nothing if has_target && is_abandoned(array) => {
                return Err(refused(
                    "the member was not copied: another drive has taken its place meanwhile",
                ));
            }
            Next::Nothing => return failure.map_or(Ok(true), Err),
            Next::Wait(Wait::Paused) => return Ok(false),
            Next::Wait(Wait::Member(slot)) => return Err(not_whole(slot)),
            Next::Wait(Wait::Replacement) => {
                return Err(refused(
                    "the new drive is not here: give it with the members, or cancel",
                ));
            }
            Next::TurnBack(_) => {
                let _joining = array.joining.lock();
                if let Next::TurnBack(cause) = array.next()? {
                    reached(Branch::TurnedBack);
                    log::warn!("the change turns back: {cause}");
                    failure = turn_back(array).map(|_| Some(cause))?;
                }
                None
            }
            Next::HandOver => hand_over(array).map(|()| None)?,
            Next::Copy => copying.step(array)?,
            Next::Move => match array.work(|_, engine| move_some(engine))? {
                Moved::Some { blocks, fraction } => Some((blocks, fraction)),
                Moved::All { .. } => finish_move(array).map(|()| None)?,
            },
        };
        if let Some((blocks, fraction)) = step {
            bytes += blocks * BLOCK_BYTES;
            if watch(Progress { fraction, bytes }).is_break() {
                return copying.record(array).map(|()| false);
            }
        }
    }
}

/// Ends the change of shape, unless something has come in between.
fn finish_move(array: &Shared) -> Result<(), ManageError> {
    let _joining = array.joining.lock();
    let departed = array.command(|inner| {
        let is_due = matches!(Next::of(&inner.plan, &inner.members), Next::Move);
        let plan = match is_due.then(|| move_some(&*inner.engine)).transpose()? {
            Some(Moved::All { shortfall }) => inner.plan.finished(shortfall),
            _ => None,
        };
        let Some(plan) = plan else {
            return Ok::<_, ManageError>(Vec::new());
        };
        let (old, members) = (inner.plan.clone(), inner.members.slots.clone());
        let vacated = old.shape().map(|it| it.leaving).unwrap_or_default();
        let change = MemberChange {
            vacated,
            needed: needed(&old),
            ..MemberChange::of(plan)
        };
        if change_members(array, inner, change)?.is_some() {
            return Ok(Vec::new());
        }
        array.tickets.lock().reach(None);
        let departed = |slot: Slot| Some((old.clone(), slot, members[slot.0].clone()?));
        Ok(vacated.iter().filter_map(departed).collect())
    })?;
    for (plan, slot, member) in departed {
        // If this fails, the drive is only turned away as stale instead of as blank.
        let _ = if plan.newcomers().has(slot) {
            format_member(&plan, slot, &member, false)
        } else {
            member.write_superblock(&[0; BLOCK_SIZE])
        };
    }
    Ok(())
}

fn make_room(engine: &dyn Engine, plan: &Plan) -> Result<(), ManageError> {
    let pair = engine.elastic().zip(plan.shape());
    match pair.map(|(elastic, shape)| elastic.make_room(shape)) {
        Some(Ok(true)) => Ok(()),
        None | Some(Ok(false) | Err(IoError::NoSpace)) => Err(refused(
            "too few zones can be freed to start moving data: trim part of the volume",
        )),
        Some(Err(error)) => Err(error.into()),
    }
}

fn move_some(engine: &dyn Engine) -> Result<Moved, ManageError> {
    let elastic = engine.elastic();
    Ok(elastic.map_or(Ok(Moved::All { shortfall: 0 }), Elastic::move_some)?)
}
