//! A rebuild, reshape or scrub under way: its rate limit and its progress.

use std::ops::ControlFlow;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use super::lock;
use super::stop::Stop;
use crate::control::{Progress, TICK, Watcher};
use crate::failure::Outcome;

/// What the driver calls between the steps of its work.
pub type Watch<'a> = &'a mut dyn FnMut(shingle_driver::Progress) -> ControlFlow<()>;

/// One kind of long work, of which one runs at a time.
#[derive(Debug, Default)]
pub struct Task {
    progress: Mutex<Option<Progress>>,
    /// Bytes a second, or 0 for no limit.
    rate: AtomicU64,
    /// The rate of work that is given none.
    usual_rate: AtomicU64,
    /// Ends a step's wait for the limit, so that the work looks at its target again.
    is_hurried: AtomicBool,
}

impl Task {
    pub fn progress(&self) -> Option<Progress> {
        *lock(&self.progress)
    }

    pub fn hurry(&self) {
        self.is_hurried.store(true, Ordering::Relaxed);
    }

    pub fn limit_usually(&self, rate: u64) {
        self.usual_rate.store(rate, Ordering::Relaxed);
        self.forget_rate();
    }

    /// Call when the work is done, so that what the server starts by itself does not inherit a limit.
    /// Hold the supervisor, or this may undo the limit of work that has just been asked for.
    pub fn forget_rate(&self) {
        self.set_rate(None, true);
    }

    /// Takes effect at once. Without a rate, work that `is_new` gets the usual one, and work under
    /// way keeps its own.
    pub fn set_rate(&self, rate: Option<u64>, is_new: bool) {
        let usual = is_new.then(|| self.usual_rate.load(Ordering::Relaxed));
        if let Some(rate) = rate.or(usual) {
            self.rate.store(rate, Ordering::Relaxed);
        }
    }

    /// Runs `work` once no other thread is at it, and shows that thread's progress until then. It
    /// goes on when the person who asked for it has left, and ends early only on a stop.
    pub fn run_or_follow(
        &self,
        expected: u64,
        stop: &Stop,
        watcher: Watcher<'_>,
        work: impl FnOnce(Watch<'_>) -> Outcome<bool>,
    ) -> Outcome {
        let mut tell = |progress| {
            let _ = watcher(progress);
            ControlFlow::Continue(())
        };
        let mut run = loop {
            match self.claim(expected) {
                Ok(run) => break run,
                Err(progress) => drop(tell(progress)),
            }
            if stop.wait(TICK) {
                return Ok(());
            }
        };
        stop.arm();
        let outcome = work(&mut |done| run.step(done, stop, &mut tell));
        outcome.map(drop)
    }

    /// Starts a run that will move about `expected` bytes, or tells how far the one under way is.
    pub fn claim(&self, expected: u64) -> Result<Run<'_>, Progress> {
        let mut progress = lock(&self.progress);
        if let Some(running) = *progress {
            return Err(running);
        }
        *progress = Some(Progress::default());
        self.is_hurried.store(false, Ordering::Relaxed);
        Ok(Run {
            task: self,
            expected,
            started: Instant::now(),
            first: None,
            step_started: Instant::now(),
            bytes: 0,
            told: None,
        })
    }
}

pub struct Run<'a> {
    task: &'a Task,
    expected: u64,
    started: Instant,
    /// The fraction after the first step, which is far from 0 in a resumed run.
    first: Option<f64>,
    step_started: Instant,
    bytes: u64,
    told: Option<Instant>,
}

impl Run<'_> {
    /// Records a step, and waits as long as the rate limit asks.
    pub fn step(
        &mut self,
        done: shingle_driver::Progress,
        stop: &Stop,
        watcher: Watcher<'_>,
    ) -> ControlFlow<()> {
        let added = done.bytes.saturating_sub(self.bytes);
        self.bytes = done.bytes;
        loop {
            let progress = self.estimate(done.fraction);
            *lock(&self.task.progress) = Some(progress);
            if self.told.is_none_or(|told| told.elapsed() >= TICK) {
                self.told = Some(Instant::now());
                watcher(progress)?;
            }
            let owed = match self.task.rate.load(Ordering::Relaxed) {
                0 => Duration::ZERO,
                rate => Duration::from_secs_f64(added as f64 / rate as f64),
            };
            let pause = owed.saturating_sub(self.step_started.elapsed());
            if stop.is_requested() {
                return ControlFlow::Break(());
            }
            if pause.is_zero() || self.task.is_hurried.swap(false, Ordering::Relaxed) {
                self.step_started = Instant::now();
                return ControlFlow::Continue(());
            }
            stop.wait(pause.min(TICK));
        }
    }

    #[allow(clippy::cast_sign_loss, reason = "the quantities are positive")]
    fn estimate(&mut self, fraction: f64) -> Progress {
        let first = self.first.get_or_insert(fraction);
        // A second missing member starts from 0 again.
        *first = first.min(fraction);
        let (gained, seconds) = (fraction - *first, self.started.elapsed().as_secs_f64());
        // The fraction counts unwritten space too, which is skipped in no time.
        let by_fraction = (gained > 0.0).then(|| (1.0 - fraction) / gained);
        let by_bytes = (1..self.expected)
            .contains(&self.bytes)
            .then(|| (self.expected - self.bytes) as f64 / self.bytes as f64);
        let left = by_fraction.into_iter().chain(by_bytes).reduce(f64::min);
        Progress {
            fraction,
            bytes: self.bytes,
            bytes_per_second: (self.bytes as f64 / seconds) as u64,
            seconds_left: left.map(|times| (times * seconds) as u64),
        }
    }
}

impl Drop for Run<'_> {
    fn drop(&mut self) {
        *lock(&self.task.progress) = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unwritten_space_does_not_inflate_the_time_left() {
        let task = Task::default();
        for (expected, seconds_left) in [(300, 2), (0, 99)] {
            let mut run = task.claim(expected).unwrap();
            run.estimate(0.0);
            run.started -= Duration::from_secs(1);
            run.bytes = 100;
            let left = run.estimate(0.01).seconds_left.unwrap() as f64;
            let most = run.started.elapsed().as_secs_f64() * f64::from(seconds_left);
            assert!(
                (f64::from(seconds_left) - 1.0..=most).contains(&left),
                "{left}"
            );
        }
    }
}
