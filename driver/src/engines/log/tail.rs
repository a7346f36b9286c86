//! The stripes that were written since the last checkpoint: finding them, and noticing if any
//! that had been flushed are missing.

use std::ops::Range;

use super::extent::Target;
use super::segment::{Kind, MOST_HEIGHT, Segment, Serial, StripeAt};
use super::state::State;
use super::store::{Found, Scanner, Store, StoredRun, Stripe};
use crate::base::error::IoResult;
use crate::base::marks::{Branch, reached};
use crate::base::units::{Row, VolumeBlock};

/// More stripes than an engine can have written without any of them being found.
pub(super) const SERIAL_GAP: u64 = 1 << 32;
/// Rows that are read once a segment turns out to have a stripe. Each later read doubles.
pub(super) const FIRST_READ_ROWS: u64 = 256;
/// The search for a stripe passes over at most so many rows that cannot be read, since each is slow.
const MOST_UNREADABLE_ROWS: u64 = 1024;

/// A stripe that is newer than the checkpoint.
struct Later {
    at: StripeAt,
    serial: Serial,
    /// Each range, and whether it is beyond its parity.
    extents: Vec<(Range<VolumeBlock>, Target, bool)>,
    has_errors: bool,
    may_be_torn: bool,
    /// Whether it does not say all that it holds.
    lacks_headers: bool,
}

impl Later {
    fn new(segment: &Segment, stripe: &Stripe) -> Self {
        let (summary, runs) = (&stripe.summary, StoredRun::all_in(segment, stripe));
        let trims = (summary.trims.iter()).map(|trim| (trim.clone(), Target::Zero, false));
        let data =
            (runs.iter()).map(|it| (it.blocks.clone(), Target::At(it.placement), it.is_lost));
        let mut parts = summary.parts.iter().take(segment.data_columns());
        Self {
            at: (segment.id, stripe.row),
            serial: summary.serial,
            extents: trims.chain(data).collect(),
            has_errors: stripe.errors() > 0 && !runs.is_empty(),
            may_be_torn: stripe.may_be_torn,
            lacks_headers: summary.height > 0 && parts.any(Option::is_none),
        }
    }
}

#[derive(Default)]
pub(super) struct Tail {
    scanner: Scanner,
    stripes: Vec<Later>,
    /// Every stripe before this one had been flushed.
    durable: Serial,
    /// A stripe before this one may lie in rows that cannot be read, and may have been flushed.
    hidden_before: Serial,
    /// The same for a stripe of any serial.
    has_hidden_end: bool,
}

impl Tail {
    /// Collects a segment's stripes from a row on, and tells where the last one ends.
    pub fn read_on(&mut self, store: &Store, segment: &Segment, mut end: Row) -> IoResult<Row> {
        let scanner = &mut self.scanner;
        scanner.restart(end..Row(store.limits.rows));
        let has_pointers = scanner.expect_tears(store, segment);
        // Since `end`: whether that row cannot be read, and how many rows could be and could not.
        let (mut is_hidden, mut blank, mut unreadable, mut rows) = (false, 0, 0, 1);
        'reading: while !scanner.is_done() {
            scanner.fill(store, segment, rows)?;
            rows = (2 * rows).max(FIRST_READ_ROWS).min(store.limits.step_rows);
            while let Some(found) = scanner.next(store, segment)? {
                match found {
                    Found::Stripe(stripe) => {
                        self.durable = self.durable.max(stripe.summary.durable);
                        if is_hidden {
                            self.hidden_before = self.hidden_before.max(stripe.summary.serial);
                        }
                        self.stripes.push(Later::new(segment, &stripe));
                        (end, is_hidden, blank, unreadable) = (stripe.rows().end, false, 0, 0);
                    }
                    Found::Gap(row) if scanner.is_unreadable(row) => {
                        (is_hidden, unreadable) = (is_hidden || row == end, unreadable + 1);
                    }
                    // A data segment takes every drive, so one row tells whether it was ever used.
                    Found::Gap(Row(0))
                        if segment.kind == Kind::Data && scanner.is_unused(store.unit, Row(0)) =>
                    {
                        break 'reading;
                    }
                    Found::Gap(_) => blank += 1,
                }
                let most_blank = match end {
                    // Until its first write, a zone's pointer is that of its earlier life.
                    Row(1..) if has_pointers => u64::MAX,
                    _ => MOST_HEIGHT + 1,
                };
                if blank > most_blank || unreadable > MOST_UNREADABLE_ROWS {
                    break 'reading;
                }
            }
        }
        self.has_hidden_end |= is_hidden;
        Ok(end)
    }

    /// Gives the map the stripes that were found, in the order in which it first had them.
    pub fn apply(mut self, state: &mut State) {
        self.stripes.sort_by_key(|stripe| stripe.serial);
        let mut next = state.next_serial;
        for stripe in self.stripes {
            let was_flushed = stripe.serial < self.durable;
            let is_torn = stripe.may_be_torn && !was_flushed;
            let follows_gap = next < stripe.serial && next < self.durable.max(self.hidden_before);
            if follows_gap || (stripe.lacks_headers && !is_torn) {
                reached(Branch::StripeMissing);
                state.map.doubt_all();
            }
            next = next.max(Serial(stripe.serial.0 + 1));
            if stripe.has_errors && is_torn {
                state.torn.insert(stripe.at);
            } else if stripe.has_errors {
                state.damaged.insert(stripe.at);
            }
            for (blocks, target, is_lost) in stripe.extents {
                if is_lost && is_torn {
                    reached(Branch::TornBlockSkipped);
                    continue;
                }
                if is_torn && target == Target::Zero {
                    state.torn_trims.insert(blocks.clone());
                }
                state.map.write(blocks.clone(), target, &mut state.segments);
                if is_lost {
                    reached(Branch::LostOnOpening);
                    state.map.lose(blocks);
                }
            }
        }
        if self.has_hidden_end {
            reached(Branch::TailUnreadable);
            state.map.doubt_all();
        }
        state.next_serial = Serial(next.0.saturating_add(SERIAL_GAP));
    }
}
