//! What can be asked of an open array, in this process or through the control socket.
//!
//! A server may be older than its client. It refuses a request that it does not know, but ignores a
//! field that it does not know, so what must not be ignored gets a request of its own.

use std::ops::Range;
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
        /// Start over, instead of going on where the last scrub stopped.
        #[serde(default)]
        restart: bool,
    },
    Rebuild {
        /// An absolute path, or none to resume.
        onto: Option<PathBuf>,
        /// Whether the user has agreed to lose what the drive holds.
        confirmed: bool,
        /// None keeps the present limit.
        rate: Option<u64>,
    },
    RebuildSeveral {
        onto: Vec<PathBuf>,
        confirmed: bool,
        rate: Option<u64>,
    },
    Fail(MemberName),
    /// Accepts the blocks that may be old.
    Acknowledge,
    ZeroLost,
    Replace {
        member: MemberName,
        onto: PathBuf,
        manner: Manner,
    },
    Reshape {
        change: Change,
        manner: Manner,
    },
    Upgrade,
    /// A scrub that does that too.
    RewriteChecksums {
        rate: u64,
    },
    Pause,
    Resume {
        rate: Option<u64>,
    },
    Cancel {
        rate: Option<u64>,
    },
}

impl Request {
    pub fn writes(&self) -> bool {
        match self {
            Self::Status => false,
            Self::Replace { manner, .. } | Self::Reshape { manner, .. } => !manner.dry_run,
            _ => true,
        }
    }
}

/// A member as the user named it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MemberName {
    /// Its number or serial number.
    pub member: String,
    /// The same text as an absolute path, in case it names a drive.
    pub path: PathBuf,
}

/// What `array add`, `remove` or `grow` asks for. See [`shingle_driver::Reshape`].
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Change {
    /// Absolute paths.
    pub add: Vec<PathBuf>,
    pub remove: Option<MemberName>,
    pub parity: Option<usize>,
    pub keep_size: bool,
    pub use_all: bool,
}

/// How data is to be moved.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Manner {
    /// Only answer with a forecast.
    pub dry_run: bool,
    /// Whether the user has agreed to lose what the new drives hold.
    pub confirmed: bool,
    /// None keeps the limit of a move that is under way.
    pub rate: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Answer {
    /// The request is done, and this is how the array stands.
    Status(Box<Report>),
    Scrubbed(Findings),
    /// Nothing was done, because the rebuild's target holds this.
    WouldDestroy(String),
    /// The same for several drives, with what each holds.
    WouldErase(Vec<(PathBuf, String)>),
    Forecast(Forecast),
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
    #[serde(default)]
    pub lost_ranges: Vec<Extent>,
    pub complete: bool,
}

/// What a change would come to. Its fields are the JSON keys.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Forecast {
    pub present_capacity_bytes: u64,
    pub capacity_bytes: u64,
    pub parity: usize,
    pub bytes_to_move: u64,
    pub unused_bytes: Option<u64>,
}

/// Bytes of the volume.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Extent {
    pub offset: u64,
    pub length: u64,
}

impl From<&Range<u64>> for Extent {
    fn from(range: &Range<u64>) -> Self {
        Self {
            offset: range.start,
            length: range.end - range.start,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// These lines were said by the first release, whose servers may still be running.
    #[test]
    fn the_first_releases_messages_are_still_understood_and_sent() {
        for line in [
            r#""status""#,
            r#"{"rebuild":{"onto":"/new","confirmed":false,"rate":null}}"#,
            r#"{"fail":{"member":"1","path":"/1"}}"#,
        ] {
            let request: Request = serde_json::from_str(line).unwrap();
            assert_eq!(serde_json::to_string(&request).unwrap(), line);
        }
        let scrub = r#"{"scrub":{"rewrite_parity":false,"rate":0}}"#;
        serde_json::from_str::<Request>(scrub).unwrap();
        for line in [
            r#"{"status":{"state":"clean","members":[{"slot":0}],
                "rejected":[{"path":"d","kind":"stale","reason":"r"}]}}"#,
            r#"{"scrubbed":{"errors_found":0,"errors_repaired":0,"suspect_ranges":[],"complete":true}}"#,
            r#"{"would_destroy":"data"}"#,
        ] {
            serde_json::from_str::<Answer>(line).unwrap();
        }
    }
}
