//! What a salvage and a repair have in common: putting the map together, and saying what was found.

use std::ops::Range;

use uuid::Uuid;

use super::gather::{Aim, Candidates, Evidence, Gathering};
use crate::array::Rejection;
use crate::base::error::{IoError, OpenError};
use crate::base::threads::unix_seconds;
use crate::base::units::{BLOCK_BYTES, VolumeBlock};
use crate::catalog::options::OpenOptions;
use crate::catalog::plan::Plan;
use crate::engines::log::rescue::{Outcome, Rescue, Stuck};
use crate::member::Disk;
use crate::member::superblock::Contents;

/// What [`crate::Array::salvage`] or [`crate::Array::plan_repair`] has found.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Diagnosis {
    /// The array's identity.
    pub uuid: Uuid,
    /// The size of its volume.
    pub capacity_bytes: u64,
    /// By slot, the name of the drive that is used, if there is one.
    pub members: Vec<Option<String>>,
    /// The drives that are not used.
    pub rejected: Vec<Rejection>,
    /// What is wrong with the array, a sentence for each thing.
    pub findings: Vec<String>,
    /// Reasons why any part of the volume may hold earlier data than was last flushed. If there are
    /// none, what reads without an error is right, outside the doubtful ranges.
    pub warnings: Vec<String>,
    /// Whether it is certain that some flushed writes are gone, and nothing tells which.
    pub misses_writes: bool,
    /// The bytes of the volume that are known to be lost. Reads and scrubs may find more.
    pub lost_ranges: Vec<Range<u64>>,
    /// Bytes for which the data that was found may have been trimmed or overwritten since. They are
    /// among the lost ones unless [`OpenOptions::keep_doubtful`] is set.
    pub doubtful_ranges: Vec<Range<u64>>,
}

/// Finds the members and the map. Never writes.
pub(super) fn diagnose(
    disks: &[Disk],
    options: &OpenOptions,
    aim: Aim,
) -> Result<(Gathering, Rescue, Diagnosis), OpenError> {
    let candidates = Candidates::examine(disks, options)?;
    if let Some(newest) = candidates
        .newest
        .as_ref()
        .filter(|it| it.plan.elastic().is_none())
    {
        return Err(unsupported(&newest.plan, aim));
    }
    let mut search = candidates.needs_search(aim);
    loop {
        let (gathering, inputs) = candidates.gather(aim, search)?;
        let (members, plan) = (&gathering.members, &gathering.plan);
        let log = plan.elastic().ok_or_else(|| unsupported(plan, aim))?;
        let checked = members.check().map_err(Stuck::Io);
        match checked.and_then(|()| Rescue::plan(members, log, inputs, options.keep_doubtful)) {
            Ok(rescue) => {
                let diagnosis = Diagnosis::new(&gathering, &rescue.outcome);
                return Ok((gathering, rescue, diagnosis));
            }
            Err(Stuck::NeedsSearch) if !search => search = true,
            Err(stuck) => return Err(gathering.explain(stuck)),
        }
    }
}

fn unsupported(plan: &Plan, aim: Aim) -> OpenError {
    let work = if aim == Aim::Salvage {
        "salvaged"
    } else {
        "repaired"
    };
    OpenError::Refused(format!(
        "this is `{}` of format {}, whose data does not say where in the volume it belongs and which \
         copy is the newest. Only `log` of format 3 or 4 can be {work}. Nothing was changed",
        plan.scheme,
        plan.version()
    ))
}

impl Gathering {
    pub(super) fn explain(&self, stuck: Stuck) -> OpenError {
        let reason = match stuck {
            Stuck::Io(IoError::Failed(causes)) => {
                let rejected = self.rejected.iter().map(Rejection::to_string);
                let causes: Vec<_> = [causes].into_iter().chain(rejected).collect();
                return OpenError::TooFewMembers {
                    uuid: self.members.superblock().uuid(),
                    spare: self.plan.outline.parity,
                    causes: causes.join("; ")
                        + ". Copy off what is left with `shingle serve --salvage`",
                };
            }
            Stuck::Io(error) => return error.into(),
            Stuck::NeedsSearch => "no root leads to a manifest that can be read".into(),
            Stuck::Scratch(error) => format!(
                "the map does not fit in memory, and a temporary file in {} has failed ({error}). Nothing was \
 changed: set TMPDIR to a directory with more room",
                std::env::temp_dir().display()
            ),
            Stuck::NoRoom => "too few zones are free to write a new map, so nothing was changed. \
                Copy the volume off with `shingle serve --salvage`"
                .into(),
        };
        OpenError::Refused(reason)
    }
}

impl Diagnosis {
    fn new(gathering: &Gathering, outcome: &Outcome) -> Self {
        let members = &gathering.members;
        let names = members
            .slots
            .iter()
            .map(|it| Some(it.as_ref()?.disk.name.clone()));
        let names: Vec<_> = names.collect();
        let bytes = |it: Range<VolumeBlock>| it.start.0 * BLOCK_BYTES..it.end.0 * BLOCK_BYTES;
        Self {
            uuid: members.superblock().uuid(),
            capacity_bytes: gathering.plan.outline.capacity * BLOCK_BYTES,
            findings: findings(gathering, &names, outcome),
            misses_writes: outcome.misses_writes && !outcome.is_outdated,
            warnings: warnings(gathering, outcome),
            members: names,
            rejected: gathering.rejected.clone(),
            lost_ranges: outcome.lost.iter().map(bytes).collect(),
            doubtful_ranges: outcome.doubtful.iter().map(bytes).collect(),
        }
    }
}

fn findings(gathering: &Gathering, names: &[Option<String>], outcome: &Outcome) -> Vec<String> {
    let member = |(slot, (evidence, name)): (usize, (&Option<Evidence>, &Option<String>))| {
        let name = name.as_deref().unwrap_or_default();
        Some(match evidence {
            Some(Evidence::Superblock) => return None,
            Some(Evidence::Zones) => format!(
                "{name} has no current superblock, and its zones are those of member {slot}"
            ),
            Some(Evidence::Default) => format!(
                "{name} has no current superblock, and nothing tells its slot: it is taken as \
                 member {slot}"
            ),
            Some(Evidence::Stale) => format!(
                "{name} is a stale member {slot}: only blocks that checksums vouch for are used"
            ),
            None => format!("member {slot} is missing"),
        })
    };
    let members = gathering.evidence.iter().zip(names).enumerate();
    let mut all: Vec<_> = members.filter_map(member).collect();
    match outcome.checkpoint {
        _ if outcome.is_rooted => {}
        Some((generation, written)) => all.push(format!(
            "no root accounts for all that the drives hold. The newest whole manifest is that of \
             checkpoint {generation}, written {}",
            ago(written)
        )),
        None => all.push("no manifest is whole, so the map comes from the stripes' headers".into()),
    }
    if outcome.bad_leaves > 0 {
        all.push(format!(
            "{} of the map's leaves cannot be read in any copy, and come from the stripes' headers",
            outcome.bad_leaves
        ));
    }
    if outcome.is_miscounted {
        all.push("segments count fewer blocks than the map points to".into());
    }
    if gathering.foreign_zones > 0 {
        all.push(format!(
            "{} zones hold remains of other arrays, which are ignored",
            gathering.foreign_zones
        ));
    }
    all
}

fn warnings(gathering: &Gathering, outcome: &Outcome) -> Vec<String> {
    let since = outcome
        .checkpoint
        .map_or("the array was created".into(), |(_, written)| {
            format!("the checkpoint that was written {}", ago(written))
        });
    let (members, mut all) = (&gathering.members, Vec::new());
    let (parity, whole) = (
        members.outline.parity,
        members.working().filter(|it| it.1.is_whole()).count(),
    );
    if whole <= parity {
        all.push(format!(
            "the array could have gone on without all the drives that are here. If it did, \
             everything written since {since} is missing, and reads give the data from before"
        ));
    }
    if outcome.is_outdated {
        all.push(format!(
            "the last checkpoint cannot be read. Blocks that were trimmed, zeroed or lost since \
             {since} may hold their earlier data again"
        ));
    }
    // Where segments were freed, their stripes are missing as a matter of course.
    if outcome.misses_writes && !outcome.is_outdated {
        all.push(format!(
            "some flushed writes since {since} cannot be found, and nothing tells which blocks they \
             were for. Those blocks hold their earlier data"
        ));
    } else if outcome.may_miss_writes {
        all.push(format!(
            "the array was not closed, and writes since {since} may lie only on drives that are not \
             here. The blocks that they were for would hold their earlier data"
        ));
    }
    all
}

/// A time in seconds since 1970, in words.
pub(super) fn ago(time: u64) -> String {
    match unix_seconds().saturating_sub(time) {
        seconds @ ..120 => format!("{seconds} s ago"),
        seconds @ ..7_200 => format!("{} minutes ago", seconds / 60),
        seconds @ ..172_800 => format!("{} hours ago", seconds / 3_600),
        seconds => format!("{} days ago", seconds / 86_400),
    }
}
