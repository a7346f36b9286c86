//! The write amplification of the last hour.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use shingle_driver::Stats;

const PERIOD: Duration = Duration::from_secs(3600);
const STEP: Duration = Duration::from_secs(60);

/// The array's counts at earlier times, the oldest first.
#[derive(Default)]
pub struct Recent(VecDeque<(Instant, Stats)>);

impl Recent {
    /// Call it at least once a minute. `None` if clients have written nothing in the period.
    pub fn write_amplification(&mut self, now: Instant, stats: Stats) -> Option<f64> {
        self.0.retain(|(then, _)| now - *then <= PERIOD);
        if self.0.back().is_none_or(|(then, _)| now - *then >= STEP) {
            self.0.push_back((now, stats));
        }
        let (_, old) = self.0.front()?;
        let user = stats
            .user_bytes
            .checked_sub(old.user_bytes)
            .filter(|&it| it > 0)?;
        Some(stats.member_bytes().saturating_sub(old.member_bytes()) as f64 / user as f64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_was_written_over_an_hour_ago_no_longer_counts() {
        let (mut recent, start) = (Recent::default(), Instant::now());
        let mut at = |minute, user, data| {
            let mut stats = Stats::default();
            (stats.user_bytes, stats.data_bytes) = (user, data);
            recent.write_amplification(start + STEP * minute, stats)
        };
        assert_eq!(
            [
                at(0, 5, 50),
                at(30, 15, 90),
                at(61, 25, 110),
                at(130, 25, 110)
            ],
            [None, Some(4.0), Some(2.0), None]
        );
    }
}
