//! What a scan finds: stripes, their bad blocks, and the runs of the volume that they hold.

use std::ops::Range;

use crate::base::units::{Address, Row, VolumeBlock};
use crate::engines::log::extent::Placement;
use crate::engines::log::format::filler;
use crate::engines::log::format::header::Summary;
use crate::engines::log::segment::{Columns, Segment, Serial};

pub enum Found {
    Stripe(Stripe),
    /// A row in which no column has a header, though a stripe should begin there.
    Gap(Row),
}

impl Found {
    pub fn row(&self) -> Row {
        match self {
            Self::Stripe(Stripe { row, .. }) | Self::Gap(row) => *row,
        }
    }

    /// The data columns of which no header says what they hold here.
    pub fn columns_without_part(&self, segment: &Segment) -> impl Iterator<Item = usize> {
        (0..segment.data_columns()).filter(move |&column| match self {
            Self::Stripe(stripe) => stripe.summary.parts[column].is_none(),
            Self::Gap(_) => true,
        })
    }
}

/// A stripe whose blocks are in the scanner, restored as far as they can be.
pub struct Stripe {
    pub row: Row,
    pub summary: Summary,
    /// The blocks that their member should hold and does not, headers too, by column and row.
    pub bad: Vec<(usize, Row)>,
    /// How many more a rebuild could not restore. Those are no fault of their member.
    fillers: u64,
    /// For each row of data, the columns whose block is still unknown.
    pub(super) lost: Vec<Columns>,
    /// Whether a column ends early or has wrong blocks, as after a power cut. Otherwise only bad
    /// sectors and lost members stand in the way.
    pub may_be_torn: bool,
}

impl Stripe {
    pub(super) fn new(row: Row, summary: Summary) -> Self {
        Self {
            row,
            lost: vec![Columns::NONE; summary.height as usize],
            summary,
            bad: Vec::new(),
            fillers: 0,
            may_be_torn: false,
        }
    }

    pub fn rows(&self) -> Range<Row> {
        self.row.span(1 + self.summary.height)
    }

    /// How many of its blocks are bad on members that work.
    pub fn errors(&self) -> u64 {
        self.bad.len() as u64 + self.fillers
    }

    pub fn is_damaged(&self) -> bool {
        self.errors() > 0 || self.has_lost_blocks()
    }

    /// Notes a block that was read, and is not what it should be.
    pub(super) fn note_wrong(&mut self, (column, row): (usize, Row), block: &[u8]) {
        if filler::is(block) {
            self.fillers += 1;
        } else {
            self.bad.push((column, row));
            self.may_be_torn = true;
        }
    }

    /// Whether a block can be neither read nor restored, or has no checksum left to vouch for it.
    pub fn is_lost(&self, column: usize, offset: u64) -> bool {
        self.summary.parts[column].is_none() || self.lost[offset as usize].has(column)
    }

    pub fn has_lost_blocks(&self) -> bool {
        self.lost.iter().any(|lost| lost.count() > 0)
    }
}

/// Blocks of the volume that follow each other in one column of a stripe.
#[derive(Clone)]
pub struct StoredRun {
    pub blocks: Range<VolumeBlock>,
    pub placement: Placement,
    pub born: Serial,
    /// Whether they can be neither read nor restored.
    pub is_lost: bool,
}

impl StoredRun {
    /// Whether they are a client's write that a power cut may have kept from being completed.
    pub fn looks_torn(&self, stripe: &Stripe) -> bool {
        self.is_lost && stripe.may_be_torn && self.born == stripe.summary.serial
    }

    pub fn all_in(segment: &Segment, stripe: &Stripe) -> Vec<Self> {
        let (height, columns) = (stripe.summary.height, segment.data_columns() as u64);
        let (mut all, is_whole) = (Vec::new(), !stripe.has_lost_blocks());
        for (column, offset, run) in stripe.summary.runs() {
            let index = column as u64 * height + offset;
            let placement = Placement::new(
                run.start,
                segment.id,
                (stripe.row, index),
                (height, columns),
            );
            let stored = |blocks, is_lost| Self {
                blocks,
                placement,
                born: run.born,
                is_lost,
            };
            if is_whole {
                all.push(stored(run.start.span(run.blocks), false));
            } else {
                let each = |block| {
                    stored(
                        (run.start + block).span(1),
                        stripe.is_lost(column, offset + block),
                    )
                };
                all.extend((0..run.blocks).map(each));
            }
        }
        all
    }
}
