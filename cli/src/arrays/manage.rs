//! `array scrub`, `rebuild`, `fail` and `acknowledge`, on an array that is served or at rest.

use std::path::PathBuf;

use serde_json::json;

use super::asking::{Errand, all_absolute, member_name};
use super::members::Members;
use super::status::{print, print_outcome, refuse_losses};
use crate::control::{Answer, Findings, Request};
use crate::failure::{Failure, Outcome};
use crate::say;
use crate::size::parse_size;

/// Ranges of each kind that are printed as text.
const LISTED_RANGES: usize = 20;

#[derive(Debug, clap::Args)]
pub struct Scrub {
    /// Read at most this much a second
    #[arg(long, value_name = "SIZE", value_parser = parse_rate)]
    rate: Option<u64>,
    /// Where data and parity disagree and nothing tells which is wrong, take the data as right
    #[arg(long)]
    rewrite_parity: bool,
    /// Start over, instead of going on where the last scrub stopped
    #[arg(long)]
    restart: bool,
    /// After an upgrade, write anew the data that has the old checksums
    #[arg(long, conflicts_with = "rewrite_parity")]
    rewrite_checksums: bool,
    #[command(flatten)]
    members: Members,
}

impl Scrub {
    pub fn run(&self, json: bool) -> Outcome {
        let rate = self.rate.unwrap_or(0);
        let request = if self.rewrite_checksums {
            Request::RewriteChecksums { rate }
        } else {
            Request::Scrub {
                rewrite_parity: self.rewrite_parity,
                rate,
                restart: self.restart,
            }
        };
        match Errand::plain("Scrubbing", &request, &self.members)? {
            Answer::Scrubbed(findings) => print_findings(&findings, json),
            other => Err(other.unexpected()),
        }
    }
}

fn print_findings(findings: &Findings, json: bool) -> Outcome {
    let (found, repaired) = (findings.errors_found, findings.errors_repaired);
    if json {
        say!("{:#}", json!(findings));
    } else {
        say!("Errors found: {found}. Repaired: {repaired}.");
        for (kind, ranges) in [
            ("Suspect", &findings.suspect_ranges),
            ("Lost", &findings.lost_ranges),
        ] {
            for range in ranges.iter().take(LISTED_RANGES) {
                say!("{kind}: {} bytes at byte {}", range.length, range.offset);
            }
            if ranges.len() > LISTED_RANGES {
                say!("--json lists all {} ranges.", ranges.len());
            }
        }
    }
    if !findings.complete {
        return Err(Failure::device(
            "the scrub was stopped: run it again to go on from there",
        ));
    }
    refuse_losses(&findings.lost_ranges)?;
    if repaired < found {
        return Err(Failure::device(
            "not every error could be repaired: restore the suspect ranges from a backup, or, \
             if their data is right, scrub again with --rewrite-parity",
        ));
    }
    Ok(())
}

#[derive(Debug, clap::Args)]
pub struct Rebuild {
    /// A drive to take a missing member's place, given once for each. Without it, resume a rebuild, or
    /// let a drive that was away catch up
    #[arg(long, value_name = "NEW")]
    onto: Vec<PathBuf>,
    /// Write at most this much a second; 0 lifts a running rebuild's limit
    #[arg(long, value_name = "SIZE", value_parser = parse_rate)]
    rate: Option<u64>,
    /// Destroy what NEW holds without asking
    #[arg(long, short)]
    yes: bool,
    #[command(flatten)]
    members: Members,
}

impl Rebuild {
    pub fn run(&self, json: bool) -> Outcome {
        let (onto, rate) = (all_absolute(&self.onto)?, self.rate);
        let errand = Errand {
            verb: "Rebuilding",
            newcomers: &self.onto,
            yes: self.yes,
            request: &|confirmed| match onto.clone() {
                onto if onto.len() > 1 => Request::RebuildSeveral {
                    onto,
                    confirmed,
                    rate,
                },
                mut onto => Request::Rebuild {
                    onto: onto.pop(),
                    confirmed,
                    rate,
                },
            },
        };
        print_outcome(&errand.run(&self.members)?.into_report()?, json)
    }
}

#[derive(Debug, clap::Args)]
pub struct Fail {
    /// The member to drop: its number, serial number or drive
    #[arg(long)]
    member: String,
    #[command(flatten)]
    members: Members,
}

impl Fail {
    pub fn run(&self, json: bool) -> Outcome {
        let request = Request::Fail(member_name(&self.member)?);
        print(
            &Errand::plain("Failing", &request, &self.members)?.into_report()?,
            json,
        )
    }
}

#[derive(Debug, clap::Args)]
pub struct Acknowledge {
    #[command(flatten)]
    members: Members,
}

impl Acknowledge {
    pub fn run(&self, json: bool) -> Outcome {
        let answer = Errand::plain("Acknowledging", &Request::Acknowledge, &self.members)?;
        print_outcome(&answer.into_report()?, json)
    }
}

/// Reads a size a second, such as `50M` or `50MiB/s`.
pub fn parse_rate(text: &str) -> Result<u64, String> {
    parse_size(text.strip_suffix("/s").unwrap_or(text))
}
