//! An array on drives that can be timed and counted.

mod design;
mod emulated;
mod fit;
mod hardware;
mod modelled;
mod real;
mod thread_time;

use std::time::Duration;

use shingle_driver::{Array, Policies};

pub use design::{Amount, Design, Tuning, copy_stride};
pub(crate) use design::{conventional_in, has_ft_buffer, volume_bytes};
pub use emulated::Emulated;
pub(crate) use fit::{Fitted, drives};
pub use hardware::Hardware;
pub(crate) use modelled::Modelled;
pub use real::{Scratch, ScratchDrive};
pub use thread_time::charge_to;

use crate::Result;
use crate::results::{DiskLoad, Space};

const MIB: u64 = 1 << 20;
/// The FT-RAID paper's track. A band has one for each disk.
const TRACK: u64 = MIB;
/// How many copies a cache on the members has.
pub(crate) const CACHE_COPIES: u64 = 2;
/// A cache on drives of its own is mirrored.
pub const CACHE_SSDS: usize = 2;

/// What a replay needs of its drives. Times count from [`Rig::restart`].
pub trait Rig {
    /// The array under test.
    fn array(&self) -> &Array;
    /// What it costs in space.
    fn space(&self) -> Space;
    /// Zeroes the time and the counts.
    fn restart(&mut self);
    /// Starts a request at `at`.
    fn begin(&self, at: Duration);
    /// Makes every completed write durable.
    fn flush(&self) -> Result {
        Ok(self.array().flush()?)
    }
    /// When the request last begun was done.
    fn completion(&self) -> Duration;
    /// When all requests so far were done.
    fn horizon(&self) -> Duration;
    /// What each drive has done.
    fn loads(&self) -> Vec<DiskLoad>;
    /// The modelled energy, or `None` where time is measured.
    fn joules(&self) -> Option<f64>;
}

/// The schemes beside `ft-raid` have no sync log, and neither has its paper.
fn as_published(mut policies: Policies) -> Policies {
    policies.without_sync_log = true;
    policies
}

fn space(array: &Array, profile: &str, zone_bytes: Option<u64>, raw_bytes: u64) -> Space {
    let status = array.status();
    let members = status.members.iter().filter(|member| !member.cache);
    let members = members.count();
    let buffers = status.buffer_bytes * members as u64;
    let cache = if members == status.members.len() {
        status.cache_bytes * CACHE_COPIES
    } else {
        0
    };
    Space {
        buffer_cost_bytes: if has_ft_buffer(status.scheme) {
            buffers
        } else {
            design::shingled_in(buffers + cache)
        },
        drive_profile: profile.into(),
        zone_bytes,
        raw_bytes,
        usable_bytes: status.capacity_bytes,
        usable_fraction: status.capacity_bytes as f64 / raw_bytes as f64,
        buffer_bytes: buffers + status.cache_bytes,
        spare_bytes: status.spare_bytes,
    }
}
