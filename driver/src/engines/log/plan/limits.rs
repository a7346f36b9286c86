//! The limits that follow from a log's size and shape.

use crate::base::units::Slot;
use crate::engines::log::format::{blob, header};
use crate::engines::log::segment::MOST_HEIGHT;
use crate::engines::log::version::Version;
use crate::member::MAX_SLOTS;
use crate::storage::shape::Shape;
use crate::storage::sheet::Slots;

/// With fewer zones, a flush always writes a short stripe.
const ZONES_FOR_SYNC: u64 = 32;
/// The most bytes that an extent, a leaf's place and a segment take in a leaf or manifest.
const EXTENT_BYTES: u64 = 18;
const LEAF_BYTES: u64 = 20;
const SEGMENT_BYTES: u64 = 40;
const COLUMN_BYTES: u64 = 4;
/// About what the copy of the superblock in a manifest takes for each member.
const SLOT_BYTES: u64 = 96;
/// The most runs of blocks that a root can name for its manifest.
const MANIFEST_RUNS: u64 = 48;

/// What the engine works within. All but the capacity follows from the drives.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// That of all that is written from now on.
    pub version: Version,
    pub capacity: u64,
    /// The members that take new data, and the parities that it gets.
    pub members: usize,
    pub parity: usize,
    /// Data columns in a data segment that takes all those members.
    pub data: u64,
    /// Data columns on all the drives, and how many such segments they come to.
    pub columns: u64,
    pub zones: u64,
    /// By slot, the zones that may be used. There are `slots` of them.
    sizes: [u32; MAX_SLOTS],
    pub slots: usize,
    pub leaving: Slots,
    /// Rows in a segment.
    pub rows: u64,
    /// Rows of data in a full stripe.
    pub height: u64,
    /// Rows that a buffer fills, and that are appended at a time.
    pub burst_rows: u64,
    /// Rows that cleaning, a scrub or a rebuild reads at a time.
    pub step_rows: u64,
    pub streams: usize,
    pub has_sync: bool,
    pub leaf_extents: usize,
    /// Extents in memory: in unchanged leaves, in changed ones, and pending.
    pub cached_extents: usize,
    pub dirty_extents: usize,
    pub pending_extents: usize,
    /// Rows of clients' stripes that call for a checkpoint. This bounds the time to reopen.
    pub checkpoint_rows: u64,
    /// The most map segments that a checkpoint takes.
    pub checkpoint_segments: u64,
    /// Free zones on each drive that only a checkpoint may take.
    pub headroom: u64,
    /// Room, counted in segments of full width, that clients may not take.
    pub reserve: u64,
    /// The largest volume on which cleaning always gains ground, with the largest map.
    pub(super) most_capacity: u64,
    /// Whether a root can name the largest manifest.
    pub(super) manifest_fits: bool,
}

impl Limits {
    pub fn new(shape: &Shape, zone_blocks: u64, capacity: u64, streams: u64) -> Self {
        let mut sizes = [0; MAX_SLOTS];
        sizes[..shape.zones.len()].copy_from_slice(&shape.zones);
        let mut staying: Vec<_> = shape.staying().map(|slot| sizes[slot.0].into()).collect();
        staying.sort_unstable();
        let (parity, rows) = (shape.parity, zone_blocks - 1);
        let (members, data) = (staying.len() as u64, (staying.len() - parity) as u64);
        let columns = data_columns(staying.iter().copied(), parity);
        let zones = columns / data;
        let height = MOST_HEIGHT.min(rows - 1);
        let stripes = if rows < 512 { 1 } else { (64 / data).min(4) };
        let step_rows = (40_960 / members).clamp(1024, 4096);
        let leaf_extents = (8 * rows).min(4096);
        // Toy zones get a toy cache, so that small tests page as large arrays do.
        let cached_extents = (leaf_extents * rows * rows / 64).min(6 << 20);
        let dirty_extents = (cached_extents / 4).max(2 * leaf_extents);
        let pending_extents = (capacity / 16).clamp(64, 1 << 19);

        let leaves = 2 * capacity / leaf_extents + 1;
        let leaf_blocks = |extents: u64| {
            let extents = extents.min(capacity);
            extents * EXTENT_BYTES / blob::PAYLOAD + 2 * extents / leaf_extents + 1
        };
        let segments = sizes.iter().copied().max().map_or(0, u64::from);
        let manifest_bytes = segments * (SEGMENT_BYTES + COLUMN_BYTES * members)
            + SLOT_BYTES * members
            + leaves * LEAF_BYTES
            + (4 * pending_extents).min(capacity) * EXTENT_BYTES;
        let manifest_blocks = manifest_bytes.div_ceil(blob::PAYLOAD);
        let checkpoint_blocks = leaf_blocks(2 * dirty_extents) + manifest_blocks;
        let map_zones = |blocks: u64| on_each(blocks.div_ceil(rows), parity as u64 + 2, data);
        let checkpoint_blocks = checkpoint_blocks + checkpoint_blocks / 8;
        let headroom = map_zones(checkpoint_blocks);
        let reserve = 2 * headroom + 2;
        let has_sync = zones >= ZONES_FOR_SYNC;
        let held = reserve
            + map_zones(2 * (leaf_blocks(capacity) + manifest_blocks) + rows)
            + on_each(2 * u64::from(has_sync), parity as u64 + 1, data)
            + (streams + 2);

        let mut limits = Self {
            version: Version::Fourth,
            capacity,
            members: staying.len(),
            parity,
            data,
            columns,
            zones,
            sizes,
            slots: shape.zones.len(),
            leaving: shape.leaving,
            rows,
            height,
            burst_rows: stripes * (height + 1),
            step_rows,
            streams: streams as usize,
            has_sync,
            leaf_extents: leaf_extents as usize,
            cached_extents: cached_extents as usize,
            dirty_extents: dirty_extents as usize,
            pending_extents: pending_extents as usize,
            checkpoint_rows: (3 << 17).min(zones * rows / 4),
            checkpoint_segments: checkpoint_blocks.div_ceil(rows),
            headroom,
            reserve,
            most_capacity: 0,
            manifest_fits: manifest_blocks < (MANIFEST_RUNS - 1) * rows,
        };
        // Segments take all drives until the smallest is full, then all but that one, and so on.
        let (mut gainful, mut filled) = (0, 0);
        for (columns, &zones) in (1..=data).rev().zip(&staying) {
            gainful += (zones - filled) * limits.gainful_blocks(columns);
            filled = zones;
        }
        limits.most_capacity = gainful.saturating_sub(held * limits.gainful_blocks(data));
        limits
    }

    /// The zones on each drive that so many blocks of the map take.
    pub fn map_zones(&self, blocks: u64) -> u64 {
        on_each(
            blocks.div_ceil(self.rows),
            self.parity as u64 + 2,
            self.data,
        )
    }

    /// The zones that may be used on the member in a slot.
    pub fn zones_of(&self, slot: Slot) -> u64 {
        self.sizes.get(slot.0).copied().map_or(0, u64::from)
    }

    /// Cleaning gains ground if it frees so many data columns by moving at most this many blocks.
    pub fn gainful_blocks(&self, columns: u64) -> u64 {
        // Each step of cleaning may end on a short stripe, and each segment on a spare row.
        let wasted_rows = 2 * self.rows.div_ceil(self.step_rows - MOST_HEIGHT) + 2;
        let height = header::safe_height(header::copies(self.members, self.parity));
        (self.rows * columns).saturating_sub(wasted_rows * self.data) * height / (height + 1)
    }

    /// Blocks of clients' data in a full buffer.
    pub fn burst_blocks(&self) -> u64 {
        self.burst_rows / (self.height + 1) * self.height * self.data
    }

    /// Rows that are sure to be free or dead on a full volume.
    pub fn slack_rows(&self) -> u64 {
        self.most_capacity.saturating_sub(self.capacity) / self.data
    }
}

/// Narrow segments are dealt out over the drives that work.
fn on_each(segments: u64, copies: u64, drives: u64) -> u64 {
    (segments * copies.min(drives)).div_ceil(drives)
}

/// How many columns of data fit in so many zones of each drive. If every segment takes all the
/// drives that have a zone left, parity costs the zones of the largest drives and no more.
pub fn data_columns(zones: impl Iterator<Item = u64>, parity: usize) -> u64 {
    let (mut all, mut largest) = (0, [0; 2]);
    for count in zones {
        all += count;
        largest = [largest[0].max(count), largest[0].min(count).max(largest[1])];
    }
    all - largest.iter().take(parity).sum::<u64>()
}
