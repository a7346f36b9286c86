//! Scrubbing, for every engine alike. A scrub that is interrupted goes on where it was.

use std::fmt::Debug;
use std::ops::{ControlFlow, Range};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rangemap::RangeSet;

use super::rebuild::Progress;
use super::shared::Shared;
use super::status::{bytes_of, date, lost_blocks};
use super::volume::Volume;
use crate::base::error::{IoError, IoResult};
use crate::base::threads::{Mutex, unix_seconds, uptime};
use crate::base::traffic::Cause;
use crate::base::units::{BLOCK_BYTES, VolumeBlock, cut, length};
use crate::member::Members;
use crate::member::notes::{FinishedScrub, PausedScrub};
use crate::storage::engine::{Engine, Findings};
use crate::storage::work::Gauge;

/// A scrub records its place this often, and after each sixteenth of its work.
const RECORD_PERIOD: Duration = Duration::from_secs(300);
/// A scrub that waits for another asks this often whether to stop.
const WAITING_PERIOD: Duration = Duration::from_millis(100);
/// Blocks that are named as lost are read back this many at a time.
const READ_BACK_BLOCKS: u64 = 256;

/// How to scrub.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ScrubOptions {
    /// Where data and parity disagree and no checksum tells which is wrong, take the data as right.
    /// An interrupted scrub that did not do this is begun again.
    pub rewrite_parity: bool,
    /// Begin at the start, even if an earlier scrub was interrupted.
    pub restart: bool,
    /// On a `log` that was [upgraded](crate::Array::upgrade), also write anew all that has the old
    /// checksums. That comes first in a scrub, so such a scrub always begins at the start.
    pub rewrite_checksums: bool,
}

/// What a scrub found. The counts include those of the interrupted scrub that it carried on.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ScrubReport {
    /// Blocks or rows that were unreadable, failed a checksum or disagreed with their parity, and
    /// ranges that are recorded as lost.
    pub errors_found: u64,
    /// Those that were put right.
    pub errors_repaired: u64,
    /// The bytes of the volume that the others may affect.
    pub suspect_ranges: Vec<Range<u64>>,
    /// Whether the scrub reached the end.
    pub complete: bool,
}

/// The result of a scrub that reached the end, as the drives keep it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ScrubRecord {
    /// When it ended, to the second.
    pub finished: SystemTime,
    /// As in [`ScrubReport`].
    pub errors_found: u64,
    /// As in [`ScrubReport`].
    pub errors_repaired: u64,
}

impl ScrubRecord {
    pub(super) fn of(noted: FinishedScrub) -> Self {
        Self {
            finished: date(noted.finished),
            errors_found: noted.found,
            errors_repaired: noted.repaired,
        }
    }
}

/// One call of [`crate::Array::scrub`].
struct Pass {
    /// Where it began, and what had been counted before that.
    earlier: PausedScrub,
    findings: Findings,
    cursor: u64,
    fraction: f64,
    gauge: Gauge,
}

impl Pass {
    fn progress(&self) -> Progress {
        let (fraction, bytes) = (self.fraction, self.findings.blocks_read * BLOCK_BYTES);
        Progress { fraction, bytes }
    }

    fn place(&self) -> PausedScrub {
        PausedScrub {
            cursor: self.cursor,
            fraction: self.fraction,
            found: self.earlier.found.saturating_add(self.findings.found),
            repaired: self.earlier.repaired.saturating_add(self.findings.repaired),
            rewrite_parity: self.findings.rewrite_parity,
        }
    }

    /// Tells whether there is more to do.
    fn step(&mut self, members: &Members, engine: &dyn Engine) -> IoResult<bool> {
        self.cursor = Cause::Scrub.run(|| engine.scrub(self.cursor, &mut self.findings))?;
        let share = self.gauge.share_of_work(self.cursor);
        self.fraction = share.unwrap_or_else(|| engine.scrubbed(self.cursor));
        let more = self.cursor < engine.extent();
        if more {
            // Whatever writes the superblocks next, such as closing, takes this along.
            members.notes(|notes| notes.paused_scrub = Some(self.place()));
        }
        Ok(more)
    }

    /// Each lost range that the scrub has not counted yet is one more error.
    fn report(&self, lost: &[Range<VolumeBlock>], complete: bool) -> ScrubReport {
        let mut suspect = self.findings.suspect.clone();
        let uncounted = lost.iter().filter(|lost| suspect.gaps(lost).count() > 0);
        let counted_earlier = self.earlier.found.saturating_sub(self.earlier.repaired);
        let more = (uncounted.count() as u64).saturating_sub(counted_earlier);
        suspect.extend(lost.iter().cloned());
        ScrubReport {
            errors_found: self.place().found.saturating_add(more),
            errors_repaired: self.place().repaired,
            suspect_ranges: suspect.iter().map(bytes_of).collect(),
            complete,
        }
    }
}

pub(super) struct Scrubber {
    array: Arc<Shared>,
    /// Held by the scrub that is running, before any other lock. The array keeps the place of only one.
    running: Mutex<()>,
}

impl Scrubber {
    pub fn new(array: &Arc<Shared>) -> Self {
        let (array, running) = (array.clone(), Mutex::default());
        Self { array, running }
    }

    pub fn is_running(&self) -> bool {
        self.running.is_locked()
    }

    pub fn run(
        &self,
        volume: &Volume,
        options: ScrubOptions,
        mut watch: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<ScrubReport, IoError> {
        let _running = loop {
            if let Some(running) = self.running.try_lock_for(WAITING_PERIOD) {
                break running;
            }
            let (fraction, bytes) = (0.0, 0);
            if watch(Progress { fraction, bytes }).is_break() {
                return Ok(ScrubReport::default());
            }
        };
        let mut pass = self.begin_scrub(options)?;
        let mut recorded = (uptime(), pass.fraction);
        let mut complete = loop {
            let more = self
                .array
                .work(|members, engine| pass.step(members, engine))?;
            if watch(pass.progress()).is_break() || !more {
                break !more;
            }
            if uptime() > recorded.0 + RECORD_PERIOD || pass.fraction - recorded.1 > 1.0 / 16.0 {
                self.array.work(|members, _| members.publish(true))?;
                recorded = (uptime(), pass.fraction);
            }
        };
        complete = complete && self.read_back_lost(&mut pass, &mut watch)?;
        self.array.work(|members, engine| {
            volume.flush(engine)?;
            let report = pass.report(&lost_blocks(members, &engine.lost()), complete);
            if complete {
                let last = FinishedScrub {
                    finished: unix_seconds(),
                    found: report.errors_found,
                    repaired: report.errors_repaired,
                };
                members
                    .working()
                    .for_each(|(_, member)| member.note_scrub());
                members.notes(|notes| (notes.last_scrub, notes.paused_scrub) = (Some(last), None));
            }
            members.publish(true).map(|()| report)
        })
    }

    fn begin_scrub(&self, options: ScrubOptions) -> IoResult<Pass> {
        let inner = self.array.inner.read();
        inner.check()?;
        let damage = inner.members.damaged_superblocks() + inner.engine.journal_damage();
        let paused = inner.members.notes(|notes| notes.paused_scrub);
        let earlier = paused.filter(|paused| {
            !options.restart
                && !options.rewrite_checksums
                && (paused.rewrite_parity || !options.rewrite_parity)
                && paused.cursor < inner.engine.extent()
        });
        let earlier = earlier.unwrap_or_default();
        let mut pass = Pass {
            earlier,
            findings: Findings::default(),
            cursor: earlier.cursor,
            fraction: earlier.fraction,
            gauge: Gauge::of(&*inner.engine),
        };
        drop(inner);
        pass.findings.rewrite_parity = options.rewrite_parity;
        pass.findings.rewrite_checksums = options.rewrite_checksums;
        if damage > 0 {
            self.array
                .work(|members, engine| engine.checkpoint().and(members.publish(true)))?;
            pass.findings.mended(damage);
        }
        Ok(pass)
    }

    /// Reads the blocks that the notes name as lost and the scrub has not found so. They may have
    /// been named with a lost neighbour, be overwritten, or have come back with a drive. Tells
    /// whether it got through.
    fn read_back_lost(
        &self,
        pass: &mut Pass,
        watch: &mut impl FnMut(Progress) -> ControlFlow<()>,
    ) -> IoResult<bool> {
        let members = self.array.inner.read().members.clone();
        let noted = members.notes(|notes| notes.lost.clone());
        let mut doubtful = RangeSet::from_iter(lost_blocks(&members, &noted));
        (pass.findings.suspect.iter()).for_each(|blocks| doubtful.remove(blocks.clone()));
        let pieces = doubtful
            .into_iter()
            .flat_map(|blocks| cut(blocks.start.0..blocks.end.0, READ_BACK_BLOCKS));
        for piece in pieces {
            let blocks = VolumeBlock(piece.start)..VolumeBlock(piece.end);
            pass.findings.blocks_read += length(&blocks);
            self.array.work(|_, engine| engine.read_back(blocks))?;
            if watch(pass.progress()).is_break() {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
