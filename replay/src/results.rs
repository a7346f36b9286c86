//! What a replay found. These types are the JSON output.

use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;

use super::trace::Summary;

/// One trace on several schemes.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    /// What was replayed.
    pub trace: Summary,
    /// How its requests were issued.
    pub settings: Settings,
    /// One for each scheme.
    pub results: Vec<Measurement>,
}

/// How the requests are issued.
#[derive(Clone, Debug, Serialize)]
pub struct Settings {
    /// Overlay the trace this many times, request by request, at shifted addresses.
    pub copies: u64,
    /// Write real payloads and check every read.
    pub verify: bool,
    /// Add a flush after every N writes.
    pub flush_every: Option<u64>,
    /// Issue requests at the trace's times instead of back to back.
    pub pace: bool,
    /// Requests in flight when they run back to back.
    pub queue_depth: u16,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            copies: 1,
            verify: false,
            flush_every: None,
            pace: false,
            queue_depth: 1,
        }
    }
}

/// One trace on one scheme.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Measurement {
    /// The scheme's name.
    pub scheme: String,
    /// In whole 4 KiB blocks, with copies.
    pub user_bytes_written: u64,
    /// In whole 4 KiB blocks, with copies.
    pub user_bytes_read: u64,
    /// Everything written to the drives.
    pub media_bytes_written: u64,
    /// Everything read from the drives.
    pub media_bytes_read: u64,
    /// The trace's blocks on their first way to a drive.
    pub data_bytes_written: u64,
    /// Parity.
    pub parity_bytes_written: u64,
    /// Blocks moved by cleaning, or rewritten with their band.
    pub gc_bytes_written: u64,
    /// Maps, journals and superblocks.
    pub metadata_bytes_written: u64,
    /// Filler that completes a stripe or a zone.
    pub padding_bytes_written: u64,
    /// What the trace overwrote or discarded while it waited in memory, so that no drive saw it.
    pub absorbed_bytes: u64,
    /// `None` when the trace writes nothing.
    pub write_amplification: Option<f64>,
    /// Shingled-GCs, buffer evictions, cleaned segments or ring collections.
    pub gc_count: u64,
    /// FT-GCs.
    pub ft_gc_count: u64,
    /// Bands read and written anew.
    pub band_rewrites: u64,
    /// What the array costs in space.
    #[serde(flatten)]
    pub space: Space,
    /// `None` on real drives.
    pub modelled_seconds: Option<f64>,
    /// `None` on emulated drives.
    pub measured_seconds: Option<f64>,
    /// Response times.
    pub latency_ms: Latency,
    /// Modelled; `None` on real drives.
    pub energy_joules: Option<f64>,
    /// Blocks read and found right; `None` without `--verify`.
    pub blocks_verified: Option<u64>,
    /// What each drive did.
    pub disks: Vec<DiskLoad>,
    /// The run in about 50 stretches.
    pub timeline: Vec<Window>,
    /// The same run with a flush every [`FLUSH_EVERY`](crate::fair::FLUSH_EVERY) writes, where
    /// [`compare_with_flushes`](crate::fair::compare_with_flushes) made one.
    pub with_flushes: Option<Box<Measurement>>,
}

impl Measurement {
    /// The time the run took, whether modelled or measured.
    pub fn seconds(&self) -> f64 {
        self.modelled_seconds
            .or(self.measured_seconds)
            .unwrap_or(0.0)
    }

    /// The mean power.
    pub fn watts(&self) -> Option<f64> {
        let joules = self.energy_joules.filter(|_| self.seconds() > 0.0)?;
        Some(joules / self.seconds())
    }

    /// `bytes` for each byte that the trace wrote.
    pub fn per_user_byte(&self, bytes: u64) -> Option<f64> {
        (self.user_bytes_written > 0).then(|| bytes as f64 / self.user_bytes_written as f64)
    }

    /// The parts of the write amplification, named by [`PARTS`].
    pub fn parts(&self) -> [Option<f64>; PARTS.len()] {
        [
            self.data_bytes_written,
            self.parity_bytes_written,
            self.gc_bytes_written,
            self.metadata_bytes_written,
            self.padding_bytes_written,
        ]
        .map(|bytes| self.per_user_byte(bytes))
    }

    /// Each disk's share of all bytes read and written.
    pub fn disk_shares(&self) -> Vec<f64> {
        let moved = self.disks.iter().map(|d| d.bytes_read + d.bytes_written);
        shares(&moved.collect::<Vec<_>>())
    }
}

/// What write amplification is made of.
pub const PARTS: [&str; 5] = ["data", "parity", "GC", "metadata", "padding"];

/// Each amount as a fraction of their sum.
pub fn shares(amounts: &[u64]) -> Vec<f64> {
    let total = amounts.iter().sum::<u64>().max(1) as f64;
    amounts.iter().map(|&part| part as f64 / total).collect()
}

/// What an array costs in space.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Space {
    /// The emulator profile, or `scratch`.
    pub drive_profile: String,
    /// `None` for drives without zones.
    pub zone_bytes: Option<u64>,
    /// All drives together.
    pub raw_bytes: u64,
    /// The volume.
    pub usable_bytes: u64,
    /// The volume as a share of all drives.
    pub usable_fraction: f64,
    /// Write buffers or cache, on all drives together.
    pub buffer_bytes: u64,
    /// What shingled tracks would hold on the area that those take of the members.
    pub buffer_cost_bytes: u64,
    /// What a log or ring keeps free for cleaning.
    pub spare_bytes: u64,
}

/// Response times of reads and writes, in milliseconds.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Latency {
    /// The arithmetic mean.
    pub mean: f64,
    /// The median.
    pub p50: f64,
    /// The 99th percentile.
    pub p99: f64,
    /// The 99.9th percentile.
    pub p999: f64,
    /// The longest.
    pub max: f64,
}

impl Latency {
    /// Sums up a histogram of nanoseconds.
    pub fn new(nanoseconds: &Histogram<u64>) -> Self {
        let at = |quantile| {
            Duration::from_nanos(nanoseconds.value_at_quantile(quantile)).as_secs_f64() * 1e3
        };
        Self {
            mean: nanoseconds.mean() / 1e6,
            p50: at(0.5),
            p99: at(0.99),
            p999: at(0.999),
            max: at(1.0),
        }
    }
}

/// What one drive did.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct DiskLoad {
    /// Bytes read from it.
    pub bytes_read: u64,
    /// Bytes written to it.
    pub bytes_written: u64,
    /// Read commands.
    pub reads: u64,
    /// Write commands.
    pub writes: u64,
}

impl DiskLoad {
    /// Adds one read command.
    pub fn count_read(&mut self, bytes: u64) {
        self.reads += 1;
        self.bytes_read += bytes;
    }

    /// Adds one write command.
    pub fn count_write(&mut self, bytes: u64) {
        self.writes += 1;
        self.bytes_written += bytes;
    }
}

/// A stretch of the run with an equal part of its requests.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Window {
    /// When it ended.
    pub seconds: f64,
    /// Each disk's share of the bytes read and written in it.
    pub disk_shares: Vec<f64>,
    /// Modelled; `None` on real drives.
    pub watts: Option<f64>,
}
