//! The members of one array, worked on together.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::membership::Membership;
use super::peers::Peers;
use super::{Fault, Member, Outline, Replacement};
use crate::base::error::{IoError, IoResult};
use crate::base::executor::Executor;
use crate::base::stats::Counters;
use crate::base::threads::Mutex;
use crate::base::units::{Slot, Unit};
use crate::member::superblock::Superblock;

#[derive(Debug)]
pub(crate) struct Members {
    /// By slot. `None` for a member that was not among the drives given, or was rejected.
    pub slots: Vec<Option<Arc<Member>>>,
    pub outline: Outline,
    pub unit: Unit,
    pub counters: Arc<Counters>,
    pub executor: Executor,
    /// Whether the array is only read, as far as it can be, however many members are lost.
    pub is_salvage: bool,
    /// Held while superblocks are written.
    pub(super) membership: Mutex<Membership>,
    /// What the superblocks said after the last change, which can be read without waiting. Its
    /// notes are those that the next change writes.
    pub(super) published: Mutex<Superblock>,
    pub(super) replacement: Mutex<Option<Arc<Replacement>>>,
}

impl Members {
    pub fn new(
        (superblock, outline): (Superblock, Outline),
        slots: Vec<Option<Arc<Member>>>,
        (unit, counters): (Unit, Arc<Counters>),
        has_threads: bool,
    ) -> Self {
        Peers::introduce(&slots, outline.parity);
        Self {
            executor: Executor::new(has_threads, slots.len()),
            slots,
            outline,
            unit,
            counters,
            is_salvage: false,
            replacement: Mutex::default(),
            published: Mutex::new(superblock.clone()),
            membership: Mutex::new(Membership::new(superblock)),
        }
    }

    /// The same array with other members, or under another superblock.
    pub fn renewed(&self, shape: (Superblock, Outline), slots: Vec<Option<Arc<Member>>>) -> Self {
        Self {
            executor: self.executor.renewed(slots.len()),
            replacement: Mutex::new(self.replacement()),
            ..Self::new(shape, slots, (self.unit, self.counters.clone()), false)
        }
    }

    /// See [`Executor::run`].
    pub fn run<J: Send>(&self, jobs: &mut [J], work: impl Fn(&mut J) + Sync) {
        self.executor.run(jobs, work);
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

    /// Limits the drives' error recovery while there is parity to spare, and lifts that otherwise.
    pub fn limit_recovery(&self) {
        let has_spare_parity = self.lost() < self.outline.parity;
        self.run(&mut self.working().collect::<Vec<_>>(), |(_, member)| {
            member.limit_recovery(has_spare_parity);
        });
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

    /// Runs jobs that write, each on the member in its slot if that one works. Dropped members are
    /// recorded before and after, so that nothing relies on a write that a member has missed.
    pub fn change<J: Send>(
        &self,
        jobs: impl IntoIterator<Item = (Slot, J)>,
        work: impl Fn(&Member, &mut J) -> Result<(), Fault> + Sync,
    ) -> IoResult {
        self.record_failures()?;
        let jobs = jobs.into_iter();
        let mut jobs: Vec<_> = jobs
            .filter_map(|(slot, job)| Some((self.get(slot)?, job)))
            .collect();
        self.run(&mut jobs, |(member, job)| {
            // A fault has dropped the member, and that is recorded next.
            let _ = work(member, job);
        });
        self.record_failures()
    }

    pub fn flush(&self) -> IoResult {
        self.change(self.working().map(|(slot, _)| (slot, ())), |member, ()| {
            member.flush()
        })
    }
}
