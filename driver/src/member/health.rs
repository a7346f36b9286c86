//! Telling a drive that is on its way out from one that is merely busy.
//!
//! A member *ails* if it piles up errors or has turned slow, and its peers have not, or if its
//! drive warns of itself. It stays a member.
//! Engines read around it where parity allows, and a server may replace it.
//!
//! Slowness goes by *service time*: from when a command was sent, or the one before it ended if
//! that is later, until it ends. Time spent in a queue thus does not count, however deep that is.

use std::collections::VecDeque;
use std::fmt::Debug;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::peers::Peers;
use crate::base::threads::{Mutex, uptime};

/// So many errors within [`ERROR_PERIOD`] are a pile.
const PILE: u64 = 64;
const ERROR_PERIOD: Duration = Duration::from_secs(24 * 3600);
/// A member ails only if it is this many times worse than the median of its peers.
const WORSE: u32 = 4;
/// A healthy disk serves a small command in less than this, with the longest seek and a full turn.
const SLOW: Duration = Duration::from_millis(40);
/// A command of this size is allowed twice as long, and so on.
const ALLOWANCE_BYTES: f64 = (1 << 20) as f64;
/// The latest reads and writes that are looked at. Three quarters of them must be slow.
const SAMPLES: usize = 16;
/// After such a pause the drive may have to spin up, so its next answer is not looked at.
const REST: Duration = Duration::from_secs(2);
/// For so long after a read has timed out, reads go around the drive.
const STALL: Duration = Duration::from_secs(30);

#[derive(Debug, Default)]
#[allow(clippy::struct_excessive_bools)]
struct Samples {
    /// When the present period ends, and its errors.
    errors: Option<(Duration, u64)>,
    running: usize,
    /// When the last command ended, unless the drive has rested since.
    last_end: Option<Duration>,
    /// Service times, scaled to those of a small command. The latest comes last.
    costs: VecDeque<Duration>,
    /// When it last read or wrote, and whether it has been spun down since.
    last_transfer: Option<Duration>,
    is_spun_down: bool,
    stalled_until: Duration,
    /// What the drive has said of itself.
    warning: Option<String>,
    has_pile: bool,
    is_slow: bool,
    was_logged: bool,
}

impl Samples {
    fn recent_errors(&self) -> u64 {
        let current = |(end, _): &(Duration, _)| uptime() < *end;
        self.errors.filter(current).map_or(0, |(_, count)| count)
    }

    fn begin(&mut self, now: Duration) {
        if self.running == 0 {
            self.last_end.take_if(|end| now.saturating_sub(*end) > REST);
        }
        self.running += 1;
    }

    /// `bytes` is given for a read or write that succeeded.
    fn end(&mut self, begun: Duration, now: Duration, bytes: Option<usize>) {
        self.running -= 1;
        if bytes.is_some() {
            (self.last_transfer, self.is_spun_down) = (Some(now), false);
        }
        let Some((before, bytes)) = self.last_end.replace(now).zip(bytes) else {
            return;
        };
        if self.costs.len() == SAMPLES {
            self.costs.pop_front();
        }
        let service = now.saturating_sub(begun.max(before));
        (self.costs).push_back(service.div_f64(1.0 + bytes as f64 / ALLOWANCE_BYTES));
    }

    fn slow_samples(&self) -> usize {
        self.costs.iter().filter(|&&cost| cost > SLOW).count()
    }

    fn usual_cost(&self) -> Option<Duration> {
        median(self.costs.iter().copied().collect())
    }

    fn complaint(&self) -> Option<String> {
        let errors = self.recent_errors();
        if self.warning.is_some() {
            return self.warning.clone();
        } else if self.has_pile && errors >= PILE {
            return Some(format!("it has had {errors} errors or more within a day"));
        }
        let millis = self.usual_cost().filter(|_| self.is_slow)?.as_millis();
        Some(format!(
            "it has turned slow, and takes {millis} ms a command"
        ))
    }
}

/// Of two in the middle, the greater.
fn median<T: Ord + Copy>(mut values: Vec<T>) -> Option<T> {
    values.sort_unstable();
    values.get(values.len() / 2).copied()
}

/// No two of its locks, or of its peers', are held at once.
#[derive(Debug)]
pub(crate) struct Health {
    name: String,
    samples: Mutex<Samples>,
    /// Set once it has ailed or stalled, so that reads of the others need not look at their samples.
    may_ail: AtomicBool,
    pub(super) peers: Mutex<Peers>,
}

impl Health {
    pub(super) fn new(name: &str) -> Self {
        let (name, samples, may_ail, peers) =
            (name.into(), <_>::default(), false.into(), <_>::default());
        Self {
            name,
            samples,
            may_ail,
            peers,
        }
    }

    /// What is wrong with the drive, if it ails.
    pub fn ailing(&self) -> Option<String> {
        let may_ail = self.may_ail.load(Relaxed);
        may_ail.then(|| self.samples.lock().complaint()).flatten()
    }

    /// Whether it neither ails nor has just let a read time out.
    pub fn is_fit(&self) -> bool {
        !self.is_stalled() && self.ailing().is_none()
    }

    pub fn is_stalled(&self) -> bool {
        self.may_ail.load(Relaxed) && uptime() < self.samples.lock().stalled_until
    }

    pub(super) fn note_stall(&self) {
        self.samples.lock().stalled_until = uptime() + STALL;
        self.may_ail.store(true, Relaxed);
    }

    /// Has it ail for as long as it is open.
    pub(super) fn warn(&self, warning: String) {
        self.judge(|samples| samples.warning = Some(warning));
    }

    pub fn last_transfer(&self) -> Option<Duration> {
        self.samples.lock().last_transfer
    }

    pub fn is_spun_down(&self) -> bool {
        self.samples.lock().is_spun_down
    }

    pub(super) fn note_start(&self) {
        let mut samples = self.samples.lock();
        (samples.last_transfer, samples.is_spun_down) = (Some(uptime()), false);
    }

    /// How much longer it ails for a pile of errors, if it does.
    pub(super) fn pile_lasts(&self) -> Option<Duration> {
        let samples = self.samples.lock();
        let (end, _) = samples.errors.filter(|_| samples.has_pile)?;
        end.checked_sub(uptime())
    }

    /// Carries on with a pile that an earlier process has counted.
    pub(super) fn resume_pile(&self, left: Duration) {
        let end = uptime() + left.min(ERROR_PERIOD);
        self.judge(|samples| (samples.errors, samples.has_pile) = (Some((end, PILE)), true));
    }

    /// Whether a client's read does better to compute this member's blocks from the others.
    pub fn is_best_avoided(&self) -> bool {
        !self.is_fit() && self.peers.lock().can_do_without_reading()
    }

    pub(super) fn count_errors(&self, count: u64) {
        let recent = {
            let mut samples = self.samples.lock();
            let earlier = samples.recent_errors();
            if earlier == 0 {
                (samples.errors, samples.has_pile) = (Some((uptime() + ERROR_PERIOD, 0)), false);
            }
            samples.errors = samples.errors.map(|(end, _)| (end, earlier + count));
            earlier + count
        };
        if recent >= PILE {
            let usual = self.among_peers(|samples| Some(samples.recent_errors()));
            let has_pile = recent > u64::from(WORSE) * usual.unwrap_or(0);
            self.judge(|samples| samples.has_pile = has_pile);
        }
    }

    /// Runs a command. `moved` tells from its outcome how many bytes it has read or written.
    pub(super) fn timed<T>(
        &self,
        send: impl FnOnce() -> T,
        moved: impl FnOnce(&T) -> Option<usize>,
    ) -> T {
        let begun = uptime();
        self.samples.lock().begin(begun);
        let outcome = send();
        let mut samples = self.samples.lock();
        samples.end(begun, uptime(), moved(&outcome));
        // Between a quarter and three quarters, the verdict stays as it is.
        let slow = samples.slow_samples();
        if samples.is_slow && slow <= SAMPLES / 4 {
            samples.is_slow = false;
        } else if !samples.is_slow && slow >= SAMPLES * 3 / 4 {
            let ours = samples.usual_cost();
            drop(samples);
            let theirs = self.among_peers(Samples::usual_cost);
            let is_slow = theirs.is_some_and(|theirs| ours > Some(theirs * WORSE));
            self.judge(|samples| samples.is_slow = is_slow);
        }
        outcome
    }

    /// Says that the next command has to spin the drive up.
    pub(super) fn note_rest(&self) {
        let mut samples = self.samples.lock();
        (samples.last_end, samples.is_spun_down) = (None, true);
    }

    /// The median of a measure over the other working members.
    fn among_peers<T: Ord + Copy>(&self, measure: impl Fn(&Samples) -> Option<T>) -> Option<T> {
        let peers = self.peers.lock().working();
        let measures = peers
            .iter()
            .filter_map(|peer| measure(&peer.health.samples.lock()));
        median(measures.collect())
    }

    fn judge(&self, verdict: impl FnOnce(&mut Samples)) {
        let mut samples = self.samples.lock();
        verdict(&mut samples);
        let Some(complaint) = samples.complaint() else {
            return;
        };
        self.may_ail.store(true, Relaxed);
        if !std::mem::replace(&mut samples.was_logged, true) {
            log::warn!("{} is ailing: {complaint}; replace it", self.name);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends batches of commands at once, with a pause before each batch. The first command of a
    /// batch takes `first` milliseconds, and each of the others `each` more.
    fn slow_samples(pause: u64, depth: usize, (first, each): (u64, u64), bytes: usize) -> usize {
        let (mut samples, mut now) = (Samples::default(), Duration::ZERO);
        for _ in 0..2 * SAMPLES {
            now += Duration::from_millis(pause);
            let begun = now;
            (0..depth).for_each(|_| samples.begin(begun));
            for index in 0..depth {
                now += Duration::from_millis(if index == 0 { first } else { each });
                samples.end(begun, now, Some(bytes));
            }
        }
        samples.slow_samples()
    }

    #[test]
    fn a_deep_queue_a_large_command_or_a_spin_up_is_not_slowness() {
        assert_eq!(slow_samples(0, 64, (25, 25), 4096), 0);
        assert_eq!(slow_samples(0, 1, (200, 0), 16 << 20), 0);
        assert_eq!(slow_samples(60_000, 1, (15_000, 0), 4096), 0);
        assert_eq!(slow_samples(60_000, 2, (15_000, 10), 4096), 0);
    }

    #[test]
    fn a_slow_drive_shows_at_any_depth() {
        for depth in [1, 32] {
            assert_eq!(slow_samples(100, depth, (60, 60), 4096), SAMPLES);
        }
    }
}
