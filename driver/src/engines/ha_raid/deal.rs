//! HA-RAID without parity, as published: there are no stripes, and each block goes to the next
//! disk of its kind at once.
//!
//! The columns of a segment thus grow unevenly. The segment has the rows of its tallest column, and
//! is closed when that is full; what the others have left counts as dead space. Cleaning and
//! scrubbing read whole rows, which is harmless only on drives without write pointers.

use super::HaRaid;
use super::append::COLD;
use super::map::Place;
use super::plan::{LogPlan, step_rows};
use crate::base::error::{IoError, IoResult};
use crate::base::stats::Purpose;
use crate::base::units::{Address, Row, Slot, VolumeBlock};
use crate::member::Members;
use crate::storage::ledger::LedgerOwner;

/// What one step appends to one column.
#[derive(Clone, Default)]
struct Share {
    owners: Vec<Option<VolumeBlock>>,
    data: Vec<u8>,
}

/// Whether an array's writes are dealt out block by block, and not gathered into stripes.
pub(super) fn suits(members: &Members, plan: &LogPlan) -> bool {
    let mut present = members.slots.iter().flatten();
    plan.window.is_some()
        && plan.height == 1
        && members.outline.parity == 0
        && present.all(|member| member.geometry.zones.is_none())
}

impl HaRaid {
    pub(super) fn deal_blocks(&mut self, start: VolumeBlock, payload: &[u8]) -> IoResult {
        let (count, mut done) = (self.unit.blocks(payload), 0);
        while done < count {
            if self.streams[COLD].segment.is_none() {
                self.make_room()?;
                self.open_segment(COLD)?;
                self.heights = vec![0; self.shape.columns];
            }
            done += self.deal_step(start + done, &payload[self.unit.bytes(done)..])?;
            self.commit_if_due()?;
        }
        Ok(())
    }

    /// Appends blocks until a column is full or the journal may be, and tells how many.
    fn deal_step(&mut self, start: VolumeBlock, payload: &[u8]) -> IoResult<u64> {
        let (Some(segment), Some(window)) = (self.streams[COLD].segment, &mut self.window) else {
            return Err(IoError::NoSpace);
        };
        let (shape, tops) = (self.shape, self.heights.clone());
        let (mut shares, mut taken) = (vec![Share::default(); shape.columns], 0);
        let most = step_rows(shape.rows) * shape.data_columns;
        for data in payload.chunks(self.unit.size()).take(most as usize) {
            let column = shape.column(segment, window.next_disk(start + taken)).0;
            shares[column].owners.push(Some(start + taken));
            shares[column].data.extend_from_slice(data);
            taken += 1;
            self.heights[column] += 1;
            if self.heights[column] == shape.rows {
                break;
            }
        }
        // Cleaning may hold older values of these blocks, which must not follow them.
        self.unstage(&start.span(taken));

        let place = |column: usize| Place {
            segment,
            column: Slot(column),
            row: Row(tops[column]),
        };
        let used = shares
            .iter()
            .enumerate()
            .filter(|(_, share)| !share.owners.is_empty());
        let jobs = used.clone().map(|(column, share)| {
            (
                shape.slot(segment, Slot(column)),
                (tops[column], &share.data),
            )
        });
        self.members.change(jobs, |member, (row, data)| {
            member.append(segment, *row, data, Purpose::Data)
        })?;
        let tallest = self.heights.iter().copied().max().unwrap_or(0);
        let grown = tallest - self.segments.get(segment).rows;
        self.segments.clock += taken;
        if self.segments.grow(segment, grown, taken) {
            self.streams[COLD].segment = None;
        }
        for (column, share) in used {
            self.map_column(place(column), &share.owners, &share.data)?;
        }
        Ok(taken)
    }
}
