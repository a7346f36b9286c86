//! The drive that is copied to: making one, seeing that it suits, and clearing it.

use std::path::Path;

use ftwrite_ext::FtWrite;
use shingle_emulator::{Config, Emulator, Profile, Sector};
use zbc_sys::{Access, Lba, Model, Zone, ZoneCondition, ZoneKind, ZoneOp, ZoneTarget};

use super::map::Map;
use super::source::{Source, has_failed, parts, zones_of};
use crate::drives::activate::Conversion;
use crate::drives::{Device, Link};
use crate::failure::{Failure, Outcome};

/// Opens the target, if it can take the source. Where there is no file, an image is made.
pub(super) fn open(path: &Path, link: Link, source: &Source<'_>) -> Outcome<Device> {
    let open = || {
        let device = link.open(path, Access::Exclusive)?;
        match mismatch(&device, source)? {
            None => Ok(device),
            Some(reason) => Err(device.failure(format_args!(
                "it cannot take a copy of {}, because {reason}; nothing was changed",
                source.device.path.display()
            ))),
        }
    };
    let existing = std::fs::symlink_metadata(path).ok();
    if (existing.as_ref()).is_some_and(|it| !it.is_file() || it.len() > 0) {
        return open();
    }
    // A mistyped drive must not become an image that fills the memory behind /dev.
    let folder = std::path::absolute(path).ok();
    let folder = folder.and_then(|path| path.parent()?.canonicalize().ok());
    if folder.is_some_and(|it| it.starts_with("/dev") && !it.starts_with("/dev/shm")) {
        return open();
    }
    let made = Emulator::create(path, &config_like(source)?).map(drop);
    let made = made.map_err(|error| {
        Failure::device(format_args!("cannot create {}: {error}", path.display()))
    });
    made.and_then(|()| open()).inspect_err(|_| {
        if existing.is_none() {
            // There may be no file, and it holds nothing if there is.
            let _ = std::fs::remove_file(path);
        }
    })
}

/// An emulated drive with the source's geometry, and a serial number of its own.
fn config_like(source: &Source<'_>) -> Outcome<Config> {
    let (device, info) = (source.device, source.device.drive.info());
    if let Some(emulator) = &device.emulator {
        let mut config = emulator.config().clone();
        config.serial = None;
        return Ok(config);
    }
    let tracks = device.drive.free_tracks();
    let tracks = tracks.map_err(|error| device.failure(error))?;
    let mut config = Config::new(match info.model {
        _ if info.zone_domains => Profile::Xmr,
        _ if tracks.is_some() => Profile::Ft,
        Model::HostManaged => Profile::HmSmr,
        Model::HostAware => Profile::HaSmr,
        Model::DriveManaged => Profile::DmSmr,
        Model::Conventional if info.rotational => Profile::Cmr,
        Model::Conventional => Profile::Ssd,
    });
    let bytes = |blocks: u64| blocks * u64::from(info.logical_block_size);
    // The emulator would round down.
    config.size = info.capacity_bytes().next_multiple_of(4096);
    config.sector = match (info.logical_block_size, info.physical_block_size) {
        (512, 512) => Sector::Native512,
        (512, _) => Sector::Emulated512,
        _ => Sector::Native4096,
    };
    config.protocol = info.protocol;
    if info.model.is_zoned() {
        let of_kind = |kind| source.zones.iter().take_while(move |it| it.kind == kind);
        config.zone_size = source.zones.first().map(|zone| bytes(zone.length));
        config.conventional_zones = Some(of_kind(ZoneKind::Conventional).count() as u64);
        config.sequential_or_before = of_kind(ZoneKind::SequentialOrBefore).next().is_some();
        config.max_open = info.max_open_zones.unwrap_or(0);
        config.unrestricted_reads = info.unrestricted_reads;
        config.track_size = tracks.map(|tracks| bytes(tracks.track_blocks.into()));
        config.tracks_per_band = tracks.map(|tracks| tracks.tracks_per_band);
    }
    Ok(config)
}

/// Why the target cannot hold what the source does, at the same addresses.
fn mismatch(device: &Device, source: &Source<'_>) -> Outcome<Option<String>> {
    let (own, other) = (device.drive.info(), source.device.drive.info());
    let differs = |what: &str, own: &dyn ToString, other: &dyn ToString| {
        let (own, other) = (own.to_string(), other.to_string());
        (own != other).then(|| format!("{what} is {own}, and the source's is {other}"))
    };
    let style = |info: &zbc_sys::Info| match info.model {
        _ if info.zone_domains => "zone-domains".into(),
        model if model.is_zoned() => model.to_string(),
        _ => "unzoned".to_owned(),
    };
    let (size, track) = (own.logical_block_size, device.checked_track_blocks()?);
    let general = differs("its block size", &size, &other.logical_block_size)
        .or_else(|| differs("its model", &style(own), &style(other)))
        .or_else(|| differs("its free track, in blocks,", &track, &source.track));
    if general.is_some() {
        return Ok(general);
    }
    if own.capacity_blocks < other.capacity_blocks {
        let (own, other) = (own.capacity_bytes(), other.capacity_bytes());
        return Ok(Some(format!(
            "it has {own} bytes, and the source has {other}"
        )));
    }
    if !own.model.is_zoned() {
        return Ok(None);
    }
    let physical = device.blocks(own.physical_block_size.into());
    for (index, (own, other)) in zones_of(device)?.iter().zip(&source.zones).enumerate() {
        let held = parts(other, track);
        let is_used = !(held.in_place.is_empty() && held.appended.is_empty());
        let problem = if (own.start, own.length, own.kind)
            != (other.start, other.length, other.kind)
        {
            format!(
                "is {} with {} blocks, and the source's is {} with {}",
                own.kind, own.length, other.kind, other.length
            )
        } else if is_used && has_failed(own) {
            format!("is {}", own.condition)
        } else if own.kind != ZoneKind::SequentialPreferred
            && !held.appended.end.is_multiple_of(physical)
        {
            "cannot have its write pointer inside a physical block, as the source's needs".into()
        } else {
            continue;
        };
        return Ok(Some(format!("its zone {index} {problem}")));
    }
    let open = source
        .zones
        .iter()
        .filter(|it| it.condition.is_open() && it.kind == ZoneKind::SequentialRequired);
    if let Some(limit) = own
        .max_open_zones
        .filter(|&limit| open.count() > limit as usize)
    {
        return Ok(Some(format!(
            "it allows only {limit} open zones; close the source's with `shingle zone close --all`"
        )));
    }
    if own.zone_domains {
        let extents = |device: &Device| -> Outcome<Vec<_>> {
            Ok(device
                .layout()?
                .realms
                .into_iter()
                .map(|it| it.extents)
                .collect())
        };
        if extents(device)? != extents(source.device)? {
            return Ok(Some("its realms lie elsewhere".into()));
        }
    }
    Ok(None)
}

/// Empties the target's zones, and activates its realms as the source has them.
pub(super) fn prepare(device: &Device, source: &Source<'_>) -> Outcome {
    let (drive, failed) = (&device.drive, |error| device.failure(error));
    if drive.info().model.is_zoned() {
        drive
            .zone_op(ZoneOp::Reset, ZoneTarget::All)
            .map_err(failed)?;
    }
    if drive.info().zone_domains {
        for (own, other) in (device.layout()?.realms.iter()).zip(source.device.layout()?.realms) {
            if own.active != other.active {
                Conversion::plan(device, own, other.active)?.carry_out()?;
            }
        }
    }
    drive.flush().map_err(failed)
}

/// Whether the target is as an earlier run left it, if that can be told. Its write pointers must
/// not have passed the source's, and the start of both, where labels lie, must still be alike.
pub(super) fn is_as_left(device: &Device, source: &Source<'_>, map: &Map) -> Outcome<Option<bool>> {
    const COMPARED_BYTES: u64 = 256 << 10;
    let top = |zone: &Zone| parts(zone, source.track).appended.end;
    let has_changed = |(zone, copy): (&Zone, &Zone)| {
        let [own, other] = [zone, copy].map(|it| it.condition == ZoneCondition::Inactive);
        let differs = own != other || (copy.kind.has_pointer() && top(copy) > top(zone));
        differs && !has_failed(zone) && !has_failed(copy)
    };
    let copies = zones_of(device)?;
    if source.zones.iter().zip(&copies).any(has_changed) {
        return Ok(Some(false));
    }
    let copied = copies.first().map_or(0, top).min(map.done);
    let first_bad = map.unreadable().first().map_or(u64::MAX, |bad| bad.start);
    let blocks = copied.min(first_bad).min(device.blocks(COMPARED_BYTES));
    let read = |device: &Device| {
        let mut bytes =
            vec![0; (blocks * u64::from(device.drive.info().logical_block_size)) as usize];
        device.drive.read(Lba(0), &mut bytes).ok().map(|()| bytes)
    };
    let heads = read(source.device).zip(read(device)).filter(|_| blocks > 0);
    Ok(heads.map(|(original, copy)| original == copy))
}
