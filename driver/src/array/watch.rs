//! What a server does to look after an array: noticing dead and ailing drives, checking spares, and
//! carrying on when drives are back.

use std::sync::Arc;
use std::sync::atomic::Ordering::Release;

use super::assemble::assemble;
use super::goal::{Role, survey};
use super::rebuild::unsuitable;
use super::shared::{Phase, Shared, open_engine, too_few_members};
use super::volume::Volume;
use crate::base::error::{IoError, ManageError, OpenError};
use crate::base::units::{BLOCK_BYTES, Slot};
use crate::catalog::options::OpenOptions;
use crate::member::{Disk, Member};

pub(super) fn probe(array: &Shared) {
    let inner = array.inner.read();
    if inner.phase == Phase::Ended(IoError::Closed) {
        return;
    }
    // A drive that hangs must not hold up requests that do not need it.
    let members = inner.members.clone();
    drop(inner);
    let (replacement, working) = (members.replacement(), members.working().map(|it| it.1));
    let mut drives: Vec<_> = working
        .chain(replacement.as_ref().map(|it| &*it.drive))
        .collect();
    members.run(&mut drives, |drive| {
        drive.probe();
        drive.check_up();
    });
    if !array.read_only {
        members.limit_recovery();
    }
}

pub(super) fn check_spare(array: &Shared, disk: &Disk) -> Result<(), ManageError> {
    let offer = survey(disk)?;
    let (plan, members) = {
        let view = array.view.lock();
        (view.plan.clone(), view.members.clone())
    };
    Role::of(&members, &offer).require_free(disk)?;
    let fits = |slot| plan.check(Slot(slot), &offer.1);
    match fits(0) {
        Err(lack) if (1..members.slots.len()).all(|slot| fits(slot).is_err()) => {
            Err(unsuitable(disk, &lack))
        }
        _ => Ok(()),
    }
}

pub(super) fn revive(array: &Shared, volume: &Volume, disks: &[Disk]) -> Result<(), OpenError> {
    let _joining = array.joining.lock();
    let mut inner = array.inner.write();
    let refuse = |cause: &str| Err(IoError::Failed(cause.into()).into());
    match inner.check() {
        Ok(()) => return Ok(()),
        Err(IoError::Closed) => return Err(IoError::Closed.into()),
        Err(_) if !volume.is_durable() => {
            return refuse("writes that were answered had not been flushed");
        }
        Err(_) => {}
    }
    let before = inner.members.superblock();
    let options = OpenOptions {
        uuid: Some(before.uuid()),
        read_only: array.read_only,
        serial: !inner.members.executor.has_threads(),
        observer: inner.members.counters.observer().clone(),
        ..OpenOptions::default()
    };
    let assembly = assemble(disks, &options)?;
    let (explain, now) = (too_few_members(&assembly), assembly.members.superblock());
    // The failure may have cut a change of the superblocks short. A later epoch is another writer's.
    let epochs = before.epoch.saturating_sub(1)..=inner.members.newest_epoch();
    // A member that was dropped between the two rounds of a change does not know that it was.
    let was_in = |(_, member): (_, &Member)| {
        let mut records = before.records.iter();
        records.any(|record| record.id == member.id() && !record.state.is_out())
    };
    if !epochs.contains(&now.epoch) || !assembly.members.working().any(was_in) {
        return refuse("its drives hold another state than it left them in");
    }
    let members = Arc::new(assembly.members);
    let engine = open_engine(&assembly.plan, &members).map_err(explain)?;
    members.notes(|notes| {
        before
            .notes
            .lost
            .iter()
            .for_each(|blocks| _ = notes.lost.insert(blocks));
    });
    (inner.plan, inner.members, inner.engine) = (assembly.plan, members, engine);
    let capacity = inner.plan.outline.capacity * BLOCK_BYTES;
    array.capacity.fetch_max(capacity, Release);
    (inner.rejected, inner.phase) = (assembly.rejected, Phase::Untouched);
    inner.renew_gauge();
    *array.view.lock() = inner.view();
    drop(inner);
    if now.dirty {
        array.change_unasked(|_, _| Ok(()))?;
    }
    Ok(())
}
