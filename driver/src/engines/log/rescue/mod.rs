//! Salvage and repair: coming to a map that can be trusted when opening cannot.
//!
//! Both start from the newest checkpoint that can be read, which a [`Search`] finds if no root leads
//! to it. They add what the stripes say has been written since, and make up for bad leaves. That
//! writes nothing, and gives an engine. A salvage reads from it, and a repair has it make a
//! checkpoint. `docs/log.md` gives the reasons.

mod basis;
mod draft_map;
mod dump;
mod later;
mod leaves;
mod manifests;
mod newest;
mod overrides;
mod search;
mod spool;
mod table;

use std::sync::Arc;
use std::time::{Duration, Instant};

use zbc_sys::{ZoneOp, ZoneTarget};

pub(crate) use basis::{Basis, Score};
use draft_map::DraftMap;
pub(crate) use dump::{LogDump, RootRecord};
use later::{Assumptions, Later};
use leaves::Leaves;
pub(crate) use search::{Search, SeenZones};
use table::Table;

use super::engine::Log;

use super::format::root::Root;
use super::map::Map;
use super::open;
use super::plan::LogPlan;
use super::scheduler::Scheduler;
use super::segment::Serial;
use super::state::Phase;

use super::tail::SERIAL_GAP;
use crate::base::error::{IoError, IoResult};
use crate::base::lost::LostRanges;
use crate::base::units::VolumeBlock;
use crate::member::Members;
use crate::storage::sheet::Slots;

/// How often long work says how far it has come.
const TICK: Duration = Duration::from_secs(60);

/// What is known of the members before their roots are read.
pub(crate) struct Inputs {
    /// Those that have missed no write.
    pub current: Slots,
    /// What a search has found, if there was one.
    pub traces: Option<Traces>,
}

#[derive(Default)]
pub(crate) struct Traces {
    /// The newest manifest that is whole.
    pub basis: Option<Basis>,
    /// The highest generation that any block of the map has.
    pub newest_generation: u64,
    /// The zones of each slot's drive.
    pub zones: Vec<Option<SeenZones>>,
}

/// Why a rescue cannot go on.
pub(crate) enum Stuck {
    /// No root leads to a manifest that can be read.
    NeedsSearch,
    /// A temporary file cannot be made, written or read.
    Scratch(std::io::Error),
    /// Too few zones are free for a checkpoint.
    NoRoom,
    Io(IoError),
}

impl From<IoError> for Stuck {
    fn from(error: IoError) -> Self {
        Self::Io(error)
    }
}

impl From<std::io::Error> for Stuck {
    fn from(error: std::io::Error) -> Self {
        Self::Scratch(error)
    }
}

/// What a rescue has found.
#[derive(Default)]
#[allow(clippy::struct_excessive_bools)]
pub(crate) struct Outcome {
    /// The generation of the checkpoint that it starts from and its time, unless there is none.
    pub checkpoint: Option<(u64, u64)>,
    /// Whether opening would start from the same.
    pub is_rooted: bool,
    pub bad_leaves: usize,
    /// Whether a segment counts fewer blocks than the map points to.
    pub is_miscounted: bool,
    /// Whether later checkpoints have freed segments, whose trims and losses are then unknown.
    pub is_outdated: bool,
    /// Whether a flushed write is missing whose blocks are unknown, and whether one may be.
    pub misses_writes: bool,
    pub may_miss_writes: bool,
    pub lost: LostRanges,
    /// Blocks that may have an earlier value. They are among the lost unless they were to be kept.
    pub doubtful: LostRanges,
}

/// An engine whose state has been put together, and not yet written.
pub(crate) struct Rescue {
    scheduler: Scheduler,
    plan: LogPlan,
    /// The root that leads to its checkpoint, unless the drives hold something newer.
    root: Option<Root>,
    pub outcome: Outcome,
}

/// Where a rescue or a dump starts.
struct Start {
    scheduler: Scheduler,
    basis: Basis,
    table: Table,
    newest_generation: u64,
}

impl Start {
    fn new(members: &Arc<Members>, plan: &LogPlan, inputs: Inputs) -> Result<Self, Stuck> {
        let scheduler = open::at(members, plan, &<_>::default(), Root::default())?;
        let store = &scheduler.store;
        let mut jobs: Vec<_> = members.working().map(|it| (it, Vec::new())).collect();
        members.run(&mut jobs, |((_, member), roots)| {
            roots.extend(
                Root::read(member, store.limits.rows + 1, plan.salt)
                    .into_iter()
                    .flatten(),
            );
        });
        let generations = jobs
            .iter()
            .flat_map(|(_, roots)| roots)
            .map(|it| it.generation);
        let newest_root = generations.max().unwrap_or(0);
        // A stale member's root leads to old data, and may even share its generation with another.
        jobs.retain(|((slot, _), _)| inputs.current.has(*slot));
        let roots = jobs.into_iter().flat_map(|(_, roots)| roots);
        let root = roots.max_by_key(|root| root.generation);
        let rooted = root.and_then(|root| Basis::of_root(store, root));
        members.check()?;

        let is_searched = inputs.traces.is_some();
        let traces = inputs.traces.unwrap_or_default();
        let mut bases: Vec<_> = traces.basis.into_iter().chain(rooted).collect();
        bases.sort_by_key(|basis| basis.generation);
        bases.splice(..0, is_searched.then(Basis::default));
        let mut usable = bases.into_iter().rev().filter_map(|basis| {
            let table = Table::new(store, &basis, &traces.zones)?;
            Some((basis, table))
        });
        let (basis, table) = usable.next().ok_or(Stuck::NeedsSearch)?;
        drop(usable);
        let newest_generation = newest_root
            .max(traces.newest_generation)
            .max(basis.generation);
        if newest_generation > basis.generation && !is_searched {
            return Err(Stuck::NeedsSearch);
        }
        Ok(Self {
            scheduler,
            basis,
            table,
            newest_generation,
        })
    }
}

impl Rescue {
    /// Reads as much as it takes to put the map together. Never writes.
    pub fn plan(
        members: &Arc<Members>,
        plan: &LogPlan,
        inputs: Inputs,
        keep_doubtful: bool,
    ) -> Result<Self, Stuck> {
        let (current, is_searched) = (inputs.current, inputs.traces.is_some());
        let Start {
            scheduler,
            basis,
            mut table,
            newest_generation,
        } = Start::new(members, plan, inputs)?;
        let store = &scheduler.store;
        let checkpoints_since = newest_generation - basis.generation;
        let is_rooted = basis.root.is_some()
            && checkpoints_since == 0
            && !(table.any_is_newer || table.any_is_gone);
        let has_enough = members.lost() <= members.outline.parity;
        let assumptions = Assumptions {
            first: basis.manifest.next_serial,
            is_last: is_rooted,
            current,
            has_enough,
            is_sure: has_enough && !is_searched && members.working().all(|it| current.has(it.0)),
        };
        let later = Later::find(store, &mut table, assumptions)?;

        let volume = VolumeBlock(0)..VolumeBlock(store.limits.capacity);
        let mut leaves = Leaves::count(store, &basis, &later, &mut table)?;
        let is_miscounted = leaves::has_low_counts(&basis, &table);
        leaves.read_debtors(store, &basis, &table)?;
        let mut map = DraftMap::new(store, &mut table, (&basis, &later, &leaves), keep_doubtful)?;

        let has_manifest = basis.generation > 0;
        // The next checkpoint frees only segments that this one lists, which shows as they are reused.
        let is_outdated =
            table.any_is_gone || checkpoints_since > 1 || (!has_manifest && table.any_is_newer);
        let corrupt = IoError::Corrupt("manifest");
        let fitted = table.into_segments(store).ok_or(corrupt.clone())?;
        let last = later.last_serial.max(basis.manifest.next_serial);
        let next_serial = Serial(last.0.saturating_add(SERIAL_GAP));
        if next_serial.0 >= 1 << 62 || newest_generation >= 1 << 62 {
            return Err(corrupt.into());
        }
        let mut state = scheduler.lock();
        (state.root.generation, state.next_serial) = (newest_generation, next_serial);
        if let Some(root) = basis.root.as_ref().filter(|_| is_rooted) {
            state.root.lineage = root.lineage.clone();
        }
        state.map = Map::new(&store.limits, &leaves.good, &[]);
        let has_room = map.install(store, &mut state, fitted, is_rooted)?;
        // A repair leaves it to the operator to acknowledge missing writes.
        if !(keep_doubtful && members.is_salvage) {
            state.map.doubtful = basis.manifest.doubtful.within(volume).collect();
        }
        state.torn.extend(later.damaged);
        if !has_room && !members.is_salvage {
            return Err(Stuck::NoRoom);
        }
        drop(state);
        let outcome = Outcome {
            checkpoint: has_manifest.then(|| (basis.generation, basis.written())),
            is_rooted,
            bad_leaves: leaves.bad_count,
            is_miscounted,
            is_outdated,
            misses_writes: later.misses_some,
            may_miss_writes: later.may_miss_some,
            lost: map.lost,
            doubtful: map.doubtful,
        };
        let root = basis.root.filter(|_| is_rooted);
        Ok(Self {
            scheduler,
            plan: plan.clone(),
            root,
            outcome,
        })
    }

    /// The engine, for reading.
    pub fn into_engine(self) -> Log {
        Log::new(self.scheduler, &self.plan, <_>::default(), 0)
    }

    /// Writes the superblocks, and a checkpoint that opening can start from. Until its root is
    /// written, nothing is overwritten that another attempt needs.
    pub fn commit(self) -> IoResult {
        let (store, members) = (&self.scheduler.store, &*self.scheduler.store.members);
        // Once there are superblocks again, an old root would open and lead to old data.
        if self.root.is_none() {
            members.run(&mut members.working().collect::<Vec<_>>(), |(_, member)| {
                // A fault has dropped the member, which publishing takes care of.
                let _ =
                    Root::format(member, store.limits.rows + 1, None).and_then(|()| member.flush());
            });
        }
        // Segments may get other numbers, by which a replacement would tell what it has.
        members.notes(|notes| notes.set_replacement(None));
        members.publish(true)?;
        members.change(members.data_slots().map(|slot| (slot, ())), |member, ()| {
            member.manage(ZoneOp::Close, ZoneTarget::All)
        })?;
        if let Some(root) = &self.root {
            root.write(members)?;
        }
        let state = &mut self.scheduler.lock();
        open::copy_torn(&self.scheduler, state)?;
        state.phase = Phase::Closing;
        self.scheduler.checkpoint(state)
    }
}

/// Logs the progress of long work.
struct Ticker {
    work: String,
    done: u64,
    in_all: u64,
    last: Instant,
}

impl Ticker {
    fn new(work: String, in_all: u64) -> Self {
        Self {
            work,
            done: 0,
            in_all,
            last: Instant::now(),
        }
    }

    fn step(&mut self) {
        self.done += 1;
        if self.last.elapsed() >= TICK {
            self.last = Instant::now();
            log::warn!("{}: {} of {}", self.work, self.done, self.in_all);
        }
    }
}
