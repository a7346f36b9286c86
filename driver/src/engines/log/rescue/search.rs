//! Finding out what drives hold from the first block of each zone, without a superblock or root.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::thread;

use super::Ticker;
use crate::base::units::{BLOCK_SIZE, DriveBlock, Row, Unit};
use crate::engines::log::format::blob;
use crate::engines::log::format::header::Label;
use crate::engines::log::plan::{LEAST_ZONE_BLOCKS, MOST_ZONES, data_zones};
use crate::engines::log::segment::{
    Column, Effort, Kind, MOST_HEIGHT, SegmentId, Serial, Stamp, Zone,
};
use crate::engines::log::version::Version;
use crate::member::{Disk, Fault, Footprint, Geometry, Member, MemberId};

/// On an ordinary disk, so many of the first zones are tried for each size that they may have.
const TRIED_ZONES: u64 = 128;
const LARGEST_ZONE_BLOCKS: u64 = 1 << 21;

/// What a zone says of itself.
#[derive(Clone, Copy)]
pub struct SeenZone {
    pub array: [u8; 16],
    pub version: Version,
    pub(super) stamp: Stamp,
    pub(super) contents: Contents,
    /// No row from this one on is written.
    pub(super) end: Row,
}

#[derive(Clone, Copy)]
pub(super) enum Contents {
    Stripes(Stripes),
    /// Leaves and manifests, of which the first belongs to this checkpoint.
    Map {
        generation: u64,
    },
}

/// A column of a data or sync segment.
#[derive(Clone, Copy)]
pub(super) struct Stripes {
    pub segment: SegmentId,
    pub column: u8,
    /// The segment's kind, width, parity and format.
    pub shape: (Kind, u8, u8, Version),
    /// That of its first stripe.
    pub serial: Serial,
}

/// The zones of one drive in which something was seen, by number.
pub type SeenZones = BTreeMap<u32, SeenZone>;

/// A drive, cut into zones in one way.
pub(super) struct Pass {
    pub member: Member,
    /// Blocks from one zone to the next, on an ordinary disk.
    pitch: Option<u64>,
    pub zones: SeenZones,
}

/// What some drives hold, in the order in which they were given.
pub(crate) struct Search(pub(super) Vec<Vec<Pass>>);

impl Search {
    /// Reads every zone of every drive. `zone_blocks` is the array's size of a zone, if that is
    /// known. Fails with the name of a drive that stopped working, and the cause.
    pub fn run(
        drives: &[(&Disk, &Geometry)],
        zone_blocks: Option<u64>,
        parallel: bool,
    ) -> Result<Self, String> {
        let zoned = drives.iter().filter_map(|(_, geometry)| geometry.zones);
        let likely: BTreeSet<_> = zoned.map(|zones| zones.pitch - zones.free_track).collect();
        let search = |disk: &Disk| {
            let passes = search_drive(disk, zone_blocks, &likely);
            passes.map_err(|cause| format!("{}: {cause}", disk.name))
        };
        let found = thread::scope(|scope| {
            let spawn = |&(disk, _): &(_, _)| {
                let thread = || thread::Builder::new().spawn_scoped(scope, move || search(disk));
                (disk, parallel.then(thread).and_then(Result::ok))
            };
            let threads: Vec<_> = drives.iter().map(spawn).collect();
            let finish = |(disk, thread): (_, Option<thread::ScopedJoinHandle<'_, _>>)| {
                let joined = thread.and_then(|thread| thread.join().ok());
                joined.unwrap_or_else(|| search(disk))
            };
            threads.into_iter().map(finish).collect::<Result<_, _>>()
        });
        found.map(Self)
    }

    /// The arrays that were seen.
    pub fn arrays(&self) -> Vec<[u8; 16]> {
        let seen = self.0.iter().flatten().flat_map(|pass| pass.zones.values());
        let arrays: BTreeSet<_> = seen.map(|seen| seen.array).collect();
        arrays.into_iter().collect()
    }

    /// A drive's zones as an array with zones of this size numbers them.
    pub fn zones(&self, drive: usize, zone_blocks: u64) -> SeenZones {
        let mut all = SeenZones::new();
        for pass in &self.0[drive] {
            let pitch = pass.pitch.unwrap_or(zone_blocks);
            all.extend(pass.zones.iter().filter_map(|(&number, &seen)| {
                let start = (u64::from(number) + 1) * pitch;
                let number = start
                    .is_multiple_of(zone_blocks)
                    .then(|| start / zone_blocks - 1)?;
                Some((u32::try_from(number).ok()?, seen))
            }));
        }
        all
    }
}

fn search_drive(
    disk: &Disk,
    zone_blocks: Option<u64>,
    likely: &BTreeSet<u64>,
) -> Result<Vec<Pass>, String> {
    let geometry = Geometry::surveyed(&disk.drive).map_err(|error| error.to_string())?;
    let pitches = match (geometry.zones, zone_blocks) {
        (Some(zones), _) => [zones.pitch].into(),
        (None, Some(known)) => [known].into(),
        (None, None) => {
            let pass = Pass::new(disk, &geometry, LEAST_ZONE_BLOCKS);
            let guessed = pass.guess_pitch().map_err(|Fault| pass.failure())?;
            likely
                .iter()
                .copied()
                .chain(guessed)
                .collect::<BTreeSet<_>>()
        }
    };
    let run = |pitch| {
        let mut pass = Pass::new(disk, &geometry, pitch);
        pass.read_zones(pitch).map_err(|Fault| pass.failure())?;
        Ok(pass)
    };
    pitches.into_iter().map(run).collect()
}

impl Pass {
    fn new(disk: &Disk, geometry: &Geometry, pitch: u64) -> Self {
        let footprint = Footprint {
            conventional: pitch,
            zone_blocks: pitch,
            ..Footprint::default()
        };
        let drive = (disk.clone(), geometry.clone());
        Self {
            member: Member::new(drive, MemberId(0), footprint, Unit::REAL, Arc::default()),
            pitch: geometry.zones.is_none().then_some(pitch),
            zones: SeenZones::new(),
        }
    }

    fn failure(&self) -> String {
        self.member.failure().unwrap_or_default().into()
    }

    pub fn column(&self, number: u32) -> Column<'_> {
        Zone { slot: 0, number }.on_member(&self.member)
    }

    /// How many rows can be read from the start of a zone. On an ordinary disk the array's zones
    /// may be longer than this pass took them to be.
    pub fn reach(&self, number: u32, seen: &SeenZone) -> u64 {
        let rest = |pitch| self.member.geometry.conventional - (u64::from(number) + 1) * pitch;
        self.pitch.map_or(seen.end.0, rest)
    }

    /// The smallest power of two at whose odd multiples a zone begins.
    fn guess_pitch(&self) -> Result<Option<u64>, Fault> {
        let (blocks, mut block) = (self.member.geometry.conventional, [0; BLOCK_SIZE]);
        let sizes = LEAST_ZONE_BLOCKS.ilog2()..=LARGEST_ZONE_BLOCKS.ilog2();
        let sizes = sizes.map(|bits| 1 << bits);
        for pitch in sizes.filter(|pitch| blocks / pitch <= MOST_ZONES + 1) {
            for zone in (1..TRIED_ZONES.min(blocks / pitch)).step_by(2) {
                (self.member).read_metadata(DriveBlock(zone * pitch), &mut block)?;
                if sight(&block, Row(0), Row(pitch)).is_some() {
                    return Ok(Some(pitch));
                }
            }
        }
        Ok(None)
    }

    fn read_zones(&mut self, pitch: u64) -> Result<(), Fault> {
        let geometry = &self.member.geometry;
        let count = data_zones(geometry, pitch).min(MOST_ZONES);
        let rows = pitch - geometry.zones.map_or(0, |zones| zones.free_track) - 1;
        let mut ticker = Ticker::new(format!("searching {}", self.member.disk.name), count);
        for number in 0..count as u32 {
            let column = self.column(number);
            if let Some(seen) = probe(
                column,
                column.pointer().map_or(Row(rows), |end| end.min(Row(rows))),
            )? {
                let end = self.pitch.map_or(seen.end, |_| Row(u64::MAX));
                self.zones.insert(number, SeenZone { end, ..seen });
            }
            ticker.step();
        }
        self.member.failure().map_or(Ok(()), |_| Err(Fault))
    }
}

/// Looks at a zone's first block. If that is bad, it looks as far as the second stripe's header.
fn probe(column: Column<'_>, end: Row) -> Result<Option<SeenZone>, Fault> {
    for rows in [0..1, 1..MOST_HEIGHT + 2] {
        let count = rows.end.min(end.0).saturating_sub(rows.start);
        if count == 0 {
            break;
        }
        let mut blocks = Unit::REAL.zeroed(count);
        column.read(Row(rows.start), &mut blocks, Effort::Exact)?;
        let mut blocks = rows.zip(blocks.chunks(BLOCK_SIZE));
        if let Some(seen) = blocks.find_map(|(row, block)| sight(block, Row(row), end)) {
            return Ok(Some(seen));
        }
    }
    Ok(None)
}

/// What a block says of its zone, if it is a header or part of the map, and belongs in this row.
fn sight(block: &[u8], row: Row, end: Row) -> Option<SeenZone> {
    let (array, version, stamp, own_row, contents) =
        if let Some((version, label)) = Label::peek(block) {
            let stripes = Stripes {
                segment: label.segment,
                column: label.column,
                shape: (label.kind, label.width, label.parity, version),
                serial: label.serial,
            };
            let contents = Contents::Stripes(stripes);
            (label.array, version, label.stamp, label.row, contents)
        } else {
            let block = blob::peek(block)?;
            let generation = block.mark.generation.get();
            let contents = Contents::Map { generation };
            (
                block.mark.array,
                block.version,
                block.stamp,
                block.row,
                contents,
            )
        };
    (own_row == row).then_some(SeenZone {
        array,
        version,
        stamp,
        contents,
        end,
    })
}
