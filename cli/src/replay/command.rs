//! `shingle replay`.

use std::path::PathBuf;

use serde::Serialize;
use shingle_driver::{CreateOptions, Scheme};
use shingle_replay::lab::{Contender, Experiment, Policies};
use shingle_replay::output::{self, Study, chart};
use shingle_replay::results::{Measurement, Report, Settings};
use shingle_replay::rig::Hardware;
use shingle_replay::trace::Trace;
use shingle_replay::{fair, format_size};

use super::files::{PendingFile, PendingPage};
use super::flags::{ReadOptionsFlags, SettingsFlags, WorkloadFlags};
use super::progress::Bars;
use super::rig::{CACHE_SSDS, Design, Scratch};
use super::sweep::Sweep;
use crate::arrays::parameters::Parameters;
use crate::failure::{Failure, Outcome};
use crate::say;
use crate::size::parse_size;

/// After a scheme's name, gives it alone `--fifo-in-place`.
const IN_PLACE: &str = "+in-place";

#[derive(Clone, Debug, clap::Args)]
#[allow(clippy::struct_excessive_bools, reason = "these are flags")]
pub struct Replay {
    /// Trace files, plain or packed with gzip, xz or zstd; `-` for standard input
    #[arg(required_unless_present = "workload", conflicts_with = "workload")]
    trace: Vec<PathBuf>,
    /// The schemes to compare, or `all`. `smr-raid5+in-place` is that scheme with --fifo-in-place
    #[arg(long, value_name = "A,B", value_delimiter = ',', value_parser = parse_schemes,
          default_value = "smr-raid5,ft-raid,log,raid5,ft-pack")]
    scheme: Vec<Schemes>,
    /// Drives in each array
    #[arg(long, value_name = "N", default_value_t = 5,
          value_parser = clap::value_parser!(u8).range(2..=32))]
    pub(super) disks: u8,
    /// Start from an unwritten volume instead of a full one
    #[arg(long)]
    empty: bool,
    /// Give SSDs to every scheme that runs on them, as ha-raid always has
    #[arg(long)]
    ssd: bool,
    /// Keep the write cache of praid5 or raid5 on a mirrored pair of emulated SSDs
    #[arg(long)]
    cache_ssd: bool,
    /// Model time on the disk that this file describes
    #[arg(long, value_name = "FILE.toml")]
    disk: Option<PathBuf>,
    /// Model a write-back page cache of this size in front of the drives
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub(super) host_cache: Option<u64>,
    /// Repeat the replay with one flag at several values, as in buffer=1%,2%,4%
    #[arg(long, value_name = "FLAG=A,B")]
    sweep: Option<Sweep>,
    /// Run on these scratch drives and measure the time. DESTROYS what they hold
    #[arg(long, value_name = "DEV,DEV", value_delimiter = ',', num_args = 1..,
          conflicts_with_all = ["disks", "ssd", "cache_ssd", "disk", "host_cache"])]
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
    pub(super) settings: SettingsFlags,
    #[command(flatten)]
    reading: ReadOptionsFlags,
    #[command(flatten)]
    pub(super) load: WorkloadFlags,
    #[command(flatten)]
    pub(super) parameters: Parameters,
}

/// Schemes, and whether their FIFO buffers update in place.
#[derive(Clone, Debug)]
struct Schemes(Vec<Scheme>, bool);

fn parse_schemes(name: &str) -> Result<Schemes, String> {
    let name = name.trim().to_lowercase();
    if name == "all" {
        return Ok(Schemes(Scheme::all().collect(), false));
    }
    let bare = name.strip_suffix(IN_PLACE);
    let scheme = bare
        .unwrap_or(&name)
        .parse::<Scheme>()
        .map_err(|error| error.to_string())?;
    let mut options = CreateOptions::default();
    options.fifo_in_place = bare.is_some();
    if !options.unused_by(scheme).is_empty() {
        return Err(format!("{scheme} has no FIFO buffer: leave out {IN_PLACE}"));
    }
    Ok(Schemes(vec![scheme], bare.is_some()))
}

/// A report as `--json` prints it.
#[derive(Serialize)]
struct Warned<'a> {
    /// That of the parameter that is swept.
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<&'a str>,
    #[serde(flatten)]
    report: &'a Report,
    disk: Option<String>,
    host_cache_bytes: u64,
    warnings: Vec<String>,
}

/// This process's command, as a shell would take it.
pub fn command_line() -> String {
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
        self.check(json)?;
        let page = self.report.as_deref().map(PendingPage::new).transpose()?;
        let picture = self
            .chart
            .as_ref()
            .map(|path| PendingFile::new(path, &["svg"]))
            .transpose()?;
        let hardware = self
            .disk
            .as_deref()
            .map(Hardware::open)
            .transpose()?
            .unwrap_or_default();
        let commands = self
            .sweep
            .as_ref()
            .map_or_else(|| vec![self.clone()], |it| it.vary(self));
        let reports = self.measure_all(&commands, hardware)?;
        let only = (self.sweep.is_none() && reports.len() == 1).then(|| reports[0].clone());
        let study = match &self.sweep {
            Some(sweep) => Study::of_sweep(sweep.name, &sweep.values, reports),
            None => Study::of_traces(reports),
        };
        // A closed pipe must not cost the files, nor a full disk the results.
        let printed = self.print(&study, &commands, json);
        for (value, report) in study.runs().filter(|_| printed.is_ok()) {
            let run = value.map_or_else(String::new, |value| format!(" at {value}"));
            for warning in fair::warnings(report) {
                match only {
                    Some(_) => log::warn!("{warning}"),
                    None => log::warn!("{}{run}: {warning}", report.trace.name),
                }
            }
        }
        match (page, &only) {
            (Some(page), Some(report)) => {
                page.write(&output::page(report, &command_line())?, [])?;
            }
            (Some(page), None) => {
                let figures = study.figures();
                page.write(
                    &study.page(&command_line())?,
                    figures.iter().map(|it| ("", it)),
                )?;
            }
            (None, _) => {}
        }
        if let Some(picture) = picture {
            picture.write(&match &only {
                Some(report) => chart::amplification(report),
                None => study.figures()[0].svg(),
            }?)?;
        }
        printed
    }

    /// Refuses flags that do not go together, where the parser cannot see it.
    fn check(&self, json: bool) -> Outcome {
        let sweeps = |name| self.sweep.as_ref().is_some_and(|sweep| sweep.name == name);
        let cause = if json && self.csv {
            "choose one of --json and --csv"
        } else if self.sweep.as_ref().is_some_and(Sweep::is_of_load) && !self.trace.is_empty() {
            "that flag shapes a synthetic load: give --workload in place of the trace"
        } else if sweeps("queue-depth") && self.settings.pace {
            "--pace has no queue depth to sweep: leave one of them out"
        } else if (sweeps("disks") || sweeps("host-cache")) && !self.drives.is_empty() {
            "that flag cannot be swept on scratch drives: leave out --drives"
        } else {
            return Ok(());
        };
        Err(Failure::usage(cause))
    }

    fn print(&self, study: &Study, commands: &[Self], json: bool) -> Outcome {
        let disk = self.disk.as_ref().map(|path| path.display().to_string());
        if self.csv {
            return print(&study.csv()?);
        }
        if !json {
            let cache = self
                .host_cache
                .map(|bytes| format!(" behind a host cache of {}", format_size(bytes)));
            if disk.is_some() || cache.is_some() {
                let disk = disk.as_deref().unwrap_or("the default disk");
                say!("Modelled on {disk}{}", cache.unwrap_or_default());
            }
            return print(&study.text());
        }
        let runs = study
            .runs()
            .zip(commands.iter().cycle())
            .map(|((value, report), command)| Warned {
                value,
                report,
                disk: disk.clone(),
                host_cache_bytes: command.host_cache.unwrap_or(0),
                warnings: [report.trace.warnings.clone(), fair::warnings(report)].concat(),
            });
        match (study.parameter(), &runs.collect::<Vec<_>>()[..]) {
            (None, [only]) => print_json(only),
            (sweep, runs) => print_json(&serde_json::json!({ "sweep": sweep, "runs": runs })),
        }
    }

    /// Runs each of `commands` on one trace after another. Bad input is found before any run.
    fn measure_all(&self, commands: &[Self], hardware: Hardware) -> Outcome<Vec<Report>> {
        let open = |path: &PathBuf| Trace::open(path, &self.reading.clone().into(), &Bars);
        let mut traces = self.trace.iter().map(open).collect::<Result<Vec<_>, _>>()?;
        let is_of_load = self.sweep.as_ref().is_some_and(Sweep::is_of_load);
        let loads = if is_of_load { commands } else { &commands[..1] };
        for command in loads.iter().filter(|_| self.trace.is_empty()) {
            traces.push(command.load.generate()?);
        }
        let mut runs = Vec::new();
        for (place, trace) in traces.iter().enumerate() {
            if self.settings.pace {
                trace.check_times()?;
            }
            trace
                .summary()
                .warnings
                .iter()
                .for_each(|warning| log::warn!("{warning}"));
            for command in if is_of_load {
                &commands[place..=place]
            } else {
                commands
            } {
                runs.push((command, trace, command.designs(trace)?));
            }
        }
        commands[0].warn_of_unused_flags();
        let designs: Vec<_> = runs
            .iter()
            .flat_map(|(.., designs)| designs.clone())
            .collect();
        let scratch =
            (!self.drives.is_empty()).then(|| Scratch::claim(&self.drives, &designs, self.yes));
        let scratch = scratch.transpose()?;
        let report = |(command, trace, designs): (&Self, &Trace, Vec<Design>)| {
            Ok(Report {
                results: command.measure(trace, designs, hardware, scratch.as_ref())?,
                trace: trace.summary().clone(),
                settings: command.settings.clone().into(),
            })
        };
        runs.into_iter().map(report).collect()
    }

    fn measure(
        &self,
        trace: &Trace,
        designs: Vec<Design>,
        mut hardware: Hardware,
        scratch: Option<&Scratch>,
    ) -> Outcome<Vec<Measurement>> {
        let settings = Settings::from(self.settings.clone());
        let name = |(scheme, in_place)| format!("{scheme}{}", if in_place { IN_PLACE } else { "" });
        let named = self.schemes().map(name).zip(designs);
        if let Some(scratch) = scratch {
            let replay = |(scheme, design)| {
                Ok(Measurement {
                    scheme,
                    ..scratch.replay(&design, trace, &settings)?
                })
            };
            return named.map(replay).collect();
        }
        hardware.host_cache_bytes = self.host_cache.unwrap_or(0);
        let contenders = named
            .map(|(name, design)| Contender::with_policies(&name, design, Policies::default()));
        Ok(Experiment::new(settings, hardware).compare(
            trace,
            &contenders.collect::<Vec<_>>(),
            &Bars,
        )?)
    }

    /// Each scheme, and whether its name asks for a FIFO buffer that updates in place.
    fn schemes(&self) -> impl Iterator<Item = (Scheme, bool)> {
        self.scheme
            .iter()
            .flat_map(|Schemes(schemes, in_place)| schemes.iter().map(|&it| (it, *in_place)))
    }

    fn warn_of_unused_flags(&self) {
        let mut given = self.parameters.options(1);
        given.cache_devices = self.cache_ssd.into();
        let mut each = self.schemes().map(|(scheme, _)| given.unused_by(scheme));
        let mut unused = each.next().unwrap_or_default();
        each.for_each(|others| unused.retain(|flag| others.contains(flag)));
        for flag in unused {
            let flag = if flag == "cache" { "cache-ssd" } else { flag };
            log::warn!("--{flag} means nothing to these schemes and is ignored");
        }
    }

    fn designs(&self, trace: &Trace) -> Outcome<Vec<Design>> {
        let disks = match self.drives.len() {
            0 => self.disks.into(),
            1 => return Err(Failure::usage("--drives needs at least two drives")),
            given => given,
        };
        let has_choice = |scheme: Scheme| scheme.parities().count() > 1;
        let design = |(scheme, in_place): (Scheme, bool)| {
            let (summary, copies) = (trace.summary(), self.settings.copies);
            let mut design = Design::new(scheme, disks, &self.parameters, summary, copies)?;
            design.empty = self.empty;
            design.ssd |= self.ssd;
            let options = &mut design.options;
            options.fifo_in_place |= in_place;
            if self.cache_ssd && options.cache_bytes.is_some() {
                options.cache_devices = CACHE_SSDS;
            }
            // In a mixed list, --parity is meant for the schemes that offer a choice.
            if !has_choice(scheme) && self.schemes().any(|(other, _)| has_choice(other)) {
                options.parity = None;
            }
            Ok(design)
        };
        let mut designs = self.schemes().map(design).collect::<Outcome<Vec<_>>>()?;
        fair::equalise_buffers(&mut designs, &(&self.parameters).into());
        Ok(designs)
    }
}
