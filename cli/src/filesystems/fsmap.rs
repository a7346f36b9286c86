//! ext4 and XFS. They tell what is free and where their fixed structures lie. Files are found by
//! asking each where it lies, and what is then left holds directories, inodes and the like.

use std::fs::File;
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use nix::libc::{O_NOFOLLOW, O_NONBLOCK};
use rangemap::RangeSet;
use walkdir::WalkDir;

use super::findings::{Findings, Unexplained};
use super::ioctl::{Owner, file_extents, owners};
use super::{Mount, common, total};

/// Whole block groups of ext4 are asked for, which costs no more than a part.
const QUERY_BYTES: u64 = 128 << 20;

pub fn examine(
    mount: &Mount,
    root: &File,
    lost: &RangeSet<u64>,
    findings: &mut Findings,
) -> io::Result<()> {
    let (mut unexplained, mut is_complete) =
        (Unexplained::new(lost.clone()), mount.root == Path::new("/"));
    // What no record covers, such as the device beyond the file system's end, stays unknown.
    let (device, mut in_use) = (mount.device.in_32_bits(), RangeSet::new());
    let groups: RangeSet<_> = lost
        .iter()
        .map(|it| it.start / QUERY_BYTES..it.end.div_ceil(QUERY_BYTES))
        .collect();
    for group in groups.into_iter().flatten() {
        let (bytes, totals) = (
            group * QUERY_BYTES..(group + 1) * QUERY_BYTES,
            &mut findings.totals,
        );
        let asked = owners(root, device, &bytes, |bytes, owner| match owner {
            Owner::Free => totals.free += unexplained.take(&bytes),
            Owner::Metadata => totals.metadata += unexplained.take(&bytes),
            Owner::Other => in_use.extend(common(lost, &bytes)),
        });
        if let Err(error) = asked {
            findings.add_problem(&mount.point, &error);
            is_complete = false;
        }
    }
    let wanted = unexplained.bytes.clone();
    let entries = WalkDir::new(&mount.point)
        .same_file_system(true)
        .into_iter();
    for entry in entries.take_while(|_| !wanted.is_empty()) {
        let (mut hit, totals) = (0, &mut findings.totals);
        let (path, outcome) = match entry {
            Ok(entry) if !entry.file_type().is_file() => continue,
            Ok(entry) => {
                let file = File::options()
                    .read(true)
                    .custom_flags(O_NOFOLLOW | O_NONBLOCK)
                    .open(entry.path());
                let outcome = file.and_then(|file| {
                    file_extents(&file, |bytes, is_written| {
                        if is_written {
                            hit += total(common(&wanted, &bytes));
                            totals.in_files += unexplained.take(&bytes);
                        } else {
                            totals.free += unexplained.take(&bytes);
                        }
                    })
                });
                (entry.into_path(), outcome)
            }
            Err(error) => {
                let path = error.path().unwrap_or(&mount.point).to_owned();
                (path, error.into_io_error().map_or(Ok(()), Err))
            }
        };

        if hit > 0 {
            findings.add_file(&path, hit)?;
        }
        if let Some(error) = outcome
            .err()
            .filter(|it| it.kind() != io::ErrorKind::NotFound)
        {
            findings.add_problem(&path, &error);
            is_complete = false;
        }
    }
    if is_complete && unexplained.is_exact {
        let rest = in_use.iter().flat_map(|it| common(&unexplained.bytes, it));
        findings.totals.metadata += total(rest);
    }
    Ok(())
}
