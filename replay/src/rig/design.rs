//! Which array to build for a trace.

use shingle_driver::{CreateError, CreateOptions, Scheme};

use super::TRACK;
use crate::trace::Summary;
use crate::{Error, Result};

/// The largest volume: its drives still take some bytes of memory for each band.
const MAX_VOLUME: u64 = 128 << 40;

/// A size, or a share of something that the user of the amount knows.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Amount {
    /// So many bytes.
    Bytes(u64),
    /// A fraction above 0 and at most 1.
    Share(f64),
}

impl Amount {
    /// The size, where a share is taken of `whole` bytes.
    #[allow(clippy::cast_sign_loss, reason = "a share is positive")]
    pub fn bytes(self, whole: u64) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Share(share) => (whole as f64 * share).ceil() as u64,
        }
    }
}

/// A scheme's parameters. Shares are of the distinct blocks that the trace touches.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Tuning {
    /// Each disk's conventional buffer; by default 1%. An FT-buffer takes the same area.
    pub buffer: Option<Amount>,
    /// The persistent write cache; by default 4% for `praid5`, and none for `raid5`.
    pub cache_size: Option<Amount>,
    /// All other parameters. [`Design::new`] sets the scheme, capacity, buffer and cache.
    pub options: CreateOptions,
}

/// The array to build for a replay.
#[derive(Clone, Debug)]
pub struct Design {
    /// The RAID scheme.
    pub scheme: Scheme,
    /// Members with data and parity.
    pub disks: usize,
    /// What the driver is asked to build.
    pub options: CreateOptions,
    /// Whether the volume starts unwritten instead of full.
    pub empty: bool,
    /// Whether a scheme for ordinary disks gets SSDs.
    pub ssd: bool,
}

/// Whether a scheme's buffer lies in shingled bands, and not in conventional zones.
pub(crate) fn has_ft_buffer(scheme: Scheme) -> bool {
    matches!(scheme.name(), "ft-raid" | "ft-pack")
}

/// What shingled tracks hold on the area of so many conventional bytes: 5/3 as much.
pub(crate) fn shingled_in(conventional_bytes: u64) -> u64 {
    conventional_bytes.saturating_mul(5) / 3
}

/// The reverse of [`shingled_in`].
pub(crate) fn conventional_in(shingled_bytes: u64) -> u64 {
    shingled_bytes / 5 * 3
}

/// How far apart the copies of a trace lie: its span, rounded up to a group of bands.
pub fn copy_stride(trace: &Summary, disks: usize) -> u64 {
    let group = (disks * (disks - 1)) as u64 * TRACK;
    trace.span_bytes.next_multiple_of(group)
}

/// The volume that `copies` of a trace need.
pub(crate) fn volume_bytes(trace: &Summary, disks: usize, copies: u64) -> Result<u64> {
    if !(2..=usize::from(u8::MAX)).contains(&disks) || copies == 0 {
        return Err(Error::invalid(
            "a replay needs 2 to 255 disks and at least one copy",
        ));
    }
    let earlier = (trace.span_bytes <= MAX_VOLUME).then(|| copy_stride(trace, disks));
    let volume = earlier.map(|stride| {
        stride
            .saturating_mul(copies - 1)
            .saturating_add(trace.span_bytes)
    });
    volume
        .filter(|&volume| volume <= MAX_VOLUME)
        .ok_or(Error::TooLarge {
            copies,
            span_bytes: trace.span_bytes,
            limit_bytes: MAX_VOLUME,
        })
}

impl Design {
    /// Sizes the volume, buffer and cache for `copies` of a trace as the papers do.
    pub fn new(
        scheme: Scheme,
        disks: usize,
        tuning: impl Into<Tuning>,
        trace: &Summary,
        copies: u64,
    ) -> Result<Self> {
        let volume = volume_bytes(trace, disks, copies)?;
        let Tuning {
            buffer,
            cache_size,
            mut options,
        } = tuning.into();
        let touched = trace.touched_bytes * copies;
        let usual_cache = (scheme.name() == "praid5").then_some(Amount::Share(0.04));
        options.buffer_bytes = Some(buffer.unwrap_or(Amount::Share(0.01)).bytes(touched));
        options.cache_bytes = cache_size.or(usual_cache).map(|cache| cache.bytes(touched));
        options.scheme = Some(scheme);
        options.capacity_bytes = Some(volume);
        if scheme.name() == "log" {
            // Otherwise the smallest drives that fit would be those of format 1.
            options.format.get_or_insert(4);
        }
        if has_ft_buffer(scheme) {
            options.buffer_bytes = options.buffer_bytes.map(shingled_in);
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

    /// The size of a band of the emulated drives that have bands.
    pub(crate) fn band_bytes(&self) -> u64 {
        self.disks as u64 * TRACK
    }

    pub(super) fn refused(&self, source: CreateError) -> Error {
        Error::Create {
            scheme: self.scheme,
            source,
        }
    }
}
