//! Finds timestamps that stray far from all the others.

use std::time::Duration;

use crate::size::format_duration;

/// A jump is at least this many seconds, and this many times all shorter steps together.
const LEAST_SECONDS: f64 = 600.0;
const LEAST_FACTOR: f64 = 100.0;
/// Steps are no jumps if more than one in so many is as long.
const RARITY: u64 = 5;

/// Steps of about the same length.
#[derive(Clone, Copy, Default)]
struct Class {
    count: u64,
    seconds: f64,
    /// The request that the first of them leads to, from 1, and how long that one is.
    first: Option<(u64, f64)>,
}

/// The steps from each request's time to the next, forward or back.
pub struct Steps {
    last: Option<f64>,
    requests: u64,
    /// By the power of two of their whole seconds.
    classes: [Class; u64::BITS as usize + 1],
}

impl Steps {
    pub fn new() -> Self {
        Self {
            last: None,
            requests: 0,
            classes: [Class::default(); _],
        }
    }

    pub fn note(&mut self, seconds: f64) {
        self.requests += 1;
        if let Some(last) = self.last.replace(seconds) {
            let step = (seconds - last).abs();
            #[allow(clippy::cast_sign_loss, reason = "a step is positive")]
            let class = &mut self.classes[(u64::BITS - (step as u64).leading_zeros()) as usize];
            class.count += 1;
            class.seconds += step;
            class.first.get_or_insert((self.requests, step));
        }
    }

    /// A warning, if a few steps dwarf the rest of the trace.
    pub fn doubt(&self) -> Option<String> {
        let (count, (request, step)) = (1..self.classes.len()).find_map(|split| {
            let (short, long) = self.classes.split_at(split);
            let rest: f64 = short.iter().map(|class| class.seconds).sum();
            let count: u64 = long.iter().map(|class| class.count).sum();
            let shortest = long[0].first?.1;
            let first = long
                .iter()
                .filter_map(|class| class.first)
                .min_by_key(|first| first.0)?;
            (shortest >= LEAST_SECONDS.max(LEAST_FACTOR * rest) && count * RARITY < self.requests)
                .then_some((count, first))
        })?;
        Some(format!(
            "the time jumps by {} at request {request}, far beyond the rest of the trace{}; if that \
             is a stray timestamp, correct or remove it, or the duration and --pace are wrong",
            format_duration(Duration::try_from_secs_f64(step).unwrap_or(Duration::MAX)),
            if count > 1 {
                format!(" ({count} such jumps in all)")
            } else {
                String::new()
            }
        ))
    }
}
