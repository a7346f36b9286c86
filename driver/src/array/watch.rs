//! What a server does to look after an array: noticing dead drives, checking spares, and carrying
//! on when drives are back.

use std::sync::Arc;
use std::sync::atomic::Ordering::Release;

use super::assemble::assemble;
use super::reshape::refuse_member;
use super::upkeep::unsuitable;
use super::{Array, Phase, open_engine, too_few_members};
use crate::base::error::{IoError, ManageError, OpenError};
use crate::base::units::{BLOCK_BYTES, Slot};
use crate::catalog::options::OpenOptions;
use crate::member::{Disk, Geometry, Member};

impl Array {
    /// Asks each member whether it is still there, and drops those that are not. It writes
    /// nothing, and wakes no drive that sleeps.
    pub fn probe(&self) {
        let inner = self.inner.read();
        if inner.phase == Phase::Ended(IoError::Closed) {
            return;
        }
        // A drive that hangs must not hold up requests that do not need it.
        let members = inner.members.clone();
        drop(inner);
        let mut working: Vec<_> = members.working().collect();
        members.run(&mut working, |(_, member)| member.probe());
    }

    /// Checks that a drive could take the place of some member. Never writes.
    pub fn check_spare(&self, disk: &Disk) -> Result<(), ManageError> {
        let geometry = Geometry::surveyed(&disk.drive).map_err(|error| unsuitable(disk, &error))?;
        let (plan, members) = {
            let view = self.view.lock();
            (view.plan.clone(), view.members.clone())
        };
        refuse_member(&members, disk, &geometry)?;
        let fits = |slot| plan.check(Slot(slot), &geometry);
        match fits(0) {
            Err(lack) if (1..members.slots.len()).all(|slot| fits(slot).is_err()) => {
                Err(unsuitable(disk, &lack))
            }
            _ => Ok(()),
        }
    }

    /// Whether [`Array::revive`] could carry on, were the drives back. It cannot once writes have
    /// been answered and not flushed: they may be gone, and clients would never know.
    pub fn can_revive(&self) -> bool {
        self.book.is_durable()
    }

    /// Carries on after the array has failed, with these drives as [`Array::open`] would take
    /// them. It does nothing to an array that works. After an error the array is still failed, and
    /// this may be tried again if [`Array::can_revive`] says so.
    pub fn revive(&self, disks: &[Disk]) -> Result<(), OpenError> {
        let _joining = self.joining.lock();
        let mut inner = self.inner.write();
        let refuse = |cause: &str| Err(IoError::Failed(cause.into()).into());
        match inner.check() {
            Ok(()) => return Ok(()),
            Err(IoError::Closed) => return Err(IoError::Closed.into()),
            Err(_) if !self.can_revive() => {
                return refuse("writes that were answered had not been flushed");
            }
            Err(_) => {}
        }
        let before = inner.members.superblock();
        let options = OpenOptions {
            uuid: Some(before.uuid()),
            read_only: self.read_only,
            serial: !inner.members.executor.has_threads(),
            witness: inner.members.counters.witness().clone(),
            ..OpenOptions::default()
        };
        let assembly = assemble(disks, &options)?;
        let (explain, now) = (too_few_members(&assembly), assembly.members.superblock());
        // The failure may have cut a change of the superblocks short. A later epoch is another writer's.
        let epochs = before.epoch.saturating_sub(1)..=inner.members.newest_epoch();
        // A member that was dropped between the two rounds of a change does not know that it was.
        let was_in = |(_, member): (_, &Member)| {
            let mut seats = before.seats.iter();
            seats.any(|seat| seat.id == member.id() && !seat.state.is_out())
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
        self.capacity.fetch_max(capacity, Release);
        (inner.rejected, inner.phase) = (assembly.rejected, Phase::Untouched);
        *self.view.lock() = inner.view();
        drop(inner);
        if now.dirty {
            self.change_unasked(|_, _| Ok(()))?;
        }
        Ok(())
    }
}
