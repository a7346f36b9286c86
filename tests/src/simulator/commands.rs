//! What an operator does to a served array. Commands run beside each other and beside the faults.

use std::ops::ControlFlow;

use fastrand::Rng;
use shingle_driver::simulator::now;
use shingle_driver::{
    Disk, ManageError, MemberState, Progress, Reshape, ScrubOptions, ScrubReport,
};

use super::server::Server;
use super::shelf::Bay;
use super::world::{Command, pick};
use super::{Wait, count, fail, note_wait, tell};

const MOST_MEMBERS: usize = 7;

pub struct Operator<'a> {
    pub server: &'a Server,
    pub rng: Rng,
    /// The share of a command's work after which it is interrupted.
    pub patience: f64,
}

impl Operator<'_> {
    pub fn run(&mut self, command: Command) {
        let status = self.server.status();
        let any = self.rng.usize(..status.members.len());
        let mut unsound = (status.members.iter()).filter(|it| it.state != MemberState::Active);
        let slot = unsound
            .next()
            .filter(|_| self.rng.bool())
            .map_or(any, |it| it.slot);
        match command {
            Command::Scrub => {
                let restart = self.rng.u8(..4) == 0;
                self.scrub(restart);
            }
            Command::Rebuild => {
                if self.rng.bool() {
                    self.fail_member(any);
                }
                self.rebuild_onto_new();
            }
            Command::Fail => self.fail_member(any),
            Command::Replace => self.replace(slot),
            Command::Add if status.members.len() < MOST_MEMBERS => self.reshape(1, None),
            Command::Add | Command::Grow => self.reshape(0, None),
            Command::Remove => self.reshape(0, Some(slot)),
        }
    }

    fn watch(&self) -> impl FnMut(Progress) -> ControlFlow<()> {
        let mut last = now();
        move |progress| {
            note_wait(Wait::Step, std::mem::replace(&mut last, now()));
            if self.server.goes_on() && progress.fraction <= self.patience {
                ControlFlow::Continue(())
            } else {
                ControlFlow::Break(())
            }
        }
    }

    /// Gives the value of a command that was done. A refusal needs no excuse.
    pub fn judge<T>(&self, name: &str, outcome: Result<T, ManageError>) -> Option<T> {
        match outcome {
            _ if !self.server.is_alive() => {}
            Ok(value) => {
                tell(format_args!("{name}: done"));
                count(format_args!("command: {name}"));
                return Some(value);
            }
            Err(ManageError::Io(error)) => self.server.excuse(name, error),
            Err(error @ ManageError::TargetFailed(_))
                if self.server.site.ledger.borrow().harmed.is_empty() =>
            {
                fail(format_args!("{name} blames a healthy drive: {error}"))
            }
            Err(error) => tell(format_args!("{name}: {error}")),
        }
        None
    }

    /// A blank drive, which is most often as large as any other.
    fn new_drive(&mut self, may_be_small: bool) -> Option<Disk> {
        let (site, process) = (&self.server.site, self.server.process);
        let mut config = pick(&mut self.rng, &site.world.drives);
        if !may_be_small || self.rng.bool() {
            config.size = site.world.drives.iter().map(|it| it.size).max()?;
        }
        site.shelf.disk(process, site.shelf.add_blank(&config))
    }

    /// Takes a drive that has not joined off the shelf again.
    fn discard(&self, disk: &Disk) {
        let is_its = |name: &Option<String>| name.as_deref() == Some(disk.name());
        let members = self.server.array.status().members;
        if self.server.is_alive() && !members.iter().any(|it| is_its(&it.name)) {
            (self.server.site.shelf.bays()).unplug(Bay::named(disk.name()));
        }
    }

    pub fn scrub(&self, restart: bool) -> Option<ScrubReport> {
        let mut options = ScrubOptions::default();
        options.restart = restart;
        let report = self.server.array.scrub(&options, self.watch());
        let report = self.judge("scrub", report.map_err(ManageError::Io))?;
        let is_unmended = report.errors_found > report.errors_repaired;
        if is_unmended && !self.server.site.ledger.borrow().is_beyond_parity {
            fail(format_args!(
                "within parity, a scrub left errors: {report:?}"
            ));
        }
        if report.errors_found > 0 && self.server.site.ledger.borrow().is_unharmed() {
            fail(format_args!(
                "a scrub found errors on healthy drives: {report:?}"
            ));
        }
        Some(report)
    }

    fn fail_member(&self, slot: usize) {
        let _hold = self.server.supervisor.hold();
        let (status, site) = (self.server.status(), &self.server.site);
        // A change of shape renumbers the slots when it ends.
        let member = status
            .members
            .get(slot)
            .filter(|it| it.state.works() && status.reshaping.is_none());
        let bay = member.and_then(|it| it.name.as_deref()).map(Bay::named);
        if let Some(bay) = bay.filter(|&bay| site.ledger.borrow().can_spare(bay)) {
            site.ledger.borrow_mut().weaken(bay);
            self.judge("fail", self.server.array.fail_member(slot));
        }
    }

    /// Runs what may give a slot another drive, as a server's commands do.
    fn holding<T>(&self, work: impl FnOnce() -> T) -> T {
        let _hold = self.server.supervisor.hold();
        work()
    }

    pub fn rebuild_onto_new(&mut self) {
        let members = self.server.status().members;
        let is_vacant = members.iter().any(|it| !it.state.works());
        if let Some(disk) = is_vacant.then(|| self.new_drive(false)).flatten() {
            let begun = self.holding(|| self.server.array.begin_rebuild(disk.clone()));
            if self.judge("begin a rebuild", begun).is_none() {
                self.discard(&disk);
            }
        }
        self.finish_rebuild();
    }

    /// Tells whether the drive got its slot back.
    pub fn rejoin(&self, bay: Bay) -> bool {
        let disk = self.server.site.shelf.disk(self.server.process, bay);
        let slot = disk
            .and_then(|disk| self.judge("rejoin", self.holding(|| self.server.array.rejoin(disk))));
        slot.inspect(|_| self.finish_rebuild()).is_some()
    }

    pub fn finish_rebuild(&self) {
        self.judge("rebuild", self.server.array.rebuild(self.watch()));
    }

    pub fn replace(&mut self, slot: usize) {
        let may_be_small = self.patience < 1.0;
        if let Some(disk) = self.new_drive(may_be_small) {
            let begin = || self.server.array.begin_replace(slot, disk.clone());
            self.change("replace", std::slice::from_ref(&disk), begin);
        }
    }

    fn reshape(&mut self, added: usize, remove: Option<usize>) {
        let mut reshape = Reshape::default();
        reshape.add = (0..added).filter_map(|_| self.new_drive(true)).collect();
        (reshape.remove, reshape.keep_size) = (remove, self.rng.bool());
        reshape.use_all = self.rng.u8(..4) == 0;
        reshape.parity = pick(&mut self.rng, &[None, None, Some(1), Some(2)]);
        if reshape.parity == Some(2) {
            self.server.site.ledger.borrow_mut().most_parity = 2;
        }
        if reshape.parity == Some(1) {
            let ledger = &mut self.server.site.ledger.borrow_mut();
            reshape.parity.take_if(|_| ledger.weak.len() > 1);
            ledger.parity = reshape.parity.unwrap_or(ledger.parity);
        }
        let begin = || self.server.array.begin_reshape(&reshape).map(drop);
        self.change("reshape", &reshape.add, begin);
    }

    fn change(&self, name: &str, new: &[Disk], begin: impl FnOnce() -> Result<(), ManageError>) {
        if self.judge(name, self.holding(begin)).is_none() {
            new.iter().for_each(|disk| self.discard(disk));
        }
        self.move_data();
    }

    pub fn move_data(&self) {
        self.judge("move data", self.server.array.reshape(self.watch()));
    }
}
