//! Moving a working member to another drive, on the engines that cannot change their shape.
//!
//! The member is copied block for block, and keeps its slot until the copy is whole. If it has
//! blocks that it cannot read, a scrub then restores them. Nothing of this is in the superblocks
//! until the slot changes hands, so after a power cut the array is as it was before.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use zbc_sys::{ZoneOp, ZoneTarget};

use super::rebuild::{Progress, adopt, begin_rebuild, rebuild, target_failed, unsuitable};
use super::reshape::{Reshaping, refuse_member};
use super::shared::{Inner, Shared};
use crate::base::error::{IoResult, ManageError};
use crate::base::units::{BLOCK_BYTES, BLOCK_SIZE, Slot, Unit};
use crate::member::{Disk, Geometry, Member, Members, Successor};
use crate::storage::engine::Findings;
use crate::storage::work::Gauge;

/// A member that is being copied. It may have been dropped since that began.
struct Leaving {
    slot: Slot,
    old: Arc<Member>,
    successor: Arc<Successor>,
}

impl Leaving {
    fn among(members: &Members) -> Option<Self> {
        members.slots.iter().enumerate().find_map(|(slot, old)| {
            let (slot, old) = (Slot(slot), old.clone()?);
            let successor = old.successor()?;
            Some(Self {
                slot,
                old,
                successor,
            })
        })
    }

    /// Whether nobody has ended this copy, or begun another of the same member.
    fn is_current(&self) -> bool {
        (self.old.successor()).is_some_and(|it| Arc::ptr_eq(&it, &self.successor))
    }

    fn both_work(&self) -> bool {
        self.old.failure().is_none() && self.successor.member.failure().is_none()
    }
}

impl Reshaping {
    pub(super) fn of_copy(members: &Members) -> Option<Self> {
        let Leaving {
            slot, successor, ..
        } = Leaving::among(members)?;
        Some(Self {
            leaving: Some(slot.0),
            replacement: Some(successor.member.disk.name.clone()),
            parity: members.outline.parity,
            capacity_bytes: members.outline.capacity * BLOCK_BYTES,
        })
    }
}

pub(super) fn begin_copy(array: &Shared, slot: Slot, onto: Disk) -> Result<(), ManageError> {
    let geometry = Geometry::surveyed(&onto.drive).map_err(|error| unsuitable(&onto, &error))?;
    let _joining = array.joining.lock();
    let newcomer = successor_for(&array.inner.read(), slot, (onto, geometry))?;
    // Being asked to write comes first, and emptying a drive takes too long to keep clients out.
    array.work(|_, _| IoResult::Ok(()))?;
    (newcomer.write_superblock(&[0; BLOCK_SIZE]))
        .and_then(|()| newcomer.manage(ZoneOp::Reset, ZoneTarget::All))
        .and_then(|()| newcomer.flush())
        .map_err(|_| target_failed(&newcomer))?;
    array.command(|inner| {
        Leaving::among(&inner.members).inspect(|abandoned| abandoned.old.end_copy());
        // An engine that has just been opened appends to no zone without resetting it.
        array.ending_on_error(inner, |inner| {
            inner.engine.close()?;
            inner.reopen()?;
            inner.engine.flush()
        })?;
        let old = inner
            .members
            .get(slot)
            .ok_or(ManageError::NoSuchMember(slot.0))?;
        let begun = old.begin_copy(newcomer, inner.engine.used_space(slot));
        *array.view.lock() = inner.view();
        begun.map_err(|_| ManageError::NoSuchMember(slot.0))
    })
}

/// Does or resumes the copy that has begun, if there is one.
pub(super) fn copy(
    array: &Shared,
    mut watch: impl FnMut(Progress) -> ControlFlow<()>,
) -> Result<bool, ManageError> {
    let mut progress = Progress {
        fraction: 0.0,
        bytes: 0,
    };
    let Some(leaving) = Leaving::among(&array.inner.read().members) else {
        return Ok(true);
    };
    let mut gauge = None;
    let (old, newcomer) = (&leaving.old, &leaving.successor.member);
    loop {
        let present = array.inner.read().members.slots[leaving.slot.0].clone();
        match present {
            Some(it) if Arc::ptr_eq(&it, old) && leaving.is_current() => {}
            Some(it) if it.disk.drive.id() == newcomer.disk.drive.id() => {
                return Ok(it.is_whole());
            }
            _ => {
                let reason = "the member was not moved: it has left its place meanwhile, or its move has ended";
                return Err(ManageError::Refused(reason.into()));
            }
        }
        if newcomer.failure().is_some() {
            old.end_copy();
            return Err(target_failed(newcomer));
        }
        if old.failure().is_some() {
            // The copy is worth nothing unfinished, so the drive is filled from parity.
            old.end_copy();
            begin_rebuild(array, newcomer.disk.clone())?;
            return rebuild(array, watch);
        }
        if !copy_step(array, &leaving, &mut gauge, &mut progress)? {
            hand_over(array, &leaving)?;
        } else if watch(progress).is_break() {
            return Ok(false);
        }
    }
}

/// Copies or mends a short piece, and tells whether there was any.
fn copy_step(
    array: &Shared,
    leaving: &Leaving,
    gauge: &mut Option<Gauge>,
    progress: &mut Progress,
) -> IoResult<bool> {
    let Leaving { old, successor, .. } = leaving;
    let mended = array.work(|members, engine| {
        let _alone = array.rebuilding.lock();
        let cursor = successor.mended.load(Relaxed);
        match successor.copy_some(old) {
            Ok(Some(copied)) => {
                progress.fraction = copied.fraction;
                progress.bytes += copied.blocks * BLOCK_BYTES;
            }
            // Holes also vanish by being moved, and what that loses is still to be named.
            Ok(None) if (cursor > 0 || successor.has_holes()) && cursor < engine.extent() => {
                if cursor == 0 {
                    log::warn!(
                        "{} has unreadable blocks: scrubbing to restore them",
                        old.disk.name
                    );
                }
                let mut findings = Findings::default();
                let next = engine.scrub(cursor, &mut findings)?;
                successor.mended.store(next, Relaxed);
                progress.bytes += findings.blocks_read * BLOCK_BYTES;
                return Ok(ControlFlow::Continue(Some(next)));
            }
            Ok(None) => return Ok(ControlFlow::Break(())),
            // One of the two has been dropped, which the caller looks for.
            Err(_) => members.record_failures()?,
        }
        IoResult::Ok(ControlFlow::Continue(None))
    })?;
    if let ControlFlow::Continue(Some(cursor)) = mended {
        progress.fraction = gauge
            .get_or_insert_with(|| Gauge::of(&*array.inner.read().engine))
            .rebuilt(cursor);
    }
    Ok(mended.is_continue())
}

/// Gives the slot to the successor, unless one of the two drives fails first.
fn hand_over(array: &Shared, leaving: &Leaving) -> IoResult {
    let _joining = array.joining.lock();
    let is_done = array.command(|inner| {
        // Another thread may have seen to it.
        let current = Leaving::among(&inner.members);
        if !current.is_some_and(|it| Arc::ptr_eq(&it.successor, &leaving.successor)) {
            return Ok(false);
        }
        array.ending_on_error(inner, |inner| {
            inner.engine.close()?;
            swap_drives(inner, leaving)
        })
    })?;
    if is_done {
        leaving.old.end_copy();
        // If this fails, the drive is only turned away as stale instead of as blank.
        let _ = leaving.old.write_superblock(&[0; BLOCK_SIZE]);
    }
    Ok(())
}

/// Makes every check, and writes nothing.
pub(super) fn successor_for(
    inner: &Inner,
    slot: Slot,
    (disk, geometry): (Disk, Geometry),
) -> Result<Member, ManageError> {
    inner.check()?;
    let members = &inner.members;
    let old = members.get(slot).ok_or(ManageError::NoSuchMember(slot.0))?;
    let obstacle = if members.unit != Unit::REAL || members.outline.prefilled {
        Some("a simulation has no data to copy")
    } else if !old.is_whole() {
        Some("that member is still being rebuilt: let that finish first")
    } else if Leaving::among(members).is_some_and(|leaving| leaving.both_work()) {
        Some("the array is still moving a member to another drive: let that finish first")
    } else {
        None
    };
    obstacle.map_or(Ok(()), |reason| Err(ManageError::Refused(reason.into())))?;
    refuse_member(members, &disk, &geometry)?;
    (inner.plan.check(slot, &geometry)).map_err(|lack| unsuitable(&disk, &lack))?;
    let footprint = inner.plan.footprint_of(slot);
    Ok(Member::new(
        (disk, geometry),
        old.id(),
        footprint,
        Unit::REAL,
        Arc::default(),
    ))
}

/// The engine is closed, and is open again afterwards. Tells whether the slot changed hands.
///
/// The successor first gets a superblock of the present epoch that names it. Until the epoch
/// rises nothing is written, so after a power cut either drive will do as the member.
fn swap_drives(inner: &mut Inner, leaving: &Leaving) -> IoResult<bool> {
    let (slot, copy) = (leaving.slot, &leaving.successor.member);
    inner.members.publish(true)?;
    let mut superblock = inner.members.superblock();
    superblock.notes.move_to(copy);
    let has_slot = copy.flush().is_ok()
        && leaving.both_work()
        && copy.write_superblock(&superblock.encode(slot)).is_ok();
    if !has_slot {
        // Part of that superblock may have been written, and a later epoch overrules it.
        inner.members.publish(true)?;
        return inner.reopen().map(|()| false);
    }
    inner.members.notes(|notes| *notes = superblock.notes);
    let drive = (copy.disk.clone(), copy.geometry.clone());
    let (footprint, counters) = (
        inner.plan.footprint_of(slot),
        inner.members.counters.clone(),
    );
    let member = Member::new(drive, copy.id(), footprint, Unit::REAL, counters);
    adopt(inner, slot, member).map(|()| true)
}
