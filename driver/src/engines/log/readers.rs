//! Reading ahead of sequential clients, so that one with a short queue still keeps all drives busy.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crate::base::threads::{uptime, wait_for};
use crate::base::units::{Address, VolumeBlock, length};
use crate::engines::log::Core;
use crate::engines::log::map::common;

/// How many runs of reads are followed.
const READERS: usize = 32;
/// A run is a sequential client's once it has this many requests and blocks.
const LEAST_REQUESTS: u64 = 3;
const LEAST_BLOCKS: u64 = 64;
/// A window grows to 4 MiB of each drive, or 32 MiB. All windows together hold at most 96 MiB.
const WINDOW_ROWS: u64 = 1024;
const MOST_WINDOW: u64 = 8192;
const BUDGET: u64 = 3 * MOST_WINDOW;
/// They give way, down to one window, once they and clients' writes take 20 MiB for each drive.
const SHARED_FOR_MEMBER: u64 = 5 << 10;
const MOST_ON_THEIR_WAY: usize = 8;
/// A reader loses its windows once others have made this many requests without it.
const IDLE_REQUESTS: u64 = 1024;
/// Drives count as slow if a read takes this long beyond the time to copy its bytes.
const SLOW_NANOS: u64 = 250_000;
const COPY_NANOS: u64 = 2;
const LONGEST_NANOS: u64 = 2_000_000;

/// A moving mean of how long reads wait for a drive. Where they hardly do, as on tmpfs, reading
/// ahead would only add a copy.
pub struct Pace(AtomicU64);

impl Default for Pace {
    fn default() -> Self {
        Self(LONGEST_NANOS.into())
    }
}

impl Pace {
    pub fn time<T>(&self, bytes: usize, read: impl FnOnce() -> T) -> T {
        let start = uptime();
        let outcome = read();
        let waited = (uptime().saturating_sub(start).as_nanos() as u64)
            .saturating_sub(COPY_NANOS * bytes as u64);
        self.0.store(
            (15 * self.0.load(Relaxed) + waited.min(LONGEST_NANOS)) / 16,
            Relaxed,
        );
        outcome
    }
}

/// Blocks that are being read, or have been, before a client asks for them.
pub struct Window {
    blocks: Range<VolumeBlock>,
    /// Set before any of the blocks is written.
    is_stale: AtomicBool,
    /// The data, unless the read failed, and in modelled time when it is there.
    outcome: OnceLock<(Option<Vec<u8>>, Duration)>,
}

/// Tells a reader from the others for as long as it is followed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ReaderId(u64);

struct Reader {
    id: ReaderId,
    /// From its first block to its furthest, and how many of those it has asked for.
    span: Range<VolumeBlock>,
    blocks: u64,
    requests: u64,
    last_request: u64,
    windows: VecDeque<Arc<Window>>,
}

impl Reader {
    fn is_sequential(&self) -> bool {
        self.requests >= LEAST_REQUESTS
            && self.blocks >= LEAST_BLOCKS
            && 4 * self.blocks >= 3 * length(&self.span)
    }
}

#[derive(Default)]
pub struct Readers {
    all: Vec<Reader>,
    requests: u64,
    /// Windows that are being read, whether or not a reader still wants them.
    on_their_way: usize,
}

impl Readers {
    /// Notes a request. Gives its reader if that is sequential, and windows that cover all of it.
    pub fn follow(&mut self, blocks: &Range<VolumeBlock>) -> (Option<ReaderId>, Vec<Arc<Window>>) {
        self.requests += 1;
        // Requests that are sent together may arrive in any order.
        let slack = 16 * length(blocks);
        let continues = |reader: &&mut Reader| reader.span.end.0.abs_diff(blocks.start.0) <= slack;
        let Some(reader) = self.all.iter_mut().find(continues) else {
            self.begin(blocks);
            return (None, Vec::new());
        };
        reader.span.end = reader.span.end.max(blocks.end);
        reader.blocks += length(blocks);
        (reader.requests, reader.last_request) = (reader.requests + 1, self.requests);
        reader
            .windows
            .retain(|window| window.blocks.end + slack / 2 > blocks.start);
        let useful = reader
            .windows
            .iter()
            .filter(|window| !common(&window.blocks, blocks).is_empty());
        let covered: u64 = useful
            .clone()
            .map(|window| length(&common(&window.blocks, blocks)))
            .sum();
        let windows = useful
            .filter(|_| covered == length(blocks))
            .cloned()
            .collect();
        (reader.is_sequential().then_some(reader.id), windows)
    }

    /// Blocks in all windows.
    pub fn blocks(&self) -> u64 {
        let windows = self.all.iter().flat_map(|reader| &reader.windows);
        windows.map(|window| length(&window.blocks)).sum()
    }

    fn begin(&mut self, blocks: &Range<VolumeBlock>) {
        let now = self.requests;
        let worth = |reader: &Reader| {
            reader.last_request
                + if reader.is_sequential() {
                    IDLE_REQUESTS
                } else {
                    0
                }
        };
        if self.all.len() == READERS {
            let least = (0..READERS).min_by_key(|&index| worth(&self.all[index]));
            self.all
                .swap_remove(least.unwrap_or(0))
                .drop_windows(|_| true);
        }
        self.all.push(Reader {
            id: ReaderId(now),
            span: blocks.clone(),
            blocks: length(blocks),
            requests: 1,
            last_request: now,
            windows: VecDeque::new(),
        });
    }

    /// Forgets what was read ahead of blocks that are about to change.
    pub fn invalidate(&mut self, blocks: &Range<VolumeBlock>) {
        for reader in &mut self.all {
            let before = reader.windows.len();
            reader.drop_windows(|window| !common(&window.blocks, blocks).is_empty());
            // One that trails a writer starts small again, and wastes little.
            if reader.windows.len() < before {
                (reader.span.start, reader.blocks) = (reader.span.end, 0);
            }
        }
    }

    /// The window that a reader should have next, if it is time for one. A reader has one window
    /// on its way at a time, so that each drive gets its commands in order.
    fn next_window(
        &mut self,
        id: ReaderId,
        (largest, budget): (u64, u64),
        capacity: VolumeBlock,
        now: Duration,
    ) -> Option<Arc<Window>> {
        let index = self.all.iter().position(|reader| reader.id == id)?;
        let reader = &self.all[index];
        let last = reader.windows.back();
        let start = last.map_or(reader.span.end, |last| last.blocks.end.max(reader.span.end));
        let is_there =
            |window: &Arc<Window>| window.outcome.get().is_some_and(|(_, at)| *at <= now);
        if !last
            .is_none_or(|last| is_there(last) && start - reader.span.end <= length(&last.blocks))
        {
            return None;
        }
        if self.on_their_way == MOST_ON_THEIR_WAY {
            return None;
        }
        let wanted = (2 * reader.blocks).min(largest);
        let idle = self
            .all
            .iter_mut()
            .filter(|other| other.last_request + IDLE_REQUESTS < self.requests);
        idle.for_each(|other| other.drop_windows(|_| true));
        let others = self
            .all
            .iter()
            .filter(|other| other.id != id && !other.windows.is_empty());
        let share = budget / 3 / (others.count() as u64 + 1);
        let blocks = wanted
            .min(share)
            .min(budget.saturating_sub(self.blocks()))
            .min(capacity - start);
        let window = Arc::new(Window {
            blocks: start.span((blocks > 0).then_some(blocks)?),
            is_stale: false.into(),
            outcome: OnceLock::new(),
        });
        self.on_their_way += 1;
        self.all[index].windows.push_back(window.clone());
        Some(window)
    }
}

impl Reader {
    fn drop_windows(&mut self, pick: impl Fn(&Window) -> bool) {
        self.windows.retain(|window| {
            if pick(window) {
                window.is_stale.store(true, SeqCst);
            }
            !pick(window)
        });
    }
}

impl Core {
    pub fn reads_ahead(&self) -> bool {
        !self.members.parallel || self.pace.0.load(Relaxed) > SLOW_NANOS
    }

    /// Waits for windows and copies from them. Tells whether they were good.
    pub fn copy_from(
        &self,
        windows: &[Arc<Window>],
        blocks: &Range<VolumeBlock>,
        buffer: &mut [u8],
    ) -> bool {
        for window in windows {
            let (Some(data), at) = wait_for(&window.outcome) else {
                return false;
            };
            self.members
                .clock
                .get()
                .inspect(|clock| clock.wait_until(*at));
            let part = common(&window.blocks, blocks);
            let place = |origin| self.unit.at(part.start - origin, length(&part));
            buffer[place(blocks.start)].copy_from_slice(&data[place(window.blocks.start)]);
        }
        !windows.iter().any(|window| window.is_stale.load(SeqCst))
    }

    /// Starts a reader's next window, if it is time.
    pub fn read_ahead(self: &Arc<Self>, reader: ReaderId) {
        let clock = self.members.clock.get();
        let now = clock.map_or(Duration::ZERO, |clock| clock.now());
        let largest = (WINDOW_ROWS * self.limits.data).min(MOST_WINDOW);
        let capacity = VolumeBlock(self.limits.capacity);
        let window = {
            let state = &mut self.state.lock();
            let shared = SHARED_FOR_MEMBER * self.limits.members as u64;
            let budget = shared
                .saturating_sub(state.buffers.blocks())
                .clamp(largest, BUDGET);
            state
                .readers
                .next_window(reader, (largest, budget), capacity, now)
        };
        let Some(window) = window else {
            return;
        };
        let (mut data, mut at) = (None, now);
        if let Some(clock) = clock {
            at = clock.aside(now, || data = self.read_window(&window));
        } else if !self.members.parallel {
            data = self.read_window(&window);
        } else {
            let theirs = window.clone();
            let read = move |core: &Self| _ = theirs.outcome.set((core.read_window(&theirs), now));
            if self.spawn("log-read-ahead", read) {
                return;
            }
            self.state.lock().readers.on_their_way -= 1;
        }
        _ = window.outcome.set((data, at));
    }

    /// An error is left for the client's own read to meet, if it asks for that block.
    fn read_window(&self, window: &Window) -> Option<Vec<u8>> {
        let mut data = self.unit.zeroed(length(&window.blocks));
        let outcome = self.read_directly(self.state.lock(), &window.blocks, &mut data);
        self.state.lock().readers.on_their_way -= 1;
        outcome.ok().map(|()| data)
    }
}
