//! Commands for arrays. The work on an open array is done by the server.

mod asking;
mod create;
mod demo;
mod dump;
mod iostat;
mod labels;
mod locate;
mod lost;
mod manage;
mod members;
mod meter;
pub mod parameters;
mod relabel;
mod repair;
mod reshape;
mod serve;
mod status;
mod stop;
mod wipe;

use std::path::PathBuf;

use crate::failure::Outcome;
use crate::manpages;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Show the whole story on temporary emulated drives
    Demo,
    /// Create, check and repair arrays
    #[command(subcommand)]
    Array(Box<ArrayCommand>),
    /// Serve an array as a block device until SIGTERM
    Serve(Box<serve::Serve>),
    /// Print a completion script for a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Write the man pages into a directory
    Man {
        /// Where the pages go
        #[arg(value_name = "DIR")]
        directory: PathBuf,
    },
}

#[derive(Debug, clap::Subcommand)]
pub enum ArrayCommand {
    /// Format drives as an array
    ///
    /// Host-managed drives get the scheme `log`, which needs only the drives. Give large ones two parities:
    ///
    /// shingle array create --parity 2 --name archive /dev/sd[b-f]
    #[allow(
        clippy::doc_markdown,
        rustdoc::broken_intra_doc_links,
        reason = "this is the command's help"
    )]
    Create(Box<create::Create>),
    /// Show an array's health and what to do next, or a line for every array; never writes
    Status(status::Status),
    /// Show the rates and latencies of a served array and of each member
    Iostat(iostat::Iostat),
    /// Tell which files the lost ranges hold
    Lost(lost::Lost),
    /// List the arrays on this machine's drives; never writes
    Scan(status::Scan),
    /// Tell where a member's drive sits, and light its bay
    Locate(locate::Locate),
    /// Print a member's label as udev's properties
    #[command(hide = true)]
    Udev(locate::Udev),
    /// Check parity and checksums, and repair what can be
    Scrub(manage::Scrub),
    /// Rebuild a missing member onto a drive
    Rebuild(manage::Rebuild),
    /// Move a member to a new drive, without giving up redundancy
    Replace(reshape::Replace),
    /// Add drives, and grow the volume
    Add(reshape::Add),
    /// Empty a member and let its drive go
    Remove(reshape::Remove),
    /// Take up room that is not yet used, or change the parity
    Grow(reshape::Grow),
    /// Halt the change under way, also over a restart
    Pause(reshape::Pause),
    /// Go on with the change under way
    Resume(reshape::Steer),
    /// Call off the change under way, and go back to the earlier drives, size and parity
    Cancel(reshape::Steer),
    /// Drop a member, as if its drive had died
    Fail(manage::Fail),
    /// Accept that the last writes before a crash are missing, and let the volume be read as it is
    Acknowledge(manage::Acknowledge),
    /// Stop an array's server for good, and delete its ublk device
    Stop(stop::Stop),
    /// Take a log array from format 3 to format 4, for good
    Upgrade(relabel::Upgrade),
    /// Give an array that is not running a name or a new UUID
    Relabel(relabel::Relabel),
    /// Make drives that no running array uses count as blank
    Wipe(wipe::Wipe),
    /// Bring back a log array whose superblocks or map are gone, from its segments
    Repair(repair::Repair),
    /// Print an array's metadata as JSON; never writes
    Dump(dump::Dump),
}

impl Command {
    /// `definition` gives the whole command line, for the man pages and completions.
    pub fn run(self, json: bool, definition: fn() -> clap::Command) -> Outcome {
        match self {
            Self::Demo => demo::run(json),
            Self::Array(command) => match *command {
                ArrayCommand::Create(create) => create.run(json),
                ArrayCommand::Status(status) => status.run(json),
                ArrayCommand::Iostat(iostat) => iostat.run(json),
                ArrayCommand::Lost(lost) => lost.run(json),
                ArrayCommand::Scan(scan) => scan.run(json),
                ArrayCommand::Locate(locate) => locate.run(json),
                ArrayCommand::Udev(udev) => udev.run(),
                ArrayCommand::Scrub(scrub) => scrub.run(json),
                ArrayCommand::Rebuild(rebuild) => rebuild.run(json),
                ArrayCommand::Replace(replace) => replace.run(json),
                ArrayCommand::Add(add) => add.run(json),
                ArrayCommand::Remove(remove) => remove.run(json),
                ArrayCommand::Grow(grow) => grow.run(json),
                ArrayCommand::Pause(pause) => pause.run(json),
                ArrayCommand::Resume(steer) => steer.resume(json),
                ArrayCommand::Cancel(steer) => steer.cancel(json),
                ArrayCommand::Upgrade(upgrade) => upgrade.run(json),
                ArrayCommand::Relabel(relabel) => relabel.run(json),
                ArrayCommand::Wipe(wipe) => wipe.run(json),
                ArrayCommand::Fail(fail) => fail.run(json),
                ArrayCommand::Acknowledge(acknowledge) => acknowledge.run(json),
                ArrayCommand::Stop(stop) => stop.run(json),
                ArrayCommand::Repair(repair) => repair.run(json),
                ArrayCommand::Dump(dump) => dump.run(),
            },
            Self::Serve(serve) => serve.run(json),
            Self::Completions { shell } => manpages::print_completions(shell, definition()),
            Self::Man { directory } => manpages::write_pages(&directory, definition()),
        }
    }
}
