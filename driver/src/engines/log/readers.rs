//! Reading ahead of sequential clients, so that one with a short queue still keeps all drives busy.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::extent::common;
use super::plan::Limits;
use crate::base::units::{Address, VolumeBlock, length};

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

/// Blocks that are being read, or have been, before a client asks for them.
pub struct Window {
    pub blocks: Range<VolumeBlock>,
    /// Set before any of the blocks is written.
    pub is_stale: AtomicBool,
    /// The data, unless the read failed, and in modelled time when it is there.
    pub outcome: OnceLock<(Option<Vec<u8>>, Duration)>,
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
    pub on_their_way: usize,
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
    pub fn next_window(
        &mut self,
        id: ReaderId,
        limits: &Limits,
        buffered: u64,
        now: Duration,
    ) -> Option<Arc<Window>> {
        let largest = (WINDOW_ROWS * limits.data).min(MOST_WINDOW);
        let shared = SHARED_FOR_MEMBER * limits.members as u64;
        let budget = shared.saturating_sub(buffered).clamp(largest, BUDGET);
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
            .min(VolumeBlock(limits.capacity) - start);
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
