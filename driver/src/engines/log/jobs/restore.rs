//! Making whole columns from all that a segment holds, for a drive that is to get them.

use crate::base::error::IoResult;
use crate::base::marks::{Branch, reached};
use crate::base::units::Address;
use crate::engines::log::format::filler;
use crate::engines::log::losses::review_stripe;
use crate::engines::log::scheduler::Scheduler;
use crate::engines::log::segment::Segment;
use crate::engines::log::store::{Found, Scanner, Store};

/// Reads a step's rows, and adds those of some columns to their buffers. What is lost is named.
pub fn restore_rows(
    scheduler: &Scheduler,
    scanner: &mut Scanner,
    segment: &Segment,
    columns: &mut [(usize, Vec<u8>)],
) -> IoResult {
    let store = &scheduler.store;
    scanner.fill(store, segment, store.limits.step_rows)?;
    while let Some(found) = scanner.next(store, segment)? {
        // Emptying the segment leads to the blocks being named, also after a restart.
        if found.columns_without_part(segment).next().is_some() {
            let state = &mut scheduler.lock();
            state.segments.condemn(segment.id);
            state.wake_worker();
        }
        for (column, rows) in columns.iter_mut() {
            add_rows(store, scanner, (segment, *column), &found, rows);
        }
        if let Found::Stripe(stripe) = found
            && stripe.is_damaged()
        {
            review_stripe(store, &mut scheduler.lock(), segment, &stripe)?;
            // Each of its bad blocks was tried alone, which takes long.
            if stripe.has_lost_blocks() {
                break;
            }
        }
    }
    Ok(())
}

/// Adds one column of what was found. A filler stands for each block that cannot be restored.
pub fn add_rows(
    store: &Store,
    scanner: &Scanner,
    (segment, column): (&Segment, usize),
    found: &Found,
    out: &mut Vec<u8>,
) {
    let filler = || {
        reached(Branch::FillerWritten);
        store.unit.block(filler::block)
    };
    let Found::Stripe(stripe) = found else {
        return out.append(&mut filler());
    };
    let site = store.site(segment, stripe.row, column);
    out.append(&mut store.header(&stripe.summary, site));
    for offset in 0..stripe.summary.height {
        if stripe.is_lost(column, offset) {
            out.append(&mut filler());
        } else {
            let row = stripe.row + 1 + offset;
            out.extend_from_slice(scanner.rows(store.unit, column, &row.span(1)));
        }
    }
}
