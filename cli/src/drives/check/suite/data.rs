//! Does the drive keep what it is given?

use zbc_sys::{Drive, Lba, SenseCode, ZoneCondition};

use super::pattern::is_test_data;
use super::raw;
use super::trial::{Step, Stop, Trial, skip};

/// The bytes in one command of a stream.
pub(super) const PIECE: usize = 1 << 20;
/// Filling a larger zone would take too long.
const LARGEST_ZONE: usize = 4 << 30;

pub(super) fn reading(trial: &Trial<'_>) -> Step {
    let (info, site) = (trial.drive.info(), trial.site);
    let ordinary = (site.zones == 0).then_some(Lba(0));
    if let Some(lba) = site.first_conventional.or(ordinary)
        && trial.read(lba, trial.unit)? != trial.read(lba, trial.unit)?
    {
        return Err(Stop::Failed(format!("two reads at block {lba} differ")));
    }
    let past = raw::read(trial.drive, Lba(info.capacity_blocks));
    trial.refuses(
        "a read past the last block",
        past,
        &[SenseCode::OUT_OF_RANGE],
    )?;
    Ok(())
}

/// Writes of many lengths, up to the transfer limit, and reads that begin and end inside them.
pub(super) fn transfers(trial: &Trial<'_>) -> Step {
    let (zone, info, size) = (trial.zone(0)?, trial.drive.info(), trial.block_size());
    let (physical, limit) = (info.physical_block_size as usize, info.max_transfer);
    for wanted in [
        physical,
        3 * trial.unit,
        33 * trial.unit,
        limit - physical,
        limit,
    ] {
        let bytes = wanted.clamp(physical, trial.bytes(zone.floor, zone.end));
        let extent = trial.send(zone.floor, bytes)?;
        trial.expect_pointer(zone, zone.floor + trial.blocks(bytes))?;
        trial.verify(extent)?;
        if bytes > 2 * size {
            let (lba, inner) = (zone.floor + 1, size..bytes - size);
            let found = trial.read(lba, inner.len())?;
            trial.compare(lba, &trial.content(extent)[inner], &found)?;
        }
        trial.recycle(zone)?;
    }
    Ok(())
}

/// Flushes between writes to two zones in turn, over several lives of the zones.
pub(super) fn flushes(trial: &Trial<'_>) -> Step {
    let zones = [trial.zone(0)?, trial.zone(1)?];
    for _life in 0..3 {
        for written in 1..=3 {
            for zone in zones {
                trial.send(zone.floor + (written - 1) * trial.unit_blocks, trial.unit)?;
            }
            trial.drive.flush()?;
            for zone in zones {
                trial.expect_pointer(zone, zone.floor + written * trial.unit_blocks)?;
            }
        }
        zones.into_iter().try_for_each(|zone| trial.recycle(zone))?;
    }
    Ok(())
}

/// Several threads at once, each writing to a zone of its own and reading it back.
pub(super) fn concurrency(trial: &Trial<'_>) -> Step {
    trial.zone(1)?;
    // With more zones than free slots, the drive would close one that is not ours.
    let limit = trial
        .drive
        .info()
        .max_open_zones
        .map_or(u64::MAX, u64::from);
    let slots = limit.saturating_sub(trial.site.open).clamp(1, 4) as usize;
    let count = slots.min(trial.site.spares.len());
    let client = |place| -> Step {
        let zone = trial.zone(place)?;
        let writes = trial.bytes(zone.floor, zone.end) / trial.unit;
        let mut pointer = zone.floor;
        for _ in 0..writes.min(16) {
            pointer = trial.append(zone, pointer, trial.unit)?;
        }
        Ok(trial.drive.flush()?)
    };
    std::thread::scope(|scope| {
        let clients: Vec<_> = (0..count)
            .map(|place| scope.spawn(move || client(place)))
            .collect();
        clients.into_iter().try_for_each(|client| {
            client
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    })
}

/// A zone from its first block to its last, and what must be refused at its end.
pub(super) fn whole_zone(trial: &Trial<'_>) -> Step {
    let neighbours = trial.neighbours().ok();
    let zone = neighbours.map_or_else(|| trial.zone(0), |(zone, _)| Ok(zone))?;
    if trial.bytes(zone.floor, zone.end) > LARGEST_ZONE {
        return skip("zones are larger than 4 GiB");
    }
    let (last, mut pointer) = (Lba(zone.end.0 - trial.unit_blocks), zone.floor);
    while pointer < last {
        let extent = trial.send(pointer, PIECE.min(trial.bytes(pointer, last)))?;
        pointer += trial.blocks(extent.bytes);
    }
    trial.expect_pointer(zone, last)?;
    let strict = super::limits::is_strict(trial);
    // `Drive` would split a write above the transfer limit, and so not cross the boundary.
    if strict && neighbours.is_some() && trial.drive.info().max_transfer >= 2 * trial.unit {
        let across = trial.drive.write(last, &trial.fresh(last, 2 * trial.unit));
        if !trial.refuses(
            "a write across two zones",
            across,
            &[SenseCode::WRITE_BOUNDARY],
        )? {
            return Ok(());
        }
    }
    trial.append(zone, last, trial.unit)?;
    let condition = trial.condition(zone)?;
    if condition != ZoneCondition::Full {
        trial.deviate(format!("a zone written to its end is {condition}"));
    }
    Ok(trial.drive.flush()?)
}

/// Blocks above the write pointer, and reads that run into the next zone.
pub(super) fn unwritten(trial: &Trial<'_>) -> Step {
    let zone = trial.zone(0)?;
    let restricted = super::limits::is_strict(trial) && !trial.drive.info().unrestricted_reads;
    let attempt = |what: &str, lba: Lba, codes: &[SenseCode]| -> Step<Vec<u8>> {
        let mut found = vec![0; 2 * trial.unit];
        match trial.drive.read(lba, &mut found) {
            outcome if restricted => drop(trial.refuses(what, outcome, codes)?),
            Err(error) if error.sense().is_some() => trial.deviate(format!("{what}: {error}")),
            outcome => outcome?,
        }
        Ok(found)
    };
    trial.append(zone, zone.floor, 2 * trial.unit)?;
    trial.recycle(zone)?;
    trial.append(zone, zone.floor, trial.unit)?;
    let invalid = SenseCode::READ_INVALID_DATA;
    let found = attempt("a read above the write pointer", zone.floor, &[invalid])?;
    if is_test_data(&found[trial.unit..]) {
        trial.deviate("data from before a reset can still be read".into());
    }
    if let Ok((first, _)) = trial.neighbours() {
        let last = Lba(first.end.0 - trial.unit_blocks);
        attempt(
            "a read across two zones",
            last,
            &[SenseCode::READ_BOUNDARY, invalid],
        )?;
    }
    Ok(())
}

/// What one command set writes, the other reports and reads.
pub(super) fn protocols_agree(trial: &Trial<'_>, other: &Drive) -> Step {
    let shape = |drive: &Drive| {
        let info = drive.info();
        let sizes = (info.logical_block_size, info.physical_block_size);
        (
            info.capacity_blocks,
            sizes,
            info.max_open_zones,
            info.unrestricted_reads,
        )
    };
    let (ours, theirs) = (shape(trial.drive), shape(other));
    if ours != theirs {
        trial.deviate(format!(
            "(capacity, block sizes, open limit, unrestricted reads) are {ours:?} over ATA and {theirs:?} over SCSI"
        ));
    }
    let zone = trial.zone(0)?;
    let pointer = trial.append(zone, zone.floor, trial.unit)?;
    let mut both = trial.read(zone.floor, trial.unit)?;
    both.extend(trial.fresh(pointer, trial.unit));
    other.write(pointer, &both[trial.unit..])?;
    other.flush()?;
    trial.expect_pointer(zone, pointer + trial.unit_blocks)?;
    for drive in [trial.drive, other] {
        let mut found = vec![0; both.len()];
        drive.read(zone.floor, &mut found)?;
        trial.compare(zone.floor, &both, &found)?;
    }
    if other.zone_at(zone.start)? != trial.drive.zone_at(zone.start)? {
        return Err(Stop::Failed(
            "SCSI and ATA describe the same zone differently".into(),
        ));
    }
    Ok(())
}
