//! Putting a request to the process that has an array open, which may have to be this one.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use shingle_driver::MemberState;

use super::members::{Members, Purpose};
use super::meter::Meter;
use crate::control::{Answer, Circumstances, MemberName, Report, Request, Watcher};
use crate::drives::{confirm, refuse_repeats};
use crate::failure::{Failure, Outcome};
use crate::server::{OpenArray, Recording, Stop};

/// A request, and what it takes to make it.
pub struct Errand<'a> {
    /// What the progress meter is labelled with.
    pub verb: &'static str,
    /// The drives that it would erase, as the user named them.
    pub newcomers: &'a [PathBuf],
    /// Whether the user has agreed to that already.
    pub yes: bool,
    /// Makes the request, given whether the user has agreed.
    pub request: &'a dyn Fn(bool) -> Request,
}

type Ask<'a> = &'a dyn Fn(&Request, Watcher<'_>) -> Outcome<Answer>;

impl Errand<'_> {
    /// A request that erases no drive.
    pub fn plain(verb: &'static str, request: &Request, members: &Members) -> Outcome<Answer> {
        let errand = Errand {
            verb,
            newcomers: &[],
            yes: false,
            request: &|_| request.clone(),
        };
        errand.run(members)
    }

    pub fn run(&self, members: &Members) -> Outcome<Answer> {
        refuse_repeats(self.newcomers)?;
        if let Some(remote) = members.remote()? {
            return self.put(&|request, watcher| remote.carry_out(request, watcher));
        }
        let request = (self.request)(self.yes);
        let purpose = if request.writes() {
            Purpose::Write
        } else {
            Purpose::Read
        };
        let stop = Stop::on_signals()?;
        let mut drives = members.open(purpose)?;
        for path in self.newcomers {
            // After a power cut, the same command finds that its drives are members by now.
            if !drives.iter().any(|drive| drive.is_at(path)) {
                let drive = purpose.open(path, members.link)?;
                if members.is_member(&drives, &drive) {
                    drives.push(drive);
                }
            }
        }
        let mut options = members.options(purpose);
        // No request changes the volume's data, so a dead server's record stays good for the next.
        let recording =
            (request.writes()).then(|| Recording::prepare(&drives, false, &mut options));
        let open_array = OpenArray::open(drives, Vec::new(), &options, stop)?;
        let status = open_array.array().status();
        members.warn_of_unlisted(&status);
        let is_missing = status
            .members
            .iter()
            .any(|it| it.state == MemberState::Missing);
        if is_missing && self.newcomers.is_empty() && request.writes() {
            log::warn!("a member was left out, and will need a rebuild");
        }
        let mut answer = open_array.run(None, || {
            self.put(&|request, watcher| open_array.carry_out(request, watcher))
        })?;
        recording.inspect(|recording| recording.follow(&open_array));
        if let Answer::Status(report) = &mut answer {
            let status = open_array.array().status();
            **report = Report::new(&status, &Circumstances::default());
        }
        Ok(answer)
    }

    /// Makes the request, and again once the user has agreed to what it destroys.
    fn put(&self, ask: Ask<'_>) -> Outcome<Answer> {
        let metered = |confirmed| {
            let mut meter = Meter::new(self.verb);
            ask(&(self.request)(confirmed), &mut |progress| {
                meter.show(progress);
                ControlFlow::Continue(())
            })
        };
        let losses = match metered(self.yes)? {
            Answer::WouldErase(losses) => losses,
            Answer::WouldDestroy(held) => self.newcomers.iter().cloned().zip([held]).collect(),
            answer => return Ok(answer),
        };
        let losses = losses.iter();
        let losses = losses.map(|(path, held)| format!("{}, which holds {held}", path.display()));
        let losses: Vec<_> = losses.collect();
        confirm(&format!("this erases {}", losses.join(", and ")), false)?;
        metered(true)
    }
}

/// The server has another working directory.
pub fn absolute(path: &Path) -> Outcome<PathBuf> {
    std::path::absolute(path)
        .map_err(|error| Failure::Usage(format!("`{}` is no path: {error}", path.display())))
}

pub fn all_absolute(paths: &[PathBuf]) -> Outcome<Vec<PathBuf>> {
    paths.iter().map(|path| absolute(path)).collect()
}

pub fn member_name(text: &str) -> Outcome<MemberName> {
    Ok(MemberName {
        member: text.into(),
        path: absolute(text.as_ref())?,
    })
}
