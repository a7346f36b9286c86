//! What an operator does to a served array. Commands run beside each other and beside the faults.

use std::ops::ControlFlow;
use std::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;
use shingle_driver::simulator::now;
use shingle_driver::{ManageError, MemberState, MemberStatus, Progress, ScrubOptions, ScrubReport};

use super::changes::Request;
use super::server::Server;
use super::shelf::Bay;
use super::world::{CORRECTIONS, Command, pick};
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
        let any = pick(&mut self.rng, &status.members);
        let mut unsound = (status.members.iter()).filter(|it| it.state != MemberState::Active);
        let member = unsound
            .next()
            .filter(|_| self.rng.bool())
            .unwrap_or(&any)
            .identity;
        match command {
            Command::Scrub => {
                let restart = self.rng.u8(..4) == 0;
                self.scrub(restart);
            }
            Command::Rebuild => {
                if self.rng.bool() {
                    self.fail_member(&any);
                }
                self.rebuild_onto_new();
            }
            Command::Fail => self.fail_member(&any),
            Command::Replace => self.replace(member),
            Command::Add if status.members.len() < MOST_MEMBERS => {
                let count = pick(&mut self.rng, &[1, 1, 1, 2]);
                self.reshape(Vec::new(), count);
            }
            Command::Add | Command::Grow => self.reshape(Vec::new(), 0),
            Command::Remove => self.request(&Request::Remove(member)),
            Command::Repeat => self.repeat(),
            Command::Pause => self.pause(),
            Command::Resume => self.request(&Request::Resume),
            Command::Cancel => self.request(&Request::Cancel),
            Command::SpinDown => {
                _ = self.judge(
                    "spin down",
                    self.server.array.spin_down().map_err(ManageError::Io),
                );
            }
            Command::Upgrade => self.upgrade(),
            Command::KillNewDrive => self.kill_new_drive(),
        }
        // Whoever has interrupted a change often types something else at once.
        if self.server.goes_on() && self.server.status().reshaping.is_some() && self.rng.u8(..3) > 0
        {
            self.patience = pick(&mut self.rng.fork(), &[1.0, self.rng.f64()]);
            let next = pick(&mut self.rng, &CORRECTIONS);
            self.run(next);
        }
    }

    pub fn watch(&self) -> impl FnMut(Progress) -> ControlFlow<()> {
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
            Err(error) => self.server.judge(name, &error),
        }
        None
    }

    /// A blank drive, which is most often as large as any other.
    pub fn new_drive(&mut self, may_be_small: bool) -> Bay {
        let site = &self.server.site;
        let mut config = pick(&mut self.rng, &site.world.drives);
        if !may_be_small || self.rng.bool() {
            config.size = site.world.drives.iter().map(|it| it.size).max().unwrap();
        }
        site.shelf.add_blank(&config)
    }

    pub fn scrub(&self, restart: bool) -> Option<ScrubReport> {
        let mut options = ScrubOptions::default();
        (options.restart, options.rewrite_checksums) =
            (restart, restart && self.rng.clone().u8(..3) > 0);
        let is_upgraded = self.server.status().format == 4;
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
        let has_rewritten = is_upgraded && options.rewrite_checksums && report.complete;
        if has_rewritten
            && self.server.status().old_checksum_bytes > 0
            && self.server.site.ledger.borrow().is_unharmed()
        {
            fail("a scrub has left old checksums");
        }
        Some(report)
    }

    fn upgrade(&self) {
        let is_done = self
            .judge("upgrade", self.holding(|| self.server.array.upgrade()))
            .is_some();
        if is_done && self.server.status().format != 4 {
            fail("an upgrade has left the format as it was");
        }
        if is_done && self.rng.clone().bool() {
            self.scrub(true);
        }
    }

    /// The report that named the member may be old by now.
    fn fail_member(&self, member: &MemberStatus) {
        let ledger = &self.server.site.ledger;
        let bay = member
            .name
            .as_deref()
            .filter(|_| member.state.works())
            .map(Bay::named);
        if let Some(bay) = bay.filter(|&bay| ledger.borrow().can_spare(bay)) {
            ledger.borrow_mut().weaken(bay);
            self.judge(
                "fail",
                self.holding(|| self.server.array.fail(member.identity)),
            );
        }
    }

    /// Runs what may change the members or the target, as a server's commands do.
    pub fn holding<T>(&self, work: impl FnOnce() -> T) -> T {
        let _hold = self.server.supervisor.hold();
        self.server.commands().fetch_add(1, Relaxed);
        work()
    }

    pub fn rebuild_onto_new(&mut self) {
        let (server, members) = (self.server, self.server.status().members);
        let bay = members
            .iter()
            .any(|it| !it.state.works())
            .then(|| self.new_drive(false));
        if let Some(disk) = bay.and_then(|bay| server.site.shelf.disk(server.process, bay)) {
            let begun = self.holding(|| server.array.begin_rebuild(disk));
            if self.judge("begin a rebuild", begun).is_none() {
                self.unplug_unused(bay.as_slice());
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
}
