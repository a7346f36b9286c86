//! The members and the engine of an open array, and the locks under which its parts use them.

use std::fmt::Debug;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use zbc_sys::{ZoneOp, ZoneTarget};

use super::assemble::Assembly;
use super::defragmentation::Budget;
use super::sleep::Sleep;
use super::status::Rejection;
use super::target::{Next, Tickets};
use crate::base::error::{IoError, IoResult, OpenError};
use crate::base::lost::LostRanges;
use crate::base::threads::{Mutex, RwLock};
use crate::base::units::BLOCK_BYTES;
use crate::catalog::plan::Plan;
use crate::member::Members;
use crate::storage::engine::{Engine, Trouble};
use crate::storage::turns::Turns;
use crate::storage::work::Gauge;

/// Its locks are taken in the order of its fields, and before any of the engine's.
pub(super) struct Shared {
    /// Held while a drive is made ready to join.
    pub joining: Mutex<()>,
    /// Shared by the steps of background work. A command that needs the array to itself waits for
    /// them here, where it keeps no client out.
    background: RwLock<()>,
    /// Shared by requests and background work. Recovery and a change of members hold it alone.
    pub inner: RwLock<Inner>,
    /// Held for a step of a rebuild or copy, so that its cursor only moves on.
    pub rebuilding: Mutex<()>,
    /// What reports fall back on while a change has the array to itself.
    pub view: Mutex<View>,
    pub tickets: Mutex<Tickets>,
    pub budget: Mutex<Budget>,
    pub sleep: Sleep,
    pub turns: Turns,
    /// In bytes. It can only rise.
    pub capacity: AtomicU64,
    pub read_only: bool,
}

pub(super) struct Inner {
    pub plan: Plan,
    pub members: Arc<Members>,
    pub engine: Box<dyn Engine>,
    pub rejected: Vec<Rejection>,
    pub phase: Phase,
    /// Made anew for each pass of a rebuild.
    pub gauge: Mutex<Option<Arc<Gauge>>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    /// Nothing has been written yet, so a member that was left out is still current.
    Untouched,
    Writing,
    /// Every request gets this error.
    Ended(IoError),
}

/// What a report needs of an open array.
#[derive(Clone)]
pub(super) struct View {
    pub plan: Plan,
    pub members: Arc<Members>,
    /// Blocks that take up space. `None` if the engine cannot work.
    pub used: Option<u64>,
    pub lost: LostRanges,
    pub trouble: Trouble,
    /// There while a member is being rebuilt.
    pub gauge: Option<Arc<Gauge>>,
    pub rejected: Vec<Rejection>,
    pub running: bool,
}

impl Shared {
    pub fn new(
        plan: Plan,
        members: Arc<Members>,
        engine: Box<dyn Engine>,
        rejected: Vec<Rejection>,
        read_only: bool,
    ) -> Self {
        let (phase, gauge) = (Phase::Untouched, Mutex::default());
        let inner = Inner {
            plan,
            members,
            engine,
            rejected,
            phase,
            gauge,
        };
        inner.renew_gauge();
        let view = Mutex::new(inner.view());
        Self {
            joining: Mutex::default(),
            background: RwLock::default(),
            rebuilding: Mutex::default(),
            view,
            tickets: Mutex::default(),
            budget: Mutex::new(Budget::new(inner.plan.outline.capacity * BLOCK_BYTES)),
            sleep: Sleep::default(),
            turns: Turns::default(),
            capacity: (inner.plan.outline.capacity * BLOCK_BYTES).into(),
            inner: RwLock::new(inner),
            read_only,
        }
    }

    pub fn next(&self) -> IoResult<Next> {
        let inner = self.inner.read();
        inner
            .check()
            .map(|()| Next::of(&inner.plan, &inner.members))
    }

    /// Spins the drives up together if they are asleep.
    pub fn wake(&self) {
        if self.sleep.is_asleep() {
            let members = self.inner.read().members.clone();
            self.sleep.end(&members);
        }
    }

    /// Runs a step of background work beside clients.
    pub fn work<T, E: From<IoError>>(
        &self,
        work: impl FnOnce(&Members, &dyn Engine) -> Result<T, E>,
    ) -> Result<T, E> {
        self.wake();
        let _step = self.background.read();
        // Only recovery needs the array to itself.
        if self.inner.read().phase == Phase::Untouched {
            self.change(|_| IoResult::Ok(()))?;
        }
        self.work_now(work)
    }

    /// Runs something short that writes, beside other such work.
    pub fn work_now<T, E: From<IoError>>(
        &self,
        work: impl FnOnce(&Members, &dyn Engine) -> Result<T, E>,
    ) -> Result<T, E> {
        let inner = self.inner.read();
        if inner.phase != Phase::Writing {
            drop(inner);
            return self.change(|inner| work(&inner.members, &*inner.engine));
        }
        self.beside_others(&inner, work)
    }

    fn beside_others<T, E: From<IoError>>(
        &self,
        inner: &Inner,
        work: impl FnOnce(&Members, &dyn Engine) -> Result<T, E>,
    ) -> Result<T, E> {
        let _turn = self.turns.shared(&inner.members);
        inner.members.record_failures()?;
        work(&inner.members, &*inner.engine)
    }

    /// Like [`Self::work_now`], for work that an array does not need until something has been written.
    pub fn work_if_written<T: Default>(
        &self,
        work: impl FnOnce(&Members, &dyn Engine) -> IoResult<T>,
    ) -> IoResult<T> {
        let inner = self.inner.read();
        if inner.phase != Phase::Writing {
            return inner.check().map(|()| T::default());
        }
        self.beside_others(&inner, work)
    }

    /// Like [`Self::work_if_written`], for a step of background work.
    pub fn work_when_idle(
        &self,
        work: impl FnOnce(&Members, &dyn Engine) -> IoResult<bool>,
    ) -> IoResult<bool> {
        let _step = self.background.read();
        self.work_if_written(work)
    }

    /// Like [`Self::change`], for a command. Clients carry on while it waits for background work.
    pub fn command<T, E: From<IoError>>(
        &self,
        work: impl FnOnce(&mut Inner) -> Result<T, E>,
    ) -> Result<T, E> {
        self.wake();
        let _alone = self.background.write();
        self.change(work)
    }

    /// Runs something that writes and needs the array to itself, with the array marked as in use.
    pub fn change<T, E: From<IoError>>(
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
        work(&mut inner)
    }

    /// Like [`Self::work_now`], for work that is not worth making an absent member stale.
    pub fn change_unasked(&self, work: impl FnOnce(&Members, &dyn Engine) -> IoResult) -> IoResult {
        let wait = {
            let inner = self.inner.read();
            inner.phase == Phase::Untouched && inner.members.has_unrecorded_loss()
        };
        if self.read_only || wait {
            return Ok(());
        }
        self.work_now(work)
    }

    /// Runs work that closes the engine, and so leaves the array unusable if it fails.
    pub fn ending_on_error<T>(
        &self,
        inner: &mut Inner,
        work: impl FnOnce(&mut Inner) -> IoResult<T>,
    ) -> IoResult<T> {
        let outcome = work(inner).inspect_err(|error| inner.phase = Phase::Ended(error.clone()));
        *self.view.lock() = inner.view();
        outcome
    }

    pub fn close(&self) -> IoResult {
        let mut inner = self.inner.write();
        let _turn = self.turns.exclusive(&inner.members);
        match std::mem::replace(&mut inner.phase, Phase::Ended(IoError::Closed)) {
            Phase::Writing => {
                inner.members.record_failures()?;
                inner.engine.close()?;
                if !inner.engine.unwritten().is_empty() {
                    return Err(IoError::NoSpace);
                }
                inner.members.publish(false)
            }
            Phase::Untouched | Phase::Ended(IoError::Closed) => Ok(()),
            Phase::Ended(error) => Err(error),
        }
    }
}

impl Inner {
    pub fn check(&self) -> IoResult {
        match &self.phase {
            Phase::Ended(error) => Err(error.clone()),
            _ => self.members.check(),
        }
    }

    fn begin_writing(&mut self) -> IoResult {
        self.check()?;
        if self.phase == Phase::Writing {
            return self.members.record_failures();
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
        // A fault drops the replacement, which the next step of its copy finds.
        (self.members.replacement())
            .inspect(|it| _ = it.drive.manage(ZoneOp::Close, ZoneTarget::All));
        self.engine.recover()
    }

    /// Opens the engine anew from what is now on the drives.
    pub fn reopen(&mut self) -> IoResult {
        let unwritten = self.engine.unwritten();
        self.engine = open_engine(&self.plan, &self.members)?;
        self.engine.inherit(unwritten);
        self.members.record_failures()?;
        self.engine.recover()?;
        self.renew_gauge();
        Ok(())
    }

    /// Looks where the work of a rebuild lies, if there is one.
    pub fn renew_gauge(&self) {
        let rebuilds = self.members.working().any(|(_, member)| !member.is_whole());
        let gauge = rebuilds.then(|| Arc::new(Gauge::of(&*self.engine)));
        *self.gauge.lock() = gauge;
    }

    pub fn view(&self) -> View {
        let is_sound = matches!(self.check(), Ok(()) | Err(IoError::Closed));
        View {
            plan: self.plan.clone(),
            members: self.members.clone(),
            used: is_sound.then(|| self.engine.used()),
            lost: self.engine.lost(),
            trouble: self.engine.trouble(),
            gauge: self.gauge.lock().clone(),
            rejected: self.rejected.clone(),
            running: self.phase == Phase::Writing,
        }
    }
}

/// Whether an engine whose recovery has failed for this reason refuses only writes.
pub(super) fn leaves_readable(error: &IoError) -> bool {
    matches!(error, IoError::NoSpace | IoError::Inconsistent(_))
}

/// Explains why an engine did not open on an assembly.
pub(super) fn too_few_members(assembly: &Assembly) -> impl FnOnce(IoError) -> OpenError + use<> {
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

pub(super) fn open_engine(plan: &Plan, members: &Arc<Members>) -> IoResult<Box<dyn Engine>> {
    members.check()?;
    let engine = plan.open(members);
    members.check()?;
    engine
}
