//! Taking back a member that was away, so that a rebuild copies only what it missed.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::assemble::has_diverged;
use super::reseat::Reseating;
use super::upkeep::{target_failed, unsuitable};
use super::{Array, Inner};
use crate::base::error::ManageError;
use crate::base::marks::{Branch, reached};
use crate::base::units::Slot;
use crate::catalog::plan::Plan;
use crate::member::superblock::{SeatState, Superblock};
use crate::member::{Disk, Geometry, Member};

impl Array {
    /// Gives a member that was missing or dropped its slot again, without erasing it, and returns the
    /// slot. [`Array::rebuild`] then copies what it has missed. Until then it is not trusted for that.
    ///
    /// This needs `log` of format 3. A member that [`Array::fail_member`] dropped is refused.
    pub fn rejoin(&self, disk: Disk) -> Result<usize, ManageError> {
        let _joining = self.joining.lock();
        let (slot, member) = recognise(&self.inner.read(), disk)?;
        self.work(|_, engine| {
            let elastic = engine.elastic();
            elastic.inspect(|it| it.expect_return(slot, &member));
            member
                .failure()
                .map_or(Ok(()), |_| Err(target_failed(&member)))
        })?;
        self.command(|inner| {
            let change = Reseating {
                returning: Some((slot, Arc::new(member))),
                ..Reseating::of(inner.plan.clone())
            };
            self.reseat(inner, change)
        })?;
        Ok(slot.0)
    }
}

/// The slot that a drive had, and the drive as the member for it.
fn recognise(inner: &Inner, disk: Disk) -> Result<(Slot, Member), ManageError> {
    let refusal = |reason: &dyn std::fmt::Display| unsuitable(&disk, reason);
    let (members, current) = (&inner.members, inner.members.superblock());
    if inner.plan.shape().is_none() {
        return Err(refusal(
            &"only on `log` of format 3 can a drive catch up, so it needs a whole rebuild",
        ));
    }
    let geometry = Geometry::of(&disk.drive).map_err(|error| refusal(&error))?;
    let found =
        Superblock::<Plan>::read(&disk.drive, &geometry).map_err(|error| refusal(&error))?;
    let seated = found.and_then(|(own_slot, own)| {
        let is_its = own.array == current.array && own.plan.is_kin(&inner.plan);
        let id = is_its.then_some(own.seats[own_slot.0].id)?;
        Some((current.seats.iter().position(|seat| seat.id == id)?, own))
    });
    let (slot, own) = seated.ok_or_else(|| refusal(&"it is not one of the array's members"))?;
    let (seat, dropped) = (current.seats[slot], members.slots[slot].as_deref());
    if members.get(Slot(slot)).is_some() {
        return Err(refusal(&format_args!("member {slot} is there already")));
    }
    if seat.state == SeatState::Dismissed || dropped.is_some_and(Member::is_dismissed) {
        return Err(refusal(
            &"it was dropped for good, so it needs a whole rebuild",
        ));
    }
    let has_run_on = seat.state.is_out() && own.epoch > current.epoch;
    let has_strayed = current.lineage.has_strayed(&seat, &own.lineage);
    if has_run_on || has_strayed || has_diverged(&own.seats, &current.seats) {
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
    let member = Member::new((disk, geometry), seat.id, footprint, members.unit, counters);
    let errors = dropped.map_or(seat.errors, |dropped| dropped.errors.load(Relaxed));
    member.errors.store(errors, Relaxed);
    member.record_rebuilt(0);
    member.tolerate_short_zones();
    // What its cache still holds must be on the medium before it is looked at.
    member.assume_unflushed();
    match member.flush() {
        Ok(()) => Ok((Slot(slot), member)),
        Err(_) => Err(target_failed(&member)),
    }
}
