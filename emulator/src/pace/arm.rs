//! When a drive gets each command done. This is arithmetic only: the caller brings the time, which
//! is real for a paced drive and virtual for the [`Timeline`](super::Timeline).
//!
//! Times are seconds, from any fixed moment. The data has long been stored or fetched; a job
//! here stands only for the time that the medium would need.

use std::collections::VecDeque;
use std::ops::Range;

use crate::Timing;
use crate::timing::QUEUE_DEPTH;

/// The write cache takes another write while it holds fewer than this, and is not full of bytes.
const CACHE_COMMANDS: usize = 128;
/// How far an idle drive reads on after a read.
const READ_AHEAD: u64 = 4 << 20;
/// A job that has waited this many seconds goes before nearer ones.
const PATIENCE: f64 = 0.5;
/// A write that comes less than this many seconds before the head is there is too late for it.
const SETTLING: f64 = 1e-6;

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

#[derive(Debug, Clone)]
struct Job {
    number: u64,
    arrived: f64,
    bytes: Range<u64>,
    is_read: bool,
    cached: bool,
    /// Commands that were at the drive with it, and that the arm could not choose among.
    rivals: usize,
}

#[derive(Debug, Clone)]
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
    /// The cached writes among `jobs`, their bytes, and when the last one before them ended.
    cached: usize,
    cached_bytes: u64,
    written_at: f64,
    /// Seconds of seeking, rotation and transfer, in all the jobs begun so far.
    pub busy: f64,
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
            cached: 0,
            cached_bytes: 0,
            written_at: 0.0,
            busy: 0.0,
        }
    }

    /// Forgets all jobs, and is idle from `now`. The head and the spindle stay as they are.
    pub fn restart(&mut self, now: f64) {
        *self = Self {
            free_at: now,
            head: self.head,
            asleep: self.asleep,
            ..Self::new(self.timing, self.capacity)
        };
    }

    /// Takes a command, runs on until its answer is due, and tells when that is.
    ///
    /// Time thus goes ahead of commands that other callers will issue meanwhile, and those cannot
    /// overtake. Instead each caller says how many `rivals` it finds, and seeks as far as it would
    /// on average if the arm took the nearest of them all.
    #[inline]
    pub fn run(&mut self, work: Work, issued: f64, rivals: usize) -> f64 {
        self.advance(issued);
        let (ticket, mut done) = (self.enqueue(work, issued, rivals), issued);
        while !self.is_due(ticket) {
            done = done.max(self.free_at);
            self.advance(self.free_at);
        }
        match ticket {
            Ticket::Drained(_) => done.max(self.written_at),
            _ => done,
        }
    }

    /// Takes a command. Call [`Self::advance`] with the same time first.
    pub fn submit(&mut self, work: Work, now: f64) -> Ticket {
        self.enqueue(work, now, 0)
    }

    fn enqueue(&mut self, work: Work, now: f64, rivals: usize) -> Ticket {
        self.commands += 1;
        let number = self.commands;
        let (bytes, is_read, cached) = match work {
            Work::Read(bytes) => (bytes, true, false),
            Work::Write { bytes, cached } => (bytes, false, cached && self.timing.cache_bytes > 0),
            Work::Wake => (0..0, false, false),
            Work::Flush => return Ticket::Drained(number),
            Work::Standby => {
                self.asleep = true;
                return Ticket::Drained(number);
            }
        };
        if std::mem::take(&mut self.asleep) {
            self.spinning_at =
                now.max(self.free_at) + self.timing.spin_up.as_secs_f64() * self.scale;
        }
        if !bytes.is_empty() || now < self.spinning_at {
            if cached {
                self.cached += 1;
                self.cached_bytes += bytes.end - bytes.start;
            }
            self.jobs.push_back(Job {
                number,
                arrived: now,
                bytes,
                is_read,
                cached,
                rivals,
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
            if let Some(job) = self.jobs.remove(place).filter(|job| job.cached) {
                self.cached -= 1;
                self.cached_bytes -= job.bytes.end - job.bytes.start;
                self.written_at = self.free_at;
            }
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
            Ticket::Cached(_)
                if self.cached <= CACHE_COMMANDS && self.cached_bytes < self.timing.cache_bytes =>
            {
                true
            }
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
            let has_room = cached < CACHE_COMMANDS && cached_bytes < self.timing.cache_bytes;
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
        let in_order = self.jobs.len() == 1
            || self.timing.rpm == 0
            || now - oldest.arrived >= PATIENCE * self.scale;
        let distance = |&place: &usize| self.jobs[place].bytes.start.abs_diff(self.head);
        let place = if in_order {
            0
        } else {
            self.admitted().min_by_key(distance).unwrap_or(0)
        };
        let job = &self.jobs[place];
        let (lead, work) = self.cost_of(job);
        self.free_at = self.start_of(job) - lead + work * self.scale;
        self.busy += work;
        if !job.bytes.is_empty() {
            (self.head, self.was_read) = (job.bytes.end, job.is_read);
        }
        self.serving = Some(place);
    }

    fn start_of(&self, job: &Job) -> f64 {
        self.free_at.max(job.arrived).max(self.spinning_at)
    }

    /// For how long the drive has been reading ahead towards `job` if that goes next, and the
    /// modelled seconds of work in it. Data that was read ahead is thus done in the past.
    fn cost_of(&self, job: &Job) -> (f64, f64) {
        let (timing, bytes) = (&self.timing, &job.bytes);
        if bytes.is_empty() {
            return (0.0, 0.0);
        }
        let pass_over = |bytes: Range<u64>| timing.transfer_seconds(&bytes, self.capacity);
        let transfer = timing.latency.as_secs_f64() + pass_over(bytes.clone());
        if timing.rpm == 0 {
            return (0.0, transfer);
        }
        let turn = 60.0 / f64::from(timing.rpm);
        // A stream passes over a gap of less than a track instead of seeking.
        let gap = (bytes.start >= self.head && job.is_read == self.was_read)
            .then(|| pass_over(self.head..bytes.start))
            .filter(|&gap| gap <= turn);
        let Some(gap) = gap else {
            // In elevator order the mean distance falls from 1/3 to 1/(rivals + 3).
            let distance = bytes.start.abs_diff(self.head) as f64 * 3.0 / (job.rivals + 3) as f64;
            let seek = timing.seek_seconds(distance, self.capacity);
            return (0.0, seek + turn / 2.0 + transfer);
        };
        let ready = self.free_at.max(self.spinning_at);
        if job.is_read {
            let ahead = self.head..(self.head + READ_AHEAD).min(self.capacity);
            let idle = self.start_of(job) - ready;
            (idle.min(pass_over(ahead) * self.scale), gap + transfer)
        } else if job.arrived + SETTLING > ready {
            // The next sector of a write stream has gone by meanwhile.
            (0.0, turn / 2.0 + gap + transfer)
        } else {
            (0.0, gap + transfer)
        }
    }
}

#[cfg(test)]
#[path = "arm_tests.rs"]
mod tests;
