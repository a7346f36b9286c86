//! What the drive says about itself: IDENTIFY DEVICE and the logs. SCSI shows the same facts.

use ftwrite_ext::wire as ftwrite;
use zbc_sys::wire::ata::{self, Identify, PAGE, log, swap_pairs};
use zbc_sys::wire::health::{DEPOPULATION_WORD, MODIFIES_ZONES};
use zbc_sys::wire::scsi::{ZONED_DRIVE_MANAGED, ZONED_HOST_AWARE};
use zbc_sys::{AtaRegisters, Model};
use zerocopy::{FromZeros, IntoBytes};

use super::smart;
use crate::device::Session;

pub(crate) const REVISION: &str = "0001";

/// Text padded with spaces.
pub(crate) fn field<const N: usize>(text: &str) -> [u8; N] {
    std::array::from_fn(|index| text.as_bytes().get(index).copied().unwrap_or(b' '))
}

pub(crate) fn product(drive: &Session<'_>) -> String {
    format!("emulated {}", drive.config.profile.name())
}

/// A locally assigned NAA name, made from the serial number.
pub(crate) fn world_wide_name(drive: &Session<'_>) -> [u8; 8] {
    const LOCALLY_ASSIGNED: u64 = 3 << 60;
    let (head, tail) = drive.serial().as_bytes().split_at(drive.serial().len() / 2);
    let name = LOCALLY_ASSIGNED
        | u64::from(crc_fast::crc32_iscsi(head) >> 4) << 32
        | u64::from(crc_fast::crc32_iscsi(tail));
    name.to_be_bytes()
}

pub(crate) fn rotation_rate(drive: &Session<'_>) -> u16 {
    // 1 means solid state.
    drive.config.timing.rpm.clamp(1, 0xFFFE) as u16
}

pub(crate) fn zoned_field(drive: &Session<'_>) -> u8 {
    match drive.geometry.model {
        Model::HostAware => ZONED_HOST_AWARE,
        Model::DriveManaged => ZONED_DRIVE_MANAGED,
        Model::HostManaged | Model::Conventional => 0,
    }
}

pub(crate) fn reads_anywhere(drive: &Session<'_>) -> bool {
    match drive.domain_controls() {
        Some(controls) => controls.unrestricted_reads,
        None => drive.config.unrestricted_reads || drive.geometry.model == Model::HostAware,
    }
}

/// The optimal numbers of open and of non-sequential zones, and the most open ones.
pub(crate) fn open_limits(drive: &Session<'_>) -> [u32; 3] {
    let limit = drive.config.max_open;
    if drive.geometry.model == Model::HostAware {
        [limit, limit, u32::MAX]
    } else {
        [u32::MAX, u32::MAX, limit]
    }
}

pub(crate) fn free_tracks(drive: &Session<'_>) -> ftwrite::Page {
    ftwrite::Page::new(drive.geometry.track as u32, drive.geometry.tracks)
}

/// The registers after a reset or a diagnostic that passed.
pub(crate) fn signature(drive: &Session<'_>) -> AtaRegisters {
    let signature = if drive.geometry.says_host_managed() {
        ata::HOST_MANAGED_SIGNATURE
    } else {
        0
    };
    AtaRegisters {
        status: ata::STATUS_READY,
        error: 1,
        count: 1,
        lba: u64::from(signature) << 8 | 1,
    }
}

pub(crate) fn identify(drive: &Session<'_>) -> Identify {
    const DMA_AND_LBA: u16 = 0x0300;
    const ATA_8_TO_ACS_4: u16 = 0x0F00;
    const POWER_MANAGEMENT: u16 = 1 << 3;
    const BOTH_FLUSHES: u16 = 3 << 12;
    const WRITE_FUA: u16 = 1 << 6;
    const LOG_DMA: u16 = 1 << 3;
    const INTEGRITY_SIGNATURE: u8 = 0xA5;
    let capacity = drive.geometry.stated_capacity();
    let first = Identify::SMART | POWER_MANAGEMENT | Identify::LOOK_AHEAD;
    let second = Identify::LBA_48 | BOTH_FLUSHES;
    let third = Identify::VALID | Identify::LOGGING | Identify::WORLD_WIDE_NAME | WRITE_FUA;
    let more = (Identify::VALID | Identify::SENSE_REPORTING | LOG_DMA).into();
    let mut words = Identify {
        serial: swap_pairs(field(drive.serial())),
        firmware: swap_pairs(field(REVISION)),
        model: swap_pairs(field(&product(drive))),
        capabilities: DMA_AND_LBA.into(),
        sectors_28: (capacity.min((1 << 28) - 1) as u32).into(),
        additional: (Identify::EXTENDED_SECTORS | u16::from(zoned_field(drive))).into(),
        major_version: ATA_8_TO_ACS_4.into(),
        supported: [
            first | Identify::WRITE_CACHE,
            Identify::VALID | second,
            third,
        ]
        .map(Into::into),
        enabled: [
            first | (u16::from(drive.state.write_cache) * Identify::WRITE_CACHE),
            second,
            third,
        ]
        .map(Into::into),
        sectors: capacity.into(),
        sector_layout: sector_layout(drive).into(),
        sector_words: (drive.config.sector.logical() / 2).into(),
        more_supported: more,
        more_enabled: more,
        world_wide_name: swap_pairs(world_wide_name(drive)),
        sct: (Identify::SCT | Identify::SCT_RECOVERY).into(),
        rotation_rate: rotation_rate(drive).into(),
        extended_sectors: capacity.into(),
        integrity: [INTEGRITY_SIGNATURE, 0],
        ..Identify::new_zeroed()
    };
    words.integrity[1] = words
        .as_bytes()
        .iter()
        .fold(0u8, |rest, &byte| rest.wrapping_sub(byte));
    words
}

fn sector_layout(drive: &Session<'_>) -> u16 {
    let exponent = drive.geometry.physical.ilog2() as u16;
    Identify::VALID
        | (u16::from(exponent > 0) * Identify::LONG_PHYSICAL)
        | (u16::from(drive.config.sector.logical() > 512) * Identify::LONG_LOGICAL)
        | exponent
}

/// `count` pages of the log and from the page that the LBA registers name, if all exist.
pub(super) fn read_log(drive: &Session<'_>, lba: u64, count: u16) -> Option<Vec<u8>> {
    let [address, low, _, _, high, ..] = lba.to_le_bytes();
    let first = usize::from(u16::from_le_bytes([low, high]));
    if count == 0 || first + usize::from(count) > log_pages(drive, address).into() {
        return None;
    }
    let mut reply = Vec::new();
    for page in first..first + usize::from(count) {
        reply.extend(match address {
            log::DIRECTORY => (0..=u8::MAX)
                .flat_map(|log| log_pages(drive, log).to_le_bytes())
                .collect(),
            log::STATISTICS => smart::statistics_page(drive, page as u8),
            log::SCT => smart::sct_status(drive),
            log::IDENTIFY => identify_page(drive, page as u8).unwrap_or_default(),
            _ => free_tracks(drive).as_bytes().to_vec(),
        });
        reply.resize((page - first + 1) * PAGE, 0);
    }
    Some(reply)
}

/// For the directory itself this doubles as its version.
fn log_pages(drive: &Session<'_>, address: u8) -> u16 {
    match address {
        log::DIRECTORY | log::SCT => 1,
        log::STATISTICS => smart::STATISTICS_PAGES,
        log::IDENTIFY => u16::from(log::PAGE_ZONED) + 1,
        ftwrite::PAGE => (drive.geometry.track > 0).into(),
        _ => 0,
    }
}

fn identify_page(drive: &Session<'_>, page: u8) -> Option<Vec<u8>> {
    const PAGE_REVISION: u64 = 1;
    const LONG_PHYSICAL: u64 = 1 << 62;
    const LONG_LOGICAL: u64 = 1 << 61;
    /// In the first word of the capabilities: sense data, both flushes and 48-bit addresses.
    const CAPABILITIES: u64 = 1 << 22 | 1 << 20 | 1 << 19 | 1 << 16;
    const ZONED_CAPABILITIES_WORD: usize = 13;
    const REPORTS_ELEMENTS: u64 = 1 << 1;
    const SENSE_DATA_ENABLED: u64 = 1 << 10;
    const WRITE_CACHE_ENABLED: u64 = 1 << 13;
    let geometry = drive.geometry;
    let header = u64::from(page) << 16 | PAGE_REVISION;
    let words = |words: &[u64]| {
        [&[header], words]
            .concat()
            .iter()
            .flat_map(|word| (word | log::VALID).to_le_bytes())
            .collect::<Vec<u8>>()
    };
    Some(match page {
        log::PAGE_LIST => {
            let listed = (0..=log::PAGE_ZONED)
                .filter(|&other| other == page || identify_page(drive, other).is_some());
            let listed: Vec<u8> = listed.collect();
            [&header.to_le_bytes()[..], &[listed.len() as u8], &listed].concat()
        }
        log::PAGE_COPY => identify(drive).as_bytes().to_vec(),
        log::PAGE_CAPACITY => {
            let logical = u64::from(drive.config.sector.logical());
            let layout = (u64::from(geometry.physical > 1) * LONG_PHYSICAL)
                | (u64::from(logical > 512) * LONG_LOGICAL);
            words(&[
                geometry.stated_capacity(),
                layout | u64::from(geometry.physical.ilog2()) << 16,
                logical / 2,
            ])
        }
        log::PAGE_CAPABILITIES => {
            let mut capabilities = [0; DEPOPULATION_WORD];
            capabilities[..3].copy_from_slice(&[CAPABILITIES, 0, rotation_rate(drive).into()]);
            capabilities[ZONED_CAPABILITIES_WORD - 1] = zoned_field(drive).into();
            capabilities[DEPOPULATION_WORD - 1] =
                u64::from(geometry.has_heads()) * REPORTS_ELEMENTS;
            words(&capabilities)
        }
        log::PAGE_SETTINGS => {
            words(
                &[SENSE_DATA_ENABLED | (u64::from(drive.state.write_cache) * WRITE_CACHE_ENABLED)],
            )
        }
        log::PAGE_STRINGS => {
            let Identify {
                serial,
                firmware,
                model,
                ..
            } = identify(drive);
            [
                &words(&[])[..],
                &serial,
                &[0; 4],
                &firmware,
                &[0; 8],
                &model,
            ]
            .concat()
        }
        log::PAGE_ZONED if geometry.model.is_zoned() => {
            let [optimal_open, optimal_non_sequential, max_open] =
                open_limits(drive).map(u64::from);
            let limits = [
                u64::from(reads_anywhere(drive))
                    | (u64::from(geometry.has_heads()) * MODIFIES_ZONES),
                0,
                optimal_open,
                optimal_non_sequential,
                max_open,
            ];
            words(&[&limits[..], &version_and_domains(drive)].concat())
        }
        _ => return None,
    })
}

/// The words of the zoned page from offset 48 on.
fn version_and_domains(drive: &Session<'_>) -> Vec<u64> {
    const ZAC_2_REVISION_15: u64 = 0x3612;
    /// Domains, realms, REPORT REALMS, and that each of the three settings can be changed.
    const FEATURES: u64 = 0x6F;
    const CONVENTIONAL: u64 = 0x01;
    const REQUIRED_AND_GAP: u64 = 0x14;
    const SEQUENTIAL_OR_BEFORE: u64 = 0x08;
    let Some(controls) = drive.domain_controls() else {
        return vec![0];
    };
    let unshingled = if drive.config.sequential_or_before {
        SEQUENTIAL_OR_BEFORE
    } else {
        CONVENTIONAL
    };
    vec![
        ZAC_2_REVISION_15,
        FEATURES | u64::from(controls.max_activation) << 32,
        controls.zone_count.into(),
        unshingled | REQUIRED_AND_GAP,
    ]
}
