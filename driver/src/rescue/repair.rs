//! Writing an array's metadata anew from what its segments say.

use std::fmt;

use super::diagnosis::{Diagnosis, diagnose};
use super::gather::{Aim, Evidence, Gathering};
use crate::array::Array;
use crate::array::assemble::check_writable;
use crate::base::error::OpenError;
use crate::catalog::options::OpenOptions;
use crate::engines::log::rescue::{Outcome, Rescue};
use crate::member::Disk;

/// A repair that has been worked out, and has written nothing yet.
#[must_use = "nothing is repaired until it is carried out"]
pub struct Repair {
    diagnosis: Diagnosis,
    steps: Vec<String>,
    rescue: Rescue,
    /// The members' drives, and how to open them.
    disks: Vec<Disk>,
    options: OpenOptions,
}

impl Array {
    /// Works out how to bring back a `log` of format 3 or 4 whose superblocks, roots, manifest or leaves
    /// are gone. As many drives may be missing as it has parities. Never writes.
    pub fn plan_repair(disks: &[Disk], options: &OpenOptions) -> Result<Repair, OpenError> {
        let (found, rescue, diagnosis) = diagnose(disks, options, Aim::Repair)?;
        check_writable(&found.members)?;
        let members = found.members.working();
        Ok(Repair {
            steps: steps(&found, &rescue.outcome),
            disks: members.map(|(_, member)| member.disk.clone()).collect(),
            options: OpenOptions {
                uuid: Some(diagnosis.uuid),
                serial: options.serial,
                ..OpenOptions::default()
            },
            diagnosis,
            rescue,
        })
    }
}

impl Repair {
    /// What was found, and what the repair cannot bring back.
    pub fn diagnosis(&self) -> &Diagnosis {
        &self.diagnosis
    }

    /// What [`Repair::carry_out`] will do, a sentence for each thing. Empty if the array needs none.
    pub fn steps(&self) -> &[String] {
        &self.steps
    }

    /// Repairs the array and leaves it closed. Nothing may have written to the drives since the
    /// repair was planned. If it is cut short, plan it and carry it out again.
    pub fn carry_out(self) -> Result<(), OpenError> {
        if self.steps.is_empty() {
            return Ok(());
        }
        self.rescue.commit()?;
        Ok(Array::open(&self.disks, &self.options)?.close()?)
    }
}

impl fmt::Debug for Repair {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut repair = formatter.debug_struct("Repair");
        repair.field("steps", &self.steps).finish_non_exhaustive()
    }
}

fn steps(found: &Gathering, outcome: &Outcome) -> Vec<String> {
    let members = found.members.working();
    let unlabelled =
        members.filter(|(slot, _)| found.evidence[slot.0] != Some(Evidence::Superblock));
    let names: Vec<_> = unlabelled.map(|(_, member)| member.disk.name()).collect();
    if names.is_empty() && outcome.is_rooted && outcome.bad_leaves == 0 && !outcome.is_miscounted {
        return Vec::new();
    }
    let mut steps = Vec::new();
    if !names.is_empty() {
        steps.push(format!("write superblocks to {}", names.join(", ")));
    }
    steps.push("write a new map to free zones, and a new root to every drive".into());
    if !outcome.lost.is_empty() {
        steps.push("record the lost ranges, whose reads fail until they are overwritten".into());
    }
    for (slot, _) in found
        .evidence
        .iter()
        .enumerate()
        .filter(|it| it.1.is_none())
    {
        steps.push(format!(
            "go on without member {slot}, whose drive is stale from then on"
        ));
    }
    steps
}
