//! Taking back a member that was away, so that a rebuild copies only what it missed.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::assemble::has_diverged;
use super::change_members::{MemberChange, change_members};
use super::rebuild::{target_failed, unsuitable};
use super::shared::{Inner, Shared};
use crate::base::error::ManageError;
use crate::base::marks::{Branch, reached};
use crate::base::units::Slot;
use crate::catalog::plan::Plan;
use crate::member::superblock::{SlotState, Superblock};
use crate::member::{Disk, Geometry, Member};

pub(super) fn rejoin(array: &Shared, disk: Disk) -> Result<usize, ManageError> {
    let _joining = array.joining.lock();
    let (slot, member) = recognise(&array.inner.read(), disk)?;
    array.work(|_, engine| {
        let elastic = engine.elastic();
        elastic.inspect(|it| it.expect_return(slot, &member));
        member
            .failure()
            .map_or(Ok(()), |_| Err(target_failed(&member)))
    })?;
    array.command(|inner| {
        let change = MemberChange {
            returning: Some((slot, Arc::new(member))),
            ..MemberChange::of(inner.plan.clone())
        };
        change_members(array, inner, change)
    })?;
    Ok(slot.0)
}

/// The slot that a drive had, and the drive as the member for it.
fn recognise(inner: &Inner, disk: Disk) -> Result<(Slot, Member), ManageError> {
    let refusal = |reason: &dyn std::fmt::Display| unsuitable(&disk, reason);
    let (members, current) = (&inner.members, inner.members.superblock());
    if inner.plan.shape().is_none() {
        return Err(refusal(
            &"only on `log` of format 3 or 4 can a drive catch up, so it needs a whole rebuild",
        ));
    }
    let geometry = Geometry::of(&disk.drive).map_err(|error| refusal(&error))?;
    let found =
        Superblock::<Plan>::read(&disk.drive, &geometry).map_err(|error| refusal(&error))?;
    let present = found.and_then(|(own_slot, own)| {
        let is_its = own.array == current.array && own.plan.is_kin(&inner.plan);
        let id = own.records[own_slot.0].id;
        (is_its && !current.notes.disagree_on(id, &own.notes)).then_some(())?;
        Some((
            current.records.iter().position(|record| record.id == id)?,
            own,
        ))
    });
    let (slot, own) = present.ok_or_else(|| refusal(&"it is not one of the array's members"))?;
    let (record, dropped) = (current.records[slot], members.slots[slot].as_deref());
    if members.get(Slot(slot)).is_some() {
        return Err(refusal(&format_args!("member {slot} is there already")));
    }
    if record.state == SlotState::Dismissed || dropped.is_some_and(|it| it.is_dismissed()) {
        return Err(refusal(
            &"it was dropped for good, so it needs a whole rebuild",
        ));
    }
    let has_run_on = record.state.is_out() && own.epoch > current.epoch;
    let has_strayed = current.lineage.has_strayed(&record, &own.lineage);
    if has_run_on || has_strayed || has_diverged(&own.records, &current.records) {
        reached(Branch::RejoinRefused);
        return Err(refusal(
            &"it has run in another half of the array, so it needs a whole rebuild",
        ));
    }
    (inner.plan.check(Slot(slot), &geometry)).map_err(|reason| refusal(&reason))?;
    let (footprint, counters) = (
        inner.plan.footprint_of(Slot(slot)),
        members.counters.clone(),
    );
    let member = Member::new(
        (disk, geometry),
        record.id,
        footprint,
        members.unit,
        counters,
    );
    let errors = dropped.map_or(record.errors, |dropped| dropped.errors.load(Relaxed));
    member.errors.store(errors, Relaxed);
    member.record_rebuilt(0);
    member.cache.tolerate_short_zones();
    // What its cache still holds must be on the medium before it is looked at.
    member.cache.assume_unflushed();
    match member.flush() {
        Ok(()) => Ok((Slot(slot), member)),
        Err(_) => Err(target_failed(&member)),
    }
}
