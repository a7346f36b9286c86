//! An array that this process has open, and the requests that it carries out on it.

use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use nix::unistd::Gid;
use shingle_driver::supervisor::Supervisor;
use shingle_driver::{Array, OpenOptions, ScrubOptions};

use super::drives::Drives;
use super::hook::Hook;
use super::notifier::Notifier;
use super::open_drive::{OpenDrive, disks};
use super::recent::Recent;
use super::search::Search;
use super::stop::Stop;
use super::task::Task;
use super::{listener, lock};
use crate::control::{
    Answer, Circumstances, Registration, Report, Request, Watcher, may_be_behind, public,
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
    /// See [`Circumstances::shortfalls`].
    shortfalls: Mutex<Vec<String>>,
    recent: Mutex<Recent>,
    /// Lists who uses the volume, once it is served.
    pub(super) clients: OnceLock<Box<dyn Fn() -> Vec<String> + Send + Sync>>,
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
            .inspect_err(|cause| log::warn!("running without a runtime directory: {cause}"));
        let opened = Self {
            supervisor: Supervisor::new(Arc::new(array)),
            link: (joined.first()).map_or_else(Link::default, |drive| drive.device.link),
            drives: Mutex::new(Drives { joined, spares }),
            search: Mutex::default(),
            registration: registration.ok(),
            stop,
            rebuilding: Task::default(),
            reshaping: Task::default(),
            scrubbing: Task::default(),
            shortfalls: Mutex::default(),
            recent: Mutex::default(),
            clients: OnceLock::new(),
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

    pub fn spin_down_after(&self, idle: Duration) {
        self.supervisor.spin_down_after(idle);
    }

    /// From now on, events are logged and told to the `hook`.
    pub fn announce_to(&self, hook: Option<Hook>) {
        self.notifier.get_or_init(|| Notifier::new(hook));
    }

    /// Has status tell of something that the server does without, and of what to do about it.
    pub fn do_without(&self, advice: String) {
        lock(&self.shortfalls).push(advice);
    }

    /// Runs `work` while the control sockets are attended, then closes the array. The members of
    /// `status_group` may ask for its status.
    pub fn run<T>(
        &self,
        status_group: Option<Gid>,
        work: impl FnOnce() -> Outcome<T>,
    ) -> Outcome<T> {
        let handler = |request: &Request, watcher: Watcher<'_>| self.carry_out(request, watcher);
        let public = public::bind(self.array().status().uuid);
        let public =
            public.inspect_err(|error| log::warn!("other users cannot find this server: {error}"));
        let own = self.registration.iter().map(|it| it.socket().listener());
        let listeners: Vec<_> = own.chain(&public).collect();
        let outcome = std::thread::scope(|scope| {
            scope.spawn(|| listener::listen(&listeners, status_group, &self.stop, &handler, scope));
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
            } => {
                let mut options = ScrubOptions::default();
                (options.rewrite_parity, options.restart) = (*rewrite_parity, *restart);
                self.scrub(options, *rate, watcher)
            }
            Request::RewriteChecksums { rate } => self.rewrite_checksums(*rate, watcher),
            Request::Upgrade => {
                self.array().upgrade().map_err(Failure::device)?;
                Ok(self.done())
            }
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
                let member = self.member_named(member)?.identity;
                self.array().fail(member).map_err(Failure::device)?;
                Ok(self.done())
            }
            Request::Acknowledge => {
                (self.array().acknowledge_missing_writes()).map_err(Failure::device)?;
                Ok(self.done())
            }
            Request::ZeroLost => {
                let lost = self.array().status().lost_ranges;
                self.array().zero_lost(&lost).map_err(Failure::device)?;
                Ok(self.done())
            }
            Request::Replace {
                member,
                onto,
                manner,
            } => self.replace(member, onto, manner, watcher),
            Request::Reshape { change, manner } => self.reshape(change, manner, watcher),
            Request::Pause => self.pause(),
            Request::Resume { rate } => self.resume(*rate, watcher),
            Request::Cancel { rate } => self.cancel(*rate, watcher),
        }
    }

    /// The answer to a request that is done.
    pub(super) fn done(&self) -> Answer {
        let clients = self.clients.get().map(|list| list()).unwrap_or_default();
        Answer::Status(Box::new(Report {
            clients,
            ..self.report()
        }))
    }

    pub fn report(&self) -> Report {
        let read_only = self.array().is_read_only();
        let spares = disks(&lock(&self.drives).spares);
        let circumstances = Circumstances {
            running: !read_only,
            shortfalls: lock(&self.shortfalls).clone(),
            unlisted: Vec::new(),
        };
        let status = self.array().status();
        Report {
            pid: Some(std::process::id()),
            served: Some(self.clients.get().is_some()),
            activity: Some(self.array().activity().into()),
            recent_write_amplification: lock(&self.recent)
                .write_amplification(Instant::now(), status.stats),
            read_only,
            hot_spares: spares.iter().map(|disk| disk.name().into()).collect(),
            rebuild: self.rebuilding.progress(),
            reshape: self.reshaping.progress(),
            scrub: self.scrubbing.progress(),
            ..Report::new(&status, &circumstances)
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
