//! The file that says how far a copy has got, and what could not be read.

use std::fs::{self, File};
use std::io::{self, BufReader, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

use crate::failure::{Failure, Outcome};

const FORMAT: &str = "shingle clone 1";

/// The source of a copy.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Identity {
    pub serial: String,
    /// A digest of the write pointers, and of an image's time of change.
    pub state: String,
    pub failed_zones: usize,
}

/// The field names are the keys of the file, which is JSON.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Map {
    format: String,
    source: Identity,
    /// The target's serial number.
    target: String,
    /// The first pass is durable below this block.
    pub done: u64,
    /// In order, and apart from each other.
    unreadable: Vec<Range<u64>>,
    #[serde(skip)]
    path: PathBuf,
}

impl Map {
    pub fn new(path: PathBuf, source: Identity, target: String) -> Self {
        Self {
            format: FORMAT.into(),
            source,
            target,
            done: 0,
            unreadable: Vec::new(),
            path,
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// What the file holds now. Any other file is refused, since it would be overwritten.
    pub fn saved(&self) -> Outcome<Option<Self>> {
        let foreign = || self.failure("it is not the map of a copy");
        match fs::metadata(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            Ok(metadata) if !metadata.is_file() => return Err(foreign()),
            _ => {}
        }
        let file = File::open(&self.path).map_err(|error| self.failure(error))?;
        let saved: Self = serde_json::from_reader(BufReader::new(file)).map_err(|_| foreign())?;
        let ends = saved.unreadable.iter().flat_map(|it| [it.start, it.end]);
        if saved.format != FORMAT || !ends.is_sorted_by(|one, next| one < next) {
            return Err(foreign());
        }
        let path = self.path.clone();
        Ok(Some(Self { path, ..saved }))
    }

    /// Whether `earlier` is of the same copy, from a source that has not been written to since.
    pub fn continues(&self, earlier: &Self) -> bool {
        let (now, then) = (&self.source, &earlier.source);
        // A zone that fails loses its pointer. Starting afresh would then discard its only copy.
        (&now.serial, &self.target) == (&then.serial, &earlier.target)
            && (now.state == then.state || now.failed_zones > then.failed_zones)
    }

    #[must_use]
    pub fn with_progress_of(self, earlier: Self) -> Self {
        Self {
            source: self.source,
            ..earlier
        }
    }

    fn failure(&self, cause: impl std::fmt::Display) -> Failure {
        let path = self.path.display();
        Failure::usage(format_args!(
            "{path}: {cause}; name another file with --map"
        ))
    }

    fn draft(&self) -> io::Result<NamedTempFile> {
        NamedTempFile::new_in(
            std::path::absolute(&self.path)?
                .parent()
                .unwrap_or(&self.path),
        )
    }

    pub fn check_writable(&self) -> Outcome {
        self.draft().map(drop).map_err(|error| self.failure(error))
    }

    /// Replaces the file as a whole.
    pub fn save(&self) -> Outcome {
        let save = || {
            let mut draft = self.draft()?;
            draft.write_all(&serde_json::to_vec(self)?)?;
            draft.as_file().sync_all()?;
            draft.persist(&self.path)?;
            io::Result::Ok(())
        };
        save().map_err(|error| self.failure(error))
    }

    pub fn remove(&self) -> Outcome {
        match fs::remove_file(&self.path) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(self.failure(error)),
            _ => Ok(()),
        }
    }

    pub fn unreadable(&self) -> &[Range<u64>] {
        &self.unreadable
    }

    /// The unreadable blocks among these.
    pub fn unreadable_in(&self, blocks: &Range<u64>) -> Vec<Range<u64>> {
        let touching = self.unreadable[self.touching(blocks)].iter();
        let parts = touching.map(|it| it.start.max(blocks.start)..it.end.min(blocks.end));
        parts.filter(|part| !part.is_empty()).collect()
    }

    /// The places in the list of the ranges that overlap or adjoin these blocks.
    fn touching(&self, blocks: &Range<u64>) -> Range<usize> {
        let first = self.unreadable.partition_point(|it| it.end < blocks.start);
        first..self.unreadable.partition_point(|it| it.start <= blocks.end)
    }

    /// Records that of `blocks` exactly those in `bad`, which is in order, are unreadable.
    pub fn record(&mut self, blocks: &Range<u64>, bad: &[Range<u64>]) {
        let places = self.touching(blocks);
        let old = &self.unreadable[places.clone()];
        let before = old.first().map(|it| it.start..blocks.start);
        let after = old.last().map(|it| blocks.end..it.end);
        let mut new: Vec<Range<u64>> = Vec::new();
        let parts = before.into_iter().chain(bad.iter().cloned()).chain(after);
        for part in parts.filter(|part| !part.is_empty()) {
            match new.last_mut() {
                Some(last) if last.end == part.start => last.end = part.end,
                _ => new.push(part),
            }
        }
        self.unreadable.splice(places, new);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_list_of_unreadable_blocks_follows_a_bitmap() {
        let (mut rng, mut bits) = (fastrand::Rng::with_seed(1), [false; 40]);
        let mut map = Map::new(PathBuf::new(), Identity::default(), String::new());
        for _ in 0..2000 {
            let start = rng.u64(..40);
            let blocks = start..rng.u64(start..40) + 1;
            let bad: Vec<_> = blocks.clone().filter(|_| rng.bool()).collect();
            for block in blocks.clone() {
                bits[block as usize] = bad.contains(&block);
            }
            map.record(
                &blocks,
                &bad.iter().map(|&it| it..it + 1).collect::<Vec<_>>(),
            );
            let listed = map.unreadable().iter().cloned().flatten();
            assert!(listed.eq((0..40).filter(|&block| bits[block as usize])));
            assert!(
                map.unreadable()
                    .windows(2)
                    .all(|it| it[0].end < it[1].start)
            );
            assert!(map.unreadable_in(&blocks).into_iter().flatten().eq(bad));
        }
    }
}
