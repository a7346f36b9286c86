//! Hot spares: checked at the start, and taken for a member that is gone or ailing.

use super::{Event, Host};
use crate::{
    Array, Disk, DiskError, Goal, Health, ManageError, MemberState, MemberStatus, Status, Wait,
    identify,
};

/// Lets go of the spares that could take no member's place.
pub fn check(array: &Array, host: &impl Host) {
    for spare in host.spares() {
        if let Err(error) = check_one(array, spare.as_ref()) {
            host.notify(Event::SpareUnusable(&spare, &error));
        }
    }
}

/// A member of another array is never a spare, whatever the host says.
fn check_one(array: &Array, spare: &Disk) -> Result<(), ManageError> {
    let is_foreign = match identify(spare.drive()) {
        Ok(label) => label.is_some_and(|it| it.uuid != array.status().uuid),
        Err(error) => matches!(
            error,
            DiskError::NewerVersion(_) | DiskError::UnknownFeature { .. }
        ),
    };
    if is_foreign {
        let (disk, reason) = (spare.name.clone(), "it is a member of another array".into());
        return Err(ManageError::Unsuitable { disk, reason });
    }
    array.check_spare(spare)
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
        let disk = spare.as_ref();
        match check_one(array, disk).and_then(|()| array.begin_rebuild(disk.clone())) {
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

/// A member that ails, if the array is free to replace it.
pub fn ailing_member(status: &Status) -> Option<&MemberStatus> {
    let change = status.reshaping.as_ref();
    let is_free =
        status.state == Health::Clean && change.is_none_or(|it| it.wait == Some(Wait::Replacement));
    (status.members.iter())
        .find(|it| is_free && it.state == MemberState::Active && it.ailing.is_some())
}

/// Has a spare replace a member while that still works. Gives `false` if spares were tried in vain.
pub fn replace(array: &Array, host: &impl Host, member: &MemberStatus) -> bool {
    let spares = host.spares();
    let has_none = spares.is_empty();
    for spare in spares.into_iter().map(|spare| host.reopen(spare)) {
        let disk = spare.as_ref().clone();
        host.notify(Event::Changing);
        let goal = Goal::Replace(member.identity, disk.clone());
        if let Err(error) = check_one(array, &disk).and_then(|()| array.begin(&goal)) {
            judge(array, host, &spare, &error);
            continue;
        }
        host.notify(Event::Joined(vec![spare]));
        host.notify(Event::SpareReplaces(member.slot, disk.name()));
        return true;
    }
    has_none
}

/// Gives up a spare that could not join if the fault is its own, and otherwise keeps it.
fn judge<H: Host>(array: &Array, host: &H, spare: &H::Drive, error: &ManageError) {
    let is_faulty = match error {
        ManageError::TargetFailed(_) => true,
        ManageError::Unsuitable { .. } => check_one(array, spare.as_ref()).is_err(),
        _ => false,
    };
    if is_faulty {
        host.notify(Event::SpareUnusable(spare, error));
    } else {
        log::warn!("not taking the hot spare {}: {error}", spare.as_ref().name);
    }
}
