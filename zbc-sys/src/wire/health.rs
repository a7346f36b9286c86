//! Log pages, SMART, the limit on error recovery and the status of physical elements.

use zerocopy::{
    ByteOrder, FromBytes, FromZeros, Immutable, IntoBytes, U32, U64, little_endian as le,
};

use super::ata::{PAGE, PassThrough, Phase, command};

/// SCSI log pages, each with its subpage.
pub mod page {
    pub const LIST: [u8; 2] = [0x00, 0x00];
    pub const SUBPAGE_LIST: [u8; 2] = [0x00, 0xFF];
    pub const WRITE_ERRORS: [u8; 2] = [0x02, 0x00];
    pub const READ_ERRORS: [u8; 2] = [0x03, 0x00];
    pub const TEMPERATURE: [u8; 2] = [0x0D, 0x00];
    pub const ZONE_STATISTICS: [u8; 2] = [0x14, 0x01];
    pub const BACKGROUND_SCAN: [u8; 2] = [0x15, 0x00];
    pub const PENDING_DEFECTS: [u8; 2] = [0x15, 0x01];
    pub const PORTS: [u8; 2] = [0x18, 0x00];
    pub const EXCEPTIONS: [u8; 2] = [0x2F, 0x00];

    /// The parameter of the two pages of errors that counts the uncorrected ones.
    pub const UNCORRECTED: u16 = 6;
    /// The protocol of a port.
    pub const SAS: u8 = 6;
    /// Where the descriptor of a SAS phy counts invalid dwords.
    pub const INVALID_DWORDS: usize = 32;
}

/// The page and the byte offset of statistics in ATA's log 04h.
pub mod statistic {
    pub const HOURS: (u8, usize) = (1, 16);
    pub const PENDING: (u8, usize) = (1, 64);
    pub const REALLOCATED: (u8, usize) = (3, 32);
    pub const CANDIDATES: (u8, usize) = (3, 56);
    pub const UNCORRECTED: (u8, usize) = (4, 8);
    pub const TEMPERATURE: (u8, usize) = (5, 8);
    pub const TEMPERATURE_LIMIT: (u8, usize) = (5, 88);
    pub const CRC_ERRORS: (u8, usize) = (6, 24);

    /// Set in a word that is supported and valid.
    pub const KNOWN: u64 = 3 << 62;

    /// The zone statistic that has this parameter code in SCSI.
    pub fn of_zones(number: u16) -> (u8, usize) {
        (8, 8 + 8 * usize::from(number))
    }
}

/// The features of the SMART command.
pub mod smart {
    pub const READ_DATA: u8 = 0xD0;
    pub const READ_THRESHOLDS: u8 = 0xD1;
    pub const READ_LOG: u8 = 0xD5;
    pub const WRITE_LOG: u8 = 0xD6;
    pub const RETURN_STATUS: u8 = 0xDA;

    /// LBA bits 23 to 8 of every such command, and of a sound drive's status.
    pub const KEY: u16 = 0xC24F;
    pub const FAILING: u16 = 0x2CF4;
}

/// In READ DEFECT DATA and its reply: the grown list. The low three bits are its format.
pub const GROWN_LIST: u8 = 0x08;
/// The mode page with the limit on error recovery, and the limit's offset in it.
pub const RECOVERY_PAGE: u8 = 0x01;
pub const RECOVERY_LIMIT: usize = 10;
/// Service actions of SERVICE ACTION IN(16).
pub const ELEMENT_STATUS: u8 = 0x17;
pub const REMOVE_ELEMENT: u8 = 0x1A;
/// The word of the IDENTIFY DEVICE data log's capabilities that tells of elements, and its bits for
/// reporting and for removing them.
pub const DEPOPULATION_WORD: usize = 19;
pub const HAS_ELEMENTS: u64 = 0x03;
/// In the zoned page's capabilities: REMOVE ELEMENT AND MODIFY ZONES.
pub const MODIFIES_ZONES: u64 = 0x02;

/// A SMART command. One that moves data moves a page of the log at `address`.
pub fn smart_command(feature: u8, phase: Phase, address: u8) -> PassThrough {
    let pages = u16::from(!matches!(phase, Phase::Registers));
    let lba = u64::from(smart::KEY) << 8 | u64::from(address);
    PassThrough::new(command::SMART, phase, feature.into(), pages, lba)
}

layout! {
    /// The page of an SCT Error Recovery Control command.
    pub struct RecoveryControl {
        pub action: le::U16,
        pub function: le::U16,
        pub selection: le::U16,
        /// In tenths of a second.
        pub limit: le::U16,
        rest: [u8; 504],
    }

    /// The start of the SCT status page.
    pub struct SctStatus {
        pub format: le::U16,
        pub unused: [u8; 12],
        pub outcome: le::U16,
        pub action: le::U16,
        pub function: le::U16,
    }
}

const _: () = assert!(size_of::<RecoveryControl>() == PAGE);

impl RecoveryControl {
    /// Other actions can erase the drive.
    pub const ACTION: u16 = 3;
    pub const SET: u16 = 1;
    pub const GET: u16 = 2;
    pub const READS: u16 = 1;
    pub const WRITES: u16 = 2;

    pub fn for_reads(function: u16, limit: u16) -> Self {
        Self {
            action: Self::ACTION.into(),
            function: function.into(),
            selection: Self::READS.into(),
            limit: limit.into(),
            ..Self::new_zeroed()
        }
    }

    /// The command that carries such a page.
    pub fn command() -> PassThrough {
        smart_command(smart::WRITE_LOG, Phase::PioOut, super::ata::log::SCT)
    }

    /// Whether a command only asks for the limit, although it sends data.
    pub fn is_query(cdb: &[u8], data: &[u8]) -> bool {
        cdb == Self::command().as_bytes() && data == Self::for_reads(Self::GET, 0).as_bytes()
    }
}

/// The reply to GET PHYSICAL ELEMENT STATUS is a header and descriptors, each of this size.
pub const ELEMENT: usize = 32;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ElementsHeader<O: ByteOrder> {
    pub total: U32<O>,
    pub returned: U32<O>,
    pub rest: [u8; 24],
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Element<O: ByteOrder> {
    pub reserved: [u8; 4],
    pub id: U32<O>,
    pub flags: [u8; 6],
    pub kind: u8,
    pub health: u8,
    pub capacity: U64<O>,
    pub rest: [u8; 8],
}
