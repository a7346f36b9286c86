//! Replacing, adding and removing drives, and growing the volume.
//!
//! The array remembers a change that has begun. A request that asks for that same change resumes
//! it, or follows the thread that is at work on it.

use std::path::Path;

use shingle_driver::{MemberState, MemberStatus, Reshape, Reshaping};

use super::events::{Event, Kind};
use super::open_array::OpenArray;
use super::open_drive::{disks, state_of};
use crate::control::{Answer, Change, Forecast, Manner, MemberName, Watcher};
use crate::drives::Access;
use crate::failure::{Failure, Outcome};
use crate::size::format_size;

fn access(manner: &Manner) -> Access {
    if manner.dry_run {
        Access::ReadOnly
    } else {
        Access::Exclusive
    }
}

fn refuse_dry_run(manner: &Manner) -> Outcome {
    if manner.dry_run {
        return Err(Failure::device(
            "that change has begun already: `shingle array status` shows what it comes to",
        ));
    }
    Ok(())
}

fn is_member_already(path: &Path, member: &MemberStatus) -> Failure {
    Failure::Device(format!(
        "{} is member {} already, and nothing is left to move onto it: list it with the other drives",
        path.display(),
        member.slot
    ))
}

impl OpenArray {
    pub(super) fn replace(
        &self,
        member: &MemberName,
        onto: &Path,
        manner: &Manner,
        watcher: Watcher<'_>,
    ) -> Outcome<Answer> {
        let hold = self.supervisor.hold();
        let status = self.array().status();
        let replacement = status
            .reshaping
            .as_ref()
            .and_then(|it| it.replacement.clone());
        let held = self.held(onto).map(|drive| drive.disk.name().to_owned());
        let name = if let Some(name) = held.filter(|name| Some(name) == replacement.as_ref()) {
            refuse_dry_run(manner)?;
            self.reshaping.set_rate(manner.rate, false);
            name
        } else {
            let joined = self.working_member_at(onto);
            if let Some(replacement) = joined.as_ref().filter(|it| it.state == MemberState::Active)
            {
                return Err(is_member_already(onto, replacement));
            }
            let slot = joined.as_ref().map(|member| member.slot);
            let slot = slot.map_or_else(|| self.member_named(member).map(|it| it.slot), Ok)?;
            // A member that is gone has nothing to give, so a rebuild does the same sooner.
            let is_rebuild = joined.is_some() || status.vacancies().first() == Some(&slot);
            if is_rebuild && !manner.dry_run {
                drop(hold);
                return self.rebuild_onto(&[onto.into()], manner.confirmed, manner.rate, watcher);
            }
            let drive = self.claim(onto, access(manner))?;
            let fits = if is_rebuild {
                self.array().check_spare(&drive.disk)
            } else {
                self.array().check_replace(slot, &drive.disk)
            };
            fits.map_err(Failure::device)?;
            if manner.dry_run {
                return Ok(Answer::Forecast(Forecast {
                    present_capacity_bytes: status.capacity_bytes,
                    capacity_bytes: status.capacity_bytes,
                    parity: status.parity,
                    bytes_to_move: self.used_on_each(),
                    unused_bytes: None,
                }));
            }
            if let Some(question) = self.question(std::slice::from_ref(&drive), manner.confirmed)? {
                return Ok(question);
            }
            let name = drive.disk.name().into();
            (self.array().begin_replace(slot, drive.disk.clone())).map_err(Failure::device)?;
            self.keep(vec![drive]);
            self.reshaping.set_rate(manner.rate, true);
            name
        };
        drop(hold);
        self.finish_change(watcher)?;
        self.done_if_whole(&[name])
    }

    pub(super) fn reshape(
        &self,
        change: &Change,
        manner: &Manner,
        watcher: Watcher<'_>,
    ) -> Outcome<Answer> {
        let hold = self.supervisor.hold();
        let status = self.array().status();
        let mut reshape = Reshape::default();
        (reshape.parity, reshape.keep_size) = (change.parity, change.keep_size);
        reshape.use_all = change.use_all;
        let leaving = change.remove.as_ref().map(|name| self.member_named(name));
        reshape.remove = leaving.transpose()?.map(|member| member.slot);
        let (mut joined, mut newcomers) = (Vec::new(), Vec::new());
        for path in &change.add {
            match self.working_member_at(path) {
                Some(member) => joined.push((path, member)),
                None => newcomers.push(self.claim(path, access(manner))?),
            }
        }
        reshape.add = disks(&newcomers);
        let mut names: Vec<_> = (joined.iter().filter_map(|it| it.1.name.clone())).collect();
        names.extend(reshape.add.iter().map(|disk| disk.name().into()));

        let resumed = status.reshaping.filter(|begun| resumes(&reshape, begun));
        if resumed.is_some() {
            refuse_dry_run(manner)?;
        } else if let Some((path, member)) = joined.first() {
            return Err(is_member_already(path, member));
        } else {
            let forecast = (self.array().preview_reshape(&reshape)).map_err(Failure::device)?;
            if manner.dry_run {
                return Ok(Answer::Forecast(Forecast {
                    present_capacity_bytes: status.capacity_bytes,
                    capacity_bytes: forecast.capacity_bytes,
                    parity: forecast.parity,
                    bytes_to_move: forecast.bytes_to_move,
                    unused_bytes: Some(forecast.unused_bytes),
                }));
            }
            if let Some(question) = self.question(&newcomers, manner.confirmed)? {
                return Ok(question);
            }
            (self.array().begin_reshape(&reshape)).map_err(Failure::device)?;
            self.keep(newcomers);
        }
        self.reshaping.set_rate(manner.rate, resumed.is_none());
        drop(hold);
        self.finish_change(watcher)?;
        self.done_if_whole(&names)
    }

    /// Moves the data for the change that has begun, or follows the thread that is doing so.
    pub(super) fn finish_change(&self, watcher: Watcher<'_>) -> Outcome {
        self.announce_changes();
        (self.reshaping).run_or_follow(0, self.stop(), watcher, |watch| {
            let had_begun = self.array().status().reshaping.is_some();
            let outcome = self.supervisor.move_data(self, watch);
            {
                let _hold = self.supervisor.hold();
                self.take_stock();
                if self.array().status().reshaping.is_none() {
                    self.reshaping.forget_rate();
                }
            }
            if had_begun && matches!(outcome, Ok(true)) {
                let status = self.array().status();
                let (size, count) = (format_size(status.capacity_bytes), status.members.len());
                let message = format!(
                    "the data has moved: the volume has {size} on {count} drives, with a parity of {}",
                    status.parity
                );
                self.announce(Event::new(Kind::ReshapeFinished, message));
            }
            outcome
        })?;
        if self.stop().is_requested() && self.array().status().reshaping.is_some() {
            return Err(Failure::device(
                "moving the data was stopped: run the command again, or serve the array, to resume",
            ));
        }
        Ok(())
    }

    /// A change can come to its end without a new drive that has died, or was removed again.
    fn done_if_whole(&self, newcomers: &[String]) -> Outcome<Answer> {
        let status = self.array().status();
        let is_gone = |name: &&String| !state_of(&status, name).is_some_and(MemberState::works);
        match newcomers.iter().find(is_gone) {
            None => Ok(self.done()),
            Some(name) => Err(Failure::Device(format!(
                "{name} failed or was removed while data moved onto it: see `shingle array status`"
            ))),
        }
    }
}

/// Whether a request, less the drives that are members by now, is for the change that has begun.
fn resumes(request: &Reshape, begun: &Reshaping) -> bool {
    request.add.is_empty()
        && begun.replacement.is_none()
        && request.remove == begun.leaving
        && request.parity.is_none_or(|parity| parity == begun.parity)
}
