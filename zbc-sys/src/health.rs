//! What a drive knows of its own state.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

/// A temperature.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Celsius(pub i16);

/// A drive's warnings and counters. `None` means that it does not say.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Health {
    /// Whether the drive predicts its failure, or has done so to this handle.
    pub predicted_failure: Option<bool>,
    /// The present temperature.
    pub temperature: Option<Celsius>,
    /// The highest temperature that the maker allows.
    pub temperature_limit: Option<Celsius>,
    /// How long it has had power.
    pub powered_on: Option<Duration>,
    /// Blocks that it has replaced with spares since it was made.
    pub grown_defects: Option<u64>,
    /// Blocks that it cannot read, and has not replaced yet.
    pub pending_defects: Option<u64>,
    /// Errors of the medium that it could not correct.
    pub uncorrected_errors: Option<u64>,
    /// Invalid dwords on its SAS ports, or CRC errors on its SATA link.
    pub link_errors: Option<u64>,
    /// Those of [`Self::ZONE_STATISTICS`] that it keeps.
    pub zone_statistics: BTreeMap<&'static str, u64>,
    /// Empty if it does not report its heads.
    pub heads: Vec<Head>,
}

impl Health {
    /// The names of the zone statistics, in the order of their codes.
    pub const ZONE_STATISTICS: &[&str] = &[
        "max_open_zones",
        "max_explicitly_open_zones",
        "max_implicitly_open_zones",
        "min_empty_zones",
        "max_non_sequential_zones",
        "zones_emptied",
        "suboptimal_writes",
        "commands_over_optimal_limit",
        "failed_explicit_opens",
        "read_rule_violations",
        "write_rule_violations",
        "max_open_sequential_or_before_zones",
    ];
}

/// The drive's number for a head, from 1.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct HeadId(pub u32);

/// A head with its surface, which the standards call a storage element.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Head {
    /// Its number.
    pub id: HeadId,
    /// What the drive thinks of it.
    pub state: HeadState,
}

/// The state of a head.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum HeadState {
    /// The drive does not say.
    Unknown,
    /// Within the maker's limits.
    Good,
    /// At those limits.
    AtLimit,
    /// Outside them.
    Bad,
    /// It is being removed.
    Removing,
    /// It is out of use.
    Removed,
    /// Its removal or restoration ended with errors.
    Failed,
    /// It is being put back into use.
    Restoring,
}

impl HeadState {
    pub(crate) fn from_code(code: u8) -> Self {
        match code {
            0x01..=0x63 => Self::Good,
            0x64 => Self::AtLimit,
            0x65..=0xCF => Self::Bad,
            0xFB | 0xFD => Self::Failed,
            0xFC => Self::Restoring,
            0xFE => Self::Removing,
            0xFF => Self::Removed,
            _ => Self::Unknown,
        }
    }
}

impl fmt::Display for HeadState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Unknown => "unknown",
            Self::Good => "good",
            Self::AtLimit => "at-limit",
            Self::Bad => "bad",
            Self::Removing => "removing",
            Self::Removed => "removed",
            Self::Failed => "failed",
            Self::Restoring => "restoring",
        })
    }
}
