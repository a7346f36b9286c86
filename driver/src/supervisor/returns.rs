//! Taking back drives that were away, and carrying on after so many were that the array failed.

use std::collections::HashMap;
use std::time::Duration;

use super::{Event, Found, Host, Retry, Stopped, rejoin};
use crate::{Array, Disk, DiskError, ManageError, MemberState, OpenError, identify};

/// How long a drive must wait before each of its returns. After the last it is given up.
const PAUSES: [u64; 5] = [0, 2, 10, 60, 300];
/// A drive that has not needed taking back for this long starts with a clean record.
const FORGIVENESS: Duration = Duration::from_secs(24 * 3600);
/// The drives of an enclosure come up one by one. When none has come for this long, the array goes
/// on without the rest if it can.
const STRAGGLER_TIME: Duration = Duration::from_secs(5);

/// How often something has come back.
#[derive(Default)]
struct Record {
    returns: usize,
    last_return: Option<Duration>,
    /// When the pause for this return began.
    waiting_since: Option<Duration>,
}

impl Record {
    /// How much longer it must wait, or `None` if it is given up.
    fn pause(&mut self, now: Duration) -> Option<Duration> {
        if self
            .last_return
            .is_some_and(|last| now.saturating_sub(last) > FORGIVENESS)
        {
            *self = Self::default();
        }
        let pause = Duration::from_secs(*PAUSES.get(self.returns)?);
        Some(pause.saturating_sub(now.saturating_sub(*self.waiting_since.get_or_insert(now))))
    }

    fn count(&mut self, now: Duration) {
        (self.returns, self.last_return) = (self.returns + 1, Some(now));
        self.waiting_since = None;
    }
}

/// A wait for the drives of an array that has failed.
struct Outage {
    began: Duration,
    last_arrival: Duration,
    /// The drives that answered last time, and why they were not enough.
    back: Vec<String>,
    obstacle: Option<OpenError>,
}

#[derive(Default)]
pub struct Returns {
    /// By serial number, or by slot for a drive without one.
    drives: HashMap<String, Record>,
    revivals: Record,
    outage: Option<Outage>,
}

impl Returns {
    /// Gives a drive its slot back, if it is the member and has not dropped out too often.
    pub fn consider(
        &mut self,
        array: &Array,
        host: &impl Host,
        found: &Found,
        now: Duration,
    ) -> Retry {
        let (name, members) = (&found.name, array.status().members);
        // The array keeps only the start of a long serial number.
        let mut serials = members
            .iter()
            .map(|it| it.serial.as_deref().unwrap_or_default());
        if !serials.any(|serial| found.serial.starts_with(serial)) {
            host.notify(Event::LooksLikeCopy(found));
            return Retry::Never;
        }
        let identity = match found.serial.as_str() {
            "" => found.slot.to_string(),
            serial => format!("serial {serial}"),
        };
        let record = self.drives.entry(identity).or_default();
        let Some(pause) = record.pause(now) else {
            host.notify(Event::GivenUp(found));
            return Retry::Never;
        };
        if !pause.is_zero() {
            let seconds = pause.as_secs_f64().ceil();
            log::warn!(
                "{name} has dropped out before, so it must wait {seconds} s to be taken back"
            );
            return Retry::After(pause);
        }
        let Some(drive) = host.open(found) else {
            return Retry::Later;
        };
        let disk = drive.as_ref().clone();
        let answers = || !matches!(identify(disk.drive()), Err(DiskError::Drive(_)));
        match rejoin(array, host, drive) {
            Ok(()) => {
                record.count(now);
                Retry::After(Duration::ZERO)
            }
            Err(error @ ManageError::Unsuitable { .. }) if answers() => {
                log::warn!("{error}");
                Retry::Never
            }
            Err(error) => {
                log::warn!("cannot take back {name}: {error}");
                if matches!(error, ManageError::TargetFailed(_)) {
                    record.count(now);
                }
                Retry::Later
            }
        }
    }

    /// Revives a failed array if it is time, with the drives that a search has just found. No old
    /// handle is trusted: a drive that was never asked may have been away like the rest.
    pub fn await_drives<H: Host>(
        &mut self,
        array: &Array,
        host: &H,
        found: &[Found],
        (now, patience): (Duration, Duration),
    ) -> Result<(), Stopped> {
        host.notify(Event::Changing);
        if !array.can_revive() {
            return Err(Stopped::Unflushed);
        } else if self.outage.is_none() {
            self.revivals.pause(now).ok_or(Stopped::TooOften)?;
            log::warn!(
                "waiting up to {} s for the drives to come back",
                patience.as_secs()
            );
        }
        let outage = self.outage.get_or_insert(Outage {
            began: now,
            last_arrival: now,
            back: Vec::new(),
            obstacle: None,
        });
        let drives: Vec<_> = found.iter().filter_map(|it| host.open(it)).collect();
        let disks: Vec<Disk> = drives.iter().map(|it| it.as_ref().clone()).collect();
        if disks.iter().any(|disk| !outage.back.contains(&disk.name)) {
            outage.last_arrival = now;
        }
        outage.back = disks.iter().map(|disk| disk.name.clone()).collect();
        let members = array.status().members;
        let awaited = members.iter().filter(|it| it.state != MemberState::Stale);
        let is_last_chance = now >= outage.began.saturating_add(patience);
        let is_time = disks.len() >= awaited.count()
            || now >= outage.last_arrival + STRAGGLER_TIME
            || is_last_chance;
        if is_time && !disks.is_empty() {
            (outage.obstacle, outage.last_arrival) = (array.revive(&disks).err(), now);
            if outage.obstacle.is_none() {
                self.outage = None;
                self.revivals.count(now);
                host.notify(Event::Joined(drives));
                host.notify(Event::Revived);
                return Ok(());
            }
        }
        if is_last_chance && array.can_revive() {
            return Err(Stopped::DrivesAway(patience, outage.obstacle.take()));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_drive_that_keeps_dropping_out_waits_ever_longer_and_is_given_up() {
        let (mut record, mut now) = (Record::default(), Duration::ZERO);
        for seconds in [0, 2, 10, 60, 300] {
            let pause = Duration::from_secs(seconds);
            assert_eq!(record.pause(now), Some(pause));
            assert_eq!(record.pause(now + pause / 2), Some(pause / 2));
            now += pause;
            record.count(now);
        }
        assert_eq!(record.pause(now), None);
        assert_eq!(record.pause(now + 2 * FORGIVENESS), Some(Duration::ZERO));
    }
}
