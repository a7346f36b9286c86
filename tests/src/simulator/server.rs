//! One run of a server: an open array, and the threads that use it.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::fmt::Display;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use shingle_driver::simulator::{Thread, sleep, spawn};
use shingle_driver::supervisor::Supervisor;
use shingle_driver::{Array, ManageError, MemberState, Status};

use super::changes::Requests;
use super::harm::Ledger;
use super::host::Machine;
use super::model::Model;
use super::shelf::{Bay, Process, Shelf};
use super::world::World;
use super::{fail, tell};
use crate::cases::BLOCK;

/// A drive that has given so many corrupt blocks of live data must have been charged for some.
const MOST_UNCHARGED: u64 = 24;
/// From about here on a drive ails, and reads go around it.
const MOST_REQUIRED: u64 = 48;
/// How long the supervisor waits for the drives of an array that has failed.
const PATIENCE: Duration = Duration::from_secs(20);

/// What outlives a server.
pub struct Site {
    pub world: World,
    pub shelf: Shelf,
    pub model: RefCell<Model>,
    pub ledger: RefCell<Ledger>,
    pub requests: RefCell<Requests>,
}

pub struct Server {
    pub site: Rc<Site>,
    pub array: Arc<Array>,
    pub supervisor: Supervisor,
    host: Machine,
    pub process: Process,
    pub is_stopping: Cell<bool>,
    /// Whether it has answered a change. Until then it need not have recovered the array.
    pub has_written: Cell<bool>,
    /// The blocks of requests in flight.
    pub busy: RefCell<Vec<Range<u64>>>,
    /// Requests that clients may still make, before they slow down to a trickle.
    pub budget: Cell<u32>,
    threads: RefCell<Vec<Thread>>,
}

impl Server {
    pub fn new(site: &Rc<Site>, process: Process, array: Array) -> Rc<Self> {
        let blocks = array.capacity() / BLOCK;
        if blocks < site.model.borrow().blocks() {
            fail("the volume has shrunk");
        }
        site.model.borrow_mut().grow(blocks);
        array.limit_defragmentation(array.capacity());
        let array = Arc::new(array);
        let largest = site.world.drives.iter().max_by_key(|it| it.size);
        let host = Machine {
            array: array.clone(),
            shelf: site.shelf.clone(),
            process,
            spare: largest.unwrap().clone(),
            spares_left: site.world.hot_spares.unwrap_or(0).into(),
            offered: None.into(),
            refused: <_>::default(),
            errors: <_>::default(),
            commands: 0.into(),
        };
        Rc::new(Self {
            supervisor: Supervisor::new(array.clone()),
            host,
            site: site.clone(),
            array,
            process,
            is_stopping: false.into(),
            has_written: false.into(),
            busy: RefCell::default(),
            budget: 0.into(),
            threads: RefCell::default(),
        })
    }

    /// Once its process has ended, nothing that its threads see or answer counts.
    pub fn is_alive(&self) -> bool {
        self.site.shelf.process() == self.process
    }

    pub fn goes_on(&self) -> bool {
        self.is_alive() && !self.is_stopping.get()
    }

    pub fn spawn(self: &Rc<Self>, work: impl FnOnce(&Self) + 'static) {
        let server = self.clone();
        let thread = spawn(move || work(&server));
        self.threads.borrow_mut().push(thread);
    }

    /// Has its threads end, and waits for them.
    pub fn join(&self) {
        self.is_stopping.set(true);
        self.supervisor.stop();
        self.threads.take().into_iter().for_each(Thread::join);
        self.is_stopping.set(false);
    }

    /// Accepts an error only where more harm has been done than the parity covers.
    pub fn excuse(&self, work: &str, error: impl Display) {
        if !self.is_alive() {
            return;
        }
        if !self.site.ledger.borrow().is_beyond_parity {
            fail(format_args!("within parity, {work} failed: {error}"));
        }
        tell(format_args!("{work} failed: {error}"));
    }

    /// Accepts a refusal, and the failure of a new drive that has been harmed.
    pub fn judge(&self, work: &str, error: &ManageError) {
        let harmed = self.site.ledger.borrow().harmed.clone();
        match error {
            ManageError::Io(error) => self.excuse(work, error),
            ManageError::TargetFailed(cause) if self.is_alive() => {
                let drive = cause.split_once(':').map(|it| Bay::named(it.0));
                if drive.map_or(harmed.is_empty(), |it| !harmed.contains(&it)) {
                    fail(format_args!("{work} blames a healthy drive: {error}"));
                }
                tell(format_args!("{work}: {error}"));
            }
            _ => tell(format_args!("{work}: {error}")),
        }
    }

    /// Counts what operators and the supervisor have begun that may change the members.
    pub fn commands(&self) -> &AtomicU64 {
        &self.host.commands
    }

    /// Runs the supervisor, as `shingle serve` does.
    pub fn supervise(&self) {
        if let Err(cause) = self.supervisor.run(&self.host, Some(PATIENCE)) {
            self.excuse("the array", cause);
        }
        self.status();
    }

    /// Looks for dead drives and does idle work, and leaves all else to the operator.
    pub fn look_after(&self) {
        for round in 1.. {
            sleep(Duration::from_millis(700));
            if !self.goes_on() {
                return;
            }
            if round % 4 == 0 {
                self.array.probe();
            }
            let step = || {
                self.array
                    .maintain()
                    .map_err(|it| self.excuse("upkeep", it))
            };
            while self.budget.get() == 0 && self.goes_on() && step() == Ok(true) {}
        }
    }

    /// The array's report, checked against the harm that was done.
    pub fn status(&self) -> Status {
        let status = self.array.status();
        let errors = std::mem::take(&mut *self.host.errors.lock());
        errors
            .into_iter()
            .for_each(|(work, error)| self.judge(work, &error));
        if self.is_alive() {
            self.site.ledger.borrow_mut().review(&status);
            self.site.requests.borrow().review(&status);
        }
        status
    }

    /// Checks that corruption which the server has read is charged to its drive. Nothing may be
    /// under way.
    pub fn check_charges(&self) {
        let status = self.status();
        let working = (status.members.iter()).filter(|it| it.state == MemberState::Active);
        for member in working.filter(|it| it.errors < MOST_REQUIRED && self.is_alive()) {
            let bay = Bay::named(member.name.as_deref().unwrap());
            let read = self.site.shelf.bays().drive(bay).corrupt_reads.clone();
            let model = self.site.model.borrow();
            let live: BTreeSet<_> = read.iter().filter_map(|it| model.holder_of(*it)).collect();
            // What an earlier process has repaired is read again as dead copies, which do not count.
            let is_new = self.site.shelf.bays().drive(bay).corrupt_since == Some(self.process);
            let (count, errors) = (live.len() as u64, member.errors);
            let was_charged = self.site.ledger.borrow().charged.contains(&bay);
            let is_short = !was_charged || (is_new && count > MOST_UNCHARGED + 3 * errors);
            if count > MOST_UNCHARGED && is_short && !self.site.ledger.borrow().is_beyond_parity {
                fail(format_args!(
                    "uncharged: {bay:?} gave {count} corrupt blocks, for {errors} errors"
                ));
            }
        }
    }
}
