//! ATA PASS-THROUGH(16), IDENTIFY DEVICE and the logs.

use zerocopy::big_endian::U16;
use zerocopy::little_endian as le;

use super::scsi::opcode;
use crate::ZoneOp;

pub mod command {
    pub const REQUEST_SENSE_DATA_EXT: u8 = 0x0B;
    pub const ELEMENT_STATUS: u8 = 0x12;
    pub const READ_SECTORS_EXT: u8 = 0x24;
    pub const READ_DMA_EXT: u8 = 0x25;
    pub const READ_LOG_EXT: u8 = 0x2F;
    pub const WRITE_SECTORS_EXT: u8 = 0x34;
    pub const WRITE_DMA_EXT: u8 = 0x35;
    pub const WRITE_DMA_FUA_EXT: u8 = 0x3D;
    pub const READ_VERIFY_EXT: u8 = 0x42;
    pub const READ_LOG_DMA_EXT: u8 = 0x47;
    pub const ZAC_IN: u8 = 0x4A;
    pub const READ_FPDMA_QUEUED: u8 = 0x60;
    pub const WRITE_FPDMA_QUEUED: u8 = 0x61;
    pub const REMOVE_ELEMENT: u8 = 0x7E;
    pub const EXECUTE_DEVICE_DIAGNOSTIC: u8 = 0x90;
    pub const ZAC_OUT: u8 = 0x9F;
    pub const SMART: u8 = 0xB0;
    pub const STANDBY_IMMEDIATE: u8 = 0xE0;
    pub const IDLE_IMMEDIATE: u8 = 0xE1;
    pub const CHECK_POWER_MODE: u8 = 0xE5;
    pub const FLUSH_CACHE: u8 = 0xE7;
    pub const FLUSH_CACHE_EXT: u8 = 0xEA;
    pub const IDENTIFY_DEVICE: u8 = 0xEC;
    pub const SET_FEATURES: u8 = 0xEF;
}

/// Log addresses, and the pages of the IDENTIFY DEVICE data log.
pub mod log {
    pub const DIRECTORY: u8 = 0x00;
    pub const STATISTICS: u8 = 0x04;
    pub const IDENTIFY: u8 = 0x30;
    pub const SCT: u8 = 0xE0;

    pub const PAGE_LIST: u8 = 0x00;
    pub const PAGE_COPY: u8 = 0x01;
    pub const PAGE_CAPACITY: u8 = 0x02;
    pub const PAGE_CAPABILITIES: u8 = 0x03;
    pub const PAGE_SETTINGS: u8 = 0x04;
    pub const PAGE_STRINGS: u8 = 0x05;
    pub const PAGE_ZONED: u8 = 0x09;

    /// Set in each 64-bit word that holds a value.
    pub const VALID: u64 = 1 << 63;
}

/// The unit of logs and zone reports, whatever the sector size.
pub const PAGE: usize = 512;
pub const STATUS_ERROR: u8 = 0x01;
pub const STATUS_SENSE: u8 = 0x02;
pub const STATUS_FAULT: u8 = 0x20;
pub const STATUS_READY: u8 = 0x50;
pub const ERROR_ABORTED: u8 = 0x04;
pub const ERROR_NOT_FOUND: u8 = 0x10;
pub const ERROR_UNCORRECTABLE: u8 = 0x40;
/// LBA bits 23 to 8 after a diagnostic.
pub const HOST_MANAGED_SIGNATURE: u16 = 0xABCD;
pub const FEATURE_SENSE_REPORTING: u16 = 0xC3;

/// How a command moves data.
#[derive(Debug, Clone, Copy)]
pub enum Phase {
    None,
    /// No data, and the registers come back in the sense.
    Registers,
    PioIn,
    /// The registers come back too.
    PioOut,
    DmaIn,
    DmaOut,
}

layout! {
    /// 48 bits in the order 31-24, 7-0, 39-32, 15-8, 47-40, 23-16.
    pub struct SplitLba {
        bytes: [u8; 6],
    }

    pub struct PassThrough {
        pub opcode: u8,
        pub protocol: u8,
        pub flags: u8,
        pub feature: U16,
        pub count: U16,
        pub lba: SplitLba,
        pub device: u8,
        pub command: u8,
        pub control: u8,
    }

    /// The reply to IDENTIFY DEVICE. Unused fields are named after their first word.
    pub struct Identify {
        pub word_0: [le::U16; 10],
        pub serial: [u8; 20],
        pub word_20: [le::U16; 3],
        pub firmware: [u8; 8],
        pub model: [u8; 40],
        pub word_47: [le::U16; 2],
        pub capabilities: le::U16,
        pub word_50: [le::U16; 10],
        pub sectors_28: le::U32,
        pub word_62: [le::U16; 7],
        /// ZONED is bits 1 and 0.
        pub additional: le::U16,
        pub word_70: [le::U16; 10],
        pub major_version: le::U16,
        pub minor_version: le::U16,
        pub supported: [le::U16; 3],
        pub enabled: [le::U16; 3],
        pub word_88: [le::U16; 12],
        pub sectors: le::U64,
        pub word_104: [le::U16; 2],
        pub sector_layout: le::U16,
        pub word_107: le::U16,
        /// Its bytes are swapped in pairs, like those of text.
        pub world_wide_name: [u8; 8],
        pub word_112: [le::U16; 5],
        pub sector_words: le::U32,
        pub more_supported: le::U16,
        pub more_enabled: le::U16,
        pub word_121: [le::U16; 85],
        pub sct: le::U16,
        pub word_207: [le::U16; 10],
        pub rotation_rate: le::U16,
        pub word_218: [le::U16; 12],
        pub extended_sectors: le::U64,
        pub word_234: [le::U16; 21],
        pub integrity: [u8; 2],
    }

    /// Page 00h of the IDENTIFY DEVICE data log, and of the statistics.
    pub struct PageList {
        pub header: le::U64,
        pub count: u8,
        pub pages: [u8; 255],
    }

    /// Page 09h of the IDENTIFY DEVICE data log.
    pub struct ZonedPage {
        pub header: le::U64,
        pub capabilities: le::U64,
        pub settings: le::U64,
        pub optimal_open: le::U64,
        pub optimal_non_sequential: le::U64,
        pub max_open: le::U64,
        pub version: le::U64,
        /// The most zones in one activation are bits 47 to 32.
        pub extensions: le::U64,
        pub zone_count: le::U64,
    }
}

const _: () = assert!(size_of::<Identify>() == PAGE);

impl Identify {
    /// Bits 15 and 14 of a word that holds a value.
    pub const VALID: u16 = 0x4000;
    pub const VALID_MASK: u16 = 0xC000;
    /// In `additional`.
    pub const EXTENDED_SECTORS: u16 = 1 << 3;
    /// In `supported[0]` and `enabled[0]`.
    pub const SMART: u16 = 1 << 0;
    pub const WRITE_CACHE: u16 = 1 << 5;
    pub const LOOK_AHEAD: u16 = 1 << 6;
    /// In `supported[1]`.
    pub const LBA_48: u16 = 1 << 10;
    /// In `supported[2]`.
    pub const LOGGING: u16 = 1 << 5;
    pub const WORLD_WIDE_NAME: u16 = 1 << 8;
    /// In `sct`.
    pub const SCT: u16 = 1 << 0;
    pub const SCT_RECOVERY: u16 = 1 << 3;
    /// In `sector_layout`.
    pub const LONG_LOGICAL: u16 = 1 << 12;
    pub const LONG_PHYSICAL: u16 = 1 << 13;
    /// In `more_supported` and `more_enabled`.
    pub const SENSE_REPORTING: u16 = 1 << 6;
}

impl PageList {
    pub fn has(&self, page: u8) -> bool {
        self.pages[..self.count.into()].contains(&page)
    }
}

impl ZonedPage {
    /// In `extensions`: zone domains, and zone realms.
    pub const DOMAINS_OR_REALMS: u64 = 0x03;
}

/// The action of ZAC MANAGEMENT OUT.
pub fn zone_action(op: ZoneOp) -> u8 {
    match op {
        ZoneOp::Sequentialize => 0x05,
        other => other.code(),
    }
}

/// The reverse of [`zone_action`].
#[inline]
pub fn zone_op(action: u8) -> Option<ZoneOp> {
    if action == zone_action(ZoneOp::Sequentialize) {
        return Some(ZoneOp::Sequentialize);
    }
    ZoneOp::from_code(action).filter(|&op| op != ZoneOp::Sequentialize)
}

/// Converts between text and an ATA string, which swaps each pair of bytes.
pub fn swap_pairs<const N: usize>(mut bytes: [u8; N]) -> [u8; N] {
    bytes.chunks_exact_mut(2).for_each(<[u8]>::reverse);
    bytes
}

impl SplitLba {
    #[inline]
    pub fn new(lba: u64) -> Self {
        let [b0, b1, b2, b3, b4, b5, ..] = lba.to_le_bytes();
        Self {
            bytes: [b3, b0, b4, b1, b5, b2],
        }
    }

    #[inline]
    pub fn get(self) -> u64 {
        let [b3, b0, b4, b1, b5, b2] = self.bytes;
        u64::from_le_bytes([b0, b1, b2, b3, b4, b5, 0, 0])
    }
}

impl PassThrough {
    pub const EXTEND: u8 = 0x01;
    pub const CHECK_CONDITION: u8 = 0x20;
    pub const IN_SECTORS: u8 = 0x10;
    pub const FROM_DEVICE: u8 = 0x08;
    const COUNT_IS_BLOCKS: u8 = 0x06;
    const LBA_MODE: u8 = 0x40;

    #[inline]
    pub fn new(command: u8, phase: Phase, feature: u16, count: u16, lba: u64) -> Self {
        let (protocol, flags) = match phase {
            Phase::None => (3, 0),
            Phase::Registers => (3, Self::CHECK_CONDITION),
            Phase::PioIn => (4, Self::FROM_DEVICE | Self::COUNT_IS_BLOCKS),
            Phase::PioOut => (5, Self::CHECK_CONDITION | Self::COUNT_IS_BLOCKS),
            Phase::DmaIn => (6, Self::FROM_DEVICE | Self::COUNT_IS_BLOCKS),
            Phase::DmaOut => (6, Self::COUNT_IS_BLOCKS),
        };
        Self {
            opcode: opcode::ATA_PASS_THROUGH_16,
            protocol: protocol << 1 | Self::EXTEND,
            flags,
            feature: feature.into(),
            count: count.into(),
            lba: SplitLba::new(lba),
            device: Self::LBA_MODE,
            command,
            control: 0,
        }
    }

    /// A read or write of logical sectors. A strict translator must be told when they are not
    /// 512 bytes long.
    #[inline]
    pub fn sectors(command: u8, phase: Phase, lba: u64, count: u16, sector_size: u32) -> Self {
        let mut cdb = Self::new(command, phase, 0, count, lba);
        if sector_size as usize != PAGE {
            cdb.flags |= Self::IN_SECTORS;
        }
        cdb
    }
}
