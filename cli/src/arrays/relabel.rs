//! `array upgrade` and `relabel`, which change an array's format, name or UUID.

use shingle_driver::{Array, ArrayName};

use super::asking::Errand;
use super::members::{Members, Purpose};
use super::status::{inspect, print};
use crate::control::Request;
use crate::drives::confirm;
use crate::failure::{Failure, Outcome};
use crate::server::disks;

#[derive(Debug, clap::Args)]
pub struct Upgrade {
    /// Do not ask, although there is no way back
    #[arg(long, short)]
    yes: bool,
    #[command(flatten)]
    members: Members,
}

impl Upgrade {
    pub fn run(&self, json: bool) -> Outcome {
        let before = inspect(&self.members)?;
        if before.scheme == "log" && before.format == Some(3) {
            let danger =
                "earlier releases of Shingle cannot open format 4, and there is no way back";
            confirm(danger, self.yes)?;
            if self.yes {
                log::warn!("{danger}");
            }
        }
        print(
            &Errand::plain("Upgrading", &Request::Upgrade, &self.members)?.into_report()?,
            json,
        )
    }
}

#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("label").required(true).multiple(true))]
pub struct Relabel {
    /// A name that can stand for the array's UUID
    #[arg(long, group = "label")]
    name: Option<ArrayName>,
    /// Make a copy an array of its own. It keeps no name unless --name gives it one
    #[arg(long, group = "label", conflicts_with = "uuid")]
    new_uuid: bool,
    #[command(flatten)]
    members: Members,
}

impl Relabel {
    pub fn run(&self, json: bool) -> Outcome {
        if self.members.remote()?.is_some() {
            return Err(Failure::device(
                "the array is running, and its server goes by its UUID and name: `shingle array stop` it first",
            ));
        }
        let drives = self.members.open(Purpose::Write)?;
        let mut relabel = shingle_driver::Relabel::default();
        (relabel.name, relabel.new_uuid) = (self.name.clone(), self.new_uuid);
        let options = self.members.options(Purpose::Write);
        Array::relabel(&disks(&drives), &options, &relabel).map_err(Failure::device)?;
        drives
            .into_iter()
            .for_each(|it| it.device.announce_change());
        print(&inspect(&self.members)?, json)
    }
}
