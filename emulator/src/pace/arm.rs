//! When a paced drive gets each command done. This is arithmetic only: the caller brings the time.
//!
//! Times are real seconds, from any fixed moment. The data has long been stored or fetched; a job
//! here stands only for the time that the medium would need.

use std::collections::VecDeque;
use std::ops::Range;

use crate::Timing;
use crate::timing::QUEUE_DEPTH;

/// The write cache takes another write while it holds less than both of these.
const CACHE_BYTES: u64 = 64 << 20;
const CACHE_COMMANDS: usize = 128;
/// How far an idle drive reads on after a read.
const READ_AHEAD: u64 = 4 << 20;
/// A job that has waited this many seconds goes before nearer ones.
const PATIENCE: f64 = 0.5;

/// What a command asks of the mechanics. Ranges are bytes.
#[derive(Debug, Clone)]
pub(crate) enum Work {
    Read(Range<u64>),
    Write {
        bytes: Range<u64>,
        cached: bool,
    },
    Flush,
    /// Flush, and stop spinning.
    Standby,
    /// Spin, and nothing else.
    Wake,
}

/// What a command's answer waits for. The number is the command's, in order of arrival.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ticket {
    /// Its job is done.
    Served(u64),
    /// Its data is in the write cache.
    Cached(u64),
    /// The cache holds no earlier write.
    Drained(u64),
}

#[derive(Debug)]
struct Job {
    number: u64,
    arrived: f64,
    bytes: Range<u64>,
    is_read: bool,
    cached: bool,
}

#[derive(Debug)]
pub(super) struct Arm {
    timing: Timing,
    capacity: u64,
    /// Real seconds for each modelled second.
    pub scale: f64,
    commands: u64,
    /// In order of arrival, with the one being served.
    jobs: VecDeque<Job>,
    /// The place in `jobs` of the one that ends at `free_at`.
    serving: Option<usize>,
    free_at: f64,
    /// Where the last transfer ended, and whether it was a read.
    head: u64,
    was_read: bool,
    asleep: bool,
    spinning_at: f64,
}

impl Arm {
    pub fn new(timing: Timing, capacity: u64) -> Self {
        Self {
            timing,
            capacity,
            scale: 1.0,
            commands: 0,
            jobs: VecDeque::new(),
            serving: None,
            free_at: 0.0,
            head: 0,
            was_read: false,
            asleep: false,
            spinning_at: 0.0,
        }
    }

    /// Takes a command. Call [`Self::advance`] with the same time first.
    pub fn submit(&mut self, work: Work, now: f64) -> Ticket {
        self.commands += 1;
        let number = self.commands;
        let (bytes, is_read, cached) = match work {
            Work::Read(bytes) => (bytes, true, false),
            Work::Write { bytes, cached } => (bytes, false, cached),
            Work::Wake => (0..0, false, false),
            Work::Flush => return Ticket::Drained(number),
            Work::Standby => {
                self.asleep = true;
                return Ticket::Drained(number);
            }
        };
        if std::mem::take(&mut self.asleep) {
            self.spinning_at = now + self.timing.spin_up.as_secs_f64() * self.scale;
        }
        if !bytes.is_empty() || now < self.spinning_at {
            self.jobs.push_back(Job {
                number,
                arrived: now,
                bytes,
                is_read,
                cached,
            });
        }
        if self.serving.is_none() {
            self.serve_next(now);
        }
        if cached {
            Ticket::Cached(number)
        } else {
            Ticket::Served(number)
        }
    }

    /// Finishes the jobs that are done by `now`, and says whether there were any. Each begins
    /// where the last one ended, so a caller that comes late does not slow the queue.
    pub fn advance(&mut self, now: f64) -> bool {
        let before = self.jobs.len();
        while let Some(place) = self.serving.take_if(|_| self.free_at <= now) {
            self.jobs.remove(place);
            self.serve_next(self.free_at);
        }
        self.jobs.len() < before
    }

    /// When the job being served ends. No ticket falls due before then.
    pub fn next_change(&self) -> f64 {
        self.free_at
    }

    pub fn is_due(&self, ticket: Ticket) -> bool {
        let place = |number| self.jobs.binary_search_by_key(&number, |job| job.number);
        match ticket {
            Ticket::Served(number) => place(number).is_err(),
            Ticket::Cached(number) => {
                place(number).map_or(true, |place| self.admitted().any(|other| other == place))
            }
            Ticket::Drained(number) => {
                let oldest = self.jobs.iter().find(|job| job.cached);
                oldest.is_none_or(|job| job.number > number)
            }
        }
    }

    /// The places of the jobs that have found room in the cache or the command queue.
    fn admitted(&self) -> impl Iterator<Item = usize> {
        let (mut queued, mut cached, mut cached_bytes) = (0, 0, 0);
        let mut admit = move |job: &Job| {
            if !job.cached {
                queued += 1;
                return queued <= QUEUE_DEPTH;
            }
            let has_room = cached < CACHE_COMMANDS && cached_bytes < CACHE_BYTES;
            cached += 1;
            cached_bytes += job.bytes.end - job.bytes.start;
            has_room
        };
        let jobs = self.jobs.iter().enumerate();
        jobs.filter_map(move |(place, job)| admit(job).then_some(place))
    }

    /// Starts the nearest job, or the oldest if it has waited too long.
    fn serve_next(&mut self, now: f64) {
        let Some(oldest) = self.jobs.front() else {
            return;
        };
        let in_order = self.timing.rpm == 0 || now - oldest.arrived >= PATIENCE * self.scale;
        let distance = |&place: &usize| self.jobs[place].bytes.start.abs_diff(self.head);
        let place = if in_order {
            0
        } else {
            self.admitted().min_by_key(distance).unwrap_or(0)
        };
        let job = &self.jobs[place];
        self.free_at = self.end_of(job);
        if !job.bytes.is_empty() {
            (self.head, self.was_read) = (job.bytes.end, job.is_read);
        }
        self.serving = Some(place);
    }

    /// When `job` is done if it goes next. For data that was read ahead, that is in the past.
    fn end_of(&self, job: &Job) -> f64 {
        let (timing, bytes) = (&self.timing, &job.bytes);
        let start = self.free_at.max(job.arrived).max(self.spinning_at);
        if bytes.is_empty() {
            return start;
        }
        let pass_over = |bytes: Range<u64>| timing.transfer_seconds(&bytes, self.capacity);
        let transfer = timing.latency.as_secs_f64() + pass_over(bytes.clone());
        if timing.rpm == 0 {
            return start + transfer * self.scale;
        }
        let turn = 60.0 / f64::from(timing.rpm);
        // A stream passes over a gap of less than a track instead of seeking.
        let gap = (bytes.start >= self.head && job.is_read == self.was_read)
            .then(|| pass_over(self.head..bytes.start))
            .filter(|&gap| gap <= turn);
        let Some(gap) = gap else {
            let stroke = bytes.start.abs_diff(self.head) as f64 / self.capacity as f64;
            return start + (timing.seek_seconds(stroke) + turn / 2.0 + transfer) * self.scale;
        };
        let idle = start - self.free_at.max(self.spinning_at);
        let lead = if job.is_read {
            let ahead = self.head..(self.head + READ_AHEAD).min(self.capacity);
            -idle.min(pass_over(ahead) * self.scale)
        } else if idle > 0.0 {
            // The next sector of a write stream has gone by meanwhile.
            turn / 2.0 * self.scale
        } else {
            0.0
        };
        start + lead + (gap + transfer) * self.scale
    }
}

#[cfg(test)]
#[path = "arm_tests.rs"]
mod tests;
