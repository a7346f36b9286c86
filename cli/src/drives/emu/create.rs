//! `shingle emu create`.

use std::fs::{self, Metadata};
use std::io::{Seek, SeekFrom};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use shingle_emulator::{Config, Emulator, Profile, Sector, Translator};
use zbc_sys::{Access, Protocol, SenseFormat};

use super::failure;
use crate::drives::device::{Problem, check_unused, protocols};
use crate::drives::guard::Consent;
use crate::drives::machine::Sysfs;
use crate::drives::paths::claim;
use crate::drives::probe::Description;
use crate::drives::{Cause, confirm, contents, one_of, open};
use crate::failure::{Failure, Outcome};
use crate::say;
use crate::size::parse_size;

#[derive(Debug, clap::Args)]
pub struct Create {
    /// The file to make, or the disk or partition to take over
    path: PathBuf,
    /// ft: 5 MiB bands with free tracks; hm-smr: a stock host-managed drive; cmr, ssd: no zones;
    /// ha-smr: host-aware; dm-smr: drive-managed; xmr: a hybrid with zone domains and realms
    #[arg(long, value_name = "P", default_value = "ft", value_parser = one_of(Profile::ALL.iter().map(|&profile| (profile.name(), profile))))]
    profile: Profile,
    /// The capacity [default: 5G; 64G for hm-smr, ha-smr and xmr; on a disk, all that fits]
    #[arg(long, value_name = "S", value_parser = parse_size)]
    size: Option<u64>,
    /// The size of a zone [default: the tracks of one band for ft, else 256M]
    #[arg(long, value_name = "S", value_parser = parse_size)]
    zone_size: Option<u64>,
    /// Conventional zones at the start [default: 1%; at least 4 for ft, one realm for xmr, else 1]
    #[arg(long, value_name = "N")]
    conventional: Option<u64>,
    /// Give an xmr drive sequential-or-before zones in place of conventional ones
    #[arg(long)]
    sequential_or_before: bool,
    /// How many zones may be open at once; 0 means any number
    #[arg(long, value_name = "N", default_value_t = 128)]
    max_open: u32,
    /// Block sizes; 512e has 512-byte logical blocks on 4096-byte physical ones
    #[arg(long, default_value = "512e", value_parser = one_of([("512", Sector::Native512), ("512e", Sector::Emulated512), ("4096", Sector::Native4096)]))]
    sector: Sector,
    /// The drive's command set: ZBC, or ZAC behind a translator
    #[arg(long, default_value = "scsi", value_parser = protocols())]
    protocol: Protocol,
    /// The size of a track, for ft [default: 1M, or what --zone-size allows]
    #[arg(long, value_name = "S", value_parser = parse_size)]
    track_size: Option<u64>,
    /// Tracks in a band, for ft; FT-RAID needs as many as it has drives [default: 5]
    #[arg(long, value_name = "N")]
    tracks_per_band: Option<u32>,
    /// Make commands take as long as on a real drive
    #[arg(long)]
    paced: bool,
    /// Multiply a paced drive's times by this; 0.1 is ten times as fast
    #[arg(long, value_name = "F", default_value_t = 1.0, requires = "paced")]
    time_scale: f64,
    #[command(flatten)]
    consent: Consent,
    #[command(flatten)]
    quirks: Quirks,
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Quirks")]
struct Quirks {
    /// The most bytes in one command
    #[arg(long, value_name = "S", default_value = "4M", value_parser = parse_size)]
    max_transfer: u64,
    /// Refuse reads above a write pointer and across zones
    #[arg(long)]
    restricted_reads: bool,
    /// Make every write durable before it completes
    #[arg(long)]
    no_write_cache: bool,
    /// The format of sense data [default: fixed, but descriptor for ATA passthrough]
    #[arg(long, value_parser = one_of([("fixed", SenseFormat::Fixed), ("descriptor", SenseFormat::Descriptor)]))]
    sense: Option<SenseFormat>,
    /// What the translator of an ATA drive does: everything, leave the sense to the host, hide
    /// the zones from SCSI, or also block ATA [default: full]
    #[arg(long, value_parser = one_of([("full", Translator::Full), ("no-sense", Translator::NoSense), ("no-zones", Translator::NoZones), ("opaque", Translator::Opaque)]))]
    translator: Option<Translator>,
    /// The serial number [default: random]
    #[arg(long)]
    serial: Option<String>,
}

impl Create {
    fn config(&self) -> Outcome<Config> {
        let quirks = &self.quirks;
        if quirks.translator.is_some() && self.protocol != Protocol::Ata {
            return Err(Failure::usage(
                "only an ATA drive has a translator; add --protocol ata",
            ));
        }
        let mut config = Config::new(self.profile);
        config.size = self.size.unwrap_or(config.size);
        config.zone_size = self.zone_size;
        config.conventional_zones = self.conventional;
        config.sequential_or_before = self.sequential_or_before;
        config.max_open = self.max_open;
        config.sector = self.sector;
        config.protocol = self.protocol;
        config.track_size = self.track_size;
        config.tracks_per_band = self.tracks_per_band;
        config.pace = self.paced.then_some(self.time_scale);
        config.max_transfer = quirks.max_transfer as usize;
        config.unrestricted_reads = !quirks.restricted_reads;
        config.write_cache = !quirks.no_write_cache;
        config.sense_format = quirks.sense;
        config.translator = quirks.translator.unwrap_or(config.translator);
        config.serial.clone_from(&quirks.serial);
        Ok(config)
    }

    pub fn run(self, json: bool) -> Outcome {
        let (path, mut config) = (&self.path, self.config()?);
        let failed = |error| failure(path, error);
        let existing = fs::metadata(path).ok();
        if let Some(metadata) = &existing {
            check_target(path, metadata)?;
            if metadata.file_type().is_block_device() && self.size.is_none() {
                let room = fs::File::open(path).and_then(|mut disk| disk.seek(SeekFrom::End(0)));
                config.size =
                    Emulator::largest_size(&config, room.map_err(|error| failed(error.into()))?)
                        .map_err(failed)?;
            }
        }
        // An impossible drive is refused before anyone is asked anything.
        Emulator::in_memory(&config).map_err(failed)?;
        if let Some(metadata) = &existing
            && let Some(contents) = self.contents(metadata)?
        {
            confirm(
                &format!("this erases {}, which holds {contents}", path.display()),
                self.consent.yes,
            )?;
        }
        drop(
            Emulator::create(path, &config).map_err(|error| match error {
                shingle_emulator::Error::Io(error) => {
                    if existing.is_none() {
                        // Half an image is of no use, and there may be none.
                        let _ = fs::remove_file(path);
                    }
                    Failure::device(format_args!("cannot create {}: {error}", path.display()))
                }
                other => failed(other),
            })?,
        );
        let device = open(path, Access::ReadOnly)?;
        let description = Description::of(&device, true).map_err(|error| device.failure(error))?;
        if json {
            say!("{}", serde_json::json!(description));
            return Ok(());
        }
        description.print()
    }

    /// What would be lost. An array's member is refused.
    fn contents(&self, metadata: &Metadata) -> Outcome<Option<String>> {
        let path = &self.path;
        match open(path, Access::Exclusive) {
            Ok(device) => {
                self.consent.check_membership(&device)?;
                let contents = device
                    .contents()
                    .unwrap_or_else(|_| Some("unreadable data".into()));
                let wrapped = |contents| {
                    if device.emulator.is_some() {
                        format!("an emulated drive with {contents}")
                    } else {
                        contents
                    }
                };
                Ok(contents.map(wrapped))
            }
            Err(error) if error.cause == Cause::NotADrive => {
                let found =
                    claim(path, !metadata.is_file()).and_then(|file| contents::of_file(&file));
                Ok(found.map_err(|error| Problem::from(error).at(path))?)
            }
            Err(error) if error.cause == Cause::Failed => Ok(Some(format!(
                "a drive that does not open ({})",
                error.problem
            ))),
            Err(error) => Err(error.into()),
        }
    }
}

fn check_target(path: &Path, metadata: &Metadata) -> Outcome {
    let name = path.display();
    if !metadata.is_file() && !metadata.file_type().is_block_device() {
        return Err(Failure::usage(format!(
            "{name} is neither a file nor a disk node; name a new file, a disk or a partition"
        )));
    }
    // The kernel takes a drive for an ordinary one if it has zone domains, or its adapter hides zones.
    let is_managed = |device: crate::drives::Device| {
        device.emulator.is_none() && device.drive.info().model == zbc_sys::Model::HostManaged
    };
    let is_disk = !metadata.is_file();
    if Sysfs::of(metadata).is_zoned()
        || is_disk && open(path, Access::ReadOnly).is_ok_and(is_managed)
    {
        return Err(Failure::device(format!(
            "{name} is a zoned drive, and an emulator needs an ordinary disk; use the drive as it is"
        )));
    }
    Ok(check_unused(path, metadata).map_err(|problem| problem.at(path))?)
}
