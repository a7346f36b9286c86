//! An array's health, as a report.

use std::fmt::{self, Debug};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use uuid::Uuid;

use super::assemble::{advise, assemble};
use super::defragmentation::Defragmentation;
use super::scrub::ScrubRecord;
use super::shared::{Shared, View, open_engine};
use super::target::Reshaping;
use crate::base::error::{IoError, OpenError};
use crate::base::lost::LostRanges;
use crate::base::name::ArrayName;
use crate::base::stats::Stats;
use crate::base::traffic::{Traffic, Work};
use crate::base::units::{Address, BLOCK_BYTES, VolumeBlock};
use crate::catalog::options::OpenOptions;
use crate::catalog::scheme::Scheme;
use crate::member::notes::Identity;
use crate::member::superblock::{Contents, SlotState, Superblock};
use crate::member::{Disk, Member, Members};
use crate::storage::engine::{REPORT_PATIENCE, SpaceUse, Trouble};
use crate::storage::work::Gauge;

/// Defines an enum that is displayed by the names that the command line prints.
macro_rules! named {
    ($(#[$doc:meta])* $type:ident { $($(#[$about:meta])* $variant:ident = $name:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum $type {
            $($(#[$about])* $variant,)*
        }

        impl fmt::Display for $type {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                formatter.pad(match self {
                    $(Self::$variant => $name,)*
                })
            }
        }
    };
}

named! {
    /// The state of an array as a whole.
    Health {
        /// All members are whole, and it is running or was closed.
        Clean = "clean",
        /// It was not closed. Opening it recovers it.
        Dirty = "dirty",
        /// It works with members missing or not yet rebuilt.
        Degraded = "degraded",
        /// It has lost more than its redundancy covers.
        Failed = "failed",
    }
}

named! {
    /// The state of one slot.
    MemberState {
        /// Its drive holds all it should.
        Active = "active",
        /// Its drive is partly rebuilt.
        Rebuilding = "rebuilding",
        /// Its drive was not given, and is still current: it can simply be put back.
        Missing = "missing",
        /// Its drive has missed writes, so the slot needs a rebuild.
        Stale = "stale",
        /// Its drive was dropped while the array was open.
        Failed = "failed",
    }
}

named! {
    /// Why a drive is not used.
    RejectionKind {
        /// It belongs to no array.
        Blank = "blank",
        /// It belongs to another array.
        Foreign = "foreign",
        /// It has missed writes, has been replaced, or is an old copy of a member.
        Stale = "stale",
        /// It cannot be read, or its superblocks or size are wrong.
        Unusable = "unusable",
    }
}

/// A drive that was given but is not a current member.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rejection {
    /// The drive's name.
    pub name: String,
    /// The kind of reason.
    pub kind: RejectionKind,
    /// The reason in words.
    pub reason: String,
    /// Whether it is a member that was away, and [`crate::Array::rejoin`] can bring it up to date.
    pub can_rejoin: bool,
    /// Whether it was written in another history of the array, so that not even a salvage uses it.
    pub(crate) has_strayed: bool,
}

impl Rejection {
    pub(crate) fn new(disk: &Disk, kind: RejectionKind, reason: impl fmt::Display) -> Self {
        let (name, reason) = (disk.name.clone(), reason.to_string());
        Self {
            name,
            kind,
            reason,
            can_rejoin: false,
            has_strayed: false,
        }
    }
}

impl fmt::Display for Rejection {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}: {}", self.name, self.reason)
    }
}

/// One slot of an array.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
#[allow(clippy::struct_excessive_bools)]
pub struct MemberStatus {
    /// Its number, from 0.
    pub slot: usize,
    /// What stands for it in commands, while slots may change.
    pub identity: Identity,
    /// Its state.
    pub state: MemberState,
    /// Whether it is a cache device.
    pub cache: bool,
    /// The name of its drive, if that is present.
    pub name: Option<String>,
    /// The serial number of its drive. The array keeps it for a drive that is not present.
    pub serial: Option<String>,
    /// Unreadable blocks, checksum errors, timeouts, link errors and lost writes since the drive joined.
    pub errors: u64,
    /// Whether any of them have come since the last scrub ended.
    pub has_unscrubbed_errors: bool,
    /// Zones of its drive that have refused writes, and are no longer used.
    pub bad_zones: u64,
    /// Why the drive was dropped.
    pub failure: Option<String>,
    /// Whether it was dropped for good, by hand or by a repair, so that its drive cannot catch up.
    pub dismissed: bool,
    /// What is wrong with a working drive that piles up errors, has turned slow or warns of itself.
    pub ailing: Option<String>,
    /// What its drive last said of itself.
    pub health: Option<zbc_sys::Health>,
    /// Whether one copy of its superblock is damaged. Opening the array for writing repairs that.
    pub damaged_superblock: bool,
    /// How far its rebuild has come, from 0 to 1.
    pub rebuilt: Option<f64>,
}

/// An array's health and size.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
#[allow(clippy::struct_excessive_bools)]
pub struct Status {
    /// The array's identity.
    pub uuid: Uuid,
    /// Its name, if it has one.
    pub name: Option<ArrayName>,
    /// Its scheme.
    pub scheme: Scheme,
    /// The version of its format on the drives.
    pub format: u32,
    /// How many members it can lose when it has all of them.
    pub parity: usize,
    /// Its state.
    pub state: Health,
    /// Whether it was not closed and has not been recovered, whatever its state.
    pub needs_recovery: bool,
    /// The size of the volume.
    pub capacity_bytes: u64,
    /// How much of the volume takes up space, unless the array has failed. Schemes that write in
    /// place estimate it.
    pub used_bytes: Option<u64>,
    /// How a `log` of format 3 or 4 uses its room, unless it has failed.
    pub space: Option<SpaceUse>,
    /// When a client last trimmed or zeroed a block. A crash may lose the latest time.
    pub last_trim: Option<SystemTime>,
    /// How much of that has the checksums of a `log` of format 3, which old data can pass.
    pub old_checksum_bytes: u64,
    /// Each member's conventional buffer or FT-buffer.
    pub buffer_bytes: u64,
    /// The persistent write cache.
    pub cache_bytes: u64,
    /// Room for data that a log or ring keeps from the volume.
    pub spare_bytes: u64,
    /// The change of drives, size or parity that is under way.
    pub reshaping: Option<Reshaping>,
    /// Every slot, in order.
    pub members: Vec<MemberStatus>,
    /// The drives that were turned away.
    pub rejected: Vec<Rejection>,
    /// What the array has written.
    pub stats: Stats,
    /// The bytes of the volume that are known to be lost, until they are overwritten or trimmed and
    /// that is flushed. Very many ranges are joined, and then take in the sound blocks between.
    pub lost_ranges: Vec<Range<u64>>,
    /// Whether flushed writes may be missing whose blocks are unknown. Every block that may be old
    /// is then among the lost ranges, until [`crate::Array::acknowledge_missing_writes`].
    pub may_miss_writes: bool,
    /// Whether writes are waiting for room that cleaning cannot make.
    pub is_out_of_room: bool,
    /// Whether writes have been slowed down to the pace of cleaning within the last ten minutes.
    pub is_slowed_by_cleaning: bool,
    /// `None` unless it is a `log` of format 3 or 4 that is open for writing.
    pub defragmentation: Option<Defragmentation>,
    /// Whether its drives have been [spun down](crate::Array::spin_down).
    pub is_asleep: bool,
    /// Why the array takes no more writes, although it can be read.
    pub halted: Option<IoError>,
    /// The last scrub that reached the end.
    pub last_scrub: Option<ScrubRecord>,
    /// Where the next scrub goes on, from 0 to 1, if one was interrupted and none is running.
    pub scrub_paused_at: Option<f64>,
}

/// What an array has done since it was opened. The difference of two gives rates.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Activity {
    /// Clients' requests.
    pub volume: Traffic,
    /// Each slot's commands, if it has a drive. They count from when that joined.
    pub members: Vec<Option<Traffic>>,
    /// What those were for.
    pub work: Work,
}

/// For seconds since 1970 that were read from a drive.
pub(super) fn date(seconds: u64) -> SystemTime {
    /// The end of the year 9999, beyond which dates cannot be printed.
    const LATEST: u64 = 253_402_300_799;
    SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.min(LATEST))
}

pub(super) fn inspect(disks: &[Disk], options: &OpenOptions) -> Result<Status, OpenError> {
    let assembly = assemble(disks, options).map_err(advise)?;
    let members = Arc::new(assembly.members);
    members.review_superblocks(false);
    members.run(&mut members.working().collect::<Vec<_>>(), |(_, member)| {
        member.check_up();
    });
    Ok(match open_engine(&assembly.plan, &members) {
        Ok(engine) => of(&Shared::new(
            assembly.plan,
            members,
            engine,
            assembly.rejected,
            true,
        )),
        Err(_) => report(View {
            plan: assembly.plan,
            lost: members.notes(|notes| notes.lost.clone()),
            members,
            used: None,
            trouble: Trouble::default(),
            gauge: None,
            rejected: assembly.rejected,
            running: false,
        }),
    })
}

pub(super) fn of(array: &Shared) -> Status {
    if let Some(inner) = array.inner.try_read_recursive_for(REPORT_PATIENCE) {
        *array.view.lock() = inner.view();
    }
    let view = array.view.lock().clone();
    let (waiting, defragments) = (
        view.trouble.scattered * BLOCK_BYTES,
        !array.read_only && view.plan.elastic().is_some(),
    );
    let defragmentation = defragments.then(|| array.budget.lock().report(waiting));
    Status {
        defragmentation,
        ..report(view)
    }
}

/// Those of the ranges that lie inside the volume.
pub(super) fn lost_blocks(members: &Members, lost: &LostRanges) -> Vec<Range<VolumeBlock>> {
    lost.within(VolumeBlock(0).span(members.outline.capacity))
        .collect()
}

pub(super) fn bytes_of(blocks: &Range<VolumeBlock>) -> Range<u64> {
    blocks.start.0 * BLOCK_BYTES..blocks.end.0 * BLOCK_BYTES
}

fn report(view: View) -> Status {
    let (plan, members) = (&view.plan, &*view.members);
    let (superblock, outline) = (members.superblock(), &plan.outline);
    let gauge = (view.gauge.as_deref()).filter(|_| view.used.is_some() && members.check().is_ok());
    // These come first, so that a member that fails meanwhile is never shown in a clean array.
    let records = 0..superblock.records.len();
    let record = |slot| MemberStatus {
        bad_zones: view.trouble.bad_zones.get(slot).copied().unwrap_or(0),
        ..member_status(members, slot, &superblock, gauge)
    };
    let records = records.map(record).collect();
    let used = view.used.filter(|_| members.check().is_ok());
    let needs_recovery = superblock.dirty && !view.running;
    let notes = &superblock.notes;
    let paused = notes.paused_scrub.map(|paused| paused.fraction);
    Status {
        uuid: superblock.uuid(),
        name: notes.name(),
        old_checksum_bytes: view.trouble.old_checksums.min(outline.capacity) * BLOCK_BYTES,
        scheme: plan.scheme,
        format: plan.version(),
        parity: outline.parity,
        state: match used {
            None => Health::Failed,
            Some(_) if members.is_salvage && members.lost() > outline.parity => Health::Failed,
            Some(_) if members.lost() > 0 => Health::Degraded,
            Some(_) if needs_recovery => Health::Dirty,
            Some(_) => Health::Clean,
        },
        needs_recovery,
        capacity_bytes: outline.capacity * BLOCK_BYTES,
        used_bytes: used.map(|used| used.min(outline.capacity) * BLOCK_BYTES),
        space: used.and(view.trouble.space),
        last_trim: notes.last_trim().map(date),
        buffer_bytes: plan.buffer_blocks() * BLOCK_BYTES,
        cache_bytes: plan.cache_blocks() * BLOCK_BYTES,
        spare_bytes: plan.spare_blocks().saturating_mul(BLOCK_BYTES),
        reshaping: Reshaping::of(plan, members),
        members: records,
        rejected: view.rejected,
        stats: members.counters.stats(),
        lost_ranges: lost_blocks(members, &view.lost)
            .iter()
            .map(bytes_of)
            .collect(),
        may_miss_writes: view.trouble.may_miss_writes,
        is_out_of_room: view.trouble.is_out_of_room,
        is_slowed_by_cleaning: view.trouble.is_slowed_by_cleaning,
        is_asleep: used.is_some() && members.working().all(|(_, it)| it.health.is_spun_down()),
        defragmentation: None,
        halted: view.trouble.halted,
        last_scrub: notes.last_scrub.map(ScrubRecord::of),
        scrub_paused_at: paused.filter(|fraction| (0.0..=1.0).contains(fraction)),
    }
}

fn member_status(
    members: &Members,
    slot: usize,
    superblock: &Superblock,
    gauge: Option<&Gauge>,
) -> MemberStatus {
    let (member, record) = (members.slots[slot].as_deref(), &superblock.records[slot]);
    let working = member.filter(|member| member.failure().is_none());
    let serial = member.map(|member| member.disk.drive.info().serial.as_str());
    let state = match member {
        None if record.state.is_out() => MemberState::Stale,
        None => MemberState::Missing,
        Some(member) if member.failure().is_some() => MemberState::Failed,
        Some(member) if member.is_whole() => MemberState::Active,
        Some(_) if members.is_salvage => MemberState::Stale,
        Some(_) => MemberState::Rebuilding,
    };
    let rebuilding = member
        .filter(|_| state == MemberState::Rebuilding)
        .zip(gauge);
    MemberStatus {
        slot,
        state,
        cache: slot >= members.outline.members,
        name: member.map(|member| member.disk.name.clone()),
        serial: serial
            .or(superblock.notes.serial(record.id))
            .map(String::from),
        errors: member.map_or(record.errors, |member| member.errors.load(Relaxed)),
        bad_zones: 0,
        identity: superblock.notes.identity(record.id),
        has_unscrubbed_errors: working.is_some_and(Member::has_unscrubbed_errors),
        failure: member.and_then(|member| member.failure().map(String::from)),
        dismissed: record.state == SlotState::Dismissed
            || member.is_some_and(|it| it.is_dismissed()),
        health: working.and_then(Member::last_checkup),
        ailing: working.and_then(|member| member.health.ailing()),
        damaged_superblock: working
            .is_some_and(|member| member.has_damaged_superblock.load(Relaxed)),
        rebuilt: rebuilding.map(|(member, gauge)| gauge.rebuilt(member.rebuilt.load(Relaxed))),
    }
}
