//! `array replace`, `add`, `remove` and `grow`, and `pause`, `resume` and `cancel` for them, on an array that is served or at rest.

use std::path::PathBuf;

use serde_json::json;

use super::asking::{Errand, absolute, all_absolute, member_name};
use super::manage::parse_rate;
use super::members::Members;
use super::status::{print, print_outcome};
use crate::control::{Answer, Change, Forecast, Manner, Request};
use crate::failure::Outcome;
use crate::say;
use crate::size::format_size;

#[derive(Debug, clap::Args)]
pub struct Replace {
    /// The member to replace: its number, serial number or drive
    #[arg(long)]
    member: String,
    /// The drive that takes its place
    #[arg(long, value_name = "NEW")]
    onto: PathBuf,
    #[command(flatten)]
    moving: Moving,
}

#[derive(Debug, clap::Args)]
pub struct Add {
    /// A drive to add; give it once for each
    #[arg(long, value_name = "NEW", required = true)]
    drive: Vec<PathBuf>,
    #[command(flatten)]
    grow: Grow,
}

#[derive(Debug, clap::Args)]
pub struct Grow {
    /// Change how many drives the array can lose, to 1 or 2
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=2))]
    parity: Option<u8>,
    /// Leave the volume as large as it is, so that a drive can be removed later
    #[arg(long)]
    keep_size: bool,
    /// From now on use all of unequal drives, as far as parity allows
    #[arg(long)]
    use_all: bool,
    #[command(flatten)]
    moving: Moving,
}

#[derive(Debug, clap::Args)]
pub struct Remove {
    /// The member to empty: its number, serial number or drive
    #[arg(long)]
    member: String,
    #[command(flatten)]
    moving: Moving,
}

/// What the commands that move data have in common.
#[derive(Debug, clap::Args)]
struct Moving {
    /// Print the resulting size and the data to be moved, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Move at most this much a second; 0 lifts the limit of a move that is under way
    #[arg(long, value_name = "SIZE", value_parser = parse_rate)]
    rate: Option<u64>,
    /// Destroy what a new drive holds without asking
    #[arg(long, short)]
    yes: bool,
    #[command(flatten)]
    members: Members,
}

#[derive(Debug, clap::Args)]
pub struct Pause {
    #[command(flatten)]
    members: Members,
}

/// `resume` and `cancel`.
#[derive(Debug, clap::Args)]
pub struct Steer {
    /// Move at most this much a second; 0 lifts the limit
    #[arg(long, value_name = "SIZE", value_parser = parse_rate)]
    rate: Option<u64>,
    #[command(flatten)]
    members: Members,
}

impl Pause {
    pub fn run(&self, json: bool) -> Outcome {
        print(
            &Errand::plain("Pausing", &Request::Pause, &self.members)?.into_report()?,
            json,
        )
    }
}

impl Steer {
    pub fn resume(&self, json: bool) -> Outcome {
        self.run(&Request::Resume { rate: self.rate }, json)
    }

    pub fn cancel(&self, json: bool) -> Outcome {
        self.run(&Request::Cancel { rate: self.rate }, json)
    }

    fn run(&self, request: &Request, json: bool) -> Outcome {
        print_outcome(
            &Errand::plain("Moving", request, &self.members)?.into_report()?,
            json,
        )
    }
}

impl Replace {
    pub fn run(&self, json: bool) -> Outcome {
        let (member, onto) = (member_name(&self.member)?, absolute(&self.onto)?);
        let request = |manner| Request::Replace {
            member: member.clone(),
            onto: onto.clone(),
            manner,
        };
        (self.moving).run(std::slice::from_ref(&self.onto), &request, json)
    }
}

impl Add {
    pub fn run(&self, json: bool) -> Outcome {
        self.grow.with(&self.drive, json)
    }
}

impl Grow {
    pub fn run(&self, json: bool) -> Outcome {
        self.with(&[], json)
    }

    fn with(&self, newcomers: &[PathBuf], json: bool) -> Outcome {
        let change = Change {
            add: all_absolute(newcomers)?,
            remove: None,
            parity: self.parity.map(usize::from),
            keep_size: self.keep_size,
            use_all: self.use_all,
        };
        self.moving.reshape(newcomers, &change, json)
    }
}

impl Remove {
    pub fn run(&self, json: bool) -> Outcome {
        let change = Change {
            remove: Some(member_name(&self.member)?),
            ..Change::default()
        };
        self.moving.reshape(&[], &change, json)
    }
}

impl Moving {
    fn reshape(&self, newcomers: &[PathBuf], change: &Change, json: bool) -> Outcome {
        let request = |manner| Request::Reshape {
            change: change.clone(),
            manner,
        };
        self.run(newcomers, &request, json)
    }

    fn run(
        &self,
        newcomers: &[PathBuf],
        request: &dyn Fn(Manner) -> Request,
        json: bool,
    ) -> Outcome {
        let errand = Errand {
            verb: "Moving",
            newcomers,
            yes: self.yes,
            request: &|confirmed| {
                request(Manner {
                    dry_run: self.dry_run,
                    confirmed,
                    rate: self.rate,
                })
            },
        };
        match errand.run(&self.members)? {
            Answer::Forecast(forecast) => print_forecast(&forecast, json),
            answer => print_outcome(&answer.into_report()?, json),
        }
    }
}

fn print_forecast(forecast: &Forecast, json: bool) -> Outcome {
    if json {
        say!("{:#}", json!(forecast));
        return Ok(());
    }
    let (before, after) = (forecast.present_capacity_bytes, forecast.capacity_bytes);
    let size = if before == after {
        format!("stay at {}", format_size(before))
    } else {
        format!(
            "grow from {} to {}",
            format_size(before),
            format_size(after)
        )
    };
    say!(
        "The volume would {size}, with a parity of {}.",
        forecast.parity
    );
    say!(
        "About {} would be moved.",
        format_size(forecast.bytes_to_move)
    );
    if let Some(unused @ 1..) = forecast.unused_bytes {
        let unused = format_size(unused);
        say!("{unused} of the larger drives would stay unused: see --use-all.");
    }
    say!("Nothing was changed.");
    Ok(())
}
