//! The drives that an open array holds, and which member each of them is.

use std::path::Path;
use std::sync::Arc;

use shingle_driver::MemberStatus;

use super::lock;
use super::open_array::OpenArray;
use super::open_drive::{OpenDrive, state_of};
use crate::control::{Answer, Key, MemberName};
use crate::drives::{Access, Cause, OpenError};
use crate::failure::{Failure, Outcome};

#[derive(Clone)]
pub struct Drives {
    /// Every drive that has a slot, working or not, and those that can have theirs back.
    pub joined: Vec<OpenDrive>,
    pub spares: Vec<OpenDrive>,
}

impl Drives {
    fn all(&self) -> impl Iterator<Item = &OpenDrive> {
        self.joined.iter().chain(&self.spares)
    }
}

impl OpenArray {
    /// Opens the drive at `path`. One that was plugged in again needs a fresh handle, whereas one
    /// that stayed is locked by the handle that we have.
    pub(super) fn claim(&self, path: &Path, access: Access) -> Result<OpenDrive, OpenError> {
        match (OpenDrive::open(path, access, self.link), self.held(path)) {
            (Err(error), Some(ours)) if error.cause == Cause::InUse => Ok(ours.found_at(path)),
            (opened, _) => opened,
        }
    }

    pub(super) fn held(&self, path: &Path) -> Option<OpenDrive> {
        let key = Key::of_drive(path)?;
        let drives = lock(&self.drives);
        drives.all().find(|it| it.key() == Some(&key)).cloned()
    }

    /// The member whose drive is at `path`, if that works.
    pub(super) fn working_member_at(&self, path: &Path) -> Option<MemberStatus> {
        let drive = self.held(path)?;
        let mut members = self.array().status().members.into_iter();
        members.find(|it| it.state.works() && it.name.as_deref() == Some(drive.disk.name()))
    }

    /// Whether the drive at `path` is the one that is replacing a member.
    pub(super) fn is_replacement(&self, path: &Path) -> bool {
        let name = self
            .array()
            .status()
            .reshaping
            .and_then(|it| it.replacement);
        self.held(path)
            .is_some_and(|drive| name.as_deref() == Some(drive.disk.name()))
    }

    /// The one member that has this number or serial number, or is this drive.
    pub(super) fn member_named(&self, name: &MemberName) -> Outcome<MemberStatus> {
        let (text, drive) = (name.member.as_str(), self.held(&name.path));
        let mut members = self.array().status().members;
        members.retain(|member| {
            text.parse() == Ok(member.slot)
                || (!text.is_empty() && member.serial.as_deref() == Some(text))
                || (drive.as_ref()).is_some_and(|it| member.name.as_deref() == Some(it.disk.name()))
        });
        let problem = match members.len() {
            1 => return Ok(members.remove(0)),
            0 => "names no member",
            _ => "fits several members",
        };
        Err(Failure::Usage(format!(
            "`{text}` {problem}: give a number, serial number or drive from `shingle array status`"
        )))
    }

    /// The answer that says what erasing these drives would destroy, unless that is nothing or is
    /// `confirmed`. A hot spare was given for the purpose.
    pub(super) fn question(
        &self,
        drives: &[OpenDrive],
        confirmed: bool,
    ) -> Outcome<Option<Answer>> {
        let spares = lock(&self.drives).spares.clone();
        let mut contents = Vec::new();
        for drive in drives {
            // Another drive in a spare's bay has the same key.
            let is_spare = |spare: &OpenDrive| Arc::ptr_eq(&spare.device, &drive.device);
            if !confirmed && !spares.iter().any(is_spare) {
                let held = drive.device.contents()?;
                contents.extend(held.map(|held| (drive.device.path.clone(), held)));
            }
        }
        Ok((!contents.is_empty()).then_some(Answer::WouldErase(contents)))
    }

    /// Keeps drives that the array has just given slots, in place of older handles for them.
    pub(super) fn keep(&self, newcomers: Vec<OpenDrive>) {
        let mut drives = lock(&self.drives);
        for new in newcomers {
            new.device.announce_change();
            let other =
                |old: &OpenDrive| old.key() != new.key() && old.disk.name() != new.disk.name();
            drives.spares.retain(other);
            drives.joined.retain(other);
            drives.joined.push(new);
        }
        drop(drives);
        self.take_stock();
    }

    /// Releases drives that have no slot, and makes the others lead to the control socket. Once
    /// requests can come, the caller holds the supervisor.
    pub(super) fn take_stock(&self) {
        let mut drives = lock(&self.drives);
        let status = self.array().status();
        let has_room = !status.vacancies().is_empty();
        let returning = status
            .rejected
            .iter()
            .filter(|it| it.can_rejoin && has_room);
        let replacement =
            (status.reshaping.as_ref()).and_then(|change| change.replacement.as_deref());
        drives.joined.retain(|drive| {
            let name = drive.disk.name();
            state_of(&status, name).is_some()
                || replacement == Some(name)
                || returning.clone().any(|it| it.name == name)
        });
        if let Some(registration) = &self.registration {
            let mut keys = vec![registration.key_of_array(status.uuid)];
            keys.extend(drives.all().filter_map(|drive| drive.key().cloned()));
            registration.publish(&keys);
        }
    }
}
