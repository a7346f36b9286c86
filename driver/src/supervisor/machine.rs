//! The supervisor's state machine: from what jobs have reported and the time, to the next jobs.

use std::time::Duration;

use super::returns::Returns;
use super::{Found, Host, Stopped, spares};
use crate::{Array, Health, MemberState, Status};

/// How often the array is looked at, and its missing drives looked for.
pub const TICK: Duration = Duration::from_millis(500);
/// The array is idle once no client has asked anything for this long.
const IDLE_TIME: Duration = Duration::from_secs(1);
const PROBE_INTERVAL: Duration = Duration::from_secs(5);
/// The wait after a job has failed, so that the log is not flooded.
const RETRY_INTERVAL: Duration = Duration::from_secs(10);
/// The wait after no spare could take over from an ailing member.
const REPLACE_INTERVAL: Duration = Duration::from_secs(3600);

/// Work that may take long. Each kind has a thread, and runs once at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Job {
    Probe,
    Search,
    Maintain,
    Rebuild,
    MoveData,
}

impl Job {
    pub const ALL: [Self; 5] = [
        Self::Probe,
        Self::Search,
        Self::Maintain,
        Self::Rebuild,
        Self::MoveData,
    ];
}

/// What a job says when it ends.
pub enum Report {
    Done(Job),
    Failed(Job),
    /// A search's drives, and whether it was for an array that had failed.
    Found(Vec<Found>, bool),
}

#[derive(Default)]
pub struct Machine {
    /// How long a failed array waits for its drives. `None` takes no drive back.
    patience: Option<Duration>,
    /// By job, when it may run next. `None` while it runs.
    due: [Option<Duration>; Job::ALL.len()],
    returns: Returns,
    /// Spares that did not fit the slots that are empty now.
    declined: Vec<String>,
    next_replacement: Duration,
}

impl Machine {
    pub fn new(patience: Option<Duration>, now: Duration) -> Self {
        let waits = |job| matches!(job, Job::Probe | Job::Maintain);
        let due = Job::ALL.map(|job| Some(if waits(job) { now + pause(job) } else { now }));
        Self {
            patience,
            due,
            ..Self::default()
        }
    }

    /// Takes in the reports, changes the members if that is called for, and gives the jobs to start.
    pub fn step(
        &mut self,
        array: &Array,
        host: &impl Host,
        reports: Vec<Report>,
        now: Duration,
    ) -> Result<Vec<Job>, Stopped> {
        let mut status = array.status();
        for report in reports {
            let may_change_members =
                matches!(&report, Report::Found(found, _) if !found.is_empty());
            self.take_in(array, host, (report, &status), now)?;
            if may_change_members {
                status = array.status();
            }
        }
        if !array.is_read_only()
            && self.is_due(Job::Rebuild, now)
            && self.use_spares(array, host, &status, now)
        {
            status = array.status();
        }
        let writes = !array.is_read_only() && status.state != Health::Failed;
        let is_wanted = |job: &Job| match job {
            Job::Probe => true,
            Job::Search => self.patience.is_some() && (writes || status.state == Health::Failed),
            Job::Maintain => writes,
            Job::Rebuild => writes && is_rebuilding(&status),
            Job::MoveData => {
                writes
                    && status
                        .reshaping
                        .as_ref()
                        .is_some_and(|it| it.wait.is_none())
            }
        };
        let jobs = Job::ALL.into_iter().filter(is_wanted);
        let jobs: Vec<_> = jobs.filter(|&job| self.is_due(job, now)).collect();
        jobs.iter().for_each(|&job| self.due[job as usize] = None);
        Ok(jobs)
    }

    /// When the next step is due, unless a job reports before then.
    pub fn next_step(&self, now: Duration) -> Duration {
        let later = self.due.iter().flatten().filter(|&&due| due > now);
        later.copied().fold(now + TICK, Ord::min)
    }

    fn is_due(&self, job: Job, now: Duration) -> bool {
        self.due[job as usize].is_some_and(|due| due <= now)
    }

    fn take_in(
        &mut self,
        array: &Array,
        host: &impl Host,
        (report, status): (Report, &Status),
        now: Duration,
    ) -> Result<(), Stopped> {
        let (job, pause) = match report {
            // A rebuild whose target has died must not keep the next spare waiting.
            Report::Failed(job) if job != Job::Rebuild || is_rebuilding(status) => {
                (job, RETRY_INTERVAL)
            }
            Report::Done(job) | Report::Failed(job) => (job, pause(job)),
            Report::Found(found, had_failed) => {
                match (status.state == Health::Failed, had_failed, self.patience) {
                    (true, true, Some(patience)) => {
                        self.returns
                            .await_drives(array, host, &found, (now, patience))?;
                    }
                    (false, false, _) => found
                        .iter()
                        .for_each(|it| host.defer(it, self.returns.consider(array, host, it, now))),
                    _ => {}
                }
                (Job::Search, TICK)
            }
        };
        self.due[job as usize] = Some(now + pause);
        Ok(())
    }

    /// Tells whether it has tried any.
    fn use_spares(
        &mut self,
        array: &Array,
        host: &impl Host,
        status: &Status,
        now: Duration,
    ) -> bool {
        if spares::are_wanted(status) {
            spares::fill_vacancies(array, host, &mut self.declined);
            return true;
        }
        self.declined.clear();
        let ailing = spares::ailing_member(status).filter(|_| self.next_replacement <= now);
        if ailing.is_some_and(|member| !spares::replace(array, host, member)) {
            self.next_replacement = now + REPLACE_INTERVAL;
        }
        ailing.is_some()
    }
}

fn is_rebuilding(status: &Status) -> bool {
    status
        .members
        .iter()
        .any(|it| it.state == MemberState::Rebuilding)
}

/// The usual wait between two runs of a job.
fn pause(job: Job) -> Duration {
    match job {
        Job::Probe => PROBE_INTERVAL,
        Job::Maintain => IDLE_TIME,
        Job::Search | Job::Rebuild | Job::MoveData => TICK,
    }
}
