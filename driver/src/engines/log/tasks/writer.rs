//! The writer, which appends clients' stripes and enters them in the map.

use crate::base::error::IoResult;
use crate::base::stats::Purpose;
use crate::base::threads::MutexGuard;
use crate::base::units::length;
use crate::engines::log::buffers::Batch;
use crate::engines::log::extent::Target;
use crate::engines::log::segment::{Kind, Serial};
use crate::engines::log::segments::Lane;
use crate::engines::log::state::{Guard, State};
use crate::engines::log::store::{Appended, Appender, Load, Payload, Store};

#[derive(Default)]
pub struct Writer(Appender);

impl Writer {
    /// Appends a burst of the first batch, and enters it in the map.
    pub fn write_next(&mut self, store: &Store, state: &mut Guard<'_>) -> IoResult {
        let Some(lane) = open_lane(store, state) else {
            return Ok(());
        };
        let (Some((segment, row)), Some(mut batch)) =
            (state.segments.begin_append(lane), state.buffers.lend())
        else {
            return Ok(());
        };
        let (serial, durable) = (state.next_serial, state.flushes.durable);
        let appended = MutexGuard::unlocked(state, || {
            let payloads = batch.pieces.iter().map(|(blocks, written)| Payload {
                start: blocks.start,
                data: written.data(store.unit, blocks),
                born: None,
            });
            let trims: Vec<_> = batch.trims.iter().map(|trim| trim.0.clone()).collect();
            let load = Load {
                payloads: &payloads.collect::<Vec<_>>(),
                trims: &trims,
                serial,
                durable,
                purpose: Purpose::Data,
            };
            self.0.append(store, &segment, row, &load)
        })?;
        // Refused stripes use up their serials too, so that the second attempt overrules them.
        state.next_serial = Serial(serial.0 + appended.stripes);
        let mut end = row;
        if appended.refused.count() == 0 {
            enter(state, &mut batch, &appended);
            state
                .schedule
                .count_appended(appended.end - row, appended.placed.len() + appended.trims);
            state.flushes.note_written(&segment);
            end = appended.end;
        } else {
            // Opening would take the gap in the serials for flushed writes that are missing.
            state.flushes.awaited = state.schedule.checkpoints.want();
        }
        appended.refused.iter().for_each(|column| {
            state
                .segments
                .zone_failed(&store.members, &segment, column, row);
        });
        state.segments.end_append(segment.id, end);
        if state.buffers.take_back(batch) {
            state.flushes.applied = state.next_serial;
        }
        // A full sync segment is free once all that it holds has reached a data segment.
        if lane == Lane::Sync && state.segments.open_in(lane).is_none() {
            state.buffers.seal_all();
        }
        Ok(())
    }
}

/// Finds the first batch an open segment: of its own lane if it can, or else of any buffer's.
fn open_lane(store: &Store, state: &mut State) -> Option<Lane> {
    let (mut lane, segments) = (state.buffers.next_lane()?, &mut state.segments);
    if lane == Lane::Sync {
        while segments.open_in(lane).is_some() || segments.open_ready(lane) {
            let segment = &segments.open_in(lane)?.segment;
            if segment.is_whole(&store.members) {
                return Some(lane);
            }
            segments.close(segment.id);
        }
        lane = Lane::Buffer(0);
    }
    let has_own = segments.open_in(lane).is_some()
        || (segments.ready_count(Kind::Data) > 0
            && segments.admit(lane)
            && segments.open_ready(lane));
    has_own
        .then_some(lane)
        .or_else(|| segments.any_open_beside(lane))
}

/// Gives the map what was appended of a batch, and takes that out of the batch.
fn enter(state: &mut State, batch: &mut Batch, appended: &Appended) {
    let trims: Vec<_> = batch.trims.drain(..appended.trims).collect();
    let trimmed = trims
        .iter()
        .map(|(blocks, written)| (blocks, written, Target::Zero));
    let placed = appended.placed.iter();
    let placed = placed.map(|placed| {
        (
            &placed.blocks,
            &batch.pieces[placed.item].1,
            Target::At(placed.placement),
        )
    });
    for (blocks, written, target) in trimmed.chain(placed) {
        state.map.write(blocks.clone(), target, &mut state.segments);
        state.schedule.count_replaced(length(blocks));
        // What was only logged stays in its buffer.
        if batch.lane != Lane::Sync {
            state.buffers.forget(blocks, written);
        }
    }
    appended.drain(&mut batch.pieces, |piece| &mut piece.0);
}
