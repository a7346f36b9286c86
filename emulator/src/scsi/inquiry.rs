//! INQUIRY and its pages of vital product data.

use ftwrite_ext::wire as ftwrite;
use zbc_sys::Protocol;
use zbc_sys::wire::scsi::{
    self, BlockLimits, Cdb6, Characteristics, Inquiry, VpdHeader, ZonedCharacteristics, vpd,
};
use zerocopy::{FromZeros, IntoBytes};

use super::{has_ftwrite, invalid};
use crate::ata::pages::{self, REVISION, field};
use crate::device::{Refusal, Session};

const VENDOR: &str = "SHINGLE";

pub(super) fn answer(drive: &Session<'_>, cdb: Cdb6) -> Result<Vec<u8>, Refusal> {
    if cdb.flags & scsi::EVPD == 0 {
        return if cdb.page == 0 {
            Ok(standard(drive).as_bytes().to_vec())
        } else {
            invalid()
        };
    }
    let Some(body) = page(drive, cdb.page) else {
        return invalid();
    };
    let header = VpdHeader {
        device_type: device_type(drive),
        page: cdb.page,
        length: (body.len() as u16).into(),
    };
    Ok([header.as_bytes(), &body].concat())
}

pub(crate) fn device_type(drive: &Session<'_>) -> u8 {
    let managed = drive.geometry.says_host_managed() && drive.config.scsi_shows_zones();
    if managed {
        scsi::TYPE_HOST_MANAGED
    } else {
        scsi::TYPE_DISK
    }
}

fn standard(drive: &Session<'_>) -> Inquiry {
    const SPC_5: u8 = 0x07;
    const RESPONSE_FORMAT: u8 = 0x02;
    const COMMAND_QUEUE: u8 = 0x02;
    // Version descriptors, each with no revision claimed.
    const SAM_5: u16 = 0x00A0;
    const SPC_5_STANDARD: u16 = 0x05C0;
    const SBC_4: u16 = 0x0600;
    const ZBC: u16 = 0x0620;
    let zbc = if drive.config.scsi_shows_zones() {
        ZBC
    } else {
        0
    };
    Inquiry {
        device_type: device_type(drive),
        version: SPC_5,
        format: RESPONSE_FORMAT,
        length: size_of::<Inquiry>() as u8 - 5,
        flags: [0, 0, COMMAND_QUEUE],
        vendor: field(if drive.config.protocol == Protocol::Ata {
            "ATA"
        } else {
            VENDOR
        }),
        product: field(&pages::product(drive)),
        revision: field(REVISION),
        standards: [SAM_5, SPC_5_STANDARD, SBC_4, zbc, 0, 0, 0, 0].map(Into::into),
        ..Inquiry::new_zeroed()
    }
}

fn page(drive: &Session<'_>, number: u8) -> Option<Vec<u8>> {
    let (config, geometry) = (drive.config, drive.geometry);
    Some(match number {
        vpd::SUPPORTED => (0..=u8::MAX)
            .filter(|&other| other == number || page(drive, other).is_some())
            .collect(),
        vpd::SERIAL => drive.serial().into(),
        vpd::IDENTIFICATION => identification(drive),
        vpd::ATA_INFORMATION if config.protocol == Protocol::Ata => ata_information(drive),
        vpd::BLOCK_LIMITS => {
            let most = config.max_transfer as u32 >> geometry.shift;
            let limits = BlockLimits {
                // WSNZ: WRITE SAME needs a length.
                flags: [0x01, 0],
                granularity: (geometry.physical as u16).into(),
                max_transfer: most.into(),
                max_write_same: u64::from(most).into(),
                ..BlockLimits::new_zeroed()
            };
            limits.as_bytes().to_vec()
        }
        vpd::CHARACTERISTICS => {
            let hidden = geometry.model.is_zoned() && !config.scsi_shows_zones();
            let characteristics = Characteristics {
                rotation_rate: pages::rotation_rate(drive).into(),
                flags: if hidden {
                    0
                } else {
                    pages::zoned_field(drive) << 4
                },
                ..Characteristics::new_zeroed()
            };
            characteristics.as_bytes().to_vec()
        }
        vpd::ZONED if config.scsi_shows_zones() => {
            let [optimal_open, optimal_non_sequential, max_open] =
                pages::open_limits(drive).map(Into::into);
            let zoned = ZonedCharacteristics {
                flags: geometry.domains.map_or(0, |_| scsi::EXTENSION_DOMAINS << 4)
                    | u8::from(pages::reads_anywhere(drive)),
                optimal_open,
                optimal_non_sequential,
                max_open,
                ..ZonedCharacteristics::new_zeroed()
            };
            zoned.as_bytes().to_vec()
        }
        ftwrite::PAGE if has_ftwrite(drive) => pages::free_tracks(drive).as_bytes().to_vec(),
        _ => return None,
    })
}

/// A locally assigned NAA name and a T10 vendor name, both made from the serial number.
fn identification(drive: &Session<'_>) -> Vec<u8> {
    const BINARY_NAA: [u8; 3] = [0x01, 0x03, 0];
    const ASCII_T10: [u8; 3] = [0x02, 0x01, 0];
    let vendor = [&field::<8>(VENDOR), drive.serial().as_bytes()].concat();
    let designator = |kind: [u8; 3], body: &[u8]| [&kind[..], &[body.len() as u8], body].concat();
    [
        designator(BINARY_NAA, &pages::world_wide_name(drive)),
        designator(ASCII_T10, &vendor),
    ]
    .concat()
}

zbc_sys::layout! {
    /// VPD page 89h between its header and the drive's IDENTIFY DEVICE data.
    struct AtaInformation {
        reserved: [u8; 4],
        vendor: [u8; 8],
        product: [u8; 16],
        revision: [u8; 4],
        signature: [u8; 20],
        command: [u8; 4],
    }
}

fn ata_information(drive: &Session<'_>) -> Vec<u8> {
    const REGISTER_FIS: u8 = 0x34;
    let registers = pages::signature(drive);
    let [low, middle, high, ..] = registers.lba.to_le_bytes();
    let fis = [
        REGISTER_FIS,
        0,
        registers.status,
        registers.error,
        low,
        middle,
        high,
        0,
        0,
        0,
        0,
        0,
        registers.count as u8,
    ];
    let information = AtaInformation {
        reserved: [0; 4],
        vendor: field(VENDOR),
        product: field("translator"),
        revision: field(REVISION),
        signature: zbc_sys::wire::padded(&fis),
        command: [zbc_sys::wire::ata::command::IDENTIFY_DEVICE, 0, 0, 0],
    };
    [information.as_bytes(), pages::identify(drive).as_bytes()].concat()
}
