//! Keeps an open array running: it takes hot spares and drives that come back, finishes rebuilds
//! and changes of shape, notices dead drives, and does idle work.
//!
//! `examples/supervise.rs` is a whole program. `docs/operating.md` gives the rules.

mod host;
mod machine;
mod returns;
mod spares;

use std::ops::ControlFlow;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

pub use host::{Event, Found, Host, Retry};
use machine::{Job, Machine, Report};

use crate::base::threads::{Condvar, Mutex, MutexGuard, beside, uptime};
use crate::{Array, Health, IoError, ManageError, OpenError};

/// Why a supervisor has given up an array that has failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Stopped {
    /// See [`Array::can_revive`].
    #[error("may have lost writes that it had answered, which clients must notice")]
    Unflushed,
    /// It has been revived several times within a day.
    #[error("has done so too often to go on")]
    TooOften,
    /// How long it has waited, and why the drives that were there did not do.
    #[error("its drives did not come back in {} s{}", .0.as_secs(), .1.as_ref().map_or(String::new(), |it| format!(" ({it})")))]
    DrivesAway(Duration, Option<OpenError>),
}

/// One state machine makes every decision, and only the owner of its lock changes the members.
/// That is [`Supervisor::run`], or a command that [holds](Supervisor::hold) it.
///
/// `machine` is taken before the array's locks. `mail` is taken last, and held for no call.
pub struct Supervisor {
    array: Arc<Array>,
    machine: Mutex<Machine>,
    mail: Mutex<Mail>,
    has_mail: Condvar,
    spin_down: OnceLock<Duration>,
}

/// What the state machine and the jobs' threads have for each other.
#[derive(Default)]
struct Mail {
    orders: Vec<Job>,
    reports: Vec<Report>,
    is_stopped: bool,
}

/// While this lasts, the supervisor changes no member and starts no job.
pub struct Hold<'a> {
    _machine: MutexGuard<'a, Machine>,
}

impl Supervisor {
    /// It does nothing until it is run.
    pub fn new(array: Arc<Array>) -> Self {
        let (machine, mail, has_mail, spin_down) = <_>::default();
        Self {
            array,
            machine,
            mail,
            has_mail,
            spin_down,
        }
    }

    /// Has the drives [spun down](Array::spin_down) once they have been idle for so long. Only the first
    /// call has an effect.
    pub fn spin_down_after(&self, idle: Duration) {
        self.spin_down.get_or_init(|| idle);
    }

    /// The array that it looks after.
    pub fn array(&self) -> &Arc<Array> {
        &self.array
    }

    /// Keeps the supervisor from acting, while the caller looks at the members and changes them.
    pub fn hold(&self) -> Hold<'_> {
        Hold {
            _machine: self.machine.lock(),
        }
    }

    /// Looks after the array until [`Self::stop`], or until it has failed for good. A failed array
    /// waits so long for its drives. With no `patience`, drives are never looked for.
    pub fn run(&self, host: &impl Host, patience: Option<Duration>) -> Result<(), Stopped> {
        let mut machine = self.machine.lock();
        *machine = Machine::new(patience, uptime());
        if !self.array.is_read_only() {
            spares::check(&self.array, host);
        }
        drop(machine);
        let workers = Job::ALL.map(|job| move || self.work(host, job));
        beside(workers, || self.decide(host).inspect_err(|_| self.stop()))
    }

    /// Ends [`Self::run`] for good, once each job has finished its step.
    pub fn stop(&self) {
        self.mail.lock().is_stopped = true;
        self.has_mail.notify_all();
    }

    /// Breaks once the supervisor is stopped. Long work asks this between its steps.
    pub fn goes_on(&self) -> ControlFlow<()> {
        if self.mail.lock().is_stopped {
            return ControlFlow::Break(());
        }
        ControlFlow::Continue(())
    }

    fn decide(&self, host: &impl Host) -> Result<(), Stopped> {
        while self.goes_on().is_continue() {
            let mut machine = self.machine.lock();
            let (reports, now) = (std::mem::take(&mut self.mail.lock().reports), uptime());
            let jobs = machine.step(&self.array, host, reports, now)?;
            let next_step = machine.next_step(now);
            drop(machine);
            let mut mail = self.mail.lock();
            if !jobs.is_empty() {
                mail.orders.extend(jobs);
                self.has_mail.notify_all();
            }
            if mail.reports.is_empty() && !mail.is_stopped {
                self.has_mail
                    .wait_for(&mut mail, next_step.saturating_sub(uptime()));
            }
        }
        Ok(())
    }

    fn work(&self, host: &impl Host, job: Job) {
        let mut mail = self.mail.lock();
        while !mail.is_stopped {
            if !mail.orders.contains(&job) {
                self.has_mail.wait(&mut mail);
                continue;
            }
            mail.orders.retain(|&other| other != job);
            let report = MutexGuard::unlocked(&mut mail, || self.carry_out(host, job));
            mail.reports.push(report);
            self.has_mail.notify_all();
        }
    }

    fn carry_out(&self, host: &impl Host, job: Job) -> Report {
        let has_succeeded = match job {
            Job::Probe => {
                self.array.probe();
                // An array that has failed can do neither, and is seen to otherwise.
                let _ = self.array.record_alarms();
                let _ = self
                    .spin_down
                    .get()
                    .map(|&idle| self.array.spin_down_if_idle(idle));
                true
            }
            Job::Search => {
                let has_failed = self.array.status().state == Health::Failed;
                return Report::Found(host.search(has_failed), has_failed);
            }
            Job::Maintain => self
                .maintain()
                .inspect_err(|it| host.notify(Event::MaintenanceFailed(it)))
                .is_ok(),
            Job::Rebuild => host.rebuild(self),
            Job::MoveData => host.move_data(self),
        };
        if has_succeeded {
            Report::Done(job)
        } else {
            Report::Failed(job)
        }
    }

    /// Does the array's idle work for as long as clients pause.
    fn maintain(&self) -> Result<(), IoError> {
        let (volume, mut outcome) = (&self.array.volume, Ok(true));
        while outcome == Ok(true) && volume.is_idle() && self.goes_on().is_continue() {
            outcome = self.array.maintain();
        }
        volume.forget_use();
        match outcome {
            Ok(_) | Err(IoError::Failed(_)) => Ok(()),
            Err(error) => Err(error),
        }
    }
}

/// Like [`Array::rejoin`], and tells the host. While a supervisor runs, the caller holds it.
pub fn rejoin<H: Host>(array: &Array, host: &H, drive: H::Drive) -> Result<(), ManageError> {
    host.notify(Event::Changing);
    let slot = array.rejoin(drive.as_ref().clone())?;
    host.notify(Event::Joined(vec![drive]));
    host.notify(Event::Returned(slot));
    Ok(())
}
