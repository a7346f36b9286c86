//! Clients' writes and trims, from when they are answered until the map has them.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use rangemap::{RangeMap, RangeSet};

use super::extent::common;
use super::plan::Limits;
use super::recency::Recency;
use super::segments::Lane;
use crate::base::units::{Unit, VolumeBlock, length};

/// Writes that follow each other for this many blocks are a sequential writer's.
const STREAM_BLOCKS: u64 = 256;
/// How many runs of writes are followed to find those.
const RUNS: usize = 32;
/// A writer loses its buffer once others have written this many bursts without it.
const IDLE_BURSTS: u64 = 8;
/// Blocks in all buffers, beyond which the fullest is queued early: 12 MiB for each drive, and
/// 160 MiB in all.
const BUFFERED_FOR_MEMBER: u64 = 3 << 10;
const MOST_BUFFERED: u64 = 40 << 10;
/// Hot blocks wait for so many bursts of their kind, since many are overwritten meanwhile.
const HOT_BURSTS: u64 = 4;
/// Bursts in the queue, beyond which writers wait.
const QUEUE_BURSTS: u64 = 3;
/// A flush logs at most this many blocks for each buffer that it spares a short stripe.
const LOGGED_BLOCKS: u64 = 16;

/// A batch with this many runs counts as scattered.
const SCATTERED: usize = 64;

/// One request's data, or none for a trim. Two are equal only if they are the same request.
#[derive(Clone)]
pub struct Written(Arc<(VolumeBlock, Bytes)>);

impl PartialEq for Written {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Written {}

impl Written {
    pub fn new(start: VolumeBlock, data: Bytes) -> Self {
        Self(Arc::new((start, data)))
    }

    pub fn is_trim(&self) -> bool {
        self.0.1.is_empty()
    }

    pub fn data(&self, unit: Unit, blocks: &Range<VolumeBlock>) -> &[u8] {
        &self.0.1[unit.at(blocks.start - self.0.0, length(blocks))]
    }
}

/// Some blocks of a request.
pub type Piece = (Range<VolumeBlock>, Written);

/// A trim counts as one block, whatever it covers.
fn weight((blocks, written): &Piece) -> u64 {
    if written.is_trim() { 1 } else { length(blocks) }
}

#[derive(Default)]
struct Buffer {
    /// In order of arrival. Later writes may have replaced any part of them.
    pieces: VecDeque<Piece>,
    blocks: u64,
    /// How many of the first pieces have a copy in the queue or in a sync segment.
    logged: usize,
    /// Where its sequential writer is, and the count of all blocks when that last wrote.
    next: VolumeBlock,
    last_used: Option<u64>,
}

/// Pieces on their way to a segment, neighbours together. When the batch was made, each held the
/// newest data of its blocks. So the map is right if it takes the batches in order.
pub struct Batch {
    pub lane: Lane,
    pub pieces: Vec<Piece>,
    pub trims: Vec<Piece>,
    blocks: u64,
    /// Whether it is a burst of data that found the queue empty.
    came_alone: bool,
}

pub struct Buffers {
    burst: u64,
    most_buffered: u64,
    /// What reads must see instead of the map.
    newest: RangeMap<VolumeBlock, Written>,
    /// Those of sequential writers lie between the one for all other writes and the one for hot blocks.
    lanes: Vec<Buffer>,
    recency: Recency,
    /// The end and the length of recent runs of writes, the latest first.
    runs: VecDeque<(VolumeBlock, u64)>,
    queue: VecDeque<Batch>,
    buffered: u64,
    queued: u64,
    all_blocks: u64,
    /// Batches that the map has taken.
    applied: u64,
    /// In modelled time, when the last few bursts reach the drives.
    arrivals: VecDeque<Duration>,
    /// In modelled time, when the last write was answered.
    pub accepted_at: Duration,
}

impl Buffers {
    pub fn new(limits: &Limits) -> Self {
        Self {
            burst: limits.burst_blocks(),
            most_buffered: MOST_BUFFERED.min(BUFFERED_FOR_MEMBER * limits.members as u64),
            newest: RangeMap::new(),
            lanes: (0..limits.streams + 2).map(|_| Buffer::default()).collect(),
            recency: Recency::new(limits.capacity),
            runs: VecDeque::new(),
            queue: VecDeque::new(),
            buffered: 0,
            queued: 0,
            all_blocks: 0,
            applied: 0,
            arrivals: VecDeque::new(),
            accepted_at: Duration::ZERO,
        }
    }

    /// Blocks in the buffers and the queue.
    pub fn blocks(&self) -> u64 {
        self.buffered + self.queued
    }

    pub fn has_room(&self) -> bool {
        self.queued < QUEUE_BURSTS * self.burst
    }

    /// In modelled time the queue empties at once. Given when a burst really arrives, this tells
    /// until when a writer would have waited for room.
    pub fn model_queue(&mut self, arrival: Duration) -> Duration {
        self.arrivals.push_back(arrival);
        let full = self.arrivals.len() >= QUEUE_BURSTS as usize;
        full.then(|| self.arrivals.pop_front())
            .flatten()
            .unwrap_or_default()
    }

    pub fn overlapping<'a>(
        &'a self,
        blocks: &'a Range<VolumeBlock>,
    ) -> impl Iterator<Item = Piece> {
        let pieces = self.newest.overlapping(blocks);
        pieces.map(|(covers, written)| (common(covers, blocks), written.clone()))
    }

    /// The parts of a range that only the map knows of.
    pub fn gaps<'a>(
        &'a self,
        blocks: &'a Range<VolumeBlock>,
    ) -> impl Iterator<Item = Range<VolumeBlock>> {
        self.newest.gaps(blocks)
    }

    pub fn accept(&mut self, piece: Piece) {
        let (blocks, is_trim) = (weight(&piece), piece.1.is_trim());
        let lane = if is_trim { 0 } else { self.lane_for(&piece.0) };
        // A large trim frees space only once the map has it.
        let is_urgent = is_trim && length(&piece.0) >= self.burst;
        self.newest.insert(piece.0.clone(), piece.1.clone());
        self.all_blocks += blocks;
        self.buffered += blocks;
        self.lanes[lane].blocks += blocks;
        self.lanes[lane].pieces.push_back(piece);
        let bursts = if lane == self.hot() { HOT_BURSTS } else { 1 };
        while self.lanes[lane].blocks >= bursts * self.burst {
            self.seal(lane, self.burst);
        }
        if is_urgent {
            self.seal(lane, u64::MAX);
        }
        if self.buffered > self.most_buffered {
            let fullest = (0..self.lanes.len()).max_by_key(|&lane| self.lanes[lane].blocks);
            self.seal(fullest.unwrap_or(lane), u64::MAX);
        }
    }

    fn hot(&self) -> usize {
        self.lanes.len() - 1
    }

    /// Gives a sequential writer a buffer of its own, while there are enough.
    fn lane_for(&mut self, blocks: &Range<VolumeBlock>) -> usize {
        // Long requests that are sent together may arrive in any order.
        let count = length(blocks);
        let slack = if count >= 16 { 8 * count } else { 0 };
        let continues = |next: VolumeBlock| next.0.abs_diff(blocks.start.0) <= slack;
        let mut own = 1..self.hot();
        let is_its = |&lane: &usize| {
            self.lanes[lane].last_used.is_some() && continues(self.lanes[lane].next)
        };
        let lane = own.find(is_its).or_else(|| self.new_stream(blocks));
        let Some(lane) = lane else {
            // With no streams there is no segment for it either.
            let is_hot = self.hot() > 1 && self.recency.note(blocks);
            return if is_hot { self.hot() } else { 0 };
        };
        let buffer = &mut self.lanes[lane];
        let ahead = continues(buffer.next) && buffer.next > blocks.end;
        buffer.next = if ahead { buffer.next } else { blocks.end };
        buffer.last_used = Some(self.all_blocks);
        lane
    }

    /// An idle buffer, if these blocks continue a run that is long enough.
    fn new_stream(&mut self, blocks: &Range<VolumeBlock>) -> Option<usize> {
        let continued = self.runs.iter().position(|&(end, _)| end == blocks.start);
        let before = continued
            .and_then(|run| self.runs.remove(run))
            .map_or(0, |run| run.1);
        self.runs.truncate(RUNS - 1);
        self.runs.push_front((blocks.end, before + length(blocks)));
        let lanes = (1..self.hot()).filter(|_| before >= STREAM_BLOCKS);
        let is_idle = |used: u64| self.all_blocks - used >= IDLE_BURSTS * self.burst;
        let stalest = lanes.min_by_key(|&lane| self.lanes[lane].last_used);
        stalest.filter(|&lane| self.lanes[lane].last_used.is_none_or(is_idle))
    }

    /// Queues a buffer's oldest blocks.
    fn seal(&mut self, lane: usize, most: u64) {
        let taken = self.take(lane, most);
        self.enqueue(
            if lane == self.hot() {
                Lane::Hot
            } else {
                Lane::Buffer(lane)
            },
            taken,
        );
    }

    /// Queues all that some buffers hold. Hot blocks join the others, which saves a short stripe.
    fn seal_rest(&mut self, lanes: impl Iterator<Item = usize>) {
        let mut scattered = Vec::new();
        for lane in lanes {
            if lane == 0 || lane == self.hot() {
                scattered.append(&mut self.take(lane, u64::MAX));
            } else {
                self.seal(lane, u64::MAX);
            }
        }
        self.enqueue(Lane::Buffer(0), scattered);
    }

    fn take(&mut self, lane: usize, most: u64) -> Vec<Piece> {
        let (buffer, mut taken, mut left) = (&mut self.lanes[lane], Vec::new(), most);
        while left > 0
            && let Some(mut piece) = buffer.pieces.pop_front()
        {
            if weight(&piece) > left {
                let cut = piece.0.start + left;
                buffer
                    .pieces
                    .push_front((cut..piece.0.end, piece.1.clone()));
                piece.0.end = cut;
            } else {
                buffer.logged = buffer.logged.saturating_sub(1);
            }
            left -= weight(&piece);
            taken.push(piece);
        }
        buffer.blocks -= most - left;
        self.buffered -= most - left;
        taken
    }

    pub fn seal_all(&mut self) {
        self.seal_rest(0..self.lanes.len());
    }

    /// Queues what is left of these pieces.
    fn enqueue(&mut self, lane: Lane, taken: Vec<Piece>) {
        let mut pieces = Vec::with_capacity(taken.len());
        for (blocks, written) in taken {
            pieces.extend(self.overlapping(&blocks).filter(|piece| piece.1 == written));
        }
        if pieces.is_empty() {
            return;
        }
        pieces.sort_unstable_by_key(|piece| piece.0.start);
        let blocks = pieces.iter().map(weight).sum();
        let trims: Vec<_> = pieces.extract_if(.., |piece| piece.1.is_trim()).collect();
        // Scattered batches begin at different addresses. Otherwise each would put the same part of
        // the volume in the same column, and a reader of that part would seek on one drive only.
        let is_break = |&index: &usize| pieces[index - 1].0.end != pieces[index].0.start;
        let breaks: Vec<_> = (1..pieces.len()).filter(is_break).collect();
        if breaks.len() >= SCATTERED {
            pieces
                .rotate_left(breaks[fastrand::Rng::with_seed(self.sealed()).usize(..breaks.len())]);
        }
        self.queued += blocks;
        let came_alone = self.queue.is_empty() && trims.is_empty() && blocks > self.burst / 2;
        self.queue.push_back(Batch {
            lane,
            pieces,
            trims,
            blocks,
            came_alone,
        });
    }

    /// Whether a flush would have nothing to wait for.
    pub fn is_all_written(&self) -> bool {
        self.queue.is_empty()
            && self
                .lanes
                .iter()
                .all(|buffer| buffer.logged == buffer.pieces.len())
    }

    /// Queues all that a flush must write: a copy for a sync segment if it is little and one is to
    /// be had, and otherwise the buffers themselves.
    pub fn seal_for_flush(&mut self, may_log: bool, members: usize) {
        let is_behind = |buffer: &Buffer| buffer.logged < buffer.pieces.len();
        let behind: Vec<_> = (0..self.lanes.len())
            .filter(|&lane| is_behind(&self.lanes[lane]))
            .collect();
        let unlogged = || {
            self.lanes
                .iter()
                .flat_map(|buffer| buffer.pieces.range(buffer.logged..))
        };
        let stripes =
            behind.len() - usize::from(behind.contains(&0) && behind.contains(&self.hot()));
        let most = LOGGED_BLOCKS.max(2 * members as u64) * stripes as u64;
        if may_log && unlogged().map(weight).sum::<u64>() <= most {
            self.enqueue(Lane::Sync, unlogged().cloned().collect());
            self.lanes
                .iter_mut()
                .for_each(|buffer| buffer.logged = buffer.pieces.len());
        } else {
            self.seal_rest(behind.into_iter());
        }
    }

    /// How many batches have ever been queued, and how many of those the map has taken.
    pub fn sealed(&self) -> u64 {
        self.applied + self.queue.len() as u64
    }

    pub fn applied(&self) -> u64 {
        self.applied
    }

    /// Whether the queue holds one burst, which could wait for the next and share a seek with it.
    pub fn has_lone_burst(&self) -> bool {
        self.queue.len() == 1 && self.queue[0].came_alone
    }

    pub fn next_lane(&self) -> Option<Lane> {
        self.queue.front().map(|batch| batch.lane)
    }

    /// Lends out the first batch, which keeps its place in the queue.
    pub fn lend(&mut self) -> Option<Batch> {
        let first = self.queue.front_mut()?;
        let (pieces, trims) = (
            std::mem::take(&mut first.pieces),
            std::mem::take(&mut first.trims),
        );
        Some(Batch {
            pieces,
            trims,
            ..*first
        })
    }

    /// Takes back what is left of the first batch, and tells whether it is finished.
    pub fn take_back(&mut self, batch: Batch) -> bool {
        let applied = self.applied;
        if let Some(first) = self.queue.front_mut() {
            *first = batch;
        }
        self.pass_finished();
        self.applied > applied
    }

    fn pass_finished(&mut self) {
        let is_finished = |batch: &&Batch| batch.pieces.is_empty() && batch.trims.is_empty();
        while let Some(batch) = self.queue.front().filter(is_finished) {
            (self.queued, self.applied) = (self.queued - batch.blocks, self.applied + 1);
            self.queue.pop_front();
        }
    }

    pub fn has_trims(&self) -> bool {
        self.newest.iter().any(|(_, written)| written.is_trim())
    }

    /// Takes out the blocks whose newest change is a trim, and all older changes to them. No batch
    /// may be lent out.
    pub fn take_trims(&mut self) -> RangeSet<VolumeBlock> {
        let trims = self.newest.iter().filter(|(_, written)| written.is_trim());
        let trims: RangeSet<_> = trims.map(|(blocks, _)| blocks.clone()).collect();
        trims.iter().for_each(|it| self.newest.remove(it.clone()));
        let rest = |(blocks, written): &Piece| -> Vec<_> {
            trims
                .gaps(blocks)
                .map(|gap| (gap, written.clone()))
                .collect()
        };
        for batch in &mut self.queue {
            for pieces in [&mut batch.pieces, &mut batch.trims] {
                *pieces = pieces.iter().flat_map(rest).collect();
            }
        }
        self.pass_finished();
        trims
    }

    /// Says that the map now has these blocks of a request.
    pub fn forget(&mut self, blocks: &Range<VolumeBlock>, written: &Written) {
        let ours = self.overlapping(blocks).filter(|piece| piece.1 == *written);
        for (blocks, _) in ours.collect::<Vec<_>>() {
            self.newest.remove(blocks);
        }
    }
}
