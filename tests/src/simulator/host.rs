//! What a server's supervisor is given: hot spares, and the drives that are plugged in.

use std::collections::BTreeSet;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use shingle_driver::supervisor::{Event, Found, Host, Retry, Supervisor};
use shingle_driver::{Array, Disk, ManageError, identify};
use shingle_emulator::Config;

use super::changes::replacement;
use super::shelf::{Bay, Process, Shelf};
use super::{count, tell};

pub struct Machine {
    pub array: std::sync::Arc<Array>,
    pub shelf: Shelf,
    pub process: Process,
    /// What a spare is like, and how many are left.
    pub spare: Config,
    pub spares_left: Mutex<usize>,
    /// The spare that is on offer. It is plugged in only when it may be needed.
    pub offered: Mutex<Option<Bay>>,
    pub refused: Mutex<BTreeSet<Bay>>,
    /// Errors that the server has yet to judge.
    pub errors: Mutex<Vec<(&'static str, ManageError)>>,
    pub commands: AtomicU64,
}

impl Machine {
    fn judge(&self, work: &'static str, outcome: Result<bool, ManageError>) -> bool {
        outcome
            .map_err(|error| self.errors.lock().push((work, error)))
            .is_ok()
    }
}

impl Host for Machine {
    type Drive = Disk;

    fn notify(&self, event: Event<'_, Disk>) {
        match event {
            Event::Changing | Event::Joined(_) => {
                self.commands.fetch_add(1, Relaxed);
                return;
            }
            Event::MaintenanceFailed(error) => {
                self.errors.lock().push(("upkeep", error.clone().into()));
            }
            Event::SpareTaken(_) | Event::SpareReplaces(..) | Event::SpareUnusable(..) => {
                *self.offered.lock() = None;
                *self.spares_left.lock() -= 1;
            }
            _ => {}
        }
        let event = format!("{event:?}");
        let name = event.split('(').next().unwrap();
        tell(format_args!("supervisor: {name}"));
        count(format_args!("supervisor: {name}"));
    }

    fn spares(&self) -> Vec<Disk> {
        let members = self.array.status().members;
        let is_needed = members
            .iter()
            .any(|it| !it.state.works() || it.ailing.is_some());
        if !is_needed || *self.spares_left.lock() == 0 || self.shelf.process() != self.process {
            return Vec::new();
        }
        let bay = *(self.offered.lock()).get_or_insert_with(|| self.shelf.add_blank(&self.spare));
        self.shelf.disks(self.process, &[bay])
    }

    fn search(&self, has_failed: bool) -> Vec<Found> {
        let (status, mut bays) = (self.array.status(), self.shelf.with_plug(true));
        let working = status
            .members
            .iter()
            .filter(|it| it.state.works() && !has_failed);
        let working: Vec<_> = working
            .filter_map(|it| it.name.as_deref().map(Bay::named))
            .collect();
        let is_wanted = has_failed || working.len() < status.members.len();
        bays.retain(|bay| {
            is_wanted
                && !working.contains(bay)
                && (has_failed || replacement(&status) != Some(*bay))
                && (has_failed || !self.refused.lock().contains(bay))
        });
        let found = |disk: Disk| {
            let slot = identify(disk.drive()).ok()??.slot;
            Some(Found::new(
                disk.name().into(),
                slot,
                disk.drive().info().serial.clone(),
            ))
        };
        self.shelf
            .disks(self.process, &bays)
            .into_iter()
            .filter_map(found)
            .collect()
    }

    fn open(&self, found: &Found) -> Option<Disk> {
        self.shelf.disk(self.process, Bay::named(&found.name))
    }

    fn defer(&self, found: &Found, retry: Retry) {
        if retry == Retry::Never {
            self.refused.lock().insert(Bay::named(&found.name));
        }
    }

    fn rebuild(&self, supervisor: &Supervisor) -> bool {
        self.judge("rebuild", self.array.rebuild(|_| supervisor.goes_on()))
    }

    fn move_data(&self, supervisor: &Supervisor) -> bool {
        self.judge("move data", self.array.reshape(|_| supervisor.goes_on()))
    }
}
