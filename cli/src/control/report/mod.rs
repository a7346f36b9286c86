//! What `array status` tells. Its fields are the JSON keys.

mod activity;
mod advice;
mod prometheus;
mod text;

use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use shingle_driver::{MemberStatus, Status, Wait};

pub use activity::{Activity, Requests, Traffic};
pub use advice::{Circumstances, arguments_for, may_be_behind};
pub use prometheus::prometheus;

use super::messages::Extent;
use super::progress::Progress;
use crate::drives::{Bay, cached_serial};
use crate::size::format_size;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[allow(clippy::struct_excessive_bools)]
pub struct Report {
    pub uuid: String,
    pub name: Option<String>,
    pub scheme: String,
    /// Absent from the report of a server from before format 3.
    pub format: Option<u32>,
    pub state: String,
    pub parity: usize,
    pub needs_recovery: bool,
    pub capacity_bytes: u64,
    pub used_bytes: Option<u64>,
    pub free_bytes: Option<u64>,
    pub dead_bytes: Option<u64>,
    pub extents: Option<u64>,
    /// In seconds since 1970.
    pub last_trim: Option<u64>,
    pub old_checksum_bytes: u64,
    pub user_bytes_written: u64,
    pub member_bytes_written: u64,
    pub write_amplification: Option<f64>,
    /// The same within the last hour, while it is served.
    pub recent_write_amplification: Option<f64>,
    pub activity: Option<Activity>,
    pub collections: u64,
    pub ft_collections: u64,
    pub blocks_repaired: u64,
    pub members: Vec<Member>,
    pub rejected: Vec<Rejected>,
    pub lost_ranges: Vec<Extent>,
    /// Whether the lost ranges include every block that may be old.
    pub may_miss_writes: bool,
    pub out_of_room: bool,
    pub slowed_by_cleaning: bool,
    pub defragmentation: Option<Defragmentation>,
    pub last_scrub: Option<LastScrub>,
    /// The fraction at which the next scrub goes on.
    pub scrub_paused_at: Option<f64>,
    pub reshaping: Option<Reshaping>,
    /// The process that has the array open.
    pub pid: Option<u32>,
    /// Whether that serves the volume. It is not known of one that does not say.
    pub served: Option<bool>,
    pub read_only: bool,
    pub asleep: bool,
    pub hot_spares: Vec<String>,
    pub clients: Vec<String>,
    pub rebuild: Option<Progress>,
    pub reshape: Option<Progress>,
    pub scrub: Option<Progress>,
    pub next_steps: Vec<String>,
    /// What is worth knowing and calls for nothing.
    pub notes: Vec<String>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct LastScrub {
    /// In seconds since 1970.
    pub finished: u64,
    pub errors_found: u64,
    pub errors_repaired: u64,
}

/// See [`shingle_driver::Defragmentation`].
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[allow(clippy::struct_field_names)]
pub struct Defragmentation {
    pub budget_bytes: u64,
    pub spent_bytes: u64,
    pub waiting_bytes: u64,
}

/// A change for which data is still to be moved. See [`shingle_driver::Reshaping`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reshaping {
    pub leaving: Option<usize>,
    pub replacement: Option<String>,
    pub parity: usize,
    pub capacity_bytes: u64,
    #[serde(default)]
    pub paused: bool,
    #[serde(default)]
    pub turning_back: bool,
    /// The member that must be whole before it goes on.
    pub waits_for: Option<usize>,
}

impl From<&shingle_driver::Reshaping> for Reshaping {
    fn from(change: &shingle_driver::Reshaping) -> Self {
        Self {
            leaving: change.leaving,
            replacement: change.replacement.clone(),
            parity: change.parity,
            capacity_bytes: change.capacity_bytes,
            paused: change.wait == Some(Wait::Paused),
            turning_back: change.is_turning_back,
            waits_for: if let Some(Wait::Member(slot)) = change.wait {
                Some(slot)
            } else {
                None
            },
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Member {
    pub slot: usize,
    pub state: String,
    pub cache: bool,
    pub path: Option<String>,
    pub serial: Option<String>,
    /// The disk's node, its model, and its slot in an enclosure.
    pub disk: Option<String>,
    pub model: Option<String>,
    pub bay: Option<String>,
    pub predicted_failure: Option<bool>,
    pub temperature_c: Option<i16>,
    pub grown_defects: Option<u64>,
    pub errors: u64,
    pub bad_zones: u64,
    pub failure: Option<String>,
    pub ailing: Option<String>,
    pub rebuilt: Option<f64>,
}

impl From<&MemberStatus> for Member {
    fn from(member: &MemberStatus) -> Self {
        // The name of a drive that is gone may be another's by now.
        let is_there =
            |name: &&str| member.state.works() || cached_serial(name.as_ref()) == member.serial;
        let bay = member
            .name
            .as_deref()
            .filter(is_there)
            .map(|it| Bay::of(it.as_ref()))
            .unwrap_or_default();
        let health = member.health.clone().unwrap_or_default();
        Self {
            slot: member.slot,
            state: member.state.to_string(),
            cache: member.cache,
            path: member.name.clone(),
            serial: member.serial.clone(),
            bay: bay.place(),
            disk: bay.disk.map(|it| it.display().to_string()),
            model: bay.model,
            predicted_failure: health.predicted_failure,
            temperature_c: health.temperature.map(|it| it.0),
            grown_defects: health.grown_defects,
            errors: member.errors,
            bad_zones: member.bad_zones,
            failure: member.failure.clone(),
            ailing: member.ailing.clone(),
            rebuilt: member.rebuilt,
        }
    }
}

/// A drive that was given but is not a current member.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rejected {
    pub path: String,
    pub kind: String,
    pub reason: String,
    #[serde(default)]
    pub can_rejoin: bool,
}

impl Report {
    pub fn new(status: &Status, circumstances: &Circumstances) -> Self {
        let rejected = status.rejected.iter().map(|rejection| Rejected {
            path: rejection.name.clone(),
            kind: rejection.kind.to_string(),
            reason: rejection.reason.clone(),
            can_rejoin: rejection.can_rejoin,
        });
        let last_scrub = status.last_scrub.as_ref().map(|scrub| LastScrub {
            finished: seconds(scrub.finished),
            errors_found: scrub.errors_found,
            errors_repaired: scrub.errors_repaired,
        });
        Self {
            uuid: status.uuid.to_string(),
            name: status.name.as_ref().map(ToString::to_string),
            old_checksum_bytes: status.old_checksum_bytes,
            scheme: status.scheme.to_string(),
            format: Some(status.format),
            state: status.state.to_string(),
            parity: status.parity,
            needs_recovery: status.needs_recovery,
            capacity_bytes: status.capacity_bytes,
            used_bytes: status.used_bytes,
            free_bytes: status.space.map(|it| it.free_bytes),
            dead_bytes: status.space.map(|it| it.dead_bytes),
            extents: status.space.map(|it| it.extents),
            last_trim: status.last_trim.map(seconds),
            served: (!circumstances.running).then_some(false),
            user_bytes_written: status.stats.user_bytes,
            member_bytes_written: status.stats.member_bytes(),
            write_amplification: status.stats.write_amplification(),
            collections: status.stats.collections,
            ft_collections: status.stats.ft_collections,
            blocks_repaired: status.stats.blocks_repaired,
            members: status.members.iter().map(Member::from).collect(),
            asleep: status.is_asleep,
            rejected: rejected.collect(),
            lost_ranges: status.lost_ranges.iter().map(Extent::from).collect(),
            may_miss_writes: status.may_miss_writes,
            out_of_room: status.is_out_of_room,
            slowed_by_cleaning: status.is_slowed_by_cleaning,
            defragmentation: status
                .defragmentation
                .filter(|_| circumstances.running)
                .map(|it| Defragmentation {
                    budget_bytes: it.budget_bytes,
                    spent_bytes: it.spent_bytes,
                    waiting_bytes: it.waiting_bytes,
                }),
            last_scrub,
            scrub_paused_at: status.scrub_paused_at,
            reshaping: status.reshaping.as_ref().map(Reshaping::from),
            next_steps: advice::next_steps(status, circumstances),
            notes: advice::notes(status),
            ..Self::default()
        }
    }

    pub fn lost_bytes(&self) -> u64 {
        self.lost_ranges.iter().map(|range| range.length).sum()
    }

    pub fn is_served(&self) -> bool {
        self.served.unwrap_or(self.pid.is_some())
    }

    /// The state, with what it would hide by itself.
    pub fn condition(&self) -> String {
        match self.lost_bytes() {
            0 => self.state.clone(),
            lost => format!(
                "DATA LOST ({}), otherwise {}",
                format_size(lost),
                self.state
            ),
        }
    }

    /// See [`arguments_for`].
    pub fn arguments(&self) -> String {
        let replacement = self.reshaping.iter().map(|it| &it.replacement);
        let drives = self.members.iter().map(|it| &it.path).chain(replacement);
        advice::arguments(&self.uuid, drives.flatten())
    }
}

fn seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |it| it.as_secs())
}
