//! What can be asked of an open array, in this process or through the control socket.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::report::Report;
use crate::failure::{Failure, Outcome};

/// Rates are in bytes a second, with 0 for no limit.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Status,
    Scrub {
        rewrite_parity: bool,
        rate: u64,
    },
    Rebuild {
        /// An absolute path, or none to resume.
        onto: Option<PathBuf>,
        /// Whether the user has agreed to lose what the drive holds.
        confirmed: bool,
        /// None keeps the present limit.
        rate: Option<u64>,
    },
    Fail {
        /// A member's number or serial number.
        member: String,
        /// The same text as an absolute path, in case it names a drive.
        path: PathBuf,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Answer {
    /// The request is done, and this is how the array stands.
    Status(Box<Report>),
    Scrubbed(Findings),
    /// Nothing was done, because the rebuild's target holds this.
    WouldDestroy(String),
}

impl Answer {
    pub fn into_report(self) -> Outcome<Report> {
        match self {
            Self::Status(report) => Ok(*report),
            other => Err(other.unexpected()),
        }
    }

    pub fn unexpected(&self) -> Failure {
        Failure::Device(format!(
            "the server gave an answer that does not fit ({self:?}): use its release of shingle"
        ))
    }
}

/// What a scrub found. Its fields are the JSON keys.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Findings {
    pub errors_found: u64,
    pub errors_repaired: u64,
    pub suspect_ranges: Vec<Extent>,
    pub complete: bool,
}

/// Bytes of the volume.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Extent {
    pub offset: u64,
    pub length: u64,
}
