//! btrfs on one device. Its trees lead from an address to the files, also those of snapshots that
//! are not mounted, so no directory is read.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rangemap::RangeSet;

use super::findings::{Findings, Unexplained};
use super::ioctl::{Key, Reference, btrfs_items, btrfs_path, btrfs_references};
use super::{Bytes, Mount, common, span, total};

// The numbers and offsets are those of `linux/btrfs_tree.h`.
const ROOT_TREE: u64 = 1;
const EXTENT_TREE: u64 = 2;
const CHUNK_TREE: u64 = 3;
const TOP_LEVEL: u64 = 5;
const CHUNKS: u64 = 256;
const FILE_EXTENT: u8 = 108;
const PARENT_SUBVOLUME: u8 = 144;
const EXTENT: u8 = 168;
const TREE_BLOCK: u8 = 169;
const CHUNK: u8 = 228;

const SUPERBLOCKS: [u64; 3] = [64 << 10, 64 << 20, 256 << 30];
const SUPERBLOCK_BYTES: u64 = 4 << 10;
const LARGEST_EXTENT: u64 = 256 << 20;
/// Beyond so many, the files that were found are passed on. One may then be named twice.
const MOST_FILES: usize = 1 << 18;

fn number(item: &[u8], offset: usize) -> io::Result<u64> {
    let bytes = item.get(offset..).and_then(<[u8]>::first_chunk);
    Ok(u64::from_le_bytes(
        *bytes.ok_or(io::ErrorKind::InvalidData)?,
    ))
}

/// The keys of all items of one object and kind.
fn all(object: u64, kind: u8) -> (Key, Key) {
    let key = |offset| Key {
        object,
        kind,
        offset,
    };
    (key(0), key(u64::MAX))
}

/// One copy of a chunk. btrfs's trees give *logical* addresses, which chunks map to the device.
struct Stripe {
    logical: Bytes,
    physical: u64,
}

impl Stripe {
    fn on_device(&self, logical: &Bytes) -> Bytes {
        let offset =
            |address: u64| address.clamp(self.logical.start, self.logical.end) - self.logical.start;
        self.physical + offset(logical.start)..self.physical + offset(logical.end)
    }
}

struct Examination<'a> {
    mount: &'a Mount,
    root: &'a File,
    lost: RangeSet<u64>,
    unexplained: Unexplained,
    /// The bytes that are hit, by subvolume and inode.
    files: BTreeMap<(u64, u64), u64>,
    findings: &'a mut Findings,
}

pub fn examine(
    mount: &Mount,
    root: &File,
    lost: RangeSet<u64>,
    findings: &mut Findings,
) -> io::Result<()> {
    let mut unexplained = Unexplained::new(lost.clone());
    for start in SUPERBLOCKS {
        findings.totals.metadata += unexplained.take(&span(start, SUPERBLOCK_BYTES));
    }
    let mut it = Examination {
        mount,
        root,
        lost,
        unexplained,
        files: BTreeMap::new(),
        findings,
    };
    for stripe in stripes_among(root, &it.lost)? {
        if let Err(error) = it.examine_stripe(&stripe) {
            it.findings.add_problem(&mount.point, &error);
            it.unexplained.take(&stripe.on_device(&stripe.logical));
        }
    }
    it.findings.totals.free += it.unexplained.rest();
    it.name_files()
}

fn stripes_among(root: &File, lost: &RangeSet<u64>) -> io::Result<Vec<Stripe>> {
    let (mut stripes, mut only_device) = (Vec::new(), None);
    btrfs_items(root, CHUNK_TREE, all(CHUNKS, CHUNK), |key, item| {
        let length = number(item, 0)?;
        for stripe in item.get(48..).unwrap_or_default().chunks(32) {
            let (device, physical) = (number(stripe, 0)?, number(stripe, 8)?);
            if *only_device.get_or_insert(device) != device {
                return Err(io::Error::other(
                    "it spans several devices: use `btrfs scrub`",
                ));
            }
            let logical = span(key.offset, length);
            stripes.extend(
                lost.overlaps(&span(physical, length))
                    .then_some(Stripe { logical, physical }),
            );
        }
        Ok(())
    })?;
    Ok(stripes)
}

impl Examination<'_> {
    fn examine_stripe(&mut self, stripe: &Stripe) -> io::Result<()> {
        let on_device = stripe.on_device(&stripe.logical);
        let hit: Vec<_> = common(&self.lost, &on_device).collect();
        let (Some(first), Some(last)) = (hit.first(), hit.last()) else {
            return Ok(());
        };
        let logical =
            |physical: u64| stripe.logical.start + physical.saturating_sub(stripe.physical);
        let keys = (
            all(logical(first.start.saturating_sub(LARGEST_EXTENT)), 0).0,
            all(logical(last.end - 1), u8::MAX).1,
        );
        let node_bytes = self.mount.btrfs_node_bytes();
        btrfs_items(self.root, EXTENT_TREE, keys, |key, item| {
            const HOLDS_TREE: u64 = 2;
            let extent = match key.kind {
                EXTENT => span(key.object, key.offset),
                TREE_BLOCK => span(key.object, node_bytes),
                _ => return Ok(()),
            };
            let bytes = stripe.on_device(&extent);
            if !self.lost.overlaps(&bytes) {
                return Ok(());
            } else if key.kind == TREE_BLOCK
                || number(item, 16).is_ok_and(|flags| flags & HOLDS_TREE != 0)
            {
                self.findings.totals.metadata += self.unexplained.take(&bytes);
                return Ok(());
            }
            let references = btrfs_references(self.root, extent.start);
            for reference in self.unless_failed(references).into_iter().flatten() {
                // The cache of free space is kept in files of that tree.
                if reference.subvolume == ROOT_TREE {
                    self.findings.totals.metadata += self.unexplained.take(&bytes);
                } else {
                    let outcome = self.examine_reference(stripe, &extent, reference);
                    self.unless_failed(outcome);
                }
            }
            // What no file uses any more stays allocated until the rest of the extent goes.
            self.unexplained.take(&bytes);
            if self.files.len() >= MOST_FILES {
                self.name_files()
            } else {
                Ok(())
            }
        })
    }

    /// One file's failure hides no other. What was deleted meanwhile is no problem.
    fn unless_failed<T>(&mut self, outcome: io::Result<T>) -> Option<T> {
        let note = |error: &io::Error| {
            if error.kind() != io::ErrorKind::NotFound {
                self.findings.add_problem(&self.mount.point, error);
            }
        };
        outcome.inspect_err(note).ok()
    }

    fn examine_reference(
        &mut self,
        stripe: &Stripe,
        extent: &Bytes,
        reference: Reference,
    ) -> io::Result<()> {
        let Reference {
            inode,
            offset,
            subvolume,
        } = reference;
        let key = Key {
            object: inode,
            kind: FILE_EXTENT,
            offset,
        };
        btrfs_items(self.root, subvolume, (key, key), |_, item| {
            let (is_compressed, start, length) = (
                item.get(16) != Some(&0),
                number(item, 37)?,
                number(item, 45)?,
            );
            // No part of a compressed extent can be read without the rest.
            let used = if is_compressed {
                extent.clone()
            } else {
                span(extent.start.saturating_add(start), length)
            };
            let used = stripe.on_device(&used);
            let hit = total(common(&self.lost, &used));
            if hit > 0 {
                *self.files.entry((subvolume, inode)).or_default() +=
                    if is_compressed { length } else { hit };
                self.findings.totals.in_files += self.unexplained.take(&used);
            }
            Ok(())
        })
    }

    fn name_files(&mut self) -> io::Result<()> {
        for ((subvolume, inode), bytes) in std::mem::take(&mut self.files) {
            let path = self.path_of(subvolume, inode).map(|path| {
                match path.strip_prefix(&self.mount.root) {
                    Ok(rest) => self.mount.point.join(rest),
                    Err(_) => {
                        Path::new("(top level)").join(path.strip_prefix("/").unwrap_or(&path))
                    }
                }
            });
            let nameless = |_| format!("(inode {inode} of subvolume {subvolume})").into();
            self.findings
                .add_file(&path.unwrap_or_else(nameless), bytes)?;
        }
        Ok(())
    }

    /// From the file system's top level.
    fn path_of(&self, mut subvolume: u64, inode: u64) -> io::Result<PathBuf> {
        const DEEPEST: usize = 4096;
        let mut names = vec![btrfs_path(self.root, subvolume, inode)?];
        while subvolume != TOP_LEVEL && names.len() < DEEPEST {
            let mut parent = None;
            btrfs_items(
                self.root,
                ROOT_TREE,
                all(subvolume, PARENT_SUBVOLUME),
                |key, item| {
                    parent = Some((
                        key.offset,
                        number(item, 0)?,
                        item.get(18..).unwrap_or_default().to_vec(),
                    ));
                    Ok(())
                },
            )?;
            let (directory, name);
            (subvolume, directory, name) = parent.ok_or(io::ErrorKind::NotFound)?;
            names.extend([name, btrfs_path(self.root, subvolume, directory)?]);
        }
        let names = names.iter().rev().map(|name| OsStr::from_bytes(name));
        Ok(names.fold("/".into(), |path: PathBuf, name| path.join(name)))
    }
}
