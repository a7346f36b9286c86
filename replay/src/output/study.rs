//! Several traces, or several values of one parameter, on the same schemes.

use super::{Figure, csv_of, csv_row, html, inert, text};
use crate::Result;
use crate::results::{Measurement, Report};

/// Reports that belong together.
#[derive(Clone, Debug)]
pub struct Study {
    parameter: Option<String>,
    values: Vec<String>,
    reports: Vec<Report>,
}

/// A name for a file, a title, a unit, and the value.
type Measure = (
    &'static str,
    &'static str,
    &'static str,
    fn(&Measurement) -> Option<f64>,
);

const MEASURES: [Measure; 4] = [
    (
        "write-amplification",
        "Write amplification",
        "bytes for each byte",
        |m| m.write_amplification,
    ),
    ("time", "I/O time", "seconds", |m| Some(m.seconds())),
    ("gc-count", "GC count", "collections", |m| {
        Some(m.gc_count as f64)
    }),
    ("latency", "99th percentile latency", "ms", |m| {
        Some(m.latency_ms.p99)
    }),
];

fn file_name(report: &Report) -> String {
    report
        .trace
        .name
        .rsplit('/')
        .next()
        .unwrap_or_default()
        .into()
}

impl Study {
    /// A report for each trace.
    pub fn of_traces(reports: Vec<Report>) -> Self {
        Self {
            parameter: None,
            values: vec![String::new()],
            reports,
        }
    }

    /// For one trace after another, a report for each of a parameter's values.
    pub fn of_sweep(parameter: &str, values: &[String], reports: Vec<Report>) -> Self {
        Self {
            parameter: Some(parameter.into()),
            values: values.into(),
            reports,
        }
    }

    /// The parameter that is swept.
    pub fn parameter(&self) -> Option<&str> {
        self.parameter.as_deref()
    }

    /// Each report, with the parameter's value in it.
    pub fn runs(&self) -> impl Iterator<Item = (Option<&str>, &Report)> {
        let values = self.values.iter().cycle();
        values
            .map(|value| self.parameter().and(Some(value.as_str())))
            .zip(&self.reports)
    }

    fn heading(&self, value: Option<&str>) -> Option<String> {
        Some(format!("With --{} {}", self.parameter()?, value?))
    }

    /// Write amplification, time, GCs and latency: bars by trace, or lines over a sweep's values.
    pub fn figures(&self) -> Vec<Figure> {
        let size = if self.parameter.is_some() {
            self.values.len()
        } else {
            self.reports.len()
        };
        let mut figures = Vec::new();
        for (number, reports) in (1..).zip(self.reports.chunks(size.max(1))) {
            for (name, title, unit, value) in MEASURES {
                let title = match unit {
                    "seconds" | "ms" => format!("{title} ({})", text::timing(&reports[0])),
                    _ => title.into(),
                };
                let mut figure = match self.parameter() {
                    None => {
                        Figure::bars(name, &title, unit, ("trace", reports.iter().map(file_name)))
                    }
                    Some(parameter) => {
                        let title = format!("{title}: {:.36}", file_name(&reports[0]));
                        Figure::bars(
                            &format!("{name}-{number}"),
                            &title,
                            unit,
                            (parameter, &self.values),
                        )
                        .into_lines()
                    }
                };
                for (place, first) in reports[0].results.iter().enumerate() {
                    let values = reports
                        .iter()
                        .map(|report| report.results.get(place).and_then(value));
                    figure = figure.with(&first.scheme, values);
                }
                figures.push(figure);
            }
        }
        figures
    }

    /// Every report for a terminal, without a line end after the last.
    pub fn text(&self) -> String {
        let render = |(value, report)| {
            let heading = self.heading(value).map(|heading| heading + "\n");
            heading.unwrap_or_default() + &text::render(report)
        };
        self.runs().map(render).collect::<Vec<_>>().join("\n\n")
    }

    /// The rows of [`csv`](super::csv) under one header. A sweep adds `parameter` and `value`.
    pub fn csv(&self) -> Result<String> {
        let mut rows = Vec::new();
        for (value, report) in self.runs() {
            for measurement in &report.results {
                let mut cells = csv_row(report, measurement);
                cells.extend(self.parameter().map(|name| ("parameter", inert(name))));
                cells.extend(value.map(|value| ("value", inert(value))));
                if rows.is_empty() {
                    rows.push(cells.iter().map(|(name, _)| (*name).to_owned()).collect());
                }
                rows.push(cells.into_iter().map(|(_, cell)| cell).collect());
            }
        }
        csv_of(rows)
    }

    /// One page with the figures, and then each report's tables. `command` says how it was made.
    pub fn page(&self, command: &str) -> Result<String> {
        let mut body = html::pictures(&self.figures())?;
        for (value, report) in self.runs() {
            let heading = self
                .heading(value)
                .map(|heading| format!(", {}", heading.to_lowercase()));
            body += &html::tagged(
                "h1",
                &[report.trace.name.clone() + &heading.unwrap_or_default()],
            );
            body += &html::summary(report);
        }
        Ok(html::document("Shingle replay", command, &body))
    }
}
