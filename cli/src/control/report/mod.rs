//! What `array status` tells. Its fields are the JSON keys.

mod prometheus;
mod text;

use serde::{Deserialize, Serialize};
use shingle_driver::{Health, MemberState, MemberStatus, RejectionKind, Status};

use super::progress::Progress;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    pub uuid: String,
    pub scheme: String,
    /// Absent from the report of a server from before format 3.
    pub format: Option<u32>,
    pub state: String,
    pub parity: usize,
    pub needs_recovery: bool,
    pub capacity_bytes: u64,
    pub used_bytes: Option<u64>,
    pub user_bytes_written: u64,
    pub member_bytes_written: u64,
    pub write_amplification: Option<f64>,
    pub collections: u64,
    pub ft_collections: u64,
    pub blocks_repaired: u64,
    pub members: Vec<Member>,
    pub rejected: Vec<Rejected>,
    /// The process that has the array open.
    pub pid: Option<u32>,
    pub read_only: bool,
    pub hot_spares: Vec<String>,
    pub rebuild: Option<Progress>,
    pub scrub: Option<Progress>,
    pub next_steps: Vec<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Member {
    pub slot: usize,
    pub state: String,
    pub cache: bool,
    pub path: Option<String>,
    pub serial: Option<String>,
    pub errors: u64,
    pub failure: Option<String>,
    pub rebuilt: Option<f64>,
}

/// A drive that was given but is not a current member.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rejected {
    pub path: String,
    pub kind: String,
    pub reason: String,
}

impl Report {
    /// `running` says whether a process has the array open for writing.
    pub fn new(status: &Status, running: bool) -> Self {
        let members = status.members.iter().map(|member| Member {
            slot: member.slot,
            state: member.state.to_string(),
            cache: member.cache,
            path: member.name.clone(),
            serial: member.serial.clone(),
            errors: member.errors,
            failure: member.failure.clone(),
            rebuilt: member.rebuilt,
        });
        let rejected = status.rejected.iter().map(|rejection| Rejected {
            path: rejection.name.clone(),
            kind: rejection.kind.to_string(),
            reason: rejection.reason.clone(),
        });
        Self {
            uuid: status.uuid.to_string(),
            scheme: status.scheme.to_string(),
            format: Some(status.format),
            state: status.state.to_string(),
            parity: status.parity,
            needs_recovery: status.needs_recovery,
            capacity_bytes: status.capacity_bytes,
            used_bytes: status.used_bytes,
            user_bytes_written: status.stats.user_bytes,
            member_bytes_written: status.stats.member_bytes(),
            write_amplification: status.stats.write_amplification(),
            collections: status.stats.collections,
            ft_collections: status.stats.ft_collections,
            blocks_repaired: status.stats.blocks_repaired,
            members: members.collect(),
            rejected: rejected.collect(),
            next_steps: next_steps(status, running),
            ..Self::default()
        }
    }
}

fn next_steps(status: &Status, running: bool) -> Vec<String> {
    if status.state == Health::Failed {
        let whole = |member: &&MemberStatus| member.state == MemberState::Active;
        let lost = status.members.len() - status.members.iter().filter(whole).count();
        let advice = if lost > status.parity {
            "Too many members are gone. Reconnect them and start the array again with all of them. \
             Do not create a new array on these drives."
        } else {
            "The array's metadata cannot be read. `shingle serve --read-only` names the cause. \
             Do not create a new array on these drives."
        };
        return vec![advice.into()];
    }
    let mut steps: Vec<_> = (status.members.iter())
        .filter_map(|member| member_step(member, running))
        .collect();
    if status.needs_recovery && !running {
        steps.push("The array was not closed. `shingle serve` recovers it as it starts.".into());
    }
    let foreign = status.rejected.iter();
    let foreign = foreign.filter(|rejection| rejection.kind == RejectionKind::Foreign);
    steps.extend(foreign.map(|drive| format!("Leave {} out of this array.", drive.name)));
    steps
}

fn member_step(member: &MemberStatus, running: bool) -> Option<String> {
    const REBUILD: &str = "`shingle array rebuild --onto NEW DEV...`";
    let slot = member.slot;
    Some(match member.state {
        MemberState::Active if member.errors == 0 => return None,
        MemberState::Active => format!(
            "Member {slot} has had errors. Run `shingle array scrub DEV...`, and replace the \
             drive if the count grows."
        ),
        MemberState::Rebuilding if running => {
            format!("Wait for the rebuild of member {slot}. The volume can be used meanwhile.")
        }
        MemberState::Rebuilding => format!(
            "Finish the rebuild of member {slot}: `shingle array rebuild DEV...` or \
             `shingle serve` resumes it."
        ),
        MemberState::Missing => format!(
            "Put member {slot} back before anything is written, or replace it with {REBUILD}."
        ),
        _ => format!("Replace member {slot} with {REBUILD}."),
    })
}
