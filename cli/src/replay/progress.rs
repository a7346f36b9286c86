//! Progress on standard error.

use std::io::{IsTerminal, Write};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use shingle_replay::progress::{self, Monitor};

use crate::failure::Outcome;

/// How often a line is logged where there is no terminal to draw on.
const LOG_EVERY: Duration = Duration::from_secs(10);

/// A bar on a terminal, and otherwise a line now and then.
pub struct Progress {
    bar: ProgressBar,
    /// How many lines were logged, if lines are wanted.
    logged: Option<AtomicU64>,
}

impl Progress {
    /// `total` is `None` where the amount of work is not known.
    pub fn new(task: &str, total: Option<u64>) -> Self {
        let template = match total {
            Some(_) => "{msg} {wide_bar} {percent}%, {eta} left",
            None => "{msg} {bytes}",
        };
        let bar = total.map_or_else(ProgressBar::no_length, ProgressBar::new);
        if let Ok(style) = ProgressStyle::with_template(template) {
            bar.set_style(style);
        }
        Self {
            bar: (bar.with_message(task.to_owned())).with_finish(ProgressFinish::AndClear),
            logged: (!std::io::stderr().is_terminal()).then(AtomicU64::default),
        }
    }

    pub fn hidden() -> Self {
        Self {
            bar: ProgressBar::hidden(),
            logged: None,
        }
    }

    pub fn advance(&self, amount: u64) {
        self.bar.inc(amount);
        let due = self.bar.elapsed().as_secs() / LOG_EVERY.as_secs();
        if let Some(logged) = &self.logged
            && logged.fetch_max(due, Relaxed) < due
        {
            let done = match self.bar.length() {
                Some(total) => format!("{}%", self.bar.position() * 100 / total.max(1)),
                None => crate::size::format_size(self.bar.position()),
            };
            // Progress that cannot be shown is no reason to stop.
            let _ = writeln!(std::io::stderr(), "{}: {done}", self.bar.message());
        }
    }

    /// Advances by the bytes read from `input`.
    pub fn reading<R: std::io::Read>(&self, input: R) -> impl std::io::Read {
        progress::reading(self, input)
    }
}

impl progress::Progress for Progress {
    fn advance(&self, amount: u64) {
        Self::advance(self, amount);
    }
}

/// Shows each task of the library's as a [`Progress`].
pub(super) struct Bars;

impl Monitor for Bars {
    fn begin(&self, task: &str, total: Option<u64>) -> Box<dyn progress::Progress> {
        Box::new(Progress::new(task, total))
    }
}

/// Maps `items` in order, a few at once. Nothing new starts after a failure.
pub fn in_parallel<T: Sync, R: Send>(
    items: &[T],
    work: impl Fn(&T) -> Outcome<R> + Sync,
) -> Outcome<Vec<R>> {
    shingle_replay::in_parallel(items, work)
}
