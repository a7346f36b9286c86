//! An array on drives that can be timed and counted.

mod emulated;
mod fit;
mod real;

use std::time::Duration;

use shingle_driver::{Array, CreateError, CreateOptions, Scheme};

pub use emulated::Emulated;
pub use real::Scratch;

use super::results::{DiskLoad, Space};
use super::trace::Summary;
use crate::arrays::parameters::{Amount, Parameters};
use crate::failure::{Failure, Outcome};
use crate::size::format_size;

const MIB: u64 = 1 << 20;
/// The FT-RAID paper's track. A band has one for each disk.
const TRACK: u64 = MIB;
/// The largest volume: its drives still take some bytes of memory for each band.
const MAX_VOLUME: u64 = 128 << 40;

/// A cache on drives of its own is mirrored.
pub const CACHE_SSDS: usize = 2;

/// What a replay needs of its drives. Times count from [`Rig::restart`].
pub trait Rig {
    fn array(&self) -> &Array;
    fn space(&self) -> Space;
    /// Zeroes the time and the counts.
    fn restart(&mut self);
    /// Starts a request at `at`.
    fn begin(&self, at: Duration);
    /// When the request last begun was done.
    fn completion(&self) -> Duration;
    /// When all requests so far were done.
    fn horizon(&self) -> Duration;
    fn loads(&self) -> Vec<DiskLoad>;
    /// The modelled energy, or `None` where time is measured.
    fn joules(&self) -> Option<f64>;
}

/// The array to build for a replay.
#[derive(Clone, Debug)]
pub struct Design {
    pub scheme: Scheme,
    /// Members with data and parity.
    pub disks: usize,
    pub options: CreateOptions,
    /// Whether the volume starts unwritten instead of full.
    pub empty: bool,
    /// Whether a scheme for ordinary disks gets SSDs.
    pub ssd: bool,
}

/// How far apart the copies of a trace lie: its span, rounded up to a group of bands.
pub fn copy_stride(trace: &Summary, disks: usize) -> u64 {
    let group = (disks * (disks - 1)) as u64 * TRACK;
    trace.span_bytes.next_multiple_of(group)
}

impl Design {
    /// Sizes the volume, buffer and cache for `copies` of a trace as the papers do.
    pub fn new(
        scheme: Scheme,
        disks: usize,
        parameters: &Parameters,
        trace: &Summary,
        copies: u64,
    ) -> Outcome<Self> {
        let earlier = (trace.span_bytes <= MAX_VOLUME).then(|| copy_stride(trace, disks));
        let volume = earlier.map(|stride| stride * (copies - 1) + trace.span_bytes);
        let Some(volume) = volume.filter(|&volume| volume <= MAX_VOLUME) else {
            return Err(Failure::usage(format!(
                "{copies} × {} is more than the {} that a replay covers; \
                 use fewer --copies, a smaller --size or one --volume",
                format_size(trace.span_bytes),
                format_size(MAX_VOLUME)
            )));
        };
        let mut parameters = parameters.clone();
        parameters.buffer.get_or_insert(Amount::Share(0.01));
        if scheme.name() == "praid5" {
            parameters.cache_size.get_or_insert(Amount::Share(0.04));
        }
        let mut options = parameters.options(trace.touched_bytes * copies);
        options.scheme = Some(scheme);
        options.capacity_bytes = Some(volume);
        if scheme.name() == "ft-raid" {
            // Shingled tracks hold 5/3 as much as conventional ones on the same area.
            options.buffer_bytes = options
                .buffer_bytes
                .map(|bytes| bytes.saturating_mul(5) / 3);
        }
        let unused = options.unused_by(scheme);
        if unused.contains(&"buffer") {
            options.buffer_bytes = None;
        }
        if unused.contains(&"cache-size") {
            options.cache_bytes = None;
        }
        Ok(Self {
            scheme,
            disks,
            options,
            empty: false,
            ssd: scheme.name() == "ha-raid",
        })
    }

    fn refused(&self, error: &CreateError) -> Failure {
        let message = format!("cannot build {}: {error}", self.scheme);
        match error {
            CreateError::InvalidOption(_) => Failure::Usage(message),
            _ => Failure::Device(message),
        }
    }
}

fn space(array: &Array, profile: &str, zone_bytes: Option<u64>, raw_bytes: u64) -> Space {
    let status = array.status();
    let members = status.members.iter().filter(|member| !member.cache);
    Space {
        drive_profile: profile.into(),
        zone_bytes,
        raw_bytes,
        usable_bytes: status.capacity_bytes,
        usable_fraction: status.capacity_bytes as f64 / raw_bytes as f64,
        buffer_bytes: status.buffer_bytes * members.count() as u64 + status.cache_bytes,
        spare_bytes: status.spare_bytes,
    }
}
