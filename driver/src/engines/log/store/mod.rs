//! The segments on the drives: appending stripes, reading them, and restoring them from parity.
//!
//! It knows nothing of the map or of which zones are free, and takes none of the engine's locks.

mod append;
mod checksums;
mod fetch;
pub(super) mod prefilled;
mod scanner;
mod scratch;
mod stripe;

use std::sync::Arc;

use super::format::elided::ElidedHeaders;
use super::format::header::{self, Site, Summary};
use super::plan::{Limits, LogPlan};
use super::segment::{Columns, MOST_HEIGHT, Segment, SegmentId};
use crate::base::error::IoResult;
use crate::base::pace::Pace;
use crate::base::stats::Purpose;
use crate::base::units::{Row, Unit};
use crate::member::{BadZone, Members};
use checksums::Checksums;

pub use append::{Appended, Appender, Load, Payload};
pub use fetch::{Damage, Origin, Request, fetch};
pub use scanner::Scanner;
pub use scratch::{IN_SCRATCH, Scratch};
pub use stripe::{Found, StoredRun, Stripe};

pub struct Store {
    pub members: Arc<Members>,
    pub limits: Limits,
    pub unit: Unit,
    /// The array's mark, which headers repeat, and the plan's salt, which roots do.
    pub array: [u8; 16],
    pub salt: [u8; 8],
    /// The leaves that a salvage or repair has put together, and not yet written.
    pub scratch: Scratch,
    checksums: Checksums,
    elided: ElidedHeaders,
    /// Of reads, beyond the time to copy their bytes.
    pace: Pace,
}

/// The columns whose zone took an append, and those whose zone refused it.
#[derive(Default)]
pub struct Answers {
    pub written: Columns,
    pub refused: Columns,
}

impl Store {
    pub fn new(members: &Arc<Members>, plan: &LogPlan) -> Self {
        Self {
            members: members.clone(),
            limits: plan.limits(&members.outline, &plan.shape),
            unit: members.unit,
            array: plan.mark.unwrap_or_else(|| members.superblock().array),
            salt: plan.salt,
            scratch: Scratch::default(),
            checksums: Checksums::default(),
            elided: plan.elided.clone(),
            pace: Pace::default(),
        }
    }

    pub fn site<'a>(&self, segment: &'a Segment, row: Row, column: usize) -> Site<'a> {
        Site {
            array: self.array,
            segment,
            row,
            column,
        }
    }

    /// What the header that was read from a site says, if it is good.
    pub fn summary_in(&self, block: &[u8], site: Site<'_>) -> Option<Summary> {
        let (limits, segment, row) = (&self.limits, site.segment, site.row);
        match segment.prefilled {
            Some(first) => prefilled::summary(limits, self.unit, segment, first, row),
            None if self.unit == Unit::REAL => Summary::decode(block, site, limits.capacity),
            None => self.elided.get((segment.id, row)),
        }
    }

    /// The header for a site. A column's headers are made from the top down.
    pub fn header(&self, summary: &Summary, site: Site<'_>) -> Vec<u8> {
        self.unit.block(|| {
            let above = self.checksums.of_column_above(site);
            if let Some(part) = &summary.parts[site.column] {
                self.checksums.keep_column(site, &part.checksums);
            }
            summary.encode(site, above.as_deref())
        })
    }

    /// The checksums of the full column at a site, from the block that was read just below it.
    fn checksums_from_below(&self, block: &[u8], site: Site<'_>) -> Option<Arc<[u32]>> {
        if site.segment.prefilled.is_some() || self.unit != Unit::REAL {
            return Some(
                self.summary_in(block, site)?.parts[site.column]
                    .take()?
                    .checksums,
            );
        }
        let row = site.row + 1 + MOST_HEIGHT;
        header::checksums_above(block, Site { row, ..site }, self.limits.capacity)
    }

    /// Remembers a stripe that has just been appended.
    fn keep(&self, segment: &Segment, row: Row, summary: Summary) {
        self.checksums.keep(segment, row, &summary);
        if self.unit != Unit::REAL {
            self.elided.keep((segment.id, row), summary);
        }
    }

    /// Forgets the stripes of a segment that is freed.
    pub fn forget(&self, id: SegmentId) {
        self.elided.forget(id);
    }

    /// Whether reading ahead would save waiting. Only with threads is that measured.
    pub fn is_slow(&self) -> bool {
        !self.members.executor.has_threads() || self.pace.is_slow()
    }

    /// Appends to all columns at once what `rows` gives for each. One whose member does not answer
    /// is absent from then on. A member's replacement gets the same as the member.
    pub fn append_columns<'a>(
        &self,
        segment: &Segment,
        row: Row,
        rows: impl Fn(usize) -> (&'a [u8], Purpose) + Sync,
    ) -> IoResult<Answers> {
        let mut jobs: Vec<_> = (0..segment.width())
            .map(|column| (column, None, None))
            .collect();
        let replacement = self.members.replacement();
        jobs.extend(replacement.and_then(|it| Some((segment.column_on(it.slot)?, Some(it), None))));
        self.members.record_failures()?;
        self.members
            .run(&mut jobs, |(index, replacement, outcome)| {
                let (rows, purpose) = rows(*index);
                if let Some(to) = replacement {
                    return segment.zones[*index].append_copy(&to.drive, row, rows, purpose);
                }
                let column = segment.column(&self.members, *index);
                *outcome = column.and_then(|column| column.append(row, rows, purpose).ok());
            });
        let mut answers = Answers::default();
        for (column, _, outcome) in jobs.into_iter().take(segment.width()) {
            match outcome {
                Some(Ok(())) => answers.written.add(column),
                Some(Err(BadZone)) => answers.refused.add(column),
                None => segment.set_absent(column, true),
            }
        }
        self.members.record_failures()?;
        Ok(answers)
    }
}
