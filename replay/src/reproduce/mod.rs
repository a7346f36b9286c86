//! The papers' experiments, with each published figure beside ours.

mod ft_raid;
mod ha_raid;
mod loads;
mod praid5;
mod s_raid;

use serde::Serialize;

pub use loads::Loads;

use self::loads::Length;
use crate::Result;
use crate::choice::choice;
use crate::output::text::Table;
use crate::output::{Figure, html};
use crate::progress::Monitor;
use crate::results::Measurement;
use crate::rig::{Design, Hardware, Tuning};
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
    /// The disks that the paper measured, as far as it describes them.
    fn hardware(self) -> Result<Hardware> {
        let text = match self {
            Self::FtRaid => include_str!("../../disks/ft-raid.toml"),
            Self::Praid5 => include_str!("../../disks/praid5.toml"),
            Self::LsRaid => include_str!("../../disks/ls-raid.toml"),
            Self::HaRaid => include_str!("../../disks/ha-raid.toml"),
        };
        Hardware::parse(text, "the paper's disk")
    }

    /// Runs the paper's experiments.
    pub fn run(self, loads: &Loads, monitor: &dyn Monitor) -> Result<Section> {
        let mut section = match self {
            Self::FtRaid => ft_raid::run(loads, monitor),
            Self::Praid5 => praid5::run(loads, monitor),
            Self::LsRaid => s_raid::run(),
            Self::HaRaid => ha_raid::run(loads, monitor),
        }?;
        if !section.synthetic || loads.length != Length::Usual && self != Self::LsRaid {
            section.method += " The causes in the notes were found on the default synthetic loads, \
                and may not hold for these.";
        }
        Ok(section)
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
    /// The paper's figures, drawn from this run.
    pub figures: Vec<Figure>,
    /// The names of those that are also printed as tables.
    #[serde(skip)]
    tabulated: &'static [&'static str],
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
    /// The table of claims, and the notes that it numbers.
    fn verdicts(&self) -> (Table, Vec<&'static str>) {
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
        (table(rows, 4), reasons)
    }

    /// The details, and the figures that are also printed.
    fn tables(&self) -> impl Iterator<Item = Table> {
        let figures = self
            .figures
            .iter()
            .filter(|it| self.tabulated.contains(&it.name.as_str()));
        [table(self.details.clone(), 1)]
            .into_iter()
            .chain(figures.map(Figure::table))
    }

    /// The section as plain tables or as Markdown, without a line end after it.
    pub fn render(&self, markdown: bool) -> String {
        let show = |table: Table| {
            if markdown {
                table.markdown()
            } else {
                table.to_string()
            }
        };
        let (verdicts, reasons) = self.verdicts();
        let heading = if markdown { "### " } else { "" };
        let mut parts = vec![format!(
            "{heading}{}\n\n{}\n{}",
            self.title,
            wrap(&self.method, ""),
            show(verdicts)
        )];
        let numbered = (1..)
            .zip(&reasons)
            .map(|(number, reason)| format!("{number}. {}", wrap(reason, "   ")));
        parts.extend((!reasons.is_empty()).then(|| numbered.collect::<Vec<_>>().join("\n")));
        parts.extend(
            self.tables()
                .map(|table| show(table).trim_start_matches('\n').into()),
        );
        parts.join("\n\n")
    }

    fn html(&self) -> Result<String> {
        let (verdicts, reasons) = self.verdicts();
        Ok(format!(
            "{}{}\n{}\n<ol>{}</ol>\n{}\n{}",
            html::tagged("h1", &row([self.title])),
            html::tagged("p", &row([&self.method])),
            html::table(&verdicts),
            html::tagged("li", &row(reasons)),
            self.tables()
                .map(|table| html::table(&table))
                .collect::<String>(),
            html::pictures(&self.figures)?
        ))
    }
}

/// One page with every section and its figures. `command` says how it was made.
pub fn page(sections: &[Section], command: &str) -> Result<String> {
    let body = sections
        .iter()
        .map(Section::html)
        .collect::<Result<String>>()?;
    Ok(html::document(
        "Shingle: the papers' experiments",
        command,
        &body,
    ))
}

fn table(rows: Vec<Vec<String>>, text_columns: usize) -> Table {
    let title = String::new();
    Table {
        title,
        rows,
        text_columns,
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

/// The same hardware for a load that has only a share of its trace's addresses.
#[allow(clippy::cast_sign_loss, reason = "a share is positive")]
fn shrunk(mut hardware: Hardware, share: f64) -> Hardware {
    let shrink = |bytes: &mut u64| *bytes = (*bytes as f64 * share) as u64;
    shrink(&mut hardware.host_cache_bytes);
    if let Some(disk) = &mut hardware.disk {
        shrink(&mut disk.stroke_bytes);
    }
    hardware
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
