//! Finding an array's members among some drives, and turning away the others.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use uuid::Uuid;

use super::status::{Rejection, RejectionKind};
use crate::base::error::{DiskError, OpenError};
use crate::base::stats::Counters;
use crate::base::units::{Slot, Unit};
use crate::catalog::options::OpenOptions;
use crate::catalog::plan::Plan;
use crate::member::superblock::{SeatState, Superblock};
use crate::member::{Disk, Geometry, Member, MemberId, Members};

pub(super) struct Assembly {
    pub plan: Plan,
    pub members: Members,
    pub rejected: Vec<Rejection>,
}

/// A drive with a superblock.
struct Candidate<'a> {
    disk: &'a Disk,
    geometry: Geometry,
    slot: Slot,
    superblock: Superblock<Plan>,
}

impl Candidate<'_> {
    fn id(&self) -> MemberId {
        self.superblock.seats[self.slot.0].id
    }

    /// Why the newest superblock does not accept this drive.
    fn objection(&self, newest: &Superblock<Plan>) -> Option<(RejectionKind, String)> {
        let slot = self.slot.0;
        if self.superblock.plan != newest.plan {
            let reason = "its superblock disagrees with the others about the array's shape";
            return Some((RejectionKind::Unusable, reason.into()));
        }
        let stale = if newest.seats[slot].id != self.id() {
            format!("it was member {slot}, and another drive has replaced it")
        } else if newest.seats[slot].state == SeatState::Out {
            format!("it is a stale member {slot}: the array was written without it")
        } else if self.superblock.epoch + 1 < newest.epoch {
            format!("it is a stale copy of member {slot}: the array has been written since")
        } else {
            let lack = newest.plan.check(self.slot, &self.geometry).err();
            return lack.map(|reason| (RejectionKind::Unusable, reason));
        };
        Some((RejectionKind::Stale, stale))
    }
}

pub(super) fn assemble(disks: &[Disk], options: &OpenOptions) -> Result<Assembly, OpenError> {
    let mut rejected = Vec::new();
    let mut candidates = read_all(disks, options, &mut rejected)?;
    let uuid = choose(&candidates, options)?;
    for foreign in candidates.extract_if(.., |other| Some(other.superblock.uuid()) != uuid) {
        let reason = format!("it belongs to another array, {}", foreign.superblock.uuid());
        rejected.push(Rejection::new(foreign.disk, RejectionKind::Foreign, reason));
    }
    let superblocks = candidates.iter().map(|candidate| &candidate.superblock);
    let Some(newest) = superblocks
        .max_by_key(|superblock| superblock.epoch)
        .cloned()
    else {
        let wanted = uuid
            .map(|uuid| format!(" with UUID {uuid}"))
            .unwrap_or_default();
        let reasons: String = rejected
            .iter()
            .flat_map(|r| ["; ".into(), r.to_string()])
            .collect();
        return Err(OpenError::NoArray(wanted + &reasons));
    };
    check_one_history(&candidates, &newest)?;

    let counters = Arc::new(Counters::from(newest.totals));
    let mut slots: Vec<Option<Arc<Member>>> = vec![None; newest.seats.len()];
    for candidate in candidates {
        if let Some((kind, reason)) = candidate.objection(&newest) {
            rejected.push(Rejection::new(candidate.disk, kind, reason));
            continue;
        }
        let seat = newest.seats[candidate.slot.0];
        let footprint = newest.plan.footprint_of(candidate.slot);
        let drive = (candidate.disk.clone(), candidate.geometry);
        let member = Member::new(drive, seat.id, footprint, Unit::REAL, counters.clone());
        member.errors.store(seat.errors, Relaxed);
        if newest.dirty {
            member.assume_unflushed();
        }
        if let SeatState::Rebuilding { cursor } = seat.state {
            member.record_rebuilt(cursor);
        }
        if let Some(twin) = slots[candidate.slot.0].replace(Arc::new(member)) {
            return Err(OpenError::Duplicate {
                first: twin.disk.name.clone(),
                second: candidate.disk.name.clone(),
            });
        }
    }
    let members = Members::new(
        (newest.sealed(), newest.plan.outline),
        slots,
        (Unit::REAL, counters),
        !options.serial,
    );
    Ok(Assembly {
        plan: newest.plan,
        members,
        rejected,
    })
}

fn read_all<'a>(
    disks: &'a [Disk],
    options: &OpenOptions,
    rejected: &mut Vec<Rejection>,
) -> Result<Vec<Candidate<'a>>, OpenError> {
    let mut candidates = Vec::new();
    for disk in disks {
        let found = Geometry::of(&disk.drive)
            .and_then(|geometry| Ok((Superblock::read(&disk.drive, &geometry)?, geometry)));
        match found {
            Ok((Some((slot, superblock)), geometry)) => candidates.push(Candidate {
                disk,
                geometry,
                slot,
                superblock,
            }),
            Ok((None, _)) => {
                let reason = "it is not a member of any array";
                rejected.push(Rejection::new(disk, RejectionKind::Blank, reason));
            }
            // In a scan for one array, a newer drive may well be another array's.
            Err(source @ DiskError::NewerVersion(_)) if options.uuid.is_none() => {
                let disk = disk.name.clone();
                return Err(OpenError::Disk { disk, source });
            }
            Err(error) => rejected.push(Rejection::new(disk, RejectionKind::Unusable, error)),
        }
    }
    Ok(candidates)
}

/// The array that was asked for, or else the one that has most of the drives.
fn choose(candidates: &[Candidate<'_>], options: &OpenOptions) -> Result<Option<Uuid>, OpenError> {
    let mut arrays = BTreeMap::<Uuid, Vec<&str>>::new();
    for candidate in candidates {
        let names = arrays.entry(candidate.superblock.uuid()).or_default();
        names.push(&candidate.disk.name);
    }
    let majority = arrays
        .iter()
        .find(|(_, names)| 2 * names.len() > candidates.len());
    let chosen = options.uuid.or(majority.map(|(uuid, _)| *uuid));
    if chosen.is_none() && !arrays.is_empty() {
        let describe = |(uuid, names): (_, &Vec<_>)| format!("{uuid} on {}", names.join(", "));
        let arrays: Vec<_> = arrays.iter().map(describe).collect();
        return Err(OpenError::SeveralArrays(arrays.join("; ")));
    }
    Ok(chosen)
}

/// Two histories exist if a drive has dropped a current member and counts on none of them.
fn check_one_history(
    candidates: &[Candidate<'_>],
    newest: &Superblock<Plan>,
) -> Result<(), OpenError> {
    let diverged = |candidate: &&Candidate<'_>| {
        let pairs = candidate.superblock.seats.iter().zip(&newest.seats);
        let shared = pairs.filter(|(old, new)| old.id == new.id && new.state != SeatState::Out);
        let mut dropped = shared
            .map(|(old, _)| old.state == SeatState::Out)
            .peekable();
        dropped.peek().is_some() && dropped.all(|dropped| dropped)
    };
    let (second, first): (Vec<_>, Vec<_>) = candidates.iter().partition(diverged);
    let names = |half: &[&Candidate<'_>]| {
        let names: Vec<_> = half.iter().map(|candidate| candidate.disk.name()).collect();
        names.join(", ")
    };
    if !second.is_empty() {
        let (first, second) = (names(&first), names(&second));
        return Err(OpenError::Diverged { first, second });
    }
    Ok(())
}
