//! What a drive is.

use std::fmt;

use crate::wire::scsi::{ZONED_DRIVE_MANAGED, ZONED_HOST_AWARE};

/// Who deals with shingling.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Model {
    /// The host must write each sequential zone in order.
    HostManaged,
    /// The drive shows its zones, and accepts any write.
    HostAware,
    /// The drive is shingled and hides its zones.
    DriveManaged,
    /// The drive is not shingled, or does not say so.
    Conventional,
}

impl Model {
    /// Whether the drive reports zones.
    pub fn is_zoned(self) -> bool {
        matches!(self, Self::HostManaged | Self::HostAware)
    }

    pub(crate) fn from_zoned_field(field: u8) -> Self {
        match field & 0x03 {
            ZONED_HOST_AWARE => Self::HostAware,
            ZONED_DRIVE_MANAGED => Self::DriveManaged,
            _ => Self::Conventional,
        }
    }
}

impl fmt::Display for Model {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::HostManaged => "host-managed",
            Self::HostAware => "host-aware",
            Self::DriveManaged => "drive-managed",
            Self::Conventional => "conventional",
        })
    }
}

/// A command set.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    /// SCSI, with ZBC.
    Scsi,
    /// ATA inside ATA PASS-THROUGH(16), with ZAC.
    Ata,
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Scsi => "scsi",
            Self::Ata => "ata",
        })
    }
}

/// What stands between the host and the drive, as far as its answers show.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Attachment {
    /// No translator shows.
    Direct,
    /// A SATA drive behind a translator.
    Translated,
    /// The translator presents a host-managed drive as an ordinary disk; only ATA shows its zones.
    HidesZones,
    /// The translator passes no ATA commands, so zones that it hides cannot be reached.
    BlocksAta,
}

/// A drive's identity and limits.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Info {
    /// Who deals with shingling.
    pub model: Model,
    /// Whether the host can switch parts of the drive between conventional and shingled. Such a
    /// drive counts as host-managed, whatever it claims, and its capacity spans the addresses of
    /// all its domains. See [`crate::Drive::zone_domains`].
    pub zone_domains: bool,
    /// The command set in use.
    pub protocol: Protocol,
    /// The command set of reads and writes. A translator queues SCSI commands on a SATA drive
    /// (NCQ), but runs each ATA command that it passes through alone.
    pub data_protocol: Protocol,
    /// What stands between the host and the drive.
    pub attachment: Attachment,
    /// The maker, or `ATA` behind a translator.
    pub vendor: String,
    /// The product name.
    pub product: String,
    /// The firmware revision.
    pub revision: String,
    /// The serial number; empty if the drive gives none.
    pub serial: String,
    /// Bytes in the unit of addresses: a power of two.
    pub logical_block_size: u32,
    /// Bytes in the unit of atomic and of sequential writes: a power of two.
    pub physical_block_size: u32,
    /// The number of logical blocks.
    pub capacity_blocks: u64,
    /// How many zones may be open at once, if there is a limit.
    pub max_open_zones: Option<u32>,
    /// Whether reads above a write pointer and across zones succeed.
    pub unrestricted_reads: bool,
    /// Whether the medium spins, or may.
    pub rotational: bool,
    /// The most bytes in one command. Longer transfers are split.
    pub max_transfer: usize,
}

/// The settings of a drive's cache. Streaming needs both on. `None` means that it does not say.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Caching {
    /// Whether writes are acknowledged before they reach the medium.
    pub write_cache: Option<bool>,
    /// Whether the drive reads on beyond what was asked for.
    pub look_ahead: Option<bool>,
}

impl Info {
    /// The value of the rotation rate field for a medium that does not spin.
    pub(crate) const SOLID_STATE: u16 = 1;

    /// The capacity in bytes.
    pub fn capacity_bytes(&self) -> u64 {
        self.capacity_blocks * u64::from(self.logical_block_size)
    }

    /// Takes a drive's word for its geometry only if later arithmetic on it is safe.
    pub(crate) fn set_geometry(
        &mut self,
        blocks: u64,
        block_size: u64,
        exponent: u8,
    ) -> Result<(), &'static str> {
        const LARGEST_BLOCK: u64 = 64 << 10;
        let physical = block_size << (exponent & 0x0F);
        if !block_size.is_power_of_two() || block_size < 512 || physical > LARGEST_BLOCK {
            return Err(
                "the block size is not a power of two from 512 bytes to 64 KiB; reformat the drive",
            );
        }
        if blocks == 0 || blocks.checked_mul(block_size).is_none() {
            return Err("the capacity is impossible");
        }
        self.capacity_blocks = blocks;
        self.logical_block_size = block_size as u32;
        self.physical_block_size = physical as u32;
        Ok(())
    }

    /// Drives say "no limit" with all ones or with zero.
    pub(crate) fn set_max_open(&mut self, field: u32) {
        self.max_open_zones = Some(field).filter(|&limit| limit != 0 && limit != u32::MAX);
    }
}
