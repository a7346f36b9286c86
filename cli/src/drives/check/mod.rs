//! `shingle check`: the guards, progress and printing around the [`suite`].

pub mod suite;
mod text;

use std::io::{IsTerminal, Write};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::json;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use zbc_sys::Access;

use self::suite::Options;
use super::confirm;
use super::device::Dev;
use super::guard::Consent;
use crate::failure::{Failure, Outcome};
use crate::say;

/// An emulator has no cache to outrun, and its image keeps the room that a stream took.
const EMULATED_STREAM: usize = 64 << 20;

#[derive(Debug, clap::Args)]
#[command(mut_arg("yes", |yes| yes.help("Use the empty zones of a drive that holds data, without asking")))]
pub struct Check {
    #[command(flatten)]
    dev: Dev,
    /// Fail on any departure from the standard, even one that Shingle does not depend on
    #[arg(long)]
    strict: bool,
    #[command(flatten)]
    consent: Consent,
}

impl Check {
    pub fn run(self, json: bool) -> Outcome {
        let device = self.dev.open(Access::Exclusive)?;
        self.consent.check_membership(&device)?;
        if !self.consent.yes
            && device.drive.info().model.is_zoned()
            && let Some(contents) = device.contents()?
        {
            let path = device.path.display();
            let danger =
                format!("this writes to the empty zones of {path}, which holds {contents}");
            confirm(&danger, false)?;
        }
        let mut options = Options {
            both_protocols: !self.dev.names_protocol(),
            strict: self.strict,
            ..Options::default()
        };
        if device.emulator.is_some() {
            options.stream_bytes = EMULATED_STREAM;
        }
        for signal in [SIGTERM, SIGINT, SIGHUP] {
            signal_hook::flag::register(signal, options.stop.clone()).map_err(Failure::device)?;
        }
        let report = suite::examine(&device.drive, &device.transport, &options, &mut progress())
            .map_err(|error| device.failure(error))?;

        let kernel = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
        let (version, kernel) = (env!("CARGO_PKG_VERSION"), kernel.trim());
        let printed = || -> Outcome {
            if json {
                let mut object = json!(report);
                (object["version"], object["kernel"]) = (version.into(), kernel.into());
                say!("{object}");
                return Ok(());
            }
            say!("shingle {version} check, on Linux {kernel}");
            text::print(&report)
        };
        let printed = printed();
        // The path stays out of this message too, since it may hold the serial number.
        match report.first_failure() {
            Some(cause) => Err(Failure::Device(format!(
                "the drive failed the check: {cause}"
            ))),
            None => printed,
        }
    }
}

/// A bar on a terminal, and otherwise a line for each check, on standard error.
fn progress() -> impl FnMut(&str, usize, usize) {
    let bar = ProgressBar::no_length().with_finish(ProgressFinish::AndClear);
    if let Ok(style) = ProgressStyle::with_template("{bar:30} {pos}/{len} {msg}") {
        bar.set_style(style);
    }
    move |name, done, total| {
        bar.set_length(total as u64);
        bar.set_position(done as u64);
        bar.set_message(name.to_owned());
        if !std::io::stderr().is_terminal() {
            // Progress that cannot be shown is no reason to stop.
            let _ = writeln!(std::io::stderr(), "checking {}/{total}: {name}", done + 1);
        }
    }
}
