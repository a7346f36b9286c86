//! SCSI command blocks and replies.

use zerocopy::big_endian::{U16, U32, U64};

pub mod opcode {
    pub const TEST_UNIT_READY: u8 = 0x00;
    pub const REQUEST_SENSE: u8 = 0x03;
    pub const READ_6: u8 = 0x08;
    pub const WRITE_6: u8 = 0x0A;
    pub const INQUIRY: u8 = 0x12;
    pub const MODE_SELECT_6: u8 = 0x15;
    pub const MODE_SENSE_6: u8 = 0x1A;
    pub const START_STOP_UNIT: u8 = 0x1B;
    pub const SEND_DIAGNOSTIC: u8 = 0x1D;
    pub const READ_CAPACITY_10: u8 = 0x25;
    pub const READ_10: u8 = 0x28;
    pub const WRITE_10: u8 = 0x2A;
    pub const VERIFY_10: u8 = 0x2F;
    pub const SYNCHRONIZE_CACHE_10: u8 = 0x35;
    pub const LOG_SENSE: u8 = 0x4D;
    pub const MODE_SELECT_10: u8 = 0x55;
    pub const MODE_SENSE_10: u8 = 0x5A;
    pub const ATA_PASS_THROUGH_16: u8 = 0x85;
    pub const READ_16: u8 = 0x88;
    pub const WRITE_16: u8 = 0x8A;
    pub const VERIFY_16: u8 = 0x8F;
    pub const SYNCHRONIZE_CACHE_16: u8 = 0x91;
    pub const WRITE_SAME_16: u8 = 0x93;
    pub const ZBC_OUT: u8 = 0x94;
    pub const ZBC_IN: u8 = 0x95;
    pub const SERVICE_ACTION_IN_16: u8 = 0x9E;
    pub const REPORT_LUNS: u8 = 0xA0;
    pub const ATA_PASS_THROUGH_12: u8 = 0xA1;
    pub const MAINTENANCE_IN: u8 = 0xA3;
    pub const READ_12: u8 = 0xA8;
    pub const WRITE_12: u8 = 0xAA;
    pub const READ_DEFECT_DATA_12: u8 = 0xB7;
}

pub mod vpd {
    pub const SUPPORTED: u8 = 0x00;
    pub const SERIAL: u8 = 0x80;
    pub const IDENTIFICATION: u8 = 0x83;
    pub const ATA_INFORMATION: u8 = 0x89;
    pub const BLOCK_LIMITS: u8 = 0xB0;
    pub const CHARACTERISTICS: u8 = 0xB1;
    pub const ZONED: u8 = 0xB6;
}

pub const DEVICE_TYPE_MASK: u8 = 0x1F;
pub const TYPE_DISK: u8 = 0x00;
pub const TYPE_HOST_MANAGED: u8 = 0x14;
pub const ACTION_MASK: u8 = 0x1F;
pub const READ_CAPACITY_16: u8 = 0x10;
pub const REPORT_ZONES: u8 = 0x00;
pub const REPORT_OPCODES: u8 = 0x0C;
/// The code in the first byte of a mode page or a log page.
pub const PAGE_MASK: u8 = 0x3F;
pub const EVPD: u8 = 0x01;
pub const FUA: u8 = 0x08;
/// In a zone command, on both protocols: every zone.
pub const ALL: u8 = 0x01;
/// In START STOP UNIT.
pub const START: u8 = 0x01;
pub const POWER_STANDBY: u8 = 0x30;
pub const POWER_DRIVE_DECIDES: u8 = 0x70;
/// In READ CAPACITY: the last LBA is the whole drive's, not that of its conventional zones.
pub const RC_BASIS_WHOLE: u8 = 0x10;
pub const RC_BASIS_MASK: u8 = 0x30;
pub const URSWRZ: u8 = 0x01;
/// Values of the ZONED field, on both protocols.
pub const ZONED_HOST_AWARE: u8 = 1;
pub const ZONED_DRIVE_MANAGED: u8 = 2;
/// A value of the extension field of VPD page B6h.
pub const EXTENSION_DOMAINS: u8 = 2;

layout! {
    /// INQUIRY, MODE SENSE(6), START STOP UNIT and their like.
    pub struct Cdb6 {
        pub opcode: u8,
        pub flags: u8,
        pub page: u8,
        /// One field in INQUIRY; elsewhere a subpage and a length or flags.
        pub tail: [u8; 2],
        pub control: u8,
    }

    pub struct Cdb10 {
        pub opcode: u8,
        pub flags: u8,
        pub lba: U32,
        pub group: u8,
        pub length: U16,
        pub control: u8,
    }

    pub struct Cdb12 {
        pub opcode: u8,
        pub flags: u8,
        pub lba: U32,
        pub length: U32,
        pub group: u8,
        pub control: u8,
    }

    pub struct Cdb16 {
        pub opcode: u8,
        /// Flags, or the service action.
        pub flags: u8,
        pub lba: U64,
        pub length: U32,
        pub options: u8,
        pub control: u8,
    }

    pub struct Inquiry {
        pub device_type: u8,
        pub removable: u8,
        pub version: u8,
        pub format: u8,
        pub length: u8,
        pub flags: [u8; 3],
        pub vendor: [u8; 8],
        pub product: [u8; 16],
        pub revision: [u8; 4],
        pub reserved: [u8; 22],
        pub standards: [U16; 8],
        pub rest: [u8; 22],
    }

    pub struct VpdHeader {
        pub device_type: u8,
        pub page: u8,
        pub length: U16,
    }

    /// VPD page B0h after its header.
    pub struct BlockLimits {
        pub flags: [u8; 2],
        pub granularity: U16,
        pub max_transfer: U32,
        pub unused: [u8; 24],
        pub max_write_same: U64,
        pub rest: [u8; 20],
    }

    /// VPD page B1h after its header.
    pub struct Characteristics {
        pub rotation_rate: U16,
        pub product_type: u8,
        pub form_factor: u8,
        /// ZONED is bits 5 and 4.
        pub flags: u8,
        pub rest: [u8; 55],
    }

    /// VPD page B6h after its header.
    pub struct ZonedCharacteristics {
        pub flags: u8,
        pub reserved: [u8; 3],
        pub optimal_open: U32,
        pub optimal_non_sequential: U32,
        pub max_open: U32,
        pub rest: [u8; 44],
    }

    pub struct Capacity10 {
        pub last_lba: U32,
        pub block_size: U32,
    }

    pub struct Capacity16 {
        pub last_lba: U64,
        pub block_size: U32,
        pub basis: u8,
        /// The low four bits are log2 of the logical blocks in a physical one.
        pub exponent: u8,
        pub rest: [u8; 18],
    }
}

impl Cdb6 {
    pub fn new(opcode: u8, flags: u8, page: u8, tail: u16) -> Self {
        Self {
            opcode,
            flags,
            page,
            tail: tail.to_be_bytes(),
            control: 0,
        }
    }
}

impl Cdb16 {
    #[inline]
    pub fn new(opcode: u8, flags: u8, lba: u64, length: u32, options: u8) -> Self {
        Self {
            opcode,
            flags,
            lba: lba.into(),
            length: length.into(),
            options,
            control: 0,
        }
    }
}
