//! Clients' writes and trims, as far as the buffers.

use std::ops::Range;

use bytes::Bytes;

use crate::base::error::{IoError, IoResult};
use crate::base::marks::{Branch, reached};
use crate::base::units::{Address, VolumeBlock, length};
use crate::engines::log::buffers::{Piece, Written};
use crate::engines::log::scheduler::Scheduler;
use crate::engines::log::space::Space;
use crate::engines::log::state::State;
use crate::storage::engine::Unwritten;

/// A longer write is taken in pieces of this many blocks, which bounds the memory that it holds.
pub const PIECE_BLOCKS: u64 = 512;

/// `keep` gives a piece of the payload that outlives the request.
pub fn write(
    scheduler: &Scheduler,
    start: VolumeBlock,
    payload: &[u8],
    keep: impl Fn(&[u8]) -> Bytes,
) -> IoResult {
    for (index, data) in (0..).zip(payload.chunks(scheduler.store.unit.bytes(PIECE_BLOCKS))) {
        let start = start + index * PIECE_BLOCKS;
        accept(
            scheduler,
            (
                start.span(scheduler.store.unit.blocks(data)),
                Written::new(start, keep(data)),
            ),
        )?;
    }
    Ok(())
}

pub fn trim(scheduler: &Scheduler, blocks: Range<VolumeBlock>) -> IoResult {
    let trim = Written::new(blocks.start, Bytes::new());
    accept(scheduler, (blocks, trim))
}

/// The changes that have found no room, after the engine has been closed.
pub fn unwritten(scheduler: &Scheduler) -> Vec<Unwritten> {
    let (state, volume) = (
        scheduler.lock(),
        VolumeBlock(0).span(scheduler.store.limits.capacity),
    );
    let change = |(blocks, written): Piece| Unwritten {
        data: if written.is_trim() {
            Vec::new()
        } else {
            written.data(scheduler.store.unit, &blocks).to_vec()
        },
        blocks,
    };
    state.buffers.overlapping(&volume).map(change).collect()
}

/// Takes over those of the engine before this one. Clients were told that they are done.
pub fn inherit(scheduler: &Scheduler, changes: Vec<Unwritten>) {
    let buffers = &mut scheduler.lock().buffers;
    for Unwritten { blocks, data } in changes {
        reached(Branch::UnwrittenCarried);
        buffers.accept((blocks.clone(), Written::new(blocks.start, data.into())));
    }
}

fn accept(scheduler: &Scheduler, piece: Piece) -> IoResult {
    let (state, seed) = (&mut scheduler.lock(), piece.0.start.0);
    if !piece.1.is_trim() {
        scheduler.throttle(state, length(&piece.0));
    }
    let is_admitted = |state: &State| state.buffers.has_room() && Space(state).admits_writes();
    // A trim needs no room, and is how room is made.
    if !scheduler.wait_if_room(state, is_admitted)? && !piece.1.is_trim() {
        return Err(IoError::NoSpace);
    }
    state.readers.invalidate(&piece.0);
    state.buffers.accept(piece);
    if !state.segments.takes_data() {
        state.wake_worker();
    }
    scheduler.carry_on(state, seed);
    // What has kept this write waiting would have kept those that were sent beside it.
    let executor = &scheduler.store.members.executor;
    executor.model_wait(state.buffers.accepted_at);
    state.buffers.accepted_at = executor.model_now();
    Ok(())
}
