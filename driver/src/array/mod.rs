//! An open array: its life cycle, and the lock under which its engine works.

mod advice;
mod assemble;
#[path = "../storage/adapter/losses.rs"]
mod book;
mod create;
#[path = "../rescue/diagnosis.rs"]
mod diagnosis;
#[path = "../rescue/dump.rs"]
mod dump;
#[path = "../rescue/gather/mod.rs"]
mod gather;
mod label;
mod policies;
mod rejoin;
#[path = "../rescue/repair.rs"]
mod repair;
#[path = "copy.rs"]
mod replace;
mod reseat;
mod reshape;
#[path = "../rescue/salvage.rs"]
mod salvage;
mod scrub;
mod status;
#[path = "../storage/turns.rs"]
mod turns;
#[path = "rebuild.rs"]
mod upkeep;
mod volume;
mod watch;

use std::fmt;
use std::ops::{ControlFlow, Range};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Acquire;

use zbc_sys::{ZoneOp, ZoneTarget};

pub use advice::Advice;
pub use create::Preview;
pub use diagnosis::Diagnosis;
pub use dump::{Dump, DumpOptions};
pub use label::{Label, identify};
pub use repair::Repair;
pub use reshape::{Forecast, Reshape, Reshaping};
pub use scrub::{ScrubOptions, ScrubRecord, ScrubReport};
pub use status::{Health, MemberState, MemberStatus, Rejection, RejectionKind, Status};
pub use upkeep::Progress;

use crate::base::error::{IoError, IoResult, OpenError};
use crate::base::model_clock::ModelClock;
use crate::base::range_locks::RangeLocks;
use crate::base::stats::Stats;
use crate::base::threads::{Mutex, RwLock, RwLockWriteGuard};
use crate::base::units::{BLOCK_BYTES, Unit, VolumeBlock};
use crate::catalog::options::OpenOptions;
use crate::catalog::plan::Plan;
use crate::member::{Disk, Members};
use crate::storage::engine::Engine;
use crate::storage::work::Gauge;
use assemble::{Assembly, assemble};
use book::Book;
use status::View;
use turns::Turns;

/// An open array. Any number of threads may use it at once.
///
/// Dropping it without [`Array::close`] is like a power cut: flushed data is safe.
pub struct Array {
    /// Shared by reads, and by the changes of an engine that lets them overlap.
    inner: RwLock<Inner>,
    /// Shared by the steps of background work, and taken before `inner`. A command that needs the
    /// array to itself waits for them here, where it keeps no client out.
    background: RwLock<()>,
    turns: Turns,
    /// What status reports fall back on while a change has the array to itself.
    view: Mutex<View>,
    /// The blocks that are in use. A write of less than a block reads the rest first, so
    /// without this it could bring back bytes that another write has just replaced.
    writing: RangeLocks<VolumeBlock>,
    /// Held for a step of a rebuild, so that its cursor only moves on.
    rebuilding: Mutex<()>,
    /// Held by the scrub that is running. The array keeps the place of only one.
    scrubbing: Mutex<()>,
    book: Book,
    /// Whether the engine lets changes run side by side.
    overlaps_changes: bool,
    /// Held while a drive is made ready to join.
    joining: Mutex<()>,
    /// In bytes. It can only rise.
    capacity: AtomicU64,
    unit: Unit,
    read_only: bool,
}

struct Inner {
    plan: Plan,
    members: Arc<Members>,
    engine: Box<dyn Engine>,
    rejected: Vec<Rejection>,
    phase: Phase,
    /// Whether changes that take turns have been made since the last flush.
    unflushed: bool,
    /// Made when a rebuild's progress is first asked for.
    gauge: Mutex<Option<Arc<Gauge>>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Phase {
    /// Nothing has been written yet, so a member that was left out is still current.
    Untouched,
    Writing,
    /// Every request gets this error.
    Ended(IoError),
}

impl Array {
    /// Opens the array that the drives hold. They may come in any order, and as many may be left
    /// out as the array has parities. Drives that are not current members are named in
    /// [`Status::rejected`] and never used.
    ///
    /// A member that is left out goes stale only once something is written.
    pub fn open(disks: &[Disk], options: &OpenOptions) -> Result<Self, OpenError> {
        if options.salvage {
            return Self::open_for_salvage(disks, options);
        }
        let assembly = assemble(disks, options).map_err(diagnosis::advise)?;
        let can_be_rescued = assembly.plan.elastic().is_some();
        Self::open_assembly(assembly, options).map_err(|error| match error {
            error if can_be_rescued => diagnosis::advise(error),
            error => error,
        })
    }

    fn open_assembly(assembly: Assembly, options: &OpenOptions) -> Result<Self, OpenError> {
        let (explain, superblock) = (too_few_members(&assembly), assembly.members.superblock());
        let array = Self::start(assembly, options.read_only).map_err(explain)?;
        (array.inner.read().members).review_superblocks(!options.read_only);
        if superblock.dirty {
            match array.change_unasked(|_, _| Ok(())) {
                Err(error) if leaves_readable(&error) => log::error!("{error}"),
                recovered => recovered?,
            }
        }
        Ok(array)
    }

    fn start(assembly: Assembly, read_only: bool) -> IoResult<Self> {
        let members = Arc::new(assembly.members);
        let engine = open_engine(&assembly.plan, &members)?;
        Ok(Self::with(
            assembly.plan,
            members,
            engine,
            assembly.rejected,
            read_only,
        ))
    }

    fn with(
        plan: Plan,
        members: Arc<Members>,
        engine: Box<dyn Engine>,
        rejected: Vec<Rejection>,
        read_only: bool,
    ) -> Self {
        let inner = Inner {
            plan,
            members,
            engine,
            rejected,
            phase: Phase::Untouched,
            unflushed: false,
            gauge: Mutex::default(),
        };
        let overlaps_changes = inner.engine.share().is_some();
        Self {
            capacity: (inner.plan.outline.capacity * BLOCK_BYTES).into(),
            unit: inner.members.unit,
            read_only,
            view: Mutex::new(inner.view()),
            inner: RwLock::new(inner),
            background: RwLock::default(),
            turns: Turns::default(),
            writing: RangeLocks::default(),
            rebuilding: Mutex::default(),
            scrubbing: Mutex::default(),
            book: Book::default(),
            overlaps_changes,
            joining: Mutex::default(),
        }
    }

    /// The size of the volume in bytes. [`Array::reshape`] may raise it.
    pub fn capacity(&self) -> u64 {
        self.capacity.load(Acquire)
    }

    /// Whether the array was opened read-only.
    pub fn is_read_only(&self) -> bool {
        self.read_only
    }

    pub(crate) fn overlaps_changes(&self) -> bool {
        self.overlaps_changes
    }

    /// What the array has written.
    pub fn stats(&self) -> Stats {
        self.view.lock().members.counters.stats()
    }

    /// Makes every completed write survive a power cut.
    pub fn flush(&self) -> Result<(), IoError> {
        if let ControlFlow::Break(outcome) =
            self.try_shared(|members, engine| self.book.flush(members, engine))
        {
            return outcome;
        }
        let mut inner = self.inner.write();
        let _turn = self.turns.exclusive(&inner.members);
        inner.check()?;
        inner.flush(&self.book)
    }

    /// Does one short piece of the work that suits an idle array: a flush, a repair, cleaning or
    /// spinning disks down. Returns whether to call again straight away.
    pub fn maintain(&self) -> Result<bool, IoError> {
        let step = self.background.read();
        let shared = self.try_shared(|members, engine| {
            self.book.flush(members, engine)?;
            engine.repair()?;
            engine.idle()
        });
        drop(step);
        if let ControlFlow::Break(outcome) = shared {
            return outcome;
        }
        let mut inner = self.inner.write();
        let _turn = self.turns.exclusive(&inner.members);
        inner.check()?;
        if inner.phase != Phase::Writing {
            return Ok(false);
        }
        inner.members.settle()?;
        inner.flush(&self.book)?;
        inner.engine.repair()?;
        let busy = inner.engine.idle();
        RwLockWriteGuard::unlock_fair(inner);
        busy
    }

    /// Flushes and marks the array clean. Later requests fail.
    pub fn close(&self) -> Result<(), IoError> {
        let mut inner = self.inner.write();
        let _turn = self.turns.exclusive(&inner.members);
        match std::mem::replace(&mut inner.phase, Phase::Ended(IoError::Closed)) {
            Phase::Writing => {
                inner.members.settle()?;
                inner.engine.close()?;
                if !inner.engine.unwritten().is_empty() {
                    return Err(IoError::NoSpace);
                }
                let all = self.book.begin_flush();
                self.book.end_flush(&inner.members, &*inner.engine, all);
                inner.members.publish(false)
            }
            Phase::Untouched | Phase::Ended(IoError::Closed) => Ok(()),
            Phase::Ended(error) => Err(error),
        }
    }

    /// Makes a simulation charge its commands to `clock` as a served array's threads would send
    /// them. It has no effect on an array that has threads or a clock already.
    pub fn set_model_clock(&self, clock: Arc<dyn ModelClock>) {
        self.inner.read().members.executor.set_clock(clock);
    }

    /// Runs a step of background work, beside clients if the engine allows it.
    fn work<T, E: From<IoError>>(
        &self,
        work: impl FnOnce(&Members, &mut dyn Engine) -> Result<T, E>,
    ) -> Result<T, E> {
        let _step = self.background.read();
        // Only recovery needs the array to itself.
        if self.overlaps_changes && self.inner.read().phase == Phase::Untouched {
            self.change(|_| IoResult::Ok(()))?;
        }
        self.work_now(work)
    }

    /// Runs something short that writes, beside other such work if the engine allows it.
    fn work_now<T, E: From<IoError>>(
        &self,
        work: impl FnOnce(&Members, &mut dyn Engine) -> Result<T, E>,
    ) -> Result<T, E> {
        match self.try_shared(work) {
            ControlFlow::Break(outcome) => outcome,
            ControlFlow::Continue(work) => {
                self.change(|inner| work(&inner.members, &mut *inner.engine))
            }
        }
    }

    /// Like [`Self::change`], for a command. Clients carry on while it waits for background work.
    fn command<T, E: From<IoError>>(
        &self,
        work: impl FnOnce(&mut Inner) -> Result<T, E>,
    ) -> Result<T, E> {
        let _alone = self.background.write();
        self.change(work)
    }

    /// Like [`Self::work_now`], for a client's change, which the next flush must make durable.
    fn work_for_client(
        &self,
        blocks: Range<VolumeBlock>,
        change: impl FnOnce(&Members, &mut dyn Engine) -> IoResult,
    ) -> IoResult {
        let work = |members: &Members, engine: &mut dyn Engine| {
            let outcome = change(members, engine);
            match &outcome {
                Ok(()) => self.book.changed(members, engine, blocks),
                Err(error) => _ = self.book.failed(members, engine, error),
            }
            outcome
        };
        match self.try_shared(work) {
            ControlFlow::Break(outcome) => outcome,
            ControlFlow::Continue(work) => self.change(|inner| {
                inner.unflushed = true;
                work(&inner.members, &mut *inner.engine)
            }),
        }
    }

    /// Runs `work` without keeping other requests out, or hands it back if that cannot be done.
    fn try_shared<T, E, W>(&self, work: W) -> ControlFlow<Result<T, E>, W>
    where
        E: From<IoError>,
        W: FnOnce(&Members, &mut dyn Engine) -> Result<T, E>,
    {
        let inner = self.inner.read();
        let engine = inner.engine.share();
        let Some(mut engine) = engine.filter(|_| inner.phase == Phase::Writing) else {
            return ControlFlow::Continue(work);
        };
        let _turn = self.turns.shared(&inner.members);
        let settled = inner.members.settle().map_err(E::from);
        ControlFlow::Break(settled.and_then(|()| work(&inner.members, &mut *engine)))
    }

    /// Runs something that writes and needs the array to itself, with the array marked as in use.
    fn change<T, E: From<IoError>>(
        &self,
        work: impl FnOnce(&mut Inner) -> Result<T, E>,
    ) -> Result<T, E> {
        if self.read_only {
            return Err(IoError::ReadOnly.into());
        }
        let mut inner = self.inner.write();
        let _turn = self.turns.exclusive(&inner.members);
        let first = inner.phase == Phase::Untouched;
        inner.begin_writing()?;
        if first {
            *self.view.lock() = inner.view();
        }
        let outcome = work(&mut inner);
        // A rebuild or scrub comes straight back, and must not starve clients.
        RwLockWriteGuard::unlock_fair(inner);
        outcome
    }

    /// Like [`Self::work_now`], for work that is not worth making an absent member stale.
    fn change_unasked(&self, work: impl FnOnce(&Members, &mut dyn Engine) -> IoResult) -> IoResult {
        let wait = {
            let inner = self.inner.read();
            inner.phase == Phase::Untouched && inner.members.has_unrecorded_loss()
        };
        if self.read_only || wait {
            return Ok(());
        }
        self.work_now(work)
    }
}

/// Whether an engine whose recovery has failed for this reason refuses only writes.
fn leaves_readable(error: &IoError) -> bool {
    matches!(error, IoError::NoSpace | IoError::Inconsistent(_))
}

/// Explains why an engine did not open on an assembly.
fn too_few_members(assembly: &Assembly) -> impl FnOnce(IoError) -> OpenError + use<> {
    let (uuid, spare) = (
        assembly.members.superblock().uuid(),
        assembly.plan.outline.parity,
    );
    let rejected: Vec<_> = assembly.rejected.iter().map(Rejection::to_string).collect();
    move |error| match error {
        IoError::Failed(causes) => OpenError::TooFewMembers {
            uuid,
            spare,
            causes: [vec![causes], rejected].concat().join("; "),
        },
        other => other.into(),
    }
}

fn open_engine(plan: &Plan, members: &Arc<Members>) -> IoResult<Box<dyn Engine>> {
    members.check()?;
    let engine = plan.open(members);
    members.check()?;
    engine
}

impl Inner {
    fn check(&self) -> IoResult {
        match &self.phase {
            Phase::Ended(error) => Err(error.clone()),
            _ => self.members.check(),
        }
    }

    fn begin_writing(&mut self) -> IoResult {
        self.check()?;
        if self.phase == Phase::Writing {
            return self.members.settle();
        }
        let recovered = self.recover();
        self.phase = match &recovered {
            Err(error) if !leaves_readable(error) => Phase::Ended(error.clone()),
            _ => Phase::Writing,
        };
        recovered
    }

    fn recover(&mut self) -> IoResult {
        self.members.publish(true)?;
        // Zones that someone left explicitly open would use up the drive's limit.
        let slots = self.members.data_slots().map(|slot| (slot, ()));
        self.members.change(slots, |member, ()| {
            member.manage(ZoneOp::Close, ZoneTarget::All)
        })?;
        self.engine.recover()
    }

    fn flush(&mut self, book: &Book) -> IoResult {
        if self.phase != Phase::Writing {
            return Ok(());
        }
        let covered = book.begin_flush();
        if self.unflushed {
            self.members.settle()?;
            self.engine.flush()?;
            self.unflushed = false;
        }
        book.end_flush(&self.members, &*self.engine, covered);
        book.save(&self.members)
    }

    fn gauge(&self) -> Arc<Gauge> {
        let made = || Arc::new(Gauge::of(&*self.engine));
        self.gauge.lock().get_or_insert_with(made).clone()
    }
}

impl fmt::Debug for Array {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut array = formatter.debug_struct("Array");
        array
            .field("capacity", &self.capacity())
            .finish_non_exhaustive()
    }
}
