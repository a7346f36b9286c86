//! What a real loss of power does, in two steps. The first leaves a record on the drive, so that
//! the second can run after a reboot or on another machine.
//!
//! Two zones each get the record, a piece that is flushed and one that is not. The second is opened
//! by command. A third is written, reset and opened by command, as an array's sentinel is.

use zbc_sys::{Drive, Lba, Zone, ZoneCondition, ZoneFilter, ZoneKind, ZoneOp, ZoneTarget};

use super::site::{Site, Spare, unit_bytes};
use super::trial::{Step, Stop, Trial};
use super::{Error, Options, Report, Run, pattern, survey};

const ZONES: usize = 3;
const LARGEST_PIECE: u64 = 1 << 20;
/// With the version at its end. Test data is recognised by the first half.
const MAGIC: &[u8; 16] = b"SHINGCHKPOWER001";

type Test<'a> = &'a dyn Fn(&Trial<'_>) -> Step;

/// What the first step wrote, and where.
#[derive(Debug, Clone, Copy)]
struct Record {
    stamp: u64,
    /// The first blocks that appends reach.
    floors: [u64; ZONES],
    piece_blocks: u64,
}

impl Record {
    /// The fields, and then noise that follows from them all and so serves as a checksum.
    fn encode(self, bytes: usize) -> Vec<u8> {
        let fields = [&[self.stamp, self.piece_blocks][..], &self.floors].concat();
        let mix = |seed, field: &u64| fastrand::Rng::with_seed(seed ^ field).u64(..);
        let mut block = vec![0; bytes];
        fastrand::Rng::with_seed(fields.iter().fold(0, mix)).fill(&mut block);
        let fields = fields.iter().flat_map(|field| field.to_le_bytes());
        let header: Vec<_> = MAGIC.iter().copied().chain(fields).collect();
        block[..header.len()].copy_from_slice(&header);
        block
    }

    fn decode(block: &[u8]) -> Option<Self> {
        let (fields, _) = block.strip_prefix(MAGIC)?.as_chunks();
        let [stamp, piece_blocks, floors @ ..] = fields.first_chunk::<5>()?.map(u64::from_le_bytes);
        let record = Self {
            stamp,
            floors,
            piece_blocks,
        };
        (piece_blocks <= LARGEST_PIECE / 512 && record.encode(block.len()) == block)
            .then_some(record)
    }

    /// Looks at the start of each zone that is partly written.
    fn find(drive: &Drive, track: u64) -> Result<Option<Self>, zbc_sys::Error> {
        let mut block = vec![0; unit_bytes(drive)];
        for filter in [
            ZoneFilter::Closed,
            ZoneFilter::ImplicitOpen,
            ZoneFilter::ExplicitOpen,
        ] {
            for zone in drive.zones_matching(Lba(0), usize::MAX, filter)? {
                let floor = zone.start + track;
                let is_read = drive.read(floor, &mut block).is_ok();
                // A copy elsewhere is somebody's data.
                let found = Self::decode(&block).filter(|it| {
                    is_read
                        && it.floors.contains(&floor.0)
                        && it
                            .floors
                            .iter()
                            .all(|&it| it < drive.info().capacity_blocks)
                });
                if found.is_some() {
                    return Ok(found);
                }
            }
        }
        Ok(None)
    }

    /// All that is written to a zone, and how many of its bytes are flushed.
    fn content(self, drive: &Drive, floor: u64) -> (Vec<u8>, usize) {
        let (unit, size) = (unit_bytes(drive), drive.info().logical_block_size as usize);
        let piece = self.piece_blocks as usize * size;
        let mut data = pattern::generate(self.stamp, Lba(floor), unit + 2 * piece, size);
        data[..unit].copy_from_slice(&self.encode(unit));
        (data, unit + piece)
    }

    fn write(self, drive: &Drive, zones: [Spare; ZONES]) -> Result<(), zbc_sys::Error> {
        let command = |op, zone: Spare| drive.zone_op(op, ZoneTarget::At(zone.start));
        let contents = zones.map(|zone| (zone.floor, self.content(drive, zone.floor.0)));
        command(ZoneOp::Open, zones[1])?;
        for (floor, (data, flushed)) in &contents {
            drive.write(*floor, &data[..*flushed])?;
        }
        drive.flush()?;
        command(ZoneOp::Reset, zones[2])?;
        command(ZoneOp::Open, zones[2])?;
        drive.flush()?;
        contents[..2]
            .iter()
            .try_for_each(|(floor, (data, flushed))| {
                let blocks = *flushed as u64 / u64::from(drive.info().logical_block_size);
                drive.write(*floor + blocks, &data[*flushed..])
            })
    }

    /// Compares the flushed part of both zones, or else whatever has survived above it.
    fn verify(self, trial: &Trial<'_>, is_flushed: bool) -> Step {
        for &floor in &self.floors[..2] {
            let (data, flushed) = self.content(trial.drive, floor);
            let at = |bytes| Lba(floor) + trial.blocks(bytes);
            let zone = trial.drive.zone_at(Lba(floor))?;
            let pointer = zone.write_pointer.unwrap_or(zone.end());
            let problem = if is_flushed && pointer < at(flushed) {
                format!("lost write: the drive flushed up to block {}", at(flushed))
            } else if !is_flushed && pointer > at(data.len()) {
                format!("nothing was written from block {} on", at(data.len()))
            } else {
                let kept = trial.bytes(Lba(floor), pointer.max(at(flushed)));
                let part = if is_flushed {
                    0..flushed
                } else {
                    flushed..kept
                };
                let found = trial.read(at(part.start), part.len())?;
                trial.compare(at(part.start), &data[part], &found)?;
                continue;
            };
            return Err(Stop::Failed(format!(
                "{problem}, and the write pointer is at {pointer}"
            )));
        }
        Ok(())
    }

    fn verify_reset(self, trial: &Trial<'_>) -> Step {
        let floor = Lba(self.floors[2]);
        if trial.drive.zone_at(floor)?.write_pointer == Some(floor) {
            return Ok(());
        }
        Err(Stop::Failed(format!(
            "lost reset: the zone at block {floor} was reset and flushed, and is not empty"
        )))
    }

    /// Resets the zones, but none that another program may have written to since.
    fn clean_up(self, drive: &Drive) -> Step {
        let (size, mut left) = (drive.info().logical_block_size as usize, Vec::new());
        for floor in self.floors.map(Lba) {
            let (zone, mut block) = (drive.zone_at(floor)?, vec![0; size]);
            let end = floor + (self.content(drive, floor.0).0.len() / size) as u64;
            let is_ours = zone.write_pointer.is_some_and(|pointer| {
                let is_read = pointer <= end && drive.read(floor, &mut block).is_ok();
                pointer == floor || (is_read && pattern::is_test_data(&block))
            });
            if is_ours {
                drive.zone_op(ZoneOp::Reset, ZoneTarget::At(zone.start))?;
            } else {
                left.push(zone.start.to_string());
            }
        }
        drive.flush()?;
        if left.is_empty() {
            return Ok(());
        }
        Err(Stop::Failed(format!(
            "other data than the test's is in the zone(s) at block {}, so no reset was sent there",
            left.join(", ")
        )))
    }
}

fn no_zone_is_open(trial: &Trial<'_>) -> Step {
    // A sequential-or-before zone counts as open for as long as it is partly written.
    let counts = |zone: &Zone| zone.kind != ZoneKind::SequentialOrBefore;
    let mut open = Vec::new();
    for filter in [ZoneFilter::ExplicitOpen, ZoneFilter::ImplicitOpen] {
        let zones = trial.drive.zones_matching(Lba(0), usize::MAX, filter)?;
        open.extend(zones.into_iter().filter(counts));
    }
    if open.is_empty() {
        return Ok(());
    }
    let by_command = open
        .iter()
        .filter(|it| it.condition == ZoneCondition::ExplicitOpen);
    Err(Stop::Failed(format!(
        "{} zone(s) stayed open, {} of them explicitly: either the drive never lost its power, or an array could not notice when it does",
        open.len(),
        by_command.count()
    )))
}

/// The length of a free track, the zones, and the record that is on the drive.
fn look(drive: &Drive) -> Result<(u64, Site, Option<Record>), Error> {
    let (track, site) = survey(drive).map_err(Error::Drive)?;
    if let Some(anomaly) = site.anomaly {
        return Err(Error::Drive(anomaly));
    }
    let record = Record::find(drive, track).map_err(|error| Error::Drive(error.to_string()))?;
    Ok((track, site, record))
}

/// The first step, in place of any that was not followed by the second. Returns the zones' starts.
pub fn prepare(drive: &Drive) -> Result<[Lba; ZONES], Error> {
    let (_, mut site, earlier) = look(drive)?;
    if let Some(earlier) = earlier {
        // What cannot be emptied is not among the empty zones.
        let _ = earlier.clean_up(drive);
        (_, site, _) = look(drive)?;
    }
    let limit = drive.info().max_open_zones.map_or(u64::MAX, u64::from);
    let zones = site.spares.first_chunk().copied();
    let zones: [Spare; ZONES] = zones
        .filter(|_| site.explicitly_open + ZONES as u64 <= limit)
        .ok_or(Error::NoRoomForPowerCycle)?;
    let size = u64::from(drive.info().logical_block_size);
    let unit = unit_bytes(drive) as u64 / size;
    let rooms = zones.iter().map(|zone| (zone.end.0 - zone.floor.0) / 3);
    let record = Record {
        stamp: fastrand::u64(..),
        floors: zones.map(|zone| zone.floor.0),
        piece_blocks: rooms.fold(LARGEST_PIECE / size, u64::min) / unit * unit,
    };
    record.write(drive, zones).map_err(|error| {
        // The first failure is the one to report.
        let _ = record.clean_up(drive);
        Error::Drive(error.to_string())
    })?;
    Ok(zones.map(|zone| zone.start))
}

/// The second step, which empties the zones again.
pub fn examine(drive: &Drive, options: &Options) -> Result<Report, Error> {
    let (track, site, record) = look(drive)?;
    let record = record.ok_or(Error::NoPowerCycleRecord)?;
    let checks: [(_, Test<'_>); 5] = [
        ("flushed data", &|trial| record.verify(trial, true)),
        ("a flushed reset", &|trial| record.verify_reset(trial)),
        ("unflushed data", &|trial| record.verify(trial, false)),
        ("no zone stayed open", &no_zone_is_open),
        ("left as found", &|_| record.clean_up(drive)),
    ];
    let mut progress = |_: &str, _, _| {};
    let mut run = Run::new(&site, options, &mut progress, checks.len());
    for (name, test) in checks {
        run.check((name, None), drive, false, test)?;
    }
    Ok(run.report(drive, std::slice::from_ref(drive), track))
}
