//! The report page: one file, with no script and nothing to fetch.

use super::Figure;
use super::chart::{self, Bar, Line};
use super::text::{self, Table};
use crate::Result;
use crate::results::{Measurement, Report, Window};

const HEAD: &str = r#"<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.45 sans-serif; color: #111; background: #fff; max-width: 1320px; margin: 2em auto; padding: 0 1em }
.warnings { color: #9a3b00 }
h1, li, code { overflow-wrap: anywhere }
h1 { font-size: 1.5em }
h2 { font-size: 1.1em; margin: 1.6em 0 .4em }
section { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25em .9em; text-align: right; border-bottom: 1px solid #ddd; white-space: nowrap }
th:first-child, td:first-child { text-align: left; padding-left: 0 }
.words th, .words td { text-align: left; white-space: normal }
svg { max-width: 100%; height: auto; margin: 1em 1em 0 0; vertical-align: top }
</style>
"#;

fn escape(text: &str) -> String {
    let text = text.replace('&', "&amp;").replace('"', "&quot;");
    text.replace('<', "&lt;").replace('>', "&gt;")
}

/// Wraps each text, escaped, in a tag.
pub(crate) fn tagged(tag: &str, texts: &[String]) -> String {
    let wrap = |text: &String| format!("<{tag}>{}</{tag}>", escape(text));
    texts.iter().map(wrap).collect()
}

pub(crate) fn table(table: &Table) -> String {
    let tags = std::iter::once("th").chain(std::iter::repeat("td"));
    let rows = tags.zip(&table.rows);
    let rows = rows.map(|(tag, row)| format!("<tr>{}</tr>", tagged(tag, row)));
    format!(
        "<h2>{}</h2>\n<section><table{}>\n{}\n</table></section>",
        escape(&table.title),
        if table.text_columns > 1 {
            " class=\"words\""
        } else {
            ""
        },
        rows.collect::<Vec<_>>().join("\n")
    )
}

/// A value that holds through each window, against the part of the requests done or the time.
fn steps(
    m: &Measurement,
    by_time: bool,
    value: impl Fn(&Window) -> Option<f64>,
) -> Vec<(f64, f64)> {
    let mut points = Vec::new();
    let mut start = 0.0;
    for (index, window) in m.timeline.iter().enumerate() {
        let done = 100.0 * (index + 1) as f64 / m.timeline.len() as f64;
        let end = if by_time { window.seconds } else { done };
        points.extend(value(window).iter().flat_map(|&y| [(start, y), (end, y)]));
        start = end;
    }
    points
}

fn charts(report: &Report) -> Result<Vec<String>> {
    let timing = text::timing(report);
    let results = || report.results.iter();
    let plain = |title: &str, unit: &str, value: fn(&Measurement) -> f64| {
        let bar = |(label, m): (String, &Measurement)| Bar::new(label, vec![value(m)]);
        chart::bars(
            title,
            unit,
            &[],
            &[],
            &text::labelled(report)
                .into_iter()
                .map(bar)
                .collect::<Vec<_>>(),
        )
    };
    let mut charts = vec![
        chart::amplification(report)?,
        plain(
            &format!("I/O time ({timing})"),
            "seconds",
            Measurement::seconds,
        )?,
        plain("GC count", "collections", |m| m.gc_count as f64)?,
        plain(&format!("99th percentile latency ({timing})"), "ms", |m| {
            m.latency_ms.p99
        })?,
    ];
    if results().any(|m| m.energy_joules.is_some()) {
        let power = |m: &Measurement| Line {
            name: m.scheme.clone(),
            points: steps(m, false, |window| window.watts),
        };
        let lines: Vec<Line> = results().map(power).collect();
        charts.push(chart::lines(
            "Power (modelled)",
            ("% of the requests", &[]),
            "watts",
            &lines,
        )?);
    }
    for m in results() {
        let load = |disk: usize| Line {
            name: format!("disk {disk}"),
            points: steps(m, true, |w| Some(100.0 * w.disk_shares.get(disk)?)),
        };
        charts.push(chart::lines(
            &format!("Load per disk: {}", m.scheme),
            (&format!("seconds ({timing})"), &[]),
            "% of the bytes",
            &(0..m.disks.len()).map(load).collect::<Vec<_>>(),
        )?);
    }
    Ok(charts)
}

pub(crate) fn pictures(figures: &[Figure]) -> Result<String> {
    let pictures = figures
        .iter()
        .map(Figure::svg)
        .collect::<Result<String>>()?;
    Ok(format!("<div>{pictures}</div>\n"))
}

/// What was replayed, the warnings and the tables.
pub(super) fn summary(report: &Report) -> String {
    let warnings = (report.trace.warnings.iter().cloned()).chain(crate::fair::warnings(report));
    let warnings: Vec<String> = warnings
        .map(|warning| format!("Warning: {warning}"))
        .collect();
    format!(
        "<ul>{}</ul>\n<ul class=\"warnings\">{}</ul>\n{}\n",
        tagged("li", &text::description(report)),
        tagged("li", &warnings),
        text::tables(report).each_ref().map(table).join("\n"),
    )
}

pub(crate) fn document(title: &str, command: &str, body: &str) -> String {
    format!(
        "{HEAD}<title>{0}</title>\n<h1>{0}</h1>\n<p>Shingle {1}: <code>{2}</code></p>\n{body}</html>\n",
        escape(title),
        env!("CARGO_PKG_VERSION"),
        escape(command),
    )
}

/// Renders a report. `command` says how it was made, so that a reader can make it again.
pub fn page(report: &Report, command: &str) -> Result<String> {
    let body = format!(
        "{}<h2>Charts</h2>\n{}",
        summary(report),
        charts(report)?.concat()
    );
    Ok(document(
        &format!("Shingle replay: {}", report.trace.name),
        command,
        &body,
    ))
}
