//! How far a copy has got, on standard error.

use std::io::{IsTerminal, Write};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::size::format_size;

/// How often progress is printed where it cannot be redrawn.
const LINE_INTERVAL: Duration = Duration::from_secs(30);

/// Progress that cannot be shown is no reason to stop.
pub(super) fn note(text: &str) {
    let _ = writeln!(std::io::stderr(), "{text}");
}

/// A bar on a terminal, and otherwise a line now and then.
pub(super) struct Progress {
    bar: ProgressBar,
    last_line: Option<Instant>,
}

impl Progress {
    pub fn new(total_bytes: u64) -> Self {
        let template = "{bar:24} {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left{msg}";
        let style = ProgressStyle::with_template(template);
        let bar = ProgressBar::new(total_bytes).with_finish(ProgressFinish::AndClear);
        Self {
            bar: bar.with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar())),
            last_line: None,
        }
    }

    pub fn advance(&mut self, bytes: u64, bad_places: usize) {
        self.bar.inc(bytes);
        if bad_places > 0 {
            self.bar
                .set_message(format!(", {bad_places} unreadable place(s)"));
        }
        let is_due = self
            .last_line
            .is_none_or(|it| it.elapsed() >= LINE_INTERVAL);
        if is_due && !std::io::stderr().is_terminal() {
            self.last_line = Some(Instant::now());
            let [done, total] =
                [self.bar.position(), self.bar.length().unwrap_or(0)].map(format_size);
            note(&format!("copying: {done} of {total}{}", self.bar.message()));
        }
    }
}
