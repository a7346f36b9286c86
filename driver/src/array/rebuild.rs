//! Failing and rebuilding members, for every engine alike.

use std::cmp::Reverse;
use std::fmt::Debug;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::create::format_member;
use super::goal::{Offer, Role, slot_of, survey};
use super::shared::{Inner, Shared};
use super::target::Reshaping;
use crate::base::error::{IoError, IoResult, ManageError};
use crate::base::traffic::Cause;
use crate::base::units::Slot;
use crate::member::notes::{Identity, Notes};
use crate::member::superblock::Superblock;
use crate::member::{Disk, Member, MemberId, Members, WHOLE};
use crate::storage::engine::Engine;

/// A rebuild or copy records its cursor after this many bytes, or after a sixteenth of the member.
pub(super) const RECORD_BYTES: u64 = 4 << 30;

/// How far a rebuild or scrub has come.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Progress {
    /// From 0 to 1, of the work that there was at the start.
    pub fraction: f64,
    /// Written by this rebuild, or read by this scrub, so far.
    pub bytes: u64,
}

pub(super) fn fail(array: &Shared, member: Identity) -> Result<(), ManageError> {
    let _joining = array.joining.lock();
    expendable(&array.inner.read().members, member)?;
    array.work(|members, _| {
        expendable(members, member)?.dismiss("an operator failed it");
        Ok(members.record_failures()?)
    })
}

pub(super) fn acknowledge_missing_writes(array: &Shared) -> Result<(), IoError> {
    if !array.inner.read().engine.trouble().may_miss_writes {
        return Ok(());
    }
    array.work(|_, engine| engine.acknowledge_missing_writes())
}

pub(super) fn begin_rebuild(array: &Shared, disk: &Disk) -> Result<usize, ManageError> {
    let offer = survey(disk)?;
    let _joining = array.joining.lock();
    let slot = vacancy(&array.inner.read(), &offer)?;
    start_rebuild(array, slot, offer).map(|()| slot.0)
}

/// The caller holds `joining`.
pub(super) fn start_rebuild(array: &Shared, slot: Slot, offer: Offer) -> Result<(), ManageError> {
    let plan = array.inner.read().plan.clone();
    // Emptying a drive takes long, so clients carry on meanwhile.
    let member = array.work(|old, _| {
        let (id, footprint) = (MemberId::random(), plan.footprint_of(slot));
        let counters = old.counters.clone();
        let member = Member::new(offer, id, footprint, old.unit, counters);
        member.record_rebuilt(0);
        match format_member(&plan, slot, &member, false) {
            Ok(()) => Ok(member),
            Err(_) => Err(target_failed(&member)),
        }
    })?;
    array.command(|inner| {
        array.ending_on_error(inner, |inner| {
            inner.engine.close()?;
            adopt(inner, slot, member, inner.members.superblock().notes)
        })?;
        Ok(())
    })
}

pub(super) fn rebuild(
    array: &Shared,
    mut watch: impl FnMut(Progress) -> ControlFlow<()>,
) -> Result<bool, ManageError> {
    // An earlier server may have limited error recovery, and no supervisor may be running.
    let members = array.inner.read().members.clone();
    if !array.read_only && members.lost() >= members.outline.parity {
        members.limit_recovery();
    }
    let (mut bytes, mut fraction, mut recorded) = (0, 0.0_f64, (0, 0.0));
    // The members of this pass. The last leads it, and the engine takes the others along.
    let mut pass = Vec::new();
    loop {
        let now = lacking(array);
        if now.iter().any(|id| !pass.contains(id)) {
            (pass, fraction, recorded.1) = (now, 0.0, 0.0);
            array.inner.read().renew_gauge();
        }
        let Some(&leader) = pass.last() else {
            return Ok(true);
        };
        let cursor = array.work(|members, engine| {
            let _alone = array.rebuilding.lock();
            rebuild_step(members, engine, leader, &mut bytes)
        })?;
        let Some(cursor) = cursor else {
            pass.pop();
            continue;
        };
        let gauge = array.inner.read().gauge.lock().clone();
        fraction = fraction.max(gauge.map_or(0.0, |gauge| gauge.rebuilt(cursor)));
        let stop = watch(Progress { fraction, bytes }).is_break();
        let far = bytes - recorded.0 > RECORD_BYTES
            || (bytes > recorded.0 && fraction - recorded.1 > 1.0 / 16.0);
        if stop || far {
            array.work(|members, engine| {
                let _alone = array.rebuilding.lock();
                record_progress(members, engine)
            })?;
            recorded = (bytes, fraction);
        }
        if stop {
            return Ok(lacking(array).is_empty());
        }
    }
}

/// The members that are being rebuilt, with the one that is furthest behind last.
fn lacking(array: &Shared) -> Vec<MemberId> {
    let members = &array.inner.read().members;
    let lacking = members.working().filter(|(_, member)| !member.is_whole());
    let place = |(slot, member): (Slot, &Member)| (member.rebuilt.load(Relaxed), slot, member.id());
    let mut lacking: Vec<_> = lacking.map(place).collect();
    lacking.sort_by_key(|&(cursor, slot, _)| Reverse((cursor, slot)));
    lacking.into_iter().map(|(.., id)| id).collect()
}

/// Returns the member's cursor, or `None` if it is whole or has left. Adds what the step wrote
/// to `bytes`. Slots may be renumbered between two steps, so it goes by the member's identity.
fn rebuild_step(
    members: &Members,
    engine: &dyn Engine,
    id: MemberId,
    bytes: &mut u64,
) -> Result<Option<u64>, ManageError> {
    let mut present = members.slots.iter().enumerate();
    let present = present.find_map(|(slot, member)| {
        Some((
            Slot(slot),
            member.as_deref().filter(|member| member.id() == id)?,
        ))
    });
    let Some((slot, member)) = present.filter(|(_, member)| !member.is_whole()) else {
        return Ok(None);
    };
    let cursor = member.rebuilt.load(Relaxed);
    if member.failure().is_some() {
        return Err(target_failed(member));
    } else if cursor < engine.extent() {
        // Clients' data may be written at the same time, and does not count.
        let written = || {
            let stats = members.counters.stats();
            stats.repair_bytes.saturating_add(stats.metadata_bytes)
        };
        let before = written();
        Cause::Rebuild.run(|| engine.rebuild(slot, member))?;
        *bytes += written().saturating_sub(before);
    } else {
        engine.record_rebuild(&|| members.flush().map(|()| member.record_rebuilt(WHOLE)))?;
        members.publish(true)?;
    }
    if member.failure().is_some() {
        return Err(target_failed(member));
    }
    if member.is_whole() {
        log::info!("{} is rebuilt", member.disk.name);
    }
    Ok(Some(member.rebuilt.load(Relaxed)))
}

/// Gives a formatted member its slot, and opens the engine anew from what is now on the drives.
pub(super) fn adopt(inner: &mut Inner, slot: Slot, member: Member, notes: Notes) -> IoResult {
    let old = &inner.members;
    inner
        .rejected
        .retain(|rejection| rejection.name != member.disk.name);
    // The old set keeps its notes and its replacement, since reports still show it.
    let mut superblock = Superblock {
        notes,
        ..old.superblock()
    };
    // Publishing writes this as it is at first, and must not give the drive another's errors.
    superblock.records[slot.0].errors = member.errors.load(Relaxed);
    let mut slots = old.slots.clone();
    let former = slots[slot.0].replace(Arc::new(member));
    former.inspect(|it| it.end_copy());
    inner.members = Arc::new(old.renewed((superblock, old.outline), slots));
    if (inner.members.replacement()).is_some_and(|it| it.slot == slot) {
        inner.members.set_replacement(None);
    }
    inner.members.publish(true)?;
    inner.reopen()
}

fn record_progress(members: &Members, engine: &dyn Engine) -> IoResult {
    engine.record_rebuild(&|| {
        members.flush()?;
        for (_, member) in members.working() {
            member.record_rebuilt(member.rebuilt.load(Relaxed));
        }
        Ok(())
    })?;
    members.publish(true)
}

fn expendable(members: &Members, member: Identity) -> Result<&Member, ManageError> {
    let Slot(slot) = slot_of(members, member)?;
    let member = members
        .get(Slot(slot))
        .ok_or(ManageError::NoSuchMember(slot))?;
    if member.is_whole() && members.lost() >= members.outline.parity {
        return Err(ManageError::NoRedundancy(slot));
    }
    Ok(member)
}

/// Whether a slot has no drive that works, and is to get one.
pub(super) fn is_vacant(inner: &Inner, slot: Slot) -> bool {
    let change = Reshaping::of(&inner.plan, &inner.members);
    inner.members.get(slot).is_none() && change.is_none_or(|it| !it.sees_to(slot.0))
}

/// The first empty slot that a drive can fill. Those that the change under way sees to come last.
fn vacancy(inner: &Inner, offer @ (disk, geometry): &Offer) -> Result<Slot, ManageError> {
    Role::of(&inner.members, offer).require_free(disk)?;
    let mut refusal = ManageError::NothingMissing;
    let mut empty: Vec<_> = (0..inner.members.slots.len()).map(Slot).collect();
    empty.retain(|&it| inner.members.get(it).is_none() && !inner.plan.is_leaving(it));
    empty.sort_by_key(|&it| !is_vacant(inner, it));
    for slot in empty {
        match inner.plan.check(slot, geometry) {
            Ok(()) => return Ok(slot),
            Err(reason) => refusal = unsuitable(disk, &reason),
        }
    }
    Err(refusal)
}

pub(super) fn unsuitable(disk: &Disk, reason: &dyn std::fmt::Display) -> ManageError {
    let (disk, reason) = (disk.name.clone(), reason.to_string());
    ManageError::Unsuitable { disk, reason }
}

pub(super) fn target_failed(member: &Member) -> ManageError {
    let cause = member.failure().unwrap_or_default();
    ManageError::TargetFailed(format!("{}: {cause}", member.disk.name))
}
