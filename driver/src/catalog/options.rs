//! The choices made when an array is created or opened.

use std::num::NonZeroUsize;

use uuid::Uuid;

use crate::base::epochs::EpochObserver;
pub use crate::storage::request::CreateOptions;
use crate::storage::request::Scheme;

impl CreateOptions {
    /// The options that are set but mean nothing to a scheme, named as command-line flags are.
    pub fn unused_by(&self, scheme: Scheme) -> Vec<&'static str> {
        let set = [
            ("buffer", self.buffer_bytes.is_some()),
            ("fifo-in-place", self.fifo_in_place),
            ("spare", self.spare.is_some()),
            ("chunk", self.chunk_bytes.is_some()),
            ("group-size", self.group_size.is_some()),
            ("stripe-group", self.stripe_group.is_some()),
            ("band-size", self.band_bytes.is_some()),
            ("cache-size", self.cache_bytes.is_some()),
            ("cache", self.cache_devices > 0),
            ("cache-watermark", self.cache_watermark.is_some()),
            ("window", self.window.is_some()),
            ("window-period", self.window_period.is_some()),
            ("hot-threshold", self.hot_threshold.is_some()),
            ("decay-interval", self.decay_interval.is_some()),
        ];
        let unused = set
            .into_iter()
            .filter(|(name, set)| *set && !scheme.uses(name));
        unused.map(|(name, _)| name).collect()
    }
}

/// How to open an array.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
#[allow(clippy::struct_excessive_bools)]
pub struct OpenOptions {
    /// Send the drives no command that changes them, not even for recovery or repair.
    pub read_only: bool,
    /// Take only this array's members from the drives given.
    pub uuid: Option<Uuid>,
    /// Send every command from the calling thread, so that a run can be repeated exactly.
    pub serial: bool,
    /// Must be carried over when an open array is put together again.
    pub(crate) observer: EpochObserver,
    /// Open as [`crate::Array::salvage`] does: read-only, from whatever is there.
    pub salvage: bool,
    /// In a salvage or repair, keep data that may have been trimmed or overwritten since, instead of
    /// counting it as lost.
    pub keep_doubtful: bool,
}

/// How to run an array on emulated drives for measurement.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Simulation {
    /// Start as if the whole volume had been written with zeros, in order, without writing it.
    /// The drives must read as zeros wherever they have not been written.
    pub full: bool,
    /// Send commands without their payloads. Requests' buffers are neither read nor filled.
    pub elide_payloads: bool,
    /// Give the map of a `log` this many times less memory, so that a small map acts as a large one.
    pub map_scale: Option<NonZeroUsize>,
}
