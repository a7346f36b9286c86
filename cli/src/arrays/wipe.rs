//! `array wipe`.

use std::path::PathBuf;

use serde_json::json;

use crate::drives::{Access, Device, Link, confirm_overwrite};
use crate::failure::Outcome;
use crate::say;

#[derive(Debug, clap::Args)]
pub struct Wipe {
    /// Destroy what the drives hold without asking
    #[arg(long, short)]
    yes: bool,
    /// The drives to wipe
    #[arg(value_name = "DEV", required = true)]
    drives: Vec<PathBuf>,
    #[command(flatten)]
    link: Link,
}

impl Wipe {
    pub fn run(&self, json: bool) -> Outcome {
        let devices = self.link.open_all(&self.drives, Access::Exclusive)?;
        devices.iter().try_for_each(Device::check_wipe)?;
        confirm_overwrite(&devices, self.yes)?;
        devices.iter().try_for_each(Device::wipe)?;
        devices.iter().for_each(Device::announce_change);
        let names: Vec<_> = self
            .drives
            .iter()
            .map(|it| it.display().to_string())
            .collect();
        if json {
            say!("{:#}", json!({ "wiped": names }));
        } else {
            say!("Wiped {}. This is no secure erase.", names.join(", "));
        }
        Ok(())
    }
}
