//! `shingle reproduce`: the papers' experiments, with each published figure beside ours.

mod ft_raid;
mod ha_raid;
mod loads;
mod praid5;
mod s_raid;

use std::path::PathBuf;

use serde::Serialize;
use shingle_driver::Scheme;

use super::output::print_json;
use super::output::text::Table;
use super::progress::{Progress, in_parallel};
use super::results::{Measurement, Settings};
use super::rig::Design;
use super::run::emulate;
use super::trace::Trace;
use crate::arrays::parameters::Parameters;
use crate::failure::{Failure, Outcome};
use crate::say;
use loads::Loads;

#[derive(Debug, clap::Args)]
pub struct Reproduce {
    /// A folder of MSR Cambridge traces as downloaded [default: synthetic loads]
    #[arg(long, value_name = "DIR")]
    traces: Option<PathBuf>,
    /// Run only these papers' experiments
    #[arg(long, value_name = "A,B", value_delimiter = ',', ignore_case = true)]
    paper: Vec<Paper>,
    /// Requests in each run of a synthetic MSR-like load, copies included
    #[arg(long, value_name = "N", default_value_t = 1_000_000,
          value_parser = clap::value_parser!(u64).range(1000..=100_000_000))]
    requests: u64,
    /// Make each synthetic load as long as the trace that it imitates
    #[arg(long, conflicts_with = "requests")]
    full: bool,
    /// Print Markdown instead of plain tables
    #[arg(long)]
    markdown: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
enum Paper {
    FtRaid,
    Praid5,
    /// S-RAID and LS-RAID
    #[value(alias = "s-raid")]
    LsRaid,
    HaRaid,
}

/// One paper's experiments.
#[derive(Serialize)]
struct Section {
    paper: Paper,
    title: &'static str,
    /// The set-up, in a few sentences.
    method: String,
    synthetic: bool,
    claims: Vec<Claim>,
    /// The figures behind the claims. The first row is the header.
    details: Vec<Vec<String>>,
}

/// A published figure beside ours.
#[derive(Serialize)]
struct Claim {
    measure: String,
    published: String,
    ours: String,
    /// Whether ours is at least as good; `None` where there is nothing to reach.
    reached: Option<bool>,
    /// Why not, if it is not reached.
    reason: Option<&'static str>,
}

impl Claim {
    fn new(measure: impl Into<String>, published: impl Into<String>, ours: String) -> Self {
        Self {
            measure: measure.into(),
            published: published.into(),
            ours,
            reached: None,
            reason: None,
        }
    }

    fn judged(mut self, reached: bool, otherwise: &'static str) -> Self {
        self.reached = Some(reached);
        self.reason = (!reached).then_some(otherwise);
        self
    }
}

impl Reproduce {
    pub fn run(&self, json: bool) -> Outcome {
        if json && self.markdown {
            return Err(Failure::usage("choose one of --json and --markdown"));
        }
        let loads = Loads::new(
            self.traces.as_deref(),
            (!self.full).then_some(self.requests),
        )?;
        if log::max_level() == log::LevelFilter::Warn {
            // The rebuild experiments fail members on purpose.
            log::set_max_level(log::LevelFilter::Error);
        }
        let mut sections = Vec::new();
        for &paper in <Paper as clap::ValueEnum>::value_variants() {
            if !self.paper.is_empty() && !self.paper.contains(&paper) {
                continue;
            }
            let section = match paper {
                Paper::FtRaid => ft_raid::run(&loads)?,
                Paper::Praid5 => praid5::run(&loads)?,
                Paper::LsRaid => s_raid::run()?,
                Paper::HaRaid => ha_raid::run(&loads)?,
            };
            if !json {
                section.print(self.markdown)?;
            }
            sections.push(section);
        }
        if json {
            print_json(&serde_json::json!({ "timing": "modelled", "papers": sections }))?;
        }
        Ok(())
    }
}

impl Section {
    fn print(&self, markdown: bool) -> Outcome {
        let mut reasons = Vec::new();
        let mut rows = vec![row(["measure", "published", "ours", "reached"])];
        for claim in &self.claims {
            let verdict = match claim.reason {
                Some(reason) => {
                    if !reasons.contains(&reason) {
                        reasons.push(reason);
                    }
                    let number = reasons.iter().take_while(|&&r| r != reason).count() + 1;
                    format!("no ({number})")
                }
                None if claim.reached.is_some() => "yes".into(),
                None => "-".into(),
            };
            rows.push(row([
                &claim.measure,
                &claim.published,
                &claim.ours,
                &verdict,
            ]));
        }
        let show = |rows: Vec<Vec<String>>, text_columns| {
            let table = Table {
                title: String::new(),
                rows,
                text_columns,
            };
            if markdown {
                table.markdown()
            } else {
                table.to_string()
            }
        };
        let heading = if markdown { "### " } else { "" };
        say!(
            "{heading}{}\n\n{}\n{}\n",
            self.title,
            wrap(&self.method, ""),
            show(rows, 4)
        );
        for (number, reason) in (1..).zip(&reasons) {
            let end = if number == reasons.len() { "\n" } else { "" };
            say!("{number}. {}{end}", wrap(reason, "   "));
        }
        say!(
            "{}\n",
            show(self.details.clone(), 1).trim_start_matches('\n')
        );
        Ok(())
    }
}

fn wrap(text: &str, indent: &str) -> String {
    const WIDTH: usize = 96;
    let mut lines: Vec<String> = Vec::new();
    for word in text.split_whitespace() {
        match lines.last_mut() {
            Some(line) if line.len() + word.len() < WIDTH => line.extend([" ", word]),
            _ => lines.push(word.into()),
        }
    }
    lines.join(&format!("\n{indent}"))
}

fn row<T: Into<String>>(cells: impl IntoIterator<Item = T>) -> Vec<String> {
    cells.into_iter().map(Into::into).collect()
}

fn design(
    scheme: &str,
    disks: usize,
    parameters: &Parameters,
    trace: &Trace,
    copies: u64,
) -> Outcome<Design> {
    let scheme: Scheme = scheme.parse().map_err(Failure::usage)?;
    Design::new(scheme, disks, parameters, trace.summary(), copies)
}

/// Runs one trace on several arrays.
fn compare(task: &str, trace: &Trace, runs: &[(Design, Settings)]) -> Outcome<Vec<Measurement>> {
    let progress = Progress::new(task, Some(trace.len() * runs.len() as u64));
    in_parallel(runs, |(design, settings)| {
        emulate(design, trace, settings, &progress)
    })
}

/// A quotient that is 0 where there is nothing to divide by.
fn ratio(part: f64, whole: f64) -> f64 {
    if whole > 0.0 { part / whole } else { 0.0 }
}

/// The least and the greatest.
fn extremes(values: impl IntoIterator<Item = f64>) -> (f64, f64) {
    let widen = |(least, most): (f64, f64), value: f64| (least.min(value), most.max(value));
    values
        .into_iter()
        .fold((f64::INFINITY, f64::NEG_INFINITY), widen)
}

fn between((least, most): (f64, f64), show: fn(f64) -> String) -> String {
    format!("{} to {}", show(least), show(most))
}

/// How much more a ratio is than one, such as `+14.1%`.
fn change(ratio: f64) -> String {
    format!("{:+.1}%", (ratio - 1.0) * 100.0)
}

fn times(ratio: f64) -> String {
    format!("{ratio:.2}×")
}

/// Megabytes of the trace's writes a second.
fn write_rate(measurement: &Measurement) -> f64 {
    ratio(
        measurement.user_bytes_written as f64 / 1e6,
        measurement.seconds(),
    )
}
