//! `array status` and `scan`, which never write.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::PathBuf;

use clap::builder::Resettable::Reset;
use serde::Serialize;
use serde_json::json;
use shingle_driver::{Array, Health};

use super::labels;
use super::members::{Members, Purpose};
use crate::control::{Circumstances, Extent, Remote, Report, prometheus};
use crate::drives::{Link, holder};
use crate::failure::{Failure, Outcome};
use crate::say;
use crate::server::disks;
use crate::size::format_size;

const NONE_FOUND: &str = "No array found. With -v, the drives that could not be read are named.";

#[derive(Debug, clap::Args)]
#[command(mut_arg("drives", |it| it.required_unless_present(Reset)))]
#[command(mut_arg("scan", |it| it.requires(Reset)))]
pub struct Status {
    /// Print Prometheus text
    #[arg(long)]
    prometheus: bool,
    /// Exit with 1 unless nothing needs doing
    #[arg(long)]
    check: bool,
    #[command(flatten)]
    members: Members,
}

impl Status {
    pub fn run(&self, json: bool) -> Outcome {
        if json && self.prometheus {
            return Err(Failure::usage("choose one of --json and --prometheus"));
        }
        let (reports, failures) = self.gather()?;
        let printed = if self.prometheus {
            let unreachable: Vec<_> = failures.iter().filter_map(|it| it.0.clone()).collect();
            writeln!(io::stdout(), "{}", prometheus(&reports, &unreachable))
                .map_err(Failure::Output)
        } else if self.members.means_all() {
            print_list(&reports, &failures, json)
        } else {
            reports.iter().try_for_each(|report| print(report, json))
        };
        if let Some((_, failure)) = failures
            .into_iter()
            .next()
            .filter(|_| self.check || !self.members.means_all())
        {
            return Err(failure);
        }
        let needs_attention =
            |it: &&Report| self.check && !(it.state == "clean" && it.next_steps.is_empty());
        if let Some(report) = reports.iter().find(needs_attention) {
            let (uuid, condition) = (&report.uuid, report.condition());
            return Err(Failure::Device(format!(
                "array {uuid} needs attention: {condition}. {}",
                report.next_steps.join(" ")
            )));
        }
        printed
    }

    fn gather(&self) -> Outcome<(Vec<Report>, Vec<Unreachable>)> {
        let (mut reports, mut failures) = (Vec::new(), Vec::new());
        let mut add = |members: &Members| match inspect(members) {
            Ok(report) => reports.push(report),
            Err(failure) => failures.push((members.designation(), failure)),
        };
        if !self.members.means_all() {
            add(&self.members);
            return Ok((reports, failures));
        }
        self.members.each_array()?.values().for_each(add);
        // A server also knows of an array on images, and of one whose drives are gone.
        if self.members.scans_machine() {
            for report in Remote::all_reports() {
                failures.retain(|it| it.0.as_ref() != Some(&report.uuid));
                if reports.iter().all(|it| it.uuid != report.uuid) {
                    reports.push(report);
                }
            }
        }
        reports.sort_by(|one, other| one.uuid.cmp(&other.uuid));
        Ok((reports, failures))
    }
}

/// An array that gave no report: its UUID or name if that is known, and why.
type Unreachable = (Option<String>, Failure);

fn print_list(reports: &[Report], failures: &[Unreachable], json: bool) -> Outcome {
    if json {
        let failures = failures
            .iter()
            .map(|(uuid, failure)| json!({ "uuid": uuid, "problem": failure.to_string() }));
        say!(
            "{:#}",
            json!({ "arrays": reports, "unreadable": failures.collect::<Vec<_>>() })
        );
        return Ok(());
    } else if reports.is_empty() && failures.is_empty() {
        say!("{NONE_FOUND}");
    }
    for report in reports {
        say!("{}", report.summary());
    }
    for (uuid, failure) in failures {
        say!(
            "{}  cannot be read: {failure}",
            uuid.as_deref().unwrap_or_default()
        );
    }
    Ok(())
}

/// Asks the process that has the array open, or else the drives.
pub fn inspect(members: &Members) -> Outcome<Report> {
    // A process that ends while it is asked leaves the drives to tell, as does one that will not answer.
    let ask = |remote: Remote| {
        Some(remote.status()).filter(|it| it.is_ok() || (remote.obeys() && remote.is_there()))
    };
    if let Some(mut report) = members.remote()?.and_then(ask).transpose()? {
        let drives = report.members.iter().filter_map(|it| it.path.clone());
        let drives = drives.collect::<Vec<_>>().join(" ");
        let note = |path: &PathBuf| {
            format!(
                "{} is not in use as a member. The drives are: {drives}",
                path.display()
            )
        };
        report.notes.extend(members.unused().map(note));
        return Ok(report);
    }
    let drives = members.open(Purpose::Inspect)?;
    let status = Array::inspect(&disks(&drives), &members.options(Purpose::Inspect));
    let mut status = status.map_err(Failure::device)?;
    let holder = drives.iter().find_map(|it| holder(&it.device.path));
    if holder.is_some() {
        status.needs_recovery = false;
        status.state = if status.state == Health::Dirty {
            Health::Clean
        } else {
            status.state
        };
    }
    let circumstances = Circumstances {
        running: holder.is_some(),
        unlisted: members.unlisted(&status),
        ..Circumstances::default()
    };
    let mut report = Report::new(&status, &circumstances);
    report.pid = holder.map(|it| it.as_raw().cast_unsigned());
    report.notes.extend(holder.map(|pid| format!(
"Process {pid} holds the drives, and does not answer this user. This is what the drives say, \
which may be behind. `shingle serve --status-group` lets other users ask."
)));
    Ok(report)
}

#[derive(Debug, clap::Args)]
pub struct Scan {
    /// Directories of images to scan instead of the machine's drives
    #[arg(value_name = "DIR")]
    directories: Vec<PathBuf>,
    #[command(flatten)]
    link: Link,
}

/// An array as a scan sees it. Its fields are the JSON keys.
#[derive(Serialize)]
struct Sighting {
    uuid: String,
    name: Option<String>,
    scheme: String,
    member_count: usize,
    drives: Vec<String>,
}

impl Scan {
    pub fn run(&self, json: bool) -> Outcome {
        let mut arrays = BTreeMap::new();
        for (path, label) in labels::scan(&self.directories, self.link)? {
            let array = arrays.entry(label.uuid).or_insert_with(|| Sighting {
                uuid: label.uuid.to_string(),
                name: label.name.map(|it| it.to_string()),
                scheme: label.scheme,
                member_count: label.members,
                drives: Vec::new(),
            });
            array.drives.push(path.display().to_string());
        }
        let arrays: Vec<_> = arrays.into_values().collect();
        if json {
            say!("{:#}", json!({ "arrays": arrays }));
            return Ok(());
        }
        if arrays.is_empty() {
            say!("{NONE_FOUND}");
        }
        for array in arrays {
            let (count, drives) = (array.member_count, array.drives.join(" "));
            let name = array.name.map(|it| format!("  {it}")).unwrap_or_default();
            say!(
                "{}{name}  {} of {count}  {drives}",
                array.uuid,
                array.scheme
            );
        }
        Ok(())
    }
}

pub fn print(report: &Report, json: bool) -> Outcome {
    if json {
        say!("{:#}", json!(report));
    } else {
        say!("{report}");
    }
    Ok(())
}

/// Prints how the array stands after data was moved, which is no success if any is lost.
pub fn print_outcome(report: &Report, json: bool) -> Outcome {
    let printed = print(report, json);
    refuse_losses(&report.lost_ranges).and(printed)
}

pub fn refuse_losses(ranges: &[Extent]) -> Outcome {
    if ranges.is_empty() {
        return Ok(());
    }
    Err(Failure::Device(format!(
        "the work is done, but {} of the volume are lost: `shingle array lost` names the files, \
         which must be restored from a backup",
        format_size(ranges.iter().map(|range| range.length).sum())
    )))
}
