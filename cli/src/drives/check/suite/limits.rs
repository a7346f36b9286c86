//! What a drive must refuse, and with which sense code.

use zbc_sys::{Lba, Model, SenseCode, ZoneFilter, ZoneOp, ZoneTarget};

use super::raw;
use super::site::Spare;
use super::trial::{Step, Stop, Trial, skip};

/// Whether the drive enforces its write pointers. A host-aware one takes any write.
pub(super) fn is_strict(trial: &Trial<'_>) -> bool {
    trial.drive.info().model == Model::HostManaged
}

pub(super) fn off_pointer(trial: &Trial<'_>) -> Step {
    let zone = trial.zone(0)?;
    let pointer = trial.append(zone, zone.floor, trial.unit)?;
    for (what, lba) in [
        (
            "a write above the write pointer",
            pointer + trial.unit_blocks,
        ),
        ("a write below the write pointer", zone.floor),
    ] {
        if !is_strict(trial) {
            trial.verify(trial.send(lba, trial.unit)?)?;
            continue;
        }
        let outcome = trial.drive.write(lba, &trial.fresh(lba, trial.unit));
        // This refusal is how a host finds out that an earlier write went missing.
        if !trial.refuses(what, outcome, &[SenseCode::UNALIGNED_WRITE])? {
            return Err(Stop::Failed(format!("{what} was accepted")));
        }
        trial.expect_pointer(zone, pointer)?;
    }
    Ok(())
}

pub(super) fn alignment(trial: &Trial<'_>) -> Step {
    let (zone, info) = (trial.zone(0)?, trial.drive.info());
    if !is_strict(trial) || info.logical_block_size == info.physical_block_size {
        return skip("the drive takes writes of any number of blocks");
    }
    let outcome = trial
        .drive
        .write(zone.floor, &trial.fresh(zone.floor, trial.block_size()));
    let what = "a write of part of a physical block";
    if trial.refuses(what, outcome, &[SenseCode::UNALIGNED_WRITE])? {
        trial.expect_pointer(zone, zone.floor)?;
    }
    Ok(())
}

pub(super) fn bad_zone_commands(trial: &Trial<'_>) -> Step {
    /// No version of the standards gives this reporting option a meaning.
    const RESERVED_FILTER: u8 = 0x2A;
    let (zone, drive) = (trial.zone(0)?, trial.drive);
    let invalid = &[SenseCode::INVALID_FIELD];
    for op in [ZoneOp::Open, ZoneOp::Close, ZoneOp::Finish, ZoneOp::Reset] {
        let outcome = drive.zone_op(op, ZoneTarget::At(zone.start + trial.unit_blocks));
        trial.refuses(&format!("{} inside a zone", op.name()), outcome, invalid)?;
    }
    // Closing is the one command that could do no harm if the drive took it.
    if let Some(lba) = trial.site.first_conventional {
        let outcome = drive.zone_op(ZoneOp::Close, ZoneTarget::At(lba));
        trial.refuses("CLOSE ZONE on a conventional zone", outcome, invalid)?;
    }
    let outcome = raw::report(drive, Lba(0), RESERVED_FILTER);
    trial.refuses("a report with a reserved filter", outcome, invalid)?;
    let outcome = raw::report(drive, Lba(drive.info().capacity_blocks), 0);
    trial.refuses(
        "a report past the last block",
        outcome,
        &[SenseCode::OUT_OF_RANGE],
    )?;
    Ok(())
}

/// As many empty zones as may be open, and one more.
pub(super) fn zones_beyond_limit(trial: &Trial<'_>) -> Step<(Vec<Spare>, Spare)> {
    trial.zone(0)?;
    let limit = trial.drive.info().max_open_zones;
    let Some(limit) = limit
        .filter(|_| is_strict(trial))
        .map(|limit| limit as usize)
    else {
        return skip("the drive has no limit on open zones");
    };
    if trial.site.open > 0 {
        return skip("other zones are open, and this would close them");
    }
    let extra = trial.zone(limit)?;
    let within: Step<Vec<_>> = (0..limit).map(|place| trial.zone(place)).collect();
    Ok((within?, extra))
}

/// At its limit a drive closes a zone that only a write has opened.
pub(super) fn implicit_limit(trial: &Trial<'_>) -> Step {
    let (within, extra) = zones_beyond_limit(trial)?;
    for zone in within.iter().chain([&extra]) {
        trial.send(zone.floor, trial.unit)?;
    }
    let open = trial.drive.count_zones(Lba(0), ZoneFilter::ImplicitOpen)?;
    if open > within.len() {
        trial.deviate(format!(
            "{open} zones are open, with a limit of {}",
            within.len()
        ));
    }
    // Whichever was closed has lost nothing, and carries on.
    for zone in within.iter().chain([&extra]) {
        trial.append(*zone, zone.floor + trial.unit_blocks, trial.unit)?;
    }
    Ok(())
}

pub(super) fn explicit_limit(trial: &Trial<'_>) -> Step {
    let (within, extra) = zones_beyond_limit(trial)?;
    for &zone in &within {
        trial.command(ZoneOp::Open, zone)?;
    }
    let no_slot = &[SenseCode::NO_ZONE_RESOURCES];
    let opened = trial.command(ZoneOp::Open, extra);
    trial.refuses("OPEN ZONE with no slot free", opened, no_slot)?;
    trial.recycle(extra)?;
    let written = trial
        .drive
        .write(extra.floor, &trial.fresh(extra.floor, trial.unit));
    trial.refuses("a write with no slot free", written, no_slot)?;
    trial.recycle(extra)?;
    trial.append(within[0], within[0].floor, trial.unit)?;
    trial.command(ZoneOp::Close, within[0])?;
    trial.append(extra, extra.floor, trial.unit).map(drop)
}
