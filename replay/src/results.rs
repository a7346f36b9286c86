//! What a replay found. These types are the JSON output.

use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;

use super::trace::Summary;

/// One trace on several schemes.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    pub trace: Summary,
    pub settings: Settings,
    pub results: Vec<Measurement>,
}

/// How the requests are issued.
#[derive(Clone, Debug, Serialize, clap::Args)]
#[command(next_help_heading = "Requests")]
pub struct Settings {
    /// Overlay the trace this many times, request by request, at shifted addresses
    #[arg(long, value_name = "N", default_value_t = 1,
          value_parser = clap::value_parser!(u64).range(1..=1000))]
    pub copies: u64,
    /// Write real payloads and check every read
    #[arg(long)]
    pub verify: bool,
    /// Add a flush after every N writes
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    pub flush_every: Option<u64>,
    /// Issue requests at the trace's times instead of back to back
    #[arg(long)]
    pub pace: bool,
    /// Requests in flight when they run back to back
    #[arg(long, value_name = "N", default_value_t = 1, conflicts_with = "pace",
          value_parser = clap::value_parser!(u16).range(1..=1024))]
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
    pub scheme: String,
    /// In whole 4 KiB blocks, with copies.
    pub user_bytes_written: u64,
    pub user_bytes_read: u64,
    /// Everything written to the drives.
    pub media_bytes_written: u64,
    pub media_bytes_read: u64,
    pub data_bytes_written: u64,
    pub parity_bytes_written: u64,
    pub gc_bytes_written: u64,
    pub metadata_bytes_written: u64,
    pub padding_bytes_written: u64,
    /// `None` when the trace writes nothing.
    pub write_amplification: Option<f64>,
    /// Shingled-GCs, buffer evictions, cleaned segments or ring collections.
    pub gc_count: u64,
    pub ft_gc_count: u64,
    pub band_rewrites: u64,
    #[serde(flatten)]
    pub space: Space,
    /// `None` on real drives.
    pub modelled_seconds: Option<f64>,
    /// `None` on emulated drives.
    pub measured_seconds: Option<f64>,
    pub latency_ms: Latency,
    /// Modelled; `None` on real drives.
    pub energy_joules: Option<f64>,
    /// Blocks read and found right; `None` without `--verify`.
    pub blocks_verified: Option<u64>,
    pub disks: Vec<DiskLoad>,
    pub timeline: Vec<Window>,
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
    pub zone_bytes: Option<u64>,
    /// All drives together.
    pub raw_bytes: u64,
    pub usable_bytes: u64,
    pub usable_fraction: f64,
    /// Write buffers or cache, on all drives together.
    pub buffer_bytes: u64,
    pub spare_bytes: u64,
}

/// Response times of reads and writes, in milliseconds.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Latency {
    pub mean: f64,
    pub p50: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

impl Latency {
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
    pub bytes_read: u64,
    pub bytes_written: u64,
    pub reads: u64,
    pub writes: u64,
}

impl DiskLoad {
    pub fn count_read(&mut self, bytes: u64) {
        self.reads += 1;
        self.bytes_read += bytes;
    }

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
