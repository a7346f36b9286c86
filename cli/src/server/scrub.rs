//! A scrub of an open array.

use shingle_driver::ScrubOptions;

use super::events::{Event, Kind};

use super::open_array::OpenArray;
use crate::control::{Answer, Extent, Findings, Watcher};
use crate::failure::{Failure, Outcome};

impl OpenArray {
    pub(super) fn rewrite_checksums(&self, rate: u64, watcher: Watcher<'_>) -> Outcome<Answer> {
        if self.array().status().format < 4 {
            return Err(Failure::device(
                "only `log` of format 4 has newer checksums: `shingle array upgrade` takes one of format 3 there",
            ));
        }
        let mut options = ScrubOptions::default();
        options.rewrite_checksums = true;
        let answer = self.scrub(options, rate, watcher)?;
        let is_complete = matches!(&answer, Answer::Scrubbed(findings) if findings.complete);
        if is_complete && self.array().status().old_checksum_bytes > 0 {
            return Err(Failure::device(
                "there was no room to write all data anew: trim part of the volume, and try again",
            ));
        }
        Ok(answer)
    }

    pub(super) fn scrub(
        &self,
        options: ScrubOptions,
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
