//! Counts and times of requests, and what the drives' work is for.

use std::cell::Cell;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::threads::uptime;
use super::units::Unit;

/// Requests of one kind that have ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Requests {
    /// How many they are.
    pub count: u64,
    /// What they asked for.
    pub bytes: u64,
    /// The sum of their times, waiting included.
    pub time: Duration,
}

/// What has been asked of the volume, or of one drive, since it was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Traffic {
    /// Reads.
    pub reads: Requests,
    /// Writes.
    pub writes: Requests,
    /// Flushes.
    pub flushes: Requests,
    /// Trims and zeroings. Drives get none.
    pub trims: Requests,
    /// Requests that have not ended.
    pub in_flight: u64,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Kind {
    Read,
    Write,
    Flush,
    Trim,
}

#[derive(Debug, Default)]
struct Tally {
    count: AtomicU64,
    bytes: AtomicU64,
    microseconds: AtomicU64,
}

/// Measures [`Traffic`].
#[derive(Debug)]
pub(crate) struct Meter {
    /// Where payloads are elided, times mean nothing, and taking them would slow a replay.
    is_on: bool,
    tallies: [Tally; Kind::Trim as usize + 1],
    in_flight: AtomicU64,
}

impl Meter {
    pub fn new(unit: Unit) -> Self {
        Self {
            is_on: unit == Unit::REAL,
            tallies: <_>::default(),
            in_flight: 0.into(),
        }
    }

    pub fn measure<T>(&self, kind: Kind, bytes: u64, request: impl FnOnce() -> T) -> T {
        if !self.is_on {
            return request();
        }
        self.in_flight.fetch_add(1, Relaxed);
        let (start, outcome) = (uptime(), request());
        let (tally, time) = (&self.tallies[kind as usize], uptime().saturating_sub(start));
        tally.count.fetch_add(1, Relaxed);
        tally.bytes.fetch_add(bytes, Relaxed);
        tally
            .microseconds
            .fetch_add(time.as_micros() as u64, Relaxed);
        self.in_flight.fetch_sub(1, Relaxed);
        outcome
    }

    pub fn traffic(&self) -> Traffic {
        let [reads, writes, flushes, trims] = self.tallies.each_ref().map(|tally| Requests {
            count: tally.count.load(Relaxed),
            bytes: tally.bytes.load(Relaxed),
            time: Duration::from_micros(tally.microseconds.load(Relaxed)),
        });
        let in_flight = self.in_flight.load(Relaxed);
        Traffic {
            reads,
            writes,
            flushes,
            trims,
            in_flight,
        }
    }
}

/// What a thread's reads and writes of drives are for. [`Work`] explains them.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Cause {
    Clients,
    Cleaning,
    Map,
    Scrub,
    Rebuild,
}

thread_local! {
    static CAUSE: Cell<Cause> = const { Cell::new(Cause::Clients) };
}

impl Cause {
    pub fn of_this_thread() -> Self {
        CAUSE.get()
    }

    /// Has all that `work` reads and writes on this thread count for this cause.
    pub fn run<T>(self, work: impl FnOnce() -> T) -> T {
        let (outer, outcome) = (CAUSE.replace(self), work());
        CAUSE.set(outer);
        outcome
    }
}

/// The bytes that the drives have read and written since the array was opened, by what for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Work {
    /// Clients' requests with their parity, defragmentation, and all that the others leave out.
    pub client_bytes: u64,
    /// Moving live data in a `log` of format 3 or 4: for room, a repair or a change of shape.
    pub cleaning_bytes: u64,
    /// Keeping its map, and checkpoints.
    pub map_bytes: u64,
    /// Scrubs.
    pub scrub_bytes: u64,
    /// Rebuilds, and copies to a replacement.
    pub rebuild_bytes: u64,
}

/// Measures [`Work`].
#[derive(Debug, Default)]
pub(crate) struct WorkMeter([AtomicU64; Cause::Rebuild as usize + 1]);

impl WorkMeter {
    pub fn count(&self, bytes: u64) {
        self.0[CAUSE.get() as usize].fetch_add(bytes, Relaxed);
    }

    pub fn work(&self) -> Work {
        let [
            client_bytes,
            cleaning_bytes,
            map_bytes,
            scrub_bytes,
            rebuild_bytes,
        ] = self.0.each_ref().map(|bytes| bytes.load(Relaxed));
        Work {
            client_bytes,
            cleaning_bytes,
            map_bytes,
            scrub_bytes,
            rebuild_bytes,
        }
    }
}
