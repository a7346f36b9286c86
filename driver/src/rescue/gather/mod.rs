//! Finding an array's members for a salvage, repair or dump: by their superblocks where they have
//! any, and otherwise by what their zones hold.

mod assignment;

use std::sync::Arc;

use uuid::Uuid;

pub(super) use assignment::Evidence;
use assignment::{Assignment, Place};

use super::diagnosis::ago;
use crate::array::assemble::assemble;
use crate::array::{Rejection, RejectionKind};
use crate::base::error::{DiskError, OpenError};
use crate::base::frame::Rejected;
use crate::base::stats::Counters;
use crate::base::units::{Slot, Unit};
use crate::catalog::options::OpenOptions;
use crate::catalog::plan::Plan;
use crate::engines::log::rescue::{Basis, Inputs, Score, Search, SeenZones, Traces};
use crate::member::superblock::{Contents, SlotState, Superblock};
use crate::member::{Disk, Geometry, Member, MemberId, Members};

/// How far a repair raises the epoch if a drive that is not there may have a higher one.
const EPOCH_LEAP: u64 = 1 << 32;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Aim {
    /// Every drive that has anything of the array is used.
    Salvage,
    /// Drives that have missed writes are left out.
    Repair,
}

struct Drive {
    disk: Disk,
    geometry: Geometry,
    label: Option<(Slot, Superblock<Plan>)>,
}

/// The drives that may belong to one array.
pub(super) struct Candidates {
    drives: Vec<Drive>,
    rejected: Vec<Rejection>,
    /// The newest superblock on any of them.
    pub newest: Option<Superblock<Plan>>,
    options: OpenOptions,
}

pub(super) struct Gathering {
    pub plan: Plan,
    pub members: Arc<Members>,
    /// By slot; `None` where there is no drive.
    pub evidence: Vec<Option<Evidence>>,
    pub rejected: Vec<Rejection>,
    /// Zones of other arrays that a search has seen on the members.
    pub foreign_zones: usize,
}

/// What a search has given of the array.
struct Found {
    superblock: Superblock<Plan>,
    basis: Option<Basis>,
    newest_generation: u64,
    /// By drive.
    zones: Vec<SeenZones>,
}

impl Candidates {
    pub fn examine(disks: &[Disk], options: &OpenOptions) -> Result<Self, OpenError> {
        let (uuid, mut rejected) = match assemble(disks, options) {
            Ok(it) => (Some(it.members.superblock().uuid()), it.rejected),
            Err(OpenError::NoArray(_)) => (options.uuid, Vec::new()),
            Err(error) => return Err(error),
        };
        rejected.retain(|rejection| rejection.has_strayed);
        let is_ours = |disk: &&Disk| !rejected.iter().any(|it| it.name == disk.name);
        let mut drives = Vec::new();
        for disk in disks.iter().filter(is_ours).collect::<Vec<_>>() {
            match Drive::examine(disk, uuid) {
                Ok(drive) => drives.push(drive),
                Err(rejection) => rejected.push(rejection),
            }
        }
        let labels = drives.iter().filter_map(|drive| drive.label.as_ref());
        let newest = labels.map(|(_, own)| own).max_by_key(|own| own.recency());
        Ok(Self {
            newest: newest.cloned(),
            drives,
            rejected,
            options: options.clone(),
        })
    }

    /// Whether a drive that its superblock does not vouch for may be a member that is missing.
    pub fn needs_search(&self, aim: Aim) -> bool {
        let Some(newest) = &self.newest else {
            return true;
        };
        let mut assignment = Assignment::new(&self.drives, newest);
        assignment.by_superblocks();
        let is_wanted = |slot: usize| aim == Aim::Salvage || !newest.records[slot].state.is_out();
        let is_vacant = |slot: usize| assignment.places[slot].is_none() && is_wanted(slot);
        assignment
            .left()
            .any(|(_, drive)| match drive.slot_in(newest) {
                Some(slot) => aim == Aim::Repair && is_vacant(slot.0),
                None => drive.label.is_none() && (0..newest.records.len()).any(is_vacant),
            })
    }

    /// Gives the drives their slots, after reading all their zones if it is to `search`. Never writes.
    pub fn gather(&self, aim: Aim, search: bool) -> Result<(Gathering, Inputs), OpenError> {
        let found = match self.newest.clone().filter(|_| !search) {
            Some(superblock) => Found {
                superblock,
                basis: None,
                newest_generation: 0,
                zones: Vec::new(),
            },
            None => self.search()?,
        };
        let is_searched = !found.zones.is_empty();
        let mut assignment = Assignment::new(&self.drives, &found.superblock);
        assignment.by_superblocks();
        if is_searched {
            assignment.by_zones(&found);
        }
        if aim == Aim::Salvage {
            assignment.stale_ones(&found);
        }
        let left = assignment
            .left()
            .map(|(index, drive)| drive.rejection(index, &found));
        let rejected = self.rejected.iter().cloned().chain(left).collect();
        let places = assignment.places;

        let Found {
            mut superblock,
            mut zones,
            ..
        } = found;
        if is_searched && aim == Aim::Repair {
            disown_absentees(&mut superblock, &places);
            // The superblocks that are gone may have had any of the next epochs.
            if places.contains(&None) || self.newest.is_none() {
                superblock.epoch += EPOCH_LEAP;
            }
        }
        let evidence: Vec<_> = places.iter().map(|place| Some(place.as_ref()?.1)).collect();
        let is_current = |slot: &Slot| {
            matches!(
                evidence[slot.0],
                Some(Evidence::Superblock | Evidence::Zones)
            )
        };
        let take =
            |place: &Option<(usize, _)>| zones.get_mut(place.as_ref()?.0).map(std::mem::take);
        let zones: Vec<_> = places.iter().map(take).collect();
        let seen = zones.iter().flatten().flat_map(SeenZones::values);
        let foreign_zones = seen.filter(|seen| seen.array != superblock.mark()).count();
        let inputs = Inputs {
            current: (0..evidence.len()).map(Slot).filter(is_current).collect(),
            traces: is_searched.then_some(Traces {
                basis: found.basis,
                newest_generation: found.newest_generation,
                zones,
            }),
        };
        let gathering = Gathering {
            members: Arc::new(self.members(&superblock, &places, aim)),
            plan: superblock.plan,
            evidence,
            rejected,
            foreign_zones,
        };
        Ok((gathering, inputs))
    }

    fn members(&self, superblock: &Superblock<Plan>, places: &[Place], aim: Aim) -> Members {
        let counters = Arc::new(Counters::from(
            superblock.totals,
            self.options.observer.clone(),
        ));
        let member = |(slot, place): (usize, &Place)| {
            let ((index, evidence), record) = ((*place)?, superblock.records[slot]);
            let drive = (
                self.drives[index].disk.clone(),
                self.drives[index].geometry.clone(),
            );
            let footprint = superblock.plan.footprint_of(Slot(slot));
            let member = Member::new(drive, record.id, footprint, Unit::REAL, counters.clone());
            member.recall(superblock, Slot(slot));
            member.cache.assume_unflushed();
            if evidence == Evidence::Stale {
                member.record_rebuilt(0);
            }
            Some(Arc::new(member))
        };
        let mut members = Members::new(
            (superblock.sealed(), superblock.plan.whole_outline()),
            places.iter().enumerate().map(member).collect(),
            (Unit::REAL, counters.clone()),
            !self.options.serial,
        );
        members.is_salvage = aim == Aim::Salvage;
        members
    }

    fn search(&self) -> Result<Found, OpenError> {
        log::warn!("searching the drives' zones, which takes minutes on large drives");
        let drives: Vec<_> = self
            .drives
            .iter()
            .map(|it| (&it.disk, &it.geometry))
            .collect();
        let known = self.newest.as_ref();
        let zone_blocks = known.map(|it| it.plan.outline.footprint.zone_blocks);
        let search = Search::run(&drives, zone_blocks, !self.options.serial).map_err(|cause| {
            OpenError::Refused(format!("a drive failed ({cause}): leave it out"))
        })?;
        let wanted = known.map(Superblock::uuid).or(self.options.uuid);
        let marks = known.map_or_else(|| search.arrays(), |it| vec![it.mark()]);
        let mut all = Vec::new();
        for mark in marks {
            match self.reading(&search, mark) {
                Ok(found) => all.extend(
                    found.filter(|it| wanted.is_none_or(|uuid| it.superblock.uuid() == uuid)),
                ),
                Err((uuid, _))
                    if known.is_none() && wanted.is_some_and(|wanted| wanted != uuid) => {}
                Err((uuid, cause)) => {
                    return Err(OpenError::Refused(format!(
                        "the newest map on these drives is that of array {uuid}, {cause}. Nothing was changed"
                    )));
                }
            }
        }
        let (sound, overwritten): (Vec<_>, Vec<_>) = all
            .into_iter()
            .partition(|found| wanted.is_some() || !found.is_overwritten());
        let names = |some: &[Found]| some.iter().map(Found::name).collect::<Vec<_>>().join("; ");
        match <[Found; 1]>::try_from(sound) {
            Ok([found]) => Ok(found),
            Err(several) if !several.is_empty() => Err(OpenError::SeveralArrays(names(&several))),
            Err(_) if !overwritten.is_empty() => Err(OpenError::Refused(format!(
                "the drives hold remains of {}, which another array has overwritten in part. If \
                 those are what you want, name the array with --uuid",
                names(&overwritten)
            ))),
            Err(_) => {
                let reasons = self.rejected.iter().map(|it| ["; ".into(), it.to_string()]);
                let reasons: String = reasons.flatten().collect();
                Err(OpenError::NoArray(format!(
                    ": no drive has a superblock, or a whole manifest of a `log` of format 3 or 4{reasons}"
                )))
            }
        }
    }

    /// `None` if neither a superblock nor a manifest tells the array's shape. Fails with the UUID in a
    /// manifest that must be neither used nor passed over, and the reason.
    fn reading(&self, search: &Search, mark: [u8; 16]) -> Result<Option<Found>, (Uuid, String)> {
        let (reading, mut decoded) = (search.reading(mark), Vec::new());
        for manifest in &reading.manifests {
            let block = manifest.superblock().unwrap_or_default();
            let own = match Superblock::<Plan>::decode(&block) {
                Err(Rejected::Needs(uuid, feature)) => {
                    return Err((
                        uuid,
                        format!(
                            "whose feature `{}` needs a newer release",
                            feature.escape_debug()
                        ),
                    ));
                }
                Ok((_, own)) if own.mark() == mark && own.plan.elastic().is_some() => own,
                _ => continue,
            };
            match &self.newest {
                Some(known) if !known.plan.is_kin(&own.plan) => {}
                Some(known) if known.array != own.array => {
                    return Err((
                        own.uuid(),
                        "a copy under another UUID: leave its drives out".into(),
                    ));
                }
                _ => decoded.push((manifest, own)),
            }
        }
        let carried = decoded.into_iter().max_by_key(|(_, own)| own.recency());
        let superblocks = carried.iter().map(|(_, own)| own).chain(&self.newest);
        let Some(mut superblock) = superblocks.max_by_key(|it| it.recency()).cloned() else {
            return Ok(None);
        };
        let outline = superblock.plan.outline;
        let basis = carried.and_then(|(manifest, own)| {
            let records = own.records.iter().map(|record| record.id).collect();
            Basis::found_manifest(manifest, records, outline.capacity)
        });
        let zones = |drive| search.zones(drive, outline.footprint.zone_blocks);
        let zones: Vec<_> = (0..self.drives.len()).map(zones).collect();
        // The manifest may be from before an upgrade.
        let mut seen = zones.iter().flat_map(SeenZones::values);
        if seen.any(|it| it.array == mark && it.version.number() > superblock.plan.version()) {
            superblock.plan = superblock.plan.upgraded(mark).unwrap_or(superblock.plan);
        }
        Ok(Some(Found {
            superblock,
            basis,
            newest_generation: reading.newest_generation,
            zones,
        }))
    }
}

/// A drive that is not here may have a later epoch and root than any that were found. So that it
/// never overrules the repaired array, it becomes a stranger.
fn disown_absentees(superblock: &mut Superblock<Plan>, places: &[Place]) {
    let records = superblock.records.iter_mut().zip(places);
    for (record, _) in records.filter(|(_, place)| place.is_none()) {
        (record.id, record.state) = (MemberId::random(), SlotState::Dismissed);
    }
}

impl Found {
    fn is_overwritten(&self) -> bool {
        let is_so = |basis: &Basis| {
            let mut drives = self.zones.iter();
            drives.any(|zones| basis.is_overwritten(self.superblock.mark(), zones))
        };
        self.basis.as_ref().is_some_and(is_so)
    }

    fn name(&self) -> String {
        let written = ago(self.basis.as_ref().map_or(0, Basis::written));
        format!("{}, last written {written}", self.superblock.uuid())
    }

    /// The slots whose zones are most like a drive's, with how many match and how many it lacks.
    fn slots_for(&self, drive: usize) -> Vec<(Slot, Score)> {
        let pair = self.basis.as_ref().zip(self.zones.get(drive));
        let all = pair.map(|(basis, zones)| basis.scores(self.superblock.mark(), zones));
        let slot_of = |id| {
            self.superblock
                .records
                .iter()
                .position(|record| record.id == id)
        };
        let present = |like: Score| Some((Slot(slot_of(like.id)?), like));
        all.into_iter().flatten().filter_map(present).collect()
    }

    fn has_own_zones(&self, drive: usize) -> bool {
        let mut seen = self
            .zones
            .get(drive)
            .into_iter()
            .flat_map(SeenZones::values);
        seen.any(|seen| seen.array == self.superblock.mark())
    }
}

impl Drive {
    fn examine(disk: &Disk, uuid: Option<Uuid>) -> Result<Self, Rejection> {
        let unusable = |error| Rejection::new(disk, RejectionKind::Unusable, error);
        let geometry = Geometry::of(&disk.drive).map_err(unusable)?;
        let label = match Superblock::<Plan>::read(&disk.drive, &geometry) {
            Err(DiskError::DamagedSuperblock) => None,
            Err(DiskError::Drive(error)) if error.kind() == zbc_sys::ErrorKind::Medium => None,
            label => label.map_err(unusable)?,
        };
        if let Some((_, own)) = label.as_ref().filter(|(_, own)| Some(own.uuid()) != uuid) {
            let reason = format!("it belongs to another array, {}", own.uuid());
            return Err(Rejection::new(disk, RejectionKind::Foreign, reason));
        }
        Ok(Self {
            disk: disk.clone(),
            geometry,
            label,
        })
    }

    /// Its slot now, going by its superblock.
    fn slot_in(&self, newest: &Superblock<Plan>) -> Option<Slot> {
        let (slot, own) = self.label.as_ref()?;
        let id = own.records[slot.0].id;
        let slot = newest.records.iter().position(|it| it.id == id);
        slot.filter(|_| !newest.notes.disagree_on(id, &own.notes))
            .map(Slot)
    }

    fn epoch(&self) -> Option<u64> {
        self.label.as_ref().map(|(_, own)| own.epoch)
    }

    fn rejection(&self, index: usize, found: &Found) -> Rejection {
        let (kind, reason) = if self.label.is_some() || found.has_own_zones(index) {
            (
                RejectionKind::Stale,
                "it has missed writes, or has been replaced",
            )
        } else {
            (RejectionKind::Blank, "it is not a member of the array")
        };
        Rejection::new(&self.disk, kind, reason)
    }
}
