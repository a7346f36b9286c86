//! What a check of a drive found. Field names are JSON keys. Nothing here identifies one drive
//! among those of its model: there is no serial number, and no path, which may hold one.

use serde::Serialize;

#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// No check failed.
    pub passed: bool,
    /// Whether the `log` scheme accepts the drive, and nothing was found against it.
    pub log_can_use: bool,
    /// The same in plain words, with the reason.
    pub verdict: String,
    pub drive: Identity,
    pub checks: Vec<Finding>,
    pub measurements: Vec<Measurement>,
    /// What is worth knowing and is no fault, each a sentence or two.
    pub notes: Vec<String>,
}

#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Identity {
    pub vendor: String,
    pub product: String,
    pub revision: String,
    pub model: String,
    pub protocols: Vec<String>,
    pub capacity_bytes: u64,
    pub logical_block_size: u32,
    pub physical_block_size: u32,
    pub max_transfer_bytes: usize,
    pub zone_count: u64,
    pub zone_size_bytes: Option<u64>,
    pub conventional_zones: u64,
    pub max_open_zones: Option<u32>,
    pub unrestricted_reads: bool,
    pub ftwrite: bool,
}

/// The outcome of one check.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Finding {
    pub name: &'static str,
    /// The command set, for a check that runs once on each.
    pub protocol: Option<String>,
    pub status: Status,
    /// The cause, unless it passed.
    pub detail: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Passed,
    /// The drive departs from the standard in a way that Shingle does not depend on.
    Warning,
    Failed,
    Skipped,
}

/// A measured figure beside that of the emulator's timing model.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Measurement {
    pub name: &'static str,
    pub unit: &'static str,
    pub measured: f64,
    pub modelled: f64,
}

impl Report {
    /// The first check that failed, as its name and cause.
    pub fn first_failure(&self) -> Option<String> {
        first_failure(&self.checks)
    }
}

pub(super) fn first_failure(checks: &[Finding]) -> Option<String> {
    let failed = checks.iter().find(|check| check.status == Status::Failed)?;
    let detail = failed.detail.as_deref().unwrap_or_default();
    Some(format!("{detail} (in \"{}\")", failed.name))
}
