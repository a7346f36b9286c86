//! Which failures are tried again, how often, and after what pause.
//!
//! Passthrough commands get none of the kernel's retries, so this covers all that Linux would
//! retry for a disk's own reads and writes. Each class of failure has a bound of its own.

use std::time::{Duration, Instant};

use crate::wire::ata;
use crate::{Error, ErrorKind, SenseCode, Status, TransportError};

/// Retries of a failure that is reported at once.
const QUICK_RETRIES: u32 = 10;
/// Retries of a failure that may itself take a long time.
const SLOW_RETRIES: u32 = 5;
/// No slow failure is retried later than this after the first one.
const SLOW_PATIENCE: Duration = Duration::from_secs(180);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// A failure that may well not happen again.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stumble {
    /// The drive told some news in place of running the command.
    Attention,
    /// The drive, the adapter or the kernel had no room for the command.
    Busy,
    /// The drive is spinning up, or is otherwise occupied for a while.
    NotReady,
    /// The drive was stopped, and waits to be started.
    Stopped,
    /// The link or the adapter failed while the command was under way.
    Interrupted,
    /// The drive could not write, or failed at the medium for a reason other than a bad block.
    Medium,
    /// No answer came in time.
    Timeout,
    /// The answer could be a link error as well as a refusal.
    Obscure,
}

impl Stumble {
    /// `None` for a failure that a retry would only repeat.
    pub fn of(error: &Error) -> Option<Self> {
        match error {
            Error::Deferred { .. } => Some(Self::Attention),
            Error::Misreported { .. } | Error::ShortTransfer { .. } => Some(Self::Obscure),
            Error::Status { status, .. } => match *status {
                Status::BUSY | Status::TASK_SET_FULL => Some(Self::Busy),
                Status::RESERVATION_CONFLICT => None,
                _ => Some(Self::Interrupted),
            },
            Error::Transport { cause, .. } => match cause {
                TransportError::Busy => Some(Self::Busy),
                TransportError::Timeout => Some(Self::Timeout),
                TransportError::Reset | TransportError::Adapter { .. } => Some(Self::Interrupted),
                _ => None,
            },
            Error::Sense { sense, .. } => {
                let refused_by_ata = sense.ata_registers().is_some_and(|registers| {
                    registers.status & ata::STATUS_ERROR != 0
                        && registers.error == ata::ERROR_ABORTED
                });
                Self::of_sense(sense.code(), error.kind(), refused_by_ata)
            }
            _ => None,
        }
    }

    fn of_sense(code: SenseCode, kind: ErrorKind, refused_by_ata: bool) -> Option<Self> {
        /// The data does not match its protection information, and would not next time.
        const PROTECTION: u8 = 0x10;
        /// The drive has already tried all it can to read or find the block, or its list of defects.
        const BAD_BLOCK: [u8; 5] = [0x11, 0x13, 0x14, 0x19, 0x1C];
        Some(match code.key {
            _ if code == SenseCode::START_REQUIRED => Self::Stopped,
            _ if kind == ErrorKind::Timeout => Self::Timeout,
            SenseCode::ATTENTION_KEY => Self::Attention,
            SenseCode::NOT_READY_KEY if kind == ErrorKind::Busy => Self::NotReady,
            SenseCode::MEDIUM_KEY if !BAD_BLOCK.contains(&code.asc) => Self::Medium,
            SenseCode::ABORTED_KEY if refused_by_ata && code.asc == 0 => Self::Obscure,
            SenseCode::ABORTED_KEY if code.asc != PROTECTION => Self::Interrupted,
            // CHECK CONDITION, with sense that is missing or says nothing.
            0 => Self::Obscure,
            _ => return None,
        })
    }

    /// Whether the command may be done or partly done.
    pub fn may_have_run(self) -> bool {
        matches!(
            self,
            Self::Interrupted | Self::Medium | Self::Timeout | Self::Obscure
        )
    }
}

/// The retries that one command has used.
#[derive(Debug, Default)]
pub(crate) struct Retries {
    first_failure: Option<Instant>,
    news: u32,
    waits: u32,
    interruptions: u32,
    slow: u32,
}

impl Retries {
    pub fn any(&self) -> bool {
        self.first_failure.is_some()
    }

    /// Uses up a retry and tells how long to pause before it, or gives `None` if none is left.
    /// A drive that is busy or not ready is waited for as long as a command would be: `timeout`.
    pub fn take(&mut self, stumble: Stumble, timeout: Duration) -> Option<Duration> {
        let elapsed = self
            .first_failure
            .get_or_insert_with(Instant::now)
            .elapsed();
        let (used, bound, first_pause_ms) = match stumble {
            Stumble::Attention | Stumble::Stopped => (&mut self.news, QUICK_RETRIES, 0),
            Stumble::Busy | Stumble::NotReady if elapsed < timeout => {
                (&mut self.waits, u32::MAX, 1)
            }
            Stumble::Busy | Stumble::NotReady => (&mut self.waits, QUICK_RETRIES, 1),
            Stumble::Interrupted | Stumble::Obscure => (&mut self.interruptions, QUICK_RETRIES, 4),
            Stumble::Medium | Stumble::Timeout if elapsed < SLOW_PATIENCE => {
                (&mut self.slow, SLOW_RETRIES, 0)
            }
            Stumble::Medium | Stumble::Timeout => return None,
        };
        if *used >= bound {
            return None;
        }
        let pause = Duration::from_millis(first_pause_ms << (*used).min(10));
        *used += 1;
        Some(pause.min(LONGEST_PAUSE).min(timeout))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failing_link_is_given_growing_pauses_and_three_seconds_in_all() {
        let mut retries = Retries::default();
        let take = || retries.take(Stumble::Interrupted, Duration::from_secs(60));
        let pauses: Vec<_> = std::iter::from_fn(take).map(|p| p.as_millis()).collect();
        assert_eq!(pauses, [4, 8, 16, 32, 64, 128, 256, 512, 1000, 1000]);
    }

    #[test]
    fn waiting_for_a_spin_up_uses_up_no_other_retries() {
        let (mut retries, timeout) = (Retries::default(), Duration::from_secs(3600));
        assert!((0..100).all(|_| retries.take(Stumble::NotReady, timeout).is_some()));
        let take = || retries.take(Stumble::Timeout, timeout);
        assert_eq!(std::iter::from_fn(take).count(), 5);
    }
}
