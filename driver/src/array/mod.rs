//! An open array. This file has its public methods, and the others the parts that do the work.

mod advice;
pub(crate) mod assemble;
mod change_members;
mod copy;
mod create;
mod defragmentation;
mod goal;
mod label;
mod rebuild;
mod rejoin;
mod relabel;
mod reshape;
mod scrub;
mod shared;
mod sleep;
mod status;
mod target;
mod volume;
mod watch;

use std::fmt;
use std::ops::{ControlFlow, Range};
use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;
use std::time::Duration;

use uuid::Uuid;

use crate::base::error::{CreateError, IoError, IoResult, ManageError, OpenError};
use crate::base::model_clock::ModelClock;
use crate::base::policy::Policies;
use crate::base::stats::Stats;
use crate::base::traffic::Kind;
use crate::catalog::options::{CreateOptions, OpenOptions, Simulation};
use crate::catalog::plan::Plan;
use crate::member::notes::Identity;
use crate::member::{Disk, Members};
use crate::storage::engine::{Engine, Survey};
use assemble::{Assembly, advise, assemble, check_writable};
use scrub::Scrubber;
use shared::{Shared, leaves_readable, open_engine, too_few_members};
use volume::Volume;

pub use advice::Advice;
pub use create::Preview;
pub use defragmentation::Defragmentation;
pub use goal::{Forecast, Goal, Reshape};
pub use label::{Label, erase_label, identify};
pub use rebuild::Progress;
pub use relabel::Relabel;
pub use scrub::{ScrubOptions, ScrubRecord, ScrubReport};
pub use status::{Activity, Health, MemberState, MemberStatus, Rejection, RejectionKind, Status};
pub use target::{Reshaping, Ticket, Wait};

/// An open array. Any number of threads may use it at once.
///
/// Dropping it without [`Array::close`] is like a power cut: flushed data is safe.
pub struct Array {
    shared: Arc<Shared>,
    pub(crate) volume: Volume,
    scrubber: Scrubber,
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
        let assembly = assemble(disks, options).map_err(advise)?;
        // Drives under either UUID could otherwise go on without the others.
        if !options.read_only && assembly.members.notes(|it| it.next_uuid()).is_some() {
            return Err(OpenError::Refused("the array was being given a new UUID: finish that with `shingle array relabel --new-uuid DEV...`".into()));
        }
        let can_be_rescued = assembly.plan.elastic().is_some();
        Self::open_assembly(assembly, options).map_err(|error| match error {
            error if can_be_rescued => advise(error),
            error => error,
        })
    }

    fn open_assembly(assembly: Assembly, options: &OpenOptions) -> Result<Self, OpenError> {
        let (explain, superblock) = (too_few_members(&assembly), assembly.members.superblock());
        if !options.read_only {
            check_writable(&assembly.members)?;
        }
        let array = Self::start(assembly, options.read_only).map_err(explain)?;
        (array.shared.inner.read().members).review_superblocks(!options.read_only);
        if superblock.dirty {
            match array.shared.change_unasked(|_, _| Ok(())) {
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

    pub(crate) fn with(
        plan: Plan,
        members: Arc<Members>,
        engine: Box<dyn Engine>,
        rejected: Vec<Rejection>,
        read_only: bool,
    ) -> Self {
        let shared = Arc::new(Shared::new(plan, members, engine, rejected, read_only));
        Self {
            volume: Volume::new(&shared),
            scrubber: Scrubber::new(&shared),
            shared,
        }
    }

    /// Formats the drives as an array whose volume reads as zeros, and returns its UUID.
    ///
    /// This destroys whatever they hold, without asking: see [`crate::identify`].
    pub fn create(disks: &[Disk], options: &CreateOptions) -> Result<Uuid, CreateError> {
        Ok(create::format(disks, options, None)?
            .members
            .superblock()
            .uuid())
    }

    /// Creates and opens an array for measurement. It sends every command from the calling thread.
    pub fn simulate(
        disks: &[Disk],
        options: &CreateOptions,
        simulation: Simulation,
    ) -> Result<Self, CreateError> {
        let array = Self::start(create::format(disks, options, Some(simulation))?, false)?;
        array.shared.change(|_| Ok::<_, IoError>(()))?;
        Ok(array)
    }

    /// The size of the volume in bytes. [`Array::reshape`] may raise it.
    pub fn capacity(&self) -> u64 {
        self.shared.capacity.load(Acquire)
    }

    /// Whether the array was opened read-only.
    pub fn is_read_only(&self) -> bool {
        self.shared.read_only
    }

    /// What the array has written.
    pub fn stats(&self) -> Stats {
        self.shared.view.lock().members.counters.stats()
    }

    /// What the volume and the drives have been asked. It never waits.
    pub fn activity(&self) -> Activity {
        let members = self.shared.view.lock().members.clone();
        Activity {
            volume: self.volume.meter.traffic(),
            members: members
                .slots
                .iter()
                .map(|it| Some(it.as_ref()?.meter.traffic()))
                .collect(),
            work: members.counters.work_meter().work(),
        }
    }

    /// Makes a simulation charge its commands to `clock` as a served array's threads would send
    /// them. It has no effect on an array that has threads or a clock already.
    pub fn set_model_clock(&self, clock: Arc<dyn ModelClock>) {
        self.shared.inner.read().members.executor.set_clock(clock);
    }

    /// Fills `buffer` from the volume. Damage that parity covers is repaired on the way.
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<(), IoError> {
        self.volume
            .measure(Kind::Read, buffer.len() as u64, |volume| {
                volume.read(offset, buffer)
            })
    }

    /// Writes `data` to the volume. It is durable after the next [`Array::flush`].
    pub fn write(&self, offset: u64, data: &[u8]) -> Result<(), IoError> {
        self.volume
            .measure(Kind::Write, data.len() as u64, |volume| {
                volume.write(offset, data)
            })
    }

    /// Makes bytes read as zeros, and frees their space where the scheme can.
    pub fn zero(&self, offset: u64, length: u64) -> Result<(), IoError> {
        self.volume
            .measure(Kind::Trim, length, |volume| volume.zero(offset, length))
    }

    /// Durably replaces with zeros the blocks in these [lost ranges](Status::lost_ranges) that still fail
    /// to read, and tells how many bytes that was. Nothing shows afterwards that they were lost.
    /// It is refused unless all members are whole.
    pub fn zero_lost(&self, ranges: &[Range<u64>]) -> Result<u64, ManageError> {
        self.volume.serve(|volume| volume.zero_lost(ranges))
    }

    /// Finds the holes in some bytes, or in as many of the first as a short call allows.
    pub(crate) fn survey(&self, offset: u64, length: u64) -> IoResult<Survey<u64>> {
        self.volume.serve(|volume| volume.survey(offset, length))
    }

    /// Makes every completed write survive a power cut.
    pub fn flush(&self) -> Result<(), IoError> {
        self.volume.measure(Kind::Flush, 0, |volume| {
            self.shared
                .work_if_written(|_, engine| volume.flush(engine))
        })
    }

    /// Does one short piece of the work that suits an idle array: a flush, a repair, cleaning,
    /// defragmenting or spinning disks down. Returns whether to call again straight away.
    pub fn maintain(&self) -> Result<bool, IoError> {
        let has_worked = self.shared.work_when_idle(|_, engine| {
            self.volume.flush(engine)?;
            engine.repair()?;
            engine.idle()
        })?;
        Ok(has_worked || self.volume.defragment()?)
    }

    /// Sets the [budget](Defragmentation::budget_bytes) of defragmentation, which is 1% of the volume
    /// at first. 0 turns it off.
    pub fn limit_defragmentation(&self, daily_bytes: u64) {
        self.shared.budget.lock().daily_bytes = daily_bytes;
    }

    /// Flushes and marks the array clean. Later requests fail.
    pub fn close(&self) -> Result<(), IoError> {
        self.shared.close()
    }

    /// Checks metadata, parity and checksums while other requests go on, and repairs what it can
    /// attribute. `watch` works as for [`Array::rebuild`]. A scrub that was stopped, or cut short
    /// by a crash, is carried on, also after the array has been opened again. One that is called
    /// while another runs waits for it.
    ///
    /// Like any write, this makes a member that was left out stale.
    pub fn scrub(
        &self,
        options: &ScrubOptions,
        watch: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<ScrubReport, IoError> {
        self.scrubber.run(&self.volume, *options, watch)
    }

    /// Drops a member, as if its drive had died.
    pub fn fail_member(&self, slot: usize) -> Result<(), ManageError> {
        self.fail(self.identity(slot)?)
    }

    /// The same for a member that a [`Status`] has named, whatever has changed since.
    pub fn fail(&self, member: Identity) -> Result<(), ManageError> {
        rebuild::fail(&self.shared, member)
    }

    fn identity(&self, slot: usize) -> Result<Identity, ManageError> {
        goal::identity_of(&self.shared.inner.read().members, slot)
    }

    /// Accepts that flushed writes may be missing, as [`crate::Status::may_miss_writes`] tells. The
    /// blocks that may be old then read as they are. This cannot be undone.
    pub fn acknowledge_missing_writes(&self) -> Result<(), IoError> {
        rebuild::acknowledge_missing_writes(&self.shared)
    }

    /// Puts a drive in the first slot that it can fill, destroying what it holds, and returns the
    /// slot. [`Array::rebuild`] then fills it.
    ///
    /// To resume an interrupted rebuild, open the array with that drive among its members instead.
    #[allow(clippy::needless_pass_by_value)]
    pub fn begin_rebuild(&self, disk: Disk) -> Result<usize, ManageError> {
        rebuild::begin_rebuild(&self.shared, &disk)
    }

    /// Fills every member that is being rebuilt, in one pass, while other requests go on. Blocks
    /// that cannot be restored do not stop it: they are named in [`crate::Status::lost_ranges`].
    ///
    /// `watch` is called between steps with the array unlocked, so it may sleep to limit the rate.
    /// If it breaks, this returns `false`, and a later call carries on from there.
    pub fn rebuild(
        &self,
        watch: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<bool, ManageError> {
        rebuild::rebuild(&self.shared, watch)
    }

    /// Gives a member that was missing or dropped its slot again, without erasing it, and returns the
    /// slot. [`Array::rebuild`] then copies what it has missed. Until then it is not trusted for that.
    ///
    /// This needs `log` of format 3 or 4. A member that [`Array::fail_member`] dropped is refused.
    pub fn rejoin(&self, disk: Disk) -> Result<usize, ManageError> {
        rejoin::rejoin(&self.shared, disk)
    }

    /// Gives the array a target, which [`Array::reshape`] then moves its data to. It survives closing
    /// and power cuts. Added drives are members from now on.
    ///
    /// During a change, the same goal resumes it and one for the same drives amends it. Any other is
    /// refused, except that a member which is gone can always be replaced.
    pub fn begin(&self, goal: &Goal) -> Result<Ticket, ManageError> {
        Ok(reshape::begin(&self.shared, goal)?.0)
    }

    /// Makes the checks of [`Array::begin`], and writes nothing.
    pub fn forecast(&self, goal: &Goal) -> Result<Forecast, ManageError> {
        Ok(goal::decide(&self.shared.inner.read(), goal)?.1)
    }

    /// Whether a target has been reached. One that was amended or called off never is.
    pub fn has_reached(&self, ticket: Ticket) -> bool {
        reshape::has_reached(&self.shared, ticket)
    }

    /// Keeps the change under way from going on, also after a restart. A new drive that dies still
    /// turns it back, and a replacement still takes over from a member that dies.
    pub fn pause(&self) -> Result<(), ManageError> {
        reshape::pause(&self.shared, true).map(drop)
    }

    /// Lets [`Array::reshape`] go on with the change under way.
    pub fn resume(&self) -> Result<Ticket, ManageError> {
        reshape::pause(&self.shared, false)
    }

    /// Makes the target the drives, size and parity that the array had before the change under way.
    pub fn cancel(&self) -> Result<Ticket, ManageError> {
        reshape::cancel(&self.shared)
    }

    /// [`Array::forecast`] for a [`Goal::Reshape`].
    pub fn preview_reshape(&self, reshape: &Reshape) -> Result<Forecast, ManageError> {
        self.forecast(&Goal::Reshape(reshape.clone()))
    }

    /// [`Array::begin`] for a [`Goal::Reshape`].
    pub fn begin_reshape(&self, reshape: &Reshape) -> Result<Forecast, ManageError> {
        Ok(reshape::begin(&self.shared, &Goal::Reshape(reshape.clone()))?.1)
    }

    /// [`Array::begin`] for a [`Goal::Replace`] of the member that has this slot now.
    pub fn begin_replace(&self, slot: usize, onto: Disk) -> Result<(), ManageError> {
        self.begin(&Goal::Replace(self.identity(slot)?, onto))
            .map(drop)
    }

    /// Makes the checks of [`Array::begin_replace`], and writes nothing.
    pub fn check_replace(&self, slot: usize, onto: &Disk) -> Result<(), ManageError> {
        self.forecast(&Goal::Replace(self.identity(slot)?, onto.clone()))
            .map(drop)
    }

    /// Moves the data for the change that has begun, while other requests go on, and completes it.
    /// `watch` and the result are as for [`Array::rebuild`], and a pause gives `false` too.
    ///
    /// If a new drive is gone, this turns back, and then fails with [`ManageError::TargetFailed`].
    /// It finishes a rebuild that the change waits for, and is refused for any other [`Wait`].
    pub fn reshape(
        &self,
        watch: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<bool, ManageError> {
        reshape::reshape(&self.shared, watch)
    }

    /// Takes a `log` of format 3 to format 4, which earlier releases refuse. There is no way back.
    /// Data keeps its [old checksums](Status::old_checksum_bytes) until it is rewritten.
    pub fn upgrade(&self) -> Result<(), ManageError> {
        relabel::upgrade(&self.shared)
    }

    /// Gives a closed `log` of format 4 another name or UUID, and returns its UUID. All its members
    /// must be there. If this is cut short, call it again with all of them.
    pub fn relabel(
        disks: &[Disk],
        options: &OpenOptions,
        relabel: &Relabel,
    ) -> Result<Uuid, OpenError> {
        let array = Self::open_assembly(relabel::prepare(disks, options, relabel)?, options)?;
        let uuid = relabel::carry_out(&array.shared, relabel)?;
        array.close()?;
        Ok(uuid)
    }

    /// Whether [`Array::revive`] could carry on, were the drives back. It cannot once writes have
    /// been answered and not flushed: they may be gone, and clients would never know.
    pub fn can_revive(&self) -> bool {
        self.volume.is_durable()
    }

    /// Carries on after the array has failed, with these drives as [`Array::open`] would take
    /// them. It does nothing to an array that works. After an error the array is still failed, and
    /// this may be tried again if [`Array::can_revive`] says so.
    pub fn revive(&self, disks: &[Disk]) -> Result<(), OpenError> {
        watch::revive(&self.shared, &self.volume, disks)
    }

    /// Flushes, and spins the drives down. The next request spins them all up at once.
    pub fn spin_down(&self) -> Result<(), IoError> {
        self.shared
            .work_if_written(|_, engine| self.volume.flush(engine))?;
        let members = self.shared.inner.read().members.clone();
        self.shared.sleep.begin(&members);
        Ok(())
    }

    /// Does that if no drive has read or written for so long.
    pub(crate) fn spin_down_if_idle(&self, idle: Duration) -> IoResult {
        let members = self.shared.inner.read().members.clone();
        if self.volume.is_durable() && sleep::is_due(&members, idle) {
            self.spin_down()?;
        }
        Ok(())
    }

    /// Asks each member whether it is still there, and drops those that are not. Now and then it
    /// also reads their [health](MemberStatus::health). Unless the array is read-only, it limits
    /// their error recovery while there is parity to spare. It writes no data, and wakes no drive.
    pub fn probe(&self) {
        watch::probe(&self.shared);
    }

    /// Writes the superblocks if a member has had trouble that they do not tell of yet.
    pub(crate) fn record_alarms(&self) -> IoResult<bool> {
        self.shared.work_when_idle(|members, _| {
            let is_due = members.has_unrecorded_alarm();
            is_due
                .then(|| members.publish(true))
                .transpose()
                .map(|_| is_due)
        })
    }

    /// Checks that a drive could take the place of some member. Never writes.
    pub fn check_spare(&self, disk: &Disk) -> Result<(), ManageError> {
        watch::check_spare(&self.shared, disk)
    }

    /// Lets `policies` choose in the driver's place for as long as the array is open. This is for
    /// measurement. Only the first call has an effect, and a scheme ignores what it has no use for.
    pub fn set_policies(&self, policies: Policies) {
        self.shared.inner.read().plan.policies.set(policies);
    }

    /// Reports on the open array, at once. While a long change keeps other requests waiting, the
    /// space in use is that of the report before.
    pub fn status(&self) -> Status {
        let mut status = status::of(&self.shared);
        status
            .scrub_paused_at
            .take_if(|_| self.scrubber.is_running());
        status
    }

    /// Reports on the array that the drives hold, even a failed one. Never writes.
    pub fn inspect(disks: &[Disk], options: &OpenOptions) -> Result<Status, OpenError> {
        status::inspect(disks, options)
    }

    /// Makes every check of [`Array::create`], and writes nothing.
    pub fn preview(disks: &[Disk], options: &CreateOptions) -> Result<Preview, CreateError> {
        create::preview(disks, options)
    }

    /// The room on the drives that [`Array::create`] would leave unused, because they differ in size
    /// or a smaller volume is asked for. Never writes.
    pub fn unused_bytes(disks: &[Disk], options: &CreateOptions) -> Result<u64, CreateError> {
        create::unused_bytes(disks, options)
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
