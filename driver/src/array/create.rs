//! Formatting drives as an array.

use std::fmt::Debug;
use std::sync::Arc;

use zbc_sys::{ZoneOp, ZoneTarget};

use super::assemble::Assembly;
use crate::base::error::{CreateError, IoError};
use crate::base::frame::FOURTH_VERSION;
use crate::base::random_uuid;
use crate::base::stats::{Counters, Totals};
use crate::base::units::{BLOCK_BYTES, BLOCK_SIZE, DriveBlock, Slot, Unit};
use crate::catalog::options::{CreateOptions, Simulation};
use crate::catalog::plan::Plan;
use crate::catalog::scheme::{Needs, Scheme};
use crate::member::notes::Notes;
use crate::member::superblock::{Contents, SlotRecord, SlotState, Superblock};
use crate::member::{Disk, Fault, Geometry, MAX_MEMBERS, Member, MemberId, Members};
use crate::storage::request::{Planned, Request, invalid};

/// What [`crate::Array::create`] would make.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Preview {
    /// The scheme, which the drives decide when the options do not.
    pub scheme: Scheme,
    /// The size of the volume.
    pub capacity_bytes: u64,
    /// The version of the format that it would have.
    pub format: u32,
}

pub(super) fn preview(disks: &[Disk], options: &CreateOptions) -> Result<Preview, CreateError> {
    let (plan, _) = design(disks, options, None)?;
    Ok(Preview {
        scheme: plan.scheme,
        format: plan.version(),
        capacity_bytes: plan.outline.capacity * BLOCK_BYTES,
    })
}

pub(super) fn unused_bytes(disks: &[Disk], options: &CreateOptions) -> Result<u64, CreateError> {
    let (plan, geometries) = design(disks, options, None)?;
    let members = &disks[..plan.outline.members];
    let sizes = members
        .iter()
        .map(|disk| disk.drive.info().capacity_bytes());
    let smallest = sizes.clone().min().unwrap_or(0);
    let unused = |(slot, (geometry, size)): (usize, (_, u64))| {
        let blocks = plan.unused(Slot(slot), geometry);
        blocks.map_or(size - smallest, |blocks| blocks * BLOCK_BYTES)
    };
    Ok(geometries.iter().zip(sizes).enumerate().map(unused).sum())
}

pub(super) fn format(
    disks: &[Disk],
    options: &CreateOptions,
    simulation: Option<Simulation>,
) -> Planned<Assembly> {
    let (plan, geometries) = design(disks, options, simulation)?;
    let unit = if simulation.is_some_and(|it| it.elide_payloads) {
        Unit::ELIDED
    } else {
        Unit::REAL
    };
    let counters = Arc::new(Counters::default());
    let (mut slots, mut records) = (Vec::new(), Vec::new());
    for (slot, drive) in disks.iter().cloned().zip(geometries).enumerate() {
        let (id, footprint) = (MemberId::random(), plan.footprint_of(Slot(slot)));
        let mut member = Member::new(drive, id, footprint, unit, counters.clone());
        if simulation.is_some() {
            member.forgo_sentinel();
        }
        slots.push(Some(Arc::new(member)));
        let (state, errors) = (SlotState::Active, 0);
        records.push(SlotRecord { id, state, errors });
    }
    let mut notes = Notes::default();
    notes.set_name(options.name.as_ref());
    let mut superblock = Superblock {
        array: random_uuid().into_bytes(),
        features: <_>::default(),
        epoch: 0,
        dirty: false,
        totals: Totals::default(),
        records,
        plan: plan.clone(),
        notes,
        lineage: <_>::default(),
        ancestry: <_>::default(),
    }
    .sealed();
    let members = Members::new(
        (superblock.clone(), plan.outline),
        slots,
        (unit, counters),
        simulation.is_none(),
    );
    let all_whole = || match members.losses() {
        losses if losses.is_empty() => Ok(()),
        losses => Err(IoError::Failed(losses.join("; "))),
    };
    members.run(
        &mut members.working().collect::<Vec<_>>(),
        |(slot, member)| {
            // A fault has dropped the member, which is looked for next.
            let _ = format_member(&plan, *slot, member, true);
        },
    );
    all_whole()?;
    superblock.notes = members.list_drives(&superblock.records);
    members.write_superblocks(&superblock);
    all_whole()?;
    let rejected = Vec::new();
    Ok(Assembly {
        plan,
        members,
        rejected,
    })
}

/// Empties a drive for its life as a member. It has no superblock until the caller writes one.
pub(super) fn format_member(
    plan: &Plan,
    slot: Slot,
    member: &Member,
    is_new_array: bool,
) -> Result<(), Fault> {
    member.write_superblock(&[0; BLOCK_SIZE])?;
    member.manage(ZoneOp::Reset, ZoneTarget::All)?;
    plan.format(slot, member, is_new_array)?;
    member.flush()
}

fn design(
    disks: &[Disk],
    options: &CreateOptions,
    simulation: Option<Simulation>,
) -> Planned<(Plan, Vec<Geometry>)> {
    let members = disks.len().saturating_sub(options.cache_devices);
    if members > MAX_MEMBERS {
        return Err(invalid(format!(
            "an array has at most {MAX_MEMBERS} drives"
        )));
    }
    let geometries = disks.iter().map(examine).collect::<Planned<Vec<_>>>()?;
    let drives: Vec<_> = disks.iter().zip(&geometries).collect();
    let (drives, cache_devices) = drives.split_at(members);
    let all_ft = drives
        .iter()
        .all(|(_, geometry)| geometry.free_tracks.is_some());
    let usual = if all_ft { Scheme::FT_RAID } else { Scheme::LOG };
    let scheme = options.scheme.unwrap_or(usual);
    let parity = parity(scheme, options, members)?;
    for (disk, geometry) in drives {
        suits(scheme, geometry, drives).map_err(|reason| unsuitable(disk, reason))?;
    }

    let mut request = request(scheme, options, parity, drives);
    request.drives = &geometries[..members];
    request.prefilled = simulation.is_some_and(|it| it.full);
    request.is_simulated = simulation.is_some();
    let mut plan = Plan::new(scheme, options.format, request, cache_devices)?;
    plan.scale_map(simulation.and_then(|it| it.map_scale));
    if options.name.is_some() && plan.version() < FOURTH_VERSION {
        return Err(invalid("only `log` of format 4 can have a name"));
    }
    for (slot, (disk, geometry)) in disks.iter().zip(&geometries).enumerate() {
        let fits = plan.check(Slot(slot), geometry);
        fits.map_err(|reason| unsuitable(disk, reason))?;
    }
    Ok((plan, geometries))
}

fn examine(disk: &Disk) -> Planned<Geometry> {
    Geometry::surveyed(&disk.drive).map_err(|source| CreateError::Disk {
        disk: disk.name.clone(),
        source,
    })
}

fn unsuitable(disk: &Disk, reason: String) -> CreateError {
    let disk = disk.name.clone();
    CreateError::Unsuitable { disk, reason }
}

fn parity(scheme: Scheme, options: &CreateOptions, members: usize) -> Planned<usize> {
    let (least, most) = scheme.parities().into_inner();
    let parity = options.parity.unwrap_or(1.clamp(least, most));
    if !scheme.parities().contains(&parity) {
        let allowed: Vec<_> = scheme.parities().map(|count| count.to_string()).collect();
        let allowed = allowed.join(" or ");
        return Err(invalid(format!(
            "`{scheme}` has a parity of {allowed}, not {parity}"
        )));
    }
    let needed = if parity == 0 { 2 } else { 3 };
    if members < needed {
        return Err(invalid(format!(
            "`{scheme}` needs at least {needed} drives, not {members}"
        )));
    }
    Ok(parity)
}

fn suits(scheme: Scheme, geometry: &Geometry, all: &[(&Disk, &Geometry)]) -> Result<(), String> {
    let lack = match (scheme.needs(), geometry.zones) {
        (Needs::FreeTracks, _) if geometry.free_tracks.is_none() => "drives with FTWrite",
        (Needs::Zoned, None) => "zoned drives",
        (Needs::Ordinary, Some(_)) => "ordinary disks",
        (_, None) => return Ok(()),
        (_, Some(_)) if geometry.superblocks().is_none() => {
            return Err("it has no conventional zones at its start to hold metadata".into());
        }
        (_, Some(zones)) => {
            let differs = |(_, other): &&(_, &Geometry)| {
                other.zones.is_some_and(|other| other.pitch != zones.pitch)
            };
            return all.iter().find(differs).map_or(Ok(()), |(other, _)| {
                Err(format!(
                    "its zones differ in size from those of {}",
                    other.name
                ))
            });
        }
    };
    Err(format!(
        "`{scheme}` needs {lack}, and this is not one: use `--scheme log`"
    ))
}

fn request<'a>(
    scheme: Scheme,
    options: &'a CreateOptions,
    parity: usize,
    drives: &[(&Disk, &Geometry)],
) -> Request<'a> {
    let least = |measure: &dyn Fn(&Disk, &Geometry) -> Option<u64>| {
        drives
            .iter()
            .filter_map(|(disk, geometry)| measure(disk, geometry))
            .min()
    };
    let ordinary = least(&|_, g| g.zones.is_none().then_some(g.conventional));
    let mut conventional = least(&|_, g| g.zones.map(|_| g.conventional));
    let mut zone_blocks = least(&|_, g| g.zones.map(|z| z.pitch - z.free_track)).unwrap_or(0);
    let mut zones = least(&|_, g| g.zones.map(|z| z.count));
    if let (Some(blocks), Needs::Any) = (ordinary, scheme.needs()) {
        // An ordinary disk is divided as if it were zoned.
        if zones.is_none() {
            zone_blocks = 1 << (blocks / 512).clamp(8, 65_536).ilog2();
            conventional = Some(blocks / 100 + (blocks / 4).min(2048));
        }
        let fit = blocks.saturating_sub(conventional.unwrap_or(0)) / zone_blocks;
        zones = Some(zones.map_or(fit, |zones| zones.min(fit)));
    }
    let max_open = least(&|disk, _| disk.drive.info().max_open_zones.map(u64::from));
    let tracks = least(&|_, g| g.free_tracks.map(|tracks| tracks.tracks_per_band.into()));
    Request {
        scheme: scheme.name(),
        options,
        drives: &[],
        members: drives.len(),
        parity,
        prefilled: false,
        is_simulated: false,
        start: DriveBlock(1),
        end: DriveBlock(conventional.or(ordinary).unwrap_or(0).max(2) - 1),
        zones: zones.unwrap_or(0),
        zone_blocks,
        free_track: least(&|_, g| g.zones.map(|z| z.free_track)).unwrap_or(0),
        tracks_per_band: tracks.unwrap_or(0),
        max_open_zones: max_open.unwrap_or(u64::MAX),
    }
}
