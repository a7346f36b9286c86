//! Tells the log, systemd and the administrator's program what happens to a served array.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use sd_notify::NotifyState;

use super::events::{self, Event, Kind};
use super::hook::Hook;
use super::lock;
use super::open_array::OpenArray;
use crate::control::{Extent, Report};

/// Losses that follow each other closely are told together, at this interval.
const LOSS_INTERVAL: Duration = Duration::from_secs(60);

pub struct Notifier {
    hook: Option<Hook>,
    known: Mutex<Known>,
}

/// The array as it was last announced.
#[derive(Default)]
struct Known {
    report: Option<Report>,
    lost_ranges: Vec<Extent>,
    last_loss: Option<Instant>,
}

impl Notifier {
    pub fn new(hook: Option<Hook>) -> Self {
        let known = Mutex::default();
        Self { hook, known }
    }
}

impl OpenArray {
    /// Announces what has changed since the last time. Call it before changing the members, or a
    /// state that lasted only a moment would never be told.
    pub(super) fn announce_changes(&self) {
        self.announce_after_changes(None);
    }

    pub(super) fn announce(&self, event: Event) {
        self.announce_after_changes(Some(event));
    }

    /// Announces that the member in `slot` does what `predicate` says.
    pub(super) fn announce_about(&self, slot: usize, kind: Kind, predicate: &str) {
        let member = self.report().members.into_iter().nth(slot);
        self.announce_after_changes(member.map(|member| Event::about(&member, kind, predicate)));
    }

    fn announce_after_changes(&self, event: Option<Event>) {
        let Some(notifier) = self.notifier.get() else {
            return;
        };
        let mut known = lock(&notifier.known);
        let report = self.report();
        if known
            .report
            .as_ref()
            .is_none_or(|old| old.condition() != report.condition())
        {
            let status = format!("State: {}", report.condition());
            let _ = sd_notify::notify(&[NotifyState::Status(&status)]);
        }
        let mut news = events::between(known.report.as_ref(), &report);
        if known
            .last_loss
            .is_none_or(|it| it.elapsed() >= LOSS_INTERVAL)
            || self.stop().is_requested()
        {
            let loss = events::of_losses(&known.lost_ranges, &report.lost_ranges);
            known.last_loss = loss.is_some().then(Instant::now);
            known.lost_ranges.clone_from(&report.lost_ranges);
            news.extend(loss);
        }
        for event in news.into_iter().chain(event) {
            log::log!(event.kind.level(), "{}", event.message);
            if let Some(hook) = &notifier.hook {
                hook.tell(event, &report);
            }
        }
        known.report = Some(report);
    }
}
