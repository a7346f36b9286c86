//! Commands for drives, and what the array commands need to open and guard them.

mod activate;
mod bay;
mod blocks;
pub mod check;
mod clone;
mod contents;
mod device;
mod domains;
mod emu;
mod guard;
mod head;
mod health;
mod holder;
mod machine;
mod map;
mod paths;
mod probe;
mod raw;
mod recovery;
mod wipe;
mod zone;
mod zones;

pub use bay::Bay;
pub use device::{Cause, Device, Link, OpenError, open, open_all, refuse_repeats};
pub use guard::{confirm, confirm_on_terminal, confirm_overwrite};
pub use holder::{holder, kernel_user};
pub use machine::{cached_serial, machine_drives, scsi_disks, sysfs_folder};
pub use paths::{cached_identity, other_paths, shared_device};
pub use zbc_sys::Access;

use std::time::Duration;

use crate::failure::Outcome;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Make, attach and damage emulated drives, or run a program on them
    #[command(subcommand)]
    Emu(emu::Command),
    /// Identify drives; all of the machine's when none is named. Never writes
    Probe(probe::Probe),
    /// Show what drives know of their own state. Never writes, and leaves a sleeping drive asleep
    Health(health::Health),
    /// Show or set how long a drive tries to read a bad block
    RecoveryLimit(recovery::RecoveryLimit),
    /// Remove a bad head
    #[command(subcommand)]
    Head(head::Command),
    /// Test a drive against the standard and Shingle's assumptions, using only its empty zones
    Check(check::Check),
    /// Report a drive's zones
    Zones(zones::Zones),
    /// Report the zone domains of a hybrid drive, and show or change its settings
    Domains(domains::Domains),
    /// Report the realms of a hybrid drive, and the domain in which each is active
    Realms(domains::Realms),
    /// Open, close, finish, reset or sequentialize zones, or convert realms
    #[command(subcommand)]
    Zone(zone::Command),
    /// Copy blocks of a drive to standard output
    Read(blocks::Read),
    /// Write a file to blocks of a drive
    Write(blocks::Write),
    /// Overwrite blocks of a free track
    Ftwrite(blocks::Write),
    /// Send any command block, and decode the answer
    Raw(raw::Raw),
    /// Copy a drive or image with its zones' pointers and conditions, past what cannot be read
    Clone(clone::CloneDrive),
}

impl Command {
    pub fn run(self, json: bool) -> Outcome {
        match self {
            Self::Emu(command) => command.run(json),
            Self::Probe(command) => command.run(json),
            Self::Health(command) => command.run(json),
            Self::RecoveryLimit(command) => command.run(json),
            Self::Head(command) => command.run(json),
            Self::Check(command) => command.run(json),
            Self::Zones(command) => command.run(json),
            Self::Domains(command) => command.run(json),
            Self::Realms(command) => command.run(json),
            Self::Raw(command) => command.run(json),
            Self::Clone(command) => command.run(json),
            Self::Zone(command) => command.run(json),
            Self::Read(command) => command.run(json),
            Self::Write(command) => command.write(json),
            Self::Ftwrite(command) => command.ftwrite(json),
        }
    }
}

/// A parser for an argument that takes one of a few names.
fn one_of<T: Copy + Send + Sync + 'static>(
    choices: impl IntoIterator<Item = (&'static str, T)>,
) -> impl clap::builder::TypedValueParser<Value = T> {
    use clap::builder::{PossibleValuesParser, TypedValueParser};
    let choices: Vec<_> = choices.into_iter().collect();
    PossibleValuesParser::new(choices.iter().map(|choice| choice.0)).try_map(move |name| {
        let found = choices.iter().find(|choice| choice.0 == name);
        found.map(|choice| choice.1).ok_or("unknown name")
    })
}

fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    const DAY: f64 = 86_400.0;
    match text.parse() {
        Ok(seconds) if (0.0..=DAY).contains(&seconds) => Ok(Duration::from_secs_f64(seconds)),
        _ => Err("give a number of seconds, from 0 to 86400"),
    }
}
