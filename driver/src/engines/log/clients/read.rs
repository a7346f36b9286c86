//! Reading: from the buffers, from what was read ahead, or from the drives.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use crate::base::error::{IoError, IoResult};
use crate::base::threads::wait_for;
use crate::base::units::{Address, BLOCK_BYTES, VolumeBlock, each, length};
use crate::engines::log::buffers::Piece;
use crate::engines::log::extent::{Chunk, Placement, Target, common};
use crate::engines::log::leaves::load_for;
use crate::engines::log::losses::{charge, name_lost};
use crate::engines::log::readers::{ReaderId, Window};
use crate::engines::log::scheduler::Scheduler;
use crate::engines::log::segment::{Effort, Kind, Segment, SegmentId};
use crate::engines::log::state::{Guard, State};
use crate::engines::log::store::{Damage, Origin, Request, Store, fetch};

/// The most blocks of torn stripes that are kept until recovery: 64 MiB.
const MOST_KEPT_TORN: usize = 1 << 14;

/// Where some blocks of a read come from. Those without a source are zeros.
enum Source {
    Buffer(Piece),
    Drive(Origin),
}

impl Source {
    fn segment(&self) -> Option<SegmentId> {
        match self {
            Self::Buffer(_) => None,
            Self::Drive(origin) => Some(origin.segment.id),
        }
    }

    fn blocks(&self) -> &Range<VolumeBlock> {
        match self {
            Self::Buffer((blocks, _)) => blocks,
            Self::Drive(origin) => &origin.chunk.blocks,
        }
    }
}

/// The caller keeps writers from these blocks meanwhile.
pub fn read(scheduler: &Arc<Scheduler>, start: VolumeBlock, buffer: &mut [u8]) -> IoResult {
    let outcome = read_for_client(scheduler, start, buffer);
    if let Err(IoError::Unrecoverable { offset }) = outcome {
        let block = VolumeBlock(offset / BLOCK_BYTES);
        name_lost(&mut scheduler.lock(), block.span(1));
    }
    outcome
}

fn read_for_client(scheduler: &Arc<Scheduler>, start: VolumeBlock, buffer: &mut [u8]) -> IoResult {
    let blocks = start.span(scheduler.store.unit.blocks(buffer));
    let mut state = scheduler.lock();
    if !scheduler.store.is_slow() {
        return read_directly(scheduler, state, &blocks, buffer, Effort::Quick);
    }
    let (reader, windows) = state.readers.follow(&blocks);
    let outcome = if windows.is_empty() {
        read_directly(scheduler, state, &blocks, buffer, Effort::Quick)
    } else {
        drop(state);
        if copy_from(&scheduler.store, &windows, &blocks, buffer) {
            Ok(())
        } else {
            read_directly(scheduler, scheduler.lock(), &blocks, buffer, Effort::Quick)
        }
    };
    if let Some(reader) = reader.filter(|_| outcome.is_ok()) {
        read_ahead(scheduler, reader);
    }
    scheduler.carry_on_after_read();
    outcome
}

pub(super) fn read_directly(
    scheduler: &Scheduler,
    mut state: Guard<'_>,
    blocks: &Range<VolumeBlock>,
    buffer: &mut [u8],
    effort: Effort,
) -> IoResult {
    let mut sources = sources(&scheduler.store, &mut state, blocks)?;
    let trimmed = state.torn_trims.overlapping(blocks);
    let mut torn: Vec<_> = trimmed.map(|it| common(it, blocks)).collect();
    drop(state);
    sources.sort_unstable_by_key(|source| source.blocks().start);
    // Only windows are read with so little effort, and only sequential readers have those.
    if effort == Effort::Once {
        let stretches = sources
            .chunk_by(|one, next| one.segment() == next.segment())
            .count();
        (scheduler.lock().scatter).note_read(
            &scheduler.store.limits,
            blocks.clone(),
            stretches as u64,
        );
    }
    let (mut rest, mut next) = (&mut *buffer, blocks.start);
    let mut requests = Vec::new();
    for source in sources {
        let (zeros, out);
        (zeros, rest) = rest.split_at_mut(scheduler.store.unit.bytes(source.blocks().start - next));
        (out, rest) = rest.split_at_mut(scheduler.store.unit.bytes(length(source.blocks())));
        zeros.fill(0);
        next = source.blocks().end;
        match source {
            Source::Buffer((blocks, written)) => {
                out.copy_from_slice(written.data(scheduler.store.unit, &blocks));
            }
            Source::Drive(origin) => {
                torn.extend(origin.is_torn.then(|| origin.chunk.blocks.clone()));
                requests.push(Request::new(origin, out));
            }
        }
    }
    rest.fill(0);
    fetch(
        &scheduler.store,
        &mut requests,
        effort,
        &|damage| match damage {
            Damage::Met(segment, stripe) => {
                charge(&scheduler.store, &scheduler.lock(), segment, stripe);
            }
            Damage::Restored(at) => {
                let state = &mut scheduler.lock();
                state.damaged.insert(at);
                state.note_damage();
            }
        },
    )?;
    for block in torn.into_iter().flat_map(each) {
        let data = &buffer[scheduler.store.unit.at(block - blocks.start, 1)];
        let kept = &mut scheduler.lock().read_from_torn;
        kept.take_if(|kept| kept.len() >= MOST_KEPT_TORN);
        kept.as_mut().map(|kept| kept.insert(block, data.to_vec()));
    }
    Ok(())
}

/// Finds all the blocks at one instant.
fn sources(
    store: &Store,
    state: &mut Guard<'_>,
    blocks: &Range<VolumeBlock>,
) -> IoResult<Vec<Source>> {
    let loaded = load_for(store, state, &std::iter::once(blocks.clone()))?;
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
                        let segment = segment_of(state, placement, &chunk);
                        match segment.filter(|it| !is_beyond_salvage(store, it, chunk.column)) {
                            Some(segment) => sources.push(Source::Drive(Origin {
                                segment: segment.clone(),
                                height: placement.height(),
                                is_torn: state.torn.contains(&(segment.id, chunk.stripe)),
                                is_followed: state.segments.get(segment.id).is_some_and(|it| {
                                    chunk.stripe.0 + 1 + placement.height() < it.rows
                                }),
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
fn is_beyond_salvage(store: &Store, segment: &Segment, column: usize) -> bool {
    let is_gone = |&column: &usize| segment.column(&store.members, column).is_none();
    store.members.is_salvage
        && is_gone(&column)
        && (0..segment.width()).filter(is_gone).count() > segment.parity.into()
}

/// The segment that holds a chunk, unless it has been cleaned without it.
fn segment_of<'a>(
    state: &'a State,
    placement: Placement,
    chunk: &Chunk,
) -> Option<&'a Arc<Segment>> {
    let entry = state.segments.get(placement.segment)?;
    let holds = entry.segment.kind != Kind::Map
        && placement.columns() == entry.segment.data_columns() as u64
        && chunk.stripe.0 + placement.height() < entry.rows;
    holds.then_some(&entry.segment)
}

/// Waits for windows and copies from them. Tells whether they were good.
fn copy_from(
    store: &Store,
    windows: &[Arc<Window>],
    blocks: &Range<VolumeBlock>,
    buffer: &mut [u8],
) -> bool {
    for window in windows {
        let (Some(data), at) = wait_for(&window.outcome) else {
            return false;
        };
        store.members.executor.model_wait(*at);
        let part = common(&window.blocks, blocks);
        let place = |origin| store.unit.at(part.start - origin, length(&part));
        buffer[place(blocks.start)].copy_from_slice(&data[place(window.blocks.start)]);
    }
    !windows.iter().any(|window| window.is_stale.load(SeqCst))
}

/// Starts a reader's next window, if it is time.
fn read_ahead(scheduler: &Arc<Scheduler>, reader: ReaderId) {
    let executor = &scheduler.store.members.executor;
    let now = executor.model_now();
    let window = {
        let state = &mut scheduler.lock();
        let buffered = state.buffers.blocks();
        state
            .readers
            .next_window(reader, &scheduler.store.limits, buffered, now)
    };
    let Some(window) = window else {
        return;
    };
    let (mut data, mut at) = (None, now);
    if executor.has_threads() {
        let theirs = window.clone();
        let read = move |scheduler: &Scheduler| {
            _ = theirs.outcome.set((read_window(scheduler, &theirs), now));
        };
        if scheduler.spawn("log-read-ahead", read) {
            return;
        }
        scheduler.lock().readers.on_their_way -= 1;
    } else {
        at = executor.aside(now, || data = read_window(scheduler, &window));
    }
    _ = window.outcome.set((data, at));
}

/// An error is left for the client's own read to meet, if it asks for that block.
fn read_window(scheduler: &Scheduler, window: &Window) -> Option<Vec<u8>> {
    let mut data = scheduler.store.unit.zeroed(length(&window.blocks));
    let outcome = read_directly(
        scheduler,
        scheduler.lock(),
        &window.blocks,
        &mut data,
        Effort::Once,
    );
    scheduler.lock().readers.on_their_way -= 1;
    outcome.ok().map(|()| data)
}
