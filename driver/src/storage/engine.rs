//! What every engine does for the array above it.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use rangemap::RangeSet;

use crate::base::error::{IoError, IoResult};
use crate::base::lost::LostRanges;
use crate::base::units::{Row, Slot, VolumeBlock, each};
use crate::member::{Copied, Member, Replacement};
use crate::storage::layout::Layout;
use crate::storage::shape::Elastic;
use crate::storage::sheet::Sheet;

/// How long a report waits for a change that keeps others out.
pub(crate) const REPORT_PATIENCE: Duration = Duration::from_millis(20);

/// A volume of whole blocks on an array's members. Any number of threads may use it at once.
///
/// Opening an engine writes nothing. [`Engine::recover`] comes before any method that writes.
/// Requests lie inside the volume.
pub(crate) trait Engine: Send + Sync {
    fn read(&self, start: VolumeBlock, buffer: &mut [u8]) -> IoResult;

    /// Finds the holes in some blocks, or in as many of the first as a short call allows.
    fn survey(&self, blocks: Range<VolumeBlock>) -> IoResult<Survey<VolumeBlock>>;

    /// Whether changes that come together also run side by side, and beside reads.
    fn overlaps_changes(&self) -> bool;

    /// Makes what opening found durable and consistent.
    fn recover(&mut self) -> IoResult;

    fn write(&self, start: VolumeBlock, payload: &[u8]) -> IoResult;

    /// The same for memory that the engine may keep instead of copying it.
    fn write_shared(&self, start: VolumeBlock, payload: &Bytes) -> IoResult {
        self.write(start, payload)
    }

    /// Makes blocks read as zeros, and frees their space where the engine can.
    fn zero(&self, blocks: Range<VolumeBlock>) -> IoResult;

    fn flush(&self) -> IoResult;

    /// Flushes, and leaves metadata that needs no replay.
    fn checkpoint(&self) -> IoResult;

    /// Makes a last checkpoint, after which the engine sends the drives nothing unasked.
    fn close(&self) -> IoResult;

    /// The changes that a closed engine has answered, and has found no room for.
    fn unwritten(&self) -> Vec<Unwritten> {
        Vec::new()
    }

    /// Takes over what the engine before this one has left unwritten.
    fn inherit(&self, _changes: Vec<Unwritten>) {}

    /// Whether reads have come across damage that [`Engine::repair`] can mend or record.
    fn needs_repair(&self) -> bool;

    fn repair(&self) -> IoResult;

    /// Does one short piece of work that suits an idle array, and tells whether there was any.
    fn idle(&self) -> IoResult<bool>;

    /// Gives out the next range that should be written anew in order, if now is a time for that.
    fn next_scattered(&self) -> Option<Range<VolumeBlock>> {
        None
    }

    /// Writes it anew, and tells how many blocks that was. The caller keeps clients from them.
    fn defragment(&self, _blocks: Range<VolumeBlock>) -> IoResult<u64> {
        Ok(0)
    }

    /// Where the cursors of rebuilds and scrubs end.
    fn extent(&self) -> u64;

    /// The stretches of cursors that have data, in order. None if cursors count the work already.
    fn work(&self) -> Vec<Range<u64>> {
        Vec::new()
    }

    /// Restores a short piece of the member in a slot, and moves its cursor on. It may restore the
    /// same piece of other members.
    fn rebuild(&self, slot: Slot, member: &Member) -> IoResult;

    /// Makes durable what has been rebuilt, and then calls `record` between two changes.
    fn record_rebuild(&self, record: &dyn Fn() -> IoResult) -> IoResult;

    /// Checks and repairs a short piece from `cursor` on, and returns the next cursor. A cursor stays
    /// valid when the engine is opened again.
    fn scrub(&self, cursor: u64, findings: &mut Findings) -> IoResult<u64>;

    /// The share of a scrub's work that lies before a cursor.
    fn scrubbed(&self, cursor: u64) -> f64 {
        cursor as f64 / self.extent() as f64
    }

    /// Reads blocks that the superblocks name as lost, and clears the marks of those that are sound.
    fn read_back(&self, _blocks: Range<VolumeBlock>) -> IoResult {
        Ok(())
    }

    /// The blocks that are known to be lost.
    fn lost(&self) -> LostRanges;

    fn trouble(&self) -> Trouble {
        Trouble::default()
    }

    /// Durably accepts the blocks that may be old as they are.
    fn acknowledge_missing_writes(&self) -> IoResult {
        Ok(())
    }

    /// The engine's means to change shape and to take a member back, if it has them.
    fn elastic(&self) -> Option<&dyn Elastic> {
        None
    }

    /// Copies a short piece of a member to its replacement, or gives `None` if nothing is left. All
    /// that is written after the engine was opened reaches the replacement by itself.
    fn copy(&self, to: &Replacement) -> IoResult<Option<Copied>>;

    /// Closes the engine, so that the next one finds the replacement in the member's place. An elastic
    /// engine notes what an incomplete copy lacks, for a rebuild to restore.
    fn hand_over(&self, _to: &Replacement, _is_complete: bool) -> IoResult {
        self.close()
    }

    /// Counts journal blocks that have lost a copy. A checkpoint writes them anew.
    fn journal_damage(&self) -> u64;

    /// Blocks of the volume that take up space; an estimate for the striped engine. It never waits
    /// for long, so it may be an earlier count.
    fn used(&self) -> u64;
}

/// A client's change that is only in memory.
pub(crate) struct Unwritten {
    pub blocks: Range<VolumeBlock>,
    /// Empty for a trim.
    pub data: Vec<u8>,
}

/// What keeps an engine from serving as it should. [`crate::Status`] explains the fields.
#[derive(Clone, Debug, Default)]
#[allow(clippy::struct_excessive_bools)]
pub(crate) struct Trouble {
    pub space: Option<SpaceUse>,
    pub is_slowed_by_cleaning: bool,
    /// Blocks with the checksums of a log of format 3.
    pub old_checksums: u64,
    /// Blocks that wait to be defragmented.
    pub scattered: u64,
    pub may_miss_writes: bool,
    pub is_out_of_room: bool,
    pub halted: Option<IoError>,
    /// By slot.
    pub bad_zones: Vec<u64>,
}

/// The room for data that is not [in use](crate::Status::used_bytes), and how scattered the data is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SpaceUse {
    /// What can be written without cleaning, the reserve included.
    pub free_bytes: u64,
    /// Overwritten and trimmed data, which cleaning can turn into free room.
    pub dead_bytes: u64,
    /// About how many pieces the volume's data lies in.
    pub extents: u64,
}

/// The holes in a range of the volume. A hole takes no space and reads as zeros.
pub(crate) struct Survey<A> {
    /// In rising order, with data between each and the next.
    pub holes: Vec<Range<A>>,
    /// How far the range was examined, which is beyond its start.
    pub end: A,
}

/// What a scrub has come across.
#[derive(Debug, Default)]
pub(crate) struct Findings {
    /// Whether to take data as right where nothing tells it from wrong parity.
    pub rewrite_parity: bool,
    /// Whether to write anew what has the checksums of an earlier format.
    pub rewrite_checksums: bool,
    pub blocks_read: u64,
    pub found: u64,
    pub repaired: u64,
    pub suspect: RangeSet<VolumeBlock>,
}

impl Findings {
    pub fn mended(&mut self, errors: u64) {
        self.found += errors;
        self.repaired += errors;
    }

    /// Counts the rows of a sheet that are lost or disagree with their parity, and returns those
    /// whose parity the caller is to rewrite.
    pub fn review(&mut self, layout: &Layout, sheet: &Sheet) -> Vec<Row> {
        for row in each(sheet.rows.clone()).filter(|&row| sheet.unknown(row).count() > 0) {
            self.unmended(
                sheet
                    .unknown(row)
                    .iter()
                    .filter_map(|slot| layout.block(slot, row)),
            );
        }
        let mismatches = sheet.mismatches();
        if self.rewrite_parity {
            self.mended(mismatches.len() as u64);
            return mismatches;
        }
        for row in mismatches {
            let slots = (0..layout.members as usize).map(Slot);
            self.unmended(slots.filter_map(|slot| layout.block(slot, row)));
        }
        Vec::new()
    }

    /// Counts one error that stays, in any of these blocks.
    pub fn unmended(&mut self, blocks: impl IntoIterator<Item = VolumeBlock>) {
        self.found += 1;
        self.suspect
            .extend(blocks.into_iter().map(|block| block..block + 1));
    }
}
