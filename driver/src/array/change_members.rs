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

/// What is to change, all at one instant.
pub(super) struct MemberChange {
    pub plan: Plan,
    /// Formatted drives that take the slots after the last.
    pub newcomers: Vec<Arc<Member>>,
    /// A slot that is given up. The last member moves into it.
    pub vacated: Option<Slot>,
    /// A member that takes its own slot again.
    pub returning: Option<(Slot, Arc<Member>)>,
}

impl MemberChange {
    pub fn of(plan: Plan) -> Self {
        Self {
            plan,
            newcomers: Vec::new(),
            vacated: None,
            returning: None,
        }
    }
}

/// The caller has the array to itself.
pub(super) fn change_members(
    array: &Shared,
    inner: &mut Inner,
    change: MemberChange,
) -> Result<(), ManageError> {
    let outcome = array.ending_on_error(inner, |inner| swap_members(inner, change));
    let capacity = inner.plan.outline.capacity * BLOCK_BYTES;
    array.capacity.store(capacity, Release);
    outcome?.map_or(Ok(()), |newcomer| Err(target_failed(&newcomer)))
}

/// If a newcomer fails before it counts, this changes nothing and gives that newcomer.
fn swap_members(inner: &mut Inner, change: MemberChange) -> IoResult<Option<Arc<Member>>> {
    inner.engine.close()?;
    inner.members.publish(true)?;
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
    if let Some(slot) = change.vacated {
        superblock.records.swap_remove(slot.0);
        slots.swap_remove(slot.0);
    }
    let shape = (superblock.sealed(), change.plan.whole_outline());
    old.renewed(shape, slots)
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
