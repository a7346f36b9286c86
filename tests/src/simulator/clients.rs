//! Requests to the volume, each checked against the model and against a limit on waiting.

use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;
use shingle_driver::simulator::{now, sleep};
use shingle_driver::{BLOCK_SIZE, IoError};

use super::model::Payload;
use super::server::Server;
use super::world::pick;
use super::{Wait, count, fail, note_wait};
use crate::cases::BLOCK;

/// Whole volumes are read and written this many blocks at a time.
const PIECE: u64 = 64;

/// A client of a server.
#[derive(Clone, Copy)]
pub struct Client<'a>(pub &'a Server);

pub fn pieces(blocks: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let starts = blocks.clone().step_by(PIECE as usize);
    starts.map(move |start| start..blocks.end.min(start + PIECE))
}

impl Client<'_> {
    /// Makes requests until the server stops.
    pub fn run(self, seed: u64) {
        let (server, load) = (self.0, &self.0.site.world.load);
        let (rng, mut next) = (&mut Rng::with_seed(seed), 0);
        // Some clients keep to a few blocks, and some go through the volume in order.
        let (is_hot, is_sequential) = (rng.u8(..4) == 0, rng.u8(..4) == 0);
        while server.goes_on() {
            let size = self.blocks();
            let Some(left) = server.budget.get().checked_sub(1) else {
                let block = rng.u64(..size);
                self.read(block..block + 1);
                sleep(Duration::from_millis(rng.u64(100..1000)));
                continue;
            };
            server.budget.set(left);
            let start = match (is_hot, is_sequential) {
                (true, _) => rng.u64(..size.min(24)),
                (_, true) => next % size,
                _ => rng.u64(..size),
            };
            next = size.min(start + rng.u64(1..=load.longest_write));
            if rng.u8(..5) == 0 {
                let end = size.min(next + rng.u64(..4) * PIECE / 2);
                let starts = (start..end).step_by(16);
                starts.for_each(|start| self.read(start..end.min(start + 16)));
            } else {
                if rng.f64() < load.trims {
                    self.trim(start..size.min(next + pick(rng, &[0, 0, 0, 8, 100])));
                } else {
                    self.write(start..next, pick(rng, &load.payloads));
                }
                if rng.f64() < load.flushes {
                    self.flush();
                }
            }
            sleep(Duration::from_micros(rng.u64(..4000)));
        }
    }

    /// The size of the volume, which may have grown.
    pub fn blocks(self) -> u64 {
        let blocks = self.0.array.capacity() / BLOCK;
        if self.0.is_alive() {
            self.0.site.model.borrow_mut().grow(blocks);
        }
        blocks.min(self.0.site.model.borrow().blocks())
    }

    /// Runs `work` once no other request has any of the blocks.
    fn alone<T>(self, blocks: &Range<u64>, work: impl FnOnce() -> T) -> T {
        let overlaps = |other: &Range<u64>| other.start < blocks.end && blocks.start < other.end;
        while self.0.busy.borrow().iter().any(overlaps) {
            sleep(Duration::from_millis(20));
        }
        self.0.busy.borrow_mut().push(blocks.clone());
        let outcome = work();
        self.0.busy.borrow_mut().retain(|other| other != blocks);
        outcome
    }

    /// `None` if the server has died meanwhile.
    fn timed(
        self,
        kind: Wait,
        request: impl FnOnce() -> Result<(), IoError>,
    ) -> Option<Result<(), IoError>> {
        let (start, outcome) = (now(), request());
        note_wait(kind, start);
        self.0.is_alive().then_some(outcome)
    }

    /// Tells whether it succeeded.
    fn request(self, name: &str, request: impl FnOnce() -> Result<(), IoError>) -> bool {
        let outcome = self.timed(Wait::Change, request);
        outcome.is_some_and(|it| it.map_err(|error| self.0.excuse(name, error)).is_ok())
    }

    fn change(self, blocks: Range<u64>, payload: Option<Payload>) -> bool {
        let (array, model) = (&self.0.array, &self.0.site.model);
        let (offset, length) = (blocks.start * BLOCK, (blocks.end - blocks.start) * BLOCK);
        self.alone(&blocks.clone(), || {
            let value = payload.unwrap_or(Payload::Zeros);
            let version = model.borrow_mut().begin_write(blocks.clone(), value);
            let is_done = if payload.is_some() {
                let data = model.borrow().contents(blocks.clone(), version);
                self.request("a write", || array.write(offset, &data))
            } else {
                self.request("a trim", || array.zero(offset, length))
            };
            if is_done {
                model.borrow_mut().end_write(blocks, version);
                self.0.has_written.set(true);
            }
            is_done
        })
    }

    pub fn write(self, blocks: Range<u64>, payload: Payload) -> bool {
        self.change(blocks, Some(payload))
    }

    pub fn trim(self, blocks: Range<u64>) -> bool {
        self.change(blocks, None)
    }

    pub fn flush(self) -> bool {
        let model = &self.0.site.model;
        let flush = (self.0.has_written.get()).then(|| model.borrow().begin_flush());
        let is_done = self.request("a flush", || self.0.array.flush());
        if let Some(flush) = flush.filter(|_| is_done) {
            model.borrow_mut().end_flush(flush);
        }
        is_done
    }

    /// Writes and flushes any number of blocks, and tells whether it could.
    pub fn overwrite(self, blocks: Range<u64>) -> bool {
        let payload = self.0.site.world.load.payloads[0];
        pieces(blocks).all(|piece| self.write(piece, payload)) && self.flush()
    }

    /// Only the lost ranges may become zeros. Which of their blocks still read depends on what
    /// is in memory at that instant, so `upkeep::losses` tests that those are spared.
    pub fn zero_lost(self) {
        let (array, model, status) = (&self.0.array, &self.0.site.model, self.0.status());
        let named = status
            .lost_ranges
            .iter()
            .flat_map(|it| it.start / BLOCK..it.end / BLOCK);
        let named: Vec<_> = named.collect();
        if status.may_miss_writes || named.len() as u64 > 8 * PIECE {
            return;
        }
        for &block in &named {
            model
                .borrow_mut()
                .begin_write(block..block + 1, Payload::Zeros);
        }
        // It tries each bad block, so it takes longer than a client's request may.
        let outcome = array.zero_lost(&status.lost_ranges);
        if self.0.is_alive() && outcome.map_err(|it| self.0.judge("zeroing", &it)).is_ok() {
            count(format_args!("command: zero what is lost"));
            for block in named {
                self.read(block..block + 1);
            }
        }
    }

    /// Every block must be right, or fail and be named as lost.
    pub fn read(self, blocks: Range<u64>) {
        self.alone(&blocks.clone(), || {
            let mut failed = Vec::new();
            self.read_around_losses(blocks, &mut failed);
            self.check_named(&failed);
        });
    }

    pub fn read_all(self) {
        pieces(0..self.blocks()).for_each(|piece| self.read(piece));
    }

    fn read_around_losses(self, blocks: Range<u64>, failed: &mut Vec<u64>) {
        let mut data = vec![0; blocks.clone().count() * BLOCK_SIZE];
        let model = &self.0.site.model;
        match self.timed(Wait::Read, || {
            self.0.array.read(blocks.start * BLOCK, &mut data)
        }) {
            None => {}
            Some(Ok(())) => {
                for (number, data) in blocks.zip(data.chunks(BLOCK_SIZE)) {
                    let seen = model.borrow_mut().see(number, data);
                    seen.unwrap_or_else(|why| fail(why));
                }
            }
            Some(Err(IoError::Unrecoverable { offset } | IoError::MayBeOld { offset }))
                if self.0.site.ledger.borrow().is_beyond_parity =>
            {
                let block = offset / BLOCK;
                if !blocks.contains(&block) {
                    fail(format_args!(
                        "a read of {blocks:?} failed for block {block}"
                    ));
                }
                failed.push(block);
                self.read_around_losses(blocks.start..block, failed);
                // Blocks are mostly lost in runs, and each takes long to fail.
                self.read_around_losses(
                    blocks.end.min(block + failed.len() as u64)..blocks.end,
                    failed,
                );
            }
            Some(Err(error @ (IoError::Failed(_) | IoError::Corrupt(_)))) => {
                self.0.excuse("a read", error);
            }
            Some(Err(error)) => fail(format_args!("a read failed: {error}")),
        }
    }

    fn check_named(self, failed: &[u64]) {
        let mut unnamed = failed.to_vec();
        // While a command has the array to itself, a report may be an earlier one.
        for _ in 0..Wait::Read.limit().as_secs() {
            if !unnamed.is_empty() {
                let lost = self.0.status().lost_ranges;
                unnamed.retain(|block| !lost.iter().any(|it| it.contains(&(block * BLOCK))));
            }
            if unnamed.is_empty() || !self.0.is_alive() {
                return self.0.site.model.borrow_mut().unreadable.extend(failed);
            }
            sleep(Duration::from_secs(1));
            // It may have been named and then found sound, by a scrub or by an operator's word.
            unnamed.retain(|block| {
                self.0
                    .array
                    .read(block * BLOCK, &mut [0; BLOCK_SIZE])
                    .is_err()
            });
        }
        fail(format_args!(
            "unnamed loss: blocks {unnamed:?} fail to read"
        ));
    }
}
