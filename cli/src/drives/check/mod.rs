//! `shingle check`: the guards, progress and printing around the [`suite`].

pub mod suite;
mod text;

use std::io::{IsTerminal, Write};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::json;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use zbc_sys::Access;

use self::suite::{Options, power_cycle};
use super::device::Dev;
use super::guard::Consent;
use super::{Device, confirm, one_of};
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
    /// Test a real loss of power instead: run `before`, cut and restore the drive's power, run `after`
    #[arg(long, value_name = "STEP", value_parser = one_of([("before", Step::Before), ("after", Step::After)]))]
    power_cycle: Option<Step>,
    #[command(flatten)]
    consent: Consent,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Step {
    Before,
    After,
}

impl Check {
    pub fn run(self, json: bool) -> Outcome {
        let device = self.dev.open(Access::Exclusive)?;
        self.consent.check_membership(&device)?;
        let (is_zoned, is_second) = (
            device.drive.info().model.is_zoned(),
            self.power_cycle == Some(Step::After),
        );
        if self.power_cycle.is_some() && !is_zoned {
            return Err(device.failure(
                "--power-cycle needs a zoned drive, since it writes only to empty zones",
            ));
        }
        if !self.consent.yes
            && is_zoned
            && !is_second
            && let Some(contents) = device.contents()?
        {
            let path = device.path.display();
            let danger =
                format!("this writes to the empty zones of {path}, which holds {contents}");
            confirm(&danger, false)?;
        }
        if self.power_cycle == Some(Step::Before) {
            return prepare(&device, json);
        }
        let mut options = Options {
            both_protocols: !self.dev.names_protocol(),
            strict: self.strict,
            ..Options::default()
        };
        if device.emulator.is_some() {
            options.stream_bytes = EMULATED_STREAM;
        }
        let report = if is_second {
            power_cycle::examine(&device.drive, &options)
        } else {
            for signal in [SIGTERM, SIGINT, SIGHUP] {
                signal_hook::flag::register(signal, options.stop.clone())
                    .map_err(Failure::device)?;
            }
            suite::examine(&device.drive, &device.transport, &options, &mut progress())
        };
        let report = report.map_err(|error| device.failure(error))?;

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

fn prepare(device: &Device, json: bool) -> Outcome {
    let zones = power_cycle::prepare(&device.drive).map_err(|error| device.failure(error))?;
    let path = device.path.display();
    if json {
        say!("{}", json!({ "zone_starts": zones.map(|start| start.0) }));
    } else if device.emulator.is_some() {
        say!(
            "{path}: the test data is written. Cut the power with `shingle emu fault {path} vanish --seconds 0 --lose-cache`."
        );
    } else {
        say!(
            "{path}: the test data is written. Cut the drive's power now, without stopping it or shutting down, and restore it."
        );
    }
    if !json {
        say!("Then run `shingle check --power-cycle after` on the drive.");
    }
    Ok(())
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
