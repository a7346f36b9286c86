//! Hot spares: checked at the start, and taken for a member that is gone or ailing.

use super::{Event, Host};
use crate::{Array, Health, ManageError, MemberState, Status};

/// Lets go of the spares that could take no member's place.
pub fn check(array: &Array, host: &impl Host) {
    for spare in host.spares() {
        if let Err(error) = array.check_spare(spare.as_ref()) {
            host.notify(Event::SpareUnusable(&spare, &error));
        }
    }
}

pub fn are_wanted(status: &Status) -> bool {
    status.state == Health::Degraded && !status.vacancies().is_empty()
}

/// Gives empty slots to spares. One that is too small for them is `declined`, and waits for another.
pub fn fill_vacancies(array: &Array, host: &impl Host, declined: &mut Vec<String>) {
    for spare in host.spares() {
        if declined.contains(&spare.as_ref().name) {
            continue;
        }
        // The member may only be the first of a whole enclosure.
        array.probe();
        if !are_wanted(&array.status()) {
            return;
        }
        let spare = host.reopen(spare);
        host.notify(Event::Changing);
        match array.begin_rebuild(spare.as_ref().clone()) {
            Ok(slot) => {
                host.notify(Event::Joined(vec![spare]));
                host.notify(Event::SpareTaken(slot));
            }
            Err(error) => {
                judge(array, host, &spare, &error);
                declined.push(spare.as_ref().name.clone());
            }
        }
    }
}

/// The slot of a member that ails, if the array is free to replace it.
pub fn ailing_member(status: &Status) -> Option<usize> {
    let is_free = status.state == Health::Clean && status.reshaping.is_none();
    let mut members = status.members.iter();
    let found =
        members.find(|it| is_free && it.state == MemberState::Active && it.ailing.is_some());
    found.map(|member| member.slot)
}

/// Has a spare replace a member while that still works. Gives `false` if spares were tried in vain.
pub fn replace(array: &Array, host: &impl Host, slot: usize) -> bool {
    let spares = host.spares();
    let has_none = spares.is_empty();
    for spare in spares.into_iter().map(|spare| host.reopen(spare)) {
        let disk = spare.as_ref().clone();
        host.notify(Event::Changing);
        if let Err(error) = array.begin_replace(slot, disk.clone()) {
            judge(array, host, &spare, &error);
            continue;
        }
        host.notify(Event::Joined(vec![spare]));
        host.notify(Event::SpareReplaces(slot, disk.name()));
        return true;
    }
    has_none
}

/// Gives up a spare that could not join if the fault is its own, and otherwise keeps it.
fn judge<H: Host>(array: &Array, host: &H, spare: &H::Drive, error: &ManageError) {
    let is_faulty = match error {
        ManageError::TargetFailed(_) => true,
        ManageError::Unsuitable { .. } => array.check_spare(spare.as_ref()).is_err(),
        _ => false,
    };
    if is_faulty {
        host.notify(Event::SpareUnusable(spare, error));
    } else {
        log::warn!("not taking the hot spare {}: {error}", spare.as_ref().name);
    }
}
