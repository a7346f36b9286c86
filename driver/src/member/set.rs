//! The members of one array, worked on together.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::read::Peers;
use super::roster::Roster;
use super::{Fault, Member, Outline, SENT_COMMAND};
use crate::base::error::{IoError, IoResult};
use crate::base::model_clock::ModelClock;
use crate::base::stats::Counters;
use crate::base::threads::{Mutex, Pool, uptime};
use crate::base::units::{Slot, Unit};
use crate::member::superblock::Superblock;

/// Jobs that average less than this finish sooner than other threads could take them over.
const QUICK_JOB_MICROS: u64 = 250;
/// One job's weight in that average is limited, so that a stall is soon forgotten.
const SLOW_JOB_MICROS: u64 = 2_000;
/// Threads for each member: concurrent reads each bring a job of their own.
const THREADS_PER_MEMBER: usize = 4;

#[derive(Debug)]
pub(crate) struct Members {
    /// By slot. `None` for a member that was not among the drives given, or was rejected.
    pub slots: Vec<Option<Arc<Member>>>,
    pub outline: Outline,
    pub unit: Unit,
    pub counters: Arc<Counters>,
    pub parallel: bool,
    /// Whether the array is only read, as far as it can be, however many members are lost.
    pub is_salvage: bool,
    /// Set in a simulation, whose one thread charges time as the threads of a served array would.
    pub clock: OnceLock<Arc<dyn ModelClock>>,
    /// Held while superblocks are written.
    pub(super) roster: Mutex<Roster>,
    /// What the superblocks said after the last change, which can be read without waiting. Its
    /// notes are those that the next change writes.
    pub(super) published: Mutex<Superblock>,
    job_micros: AtomicU64,
    pool: OnceLock<Option<Pool>>,
}

impl Members {
    pub fn new(
        (superblock, outline): (Superblock, Outline),
        slots: Vec<Option<Arc<Member>>>,
        (unit, counters): (Unit, Arc<Counters>),
        parallel: bool,
    ) -> Self {
        Peers::introduce(&slots, outline.parity);
        Self {
            slots,
            outline,
            unit,
            counters,
            parallel,
            is_salvage: false,
            clock: OnceLock::new(),
            published: Mutex::new(superblock.clone()),
            roster: Mutex::new(Roster::new(superblock)),
            job_micros: SLOW_JOB_MICROS.into(),
            pool: OnceLock::new(),
        }
    }

    /// Tells each member about the others again, after another set has had some of them.
    pub fn introduce(&self) {
        Peers::introduce(&self.slots, self.outline.parity);
    }

    /// The slots that hold data and parity, without those of cache devices.
    pub fn data_slots(&self) -> impl Iterator<Item = Slot> + use<> {
        (0..self.outline.members).map(Slot)
    }

    /// The member in a slot, if it takes commands. It may be only partly rebuilt.
    pub fn get(&self, slot: Slot) -> Option<&Member> {
        let member = self.slots.get(slot.0)?.as_deref()?;
        member.failure().is_none().then_some(member)
    }

    /// The member in a slot, if it holds all it should.
    pub fn whole(&self, slot: Slot) -> Option<&Member> {
        self.get(slot).filter(|member| member.is_whole())
    }

    pub fn working(&self) -> impl Iterator<Item = (Slot, &Member)> {
        (0..self.slots.len()).filter_map(|slot| Some((Slot(slot), self.get(Slot(slot))?)))
    }

    /// How many members are missing, dropped or not yet rebuilt.
    pub fn lost(&self) -> usize {
        let is_lost = |slot: usize| self.whole(Slot(slot)).is_none();
        let is_twice = |old: Slot| is_lost(old.0) && is_lost(self.slots.len() - 1);
        let twice = usize::from(self.outline.replaced.is_some_and(is_twice));
        (0..self.slots.len()).filter(|&slot| is_lost(slot)).count() - twice
    }

    /// Fails once more members are lost than the parity covers, or one has run out of room.
    /// Nothing is wrong with that one, so the array stops as in a power cut and it stays current.
    pub fn check(&self) -> IoResult {
        let is_starved = |member: &Arc<Member>| member.is_starved.load(SeqCst);
        let lost = self.lost();
        if lost == 0
            || self.is_salvage
            || (lost <= self.outline.parity && !self.slots.iter().flatten().any(is_starved))
        {
            return Ok(());
        }
        Err(IoError::Failed(self.losses().join("; ")))
    }

    /// What is wrong with each lost member.
    pub fn losses(&self) -> Vec<String> {
        let describe = |(slot, member): (usize, &Option<Arc<Member>>)| {
            let Some(member) = member else {
                return Some(format!("member {slot} is missing"));
            };
            let unfinished = (!member.is_whole()).then_some("its rebuild is not finished");
            let cause = member.failure().or(unfinished)?;
            Some(format!("{}: {cause}", member.disk.name))
        };
        self.slots.iter().enumerate().filter_map(describe).collect()
    }

    /// Runs jobs that each use one member: side by side, unless the drives answer at once.
    pub fn run<J: Send>(&self, jobs: &mut [J], work: impl Fn(&mut J) + Sync) {
        if let Some(clock) = self.clock.get().filter(|_| jobs.len() > 1) {
            let each = |job| clock.aside(Duration::ZERO, || work(job));
            return clock.wait_until(jobs.iter_mut().map(each).max().unwrap_or_default());
        }
        if jobs.len() < 2 || !self.parallel {
            return jobs.iter_mut().for_each(work);
        }
        let timed = |job: &mut J| {
            let start = uptime();
            SENT_COMMAND.set(false);
            work(job);
            if !SENT_COMMAND.get() {
                return;
            }
            let micros = (uptime().saturating_sub(start).as_micros() as u64).min(SLOW_JOB_MICROS);
            let average = (15 * self.job_micros.load(Relaxed) + micros) / 16;
            self.job_micros.store(average, Relaxed);
        };
        let Some(pool) = self.pool() else {
            return jobs.iter_mut().for_each(timed);
        };
        let (ours, theirs) = jobs.split_at_mut(1);
        let theirs = theirs.iter_mut().map(|job| || timed(job));
        pool.beside(theirs, || timed(&mut ours[0]));
    }

    /// Runs two pieces of work that use different members: side by side if [`Self::run`] would, and
    /// otherwise in this order.
    pub fn overlap<T>(&self, first: impl FnOnce() -> T, second: impl FnOnce() + Send) -> T {
        if let Some(clock) = self.clock.get() {
            let start = clock.now();
            let outcome = first();
            let end = clock.now();
            clock.set(start);
            second();
            clock.wait_until(end);
            return outcome;
        }
        let Some(pool) = self.pool() else {
            let outcome = first();
            second();
            return outcome;
        };
        pool.beside([second], first)
    }

    /// `None` while the calling thread does better by itself.
    fn pool(&self) -> Option<&Pool> {
        if !self.parallel || self.job_micros.load(Relaxed) <= QUICK_JOB_MICROS {
            return None;
        }
        let build = || {
            let pool = Pool::new("member", THREADS_PER_MEMBER * self.slots.len());
            let complain = |error: &_| log::warn!("members will work in turn: {error}");
            pool.inspect_err(complain).ok()
        };
        self.pool.get_or_init(build).as_ref()
    }

    /// Runs jobs that write, each on the member in its slot if that one works. Dropped members are
    /// recorded before and after, so that nothing relies on a write that a member has missed.
    pub fn change<J: Send>(
        &self,
        jobs: impl IntoIterator<Item = (Slot, J)>,
        work: impl Fn(&Member, &mut J) -> Result<(), Fault> + Sync,
    ) -> IoResult {
        self.settle()?;
        let jobs = jobs.into_iter();
        let mut jobs: Vec<_> = jobs
            .filter_map(|(slot, job)| Some((self.get(slot)?, job)))
            .collect();
        self.run(&mut jobs, |(member, job)| {
            // A fault has dropped the member, which settling takes care of.
            let _ = work(member, job);
        });
        self.settle()
    }

    pub fn flush(&self) -> IoResult {
        self.change(self.working().map(|(slot, _)| (slot, ())), |member, ()| {
            member.flush()
        })
    }
}
