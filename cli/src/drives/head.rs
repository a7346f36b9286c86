//! `shingle head`.

use std::time::Duration;

use serde_json::json;
use zbc_sys::{Access, HeadId, HeadState, Lba, SenseCode, ZoneFilter};

use super::device::Dev;
use super::guard::Consent;
use super::{Device, confirm};
use crate::failure::Outcome;
use crate::say;

/// A drive may answer only when it is done, and a timeout would reset it half-way.
const REMOVAL_SECONDS: u32 = 86_400;
const POLL: Duration = Duration::from_secs(5);

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Take a head of a zoned drive out of use for good; its zones go offline with their data
    Remove(Remove),
}

#[derive(Debug, clap::Args)]
#[command(mut_arg("timeout", |it| it.help("How long a real drive is given for each command [default: 86400]")))]
pub struct Remove {
    #[command(flatten)]
    dev: Dev,
    /// The head's number, as `shingle health` gives it
    #[arg(long, value_name = "N")]
    head: u32,
    #[command(flatten)]
    consent: Consent,
}

impl Command {
    pub fn run(self, json: bool) -> Outcome {
        let Self::Remove(Remove { dev, head, consent }) = self;
        let device = (dev.with_default_timeout(REMOVAL_SECONDS)).open(Access::Exclusive)?;
        let (drive, name) = (&device.drive, device.path.display());
        let failed = |error| device.failure(error);
        if !drive.info().model.is_zoned() || !drive.can_remove_heads().map_err(failed)? {
            return Err(device.failure(
                "it cannot remove a head and keep its addresses, which takes a zoned drive with REMOVE ELEMENT AND MODIFY ZONES",
            ));
        }
        let state = state_of(&device, head)?;
        if ![HeadState::Removing, HeadState::Removed].contains(&state) {
            consent.check_membership(&device)?;
            // Even a blank drive loses room that it never gets back.
            let danger = format!(
                "this removes head {head} of {name}, which is {state}: its zones and their data are lost for good"
            );
            confirm(&danger, consent.yes)?;
            drive.remove_head(HeadId(head)).map_err(failed)?;
        }
        let mut state = state_of(&device, head)?;
        if state == HeadState::Removing {
            log::warn!("waiting for {name}, which goes on if this command is interrupted");
        }
        while state == HeadState::Removing {
            std::thread::sleep(POLL);
            state = state_of(&device, head)?;
        }
        if state != HeadState::Removed {
            return Err(device.failure(format_args!(
                "the removal did not succeed, and head {head} is {state}; replace the drive"
            )));
        }
        let count = |filter| drive.count_zones(Lba(0), filter).map_err(failed);
        let (offline, all) = (count(ZoneFilter::Offline)?, count(ZoneFilter::All)?);
        if json {
            say!(
                "{}",
                json!({ "head": head, "offline_zones": offline, "zone_count": all })
            );
        } else {
            say!("{name}: head {head} is removed, and {offline} of {all} zones are offline");
        }
        Ok(())
    }
}

fn state_of(device: &Device, id: u32) -> Outcome<HeadState> {
    let heads = match device.drive.heads() {
        Err(error)
            if error
                .sense()
                .is_some_and(|it| it.code() == SenseCode::REMOVING_HEAD) =>
        {
            return Ok(HeadState::Removing);
        }
        heads => heads.map_err(|error| device.failure(error))?,
    };
    let found = heads.iter().find(|head| head.id == HeadId(id));
    found.map(|head| head.state).ok_or_else(|| {
        device.failure(format_args!(
            "it has no head {id}; `shingle health --json` lists its heads"
        ))
    })
}
