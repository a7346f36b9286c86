//! Results as text, CSV and a page of charts.

pub mod chart;
mod figure;
pub(crate) mod html;
mod study;
mod style;
pub mod text;

pub use figure::{Figure, Series};
pub use html::page;
pub use study::Study;

use crate::results::{Measurement, Report};
use crate::{Error, Result};

/// Keeps a spreadsheet from running a name as a formula.
fn inert(name: &str) -> String {
    let formula = name.trim_start().starts_with(['=', '+', '-', '@']);
    format!("{}{name}", if formula { "'" } else { "" })
}

fn csv_row(report: &Report, m: &Measurement) -> Vec<(&'static str, String)> {
    let optional = |value: Option<f64>| value.map_or_else(String::new, |v| v.to_string());
    let shares = m.disk_shares().into_iter().map(|s| format!("{s:.4}"));
    vec![
        ("trace", inert(&report.trace.name)),
        ("volumes", inert(&report.trace.volumes.join(" "))),
        ("synthetic", report.trace.synthetic.to_string()),
        ("copies", report.settings.copies.to_string()),
        ("scheme", m.scheme.clone()),
        ("user_bytes_written", m.user_bytes_written.to_string()),
        ("media_bytes_written", m.media_bytes_written.to_string()),
        ("write_amplification", optional(m.write_amplification)),
        ("data_bytes_written", m.data_bytes_written.to_string()),
        ("parity_bytes_written", m.parity_bytes_written.to_string()),
        ("gc_bytes_written", m.gc_bytes_written.to_string()),
        (
            "metadata_bytes_written",
            m.metadata_bytes_written.to_string(),
        ),
        ("padding_bytes_written", m.padding_bytes_written.to_string()),
        ("gc_count", m.gc_count.to_string()),
        ("user_bytes_read", m.user_bytes_read.to_string()),
        ("media_bytes_read", m.media_bytes_read.to_string()),
        ("modelled_seconds", optional(m.modelled_seconds)),
        ("measured_seconds", optional(m.measured_seconds)),
        ("latency_mean_ms", m.latency_ms.mean.to_string()),
        ("latency_p50_ms", m.latency_ms.p50.to_string()),
        ("latency_p99_ms", m.latency_ms.p99.to_string()),
        ("latency_p999_ms", m.latency_ms.p999.to_string()),
        ("latency_max_ms", m.latency_ms.max.to_string()),
        ("energy_joules", optional(m.energy_joules)),
        ("drive_profile", m.space.drive_profile.clone()),
        ("raw_bytes", m.space.raw_bytes.to_string()),
        ("usable_bytes", m.space.usable_bytes.to_string()),
        ("usable_fraction", m.space.usable_fraction.to_string()),
        ("buffer_bytes", m.space.buffer_bytes.to_string()),
        ("spare_bytes", m.space.spare_bytes.to_string()),
        ("disk_shares", shares.collect::<Vec<_>>().join(" ")),
        ("buffer_cost_bytes", m.space.buffer_cost_bytes.to_string()),
        ("absorbed_bytes", m.absorbed_bytes.to_string()),
        (
            "write_amplification_with_flushes",
            optional(m.with_flushes.as_ref().and_then(|m| m.write_amplification)),
        ),
    ]
}

fn unwritable(error: impl std::fmt::Display) -> Error {
    Error::Render(format!("cannot make the CSV: {error}"))
}

fn csv_of(rows: Vec<Vec<String>>) -> Result<String> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    for row in rows {
        writer.write_record(row).map_err(unwritable)?;
    }
    let bytes = writer.into_inner().map_err(unwritable)?;
    String::from_utf8(bytes).map_err(unwritable)
}

/// CSV with a header and one row for each scheme.
pub fn csv(report: &Report) -> Result<String> {
    Study::of_traces(vec![report.clone()]).csv()
}
