//! `array locate`, and what udev is told of a member.

use std::path::{Path, PathBuf};

use serde_json::json;
use shingle_driver::identify;

use super::members::Members;
use super::status::inspect;
use crate::control::Key;
use crate::drives::{Access, Bay, Link};
use crate::failure::{Failure, Outcome};
use crate::say;

#[derive(Debug, clap::Args)]
pub struct Locate {
    /// The member to find: its number, serial number or drive
    #[arg(long)]
    member: String,
    /// Switch its light off
    #[arg(long)]
    off: bool,
    #[command(flatten)]
    members: Members,
}

impl Locate {
    pub fn run(&self, json: bool) -> Outcome {
        let (text, key) = (self.member.as_str(), Key::of_drive(self.member.as_ref()));
        let mut members = inspect(&self.members)?.members;
        members.retain(|member| {
            let own = member
                .path
                .as_deref()
                .and_then(|it| Key::of_drive(it.as_ref()));
            text.parse() == Ok(member.slot)
                || member.serial.as_deref() == Some(text)
                || (key.is_some() && own == key)
        });
        let [member] = &members[..] else {
            return Err(Failure::Usage(format!(
                "`{text}` does not name one member: give a number, serial number or drive from `shingle array status`"
            )));
        };
        let bay = Bay::of(Path::new(member.disk.as_deref().unwrap_or_default()));
        let switched = bay.light(!self.off).transpose().map_err(|error| {
            Failure::Device(format!(
                "the light of {member} cannot be switched: {error}. That takes root"
            ))
        })?;
        let light = switched.map(|()| if self.off { "off" } else { "on" });
        if json {
            let mut found = json!(member);
            found["light"] = json!(light);
            say!("{found:#}");
            return Ok(());
        }
        let facts = [&member.disk, &member.model, &member.bay]
            .into_iter()
            .flatten();
        say!(
            "{}",
            facts.fold(member.to_string(), |text, fact| text + ", " + fact)
        );
        match light {
            Some(light) => say!("Its light is {light}."),
            None => {
                say!("The kernel knows no enclosure with a light for it: go by its serial number.");
            }
        }
        Ok(())
    }
}

#[derive(Debug, clap::Args)]
pub struct Udev {
    #[arg(value_name = "DEV")]
    drive: PathBuf,
}

impl Udev {
    pub fn run(&self) -> Outcome {
        let (link, path) = (Link::default(), &self.drive);
        let device = link.open_member(path, Access::ReadOnly)?;
        let label = identify(&device.drive).map_err(|error| device.failure(error))?;
        let label = label.ok_or_else(|| device.failure("it is not a member of any array"))?;
        say!("ID_FS_USAGE=raid\nID_FS_TYPE=shingle_raid_member");
        // Neither has a character that udev would encode.
        let name = label.name.map(|it| ("LABEL", it.to_string()));
        for (key, value) in name.into_iter().chain([("UUID", label.uuid.to_string())]) {
            say!("ID_FS_{key}={value}\nID_FS_{key}_ENC={value}");
        }
        Ok(())
    }
}
