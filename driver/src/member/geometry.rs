//! What a drive offers an array, and what an array takes from each drive.

use std::ops::Range;

use ftwrite_ext::{FreeTracks, FtWrite};
use serde::{Deserialize, Serialize};
use zbc_sys::{Drive, Lba, Model, Zone, ZoneDomains, ZoneKind};

use crate::base::error::DiskError;
use crate::base::frame;
use crate::base::units::{BLOCK_BYTES, DriveBlock, MAX_BLOCKS, ZoneIndex, checksum};

/// Zones asked for at a time while looking for the end of the conventional ones.
const REPORT_BATCH: usize = 1024;
/// The end of a superblock is kept for [`Geometry::stamp`].
pub(super) const STAMP_BYTES: usize = size_of::<u32>();

/// A drive's layout in 4 KiB blocks.
#[derive(Clone, Debug)]
pub(crate) struct Geometry {
    /// Logical blocks in one block.
    pub sectors: u64,
    /// Blocks from the start that may be written in any order: all of an ordinary disk.
    pub conventional: u64,
    pub zones: Option<Zones>,
    pub free_tracks: Option<FreeTracks>,
    /// On a drive with zone domains, a checksum of which domain each realm is active in.
    realms: Option<u32>,
}

/// The sequential zones that follow the conventional ones.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Zones {
    /// Where the first begins: right after the conventional ones, unless the drive has domains.
    pub start: u64,
    pub count: u64,
    /// The same without stopping at a zone that is read-only or offline, and how many are.
    pub regular: u64,
    pub bad: u64,
    /// How many there is room for, whatever a survey finds.
    pub all: u64,
    /// Blocks from the start of one to the start of the next.
    pub pitch: u64,
    /// Blocks at the start of each that only FTWrite reaches.
    pub free_track: u64,
}

impl Geometry {
    pub fn of(drive: &Drive) -> Result<Self, DiskError> {
        let info = drive.info();
        let (logical, physical) = (info.logical_block_size, info.physical_block_size);
        if [logical, physical]
            .iter()
            .any(|&size| !BLOCK_BYTES.is_multiple_of(size.into()))
        {
            return Err(DiskError::Unsupported(format!(
                "its blocks of {logical} and {physical} bytes do not divide 4096"
            )));
        }
        let sectors = BLOCK_BYTES / u64::from(logical);
        let mut blocks = (info.capacity_blocks / sectors).min(MAX_BLOCKS);
        let mut geometry = Self {
            sectors,
            conventional: blocks,
            zones: None,
            free_tracks: None,
            realms: None,
        };
        let active = drive.zone_domains().map(Active::of).transpose()?;
        if let Some(active) = &active {
            geometry.conventional = (active.conventional_end.0 / sectors).min(blocks);
            geometry.realms = Some(active.checksum);
            blocks = (active.sequential.end.0 / sectors).min(blocks);
        }
        let first = match (active, info.model) {
            (Some(active), _) if active.sequential.is_empty() => None,
            (Some(active), _) => Some(drive.zone_at(active.sequential.start)?),
            (None, Model::HostManaged | Model::HostAware) => first_sequential(drive)?,
            _ => None,
        };
        // A host-aware drive takes writes anywhere, so it can do without conventional zones.
        let first = first.filter(|zone| info.model == Model::HostManaged || zone.start.0 > 0);
        let Some(first) = first else {
            return Ok(geometry);
        };
        geometry.free_tracks = drive.free_tracks().map_err(|error| match error {
            ftwrite_ext::Error::Drive(error) => error.into(),
            other => DiskError::Unsupported(other.to_string()),
        })?;
        let track = geometry
            .free_tracks
            .map_or(0, |t| u64::from(t.track_blocks));
        let lengths = [first.start.0, first.length, track];
        if track >= first.length || lengths.iter().any(|length| length % sectors != 0) {
            return Err(DiskError::Unsupported(
                "its zones or tracks are not whole 4 KiB blocks".into(),
            ));
        }
        let start = (first.start.0 / sectors).min(blocks);
        geometry.conventional = geometry.conventional.min(start);
        let pitch = first.length / sectors;
        let count = (blocks - start) / pitch;
        geometry.zones = Some(Zones {
            start,
            count,
            regular: count,
            bad: 0,
            all: count,
            pitch,
            free_track: track / sectors,
        });
        Ok(geometry)
    }

    /// Leaves out the first zone that is not an ordinary sequential one, and all after it.
    /// This reads the whole zone report, so it is done only when a drive joins an array.
    pub fn surveyed(drive: &Drive) -> Result<Self, DiskError> {
        let mut geometry = Self::of(drive)?;
        let Some(zones) = &mut geometry.zones else {
            return Ok(geometry);
        };
        let pitch = zones.pitch * geometry.sectors;
        let first = zones.start * geometry.sectors;
        let start = |index: u64| Lba(first + index * pitch);
        let mut reached = 0;
        while reached < zones.regular {
            let batch = drive.zones(start(reached), 16 * REPORT_BATCH)?;
            if reached == 0 && batch.get(1).is_some_and(|zone| zone.kind == ZoneKind::Gap) {
                let reason =
                    "it has gap zones between its zones, and arrays cannot use such drives";
                return Err(DiskError::Unsupported(reason.into()));
            }
            let regular = batch
                .iter()
                .zip(reached..zones.regular)
                .take_while(|(zone, index)| {
                    is_sequential(zone) && zone.start == start(*index) && zone.length == pitch
                });
            let before = reached;
            for (zone, index) in regular {
                reached += 1;
                if !is_usable(zone) {
                    (zones.count, zones.bad) = (zones.count.min(index), zones.bad + 1);
                }
            }
            if reached == before || reached - before < batch.len() as u64 {
                break;
            }
        }
        (zones.count, zones.regular) = (zones.count.min(reached), reached);
        Ok(geometry)
    }

    /// Where the two copies of the superblock lie.
    pub fn superblocks(&self) -> Option<[DriveBlock; 2]> {
        (self.conventional >= 2).then(|| [DriveBlock(0), DriveBlock(self.conventional - 1)])
    }

    /// A superblock as this drive stores it. With zone domains it ends in the checksum of the
    /// realms, since converting one moves addresses, and the drive keeps no record of that.
    pub fn stamp(&self, block: &[u8]) -> Vec<u8> {
        let mut block = block.to_vec();
        if let Some(realms) = self.realms {
            frame::amend(&mut block, &realms.to_le_bytes());
        }
        block
    }

    /// Fails if the realms have changed since this superblock was stamped.
    pub fn check_stamp(&self, block: &[u8]) -> Result<(), DiskError> {
        match self.realms {
            Some(realms) if !block.ends_with(&realms.to_le_bytes()) => {
                Err(DiskError::RealmsConverted)
            }
            _ => Ok(()),
        }
    }

    /// Says what the drive lacks, if it cannot hold this footprint.
    pub fn check(&self, needs: &Footprint) -> Result<(), String> {
        let short = |what: &str, has: u64, needs: u64| {
            let lack = || format!("it has {has} {what}, and a member needs {needs}");
            (has >= needs).then_some(()).ok_or_else(lack)
        };
        let bytes = |what, has, needs| short(what, has * BLOCK_BYTES, needs * BLOCK_BYTES);
        let free_track = self.zones.map_or(0, |zones| zones.free_track);
        bytes(
            "bytes of free track in a band",
            free_track,
            needs.free_track,
        )?;
        let Some(zones) = self.zones else {
            let all = needs.conventional + needs.zones * needs.zone_blocks + 1;
            return bytes("bytes", self.conventional, all);
        };
        bytes(
            "bytes of conventional zones",
            self.conventional,
            needs.conventional + 1,
        )?;
        bytes(
            "bytes in a zone",
            zones.pitch - free_track,
            needs.zone_blocks,
        )?;
        // See `band_start`. That needs a drive whose sequential zones are all usable.
        let surplus = self.conventional - needs.conventional - 1;
        let can_lend = zones.count == zones.all && needs.free_track == 0;
        if can_lend && needs.zones.saturating_sub(zones.all) * needs.zone_blocks <= surplus {
            return Ok(());
        }
        short("usable sequential zones", zones.count, needs.zones)
    }

    /// The drive's sequential zones, if this is one of them.
    pub fn sequential(&self, zone: ZoneIndex) -> Option<Zones> {
        self.zones.filter(|zones| zone.0 < zones.all)
    }

    /// Where a zone begins, free track included. On an ordinary disk, zones are only a convention.
    /// So are those that a zoned drive has too few of: they lie in its surplus conventional space.
    pub fn band_start(&self, footprint: &Footprint, zone: ZoneIndex) -> DriveBlock {
        let real = self.zones.map_or(0, |zones| zones.all);
        DriveBlock(match self.sequential(zone) {
            Some(zones) => zones.start + zone.0 * zones.pitch,
            None => footprint.conventional + (zone.0 - real) * footprint.zone_blocks,
        })
    }
}

/// What an array can use of a drive with zone domains.
struct Active {
    /// The end of the conventional realms that follow one another from block 0.
    conventional_end: Lba,
    /// The longest run of shingled realms.
    sequential: Range<Lba>,
    checksum: u32,
}

impl Active {
    fn of(drive: ZoneDomains<'_>) -> Result<Self, DiskError> {
        let realms = drive.realms().map_err(|error| match error {
            zbc_sys::Error::ZoneDomains => DiskError::Unsupported(error.to_string()),
            other => other.into(),
        })?;
        let domains = drive.domains()?;
        let runs = |kind| {
            let domain = domains.iter().find(|domain| domain.kind == Some(kind));
            let active = realms
                .iter()
                .filter(|realm| Some(realm.active) == domain.map(|it| it.id));
            let extents: Vec<_> = active
                .filter_map(|realm| realm.extent(realm.active))
                .collect();
            let runs = extents.chunk_by(|one, next| one.end == next.start);
            runs.map(|run| run[0].start..run[run.len() - 1].end)
                .collect::<Vec<_>>()
        };
        let leading = runs(ZoneKind::Conventional)
            .into_iter()
            .find(|run| run.start.0 == 0);
        let shingled = runs(ZoneKind::SequentialRequired).into_iter();
        let longest = shingled.max_by_key(|run| run.end.0 - run.start.0);
        let active: Vec<u8> = realms.iter().map(|realm| realm.active.0).collect();
        Ok(Self {
            conventional_end: leading.unwrap_or_default().end,
            sequential: longest.unwrap_or_default(),
            checksum: checksum(&active),
        })
    }
}

fn is_sequential(zone: &Zone) -> bool {
    matches!(
        zone.kind,
        ZoneKind::SequentialRequired | ZoneKind::SequentialPreferred
    )
}

fn is_usable(zone: &Zone) -> bool {
    use zbc_sys::ZoneCondition::{Closed, Empty, ExplicitOpen, Full, ImplicitOpen};
    matches!(
        zone.condition,
        Empty | ImplicitOpen | ExplicitOpen | Closed | Full
    )
}

fn first_sequential(drive: &Drive) -> Result<Option<Zone>, DiskError> {
    let mut start = Lba(0);
    while start.0 < drive.info().capacity_blocks {
        let batch = drive.zones(start, REPORT_BATCH)?;
        let end = batch
            .last()
            .map_or(0, |z| z.start.0.saturating_add(z.length));
        if let Some(zone) = batch.into_iter().find(|z| z.kind != ZoneKind::Conventional) {
            return Ok(Some(zone));
        }
        if end <= start.0 {
            return Err(DiskError::Unsupported("its zone report ends early".into()));
        }
        start = Lba(end);
    }
    Ok(None)
}

/// What an array uses of a member, in blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Footprint {
    /// Conventional space from block 0, the first superblock included.
    pub conventional: u64,
    pub zones: u64,
    /// What is written sequentially in each zone.
    pub zone_blocks: u64,
    /// What is written by FTWrite in each zone.
    pub free_track: u64,
}

impl Footprint {
    pub fn is_valid(&self) -> bool {
        (1..MAX_BLOCKS).contains(&self.conventional)
            && self.zones < 1 << 28
            && self.zone_blocks < 1 << 22
            && self.free_track < 1 << 22
    }
}
