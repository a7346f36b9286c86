//! Finding an array's members among some drives, and turning away the others.

use std::collections::BTreeMap;
use std::sync::Arc;

use uuid::Uuid;

use super::status::{Rejection, RejectionKind};
use crate::base::epochs::Epoch;
use crate::base::error::{DiskError, IoError, OpenError};
use crate::base::marks::{Branch, reached};
use crate::base::stats::Counters;
use crate::base::units::{Slot, Unit};
use crate::catalog::options::OpenOptions;
use crate::catalog::plan::Plan;
use crate::member::superblock::{SlotRecord, SlotState, Superblock};
use crate::member::{Disk, Geometry, Member, MemberId, Members, Replacement};

pub(crate) struct Assembly {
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
        self.superblock.records[self.slot.0].id
    }

    /// Its slot now, which is another than its own superblock says if a member has left since.
    fn slot_in(&self, newest: &Superblock<Plan>) -> Option<Slot> {
        let id = self.id();
        let was_copied = newest.notes.disagree_on(id, &self.superblock.notes);
        let slot = newest.records.iter().position(|it| it.id == id);
        slot.filter(|_| !was_copied).map(Slot)
    }

    fn is_member_of(&self, newest: &Superblock<Plan>) -> bool {
        (self.slot_in(newest)).is_some_and(|slot| !newest.records[slot.0].state.is_out())
    }

    /// Whether a superblock counts on this drive, going by the counters alone.
    fn is_current_in(&self, newest: &Superblock<Plan>) -> bool {
        self.is_member_of(newest) && self.superblock.epoch + 1 >= newest.epoch
    }

    /// Whether a drive that is not current may have writes that the newest history lacks. Format 3
    /// cannot tell, and takes it for an old copy.
    fn may_be_apart_from(&self, newest: &Superblock<Plan>) -> bool {
        let own = &self.superblock;
        let can_tell = !own.ancestry.is_empty() && self.is_member_of(newest);
        !self.is_current_in(newest) && newest.descends_from(own).map_or(can_tell, |it| !it)
    }

    /// Its slot, or why the newest superblock does not accept this drive.
    fn admit(&self, newest: &Superblock<Plan>) -> Result<Slot, Rejection> {
        let refusal = |kind, reason: String| Rejection::new(self.disk, kind, reason);
        let stale = |reason| refusal(RejectionKind::Stale, reason);
        if !self.superblock.plan.is_kin(&newest.plan) {
            let reason = "its superblock disagrees with the others about the array's shape";
            return Err(refusal(RejectionKind::Unusable, reason.into()));
        }
        let Some(Slot(slot)) = self.slot_in(newest) else {
            let (slot, count) = (self.slot.0, self.superblock.records.len());
            return Err(stale(if count == newest.records.len() {
                let serial = newest.notes.serial(newest.records[slot].id);
                let which = serial.map(|serial| format!(", the one with serial number {serial}"));
                let which = which.unwrap_or_default();
                format!("it was member {slot}, and another drive has replaced it{which}")
            } else {
                format!("it was member {slot}, and the array has changed its drives since")
            }));
        };
        let (record, own) = (&newest.records[slot], &self.superblock);
        let has_strayed = if record.state.is_out() {
            newest.lineage.has_strayed(record, &own.lineage)
        } else if self.is_current_in(newest) {
            !newest.continues(own)
        } else {
            newest.descends_from(own) == Some(false)
        };
        if has_strayed {
            let reason = format!("it is a copy of member {slot} from another history of the array");
            return Err(Rejection {
                has_strayed,
                ..stale(reason)
            });
        }
        if record.state.is_out() {
            let reason = format!("it is a stale member {slot}: the array was written without it");
            return Err(Rejection {
                can_rejoin: record.state == SlotState::Out && newest.plan.shape().is_some(),
                ..stale(reason)
            });
        }
        if self.superblock.epoch + 1 < newest.epoch {
            return Err(stale(format!(
                "it is a stale copy of member {slot}: the array has been written since"
            )));
        }
        let fits = newest.plan.check(Slot(slot), &self.geometry);
        fits.map_err(|reason| refusal(RejectionKind::Unusable, reason))?;
        Ok(Slot(slot))
    }
}

pub(crate) fn assemble(disks: &[Disk], options: &OpenOptions) -> Result<Assembly, OpenError> {
    let mut rejected = Vec::new();
    let mut candidates = read_all(disks, options, &mut rejected)?;
    // Once one drive has taken a new UUID, those that were about to take it count as having it.
    let taken: Vec<_> = candidates.iter().map(|it| it.superblock.uuid()).collect();
    for own in candidates.iter_mut().map(|it| &mut it.superblock) {
        let next = own.notes.next_uuid().filter(|it| taken.contains(it));
        own.array = next.map_or(own.array, Uuid::into_bytes);
    }
    let uuid = choose(&candidates, options)?;
    for foreign in candidates.extract_if(.., |other| Some(other.superblock.uuid()) != uuid) {
        let reason = format!("it belongs to another array, {}", foreign.superblock.uuid());
        rejected.push(Rejection::new(foreign.disk, RejectionKind::Foreign, reason));
    }
    let Some(newest) = newest_of(&candidates) else {
        let wanted = uuid
            .map(|uuid| format!(" with UUID {uuid}"))
            .unwrap_or_default();
        let reasons: String = rejected
            .iter()
            .flat_map(|r| ["; ".into(), r.to_string()])
            .collect();
        return Err(OpenError::NoArray(wanted + &reasons));
    };
    let (newest, planned) = (newest.clone(), newest.notes.replacement());
    let replacement =
        (candidates.extract_if(.., |it| planned.is_some_and(|note| note.drive == it.id()))).next();
    check_one_history(&candidates, &newest)?;
    let newest = choose_history(&candidates, &newest)?.clone();

    (options.observer).tell(Epoch::Found(newest.uuid(), newest.epoch));
    let counters = Arc::new(Counters::from(newest.totals, options.observer.clone()));
    let mut slots: Vec<Option<Arc<Member>>> = vec![None; newest.records.len()];
    for candidate in candidates {
        let Ok(slot) = (candidate.admit(&newest)).map_err(|it| rejected.push(it)) else {
            continue;
        };
        let (record, footprint) = (newest.records[slot.0], newest.plan.footprint_of(slot));
        let drive = (candidate.disk.clone(), candidate.geometry);
        let member = Member::new(drive, record.id, footprint, Unit::REAL, counters.clone());
        member.recall(&newest, slot);
        if newest.dirty {
            member.cache.assume_unflushed();
        }
        if let Some(twin) = slots[slot.0].replace(Arc::new(member)) {
            return Err(OpenError::Duplicate {
                first: twin.disk.name.clone(),
                second: candidate.disk.name.clone(),
            });
        }
    }
    let members = Members::new(
        (newest.sealed(), newest.plan.whole_outline()),
        slots,
        (Unit::REAL, counters),
        !options.serial,
    );
    if let Some((candidate, (slot, note))) = replacement.zip(members.planned_replacement())
        && note.drive == candidate.id()
        && newest.plan.check(slot, &candidate.geometry).is_ok()
    {
        let cursor = note.as_far_as(&candidate.superblock.notes).cursor;
        let (drive, footprint) = (
            (candidate.disk.clone(), candidate.geometry),
            newest.plan.footprint_of(slot),
        );
        let drive = Member::new(drive, note.drive, footprint, Unit::REAL, Arc::default());
        members.set_replacement(Some(Replacement::new(slot, drive, cursor)));
    }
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
            Err(source @ DiskError::UnknownFeature { uuid, .. })
                if options.uuid.is_none_or(|it| it == uuid) =>
            {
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
pub(super) fn has_diverged(own: &[SlotRecord], newest: &[SlotRecord]) -> bool {
    let is_current = |record: &&SlotRecord| {
        let mut records = newest.iter();
        records.any(|now| now.id == record.id && !now.state.is_out())
    };
    let mut shared = own.iter().filter(is_current).peekable();
    shared.peek().is_some() && shared.all(|record| record.state.is_out())
}

fn newest_of<'a, 'b: 'a>(
    candidates: impl IntoIterator<Item = &'a Candidate<'b>>,
) -> Option<&'a Superblock<Plan>> {
    let superblocks = candidates
        .into_iter()
        .map(|candidate| &candidate.superblock);
    superblocks.max_by_key(|superblock| superblock.recency())
}

fn diverged(first: &[&Candidate<'_>], second: &[&Candidate<'_>]) -> OpenError {
    let [first, second] = [first, second].map(|half| {
        let names: Vec<_> = half.iter().map(|candidate| candidate.disk.name()).collect();
        names.join(", ")
    });
    OpenError::Diverged { first, second }
}

fn check_one_history(
    candidates: &[Candidate<'_>],
    newest: &Superblock<Plan>,
) -> Result<(), OpenError> {
    let is_apart = |it: &&Candidate<'_>| has_diverged(&it.superblock.records, &newest.records);
    let (second, first): (Vec<_>, Vec<_>) = candidates.iter().partition(is_apart);
    second
        .is_empty()
        .then_some(())
        .ok_or_else(|| diverged(&first, &second))
}

/// Where drives have different histories, takes the only one that has enough members here to open.
/// Gives its newest superblock.
fn choose_history<'a>(
    candidates: &'a [Candidate<'_>],
    newest: &'a Superblock<Plan>,
) -> Result<&'a Superblock<Plan>, OpenError> {
    let followers = |head: &Superblock<Plan>| -> Vec<_> {
        let follows =
            |it: &&Candidate<'_>| it.is_current_in(head) && head.continues(&it.superblock);
        candidates.iter().filter(follows).collect()
    };
    let suffices = |head: &Superblock<Plan>| {
        followers(head).len() + head.plan.outline.parity >= head.records.len()
    };
    let is_rival = |it: &&Candidate<'_>| {
        if it.is_current_in(newest) {
            !newest.continues(&it.superblock)
        } else {
            it.may_be_apart_from(newest) && suffices(&it.superblock)
        }
    };
    let others: Vec<_> = candidates.iter().filter(is_rival).collect();
    let Some(rival) = newest_of(others.iter().copied()) else {
        return Ok(newest);
    };
    reached(Branch::HistoriesDiffer);
    // Drives that may only be old copies must not win against a newer one.
    let is_apart = rival.epoch + 1 >= newest.epoch || newest.descends_from(rival).is_some();
    let is_alone = |it: &&Candidate<'_>| !suffices(&it.superblock);
    match [newest, rival].map(suffices) {
        [true, false] if others.iter().all(is_alone) => Ok(newest),
        [false, true] if is_apart => Ok(rival),
        _ => Err(diverged(&followers(newest), &others)),
    }
}

/// Fails if the superblocks forbid writing.
pub(crate) fn check_writable(members: &Members) -> Result<(), OpenError> {
    let superblock = members.superblock();
    let reason = match superblock.features.barring_writes() {
        Some(feature) => format!(
            "the array has the feature `{}`, which this release can only read: use a newer one, or \
             `shingle serve --read-only`",
            feature.escape_debug()
        ),
        None => return Ok(()),
    };
    Err(OpenError::Refused(reason))
}

/// Names the commands that help where a `log` does not open.
pub(super) fn advise(error: OpenError) -> OpenError {
    match error {
        OpenError::NoArray(reasons) => OpenError::NoArray(format!(
            "{reasons}. If the drives held a `log` array and its superblocks were wiped, `shingle \
             array repair` or `shingle serve --salvage` can find it"
        )),
        OpenError::TooFewMembers {
            uuid,
            spare,
            causes,
        } => OpenError::TooFewMembers {
            uuid,
            spare,
            causes: format!(
                "{causes}. `shingle serve --salvage` reads what is left, and `shingle array repair` \
                 takes back a member that has only lost its superblocks"
            ),
        },
        OpenError::Io(error @ IoError::Corrupt(_)) => OpenError::Refused(format!(
            "{error}: mend it with `shingle array repair`, or read it with `shingle serve --salvage`"
        )),
        other => other,
    }
}
