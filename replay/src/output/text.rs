//! Results as sentences and tables, for the terminal and the page alike.

use std::fmt;

use crate::Choice;
use crate::fair::{FLUSH_EVERY, NOTABLE_SHARE};
use crate::results::{Measurement, PARTS, Report};
use crate::size::{format_duration, format_size};
use crate::trace::{Unit, Units};

const VOLUMES_NAMED: usize = 8;

/// A table whose first row is its header.
pub(crate) struct Table {
    pub title: String,
    pub rows: Vec<Vec<String>>,
    /// How many columns, from the left, hold text and are aligned left.
    pub text_columns: usize,
}

impl Table {
    pub fn markdown(&self) -> String {
        let mut rows = self.rows.clone();
        let rule = |column| {
            if column < self.text_columns {
                "---"
            } else {
                "--:"
            }
            .into()
        };
        rows.insert(1, (0..rows[0].len()).map(rule).collect());
        let lines = rows.iter().map(|row| format!("| {} |", row.join(" | ")));
        format!("{}\n{}", self.title, lines.collect::<Vec<_>>().join("\n"))
    }
}

impl fmt::Display for Table {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = |column: usize| {
            let cells = self.rows.iter().filter_map(|row| row.get(column));
            cells.map(|cell| cell.chars().count()).max().unwrap_or(0)
        };
        write!(out, "{}", self.title)?;
        for row in &self.rows {
            let cells = row.iter().enumerate().map(|(column, cell)| {
                if column < self.text_columns {
                    format!("{cell:<0$}", width(column))
                } else {
                    format!("{cell:>0$}", width(column))
                }
            });
            write!(
                out,
                "\n  {}",
                cells.collect::<Vec<_>>().join("  ").trim_end()
            )?;
        }
        Ok(())
    }
}

/// A number with at least three significant digits, or a dash for none.
pub fn figure(value: impl Into<Option<f64>>) -> String {
    match value.into() {
        None => "-".into(),
        Some(value) if value >= 99.995 => format!("{value:.0}"),
        Some(value) if value >= 1.0 || value == 0.0 => format!("{value:.2}"),
        Some(value) => format!("{value:.3}"),
    }
}

pub(crate) fn percent(fraction: f64) -> String {
    format!("{:.1}%", fraction * 100.0)
}

fn size(bytes: u64) -> String {
    if bytes == 0 {
        "-".into()
    } else {
        format_size(bytes)
    }
}

/// Whether the report's times are `modelled` or `measured`.
pub(super) fn timing(report: &Report) -> &'static str {
    let measured = report.results.iter().any(|m| m.measured_seconds.is_some());
    if measured { "measured" } else { "modelled" }
}

fn reading(units: &Units) -> String {
    let name = |unit: Unit| match unit {
        Unit::Sectors => "512-byte sectors",
        unit => unit.name(),
    };
    let mut parts = vec![if units.offset == units.size {
        format!("offsets and sizes in {}", name(units.size))
    } else {
        format!(
            "offsets in {}, sizes in {}",
            name(units.offset),
            name(units.size)
        )
    }];
    parts.push(units.time.map_or("no times".into(), |unit| {
        format!("times in {}", unit.name())
    }));
    if !units.write_values.is_empty() {
        parts.push(format!("{} for a write", units.write_values.join("/")));
    }
    parts.join(", ")
}

/// Where nothing flushes the trace, a sentence for each scheme that absorbs writes in memory.
pub(super) fn absorption(report: &Report) -> Vec<String> {
    let unflushed = report.trace.flushes == 0 && report.settings.flush_every.is_none();
    let sentence = |m: &Measurement| {
        let share = m
            .per_user_byte(m.absorbed_bytes)
            .filter(|&share| share >= NOTABLE_SHARE)?;
        let remedy = match &m.with_flushes {
            Some(flushed) => format!(
                "with a flush every {FLUSH_EVERY} writes it is {}",
                figure(flushed.write_amplification)
            ),
            None => "--flush-every shows it with flushes".into(),
        };
        Some(format!(
            "The trace never flushes, so {} absorbed {} of the writes in memory. Its write amplification is {}; {remedy}",
            m.scheme,
            percent(share),
            figure(m.write_amplification)
        ))
    };
    report
        .results
        .iter()
        .filter(|_| unflushed)
        .filter_map(sentence)
        .collect()
}

/// Each run with its label. A run with flushes follows the one without.
pub(super) fn labelled(report: &Report) -> Vec<(String, &Measurement)> {
    let mut runs = Vec::new();
    for m in &report.results {
        runs.push((m.scheme.clone(), m));
        runs.extend(
            m.with_flushes
                .as_deref()
                .map(|flushed| (format!("{}, flushed", m.scheme), flushed)),
        );
    }
    runs
}

/// What was replayed and how, a sentence a line.
pub(super) fn description(report: &Report) -> Vec<String> {
    let Report {
        trace, settings, ..
    } = report;
    let format = trace.format.map(|f| format!(" ({})", f.name()));
    let mut lines = vec![
        format!(
            "{}{}: {} requests, {} of them writes of {} in all",
            trace.name,
            format.unwrap_or_default(),
            trace.requests,
            trace.writes,
            format_size(trace.bytes_written)
        ),
        format!(
            "Lasts {}{}",
            format_duration(trace.duration),
            trace
                .units
                .as_ref()
                .map_or_else(String::new, |units| format!(
                    ", read with {}",
                    reading(units)
                ))
        ),
        format!(
            "Touches {} of a span of {}{}",
            format_size(trace.touched_bytes),
            format_size(trace.span_bytes),
            if trace.gaps_closed {
                ", with each untouched GiB left out"
            } else {
                ""
            }
        ),
    ];
    let mut list = |label: &str, counts: Vec<(&str, u64)>| {
        let counts = counts.iter().filter(|(_, count)| *count > 0);
        let counts: Vec<String> = counts.map(|(what, n)| format!("{what}: {n}")).collect();
        if !counts.is_empty() {
            lines.push(format!("{label} {}", counts.join(", ")));
        }
    };
    let others = vec![
        ("flushes", trace.flushes),
        ("discards", trace.discards),
        ("zero lengths", trace.zero_length),
        ("times out of order", trace.out_of_order),
    ];
    list("Holds", others);
    list(
        "Skipped lines:",
        trace.skipped.clone().into_iter().collect(),
    );
    if let count @ 2.. = trace.volumes.len() {
        let named = trace.volumes[..count.min(VOLUMES_NAMED)].join("  ");
        let more = if count > VOLUMES_NAMED { "  …" } else { "" };
        lines.push(format!("{count} volumes, side by side: {named}{more}"));
    }
    let mut how = vec![if settings.pace {
        "Issued at the trace's times".into()
    } else {
        format!("Issued back to back at depth {}", settings.queue_depth)
    }];
    how.extend((settings.copies > 1).then(|| format!("{} copies", settings.copies)));
    how.extend(
        settings
            .flush_every
            .map(|n| format!("a flush every {n} writes")),
    );
    how.extend(settings.verify.then(|| "every read verified".into()));
    lines.push(how.join(", "));
    if let Some(first) = report.results.first().filter(|m| m.user_bytes_written > 0) {
        lines.push(format!(
            "The writes come to {} in whole 4 KiB blocks{}, which is what the figures are divided by",
            format_size(first.user_bytes_written),
            if settings.copies > 1 { " and with the copies" } else { "" }
        ));
    }
    lines.extend(absorption(report));
    lines
}

/// The results, a row for each scheme.
pub(super) fn tables(report: &Report) -> [Table; 3] {
    let table = |title: &str, header: &[&str], cells: &dyn Fn(&Measurement) -> Vec<String>| {
        let header = ["scheme"].iter().chain(header).map(|&cell| cell.into());
        let rows = labelled(report).into_iter();
        let rows = rows.map(|(label, m)| [vec![label], cells(m)].concat());
        Table {
            title: title.into(),
            rows: std::iter::once(header.collect()).chain(rows).collect(),
            text_columns: 1,
        }
    };
    let writes = table(
        "Write amplification: bytes written to the drives for each byte of the trace's blocks",
        &[
            &["total"],
            &PARTS[..],
            &["absorbed", "GC count", "trace", "written", "read"],
        ]
        .concat(),
        &|m| {
            let mut cells = vec![figure(m.write_amplification)];
            cells.extend(m.parts().map(figure));
            let absorbed = m
                .per_user_byte(m.absorbed_bytes)
                .filter(|&share| share > 0.0);
            cells.push(absorbed.map_or("-".into(), percent));
            cells.push(m.gc_count.to_string());
            cells.extend(
                [
                    m.user_bytes_written,
                    m.media_bytes_written,
                    m.media_bytes_read,
                ]
                .map(size),
            );
            cells
        },
    );
    let time = table(
        &format!("Time, latency and energy ({})", timing(report)),
        &[
            "seconds", "mean ms", "p50", "p99", "p99.9", "max", "kJ", "watts",
        ],
        &|m| {
            let l = &m.latency_ms;
            let mut cells = [m.seconds(), l.mean, l.p50, l.p99, l.p999, l.max]
                .map(figure)
                .to_vec();
            cells.extend([m.energy_joules.map(|joules| joules / 1e3), m.watts()].map(figure));
            cells
        },
    );
    let space = table(
        "Space and load",
        &[
            "drives",
            "zone",
            "usable",
            "of raw",
            "buffer",
            "its cost",
            "spare",
            "% of the bytes, by disk",
        ],
        &|m| {
            let shares = m.disk_shares().into_iter();
            let shares: Vec<String> = shares.map(|s| format!("{:.0}", s * 100.0)).collect();
            vec![
                format!("{} {}", m.disks.len(), m.space.drive_profile),
                size(m.space.zone_bytes.unwrap_or(0)),
                size(m.space.usable_bytes),
                percent(m.space.usable_fraction),
                size(m.space.buffer_bytes),
                size(m.space.buffer_cost_bytes),
                size(m.space.spare_bytes),
                shares.join(" "),
            ]
        },
    );
    [writes, time, space]
}

/// The whole report for a terminal, without a line end after it.
pub fn render(report: &Report) -> String {
    let tables = tables(report).map(|table| table.to_string());
    format!(
        "{}\n\n{}",
        description(report).join("\n"),
        tables.join("\n\n")
    )
}
