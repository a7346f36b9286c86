//! An array that this process has open, and the requests that it carries out on it.

use std::sync::{Arc, Mutex, OnceLock};

use shingle_driver::supervisor::Supervisor;
use shingle_driver::{Array, OpenOptions};

use super::drives::Drives;
use super::hook::Hook;
use super::notifier::Notifier;
use super::open_drive::{OpenDrive, disks};
use super::search::Search;
use super::stop::Stop;
use super::task::Task;
use super::{listener, lock};
use crate::control::{
    Answer, Circumstances, Registration, Report, Request, Watcher, may_be_behind,
};
use crate::drives::Link;
use crate::failure::{Failure, Outcome};

/// The supervisor is held before any other lock, then `search`, the notifier and `drives`.
pub struct OpenArray {
    /// A command holds it while it changes the members, which may take as long as erasing a drive.
    pub(super) supervisor: Supervisor,
    pub(super) link: Link,
    /// Held only for a moment, so that a report never waits for a drive.
    pub(super) drives: Mutex<Drives>,
    /// Only a served array looks for drives.
    pub(super) search: Mutex<Option<Search>>,
    pub(super) registration: Option<Registration>,
    stop: Arc<Stop>,
    pub(super) rebuilding: Task,
    pub(super) reshaping: Task,
    pub(super) scrubbing: Task,
    /// See [`Circumstances::scrubbed_errors`].
    pub(super) scrubbed_errors: Mutex<Vec<u64>>,
    /// Only a served array has one. It is dropped last, since it may wait for a program.
    pub(super) notifier: OnceLock<Notifier>,
}

impl OpenArray {
    /// Opens the array, and lets go of the drives that it has no use for.
    pub fn open(
        joined: Vec<OpenDrive>,
        spares: Vec<OpenDrive>,
        options: &OpenOptions,
        stop: Arc<Stop>,
    ) -> Outcome<Self> {
        abort_on_panic();
        let array = Array::open(&disks(&joined), options).map_err(Failure::device)?;
        let status = array.status();
        for rejection in &status.rejected {
            if array.is_read_only() || !rejection.can_rejoin {
                log::warn!("not using {rejection}");
            }
        }
        if let Some(warning) = may_be_behind(&status) {
            log::warn!("{warning}");
        }
        let registration = Registration::new()
            .inspect_err(|cause| log::warn!("running without a control socket: {cause}"));
        let opened = Self {
            supervisor: Supervisor::new(Arc::new(array)),
            link: (joined.first()).map_or_else(Link::default, |drive| drive.device.link),
            drives: Mutex::new(Drives::new(joined, spares)),
            search: Mutex::default(),
            registration: registration.ok(),
            stop,
            rebuilding: Task::default(),
            reshaping: Task::default(),
            scrubbing: Task::default(),
            scrubbed_errors: Mutex::new(Circumstances::at_rest(&status).scrubbed_errors),
            notifier: OnceLock::new(),
        };
        opened.take_stock();
        Ok(opened)
    }

    pub fn array(&self) -> &Arc<Array> {
        self.supervisor.array()
    }

    pub fn stop(&self) -> &Stop {
        &self.stop
    }

    /// Sets the limit of each rebuild and reshape that is not given one of its own.
    pub fn limit_rebuilds(&self, rate: u64) {
        self.rebuilding.limit_usually(rate);
        self.reshaping.limit_usually(rate);
    }

    /// From now on, events are logged and told to the `hook`.
    pub fn announce_to(&self, hook: Option<Hook>) {
        self.notifier.get_or_init(|| Notifier::new(hook));
    }

    /// Runs `work` while the control socket is attended, then closes the array.
    pub fn run<T>(&self, work: impl FnOnce() -> Outcome<T>) -> Outcome<T> {
        let handler = |request: &Request, watcher: Watcher<'_>| self.carry_out(request, watcher);
        let outcome = std::thread::scope(|scope| {
            if let Some(registration) = &self.registration {
                scope.spawn(|| listener::listen(registration, &self.stop, &handler, scope));
            }
            let outcome = work();
            self.stop.request();
            outcome
        });
        let closed = self.array().close().map_err(Failure::device);
        outcome.and_then(|value| closed.map(|()| value))
    }

    pub fn carry_out(&self, request: &Request, watcher: Watcher<'_>) -> Outcome<Answer> {
        if self.array().is_read_only() && request.writes() {
            return Err(Failure::device(
                "the array is served read-only: stop that server first",
            ));
        }
        match request {
            Request::Status => Ok(self.done()),
            Request::Scrub {
                rewrite_parity,
                rate,
                restart,
            } => self.scrub(*rewrite_parity, *restart, *rate, watcher),
            Request::Rebuild {
                onto,
                confirmed,
                rate,
            } => match self.rebuild_onto(onto.as_slice(), *confirmed, *rate, watcher)? {
                Answer::WouldErase(mut drives) => Ok(Answer::WouldDestroy(drives.remove(0).1)),
                answer => Ok(answer),
            },
            Request::RebuildSeveral {
                onto,
                confirmed,
                rate,
            } => self.rebuild_onto(onto, *confirmed, *rate, watcher),
            Request::Fail(member) => {
                let slot = self.member_named(member)?.slot;
                self.array().fail_member(slot).map_err(Failure::device)?;
                Ok(self.done())
            }
            Request::Acknowledge => {
                (self.array().acknowledge_missing_writes()).map_err(Failure::device)?;
                Ok(self.done())
            }
            Request::Replace {
                member,
                onto,
                manner,
            } => self.replace(member, onto, manner, watcher),
            Request::Reshape { change, manner } => self.reshape(change, manner, watcher),
        }
    }

    /// The answer to a request that is done.
    pub(super) fn done(&self) -> Answer {
        Answer::Status(Box::new(self.report()))
    }

    pub fn report(&self) -> Report {
        let read_only = self.array().is_read_only();
        let (spares, unusable_spares) = {
            let drives = lock(&self.drives);
            (disks(&drives.spares), drives.unusable_spares.clone())
        };
        let circumstances = Circumstances {
            running: !read_only,
            scrubbed_errors: lock(&self.scrubbed_errors).clone(),
            unusable_spares,
            unlisted: Vec::new(),
        };
        Report {
            pid: Some(std::process::id()),
            read_only,
            hot_spares: spares.iter().map(|disk| disk.name().into()).collect(),
            rebuild: self.rebuilding.progress(),
            reshape: self.reshaping.progress(),
            scrub: self.scrubbing.progress(),
            ..Report::new(&self.array().status(), &circumstances)
        }
    }

    /// About how many bytes of each member are in use.
    pub(super) fn used_on_each(&self) -> u64 {
        let status = self.array().status();
        let members = status.members.iter().filter(|member| !member.cache).count();
        status.used_bytes.unwrap_or(0) / members.saturating_sub(status.parity).max(1) as u64
    }
}

/// After a panic the array's memory cannot be trusted, whereas a crash is as safe as a power cut.
fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
}
