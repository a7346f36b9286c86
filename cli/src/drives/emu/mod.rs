//! `shingle emu`.

mod create;
mod fault;
mod run;

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde_json::json;
use shingle_emulator::Emulator;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use zbc_sys::Access;

use super::device::{Problem, check_unused};
use crate::failure::{Failure, Outcome};
use crate::say;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Make an emulated drive in a sparse file, or on a disk or partition
    Create(create::Create),
    /// Present an emulated drive to the kernel as a SCSI disk, until SIGTERM. Needs root
    Attach {
        /// An emulator image, or a disk holding one
        path: PathBuf,
        /// Present it write-protected, and change no byte of the image
        #[arg(long)]
        read_only: bool,
    },
    /// Run a program to which emulated drives are SCSI devices. Needs no root
    Run(run::Run),
    /// Add a fault to an emulated drive, also while it is in use; list or clear its faults
    Fault(fault::Inject),
}

impl Command {
    pub fn run(self, json: bool) -> Outcome {
        match self {
            Self::Create(command) => command.run(json),
            Self::Attach { path, read_only } => attach(&path, read_only, json),
            Self::Run(command) => command.run(),
            Self::Fault(command) => command.run(json),
        }
    }
}

/// An impossible request is bad usage; anything else is the device's failure.
fn failure(path: &Path, error: shingle_emulator::Error) -> Failure {
    match error {
        shingle_emulator::Error::Config(problem) => Failure::Usage(problem),
        other => Problem::from(other).at(path).into(),
    }
}

fn open_image(path: &Path, read_only: bool) -> Outcome<Emulator> {
    if let Ok(metadata) = fs::metadata(path)
        && !read_only
    {
        check_unused(path, &metadata).map_err(|problem| problem.at(path))?;
    }
    let access = if read_only {
        Access::ReadOnly
    } else {
        Access::Exclusive
    };
    Emulator::open(path, access).map_err(|error| failure(path, error))
}

fn attach(path: &Path, read_only: bool, json: bool) -> Outcome {
    const SIGNAL_POLL: Duration = Duration::from_millis(50);
    let emulator = open_image(path, read_only)?;
    let failed = |error: &dyn std::fmt::Display| {
        Failure::device(format_args!("{}: {error}", path.display()))
    };
    emulator.drive().map_err(|error| failed(&error))?;
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGTERM, SIGINT, SIGHUP] {
        signal_hook::flag::register(signal, stop.clone()).map_err(Failure::device)?;
    }
    let attached = emulator.attach().map_err(|error| failed(&error))?;
    if json {
        say!(
            "{}",
            json!({ "sg": attached.sg_node(), "disk": attached.disk_node() })
        );
    } else {
        // One write, so that a reader who leaves after the first line does not end the command.
        let disk = attached
            .disk_node()
            .map(|node| format!("\n{}", node.display()));
        let nodes = format!(
            "{}{}\n",
            attached.sg_node().display(),
            disk.unwrap_or_default()
        );
        std::io::Write::write_all(&mut std::io::stdout(), nodes.as_bytes())
            .map_err(Failure::Output)?;
    }
    while attached.is_serving() && !stop.load(Ordering::Relaxed) {
        std::thread::sleep(SIGNAL_POLL);
    }
    attached.detach().map_err(|error| failed(&error))
}
