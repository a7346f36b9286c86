//! The emulator, driven through `zbc-sys` and with raw command bytes.

mod commands;
mod domains;
mod faults;
mod field_reports;
mod free_tracks;
mod health;
mod images;
mod lies;
mod loads;
mod paced;
mod power;
mod states;
mod stumbles;
mod timing;

use shingle_emulator::{Config, Emulator, Profile, Sector, Translator};
use zbc_sys::{Drive, Lba, Protocol, SenseCode, SenseFormat, Zone, ZoneOp, ZoneTarget};

const BLOCK: usize = 4096;
/// Physical blocks in a zone of a tiny drive.
const ZONE: u64 = 8;

/// 16 zones of 32 KiB, of which 2 are conventional and 3 may be open.
fn tiny(profile: Profile) -> Config {
    let mut config = Config::new(profile);
    config.size = 16 * ZONE * BLOCK as u64;
    config.zone_size = Some(ZONE * BLOCK as u64);
    config.conventional_zones = Some(2);
    config.max_open = 3;
    config
}

/// A tiny drive on each command set, sector size, sense format and way of getting the sense.
fn variants(profile: Profile) -> impl Iterator<Item = Config> {
    let links = [
        (Protocol::Scsi, Translator::Full),
        (Protocol::Ata, Translator::Full),
        (Protocol::Ata, Translator::NoSense),
    ];
    let shapes = [
        (Sector::Emulated512, SenseFormat::Fixed),
        (Sector::Native4096, SenseFormat::Descriptor),
        (Sector::Native512, SenseFormat::Descriptor),
    ];
    links.into_iter().flat_map(move |(protocol, translator)| {
        shapes.map(|(sector, format)| {
            let mut config = tiny(profile);
            (
                config.protocol,
                config.translator,
                config.sector,
                config.sense_format,
            ) = (protocol, translator, sector, Some(format));
            config
        })
    })
}

/// A tiny drive, addressed by zone and 4 KiB block.
struct Rig {
    emulator: Emulator,
    drive: Drive,
}

type Done = Result<(), zbc_sys::Error>;

impl Rig {
    fn new(config: &Config) -> Self {
        Self::on(Emulator::in_memory(config).unwrap())
    }

    fn on(emulator: Emulator) -> Self {
        // Left to itself a host moves data by SCSI, and ATA's reads and writes would go untested.
        let drive = if emulator.config().translator == Translator::NoSense {
            Drive::with_protocol(std::sync::Arc::new(emulator.clone()), Protocol::Ata)
        } else {
            emulator.drive()
        };
        Self {
            drive: drive.unwrap(),
            emulator,
        }
    }

    fn lba(&self, zone: u64, block: u64) -> Lba {
        Lba((zone * ZONE + block) * BLOCK as u64 / u64::from(self.drive.info().logical_block_size))
    }

    /// Writes one block for each byte of `tags`, filled with it.
    fn write(&self, zone: u64, block: u64, tags: &[u8]) -> Done {
        self.drive.write(self.lba(zone, block), &blocks(tags))
    }

    fn read(&self, zone: u64, block: u64, count: usize) -> Result<Vec<u8>, zbc_sys::Error> {
        let mut bytes = vec![0xEE; count * BLOCK];
        self.drive
            .read(self.lba(zone, block), &mut bytes)
            .map(|()| bytes)
    }

    fn op(&self, op: ZoneOp, zone: u64) -> Done {
        self.drive.zone_op(op, ZoneTarget::At(self.lba(zone, 0)))
    }

    fn zone(&self, zone: u64) -> Zone {
        self.drive.zone_at(self.lba(zone, 0)).unwrap()
    }
}

fn blocks(tags: &[u8]) -> Vec<u8> {
    tags.iter().flat_map(|&tag| [tag; BLOCK]).collect()
}

/// The sense code of an outcome: none for success.
fn code<T>(outcome: Result<T, zbc_sys::Error>) -> SenseCode {
    outcome.map_or_else(
        |error| error.sense().unwrap_or_else(|| panic!("{error}")).code(),
        |_| SenseCode::NONE,
    )
}
