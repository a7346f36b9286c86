//! The checksums of recent stripes, which spare a read its header.

use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use rustc_hash::FxBuildHasher;

use crate::base::threads::Mutex;
use crate::base::units::Row;
use crate::engines::log::format::header::Summary;
use crate::engines::log::segment::{Kind, Segment, SegmentId};

/// Columns that are remembered: about 10 MiB, for 8 GiB of full stripes.
const COLUMNS: NonZeroUsize = NonZeroUsize::new(1 << 14).unwrap();

type Key = (SegmentId, Row, usize);

pub struct Checksums(Mutex<LruCache<Key, Arc<[u32]>, FxBuildHasher>>);

impl Default for Checksums {
    fn default() -> Self {
        let mut cache = LruCache::unbounded_with_hasher(FxBuildHasher);
        cache.resize(COLUMNS);
        Self(Mutex::new(cache))
    }
}

impl Checksums {
    pub fn get(&self, segment: &Segment, stripe: Row, column: usize) -> Option<Arc<[u32]>> {
        self.0.lock().get(&(segment.id, stripe, column)).cloned()
    }

    /// Remembers those of a stripe's data columns.
    pub fn keep(&self, segment: &Segment, stripe: Row, summary: &Summary) {
        if segment.kind != Kind::Data || summary.height == 0 {
            return;
        }
        let mut cache = self.0.lock();
        for (column, part) in summary
            .parts
            .iter()
            .enumerate()
            .take(segment.data_columns())
        {
            if let Some(part) = part {
                cache.put((segment.id, stripe, column), part.checksums.clone());
            }
        }
    }
}

/// The rows whose checksums are not those of their column. They begin `offset` rows into it.
pub fn mismatches<'a>(
    checksums: &'a [u32],
    offset: u64,
    found: impl Iterator<Item = u32> + 'a,
) -> impl Iterator<Item = u64> + 'a {
    let rows = (offset..).zip(found);
    rows.filter(|(row, sum)| checksums.get(*row as usize) != Some(sum))
        .map(|(row, _)| row)
}
