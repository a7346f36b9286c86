//! Runs the supervisor: gives it this machine's drives, and puts what it does into sentences.

use std::ops::ControlFlow;
use std::time::Duration;

use shingle_driver::Health;
use shingle_driver::supervisor::{self, Found, Host, Retry, Supervisor};

use super::events::{Event, Kind};
use super::lock;
use super::open_array::OpenArray;
use super::open_drive::OpenDrive;
use super::search::Search;
use crate::drives::Access;
use crate::failure::{Failure, Outcome};

const CHECK_INTERVAL: Duration = Duration::from_millis(500);

/// Where to look for drives that come back, and how long a failed array waits for them.
pub struct Returns {
    pub search: Search,
    pub patience: Duration,
}

/// Keeps the array up until the server stops, `ended` says so, or the array cannot work any more.
pub fn run(open_array: &OpenArray, returns: Option<Returns>, ended: impl Fn() -> bool) -> Outcome {
    let (supervisor, stop) = (&open_array.supervisor, open_array.stop());
    let (search, patience) = returns.map(|it| (it.search, it.patience)).unzip();
    *lock(&open_array.search) = search;
    open_array.announce_changes();
    if !open_array.array().is_read_only() {
        let _hold = supervisor.hold();
        open_array.readmit_given_drives();
    }
    let outcome = std::thread::scope(|scope| {
        let running = scope.spawn(|| supervisor.run(open_array, patience));
        while !(ended() || supervisor.goes_on().is_break() || stop.wait(CHECK_INTERVAL)) {
            open_array.announce_changes();
        }
        stop.request();
        supervisor.stop();
        open_array.announce_changes();
        running.join().unwrap_or(Ok(()))
    });
    outcome.map_err(|cause| {
        let message = format!("the array has failed, and {cause}");
        open_array.announce(Event::new(Kind::ServerExiting, &message));
        Failure::Device(format!(
            "{message}. Reconnect its drives, and serve it again"
        ))
    })
}

impl Host for OpenArray {
    type Drive = OpenDrive;

    fn notify(&self, event: supervisor::Event<'_, OpenDrive>) {
        use supervisor::Event as Happened;
        match event {
            Happened::Joined(drives) => self.keep(drives),
            Happened::SpareTaken(slot) => {
                self.announce_about(
                    slot,
                    Kind::SpareTaken,
                    "was a hot spare, and is being rebuilt",
                );
            }
            Happened::SpareReplaces(slot, spare) => {
                self.reshaping.set_rate(None, true);
                let news = format!("is being replaced by the hot spare {spare}");
                self.announce_about(slot, Kind::SpareTaken, &news);
            }
            Happened::SpareUnusable(spare, cause) => {
                let name = spare.disk.name();
                lock(&self.drives)
                    .spares
                    .retain(|it| it.disk.name() != name);
                self.do_without(format!("Give the server another hot spare: {cause}."));
                self.take_stock();
                let message = format!("giving up the hot spare {name}: {cause}");
                self.announce(Event {
                    drive: Some(name.into()),
                    serial: Some(spare.serial().into()),
                    ..Event::new(Kind::SpareUnusable, message)
                });
            }
            Happened::Returned(slot) => {
                self.announce_about(slot, Kind::MemberReturned, "is back, and catches up");
            }
            Happened::LooksLikeCopy(Found { name, .. }) => log::warn!(
                "not taking {name} back: it has a member's label and another serial number, like a \
                 copy. If it is the member, use `shingle array rebuild --onto` with it"
            ),
            Happened::GivenUp(found) => {
                let message = format!(
                    "{} has dropped out too often, and is not taken back. Check its cable, then use \
                     `shingle array rebuild --onto` with it or with a new drive",
                    found.name
                );
                self.announce(Event {
                    member: Some(found.slot),
                    drive: Some(found.name.clone()),
                    serial: Some(found.serial.clone()),
                    ..Event::new(Kind::MemberGivenUp, message)
                });
            }
            Happened::Revived => {
                self.announce(Event::new(
                    Kind::Revived,
                    "the drives are back, and the array carries on",
                ));
            }
            Happened::MaintenanceFailed(error) => log::warn!("idle maintenance failed: {error}"),
            _ => self.announce_changes(),
        }
    }

    fn spares(&self) -> Vec<OpenDrive> {
        lock(&self.drives).spares.clone()
    }

    /// By now a spare's path may lead to another drive, or it may have been used elsewhere. Neither
    /// must be erased.
    fn reopen(&self, spare: OpenDrive) -> OpenDrive {
        let fresh = self.claim(&spare.device.path, Access::Exclusive).ok();
        let is_same = |it: &OpenDrive| !it.serial().is_empty() && it.serial() == spare.serial();
        let is_blank = |it: &OpenDrive| it.device.contents().is_ok_and(|held| held.is_none());
        fresh.filter(is_same).filter(is_blank).unwrap_or(spare)
    }

    fn search(&self, has_failed: bool) -> Vec<Found> {
        let (drives, status) = (lock(&self.drives).clone(), self.array().status());
        let search = &mut lock(&self.search);
        search
            .as_mut()
            .map_or(Vec::new(), |it| it.for_array(&status, &drives, has_failed))
    }

    fn open(&self, found: &Found) -> Option<OpenDrive> {
        let path = lock(&self.search).as_ref()?.appearance(found)?.path.clone();
        let mut claimed = self.claim(&path, Access::Exclusive);
        if self.array().status().state == Health::Failed {
            if self.array().is_read_only() {
                claimed = claimed.or_else(|_| self.claim(&path, Access::ReadOnly));
            }
            return claimed.ok();
        }
        let claimed = claimed.inspect_err(|error| log::warn!("cannot take back {error}"));
        claimed
            .ok()
            .filter(|_| self.working_member_at(&path).is_none())
    }

    fn defer(&self, found: &Found, retry: Retry) {
        lock(&self.search)
            .iter_mut()
            .for_each(|it| it.defer(found, retry));
    }

    fn rebuild(&self, _: &Supervisor) -> bool {
        succeeded(self.rebuild_members(&self.partly_rebuilt(), &mut |_| ControlFlow::Continue(())))
    }

    fn move_data(&self, _: &Supervisor) -> bool {
        succeeded(self.finish_change(&mut |_| ControlFlow::Continue(())))
    }
}

fn succeeded(outcome: Outcome) -> bool {
    outcome
        .inspect_err(|failure| log::warn!("{failure}"))
        .is_ok()
}
