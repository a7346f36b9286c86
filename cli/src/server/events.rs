//! What is worth telling an administrator, and how two reports show that it has happened.

use std::fmt;

use crate::control::{Extent, Member, Report};
use crate::size::format_size;

/// What has happened. Programs rely on the names, which docs/monitoring.md lists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Clean,
    Degraded,
    Failed,
    Revived,
    ServerExiting,
    DataLost,
    MemberFailed,
    MemberMissing,
    MemberAiling,
    MemberReturned,
    MemberGivenUp,
    MemberRebuilt,
    SpareTaken,
    SpareUnusable,
    ReshapeFinished,
    ReshapeTurnedBack,
    ScrubFinished,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Clean => "clean",
            Self::Degraded => "degraded",
            Self::Failed => "failed",
            Self::Revived => "revived",
            Self::ServerExiting => "server-exiting",
            Self::DataLost => "data-lost",
            Self::MemberFailed => "member-failed",
            Self::MemberMissing => "member-missing",
            Self::MemberAiling => "member-ailing",
            Self::MemberReturned => "member-returned",
            Self::MemberGivenUp => "member-given-up",
            Self::MemberRebuilt => "member-rebuilt",
            Self::SpareTaken => "spare-taken",
            Self::SpareUnusable => "spare-unusable",
            Self::ReshapeFinished => "reshape-finished",
            Self::ReshapeTurnedBack => "reshape-turned-back",
            Self::ScrubFinished => "scrub-finished",
        }
    }

    /// Good news is logged only with `-v`, and so is the error with which the server then exits.
    pub fn level(self) -> log::Level {
        match self {
            Self::Clean
            | Self::MemberRebuilt
            | Self::ReshapeFinished
            | Self::ScrubFinished
            | Self::ServerExiting => log::Level::Info,
            _ => log::Level::Warn,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Event {
    pub kind: Kind,
    pub message: String,
    pub member: Option<usize>,
    pub drive: Option<String>,
    pub serial: Option<String>,
}

impl Event {
    pub fn new(kind: Kind, message: impl fmt::Display) -> Self {
        Self {
            kind,
            message: message.to_string(),
            member: None,
            drive: None,
            serial: None,
        }
    }

    /// An event whose message is the member's name followed by `predicate`.
    pub fn about(member: &Member, kind: Kind, predicate: impl fmt::Display) -> Self {
        Self {
            member: Some(member.slot),
            drive: member.path.clone(),
            serial: member.serial.clone(),
            ..Self::new(kind, format_args!("{member} {predicate}"))
        }
    }
}

/// The events that lead from one report to the next. At the start there is no report `before`,
/// and all that is wrong is news.
pub fn between(before: Option<&Report>, now: &Report) -> Vec<Event> {
    let mut events = Vec::new();
    for member in &now.members {
        let earlier = before.map_or(&[][..], |report| &report.members);
        // A member's number changes when another leaves the array.
        let same = |old: &&Member| old.path == member.path && old.serial == member.serial;
        let old = (earlier.get(member.slot).filter(same)).or_else(|| earlier.iter().find(same));
        events.extend(of_member(old, member, before.is_none()));
    }
    let changed = |state| now.state == state && before.is_none_or(|old| old.state != state);
    let advice = now.next_steps.join(" ");
    for kind in [Kind::Degraded, Kind::Failed] {
        if changed(kind.name()) {
            let message = format!("the array is {}. {advice}", now.state);
            events.push(Event::new(kind, message));
        }
    }
    if changed("clean") && before.is_some_and(|old| old.state != "dirty") {
        events.push(Event::new(Kind::Clean, "the array is clean again"));
    }
    events
}

fn of_member(old: Option<&Member>, member: &Member, at_start: bool) -> Option<Event> {
    let event = |kind, predicate: &str| Some(Event::about(member, kind, predicate));
    match (old.map(|old| old.state.as_str()), member.state.as_str()) {
        (Some("failed"), "failed") => None,
        (_, "failed") => {
            let cause = member.failure.as_deref().unwrap_or_default();
            event(Kind::MemberFailed, &format!("has failed: {cause}"))
        }
        (_, "missing" | "stale") if at_start => event(Kind::MemberMissing, "is missing"),
        (Some("rebuilding"), "active") => event(Kind::MemberRebuilt, "is up to date"),
        (_, "active") if old.is_none_or(|old| old.ailing.is_none()) => event(
            Kind::MemberAiling,
            &format!("is ailing: {}", member.ailing.as_ref()?),
        ),
        _ => None,
    }
}

/// Tells of ranges that are lost and were not before. A rebuild may meet thousands, one by one.
pub fn of_losses(told: &[Extent], now: &[Extent]) -> Option<Event> {
    let is_told = |range: &Extent| {
        let next = told.partition_point(|old| old.offset <= range.offset);
        let old = next.checked_sub(1).map(|index| told[index]);
        old.is_some_and(|old| range.offset + range.length <= old.offset + old.length)
    };
    let first = now.iter().find(|range| !is_told(range))?;
    let message = format!(
        "data is lost at byte {} of the volume, {} in all. `shingle array status` lists the ranges",
        first.offset,
        format_size(now.iter().map(|range| range.length).sum())
    );
    Some(Event::new(Kind::DataLost, message))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn report(state: &str, members: &[(&str, &str)]) -> Report {
        let member = |(slot, &(path, state)): (usize, &(&str, &str))| Member {
            slot,
            path: Some(path.into()),
            state: state.into(),
            ..Member::default()
        };
        Report {
            state: state.into(),
            members: members.iter().enumerate().map(member).collect(),
            ..Report::default()
        }
    }

    fn names(before: Option<&Report>, now: &Report) -> Vec<&'static str> {
        let events = between(before, now).into_iter();
        events.map(|event| event.kind.name()).collect()
    }

    #[test]
    fn overwriting_part_of_a_lost_range_is_no_new_loss() {
        let ranges =
            |all: &[std::ops::Range<u64>]| all.iter().map(Extent::from).collect::<Vec<_>>();
        let told = ranges(&[10..20, 40..50]);
        assert!(of_losses(&told, &ranges(&[10..12, 15..20, 40..50])).is_none());
        assert!(of_losses(&told, &ranges(&[10..20, 40..51])).is_some());
        assert!(of_losses(&told, &ranges(&[0..1, 40..50])).is_some());
    }

    #[test]
    fn a_healthy_start_is_no_news_and_a_failure_is_news_once() {
        let clean = report(
            "clean",
            &[("a", "active"), ("b", "active"), ("c", "active")],
        );
        let hurt = report(
            "degraded",
            &[("a", "active"), ("b", "active"), ("c", "failed")],
        );
        let renumbered = report("degraded", &[("c", "failed"), ("b", "active")]);
        assert!(names(None, &clean).is_empty());
        assert_eq!(names(Some(&clean), &hurt), ["member-failed", "degraded"]);
        assert!(names(Some(&hurt), &hurt).is_empty());
        assert!(names(Some(&hurt), &renumbered).is_empty());
        assert_eq!(names(Some(&hurt), &clean), ["clean"]);
    }
}
