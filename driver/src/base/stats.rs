//! Counts of what an array has written, and why.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::base::epochs::EpochObserver;
use crate::base::traffic::WorkMeter;
use crate::base::units::BLOCK_BYTES;

/// Why blocks are written to a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    Data,
    Parity,
    Gc,
    Padding,
    Metadata,
    Repair,
}

/// What else is counted. These follow the purposes in [`Totals`].
#[derive(Clone, Copy, Debug)]
pub(crate) enum Event {
    UserBlock = Purpose::Repair as isize + 1,
    Collection,
    FtCollection,
    BandRewrite,
    Repair,
}

/// Blocks by [`Purpose`], then counts by [`Event`].
pub(crate) type Totals = [u64; Event::Repair as usize + 1];

/// The counts of an open array, and who follows the count that its superblocks keep: their epoch.
#[derive(Debug, Default)]
pub(crate) struct Counters(
    [AtomicU64; Event::Repair as usize + 1],
    EpochObserver,
    WorkMeter,
);

impl Counters {
    pub fn from(totals: Totals, observer: EpochObserver) -> Self {
        Self(totals.map(AtomicU64::new), observer, WorkMeter::default())
    }

    pub fn observer(&self) -> &EpochObserver {
        &self.1
    }

    pub fn work_meter(&self) -> &WorkMeter {
        &self.2
    }

    pub fn totals(&self) -> Totals {
        self.0.each_ref().map(|count| count.load(Relaxed))
    }

    pub fn wrote(&self, purpose: Purpose, blocks: u64) {
        self.0[purpose as usize].fetch_add(blocks, Relaxed);
    }

    /// Corrects the purpose of blocks that were part of a mixed write.
    pub fn recount(&self, from: Purpose, to: Purpose, blocks: u64) {
        self.0[from as usize].fetch_sub(blocks, Relaxed);
        self.wrote(to, blocks);
    }

    pub fn count(&self, event: Event, times: u64) {
        self.0[event as usize].fetch_add(times, Relaxed);
    }

    pub fn stats(&self) -> Stats {
        let totals = self.totals();
        let bytes = |index: usize| totals[index].saturating_mul(BLOCK_BYTES);
        Stats {
            user_bytes: bytes(Event::UserBlock as usize),
            data_bytes: bytes(Purpose::Data as usize),
            parity_bytes: bytes(Purpose::Parity as usize),
            gc_bytes: bytes(Purpose::Gc as usize),
            padding_bytes: bytes(Purpose::Padding as usize),
            metadata_bytes: bytes(Purpose::Metadata as usize),
            repair_bytes: bytes(Purpose::Repair as usize),
            collections: totals[Event::Collection as usize],
            ft_collections: totals[Event::FtCollection as usize],
            band_rewrites: totals[Event::BandRewrite as usize],
            blocks_repaired: totals[Event::Repair as usize],
        }
    }
}

/// What an array has written since it was created. A crash loses the latest counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Written by clients, in whole blocks.
    pub user_bytes: u64,
    /// Clients' data on its first way to a drive.
    pub data_bytes: u64,
    /// Parity, and the second copy of mirrored data.
    pub parity_bytes: u64,
    /// Data moved by garbage collection, band rewrites, cleaning and destaging.
    pub gc_bytes: u64,
    /// Zeros that fill a stripe or a gap.
    pub padding_bytes: u64,
    /// Superblocks, journals and maps.
    pub metadata_bytes: u64,
    /// Written by rebuilds and repairs.
    pub repair_bytes: u64,
    /// Shingled-GCs, evictions from a conventional buffer, cleaned segments or ring collections.
    pub collections: u64,
    /// FT-GCs, which move blocks from the upper level of an FT-buffer to the lower.
    pub ft_collections: u64,
    /// Bands read, merged and written again.
    pub band_rewrites: u64,
    /// Blocks restored from parity or a copy, rebuilds aside.
    pub blocks_repaired: u64,
}

impl Stats {
    /// Everything sent to the drives.
    pub fn member_bytes(&self) -> u64 {
        let parts = [self.data_bytes, self.parity_bytes, self.gc_bytes];
        let overhead = [self.padding_bytes, self.metadata_bytes, self.repair_bytes];
        parts
            .into_iter()
            .chain(overhead)
            .fold(0, u64::saturating_add)
    }

    /// Bytes sent to the drives for each byte from clients, once clients have written.
    pub fn write_amplification(&self) -> Option<f64> {
        (self.user_bytes > 0).then(|| self.member_bytes() as f64 / self.user_bytes as f64)
    }
}
