//! The way of a client's write: into a buffer, through the queue, and onto the drives.

#[path = "../buffers.rs"]
mod buffers;
#[path = "../clients/flush.rs"]
mod flush;
#[path = "../store/append.rs"]
mod stripes;

use std::ops::Range;

use buffers::{Batch, Written};
pub use buffers::{Buffers, Piece};
pub use flush::Flushes;
use stripes::Appended;
pub use stripes::{Cargo, Load, Scratch, solve, solve_into};

use super::map::Target;
use super::segment::{Kind, Serial};
use super::segments::Lane;
use super::{Core, Guard, State};
use crate::base::error::{IoError, IoResult};
use crate::base::marks::{Branch, reached};
use crate::base::stats::Purpose;
use crate::base::threads::MutexGuard;
use crate::base::units::{Address, VolumeBlock, length};
use crate::storage::engine::Unwritten;

/// A longer write is taken in pieces of this many blocks, which bounds the memory that it holds.
const PIECE_BLOCKS: u64 = 512;

/// The tools of the role that appends clients' stripes.
#[derive(Default)]
pub struct Writer {
    scratch: Scratch,
}

impl Core {
    pub fn write(&self, start: VolumeBlock, payload: &[u8]) -> IoResult {
        for (index, data) in (0..).zip(payload.chunks(self.unit.bytes(PIECE_BLOCKS))) {
            let start = start + index * PIECE_BLOCKS;
            self.accept((
                start.span(self.unit.blocks(data)),
                Written::new(start, data),
            ))?;
        }
        Ok(())
    }

    pub fn trim(&self, blocks: Range<VolumeBlock>) -> IoResult {
        let trim = Written::new(blocks.start, &[]);
        self.accept((blocks, trim))
    }

    /// The changes that have found no room, after the engine has been closed.
    pub fn unwritten(&self) -> Vec<Unwritten> {
        let (state, volume) = (self.state.lock(), VolumeBlock(0).span(self.limits.capacity));
        let change = |(blocks, written): Piece| Unwritten {
            data: if written.is_trim() {
                Vec::new()
            } else {
                written.data(self.unit, &blocks).to_vec()
            },
            blocks,
        };
        state.buffers.overlapping(&volume).map(change).collect()
    }

    /// Takes over those of the engine before this one. Clients were told that they are done.
    pub fn inherit(&self, changes: Vec<Unwritten>) {
        let buffers = &mut self.state.lock().buffers;
        for Unwritten { blocks, data } in changes {
            reached(Branch::UnwrittenCarried);
            buffers.accept((blocks.clone(), Written::new(blocks.start, &data)));
        }
    }

    fn accept(&self, piece: Piece) -> IoResult {
        let (state, seed) = (&mut self.state.lock(), piece.0.start.0);
        if !piece.1.is_trim() {
            self.throttle(state, length(&piece.0));
        }
        let is_admitted = |state: &State| state.buffers.has_room() && self.admits_writes(state);
        // A trim needs no room, and is how room is made.
        if !self.wait_if_room(state, is_admitted)? && !piece.1.is_trim() {
            return Err(IoError::NoSpace);
        }
        state.readers.invalidate(&piece.0);
        state.buffers.accept(piece);
        if !state.segments.takes_data() {
            self.wake_keeper(state);
        }
        self.carry_on(state, seed);
        // What has kept this write waiting would have kept those that were sent beside it.
        if let Some(clock) = self.members.clock.get() {
            clock.wait_until(state.buffers.accepted_at);
            state.buffers.accepted_at = clock.now();
        }
        Ok(())
    }

    /// The writer's turn: appends a burst of the first batch, and enters it in the map.
    pub fn write_next(&self, state: &mut Guard<'_>, writer: &mut Writer) -> IoResult {
        let Some(lane) = self.open_lane(state) else {
            return Ok(());
        };
        let (Some((segment, row)), Some(mut batch)) =
            (state.segments.begin_append(lane), state.buffers.lend())
        else {
            return Ok(());
        };
        let (serial, durable) = (state.next_serial, state.flushes.durable);
        let appended = MutexGuard::unlocked(state, || {
            let cargo = batch.pieces.iter().map(|(blocks, written)| Cargo {
                start: blocks.start,
                data: written.data(self.unit, blocks),
                born: None,
            });
            let trims: Vec<_> = batch.trims.iter().map(|trim| trim.0.clone()).collect();
            let load = Load {
                cargo: &cargo.collect::<Vec<_>>(),
                trims: &trims,
                serial,
                durable,
                purpose: Purpose::Data,
            };
            self.append(&segment, row, &load, &mut writer.scratch)
        })?;
        // Refused stripes use up their serials too, so that the second attempt overrules them.
        state.next_serial = Serial(serial.0 + appended.stripes);
        let mut end = row;
        if appended.refused.count() == 0 {
            state.enter(&mut batch, &appended);
            state
                .agenda
                .count_appended(appended.end - row, appended.placed.len() + appended.trims);
            state.flushes.note_written(&segment);
            end = appended.end;
        } else {
            // Opening would take the gap in the serials for flushed writes that are missing.
            state.flushes.awaited = state.agenda.checkpoints.want();
        }
        appended.refused.iter().for_each(|column| {
            state
                .segments
                .zone_failed(&self.members, &segment, column, row);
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

    /// Finds the first batch an open segment: of its own lane if it can, or else of any buffer's.
    fn open_lane(&self, state: &mut State) -> Option<Lane> {
        let (mut lane, segments) = (state.buffers.next_lane()?, &mut state.segments);
        if lane == Lane::Sync {
            while segments.open_in(lane).is_some() || segments.open_ready(lane) {
                let segment = &segments.open_in(lane)?.segment;
                if segment.is_whole(&self.members) {
                    return Some(lane);
                }
                segments.close(segment.id);
            }
            lane = Lane::Buffer(0);
        }
        let has_own = segments.open_in(lane).is_some() || segments.open_ready(lane);
        has_own
            .then_some(lane)
            .or_else(|| segments.any_open_buffer())
    }
}

impl State {
    pub fn has_sync_segment(&self) -> bool {
        self.segments.open_in(Lane::Sync).is_some() || self.segments.ready_count(Kind::Sync) > 0
    }

    /// Whether a batch is queued and has somewhere to go.
    pub fn has_stripes_to_write(&self) -> bool {
        self.buffers.next_lane().is_some_and(|lane| {
            (lane == Lane::Sync && self.has_sync_segment()) || self.segments.takes_data()
        })
    }

    /// Whether a batch is queued and has nowhere to go.
    pub fn is_starved(&self) -> bool {
        self.buffers.next_lane().is_some() && !self.has_stripes_to_write()
    }

    /// Gives the map what was appended of a batch, and takes that out of the batch.
    fn enter(&mut self, batch: &mut Batch, appended: &Appended) {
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
            self.map.write(blocks.clone(), target, &mut self.segments);
            self.agenda.count_replaced(length(blocks));
            // What was only logged stays in its buffer.
            if batch.lane != Lane::Sync {
                self.buffers.forget(blocks, written);
            }
        }
        appended.drain(&mut batch.pieces, |piece| &mut piece.0);
    }
}
