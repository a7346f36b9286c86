//! Finding what was written after the checkpoint that a rescue starts from.
//!
//! Unlike opening, this may have to cover many checkpoints and restarts, and it cannot count on
//! finding every stripe. So it also looks for signs of those that it misses.

use std::ops::Range;

use rangemap::RangeSet;

use super::basis::NOWHERE;
use super::newest::{Claim, Condition, Newest};
use super::spool::{Blocks, Spool};
use super::table::{Draft, Table};
use super::{Stuck, Ticker};
use crate::base::units::{Row, VolumeBlock};
use crate::engines::log::segment::{Kind, MOST_HEIGHT, Segment, Serial, StripeAt};
use crate::engines::log::store::{Found, Scanner, Store, StoredRun, Stripe};
use crate::engines::log::tail::{FIRST_READ_ROWS, SERIAL_GAP};
use crate::storage::sheet::Slots;

/// Serials that lie further apart belong to different openings of the array.
const ONE_OPENING: u64 = SERIAL_GAP / 2;

/// The most entries in each list that stays in memory.
const MOST_LISTED: usize = 1 << 20;

/// What the search for later stripes goes by.
#[derive(Clone, Copy)]
pub struct Assumptions {
    /// The first serial that the checkpoint has not seen.
    pub first: Serial,
    /// Whether the checkpoint is known to be the last. Cleaning's copies then do not count.
    pub is_last: bool,
    /// The members that have missed no write.
    pub current: Slots,
    /// Whether there are enough of those for parity to restore every stripe.
    pub has_enough: bool,
    /// Whether superblocks vouch for that, so that only a power cut explains a torn stripe.
    pub is_sure: bool,
}

pub struct Later {
    claims: Spool<Claim>,
    /// Blocks of which cleaning has made a copy that cannot be read. The original may be gone.
    pub stranded: Spool<()>,
    is_sure: bool,
    /// Stripes that lack something on a member that works. If there are very many, a scrub finds the rest.
    pub damaged: Vec<StripeAt>,
    /// Whether a flushed stripe is missing, and whether one may be.
    pub misses_some: bool,
    pub may_miss_some: bool,
    pub last_serial: Serial,
    /// The serials of clients' stripes that were found, and of those that had been flushed.
    found: RangeSet<u64>,
    flushed: RangeSet<u64>,

    /// The serials of stripes that do not say all that they hold.
    unlisted: RangeSet<u64>,
}

impl Later {
    pub fn find(store: &Store, table: &mut Table, assumptions: Assumptions) -> Result<Self, Stuck> {
        let may_have_grown = |draft: &&Draft| {
            let (kind, has_room) = (draft.segment.kind, draft.rows + 1 < store.limits.rows);
            // A manifest does not say which segment cleaning has open.
            let takes_copies = !assumptions.is_last && kind == Kind::Data && has_room;
            kind != Kind::Map && (takes_copies || draft.listed.is_none_or(|it| it.may_grow))
        };
        let grown = table.drafts.values().filter(may_have_grown);
        let ids: Vec<_> = grown.map(|draft| draft.segment.id).collect();
        let mut scanner = Scanner::default();
        let mut later = Self {
            claims: Spool::new(&store.limits),
            stranded: Spool::new(&store.limits),
            is_sure: assumptions.is_sure,
            damaged: Vec::new(),
            misses_some: false,
            may_miss_some: false,
            last_serial: Serial::default(),
            found: RangeSet::new(),
            flushed: RangeSet::new(),
            unlisted: RangeSet::new(),
        };
        let mut ticker = Ticker::new("reading later stripes".into(), ids.len() as u64);
        for id in ids {
            let draft = &table.drafts[&id];
            let (segment, mut rows, mut has_trims) = (&draft.segment, draft.rows, false);
            // One row tells whether a listed data segment was ever used, as it does for opening.
            let is_probe = rows == 0 && draft.listed.is_some() && segment.kind == Kind::Data;
            let (all, patience) = (Row(rows)..Row(store.limits.rows), u64::from(!is_probe));
            walk(store, &mut scanner, segment, (all, patience), |found| {
                // What a closed segment has beyond its rows was given up before the checkpoint.
                if let Found::Stripe(stripe) = found
                    && stripe.summary.serial >= assumptions.first
                {
                    (rows, has_trims) =
                        (stripe.rows().end.0, has_trims || stripe.summary.height == 0);
                    if found.columns_without_part(segment).next().is_some() {
                        later.unlisted.insert(one(stripe.summary.serial));
                    }
                    later.take((store, table), assumptions, segment, stripe)?;
                }
                Ok(())
            })?;
            let shows_all = |column: usize| {
                let is_held =
                    segment.column(&store.members, column).is_some() && !draft.absent.has(column);
                is_held && assumptions.current.has(segment.zones[column].slot())
            };
            let is_clients = draft.listed.is_some_and(|listed| listed.may_grow);
            later.may_miss_some |= is_clients && !(0..segment.width()).any(shows_all);
            // Nothing tells how much of the new rows a member has that is not here.
            for column in (0..segment.width()).filter(|_| rows > draft.rows) {
                segment.set_absent(column, segment.column(&store.members, column).is_none());
            }
            if let Some(draft) = table.drafts.get_mut(&id) {
                (draft.rows, draft.has_trims) = (rows, has_trims);
            }
            ticker.step();
        }
        later.look_for_gaps(assumptions);
        Ok(later)
    }

    fn take(
        &mut self,
        (store, table): (&Store, &Table),
        assumptions: Assumptions,
        segment: &Segment,
        stripe: &Stripe,
    ) -> Result<(), Stuck> {
        let (serial, durable) = (stripe.summary.serial, stripe.summary.durable.0);
        self.last_serial = self.last_serial.max(serial);
        if durable > 0 {
            (self.flushed).insert(durable.saturating_sub(ONE_OPENING)..durable);
        }
        for trim in &stripe.summary.trims {
            (self.claims).push(trim.clone(), &Claim::of_trim(segment, stripe))?;
        }
        let runs = StoredRun::all_in(segment, stripe);
        // Cleaning's stripes carry the serial that clients will use next, and only older data.
        if runs.iter().all(|held| held.born == serial) {
            self.found.insert(one(serial));
        }
        let is_damaged = stripe.errors() > 0;
        if is_damaged && !runs.is_empty() && self.damaged.len() < MOST_LISTED {
            self.damaged.push((segment.id, stripe.row));
        }
        let unseen = segment.zones.iter().filter(|zone| zone.number == NOWHERE);
        let is_incomplete = unseen.count() > store.members.lost();
        for held in runs {
            let condition = match (held.is_lost, is_damaged) {
                (true, _) => Condition::Unreadable,
                _ if is_incomplete => Condition::Incomplete,
                (_, true) => Condition::Damaged,
                _ => Condition::Intact,
            };

            // What the checkpoint points to is better than a marred copy, while it is still there.
            if held.born < assumptions.first && condition != Condition::Intact && !table.any_is_gone
            {
                continue;
            }
            if held.born < assumptions.first && held.is_lost {
                self.stranded.push(held.blocks, &())?;
            } else {
                let claim = Claim::of_run(segment, stripe, &held, condition);
                self.claims.push(held.blocks, &claim)?;
            }
        }
        // So many gaps come only from many checkpoints, which have freed stripes as a matter of course.
        if self.found.len() + self.unlisted.len() > MOST_LISTED {
            (self.found, self.unlisted, self.misses_some) =
                (RangeSet::new(), RangeSet::new(), true);
        }
        Ok(())
    }

    /// The claims that count in a window. Also gives the blocks that keep their older value, although
    /// the write that is torn may have been flushed.
    pub fn newest_in(&self, window: &Blocks) -> Result<(Newest, RangeSet<VolumeBlock>), Stuck> {
        let (mut newest, mut doubtful, mut any_is_skipped) =
            (Newest::default(), RangeSet::new(), false);
        let is_skipped =
            |claim: &Claim| claim.looks_torn && !self.flushed.contains(&claim.age.serial.0);
        self.claims.visit(window, |blocks, claim| {
            any_is_skipped |= is_skipped(&claim);
            if !is_skipped(&claim) {
                newest.offer(&blocks, claim);
            }
        })?;
        if any_is_skipped && !self.is_sure {
            self.claims.visit(window, |blocks, claim| {
                if is_skipped(&claim) {
                    doubtful.extend(newest.outdone(&blocks, claim.age));
                }
            })?;
        }
        Ok((newest, doubtful))
    }

    fn look_for_gaps(&mut self, assumptions: Assumptions) {
        let since = assumptions.first.0..self.last_serial.0.max(assumptions.first.0);
        let gaps = self.found.gaps(&since);
        let gaps = gaps.filter(|gap| gap.end - gap.start < ONE_OPENING);
        for serials in gaps.chain(self.unlisted.iter().cloned()) {
            self.misses_some |= self.flushed.overlaps(&serials);
            self.may_miss_some |= !assumptions.has_enough;
        }
    }
}

fn one(serial: Serial) -> Range<u64> {
    serial.0..serial.0 + 1
}

/// Shows `visit` what some rows of a segment hold, and tells how far it came. It stops at write
/// pointers, and where rows without a header outlast its `patience`, which counts stripes.
pub fn walk(
    store: &Store,
    scanner: &mut Scanner,
    segment: &Segment,
    (rows, mut patience): (Range<Row>, u64),
    mut visit: impl FnMut(&Found) -> Result<(), Stuck>,
) -> Result<Row, Stuck> {
    let (mut end, mut step) = (rows.start, 1);
    scanner.restart(rows);
    scanner.expect_tears(store, segment);
    while !scanner.is_done() {
        scanner.fill(store, segment, step)?;
        step = (2 * step).max(FIRST_READ_ROWS).min(store.limits.step_rows);
        while let Some(found) = scanner.next(store, segment)? {
            match &found {
                Found::Stripe(stripe) => (end, patience) = (stripe.rows().end, patience.max(1)),
                Found::Gap(row) if (*row - end) / (MOST_HEIGHT + 1) >= patience => return Ok(end),
                Found::Gap(_) => {}
            }
            visit(&found)?;
        }
    }
    Ok(end)
}
