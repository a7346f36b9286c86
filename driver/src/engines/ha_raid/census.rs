//! Counting what lives in each segment from the forward table, for when part of a table is lost.
//!
//! This reads the whole map, which takes minutes on large drives.

use super::HaRaid;
use super::clean::Live;
use super::map::{Mapping, Segment, Shape, Tables};
use crate::base::error::IoResult;
use crate::base::units::VolumeBlock;
use crate::storage::ledger::Ledger;
use crate::storage::ledger::LedgerOwner;

fn count(census: &mut [Segment], mapping: Mapping) {
    if let Mapping::At { place, .. } = mapping {
        let segment = &mut census[place.segment.0 as usize];
        segment.live += 1;
        segment.rows = segment.rows.max(place.row.0 + 1);
    }
}

/// Fills in the entries of the segment table that are lost.
pub(super) fn complete(
    ledger: &Ledger,
    tables: Tables,
    shape: Shape,
    entries: &[Option<Segment>],
) -> IoResult<Vec<Segment>> {
    let mut census = vec![Segment::default(); entries.len()];
    if entries.iter().any(Option::is_none) {
        log::warn!("the segment table is damaged: counting from the whole map");
        for page in tables
            .forward
            .pages()
            .filter(|&page| !ledger.is_blank(page))
        {
            let entries = tables.forward.entries_of(page);
            ledger.scan(tables.forward, entries, |entry| {
                count(&mut census, shape.decode(entry));
            })?;
        }
    }
    Ok(entries
        .iter()
        .zip(census)
        .map(|(entry, counted)| entry.unwrap_or(counted))
        .collect())
}

impl HaRaid {
    /// Shows every mapped block to `visit`, and counts them by segment.
    pub(super) fn survey(&mut self, mut visit: impl FnMut(Live)) -> IoResult<Vec<Segment>> {
        let (forward, shape) = (self.tables.forward, self.shape);
        let mut census = vec![Segment::default(); shape.segments as usize];
        for page in forward.pages() {
            if self.ledger.is_blank(page) {
                continue;
            }
            let mut block = VolumeBlock(forward.entries_of(page).start);
            self.ledger
                .survey(forward, forward.entries_of(page), |entry| {
                    let mapping = shape.decode(entry);
                    count(&mut census, mapping);
                    if let Mapping::At { place, checksum } = mapping {
                        visit(Live {
                            block,
                            place,
                            checksum,
                        });
                    }
                    block = block + 1;
                })?;
        }
        Ok(census)
    }

    /// Writes the lost entries of the segment table anew, from a count that may be relied on.
    pub(super) fn restore_segment_table(&mut self) -> IoResult {
        if self.recounted.is_empty() {
            return Ok(());
        }
        let census = self.survey(drop)?;
        let mut segments: Vec<_> = self.segments.all().collect();
        for index in std::mem::take(&mut self.recounted) {
            let counted = census[index.0 as usize];
            segments[index.0 as usize] = counted;
            self.ledger
                .set(self.tables.segments, index.0, &counted.encode())?;
            self.commit_if_due()?;
        }
        self.segments = super::Segments::new(self.shape, &segments);
        self.commit()
    }
}
