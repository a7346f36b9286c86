//! Reading: from the buffers, from what was read ahead, or from the drives.

#[path = "../readers.rs"]
mod ahead;
#[path = "../store/checksums.rs"]
mod checksums;
#[path = "../store/fetch.rs"]
mod fetch;
mod holes;
#[path = "../store/scanner.rs"]
mod scanner;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

pub use ahead::{Pace, Readers};
pub use checksums::Checksums;
use fetch::{Origin, Request};
pub use scanner::{Found, Scanner, Stripe};

use super::format::header::Site;
use super::map::{Chunk, Placement, Target};
use super::segment::{Kind, Segment};
use super::write::Piece;
use super::{Core, Guard, State};
use crate::base::error::{IoError, IoResult};
use crate::base::units::{Address, BLOCK_BYTES, Row, VolumeBlock, length};

/// Where some blocks of a read come from. Those without a source are zeros.
enum Source {
    Buffer(Piece),
    Drive(Origin),
}

impl Source {
    fn blocks(&self) -> &Range<VolumeBlock> {
        match self {
            Self::Buffer((blocks, _)) => blocks,
            Self::Drive(origin) => &origin.chunk.blocks,
        }
    }
}

impl Core {
    /// The caller keeps writers from these blocks meanwhile.
    pub fn read(self: &Arc<Self>, start: VolumeBlock, buffer: &mut [u8]) -> IoResult {
        let outcome = self.read_for_client(start, buffer);
        if let Err(IoError::Unrecoverable { offset }) = outcome {
            let block = VolumeBlock(offset / BLOCK_BYTES);
            self.name_lost(&mut self.state.lock(), block.span(1));
        }
        outcome
    }

    fn read_for_client(self: &Arc<Self>, start: VolumeBlock, buffer: &mut [u8]) -> IoResult {
        let blocks = start.span(self.unit.blocks(buffer));
        let mut state = self.state.lock();
        if !self.reads_ahead() {
            return self.read_directly(state, &blocks, buffer);
        }
        let (reader, windows) = state.readers.follow(&blocks);
        let outcome = if windows.is_empty() {
            self.read_directly(state, &blocks, buffer)
        } else {
            drop(state);
            if self.copy_from(&windows, &blocks, buffer) {
                Ok(())
            } else {
                self.read_directly(self.state.lock(), &blocks, buffer)
            }
        };
        if let Some(reader) = reader.filter(|_| outcome.is_ok()) {
            self.read_ahead(reader);
        }
        if self.members.clock.get().is_some() {
            self.carry_on(&mut self.state.lock(), 0);
        }
        outcome
    }

    pub fn read_directly(
        &self,
        mut state: Guard<'_>,
        blocks: &Range<VolumeBlock>,
        buffer: &mut [u8],
    ) -> IoResult {
        let mut sources = self.sources(&mut state, blocks)?;
        drop(state);
        sources.sort_unstable_by_key(|source| source.blocks().start);
        let (mut rest, mut next, mut requests) = (buffer, blocks.start, Vec::new());
        for source in sources {
            let (zeros, out);
            (zeros, rest) = rest.split_at_mut(self.unit.bytes(source.blocks().start - next));
            (out, rest) = rest.split_at_mut(self.unit.bytes(length(source.blocks())));
            zeros.fill(0);
            next = source.blocks().end;
            match source {
                Source::Buffer((blocks, written)) => {
                    out.copy_from_slice(written.data(self.unit, &blocks));
                }
                Source::Drive(origin) => requests.push(Request::new(origin, out)),
            }
        }
        rest.fill(0);
        self.fetch(&mut requests)
    }

    /// Finds all the blocks at one instant.
    fn sources(&self, state: &mut Guard<'_>, blocks: &Range<VolumeBlock>) -> IoResult<Vec<Source>> {
        let loaded = self.load_for(state, &std::iter::once(blocks.clone()))?;
        let buffered = state
            .buffers
            .overlapping(blocks)
            .filter(|piece| !piece.1.is_trim());
        let (mut sources, mut lost): (Vec<_>, Vec<_>) =
            (buffered.map(Source::Buffer).collect(), Vec::new());
        for gap in state.buffers.gaps(blocks) {
            if let Some(doubtful) = state.map.doubtful.within(gap.clone()).next() {
                let offset = doubtful.start.0 * BLOCK_BYTES;
                return Err(IoError::MayBeOld { offset });
            }
            state
                .map
                .look_up(&gap, &loaded, |blocks, target| match target {
                    Target::Zero => {}
                    Target::Lost => lost.push(blocks.start),
                    Target::At(placement) => {
                        for chunk in placement.chunks(blocks) {
                            let segment = state.segment_of(placement, &chunk);
                            match segment.filter(|it| !self.is_beyond_salvage(it, chunk.column)) {
                                Some(segment) => sources.push(Source::Drive(Origin {
                                    segment: segment.clone(),
                                    height: placement.height(),
                                    is_torn: state.torn.contains(&(segment.id, chunk.stripe)),
                                    chunk,
                                })),
                                None => lost.push(chunk.blocks.start),
                            }
                        }
                    }
                });
        }
        lost.into_iter()
            .min()
            .map_or(Ok(sources), |block| Err(IoError::unrecoverable(block)))
    }

    /// Whether a column is gone with too many others. A salvage may meet that in every stripe, and
    /// must not read each to find out.
    fn is_beyond_salvage(&self, segment: &Segment, column: usize) -> bool {
        let is_gone = |&column: &usize| segment.column(&self.members, column).is_none();
        self.members.is_salvage
            && is_gone(&column)
            && (0..segment.width()).filter(is_gone).count() > segment.parity.into()
    }

    pub fn site<'a>(&self, segment: &'a Segment, row: Row, column: usize) -> Site<'a> {
        Site {
            array: self.array,
            segment,
            row,
            column,
        }
    }

    /// Charges the bad blocks of a stripe to their members. Something must live in it, since what a
    /// power cut tore stays behind as dead stripes.
    pub fn charge(&self, state: &State, segment: &Segment, stripe: &Stripe) {
        if state.torn.contains(&(segment.id, stripe.row)) {
            return;
        }
        for &(column, row) in &stripe.bad {
            (segment.column(&self.members, column)).inspect(|column| column.charge(row));
        }
    }

    /// Says that a read has put something on the keeper's list.
    pub fn note_damage(&self, state: &mut State) {
        self.met_damage.store(true, Relaxed);
        self.wake_keeper(state);
    }
}

impl State {
    /// The segment that holds a chunk, unless it has been cleaned without it.
    pub fn segment_of(&self, placement: Placement, chunk: &Chunk) -> Option<&Arc<Segment>> {
        let entry = self.segments.get(placement.segment)?;
        let holds = entry.segment.kind != Kind::Map
            && placement.columns() == entry.segment.data_columns() as u64
            && chunk.stripe.0 + placement.height() < entry.rows;
        holds.then_some(&entry.segment)
    }
}
