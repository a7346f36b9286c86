//! `array lost`.

use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use rangemap::RangeSet;
use serde_json::json;

use super::asking::Errand;
use super::members::Members;
use super::status::inspect;
use crate::control::{Report, Request};
use crate::drives::confirm;
use crate::failure::{Failure, Outcome};
use crate::filesystems::{Device, Findings, Mount, Placement, Totals, TraceError};
use crate::say;
use crate::size::{format_size, parse_size};

#[derive(Debug, clap::Args)]
pub struct Lost {
    /// A mounted file system on the volume [default: all that lie on its ublk device]
    #[arg(long, value_name = "PATH")]
    mount: Option<PathBuf>,
    /// Where that file system starts in the volume, if that cannot be traced
    #[arg(long, value_name = "BYTES", value_parser = parse_size, requires = "mount")]
    offset: Option<u64>,
    /// Replace with zeros the lost blocks that still fail to read. Nothing tells of the loss afterwards
    #[arg(long, conflicts_with = "mount")]
    zero: bool,
    /// Do that without asking
    #[arg(long, short, requires = "zero")]
    yes: bool,
    #[command(flatten)]
    members: Members,
}

impl Lost {
    pub fn run(&self, json: bool) -> Outcome {
        let report = inspect(&self.members)?;
        if report.state == "failed" || report.may_miss_writes {
            let steps = report.next_steps.join(" ");
            return Err(Failure::Device(format!(
                "what is lost cannot be told yet. {steps}"
            )));
        } else if self.zero {
            return self.zero(&report, json);
        }
        let ranges = report.lost_ranges.iter().filter(|it| it.length > 0);
        let lost: RangeSet<_> = ranges
            .map(|it| it.offset..it.offset.saturating_add(it.length))
            .collect();
        let spooling =
            |error| Failure::Device(format!("cannot use a temporary file: {error}; set TMPDIR"));
        let mut findings = Findings::new().map_err(spooling)?;
        for (mount, placement) in self.file_systems(&report)? {
            let bytes = placement.bytes_in(&lost);
            if !bytes.is_empty()
                && let Err(error) = mount.examine(bytes, &mut findings)
            {
                let remedy = if error.kind() == io::ErrorKind::PermissionDenied {
                    "; run this as root"
                } else {
                    ""
                };
                self.pass_over(&mount, &format_args!("{error}{remedy}"))?;
            }
        }
        let summary = Summary {
            report: &report,
            totals: findings.totals,
        };
        let files = findings.into_files().map_err(spooling)?;
        let mut out = BufWriter::new(io::stdout().lock());
        let printed = if json {
            summary.json(files, &mut out)
        } else {
            summary.text(files, &mut out)
        };
        printed.and_then(|()| out.flush()).map_err(Failure::Output)
    }

    /// Only a file system that was asked for ends the command.
    fn pass_over(&self, mount: &Mount, cause: &dyn std::fmt::Display) -> Outcome {
        let message = format!("cannot look into {}: {cause}", mount.point.display());
        if self.mount.is_some() {
            return Err(Failure::Device(message));
        }
        log::warn!("{message}");
        Ok(())
    }

    fn file_systems(&self, report: &Report) -> Outcome<Vec<(Mount, Placement)>> {
        let node = Device::at(&Path::new("/dev/shingle").join(&report.uuid));
        // Nothing but its size tells which array an NBD client, or a loop device over one, is of.
        let could_be = |it: Device| {
            ["nbd", "loop"]
                .iter()
                .any(|kind| it.name().starts_with(kind))
                && it.size() == report.capacity_bytes
        };
        let is_volume = |it: Device| Some(it) == node || (self.mount.is_some() && could_be(it));
        let mounts = match &self.mount {
            Some(path) => vec![mount_holding(path)?],
            None => Mount::all().map_err(Failure::device)?,
        };
        let mut found = Vec::new();
        for mount in mounts {
            let placement = match self.offset {
                Some(offset) if offset >= report.capacity_bytes => {
                    return Err(Failure::usage("--offset lies beyond the volume's end"));
                }
                Some(offset) => Ok(Placement::from_offset(mount.device, offset)),
                None => Placement::trace(mount.device, &is_volume),
            };
            match placement {
                Ok(placement) if placement.is_elsewhere() && self.mount.is_some() => {
                    return Err(Failure::Usage(format!(
                        "{} cannot be traced to this array: if it lies there, say where it starts with --offset",
                        mount.device
                    )));
                }
                Ok(placement) if placement.is_elsewhere() => {}
                Ok(placement) if mount.is_known() => found.push((mount, placement)),
                Ok(_) => self.pass_over(
                    &mount,
                    &format_args!(
                        "it is {}, and not ext4, XFS or btrfs. {READ_ALL}",
                        mount.kind
                    ),
                )?,
                Err(error @ TraceError::Target(..)) => {
                    self.pass_over(&mount, &format_args!("{error}. {READ_ALL}"))?;
                }
                Err(error) => self.pass_over(
                    &mount,
                    &format_args!("{error}; that needs root, and the package dmsetup"),
                )?,
            }
        }
        Ok(found)
    }

    fn zero(&self, report: &Report, json: bool) -> Outcome {
        let mut left = report.clone();
        if report.lost_bytes() > 0 {
            if let Some(member) = report.members.iter().find(|it| it.state != "active") {
                return Err(Failure::Device(format!(
                    "{member} is not whole, and its drive may still hold the lost data: put it back, or rebuild it first"
                )));
            }
            let users = report
                .clients
                .iter()
                .map(|it| format!(", although the volume is in use ({it})"));
            let danger = format!(
                "this turns up to {} of lost data into zeros, which files and file systems then read without an error{}",
                format_size(report.lost_bytes()),
                users.take(1).collect::<String>()
            );
            confirm(&danger, self.yes)?;
            left = Errand::plain("Zeroing", &Request::ZeroLost, &self.members)?.into_report()?;
        }
        let (cleared, left) = (
            report.lost_bytes().saturating_sub(left.lost_bytes()),
            left.lost_bytes(),
        );
        if json {
            say!(
                "{:#}",
                json!({ "zeroed_bytes": cleared, "lost_bytes": left })
            );
        } else if report.lost_bytes() == 0 {
            say!("Nothing is lost.");
        } else {
            say!(
                "Zeroed {}. Check the file system before you mount it again.",
                format_size(cleared)
            );
        }
        if left > 0 {
            log::warn!(
                "{} that are named as lost can be read, and were left: `shingle array scrub {}` clears them",
                format_size(left),
                report.arguments()
            );
        }
        Ok(())
    }
}

const READ_ALL: &str = "Read every file instead, and note those that fail";

fn mount_holding(path: &Path) -> Outcome<Mount> {
    let refusal = |cause: &dyn std::fmt::Display| {
        Failure::Usage(format!("--mount {}: {cause}", path.display()))
    };
    let mount = Mount::holding(path).map_err(|error| refusal(&error))?;
    mount.ok_or_else(|| refusal(&"no file system of a block device is mounted there"))
}

struct Summary<'a> {
    report: &'a Report,
    totals: Totals,
}

impl Summary<'_> {
    fn unknown(&self) -> u64 {
        let Totals {
            in_files,
            metadata,
            free,
            ..
        } = self.totals;
        self.report
            .lost_bytes()
            .saturating_sub(in_files + metadata + free)
    }

    fn structures_are_hit(&self) -> bool {
        self.totals.metadata > 0 || self.totals.has_read_errors
    }

    fn json(
        &self,
        files: impl Iterator<Item = io::Result<(PathBuf, u64)>>,
        out: &mut impl Write,
    ) -> io::Result<()> {
        if self.structures_are_hit() {
            log::warn!("{KEEP_MOUNTED}");
        }
        let Totals { metadata, free, .. } = self.totals;
        write!(
            out,
            r#"{{"metadata_bytes":{metadata},"free_bytes":{free},"unknown_bytes":{},"files":["#,
            self.unknown()
        )?;
        for (index, file) in files.enumerate() {
            let ((path, bytes), comma) = (file?, if index == 0 { "" } else { "," });
            write!(
                out,
                "{comma}\n  {}",
                json!({ "path": path.to_string_lossy(), "bytes": bytes })
            )?;
        }
        writeln!(out, "]}}")
    }

    fn text(
        &self,
        files: impl Iterator<Item = io::Result<(PathBuf, u64)>>,
        out: &mut impl Write,
    ) -> io::Result<()> {
        let (totals, array) = (self.totals, self.report.arguments());
        if self.report.lost_bytes() == 0 {
            return writeln!(out, "Nothing is lost.");
        } else if self.structures_are_hit() {
            writeln!(out, "{KEEP_MOUNTED}\n")?;
        }
        let parts = [
            ("Files", totals.in_files),
            ("Structures", totals.metadata),
            ("Free space", totals.free),
            ("Unknown", self.unknown()),
        ];
        for (label, bytes) in parts {
            writeln!(out, "{label:<12}{}", format_size(bytes))?;
        }
        for (index, file) in files.enumerate() {
            let ((path, bytes), gap) = (file?, if index == 0 { "\n" } else { "" });
            let name: String = path
                .to_string_lossy()
                .chars()
                .map(|it| {
                    if it.is_control() {
                        it.escape_default().to_string()
                    } else {
                        it.into()
                    }
                })
                .collect();
            writeln!(out, "{gap}{:>10}  {name}", format_size(bytes))?;
        }
        writeln!(out)?;
        if totals.in_files > 0 {
            writeln!(
                out,
                "Delete those of these files that fail to read, and restore them from a backup."
            )?;
        }
        if self.unknown() > 0 {
            writeln!(
                out,
                "What is unknown lies outside the file systems that were looked into, or they do not tell. Name one with --mount."
            )?;
        }
        if self.structures_are_hit() {
            writeln!(
                out,
                "Once the files are safe, unmount, run `shingle array lost --zero {array}`, and check the file system."
            )
        } else {
            writeln!(
                out,
                "`fstrim` clears what is free. `shingle array lost --zero {array}` clears what stays lost."
            )
        }
    }
}

const KEEP_MOUNTED: &str = "The file system's own structures are hit. Do not unmount it: it may not mount again. Copy the files off first.";
