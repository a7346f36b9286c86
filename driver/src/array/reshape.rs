//! Adding, removing and replacing drives, growing the volume and changing the parity.
//!
//! A change begins by putting the new shape in the superblocks. New data has it from then on, and
//! old data is moved. When all has moved, the superblocks change again: only then does the volume
//! grow, a second parity count, or a drive leave.

use std::fmt::Debug;
use std::ops::ControlFlow;
use std::sync::Arc;

use super::change_members::{MemberChange, change_members};
use super::copy::{begin_copy, copy, successor_for};
use super::create::format_member;
use super::rebuild::{Progress, target_failed, unsuitable};
use super::shared::{Inner, Shared};
use crate::base::error::{IoError, ManageError};
use crate::base::units::{BLOCK_BYTES, BLOCK_SIZE, Slot};
use crate::catalog::plan::Plan;
use crate::member::superblock::Superblock;
use crate::member::{Disk, Geometry, Member, MemberId, Members};
use crate::storage::engine::Engine;
use crate::storage::shape::{DriveLimits, Elastic, Moved, ShapeRequest};

/// A change to an array of `log` of format 3. The default only takes up room that is not yet used.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Reshape {
    /// Drives to add. What they hold is destroyed.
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

/// What a [`Reshape`] comes to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Forecast {
    /// The size of the volume afterwards. Zones that turn out bad make it a little smaller.
    pub capacity_bytes: u64,
    /// How many members the array can lose afterwards.
    pub parity: usize,
    /// About how much of the volume must be read and written again.
    pub bytes_to_move: u64,
    /// Room on the drives that stays unused, because they differ in size.
    pub unused_bytes: u64,
}

/// A change for which data is still to be moved.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reshaping {
    /// The member that is being emptied.
    pub leaving: Option<usize>,
    /// The name of the drive that replaces it.
    pub replacement: Option<String>,
    /// How many members the array can lose afterwards.
    pub parity: usize,
    /// The size of the volume afterwards.
    pub capacity_bytes: u64,
}

impl Reshaping {
    pub(super) fn of(plan: &Plan, members: &Members) -> Option<Self> {
        let (change, shape) = (plan.change()?, plan.shape()?);
        let successor = members
            .slots
            .last()
            .filter(|_| change.replaced.is_some() && change.replaced == shape.leaving);
        Some(Self {
            leaving: shape.leaving.map(|slot| slot.0),
            replacement: successor.and_then(|member| Some(member.as_ref()?.disk.name.clone())),
            parity: shape.parity,
            capacity_bytes: change.capacity * BLOCK_BYTES,
        })
    }
}

/// A change that has passed every check.
struct Design {
    plan: Plan,
    newcomers: Vec<(Disk, Geometry)>,
    forecast: Forecast,
}

pub(super) fn preview_reshape(array: &Shared, reshape: &Reshape) -> Result<Forecast, ManageError> {
    Ok(design(&array.inner.read(), reshape, false)?.forecast)
}

pub(super) fn begin_reshape(array: &Shared, reshape: &Reshape) -> Result<Forecast, ManageError> {
    begin(array, reshape, false)
}

pub(super) fn begin_replace(array: &Shared, slot: usize, onto: Disk) -> Result<(), ManageError> {
    if array.inner.read().plan.shape().is_none() {
        return begin_copy(array, Slot(slot), onto);
    }
    begin(array, &replacement(slot, onto), true).map(drop)
}

pub(super) fn check_replace(array: &Shared, slot: usize, onto: &Disk) -> Result<(), ManageError> {
    let inner = array.inner.read();
    if inner.plan.shape().is_some() {
        return design(&inner, &replacement(slot, onto.clone()), true).map(drop);
    }
    let geometry = Geometry::surveyed(&onto.drive).map_err(|error| unsuitable(onto, &error))?;
    let successor = successor_for(&inner, Slot(slot), (onto.clone(), geometry));
    successor.map(drop)
}

fn begin(array: &Shared, reshape: &Reshape, is_replacement: bool) -> Result<Forecast, ManageError> {
    let _joining = array.joining.lock();
    let Design {
        plan,
        newcomers,
        forecast,
    } = design(&array.inner.read(), reshape, is_replacement)?;
    // Making room and emptying drives take long, so clients carry on meanwhile.
    let newcomers = array.work(|members, engine| {
        make_room(engine, &plan)?;
        let slots = (members.slots.len()..).map(Slot);
        let formatted = slots.zip(newcomers).map(|(slot, drive)| {
            let (id, footprint) = (MemberId(crate::base::random_id()), plan.footprint_of(slot));
            let member = Member::new(drive, id, footprint, members.unit, members.counters.clone());
            match format_member(&plan, slot, &member, false) {
                Ok(()) => Ok(Arc::new(member)),
                Err(_) => Err(target_failed(&member)),
            }
        });
        formatted.collect::<Result<_, _>>()
    })?;
    array.command(|inner| {
        make_room(&*inner.engine, &plan)?;
        if inner.members.lost() > plan.outline.parity {
            return Err(refused("members were lost meanwhile: rebuild them first"));
        }
        let change = MemberChange {
            newcomers,
            ..MemberChange::of(plan)
        };
        change_members(array, inner, change)
    })?;
    Ok(forecast)
}

pub(super) fn reshape(
    array: &Shared,
    mut watch: impl FnMut(Progress) -> ControlFlow<()>,
) -> Result<bool, ManageError> {
    if array.inner.read().plan.shape().is_none() {
        return copy(array, watch);
    }
    let mut bytes = 0;
    while array.inner.read().plan.change().is_some() {
        check_replacement(&array.inner.read())?;
        let Moved::Some { blocks, fraction } = array.work(|_, engine| move_some(engine))? else {
            finish_reshape(array)?;
            continue;
        };
        bytes += blocks * BLOCK_BYTES;
        if watch(Progress { fraction, bytes }).is_break() {
            return Ok(false);
        }
    }
    Ok(true)
}

fn finish_reshape(array: &Shared) -> Result<(), ManageError> {
    let _joining = array.joining.lock();
    let departed = array.command(|inner| {
        check_replacement(inner)?;
        // Another change may have begun, or another thread may have finished this one.
        let vacated = inner.plan.shape().and_then(|shape| shape.leaving);
        let plan = match inner.plan.change().map(|_| move_some(&*inner.engine)) {
            Some(Ok(Moved::All { shortfall })) => inner.plan.finished(shortfall),
            Some(Err(error)) => return Err(error),
            _ => None,
        };
        let Some(plan) = plan else { return Ok(None) };
        let departed = vacated.and_then(|slot| inner.members.slots[slot.0].clone());
        let change = MemberChange {
            vacated,
            ..MemberChange::of(plan)
        };
        change_members(array, inner, change).map(|()| departed)
    })?;
    // If this fails, the drive is only turned away as stale instead of as blank.
    let _ = departed.map(|member| member.write_superblock(&[0; BLOCK_SIZE]));
    Ok(())
}

fn replacement(slot: usize, onto: Disk) -> Reshape {
    Reshape {
        add: vec![onto],
        remove: Some(slot),
        ..Reshape::default()
    }
}

/// A whole member is not given up for a replacement that has gone.
fn check_replacement(inner: &Inner) -> Result<(), ManageError> {
    let (members, replaced) = (&inner.members, inner.members.outline.replaced);
    let old = replaced.filter(|&old| inner.plan.is_leaving(old));
    let last = members.slots.len() - 1;
    if old.is_some_and(|old| members.whole(old).is_some()) && members.get(Slot(last)).is_none() {
        return Err(ManageError::TargetFailed(format!(
            "the replacement, member {last}, is gone: reconnect it, rebuild it or remove it"
        )));
    }
    Ok(())
}

fn refused(reason: impl Into<String>) -> ManageError {
    ManageError::Refused(reason.into())
}

fn make_room(engine: &dyn Engine, plan: &Plan) -> Result<(), ManageError> {
    let pair = engine.elastic().zip(plan.shape());
    match pair.map(|(elastic, shape)| elastic.make_room(shape)) {
        Some(Ok(true)) => Ok(()),
        None | Some(Ok(false) | Err(IoError::NoSpace)) => Err(refused(
            "too few zones can be freed to start moving data: trim part of the volume",
        )),
        Some(Err(error)) => Err(error.into()),
    }
}

fn move_some(engine: &dyn Engine) -> Result<Moved, ManageError> {
    let elastic = engine.elastic();
    Ok(elastic.map_or(Ok(Moved::All { shortfall: 0 }), Elastic::move_some)?)
}

fn design(inner: &Inner, reshape: &Reshape, is_replacement: bool) -> Result<Design, ManageError> {
    inner.check()?;
    let (members, leaving) = (&inner.members, reshape.remove.map(Slot));
    let elastic = inner.engine.elastic();
    let elastic = elastic.ok_or_else(|| refused(inner.plan.why_rigid()))?;
    check_timing(inner, reshape, is_replacement)?;
    let survey = |disk: &Disk| {
        let geometry = Geometry::surveyed(&disk.drive).map_err(|error| unsuitable(disk, &error))?;
        let max_open_zones = disk.drive.info().max_open_zones;
        Ok::<_, ManageError>(DriveLimits {
            name: disk.name.clone(),
            geometry,
            max_open_zones: max_open_zones.map_or(u64::MAX, u64::from),
        })
    };
    // A replacement changes nothing for the other members.
    let is_asked = |slot: &Slot| !is_replacement && Some(*slot) != leaving;
    let old = members.data_slots().map(|slot| {
        let member = members.get(slot).filter(|_| is_asked(&slot));
        member.map(|member| survey(&member.disk)).transpose()
    });
    let mut drives = old.collect::<Result<Vec<_>, _>>()?;
    let mut newcomers = Vec::new();
    for disk in &reshape.add {
        let offer = survey(disk)?;
        refuse_member(members, disk, &offer.geometry)?;
        newcomers.push((disk.clone(), offer.geometry.clone()));
        drives.push(Some(offer));
    }
    let request = ShapeRequest {
        drives,
        leaving,
        is_replacement,
        parity: reshape.parity,
        keep_size: reshape.keep_size,
        use_all: reshape.use_all,
    };
    let plan = inner.plan.reshaped(&request).map_err(refused)?;
    let unused = |(slot, offer): (usize, &Option<DriveLimits>)| {
        plan.unused(Slot(slot), &offer.as_ref()?.geometry)
    };
    let unused: u64 = request.drives.iter().enumerate().filter_map(unused).sum();
    let forecast = Forecast {
        capacity_bytes: plan.change().map_or(0, |it| it.capacity) * BLOCK_BYTES,
        parity: plan.shape().map_or(0, |it| it.parity),
        bytes_to_move: plan.shape().map_or(0, |it| elastic.blocks_to_move(it)) * BLOCK_BYTES,
        unused_bytes: unused * BLOCK_BYTES,
    };
    Ok(Design {
        plan,
        newcomers,
        forecast,
    })
}

/// Refuses a change that must wait for a rebuild, or for another change.
fn check_timing(inner: &Inner, reshape: &Reshape, is_replacement: bool) -> Result<(), ManageError> {
    let (members, count) = (&inner.members, inner.members.slots.len());
    if let Some(slot) = reshape.remove.filter(|&slot| slot >= count) {
        return Err(ManageError::NoSuchMember(slot));
    }
    if let Some(change) = inner.plan.change() {
        // Removing a newcomer again, one that has died for example, calls the change off.
        let is_way_out = reshape.add.is_empty()
            && match inner.plan.shape().and_then(|shape| shape.leaving) {
                None => reshape.remove.is_some(),
                leaving => change.replaced == leaving && reshape.remove == Some(count - 1),
            };
        if !is_way_out {
            return Err(refused(
                "the array is still moving data for an earlier change: let that finish first",
            ));
        }
    }
    let stays = |slot: &Slot| Some(slot.0) != reshape.remove && !is_replacement;
    let mut staying = members.data_slots().filter(stays);
    match staying.find(|&slot| members.whole(slot).is_none()) {
        Some(Slot(slot)) => Err(refused(format!(
            "member {slot} is missing or not whole: rebuild it first"
        ))),
        None => Ok(()),
    }
}

/// Refuses a drive that is a current member under another name.
pub(super) fn refuse_member(
    members: &Members,
    disk: &Disk,
    geometry: &Geometry,
) -> Result<(), ManageError> {
    let Ok(Some((slot, own))) = Superblock::<Plan>::read(&disk.drive, geometry) else {
        return Ok(());
    };
    let is_current = own.epoch + 1 >= members.superblock().epoch;
    let mut working = members.working();
    match working.find(|(_, member)| is_current && member.id() == own.records[slot.0].id) {
        Some((Slot(slot), _)) => Err(unsuitable(
            disk,
            &format_args!("it is member {slot} already"),
        )),
        None => Ok(()),
    }
}
