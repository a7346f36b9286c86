//! The checksums of recent stripes, which spare a read its header.

use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use rustc_hash::FxBuildHasher;

use crate::base::threads::Mutex;
use crate::base::units::Row;
use crate::engines::log::format::header::{Site, Summary};
use crate::engines::log::segment::{Kind, MOST_HEIGHT, Segment, SegmentId};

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

    /// Those of the column that ends just before a site, if it is a full one.
    pub fn of_column_above(&self, site: Site<'_>) -> Option<Arc<[u32]>> {
        let stripe = Row(site.row.0.checked_sub(1 + MOST_HEIGHT)?);
        let found = self.get(site.segment, stripe, site.column);
        found.filter(|it| it.len() == MOST_HEIGHT as usize)
    }

    /// Remembers those of a stripe's data columns.
    pub fn keep(&self, segment: &Segment, stripe: Row, summary: &Summary) {
        let parts = summary
            .parts
            .iter()
            .enumerate()
            .filter(|_| summary.height > 0);
        for (column, part) in parts.filter_map(|(column, part)| Some((column, part.as_ref()?))) {
            self.put(segment, stripe, column, &part.checksums);
        }
    }

    pub fn keep_column(&self, site: Site<'_>, checksums: &Arc<[u32]>) {
        self.put(site.segment, site.row, site.column, checksums);
    }

    fn put(&self, segment: &Segment, stripe: Row, column: usize, checksums: &Arc<[u32]>) {
        if segment.kind == Kind::Data && column < segment.data_columns() {
            self.0
                .lock()
                .put((segment.id, stripe, column), checksums.clone());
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
