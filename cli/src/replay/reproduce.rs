//! `shingle reproduce`.

use std::path::PathBuf;

use shingle_replay::Choice;
use shingle_replay::reproduce::{Loads, Paper, page};

use super::command::{command_line, print_json};
use super::files::PendingPage;
use super::flags::choices;
use super::progress::Bars;
use crate::failure::{Failure, Outcome};
use crate::say;

#[derive(Debug, clap::Args)]
pub struct Reproduce {
    /// A folder of MSR Cambridge traces as downloaded [default: synthetic loads]
    #[arg(long, value_name = "DIR")]
    traces: Option<PathBuf>,
    /// Run only these papers' experiments
    #[arg(long, value_name = "A,B", value_delimiter = ',', ignore_case = true,
          value_parser = choices::<Paper>())]
    paper: Vec<Paper>,
    /// Requests in each run of a synthetic MSR-like load, copies included [default: what each paper needs]
    #[arg(long, value_name = "N",
          value_parser = clap::value_parser!(u64).range(1000..=100_000_000))]
    requests: Option<u64>,
    /// Make each synthetic load as long as the trace that it imitates
    #[arg(long, conflicts_with = "requests")]
    full: bool,
    /// Print Markdown instead of plain tables
    #[arg(long)]
    markdown: bool,
    /// Also write a page with the papers' figures, and each as SVG and CSV in FILE-figures
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
}

impl Reproduce {
    pub fn run(&self, json: bool) -> Outcome {
        if json && self.markdown {
            return Err(Failure::usage("choose one of --json and --markdown"));
        }
        let report = self.report.as_deref().map(PendingPage::new).transpose()?;
        let loads = if self.full || self.requests.is_some() {
            Loads::new(self.traces.as_deref(), self.requests)?
        } else {
            Loads::usual(self.traces.as_deref())?
        };
        if log::max_level() == log::LevelFilter::Warn {
            // The rebuild experiments fail members on purpose.
            log::set_max_level(log::LevelFilter::Error);
        }
        let mut sections = Vec::new();
        for &paper in Paper::ALL {
            if !self.paper.is_empty() && !self.paper.contains(&paper) {
                continue;
            }
            let section = paper.run(&loads, &Bars)?;
            if !json {
                say!("{}\n", section.render(self.markdown));
            }
            sections.push(section);
        }
        if let Some(report) = report {
            let prefixes: Vec<_> = sections
                .iter()
                .map(|it| format!("{}-", it.paper.name()))
                .collect();
            let figures = (prefixes.iter().zip(&sections)).flat_map(|(prefix, section)| {
                section.figures.iter().map(|it| (prefix.as_str(), it))
            });
            report.write(&page(&sections, &command_line())?, figures)?;
        }
        if json {
            print_json(&serde_json::json!({ "timing": "modelled", "papers": sections }))?;
        }
        Ok(())
    }
}
