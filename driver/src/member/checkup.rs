//! Asking a drive how it is, and limiting how long it tries to read. Neither wakes it.

use std::time::Duration;

use zbc_sys::Power;

use super::Member;
use crate::base::threads::uptime;

/// How often a drive in use is asked. An idle one is asked only daily, since asking may restart its
/// standby timer.
const BUSY_PERIOD: Duration = Duration::from_secs(600);
const DAY: Duration = Duration::from_secs(24 * 3600);
/// So many new defects within a day are a fast rise.
const NEW_DEFECTS: u64 = 32;
/// As NAS drives have it, and well within the timeout of a command.
const RECOVERY_LIMIT: Duration = Duration::from_secs(7);

#[derive(Debug, Default)]
pub(super) struct Checkups {
    /// The last answer, and when it was given.
    last: Option<(Duration, zbc_sys::Health)>,
    /// When the day began over which defects are counted, and how many there were then.
    baseline: Option<(Duration, u64)>,
    /// The limit that was last set, and the drive's count of resets then. A reset may have cleared it.
    limit: Option<(Duration, u64)>,
}

impl Checkups {
    /// Takes in an answer, and tells by how much its defects have risen.
    fn note(&mut self, now: Duration, health: zbc_sys::Health) -> u64 {
        let [grown, pending] =
            [health.grown_defects, health.pending_defects].map(Option::unwrap_or_default);
        let (defects, known) = (
            grown.saturating_add(pending),
            health.grown_defects.or(health.pending_defects),
        );
        self.last = Some((now, health));
        if known.is_none() {
            return 0;
        }
        let (since, before) = *self.baseline.get_or_insert((now, defects));
        if now >= since + DAY {
            self.baseline = Some((now, defects));
        }
        defects.saturating_sub(before)
    }
}

impl Member {
    /// What the drive last said of itself.
    pub fn last_checkup(&self) -> Option<zbc_sys::Health> {
        Some(self.checkups.lock().last.clone()?.1)
    }

    /// Asks the drive if that is due, and has it ail for what it says.
    pub fn check_up(&self) {
        let (drive, now) = (&self.disk.drive, uptime());
        let last = self.checkups.lock().last.as_ref().map(|it| it.0);
        let period = |last| {
            if self.health.last_transfer() > Some(last) {
                BUSY_PERIOD
            } else {
                DAY
            }
        };
        let mut predicts = false;
        if last.is_none_or(|last| now >= last + period(last))
            && let Ok(answer) = self.cache.command(|| drive.health_if_awake())
            // One that fails to answer is not asked again sooner than any other.
            && let Some(health) = answer.unwrap_or_else(|_| Some(<_>::default()))
        {
            predicts = health.predicted_failure == Some(true);
            let rise = self.checkups.lock().note(now, health);
            if rise >= NEW_DEFECTS {
                self.health
                    .warn(format!("it has found {rise} new defects within a day"));
            }
        }
        if predicts || drive.trouble().predictions > 0 {
            self.health.warn("it predicts its own failure".into());
        }
    }

    /// Has the drive give up on a bad block soon if parity can restore it, and else try all it can.
    pub fn limit_recovery(&self, has_spare_parity: bool) {
        let drive = &self.disk.drive;
        let wanted = (
            if has_spare_parity {
                RECOVERY_LIMIT
            } else {
                Duration::ZERO
            },
            drive.resets_seen(),
        );
        let set = || {
            let is_asleep = drive
                .power()
                .is_ok_and(|it| it.is_some_and(Power::is_asleep));
            (!is_asleep).then(|| drive.set_recovery_limit(wanted.0))
        };
        if self.checkups.lock().limit != Some(wanted)
            && let Ok(Some(outcome)) = self.cache.command(set)
        {
            self.checkups.lock().limit = Some(wanted);
            if let Err(error) = outcome {
                log::debug!(
                    "{}: its error recovery is left as it is: {error}",
                    self.disk.name
                );
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_defects_that_are_new_within_a_day_count() {
        let mut checkups = Checkups::default();
        let rises = [
            (0, Some(900)),
            (1, None),
            (20, Some(920)),
            (24, Some(925)),
            (30, Some(945)),
            (31, Some(990)),
        ]
        .map(|(hour, defects)| {
            let mut health = zbc_sys::Health::default();
            health.grown_defects = defects;
            checkups.note(Duration::from_secs(hour * 3600), health)
        });
        assert_eq!(rises, [0, 0, 20, 25, 20, 65]);
    }
}
