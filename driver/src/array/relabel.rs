//! Changing what the superblocks call an array: its format, name and UUID.

use std::sync::Arc;

use uuid::Uuid;

use super::assemble::{Assembly, assemble};
use super::change_members::{MemberChange, change_members};
use super::goal::refused;
use super::shared::{Inner, Shared};
use crate::base::error::{IoResult, ManageError, OpenError};
use crate::base::frame::FOURTH_VERSION;
use crate::base::name::ArrayName;
use crate::base::random_uuid;
use crate::catalog::options::OpenOptions;
use crate::member::Disk;
use crate::member::superblock::Contents;

/// What [`crate::Array::relabel`] changes. The default is nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Relabel {
    /// Its new name.
    pub name: Option<ArrayName>,
    /// Draw a new UUID, which makes a copy an array of its own. Its old name goes with the old UUID.
    pub new_uuid: bool,
}

pub(super) fn upgrade(array: &Shared) -> Result<(), ManageError> {
    let _joining = array.joining.lock();
    let inner = array.inner.read();
    let plan = inner.plan.upgraded(inner.members.superblock().array).ok_or_else(|| {
        refused(format!(
            "this is `{}` of format {}, and only `log` of format 3 can be upgraded in place: copy the \
             volume to a new array", inner.plan.scheme, inner.plan.version()))
    })?;
    if plan == inner.plan {
        return Ok(());
    }
    drop(inner);
    array.command(|inner| change_members(array, inner, MemberChange::of(plan)).map(drop))
}

/// Makes the checks, and writes nothing.
pub(super) fn prepare(
    disks: &[Disk],
    options: &OpenOptions,
    relabel: &Relabel,
) -> Result<Assembly, OpenError> {
    let assembly = assemble(disks, options)?;
    let members = &assembly.members;
    let has_begun = members.notes(|notes| notes.next_uuid()).is_some();
    let reason = if assembly.plan.version() < FOURTH_VERSION {
        "only `log` of format 4 can be relabelled: `shingle array upgrade` takes one of format 3 there".into()
    } else if has_begun && !relabel.new_uuid {
        "the array was being given a new UUID: add --new-uuid to finish that".into()
    } else if members.lost() > 0 && !has_begun {
        format!(
            "all members must be whole, and {}",
            members.losses().join("; ")
        )
    } else if members.planned_replacement().is_some() {
        "a member is being replaced: let that finish, or cancel it".into()
    } else {
        return Ok(assembly);
    };
    Err(OpenError::Refused(reason))
}

pub(super) fn carry_out(array: &Shared, relabel: &Relabel) -> IoResult<Uuid> {
    array.command(|inner| {
        if relabel.name.is_some() || relabel.new_uuid {
            inner
                .members
                .notes(|notes| notes.set_name(relabel.name.as_ref()));
        }
        if relabel.new_uuid {
            array.ending_on_error(inner, renew_uuid)?;
        }
        inner.members.publish(true)?;
        Ok(inner.members.superblock().uuid())
    })
}

/// Every drive notes the next UUID before any takes it, and keeps that note until all have.
fn renew_uuid(inner: &mut Inner) -> IoResult {
    inner.engine.close()?;
    let members = &inner.members;
    let next = members
        .notes(|notes| notes.next_uuid())
        .unwrap_or_else(random_uuid);
    members.notes(|notes| notes.set_next_uuid(Some(next)));
    members.publish(true)?;
    let mut superblock = members.superblock();
    superblock.array = next.into_bytes();
    inner.members = Arc::new(members.renewed((superblock, members.outline), members.slots.clone()));
    inner.members.notes(|notes| notes.set_next_uuid(None));
    inner.members.publish(true)?;
    // Its checkpoint keeps a repair from finding the old UUID.
    inner.reopen()
}
