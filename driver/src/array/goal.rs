//! From what an operator asks for to what must be done. This makes every check, and writes nothing.
//!
//! A request counts from the origin of the change under way. So the same request again resumes that
//! change, a corrected one amends it, and one that is about other drives is refused.

use super::rebuild::{is_vacant, unsuitable};
use super::shared::Inner;
use super::target::needed;
use crate::base::error::ManageError;
use crate::base::units::{BLOCK_BYTES, Slot, Unit};
use crate::catalog::plan::Plan;
use crate::member::notes::Identity;
use crate::member::superblock::Superblock;
use crate::member::{Disk, Geometry, Members, ReplacementNote};
use crate::storage::shape::{DriveLimits, ShapeRequest};
use crate::storage::sheet::Slots;

/// What [`crate::Array::begin`] can be asked for.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Goal {
    /// Other drives, size or parity.
    Reshape(Reshape),
    /// Like [`Reshape::remove`].
    Remove(Identity),
    /// A drive takes a member's place. What it holds is destroyed.
    Replace(Identity, Disk),
}

/// A change to an array of `log` of format 3 or 4. The default only takes up room that is not yet used.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Reshape {
    /// Drives to add. What they hold is destroyed. To amend a change, list those that it adds too.
    pub add: Vec<Disk>,
    /// A member to empty and let go. The last member then takes its number.
    pub remove: Option<usize>,
    /// How many members the array is to be able to lose.
    pub parity: Option<usize>,
    /// Leave the volume as large as it is. Removing a member always does.
    pub keep_size: bool,
    /// From now on use all of unequal drives, as far as parity allows.
    pub use_all: bool,
}

/// What a [`Goal`] comes to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Forecast {
    /// The size of the volume afterwards. Zones that turn out bad make it a little smaller.
    pub capacity_bytes: u64,
    /// How many members the array can lose afterwards.
    pub parity: usize,
    /// About how much must be read and written again.
    pub bytes_to_move: u64,
    /// Room on the drives that stays unused, because they differ in size.
    pub unused_bytes: u64,
}

/// A drive that is to join.
pub(super) type Offer = (Disk, Geometry);

pub(super) enum Decision {
    /// The array has that target already.
    Resume,
    Reshape(Box<Plan>, Vec<Offer>),
    /// A copy begins, or goes on from what the drive's label says.
    Copy(Slot, Offer, Option<ReplacementNote>),
    /// The member is gone and has nothing to give. Without a drive, its rebuild has begun already.
    Rebuild(Slot, Option<Offer>),
}

pub(super) fn refused(reason: impl Into<String>) -> ManageError {
    ManageError::Refused(reason.into())
}

fn busy() -> ManageError {
    refused("the array is still moving data for an earlier change")
}

pub(super) fn not_whole(slot: usize) -> ManageError {
    refused(format!(
        "member {slot} is missing or not whole: rebuild it first"
    ))
}

pub(super) fn slot_of(members: &Members, member: Identity) -> Result<Slot, ManageError> {
    let Superblock { records, notes, .. } = members.superblock();
    let slot = records
        .iter()
        .position(|it| notes.identity(it.id) == member);
    slot.map(Slot)
        .ok_or_else(|| refused("that drive is no member any more, so nothing was changed"))
}

pub(super) fn identity_of(members: &Members, slot: usize) -> Result<Identity, ManageError> {
    let Superblock { records, notes, .. } = members.superblock();
    let record = records.get(slot).ok_or(ManageError::NoSuchMember(slot))?;
    Ok(notes.identity(record.id))
}

pub(super) fn decide(inner: &Inner, goal: &Goal) -> Result<(Decision, Forecast), ManageError> {
    inner.check()?;
    let (decision, unused) = match goal {
        Goal::Reshape(reshape) => reshape_to(inner, reshape)?,
        Goal::Remove(member) => {
            let remove = Some(slot_of(&inner.members, *member)?.0);
            reshape_to(
                inner,
                &Reshape {
                    remove,
                    ..Reshape::default()
                },
            )?
        }
        Goal::Replace(member, onto) => {
            (replace(inner, slot_of(&inner.members, *member)?, onto)?, 0)
        }
    };
    let plan = match &decision {
        Decision::Reshape(plan, _) => plan,
        _ => &inner.plan,
    };
    let (outline, shape) = (&plan.outline, plan.change().and(plan.shape()));
    let blocks_to_move = match shape.zip(inner.engine.elastic()) {
        Some((shape, elastic)) => elastic.blocks_to_move(shape),
        None => inner.engine.used() / outline.data_members(),
    };
    let forecast = Forecast {
        capacity_bytes: plan.change().map_or(outline.capacity, |it| it.capacity) * BLOCK_BYTES,
        parity: shape.map_or(outline.parity, |it| it.parity),
        bytes_to_move: blocks_to_move * BLOCK_BYTES,
        unused_bytes: unused * BLOCK_BYTES,
    };
    Ok((decision, forecast))
}

fn replace(inner: &Inner, slot: Slot, onto: &Disk) -> Result<Decision, ManageError> {
    let (members, plan, offer) = (&inner.members, &inner.plan, survey(onto)?);
    let (role, planned) = (Role::of(members, &offer), members.planned_replacement());
    let is_moving =
        plan.change().is_some_and(|it| it.replaced == Some(slot)) && plan.is_leaving(slot);
    let is_copying = members.replacement().is_some_and(|it| it.works());
    match role {
        Role::Member(own) if is_moving && plan.newcomers().has(own) => return Ok(Decision::Resume),
        Role::Member(own) if own == slot && members.whole(slot).is_none() => {
            return Ok(Decision::Rebuild(slot, None));
        }
        Role::Replacement(own, _) if own == slot && is_copying => return Ok(Decision::Resume),
        Role::Replacement(own, note) if own == slot => {
            return Ok(Decision::Copy(slot, offer, Some(note)));
        }
        Role::Replacement(..) => return Err(busy()),
        Role::Member(own) if plan.newcomers().has(own) => return Err(busy()),
        _ => role.require_free(onto)?,
    }
    let fits = plan.check(slot, &offer.1);
    if is_vacant(inner, slot) && fits.is_ok() {
        return Ok(Decision::Rebuild(slot, Some(offer)));
    } else if plan.change().is_some() || (planned.is_some() && is_copying) {
        return Err(busy());
    } else if members.get(slot).is_some_and(|it| !it.is_whole()) {
        return Err(refused(
            "that member is still being rebuilt: let that finish first",
        ));
    }
    if plan.shape().is_none() {
        fits.map_err(|lack| unsuitable(onto, &lack))?;
        if members.unit != Unit::REAL || plan.outline.prefilled {
            return Err(refused("a simulation has no data to copy"));
        }
    } else if fits.is_err() || offer.1.zones.is_some_and(|zones| zones.bad > 0) {
        // The drive has no place for some of the columns, so the data must be laid out anew.
        let request = ShapeRequest {
            drives: Vec::new(),
            leaving: Slots::only(slot),
            replaced: Some(slot),
            parity: plan.outline.parity,
            keep_size: true,
            use_all: false,
        };
        return Ok(design(inner, request, vec![offer])?.0);
    }
    Ok(Decision::Copy(slot, offer, None))
}

/// Also tells how many blocks of the drives stay unused.
fn reshape_to(inner: &Inner, reshape: &Reshape) -> Result<(Decision, u64), ManageError> {
    let (members, plan) = (&inner.members, &inner.plan);
    let (shape, origin) =
        (plan.shape().zip(plan.origin())).ok_or_else(|| refused(plan.why_rigid()))?;
    if let Some(slot) = reshape.remove.filter(|&slot| slot >= members.slots.len()) {
        return Err(ManageError::NoSuchMember(slot));
    }
    let (mut newcomers, mut named, mut offers) = (plan.newcomers(), Slots::default(), Vec::new());
    for disk in &reshape.add {
        let offer = survey(disk)?;
        match Role::of(members, &offer) {
            Role::Member(slot) if newcomers.has(slot) || plan.lacks_origin() => {
                (named, newcomers) = (named.with(slot), newcomers.with(slot));
            }
            role => role.require_free(disk).map(|()| offers.push(offer))?,
        }
    }
    let mut leaving: Slots = reshape.remove.map(Slot).into_iter().collect();
    if reshape.add.is_empty() && !leaving.is_empty() {
        leaving = leaving
            .iter()
            .chain(shape.leaving.among(newcomers).iter())
            .collect();
        // Removing all the new drives again is the way back.
        if let Some(back) = plan.turned_back().filter(|_| leaving == newcomers) {
            return Ok((unless_current(inner, back, Vec::new()), 0));
        }
    }
    let keeps_drives = if reshape.add.is_empty() {
        shape.leaving
    } else {
        shape.leaving.without(newcomers)
    };
    let is_replacing = plan.change().is_some_and(|it| it.replaced.is_some());
    if is_replacing
        || members.planned_replacement().is_some()
        || !keeps_drives.without(leaving).is_empty()
        || (!reshape.add.is_empty() && named != newcomers)
    {
        return Err(busy());
    }
    let parity = reshape.parity.unwrap_or(origin.parity.max(shape.parity));
    if parity < shape.parity && members.lost() > 0 {
        return Err(refused(
            "no parity is given up while a member is missing or not whole",
        ));
    }
    let request = ShapeRequest {
        drives: Vec::new(),
        leaving,
        replaced: None,
        parity,
        keep_size: reshape.keep_size,
        use_all: reshape.use_all,
    };
    design(inner, request, offers)
}

/// Fills in the request's drives, and makes the plan. Also tells how many blocks stay unused.
fn design(
    inner: &Inner,
    mut request: ShapeRequest,
    offers: Vec<Offer>,
) -> Result<(Decision, u64), ManageError> {
    let limits = |(disk, geometry): Offer| DriveLimits {
        max_open_zones: disk.drive.info().max_open_zones.map_or(u64::MAX, u64::from),
        name: disk.name,
        geometry,
    };
    for slot in inner.members.data_slots() {
        let stays = !request.leaving.has(slot);
        let member = stays.then(|| inner.members.whole(slot).ok_or_else(|| not_whole(slot.0)));
        // A replacement changes nothing for the other members.
        let asked = member.transpose()?.filter(|_| request.replaced.is_none());
        request
            .drives
            .push(asked.map(|it| survey(&it.disk)).transpose()?.map(limits));
    }
    request
        .drives
        .extend(offers.iter().cloned().map(limits).map(Some));
    let plan = inner.plan.reshaped(&request).map_err(refused)?;
    let drives = request.drives.iter().enumerate();
    let unused = drives
        .filter_map(|(slot, it)| plan.unused(Slot(slot), &it.as_ref()?.geometry))
        .sum();
    Ok((unless_current(inner, plan, offers), unused))
}

fn unless_current(inner: &Inner, plan: Plan, offers: Vec<Offer>) -> Decision {
    if plan == inner.plan {
        return Decision::Resume;
    }
    Decision::Reshape(plan.into(), offers)
}

/// What calls off a change of shape.
pub(super) fn way_back(inner: &Inner) -> Result<Decision, ManageError> {
    let unknown = "an earlier release began this change, and kept no record of what came before: \
                   remove the new drives instead";
    let plan = inner.plan.turned_back().ok_or_else(|| refused(unknown))?;
    debug_assert!(needed(&plan).is_empty());
    Ok(unless_current(inner, plan, Vec::new()))
}

pub(super) fn survey(disk: &Disk) -> Result<Offer, ManageError> {
    let geometry = Geometry::surveyed(&disk.drive).map_err(|error| unsuitable(disk, &error))?;
    Ok((disk.clone(), geometry))
}

/// What a drive is to the array, under whatever name it is given.
#[derive(Clone, Copy)]
pub(super) enum Role {
    /// It works in this slot.
    Member(Slot),
    /// The member in this slot is being copied to it, and so far.
    Replacement(Slot, ReplacementNote),
    Free,
}

impl Role {
    pub fn of(members: &Members, (disk, geometry): &Offer) -> Self {
        let Ok(Some((slot, own))) = Superblock::<Plan>::read(&disk.drive, geometry) else {
            return Self::Free;
        };
        let (id, current) = (own.records[slot.0].id, members.superblock());
        if let Some((slot, note)) = members.planned_replacement().filter(|it| it.1.drive == id) {
            return Self::Replacement(slot, note.as_far_as(&own.notes));
        }
        let is_current =
            own.epoch + 1 >= current.epoch && !current.notes.disagree_on(id, &own.notes);
        let found = members
            .working()
            .find(|(_, it)| is_current && it.id() == id);
        found.map_or(Self::Free, |(slot, _)| Self::Member(slot))
    }

    pub fn require_free(self, disk: &Disk) -> Result<(), ManageError> {
        let role = match self {
            Self::Member(Slot(slot)) => format!("it is member {slot} already"),
            Self::Replacement(Slot(slot), _) => format!("it is replacing member {slot}"),
            Self::Free => return Ok(()),
        };
        Err(unsuitable(disk, &role))
    }
}
