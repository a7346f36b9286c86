//! The bytes of an image, format version 1. `docs/format.md` draws them.
//!
//! Integers are little-endian. Every structure is made of sealed 512-byte sectors, so that a
//! write torn between sectors leaves each of them valid.

use zbc_sys::wire::padded;
use zbc_sys::{Protocol, SenseFormat};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromZeros, IntoBytes};

use crate::geometry::Geometry;
use crate::{Config, Error, Profile, Sector, Translator};

pub const MAGIC: [u8; 8] = *b"SHINGEMU";
const VERSION: u32 = 1;
const SECTOR: usize = 512;
/// The unit of I/O on everything but data.
pub const BLOCK: usize = 4096;
const ENTRIES_PER_SECTOR: usize = 62;
pub const ENTRIES_PER_BLOCK: usize = ENTRIES_PER_SECTOR * BLOCK / SECTOR;
/// A fault takes two entries of the one block that holds them.
pub const MAX_FAULTS: usize = ENTRIES_PER_BLOCK / 2;
const DATA_ALIGNMENT: u64 = 1 << 20;
/// The unit in which a large file maps the drive's addresses.
pub const SLAB: u64 = 1 << 30;

// A header stores positions in these lists.
const SECTORS: &[Sector] = &[Sector::Native512, Sector::Emulated512, Sector::Native4096];
const PROTOCOLS: &[Protocol] = &[Protocol::Scsi, Protocol::Ata];
const TRANSLATORS: &[Translator] = &[
    Translator::Full,
    Translator::NoSense,
    Translator::NoZones,
    Translator::Opaque,
];
const SENSE_FORMATS: &[Option<SenseFormat>] = &[
    None,
    Some(SenseFormat::Fixed),
    Some(SenseFormat::Descriptor),
];

zbc_sys::layout! {
    /// The first sector. Sizes are bytes; those that a profile lacks are zero.
    struct Header {
        magic: [u8; 8],
        version: U32,
        max_open: U32,
        size: U64,
        zone_size: U64,
        conventional_zones: U64,
        track_size: U64,
        tracks_per_band: U32,
        max_transfer: U32,
        profile: u8,
        sector: u8,
        protocol: u8,
        translator: u8,
        sense_format: u8,
        unrestricted_reads: u8,
        write_cache: u8,
        garbage_when_unwritten: u8,
        mapped: u8,
        sequential_or_before: u8,
        unused: [u8; 2],
        serial: [u8; 20],
        /// The bits of a double: [`Config::pace`], or zero.
        pace: U64,
        reserved: [u8; 412],
        checksum: U32,
    }

    /// A sector of a table. One that is all zeros stands for entries that are all zero.
    struct TableSector {
        magic: [u8; 4],
        version: U32,
        entries: [U64; ENTRIES_PER_SECTOR],
        number: U32,
        checksum: U32,
    }
}

const _: () = assert!(size_of::<Header>() == SECTOR && size_of::<TableSector>() == SECTOR);

/// CRC-32C of all but a sector's last four bytes.
fn checksum(sector: &[u8]) -> U32 {
    crc_fast::crc32_iscsi(&sector[..SECTOR - size_of::<u32>()]).into()
}

pub fn position<T: PartialEq>(list: &[T], value: &T) -> u8 {
    list.iter()
        .position(|listed| listed == value)
        .unwrap_or_default() as u8
}

pub fn encode_header(config: &Config, geometry: &Geometry, mapped: bool) -> Vec<u8> {
    let zoned = u64::from(geometry.model.is_zoned());
    let mut header = Header {
        magic: MAGIC,
        version: VERSION.into(),
        max_open: config.max_open.into(),
        size: (geometry.capacity << geometry.shift).into(),
        zone_size: (zoned * (geometry.zone << geometry.shift)).into(),
        conventional_zones: (zoned * geometry.conventional_at_first() as u64).into(),
        track_size: (geometry.track << geometry.shift).into(),
        tracks_per_band: geometry.tracks.into(),
        max_transfer: (config.max_transfer as u32).into(),
        profile: position(Profile::ALL, &config.profile),
        sector: position(SECTORS, &config.sector),
        protocol: position(PROTOCOLS, &config.protocol),
        translator: position(TRANSLATORS, &config.translator),
        sense_format: position(SENSE_FORMATS, &config.sense_format),
        unrestricted_reads: config.unrestricted_reads.into(),
        write_cache: config.write_cache.into(),
        garbage_when_unwritten: config.garbage_when_unwritten.into(),
        mapped: mapped.into(),
        sequential_or_before: config.sequential_or_before.into(),
        serial: padded(config.serial.as_deref().unwrap_or_default().as_bytes()),
        pace: config.pace.map_or(0, f64::to_bits).into(),
        ..Header::new_zeroed()
    };
    header.checksum = checksum(header.as_bytes());
    let mut block = header.as_bytes().to_vec();
    block.resize(BLOCK, 0);
    block
}

/// The drive that a header describes, and whether its data is mapped in slabs.
pub fn decode_header(block: &[u8]) -> Result<(Config, Geometry, bool), Error> {
    const IMPOSSIBLE: Error = Error::Corrupt("the header describes an impossible drive");
    fn pick<T: Copy>(list: &[T], position: u8) -> Result<T, Error> {
        list.get(usize::from(position)).copied().ok_or(IMPOSSIBLE)
    }
    let header: Header = padded(block);
    if header.magic != MAGIC {
        return Err(Error::NotAnImage);
    }
    if header.version.get() > VERSION {
        return Err(Error::NewerVersion(header.version.get()));
    }
    if header.version != VERSION || header.checksum != checksum(header.as_bytes()) {
        return Err(Error::Corrupt("the header fails its checksum"));
    }
    let set = |value: u64| (value != 0).then_some(value);
    let config = Config {
        size: header.size.get(),
        zone_size: set(header.zone_size.get()),
        conventional_zones: set(header.zone_size.get()).map(|_| header.conventional_zones.get()),
        track_size: set(header.track_size.get()),
        tracks_per_band: set(header.track_size.get()).map(|_| header.tracks_per_band.get()),
        max_open: header.max_open.get(),
        max_transfer: header.max_transfer.get() as usize,
        sector: pick(SECTORS, header.sector)?,
        protocol: pick(PROTOCOLS, header.protocol)?,
        translator: pick(TRANSLATORS, header.translator)?,
        sense_format: pick(SENSE_FORMATS, header.sense_format)?,
        unrestricted_reads: header.unrestricted_reads != 0,
        sequential_or_before: header.sequential_or_before != 0,
        write_cache: header.write_cache != 0,
        garbage_when_unwritten: header.garbage_when_unwritten != 0,
        serial: Some(
            String::from_utf8_lossy(&header.serial)
                .trim_end_matches('\0')
                .into(),
        ),
        pace: set(header.pace.get()).map(f64::from_bits),
        ..Config::new(pick(Profile::ALL, header.profile)?)
    };
    let geometry = Geometry::new(&config).map_err(|_| IMPOSSIBLE)?;
    Ok((config, geometry, header.mapped != 0))
}

/// An array of 64-bit entries on the image.
#[derive(Debug, Clone, Copy)]
pub struct Table {
    magic: [u8; 4],
    damaged: &'static str,
    offset: u64,
    pub entries: usize,
}

impl Table {
    pub fn blocks(&self) -> usize {
        self.entries.div_ceil(ENTRIES_PER_BLOCK)
    }

    pub fn block_offset(&self, block: usize) -> u64 {
        self.offset + (block * BLOCK) as u64
    }

    /// Block `block` of the table, given a way to look up the table's entries.
    pub fn encode(&self, block: usize, entry: impl Fn(usize) -> u64) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(BLOCK);
        for number in block * BLOCK / SECTOR..(block + 1) * BLOCK / SECTOR {
            let entries = std::array::from_fn(|index| {
                let index = number * ENTRIES_PER_SECTOR + index;
                if index < self.entries {
                    entry(index)
                } else {
                    0
                }
                .into()
            });
            let mut sector = TableSector {
                magic: self.magic,
                version: VERSION.into(),
                entries,
                number: (number as u32).into(),
                checksum: 0.into(),
            };
            sector.checksum = checksum(sector.as_bytes());
            bytes.extend_from_slice(sector.as_bytes());
        }
        bytes
    }

    /// Fills in the entries that `bytes`, read from block `block` on, hold. The rest stay zero.
    pub fn decode(&self, block: usize, bytes: &[u8], entries: &mut [u64]) -> Result<(), Error> {
        let sectors = (block * BLOCK / SECTOR..).zip(bytes.chunks_exact(SECTOR));
        for (number, bytes) in sectors.filter(|(_, bytes)| **bytes != [0; SECTOR]) {
            let sector: TableSector = padded(bytes);
            let named = (
                sector.magic,
                sector.version.get(),
                sector.number.get() as usize,
            );
            if named != (self.magic, VERSION, number) || sector.checksum != checksum(bytes) {
                return Err(Error::Corrupt(self.damaged));
            }
            let places = entries
                .get_mut(number * ENTRIES_PER_SECTOR..)
                .unwrap_or_default();
            for (place, entry) in places.iter_mut().zip(sector.entries) {
                *place = entry.get();
            }
        }
        Ok(())
    }
}

/// Where an image keeps what. It follows from the header.
#[derive(Debug, Clone, Copy)]
pub struct Layout {
    pub faults: Table,
    pub zones: Table,
    /// For each slab of the drive, its place in the file counted from 1, or 0 if it has none.
    /// Without entries, the data lies in the order of its addresses.
    pub slabs: Table,
    pub data: u64,
}

impl Layout {
    pub fn new(geometry: &Geometry, mapped: bool) -> Self {
        let mut end = BLOCK as u64;
        let mut table = |magic: &[u8; 4], damaged, entries| {
            let table = Table {
                magic: *magic,
                damaged,
                offset: end,
                entries,
            };
            end = table.block_offset(table.blocks());
            table
        };
        let slabs = if mapped {
            (geometry.capacity << geometry.shift).div_ceil(SLAB)
        } else {
            0
        };
        Self {
            faults: table(
                b"FALT",
                "the fault table fails its checksum",
                ENTRIES_PER_BLOCK,
            ),
            zones: table(
                b"ZONE",
                "the zone table fails its checksum",
                geometry.entries(),
            ),
            slabs: table(b"SLAB", "the slab table fails its checksum", slabs as usize),
            data: end.next_multiple_of(DATA_ALIGNMENT),
        }
    }
}
