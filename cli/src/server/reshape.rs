//! Replacing, adding and removing drives, and growing the volume.
//!
//! A request gives the array a target, and succeeds only if that very target is reached. It moves
//! the data itself, or follows the thread that is at work on it.

use std::path::{Path, PathBuf};

use shingle_driver::supervisor::Hold;
use shingle_driver::{Goal, ManageError, MemberState, Reshape, Ticket, identify};

use super::events::{Event, Kind};
use super::open_array::OpenArray;
use super::open_drive::{OpenDrive, disks};
use crate::control::{Answer, Change, Forecast, Manner, MemberName, Watcher, arguments_for};
use crate::drives::Access;
use crate::failure::{Failure, Outcome};
use crate::size::format_size;

impl OpenArray {
    pub(super) fn replace(
        &self,
        member: &MemberName,
        onto: &Path,
        manner: &Manner,
        watcher: Watcher<'_>,
    ) -> Outcome<Answer> {
        let member = match (self.member_named(member), self.working_member_at(onto)) {
            (found, _) if self.is_replacement(onto) => found?,
            // The drive has taken over from a member that died, whose name is gone with it.
            (Err(_), Some(own)) if own.state == MemberState::Rebuilding => own,
            (Err(_), Some(own)) => {
                let (onto, slot) = (onto.display(), own.slot);
                return Err(Failure::Device(format!("{onto} is member {slot} already")));
            }
            (found, _) => found?,
        };
        let hold = self.supervisor.hold();
        let drives = self.claim_all(&[onto.into()], manner)?;
        let (status, label) = (
            self.array().status(),
            identify(drives[0].disk.drive()).ok().flatten(),
        );
        let is_back = label.is_some_and(|it| (it.uuid, it.slot) == (status.uuid, member.slot));
        // The member's own drive may be able to catch up.
        if is_back
            && status.vacancies() == [member.slot]
            && status.reshaping.is_none()
            && !manner.dry_run
        {
            drop((hold, drives));
            return self.rebuild_onto(&[onto.into()], manner.confirmed, manner.rate, watcher);
        }
        let goal = Goal::Replace(member.identity, drives[0].disk.clone());
        self.aim_at(&goal, (drives, hold), manner, watcher)
    }

    pub(super) fn reshape(
        &self,
        change: &Change,
        manner: &Manner,
        watcher: Watcher<'_>,
    ) -> Outcome<Answer> {
        if let Some(name) = &change.remove {
            if self.is_replacement(&name.path) && !manner.dry_run {
                return self.cancel(manner.rate, watcher);
            }
            let goal = Goal::Remove(self.member_named(name)?.identity);
            return self.aim_at(&goal, (Vec::new(), self.supervisor.hold()), manner, watcher);
        }
        let hold = self.supervisor.hold();
        let (drives, mut reshape) = (self.claim_all(&change.add, manner)?, Reshape::default());
        (reshape.add, reshape.parity) = (disks(&drives), change.parity);
        (reshape.keep_size, reshape.use_all) = (change.keep_size, change.use_all);
        self.aim_at(&Goal::Reshape(reshape), (drives, hold), manner, watcher)
    }

    fn is_at_work(&self, path: &Path) -> bool {
        self.working_member_at(path).is_some() || self.is_replacement(path)
    }

    fn claim_all(&self, paths: &[PathBuf], manner: &Manner) -> Outcome<Vec<OpenDrive>> {
        let access = if manner.dry_run {
            Access::ReadOnly
        } else {
            Access::Exclusive
        };
        let claim = |path: &PathBuf| match self.held(path).filter(|_| self.is_at_work(path)) {
            Some(ours) => Ok(ours),
            None => Ok(self.claim(path, access)?),
        };
        paths.iter().map(claim).collect()
    }

    /// `drives` are those that the goal names.
    fn aim_at(
        &self,
        goal: &Goal,
        (mut drives, hold): (Vec<OpenDrive>, Hold<'_>),
        manner: &Manner,
        watcher: Watcher<'_>,
    ) -> Outcome<Answer> {
        let (array, before) = (self.array(), self.array().status());
        let forecast = array.forecast(goal).map_err(|error| self.refusal(&error))?;
        if manner.dry_run {
            return Ok(Answer::Forecast(Forecast {
                present_capacity_bytes: before.capacity_bytes,
                capacity_bytes: forecast.capacity_bytes,
                parity: forecast.parity,
                bytes_to_move: forecast.bytes_to_move,
                unused_bytes: (!matches!(goal, Goal::Replace(..))).then_some(forecast.unused_bytes),
            }));
        }
        let names: Vec<String> = drives.iter().map(|it| it.disk.name().into()).collect();
        drives.retain(|it| !self.is_at_work(&it.device.path));
        if let Some(question) = self.question(&drives, manner.confirmed)? {
            return Ok(question);
        }
        self.announce_changes();
        let was_rebuilding = !self.partly_rebuilt().is_empty();
        let ticket = array.begin(goal).map_err(|error| self.refusal(&error))?;
        self.keep(drives);
        if self.partly_rebuilt().iter().any(|it| names.contains(it)) {
            self.rebuilding.set_rate(manner.rate, !was_rebuilding);
            drop(hold);
            self.rebuild_members(&names, watcher)?;
            return self.done_if_reached(ticket);
        }
        self.reshaping
            .set_rate(manner.rate, before.reshaping.is_none());
        drop(hold);
        self.finish_change(watcher)?;
        self.done_if_reached(ticket)
    }

    pub(super) fn pause(&self) -> Outcome<Answer> {
        self.array().pause().map_err(Failure::device)?;
        self.reshaping.hurry();
        Ok(self.done())
    }

    /// A served array goes on by itself.
    pub(super) fn resume(&self, rate: Option<u64>, watcher: Watcher<'_>) -> Outcome<Answer> {
        self.reshaping.set_rate(rate, false);
        let ticket = self.array().resume().map_err(Failure::device)?;
        let is_waiting = self
            .array()
            .status()
            .reshaping
            .is_some_and(|it| it.wait.is_some());
        if self.clients.get().is_some() && !is_waiting {
            return Ok(self.done());
        }
        self.finish_change(watcher)?;
        self.done_if_reached(ticket)
    }

    pub(super) fn cancel(&self, rate: Option<u64>, watcher: Watcher<'_>) -> Outcome<Answer> {
        let hold = self.supervisor.hold();
        let ticket = self.array().cancel().map_err(Failure::device)?;
        self.reshaping.set_rate(rate, true);
        self.reshaping.hurry();
        drop(hold);
        self.finish_change(watcher)?;
        self.done_if_reached(ticket)
    }

    /// Moves the data for the change that has begun, or follows the thread that is doing so.
    pub(super) fn finish_change(&self, watcher: Watcher<'_>) -> Outcome {
        self.announce_changes();
        self.reshaping
            .run_or_follow(0, self.stop(), watcher, |watch| {
                let had_begun = self.array().status().reshaping.is_some();
                let outcome = self.array().reshape(watch);
                let hold = self.supervisor.hold();
                self.take_stock();
                let status = self.array().status();
                if status.reshaping.is_none() {
                    self.reshaping.forget_rate();
                }
                drop(hold);
                let (size, count) = (format_size(status.capacity_bytes), status.members.len());
                let now = format!(
                    "the volume has {size} on {count} drives, with a parity of {}",
                    status.parity
                );
                match &outcome {
                    Ok(true) if had_begun => self.announce(Event::new(
                        Kind::ReshapeFinished,
                        format!("the data has moved: {now}"),
                    )),
                    Err(cause @ ManageError::TargetFailed(_)) if had_begun => {
                        let message = format!("the change was called off, and {now}: {cause}");
                        self.announce(Event::new(Kind::ReshapeTurnedBack, message));
                    }
                    _ => {}
                }
                outcome.map_err(|error| self.refusal(&error))
            })
    }

    fn done_if_reached(&self, ticket: Ticket) -> Outcome<Answer> {
        if self.array().has_reached(ticket) {
            return Ok(self.done());
        }
        Err(match self.array().status().reshaping {
            Some(_) => self.with_ways_on("the data has not all been moved"),
            None if !self.partly_rebuilt().is_empty() => Failure::device(
                "the rebuild was stopped: run the command again, or serve the array, to resume",
            ),
            None => Failure::device(
                "the change was called off or amended meanwhile, by another command or because a new drive failed",
            ),
        })
    }

    fn refusal(&self, error: &ManageError) -> Failure {
        match error {
            ManageError::Refused(cause) => self.with_ways_on(cause),
            other => Failure::device(other),
        }
    }

    /// Adds what is under way, if anything is, and what can be typed about it.
    fn with_ways_on(&self, cause: &str) -> Failure {
        let Some(change) = self.report().reshaping else {
            return Failure::device(cause);
        };
        let array = arguments_for(&self.array().status());
        Failure::Device(format!(
            "{cause}. Under way: {change}. `shingle array resume {array}` goes on with that, and \
             `shingle array cancel {array}` calls it off"
        ))
    }
}
