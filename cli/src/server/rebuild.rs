//! Filling empty slots: with a drive that was away and catches up, or with one that is erased.

use std::path::PathBuf;

use shingle_driver::supervisor::rejoin;
use shingle_driver::{ManageError, MemberState};

use super::lock;
use super::open_array::OpenArray;
use super::open_drive::{OpenDrive, state_of};
use crate::control::{Answer, Watcher};
use crate::drives::Access;
use crate::failure::{Failure, Outcome};

impl OpenArray {
    /// Rebuilds onto these drives. With none, it does what needs no new drive.
    pub(super) fn rebuild_onto(
        &self,
        onto: &[PathBuf],
        confirmed: bool,
        rate: Option<u64>,
        watcher: Watcher<'_>,
    ) -> Outcome<Answer> {
        let hold = self.supervisor.hold();
        let was_idle = self.partly_rebuilt().is_empty();
        let (mut targets, newcomers) = self.sort_targets(onto)?;
        if let Some(question) = self.question(&newcomers, confirmed)? {
            return Ok(question);
        }
        for drive in newcomers {
            targets.push(drive.disk.name().into());
            self.begin_rebuild(drive).map_err(Failure::device)?;
        }
        if onto.is_empty() {
            self.readmit_given_drives();
            targets = self.partly_rebuilt();
        }
        if targets.is_empty() {
            return Err(Failure::usage(
                "no rebuild is unfinished: name a drive with --onto",
            ));
        }
        self.rebuilding.set_rate(rate, was_idle);
        drop(hold);
        self.rebuild_members(&targets, watcher)?;
        Ok(self.done())
    }

    /// The names of those drives that have a slot or get their own back, and the drives that must
    /// be erased for one. None of these is erased unless all of them can be.
    fn sort_targets(&self, onto: &[PathBuf]) -> Outcome<(Vec<String>, Vec<OpenDrive>)> {
        let (mut joined, mut newcomers) = (Vec::new(), Vec::new());
        let mut up_to_date = Vec::new();
        for path in onto {
            match self.working_member_at(path) {
                Some(member) if member.state == MemberState::Active => {
                    up_to_date.push((path.display(), member.slot));
                }
                Some(member) => joined.extend(member.name),
                None if self.array().status().vacancies().is_empty() => {
                    return Err(Failure::device(
                        "no member is missing: to swap a drive that works, use \
                         `shingle array replace`",
                    ));
                }
                None => {
                    let drive = self.claim(path, Access::Exclusive)?;
                    match (drive.array() == Some(self.array().status().uuid))
                        .then(|| rejoin(self.array(), self, drive.clone()))
                    {
                        Some(Ok(())) => joined.push(drive.disk.name().into()),
                        None | Some(Err(ManageError::Unsuitable { .. })) => newcomers.push(drive),
                        Some(Err(error)) => return Err(Failure::device(error)),
                    }
                }
            }
        }
        // One of two may have been finished before a power cut.
        if let Some((path, slot)) = up_to_date
            .first()
            .filter(|_| up_to_date.len() == onto.len())
        {
            return Err(Failure::Device(format!(
                "{path} is member {slot} and is up to date, so there is nothing to rebuild onto \
                 it: list it with the other drives"
            )));
        }
        let (given, empty) = (newcomers.len(), self.array().status().vacancies().len());
        if given > empty {
            return Err(Failure::Device(format!(
                "there are more new drives ({given}) than missing members ({empty}): leave one out"
            )));
        }
        for drive in &newcomers {
            (self.array().check_spare(&drive.disk)).map_err(Failure::device)?;
        }
        Ok((joined, newcomers))
    }

    /// Erases a drive and gives it an empty slot. The caller holds the supervisor.
    fn begin_rebuild(&self, drive: OpenDrive) -> Result<(), ManageError> {
        self.announce_changes();
        self.array().begin_rebuild(drive.disk.clone())?;
        self.keep(vec![drive]);
        self.announce_changes();
        Ok(())
    }

    /// Takes back the drives that the array was opened with and that can catch up. The caller holds the supervisor.
    pub(super) fn readmit_given_drives(&self) {
        let rejected = self.array().status().rejected;
        let mut drives = lock(&self.drives).joined.clone();
        drives.retain(|it| (rejected.iter()).any(|r| r.can_rejoin && r.name == it.disk.name()));
        for drive in drives {
            if let Err(error) = rejoin(self.array(), self, drive) {
                log::warn!("{error}");
            }
        }
    }

    /// The drives of the members that are partly rebuilt.
    pub(super) fn partly_rebuilt(&self) -> Vec<String> {
        let members = self.array().status().members.into_iter();
        let unfinished = members.filter(|member| member.state == MemberState::Rebuilding);
        unfinished.filter_map(|member| member.name).collect()
    }

    /// Fills the members on these drives, or follows the thread that is doing so.
    pub(super) fn rebuild_members(&self, targets: &[String], watcher: Watcher<'_>) -> Outcome {
        let expected = self.used_on_each().saturating_mul(targets.len() as u64);
        self.rebuilding
            .run_or_follow(expected, self.stop(), watcher, |watch| {
                let outcome = self.array().rebuild(watch);
                let _hold = self.supervisor.hold();
                if self.partly_rebuilt().is_empty() {
                    self.rebuilding.forget_rate();
                }
                outcome.map_err(Failure::device)
            })?;
        self.announce_changes();
        let status = self.array().status();
        for name in targets {
            let mut members = status.members.iter();
            let member = members.find(|member| member.name.as_ref() == Some(name));
            let cause = match state_of(&status, name) {
                Some(MemberState::Active) => continue,
                Some(MemberState::Rebuilding) => {
                    return Err(Failure::device(
                        "the rebuild was stopped: run it again, or serve the array, to resume",
                    ));
                }
                _ => member.and_then(|member| member.failure.as_deref()),
            };
            return Err(Failure::Device(format!(
                "the rebuild's target {name} failed ({}): try another drive",
                cause.unwrap_or("another drive has its place now")
            )));
        }
        Ok(())
    }
}
