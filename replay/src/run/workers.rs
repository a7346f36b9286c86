//! Threads that keep several requests in flight on real drives.

use std::ops::Range;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex};
use std::thread::{Builder, Scope};
use std::time::{Duration, Instant};

use shingle_driver::{Array, IoError};

use crate::trace::{BLOCK, Op};
use crate::{Error, Result};

/// A read or a write.
pub(super) struct Job {
    pub op: Op,
    pub first: u64,
    pub buffer: Vec<u8>,
    pub then_flush: bool,
}

impl Job {
    fn blocks(&self) -> Range<u64> {
        self.first..self.first + self.buffer.len() as u64 / BLOCK
    }

    fn run(&mut self, array: &Array) -> Result<Duration, IoError> {
        let start = Instant::now();
        match self.op {
            Op::Read => array.read(self.first * BLOCK, &mut self.buffer)?,
            _ => array.write(self.first * BLOCK, &self.buffer)?,
        }
        if self.then_flush {
            array.flush()?;
        }
        Ok(start.elapsed())
    }
}

/// The threads end when this is dropped.
pub(super) struct Workers {
    depth: usize,
    in_flight: Vec<(Op, Range<u64>)>,
    jobs: Sender<Job>,
    done: Receiver<(Job, Result<Duration, IoError>)>,
}

impl Workers {
    pub fn start<'a>(scope: &'a Scope<'a, '_>, array: &'a Array, depth: usize) -> Result<Self> {
        let ((jobs, waiting), (report, done)) = (channel::<Job>(), channel());
        let waiting = Arc::new(Mutex::new(waiting));
        for _ in 0..depth {
            let (waiting, report) = (waiting.clone(), report.clone());
            let work = move || {
                let next = || waiting.lock().ok()?.recv().ok();
                while let Some(mut job) = next() {
                    let outcome = job.run(array);
                    // Nobody listens once another job has failed.
                    let _ = report.send((job, outcome));
                }
            };
            Builder::new().spawn_scoped(scope, work).map_err(|error| {
                Error::invalid(format!(
                    "cannot start {depth} threads: {error}; lower --queue-depth"
                ))
            })?;
        }
        let in_flight = Vec::new();
        Ok(Self {
            depth,
            in_flight,
            jobs,
            done,
        })
    }

    /// Whether a request may start: the queue has room, and the order of those in it does not
    /// matter to these blocks.
    pub fn admit(&self, op: Op, blocks: &Range<u64>) -> bool {
        let conflicts = |(other, theirs): &(Op, Range<u64>)| {
            (op, *other) != (Op::Read, Op::Read)
                && theirs.start < blocks.end
                && blocks.start < theirs.end
        };
        self.in_flight.len() < self.depth && !self.in_flight.iter().any(conflicts)
    }

    pub fn send(&mut self, job: Job) {
        self.in_flight.push((job.op, job.blocks()));
        self.jobs
            .send(job)
            .expect("the threads outlive their queue");
    }

    /// Waits for a job to end, and returns it with its time. `None` if there is none.
    pub fn finish_one(&mut self) -> Result<Option<(Job, Duration)>> {
        if self.in_flight.is_empty() {
            return Ok(None);
        }
        let (job, outcome) = self.done.recv().expect("the threads outlive their queue");
        let place = self
            .in_flight
            .iter()
            .position(|it| *it == (job.op, job.blocks()));
        self.in_flight.swap_remove(place.unwrap_or(0));
        Ok(Some((job, outcome?)))
    }
}
