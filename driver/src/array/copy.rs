//! Replacing a member by copying it to another drive.
//!
//! The member keeps its slot and gets every write until the copy is whole, so the death of the new
//! drive costs nothing. The new drive then takes the slot under the member's own number.

use std::sync::atomic::Ordering::Relaxed;

use zbc_sys::{ZoneOp, ZoneTarget};

use super::create::format_member;
use super::goal::{Offer, identity_of};
use super::rebuild::{RECORD_BYTES, adopt, start_rebuild, target_failed};
use super::shared::{Inner, Shared};
use super::target::Next;
use crate::base::error::{IoResult, ManageError};
use crate::base::marks::{Branch, reached};
use crate::base::traffic::Cause;
use crate::base::units::{BLOCK_BYTES, BLOCK_SIZE, Slot};
use crate::member::{Member, MemberId, Replacement, ReplacementNote, record_of};

/// The caller holds `joining`.
pub(super) fn begin_copy(
    array: &Shared,
    slot: Slot,
    offer: Offer,
    resumed: Option<ReplacementNote>,
) -> Result<(), ManageError> {
    let plan = array.inner.read().plan.clone();
    // Emptying a drive takes long, so clients carry on meanwhile.
    let (replacement, note) = array.work(|members, _| {
        let (id, cursor) = resumed.map_or((MemberId::random(), 0), |it| (it.drive, it.cursor));
        let drive = Member::new(
            offer,
            id,
            plan.footprint_of(slot),
            members.unit,
            <_>::default(),
        );
        let replacement = Replacement::new(slot, drive, cursor);
        let prepared = match resumed {
            Some(_) => replacement.drive.manage(ZoneOp::Close, ZoneTarget::All),
            None => format_member(&plan, slot, &replacement.drive, false),
        };
        match prepared.and_then(|()| members.label(&replacement, cursor)) {
            Ok(note) => Ok((replacement, note)),
            Err(_) => Err(target_failed(&replacement.drive)),
        }
    })?;
    let begin = |inner: &mut Inner| {
        inner.engine.close()?;
        inner
            .rejected
            .retain(|it| it.name != replacement.drive.disk.name);
        inner.members.set_replacement(Some(replacement));
        inner.members.notes(|notes| {
            notes.set_replacement(Some(note));
            notes.set_paused(false);
        });
        inner.members.publish(true)?;
        inner.reopen()
    };
    Ok(array.command(|inner| array.ending_on_error(inner, begin))?)
}

/// The caller holds `joining`.
pub(super) fn cancel_copy(array: &Shared) -> IoResult {
    let plan = array.inner.read().plan.clone();
    array.work(|members, _| {
        let _alone = array.rebuilding.lock();
        let replacement = members.replacement();
        members.notes(|notes| notes.set_replacement(None));
        members.set_replacement(None);
        members.publish(true)?;
        // If this fails, the drive is only turned away as stale instead of as blank.
        replacement.inspect(|it| _ = format_member(&plan, it.slot, &it.drive, false));
        Ok(())
    })
}

/// One caller's part in a copy.
#[derive(Default)]
pub(super) struct Copying {
    /// What has been copied since the cursor was last recorded, and the fraction then.
    bytes: u64,
    fraction: f64,
}

impl Copying {
    /// Copies a short piece and tells its blocks and the fraction done, or else hands the slot over.
    pub fn step(&mut self, array: &Shared) -> Result<Option<(u64, f64)>, ManageError> {
        let copied = array.work(|members, engine| {
            let _alone = array.rebuilding.lock();
            members
                .replacement()
                .map_or(Ok(None), |to| Cause::Rebuild.run(|| engine.copy(&to)))
        })?;
        let Some(copied) = copied else {
            return hand_over(array).map(|()| None);
        };
        self.bytes += copied.blocks * BLOCK_BYTES;
        if self.bytes > RECORD_BYTES || copied.fraction - self.fraction > 1.0 / 16.0 {
            self.fraction = copied.fraction;
            self.record(array)?;
        }
        Ok(Some((copied.blocks, copied.fraction)))
    }

    /// Lets the copy go on from here after a restart.
    pub fn record(&mut self, array: &Shared) -> Result<(), ManageError> {
        if std::mem::take(&mut self.bytes) == 0 {
            return Ok(());
        }
        let _joining = array.joining.lock();
        array.work(|members, engine| {
            let Some((to, (_, note))) = members.replacement().zip(members.planned_replacement())
            else {
                return Ok(());
            };
            let cursor = to.copied.load(Relaxed);
            if cursor > note.cursor {
                // The copy has passed over what was emptied, which a crash must not bring back.
                engine.record_rebuild(&|| Ok(()))?;
                // A fault has dropped the new drive, which the caller looks for.
                if let Ok(note) = members.label(&to, cursor) {
                    members.notes(|notes| notes.set_replacement(Some(note)));
                    members.publish(true)?;
                }
            }
            Ok(())
        })
    }
}

/// Gives the slot to the new drive if the copy is whole, or if the member is gone. In that case a
/// rebuild restores the rest.
pub(super) fn hand_over(array: &Shared) -> Result<(), ManageError> {
    let _joining = array.joining.lock();
    let (members, is_elastic) = {
        let inner = array.inner.read();
        (inner.members.clone(), inner.plan.shape().is_some())
    };
    let Some(to) = members.replacement() else {
        return Ok(());
    };
    let has_slot = if !is_elastic && matches!(array.next()?, Next::HandOver) {
        // An older engine's copy is worth nothing unfinished.
        let offer = (to.drive.disk.clone(), to.drive.geometry.clone());
        let started = start_rebuild(array, to.slot, offer);
        started
            .inspect_err(|error| _ = to.drive.fail(error))
            .is_ok()
    } else {
        array.command(|inner| {
            let is_complete = match Next::of(&inner.plan, &inner.members) {
                Next::Copy if inner.engine.copy(&to)?.is_none() => true,
                Next::HandOver if is_elastic => false,
                _ => return Ok(false),
            };
            array.ending_on_error(inner, |inner| swap_drives(inner, &to, is_complete))
        })?
    };
    if has_slot {
        let member = identity_of(&array.inner.read().members, to.slot.0)?;
        array.tickets.lock().reach(Some(member));
        // If this fails, the drive is only turned away as stale instead of as blank.
        members
            .get(to.slot)
            .inspect(|old| _ = old.write_superblock(&[0; BLOCK_SIZE]));
    }
    Ok(())
}

/// Tells whether the slot changed hands.
///
/// The new drive first gets a superblock of the present epoch that names it. Until the epoch
/// rises nothing is written, so after a power cut either drive will do as the member.
fn swap_drives(inner: &mut Inner, to: &Replacement, is_complete: bool) -> IoResult<bool> {
    inner.engine.hand_over(to, is_complete)?;
    let (members, slot) = (&inner.members, to.slot);
    members.publish(true)?;
    let mut superblock = members.superblock();
    let drive = (to.drive.disk.clone(), to.drive.geometry.clone());
    let (id, footprint) = (superblock.records[slot.0].id, inner.plan.footprint_of(slot));
    let member = Member::new(drive, id, footprint, members.unit, members.counters.clone());
    if !is_complete || members.whole(slot).is_none() {
        reached(Branch::EarlyHandOver);
        member.record_rebuilt(0);
    }
    superblock.records[slot.0] = record_of(&member);
    superblock.notes.move_to(&member);
    superblock.notes.clear_alarms(slot);
    superblock.notes.set_replacement(None);
    let has_slot = (member.is_whole() || inner.plan.shape().is_some())
        && to.drive.flush().is_ok()
        && member.manage(ZoneOp::Close, ZoneTarget::All).is_ok()
        && member.write_superblock(&superblock.encode(slot)).is_ok();
    if !has_slot {
        member.failure().inspect(|cause| _ = to.drive.fail(cause));
        // Part of that superblock may have been written, and a later epoch overrules it.
        members.publish(true)?;
        return inner.reopen().map(|()| false);
    }
    adopt(inner, slot, member, superblock.notes).map(|()| true)
}
