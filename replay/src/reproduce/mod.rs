//! The papers' experiments, with each published figure beside ours.

mod ft_raid;
mod ha_raid;
mod loads;
mod praid5;
mod s_raid;

use serde::Serialize;

pub use loads::Loads;

use crate::Result;
use crate::choice::choice;
use crate::output::text::Table;
use crate::progress::Monitor;
use crate::results::Measurement;
use crate::rig::{Design, Tuning};
use crate::trace::Trace;

choice! {
    /// A paper whose experiments can be run.
    #[non_exhaustive]
    pub enum Paper {
        /// Buffers on free tracks.
        FtRaid = "ft-raid",
        /// Rings behind a persistent cache.
        Praid5 = "praid5",
        /// S-RAID and LS-RAID.
        LsRaid = "ls-raid" | "s-raid",
        /// A moving window for hot blocks.
        HaRaid = "ha-raid",
    }
}

impl Paper {
    /// Runs the paper's experiments.
    pub fn run(self, loads: &Loads, monitor: &dyn Monitor) -> Result<Section> {
        match self {
            Self::FtRaid => ft_raid::run(loads, monitor),
            Self::Praid5 => praid5::run(loads, monitor),
            Self::LsRaid => s_raid::run(),
            Self::HaRaid => ha_raid::run(loads, monitor),
        }
    }
}

/// One paper's experiments.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Section {
    /// The paper.
    pub paper: Paper,
    /// Its schemes, as a heading.
    pub title: &'static str,
    /// The set-up, in a few sentences.
    pub method: String,
    /// Whether the loads were generated.
    pub synthetic: bool,
    /// What the paper reports.
    pub claims: Vec<Claim>,
    /// The figures behind the claims. The first row is the header.
    pub details: Vec<Vec<String>>,
}

/// A published figure beside ours.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Claim {
    /// What is measured.
    pub measure: String,
    /// The paper's figure.
    pub published: String,
    /// This run's figure.
    pub ours: String,
    /// Whether ours is at least as good; `None` where there is nothing to reach.
    pub reached: Option<bool>,
    /// Why not, if it is not reached.
    pub reason: Option<&'static str>,
    /// Why there is no verdict, or what else a reader should know.
    pub note: Option<&'static str>,
}

impl Claim {
    fn new(measure: impl Into<String>, published: impl Into<String>, ours: String) -> Self {
        Self {
            measure: measure.into(),
            published: published.into(),
            ours,
            reached: None,
            reason: None,
            note: None,
        }
    }

    fn noted(mut self, note: &'static str) -> Self {
        self.note = Some(note);
        self
    }

    fn judged(mut self, reached: bool, otherwise: &'static str) -> Self {
        self.reached = Some(reached);
        self.reason = (!reached).then_some(otherwise);
        self
    }
}

impl Section {
    /// The section as plain tables or as Markdown, without a line end after it.
    pub fn render(&self, markdown: bool) -> String {
        let mut reasons = Vec::new();
        let mut rows = vec![row(["measure", "published", "ours", "reached"])];
        for claim in &self.claims {
            let mut verdict = String::from(match claim.reached {
                Some(true) => "yes",
                Some(false) => "no",
                None => "-",
            });
            if let Some(reason) = claim.reason.or(claim.note) {
                if !reasons.contains(&reason) {
                    reasons.push(reason);
                }
                let number = reasons.iter().take_while(|&&r| r != reason).count() + 1;
                verdict = format!("{verdict} ({number})");
            }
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
        let mut parts = vec![format!(
            "{heading}{}\n\n{}\n{}",
            self.title,
            wrap(&self.method, ""),
            show(rows, 4)
        )];
        let numbered = (1..)
            .zip(&reasons)
            .map(|(number, reason)| format!("{number}. {}", wrap(reason, "   ")));
        parts.extend((!reasons.is_empty()).then(|| numbered.collect::<Vec<_>>().join("\n")));
        parts.push(
            show(self.details.clone(), 1)
                .trim_start_matches('\n')
                .into(),
        );
        parts.join("\n\n")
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
    tuning: Tuning,
    trace: &Trace,
    copies: u64,
) -> Result<Design> {
    Design::new(scheme.parse()?, disks, tuning, trace.summary(), copies)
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
