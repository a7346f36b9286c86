//! Giving an open array other members or another plan.
//!
//! The engine is closed, the superblocks change, and the engine opens anew. Clients wait meanwhile.

use std::sync::Arc;
use std::sync::atomic::Ordering::Release;

use super::rebuild::target_failed;
use super::shared::{Inner, Shared};
use crate::base::error::{IoResult, ManageError};
use crate::base::units::{BLOCK_BYTES, Slot};
use crate::catalog::plan::Plan;
use crate::member::superblock::Superblock;
use crate::member::{Member, Members, record_of};
use crate::storage::sheet::Slots;

/// What is to change, all at one instant.
pub(super) struct MemberChange {
    pub plan: Plan,
    /// Formatted drives that take the slots after the last.
    pub newcomers: Vec<Arc<Member>>,
    /// Slots that are given up. The last members move into them.
    pub vacated: Slots,
    /// Members that must have come through the closing of the engine whole.
    pub needed: Slots,
    pub sets_target: bool,
    /// A member that takes its own slot again.
    pub returning: Option<(Slot, Arc<Member>)>,
}

impl MemberChange {
    pub fn of(plan: Plan) -> Self {
        Self {
            plan,
            newcomers: Vec::new(),
            vacated: Slots::default(),
            needed: Slots::default(),
            sets_target: false,
            returning: None,
        }
    }
}

/// The caller has the array to itself. If a member that is needed is not whole, this changes nothing
/// and gives its slot.
pub(super) fn change_members(
    array: &Shared,
    inner: &mut Inner,
    change: MemberChange,
) -> Result<Option<Slot>, ManageError> {
    let outcome = array.ending_on_error(inner, |inner| {
        inner.engine.close()?;
        // This also shows up a drive that has died unnoticed.
        inner.members.publish(true)?;
        let mut needed = inner
            .members
            .data_slots()
            .filter(|&it| change.needed.has(it));
        match needed.find(|&it| inner.members.whole(it).is_none()) {
            Some(lost) => inner.reopen().map(|()| Ok(Some(lost))),
            None => Ok(swap_members(inner, change)?.map_or(Ok(None), |it| Err(target_failed(&it)))),
        }
    });
    let capacity = inner.plan.outline.capacity * BLOCK_BYTES;
    array.capacity.store(capacity, Release);
    outcome?
}

/// If a newcomer fails before it counts, this changes nothing and gives that newcomer.
fn swap_members(inner: &mut Inner, change: MemberChange) -> IoResult<Option<Arc<Member>>> {
    let members = members_after(inner, &change);
    // Once an old member's superblock lists a newcomer, the array misses it if it has none.
    let superblock = members.superblock();
    let numbered = || {
        (inner.members.slots.len()..)
            .map(Slot)
            .zip(&change.newcomers)
    };
    numbered().for_each(|(slot, it)| _ = it.write_superblock(&superblock.encode(slot)));
    let failed = numbered().find(|(slot, it)| !keeps_slot(it, *slot));
    let failed = failed.map(|(_, newcomer)| newcomer.clone());
    if failed.is_none() {
        let has_slot = |name: &str| members.working().any(|(_, it)| it.disk.name == name);
        inner
            .rejected
            .retain(|rejection| !has_slot(&rejection.name));
        (inner.members, inner.plan) = (Arc::new(members), change.plan);
    }
    inner.members.introduce();
    inner.members.publish(true)?;
    inner.reopen().map(|()| failed)
}

fn members_after(inner: &Inner, change: &MemberChange) -> Members {
    let old = &inner.members;
    let mut superblock = old.superblock().with_plan(change.plan.clone());
    let mut slots = old.slots.clone();
    if let Some((slot, member)) = &change.returning {
        slots[slot.0] = Some(member.clone());
    }
    for member in &change.newcomers {
        superblock.records.push(record_of(member));
        slots.push(Some(member.clone()));
    }
    change.vacated.vacate(&mut superblock.records);
    change.vacated.vacate(&mut slots);
    if change.sets_target {
        // A replacement whose drive is not here gives way.
        superblock.notes.set_replacement(None);
        superblock.notes.set_paused(false);
    }
    let shape = (superblock.sealed(), change.plan.whole_outline());
    let members = old.renewed(shape, slots);
    if change.sets_target {
        members.set_replacement(None);
    }
    members
}

/// Reads a newcomer's superblock back. One drive under two names has only the later.
fn keeps_slot(newcomer: &Member, slot: Slot) -> bool {
    match Superblock::<Plan>::read(&newcomer.disk.drive, &newcomer.geometry) {
        Ok(Some((own, _))) if own == slot => {}
        Ok(Some(_)) => _ = newcomer.fail("it was given twice"),
        Ok(None) | Err(_) => _ = newcomer.fail("it does not keep its superblock"),
    }
    newcomer.failure().is_none()
}
