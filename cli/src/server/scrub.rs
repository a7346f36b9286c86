//! A scrub of an open array.

use shingle_driver::ScrubOptions;

use super::events::{Event, Kind};

use super::open_array::OpenArray;
use crate::control::{Answer, Extent, Findings, Watcher};
use crate::failure::{Failure, Outcome};

impl OpenArray {
    pub(super) fn scrub(
        &self,
        rewrite_parity: bool,
        restart: bool,
        rate: u64,
        watcher: Watcher<'_>,
    ) -> Outcome<Answer> {
        let members = self.array().status().members.len() as u64;
        let mut run = self
            .scrubbing
            .claim(self.used_on_each().saturating_mul(members))
            .map_err(|progress| {
                Failure::Device(format!("a scrub is running ({progress}): wait for it"))
            })?;
        self.scrubbing.set_rate(Some(rate), true);
        self.stop().arm();
        let mut options = ScrubOptions::default();
        (options.rewrite_parity, options.restart) = (rewrite_parity, restart);
        let found = (self.array())
            .scrub(&options, |done| run.step(done, self.stop(), watcher))
            .map_err(Failure::device)?;
        let status = self.array().status();
        if found.complete {
            let (errors, repaired) = (found.errors_found, found.errors_repaired);
            let message = format!("a scrub has found {errors} errors, and repaired {repaired}");
            self.announce(Event::new(Kind::ScrubFinished, message));
        }
        Ok(Answer::Scrubbed(Findings {
            errors_found: found.errors_found,
            errors_repaired: found.errors_repaired,
            suspect_ranges: found.suspect_ranges.iter().map(Extent::from).collect(),
            lost_ranges: status.lost_ranges.iter().map(Extent::from).collect(),
            complete: found.complete,
        }))
    }
}
