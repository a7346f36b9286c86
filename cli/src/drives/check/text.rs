//! A check's report as text, to be read or pasted into a bug tracker.

use super::suite::{Identity, Report, Status};
use crate::failure::Outcome;
use crate::say;
use crate::size::format_size;

pub(super) fn print(report: &Report) -> Outcome {
    print_drive(&report.drive)?;
    say!();
    for check in &report.checks {
        let status = match check.status {
            Status::Passed => "ok",
            Status::Warning => "warning",
            Status::Failed => "FAILED",
            Status::Skipped => "skipped",
        };
        let protocol = check
            .protocol
            .as_ref()
            .filter(|_| report.drive.protocols.len() > 1);
        let protocol = protocol
            .map(|protocol| format!(" ({protocol})"))
            .unwrap_or_default();
        let detail = check
            .detail
            .as_ref()
            .map(|detail| format!(": {detail}"))
            .unwrap_or_default();
        say!("  {status:<9} {}{protocol}{detail}", check.name);
    }
    if !report.measurements.is_empty() {
        say!("\n  {:<24}{:>10}{:>10}", "", "measured", "modelled");
    }
    for figure in &report.measurements {
        let name = format!("{}, {}", figure.name, figure.unit);
        say!(
            "  {name:<24}{:>10.1}{:>10.1}",
            figure.measured,
            figure.modelled
        );
    }
    let count = |status| {
        report
            .checks
            .iter()
            .filter(|check| check.status == status)
            .count()
    };
    say!(
        "\n{} ok, {} with warnings, {} failed, {} skipped.",
        count(Status::Passed),
        count(Status::Warning),
        count(Status::Failed),
        count(Status::Skipped)
    );
    if count(Status::Warning) > 0 {
        say!("A warning is a departure from the standard that Shingle does not depend on.");
    }
    for note in &report.notes {
        say!("{note}");
    }
    say!("{}", report.verdict);
    Ok(())
}

fn print_drive(drive: &Identity) -> Outcome {
    let (vendor, product, revision) = (&drive.vendor, &drive.product, &drive.revision);
    say!("  drive     {vendor} {product} {revision}");
    say!(
        "  kind      {}, {}",
        drive.model,
        format_size(drive.capacity_bytes)
    );
    let transfer = format_size(drive.max_transfer_bytes as u64);
    say!(
        "  protocol  {}, up to {transfer} a command",
        drive.protocols.join(" and ")
    );
    let (logical, physical) = (drive.logical_block_size, drive.physical_block_size);
    say!("  blocks    {logical} bytes logical, {physical} physical");
    if let Some(size) = drive.zone_size_bytes.map(format_size) {
        let (count, conventional) = (drive.zone_count, drive.conventional_zones);
        let open = drive
            .max_open_zones
            .map_or("any number".into(), |limit| format!("at most {limit}"));
        say!("  zones     {count} of {size}, {conventional} conventional, {open} open");
        let reads = if drive.unrestricted_reads {
            "unrestricted"
        } else {
            "restricted"
        };
        say!(
            "  features  {reads} reads, {}FTWrite",
            if drive.ftwrite { "" } else { "no " }
        );
    }
    Ok(())
}
