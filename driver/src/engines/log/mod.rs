//! The engine of `log` arrays of format 3. `docs/log.md` gives the format and the commit order.
//!
//! One mutex guards all the engine's [`State`], and is never held across a drive's command. What
//! must happen in order is a *role* that one thread at a time takes: the writer appends clients'
//! stripes, and the keeper makes checkpoints, absorbs extents and cleans. A served array has a
//! thread for each. Without threads, callers take the roles between their requests.

mod format;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzzing;
mod load;
mod map;
mod open;
mod plan;
#[path = "clients/read.rs"]
mod read;
pub(crate) mod rescue;
#[path = "scheduler.rs"]
mod roles;
mod seating;
mod segment;
mod segments;
#[path = "store/prefilled.rs"]
mod simulation;
mod tail;
#[path = "tasks/mod.rs"]
mod upkeep;
#[path = "tasks/writer.rs"]
mod write;

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use format::root::Root;
use map::Map;
use plan::Limits;
pub(crate) use plan::{LogPlan, plan};
use read::{Checksums, Pace, Readers};
use roles::{Role, Signals};
use segment::{SegmentId, Serial};
use segments::Segments;
use upkeep::{Agenda, Keeper, Rebuilder, Reshaper, Scrubber};
use write::{Buffers, Flushes, Writer};

use crate::base::error::{IoError, IoResult};
use crate::base::lost::LostRanges;
use crate::base::marks::{Branch, reached};
use crate::base::policy::SharedPolicies;
use crate::base::threads::{Mutex, MutexGuard};
use crate::base::units::{Row, Slot, Unit, VolumeBlock};
use crate::member::{Fault, Member, Members, Outline};
use crate::storage::engine::{Engine, Findings, Survey, Trouble, Unwritten};
use crate::storage::shape::Elastic;

/// Where the cursors of rebuilds and scrubs end.
const EXTENT: u64 = 1 << 50;

/// A handle to the engine.
pub(crate) struct Log {
    core: Arc<Core>,
    /// Dropping the first handle ends the engine's threads.
    is_owner: bool,
    /// Whether a client may have seen what opening found.
    was_read: AtomicBool,
}

struct Core {
    members: Arc<Members>,
    plan: LogPlan,
    limits: Limits,
    unit: Unit,
    array: [u8; 16],
    /// How many members were lost when opening began.
    lost_at_open: usize,
    state: Mutex<State>,
    signals: Signals,
    checksums: Checksums,
    pace: Pace,
    policies: SharedPolicies,
    /// Whether reads have met damage since the array last asked for a repair.
    met_damage: AtomicBool,
    scrubber: Mutex<Option<Scrubber>>,
    reshaper: Mutex<Reshaper>,
    rebuilder: Mutex<Option<Rebuilder>>,
}

type Guard<'a> = MutexGuard<'a, State>;

/// A stripe, by its segment and the row of its headers.
type StripeAt = (SegmentId, Row);

struct State {
    phase: Phase,
    buffers: Buffers,
    map: Map,
    segments: Segments,
    /// The newest root on the drives.
    root: Root,
    next_serial: Serial,
    flushes: Flushes,
    readers: Readers,
    /// Stripes with a bad block, whose live blocks are to be moved.
    damaged: BTreeSet<StripeAt>,
    /// Those that a power cut tore. Recovery moves them before anything else is written.
    torn: BTreeSet<StripeAt>,
    agenda: Agenda,
    writer: Role<Writer>,
    keeper: Role<Keeper>,
    /// What stopped the engine from writing.
    failure: Option<IoError>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    /// Nothing may be written.
    Opened,
    Recovering,
    Running,
    /// Only the last checkpoint may be written.
    Closing,
}

impl State {
    /// Fails once the engine has stopped writing.
    fn check(&self) -> IoResult {
        self.failure
            .clone()
            .map_or_else(|| self.segments.are_sound(), Err)
    }
}

impl LogPlan {
    /// Makes a joining member's head that of a new array, or of no array.
    pub fn format(&self, outline: &Outline, member: &Member, founding: bool) -> Result<(), Fault> {
        Root::format(
            member,
            outline.footprint.zone_blocks,
            founding.then_some(self.salt),
        )
    }
}

impl Log {
    pub fn open(
        members: &Arc<Members>,
        plan: &LogPlan,
        policies: SharedPolicies,
    ) -> IoResult<Self> {
        let core = Core::open(members, plan)?;
        Ok(Self::owning(Core { policies, ..core }))
    }

    fn owning(core: Core) -> Self {
        Self {
            core: Arc::new(core),
            is_owner: true,
            was_read: false.into(),
        }
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        if self.is_owner {
            self.core.stop_threads();
        }
    }
}

impl Engine for Log {
    fn read(&self, start: VolumeBlock, buffer: &mut [u8]) -> IoResult {
        self.was_read.store(true, Relaxed);
        self.core.read(start, buffer)
    }

    fn survey(&self, blocks: Range<VolumeBlock>) -> IoResult<Survey<VolumeBlock>> {
        self.core.survey(blocks)
    }

    fn share(&self) -> Option<Box<dyn Engine + '_>> {
        let core = self.core.clone();
        Some(Box::new(Self {
            core,
            is_owner: false,
            was_read: true.into(),
        }))
    }

    fn recover(&mut self) -> IoResult {
        // Opening anew skips the torn blocks that can no longer be restored, so they keep their
        // flushed values. Once a client may have seen them, they must be named as lost instead.
        while !self.core.begin_recovery()? && !self.was_read.load(Relaxed) {
            reached(Branch::OpenedAgain);
            let old = self.core.clone();
            *self = Self::open(&old.members, &old.plan, old.policies.clone())?;
            self.core.inherit(old.unwritten());
        }
        self.core.finish_recovery()?;
        self.core.start_threads();
        Ok(())
    }

    fn write(&mut self, start: VolumeBlock, payload: &[u8]) -> IoResult {
        self.core.write(start, payload)
    }

    fn zero(&mut self, blocks: Range<VolumeBlock>) -> IoResult {
        self.core.trim(blocks)
    }

    fn flush(&mut self) -> IoResult {
        self.core.flush()
    }

    fn checkpoint(&mut self) -> IoResult {
        self.core.flush()?;
        self.core.checkpoint(&mut self.core.state.lock())
    }

    fn close(&mut self) -> IoResult {
        self.core.stop_threads();
        self.core.close()
    }

    fn needs_repair(&self) -> bool {
        self.core.met_damage.load(Relaxed)
    }

    fn repair(&mut self) -> IoResult {
        self.core.repair()
    }

    fn idle(&mut self) -> IoResult<bool> {
        self.core.use_idle_time()
    }

    fn extent(&self) -> u64 {
        EXTENT
    }

    fn rebuild(&mut self, _: Slot, cursor: u64) -> IoResult<u64> {
        self.core.rebuild(cursor)
    }

    fn record_rebuild(&mut self) -> IoResult {
        self.core.checkpoint(&mut self.core.state.lock())
    }

    fn scrub(&mut self, cursor: u64, findings: &mut Findings) -> IoResult<u64> {
        self.core.scrub(cursor, findings)
    }

    fn scrubbed(&self, cursor: u64) -> f64 {
        self.core.scrubbed(cursor)
    }

    fn lost(&self) -> Option<LostRanges> {
        Some(self.core.state.lock().map.unreadable())
    }

    fn trouble(&self) -> Trouble {
        let (core, state) = (&self.core, &mut self.core.state.lock());
        let is_idle = core.next_chore(state).is_none() && state.keeper.at_rest().is_some();
        let bad_zones = |slot| state.segments.retired_on(slot);
        Trouble {
            may_miss_writes: !state.map.doubtful.is_empty(),
            is_out_of_room: is_idle && state.check().is_ok() && core.lacks_room(state),
            halted: state.check().err(),
            bad_zones: core.members.data_slots().map(bad_zones).collect(),
        }
    }

    fn acknowledge_missing_writes(&mut self) -> IoResult {
        let state = &mut self.core.state.lock();
        state.map.doubtful = LostRanges::default();
        self.core.checkpoint(state)
    }

    fn unwritten(&self) -> Vec<Unwritten> {
        self.core.unwritten()
    }

    fn inherit(&mut self, changes: Vec<Unwritten>) {
        self.core.inherit(changes);
    }

    fn elastic(&self) -> Option<&dyn Elastic> {
        Some(&*self.core)
    }

    fn journal_damage(&self) -> u64 {
        self.core.damaged_roots()
    }

    fn used(&self) -> u64 {
        let state = self.core.state.lock();
        state.segments.live() + state.buffers.blocks()
    }
}
