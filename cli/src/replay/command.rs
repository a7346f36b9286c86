//! `shingle replay`.

use std::path::PathBuf;

use serde::Serialize;
use shingle_driver::Scheme;
use shingle_replay::fair;
use shingle_replay::output::{self, chart, text};
use shingle_replay::results::{Measurement, Report, Settings};
use shingle_replay::trace::Trace;
use shingle_replay::workload::Workload;

use super::files::PendingFile;
use super::flags::{ReadOptionsFlags, SettingsFlags, WorkloadFlags};
use super::progress::Bars;
use super::rig::{CACHE_SSDS, Design, Scratch};
use crate::arrays::parameters::Parameters;
use crate::failure::{Failure, Outcome};
use crate::say;

#[derive(Debug, clap::Args)]
#[allow(clippy::struct_excessive_bools, reason = "these are flags")]
pub struct Replay {
    /// A trace file, plain or packed with gzip, xz or zstd; `-` for standard input
    #[arg(required_unless_present = "workload", conflicts_with = "workload")]
    trace: Option<PathBuf>,
    /// The schemes to compare, or `all`
    #[arg(long, value_name = "A,B", value_delimiter = ',', value_parser = parse_schemes,
          default_value = "smr-raid5,ft-raid,log,raid5,ft-pack")]
    scheme: Vec<Schemes>,
    /// Drives in each array
    #[arg(long, value_name = "N", default_value_t = 5,
          value_parser = clap::value_parser!(u8).range(2..=32))]
    disks: u8,
    /// Start from an unwritten volume instead of a full one
    #[arg(long)]
    empty: bool,
    /// Give SSDs to every scheme that runs on them, as ha-raid always has
    #[arg(long)]
    ssd: bool,
    /// Keep the write cache of praid5 or raid5 on a mirrored pair of emulated SSDs
    #[arg(long)]
    cache_ssd: bool,
    /// Run on these scratch drives and measure the time. DESTROYS what they hold
    #[arg(long, value_name = "DEV,DEV", value_delimiter = ',', num_args = 1..,
          conflicts_with_all = ["disks", "ssd", "cache_ssd", "queue_depth"])]
    drives: Vec<PathBuf>,
    /// Overwrite the scratch drives without asking
    #[arg(long)]
    yes: bool,
    /// Print CSV instead of tables
    #[arg(long)]
    csv: bool,
    /// Also write a page of charts
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    /// Also write the chart of write amplification alone
    #[arg(long, value_name = "FILE.svg")]
    chart: Option<PathBuf>,
    #[command(flatten)]
    settings: SettingsFlags,
    #[command(flatten)]
    reading: ReadOptionsFlags,
    #[command(flatten)]
    load: WorkloadFlags,
    #[command(flatten)]
    parameters: Parameters,
}

#[derive(Clone, Debug)]
struct Schemes(Vec<Scheme>);

fn parse_schemes(name: &str) -> Result<Schemes, String> {
    if name.trim().eq_ignore_ascii_case("all") {
        return Ok(Schemes(Scheme::all().collect()));
    }
    let scheme = name.parse::<Scheme>().map_err(|error| error.to_string())?;
    Ok(Schemes(vec![scheme]))
}

/// A report as `--json` prints it.
#[derive(Serialize)]
struct Warned<'a> {
    #[serde(flatten)]
    report: &'a Report,
    warnings: Vec<String>,
}

/// This process's command, as a shell would take it.
fn command_line() -> String {
    let quoted = |word: std::ffi::OsString| {
        let word = word.to_string_lossy();
        let plain = |c: char| c.is_alphanumeric() || "-_.,/=:%+@".contains(c);
        if !word.is_empty() && word.chars().all(plain) {
            return word.into_owned();
        }
        format!("'{}'", word.replace('\'', r"'\''"))
    };
    let words: Vec<String> = std::env::args_os().skip(1).map(quoted).collect();
    format!("shingle {}", words.join(" "))
}

/// Prints one JSON object.
pub fn print_json(value: &impl Serialize) -> Outcome {
    print(&serde_json::to_string_pretty(value).map_err(Failure::device)?)
}

fn print(text: &str) -> Outcome {
    say!("{}", text.strip_suffix('\n').unwrap_or(text));
    Ok(())
}

impl Replay {
    pub fn run(&self, json: bool) -> Outcome {
        if json && self.csv {
            return Err(Failure::usage("choose one of --json and --csv"));
        }
        let pending = |path: &Option<PathBuf>, extensions: &[&str]| {
            let file = path.as_ref().map(|path| PendingFile::new(path, extensions));
            file.transpose()
        };
        let page = pending(&self.report, &["html", "htm"])?;
        let picture = pending(&self.chart, &["svg"])?;
        let trace = match &self.trace {
            Some(path) => Trace::open(path, &self.reading.clone().into(), &Bars)?,
            None => Workload::from(self.load.clone()).generate()?,
        };
        let settings = Settings::from(self.settings.clone());
        if settings.pace {
            trace.check_times()?;
        }
        for warning in &trace.summary().warnings {
            log::warn!("{warning}");
        }
        let report = Report {
            results: self.measure(&trace, &settings)?,
            trace: trace.summary().clone(),
            settings,
        };
        let warnings = fair::warnings(&report);
        // A closed pipe must not cost the files, nor a full disk the results.
        let printed = match (json, self.csv) {
            (true, _) => print_json(&Warned {
                report: &report,
                warnings: [&report.trace.warnings[..], &warnings].concat(),
            }),
            (_, true) => print(&output::csv(&report)?),
            _ => print(&text::render(&report)),
        };
        for warning in warnings.iter().filter(|_| printed.is_ok()) {
            log::warn!("{warning}");
        }
        if let Some(page) = page {
            page.write(&output::page(&report, &command_line())?)?;
        }
        if let Some(picture) = picture {
            picture.write(&chart::amplification(&report)?)?;
        }
        printed
    }

    fn measure(&self, trace: &Trace, settings: &Settings) -> Outcome<Vec<Measurement>> {
        let designs = self.designs(trace, settings.copies)?;
        if !self.drives.is_empty() {
            let scratch = Scratch::claim(&self.drives, &designs, self.yes)?;
            let replay = |design| scratch.replay(design, trace, settings);
            return designs.iter().map(replay).collect();
        }
        Ok(fair::compare_with_flushes(
            trace, &designs, settings, &Bars,
        )?)
    }

    fn designs(&self, trace: &Trace, copies: u64) -> Outcome<Vec<Design>> {
        let schemes: Vec<Scheme> = self.scheme.iter().flat_map(|s| s.0.clone()).collect();
        let disks = match self.drives.len() {
            0 => self.disks.into(),
            1 => return Err(Failure::usage("--drives needs at least two drives")),
            given => given,
        };
        let mut given = self.parameters.options(1);
        given.cache_devices = self.cache_ssd.into();
        let mut unused = given.unused_by(schemes[0]);
        unused.retain(|flag| schemes.iter().all(|&s| given.unused_by(s).contains(flag)));
        for flag in unused {
            let flag = if flag == "cache" { "cache-ssd" } else { flag };
            log::warn!("--{flag} means nothing to these schemes and is ignored");
        }
        let has_choice = |scheme: &Scheme| scheme.parities().count() > 1;
        let design = |scheme: &Scheme| {
            let summary = trace.summary();
            let mut design = Design::new(*scheme, disks, &self.parameters, summary, copies)?;
            design.empty = self.empty;
            design.ssd |= self.ssd;
            let options = &mut design.options;
            if self.cache_ssd && options.cache_bytes.is_some() {
                options.cache_devices = CACHE_SSDS;
            }
            // In a mixed list, --parity is meant for the schemes that offer a choice.
            if !has_choice(scheme) && schemes.iter().any(has_choice) {
                options.parity = None;
            }
            Ok(design)
        };
        let mut designs = schemes.iter().map(design).collect::<Outcome<Vec<_>>>()?;
        fair::equalise_buffers(&mut designs, &(&self.parameters).into());
        Ok(designs)
    }
}
