//! The ring engine: PRaid5.
//!
//! The layout is RAID 5, but each member appends its chunks to a circular log in their band. A
//! stripe's new data and parity chunks enter the map in one commit, so there is no write hole.
//!
//! One zone of each ring stays free. A zone is reset only after the tail has left it in a commit,
//! and a forced collection moves a whole zone in one commit.

mod circle;
mod mend;
mod plan;
mod write;

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use fixedbitset::FixedBitSet;
use parking_lot::Mutex;

use circle::Circle;
use plan::{POSITION_BYTES, Shape, Tables};
pub(crate) use plan::{RingPlan, plan};

use crate::base::error::IoResult;
use crate::base::units::{Address, Row, Slot, Unit, VolumeBlock, ZoneIndex, length};
use crate::member::{Member, Members, UsedSpace};
use crate::storage::adapter::OlderEngine;
use crate::storage::engine::Findings;
use crate::storage::layout::{Layout, hull};
use crate::storage::ledger::{Ledger, LedgerOwner, get};
use crate::storage::losses::Losses;
use crate::storage::sheet::{self, Column, Sheet};

pub(crate) struct Ring {
    members: Arc<Members>,
    shape: Shape,
    layout: Layout,
    tables: Tables,
    unit: Unit,
    ledger: Ledger,
    /// The band that was written last, and its logs by slot.
    band: Option<u64>,
    circles: Vec<Circle>,
    /// The logs, by band and slot, that have been appended to since the array was opened.
    resumed: FixedBitSet,
    /// Stripes in which reads met a bad block.
    damaged: Mutex<BTreeSet<u64>>,
    losses: Losses,
}

/// What the map says of a chunk.
#[derive(Clone, Debug, Default)]
struct Chunk {
    /// `None` for a chunk that was never written, and for one whose entry is lost.
    place: Option<u64>,
    /// Its blocks that cannot be trusted.
    lost: Vec<u64>,
}

impl Ring {
    pub fn open(members: &Arc<Members>, plan: &RingPlan) -> IoResult<Self> {
        let (shape, count) = (plan.shape, members.outline.members);
        let prefill = members.outline.prefilled.then(|| shape.prefill(count));
        Ok(Self {
            members: members.clone(),
            shape,
            layout: shape.layout(count),
            tables: shape.tables(count),
            unit: members.unit,
            ledger: Ledger::open(members, &plan.ledger, prefill)?,
            band: None,
            circles: Vec::new(),
            resumed: FixedBitSet::with_capacity(shape.bands as usize * count),
            damaged: Mutex::default(),
            losses: Losses::default(),
        })
    }

    /// The member that holds its chunk of a stripe. A rebuild's cursor counts stripes.
    fn holder(&self, slot: Slot, stripe: u64) -> Option<&Member> {
        self.members
            .get(slot)
            .filter(|member| member.has_rebuilt(stripe))
    }

    fn stripes(&self) -> u64 {
        self.shape.bands * self.shape.stripes
    }

    fn rows(&self, stripe: u64) -> Range<Row> {
        Row(stripe * self.shape.chunk).span(self.shape.chunk)
    }

    /// The zone of a place in a stripe's band, and the chunk's first block in it.
    fn locate(&self, stripe: u64, place: u64) -> (ZoneIndex, u64) {
        let zone = stripe / self.shape.stripes * self.shape.zones + place / self.shape.zone;
        (ZoneIndex(zone), place % self.shape.zone * self.shape.chunk)
    }

    fn chunk(&self, slot: Slot, stripe: u64) -> IoResult<Chunk> {
        let (index, mut chunk) = (
            stripe * self.layout.members + slot.0 as u64,
            Chunk::default(),
        );
        self.ledger
            .scan(self.tables.chunks, index..index + 1, |entry| {
                let (position, bits) = entry.split_at(POSITION_BYTES);
                chunk.place = self.shape.place_in(entry);
                let all = chunk.place.is_none() && get(position) != 0;
                if all || bits.iter().any(|&byte| byte != 0) {
                    let lost =
                        |block: &u64| all || (bits[*block as usize / 8] >> (block % 8)) & 1 == 1;
                    chunk.lost = (0..self.shape.chunk).filter(lost).collect();
                }
            })?;
        Ok(chunk)
    }

    /// Whether any member that holds its chunk of a stripe has written it.
    fn is_written(&self, stripe: u64) -> IoResult<bool> {
        let (first, mut slot, mut written) = (stripe * self.layout.members, 0, false);
        self.ledger.scan(
            self.tables.chunks,
            first..first + self.layout.members,
            |entry| {
                written |=
                    get(&entry[..POSITION_BYTES]) != 0 && self.holder(Slot(slot), stripe).is_some();
                slot += 1;
            },
        )?;
        Ok(written)
    }

    /// Reads rows, each run within one stripe.
    fn read_columns(
        &self,
        wanted: impl Iterator<Item = (Slot, Range<Row>)>,
    ) -> IoResult<Vec<Column>> {
        let job = |(slot, rows): (Slot, Range<Row>)| {
            Ok((
                self.chunk(slot, rows.start.0 / self.shape.chunk)?,
                Column::new(self.unit, slot, rows),
            ))
        };
        let mut jobs = wanted.map(job).collect::<IoResult<Vec<_>>>()?;
        self.members.run(
            &mut jobs,
            |(
                chunk,
                Column {
                    slot,
                    rows,
                    data,
                    bad,
                },
            )| {
                let (stripe, first) = (
                    rows.start.0 / self.shape.chunk,
                    rows.start.0 % self.shape.chunk,
                );
                let Some(member) = self.holder(*slot, stripe) else {
                    return;
                };
                *bad = chunk.place.map_or(Ok(Vec::new()), |place| {
                    let (zone, offset) = self.locate(stripe, place);
                    member.read(member.zone_start(zone) + offset + first, data)
                });
                if let Ok(bad) = bad {
                    let lost = chunk
                        .lost
                        .iter()
                        .filter_map(|block| block.checked_sub(first));
                    bad.extend(lost.filter(|&block| block < length(rows)));
                }
            },
        );
        Ok(jobs.into_iter().map(|(_, column)| column).collect())
    }

    fn read_intact(
        &self,
        wanted: impl Iterator<Item = (Slot, Range<Row>)> + Clone,
    ) -> IoResult<Option<Vec<Column>>> {
        let holds = |slot, row: Row| self.holder(slot, row.0 / self.shape.chunk).is_some();
        sheet::read_intact(wanted, holds, |wanted| self.read_columns(wanted))
    }

    /// Reads whole rows of one stripe, and notes it if a repair would mend it.
    fn read_sheet(&self, rows: &Range<Row>) -> IoResult<Sheet> {
        let columns =
            self.read_columns(self.members.data_slots().map(|slot| (slot, rows.clone())))?;
        self.members.check()?;
        let sheet = Sheet::new(self.unit, 1, columns);
        if crate::base::units::each(rows.clone()).any(|row| sheet.mendable(row).count() > 0) {
            self.damaged.lock().insert(rows.start.0 / self.shape.chunk);
        }
        Ok(sheet)
    }
}

impl LedgerOwner for Ring {
    fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    fn ledger_mut(&mut self) -> &mut Ledger {
        &mut self.ledger
    }

    fn commit(&mut self) -> IoResult {
        self.ledger.commit()?;
        self.circles.iter_mut().for_each(Circle::committed);
        Ok(())
    }

    fn has_damaged_data(&self) -> bool {
        !self.damaged.lock().is_empty()
    }

    fn mend_damaged_data(&mut self) -> IoResult {
        for stripe in std::mem::take(self.damaged.get_mut()) {
            self.scrub_stripe(stripe, &mut Findings::default())?;
        }
        Ok(())
    }
}

impl OlderEngine for Ring {
    fn read(&self, start: VolumeBlock, buffer: &mut [u8]) -> IoResult {
        for piece in self.layout.pieces(start.span(self.unit.blocks(buffer))) {
            let buffer = &mut buffer[self
                .unit
                .at(piece.blocks.start - start, length(&piece.blocks))];
            let spans: Vec<_> = piece.spans().collect();
            if let Some(slot) = sheet::best_avoided(&self.members, &spans) {
                let others = self.members.data_slots().filter(|&other| other != slot);
                let others = self.read_columns(others.map(|other| (other, hull(&spans))))?;
                if let Some(sheet) = Sheet::around(self.unit, slot, others) {
                    piece.scatter_sheet(self.unit, &sheet, buffer)?;
                    continue;
                }
            }
            match self.read_intact(spans.iter().map(|span| (span.slot, span.rows.clone())))? {
                Some(columns) => piece.scatter_columns(self.unit, &columns, buffer),
                None => piece.scatter_sheet(self.unit, &self.read_sheet(&hull(&spans))?, buffer)?,
            }
        }
        Ok(())
    }

    fn recover(&mut self) -> IoResult {
        self.ledger.recover()
    }

    fn write(&mut self, start: VolumeBlock, payload: &[u8]) -> IoResult {
        self.write_runs(&[(start, payload)])
    }

    fn write_runs(&mut self, runs: &[(VolumeBlock, &[u8])]) -> IoResult {
        self.write_stripes(runs)
    }

    fn zero(&mut self, blocks: Range<VolumeBlock>) -> IoResult {
        self.zero_blocks(blocks)
    }

    fn flush(&mut self) -> IoResult {
        self.commit()
    }

    fn checkpoint(&mut self) -> IoResult {
        self.commit()?;
        self.ledger.checkpoint()
    }

    fn needs_repair(&self) -> bool {
        self.has_damage()
    }

    fn repair(&mut self) -> IoResult {
        if self.mend_damage()? {
            self.commit()?;
        }
        Ok(())
    }

    fn extent(&self) -> u64 {
        self.stripes() + self.ledger.pages()
    }

    fn work(&self) -> Vec<Range<u64>> {
        self.written_stretches()
    }

    fn take_losses(&self) -> Vec<Range<VolumeBlock>> {
        self.losses.take()
    }

    fn rebuild(&mut self, slot: Slot, cursor: u64) -> IoResult<u64> {
        match cursor.checked_sub(self.stripes()) {
            Some(page) => Ok(self.stripes() + self.ledger.rebuild(slot, page)?),
            None => self.rebuild_stripes(slot, cursor),
        }
    }

    fn scrub(&mut self, cursor: u64, findings: &mut Findings) -> IoResult<u64> {
        match cursor.checked_sub(self.stripes()) {
            Some(page) => Ok(self.stripes() + self.ledger.scrub(page, findings)?),
            None => self.scrub_stripes(cursor, findings),
        }
    }

    fn used_space(&self, slot: Slot) -> UsedSpace {
        UsedSpace {
            vacant: self.ledger.vacant(slot),
            ..UsedSpace::default()
        }
    }

    fn journal_damage(&self) -> u64 {
        self.ledger.journal_damage()
    }

    /// Estimated from the share of the map's pages that have been written.
    fn used(&self) -> u64 {
        let pages = self.tables.chunks.pages();
        let written = pages
            .clone()
            .filter(|&page| !self.ledger.is_blank(page))
            .count() as u64;
        self.members
            .outline
            .capacity
            .div_ceil(pages.end - pages.start)
            * written
    }
}
