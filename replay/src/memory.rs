//! How much more memory this process can get. An allocation that fails ends the process without a
//! word of advice, so work that grows asks here first.

use std::fs::read_to_string;
use std::path::Path;
use std::time::{Duration, Instant};

use crate::size::format_size;

/// Smaller needs are not worth the look.
const NEGLIGIBLE: u64 = 8 << 20;
/// The least that a run must have left to go on. A larger run needs a quarter of its own size.
const LEAST_HEADROOM: u64 = 32 << 20;
const MOST_HEADROOM: u64 = 1 << 30;
const WATCH_INTERVAL: Duration = Duration::from_millis(50);

/// Work that would take more memory than is left.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[error(
    "not enough memory: {work} needs {} more, and {} is left; use fewer --requests, --copies or \
     schemes at once, a smaller --size or one --volume",
    format_size(*needed_bytes),
    format_size(*available_bytes)
)]
pub struct Shortage {
    work: &'static str,
    /// The least that the work needs.
    pub needed_bytes: u64,
    /// What the process's limits, its cgroup and the machine leave.
    pub available_bytes: u64,
}

/// The number after `key` in a file of the kernel's, in bytes. `None` also stands for no limit.
fn value(text: &str, key: &str) -> Option<u64> {
    let mut words = text
        .lines()
        .find_map(|line| line.strip_prefix(key))?
        .split_whitespace();
    let number: u64 = words.next()?.parse().ok()?;
    Some(number.saturating_mul(if words.next() == Some("kB") { 1024 } else { 1 }))
}

fn file(path: impl AsRef<Path>) -> String {
    read_to_string(path).unwrap_or_default()
}

/// What the tightest cgroup above this process leaves. Cached files can be dropped, and do not count.
fn cgroup_headroom() -> Option<u64> {
    let groups = file("/proc/self/cgroup");
    let hierarchies =
        groups
            .lines()
            .filter_map(|line| match line.split_once(':')?.1.split_once(':')? {
                ("", path) => Some(("/sys/fs/cgroup", path, "memory.max", "anon ")),
                ("memory", path) => Some((
                    "/sys/fs/cgroup/memory",
                    path,
                    "memory.limit_in_bytes",
                    "total_rss ",
                )),
                _ => None,
            });
    let left = hierarchies.flat_map(|(root, path, limit, used)| {
        Path::new(path.trim_start_matches('/'))
            .ancestors()
            .filter_map(move |group| {
                let folder = Path::new(root).join(group);
                let limit = value(&file(folder.join(limit)), "")?;
                Some(limit.saturating_sub(value(&file(folder.join("memory.stat")), used)?))
            })
    });
    left.min()
}

fn available() -> u64 {
    let [limits, status, machine] =
        ["/proc/self/limits", "/proc/self/status", "/proc/meminfo"].map(file);
    let under = |limit, used| Some(value(&limits, limit)?.saturating_sub(value(&status, used)?));
    let free = value(&machine, "MemAvailable:")
        .map(|free| free + value(&machine, "SwapFree:").unwrap_or(0));
    let all = [
        under("Max address space", "VmSize:"),
        under("Max data size", "VmData:"),
        cgroup_headroom(),
        free,
    ];
    all.into_iter().flatten().min().unwrap_or(u64::MAX)
}

/// Fails unless `bytes` more can be had for `work`.
pub(crate) fn require(bytes: u64, work: &'static str) -> Result<(), Shortage> {
    if bytes < NEGLIGIBLE {
        return Ok(());
    }
    match available() {
        available_bytes if available_bytes < bytes => Err(Shortage {
            work,
            needed_bytes: bytes,
            available_bytes,
        }),
        _ => Ok(()),
    }
}

/// Stops a run, whose growth cannot be foreseen, before its next step might not fit.
pub(crate) struct Watch(Instant);

impl Watch {
    pub fn new() -> Self {
        Self(Instant::now())
    }

    pub fn check(&mut self) -> Result<(), Shortage> {
        if self.0.elapsed() < WATCH_INTERVAL {
            return Ok(());
        }
        self.0 = Instant::now();
        let resident = value(&file("/proc/self/status"), "VmRSS:").unwrap_or(0);
        require(
            (resident / 4).clamp(LEAST_HEADROOM, MOST_HEADROOM),
            "going on",
        )
    }
}
