//! The disks and the host that time is modelled on.

use std::io::Read;
use std::path::Path;
use std::time::Duration;

use serde::Deserialize;
use shingle_emulator::{Config, Timing};

use crate::{Error, Result};

/// No description of a disk is longer, in bytes.
const LONGEST_FILE: u64 = 64 << 10;

/// The disks and the host that time is modelled on.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Hardware {
    /// The members' disk; by default that of their profile.
    pub disk: Option<Timing>,
    /// A write-back page cache between the scheme and its members, which share it equally. The
    /// load's flushes empty it, and the scheme's own do not.
    pub host_cache_bytes: u64,
}

/// What is left out is as for the default disk, or with an `rpm` of 0 for the default SSD.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct DiskFile {
    rpm: Option<u32>,
    capacity_gb: Option<f64>,
    transfer_mb_per_s: Option<f64>,
    average_seek_ms: Option<f64>,
    shortest_seek_ms: Option<f64>,
    latency_us: Option<f64>,
    write_cache_mib: Option<f64>,
    spin_up_s: Option<f64>,
    active_watts: Option<f64>,
    idle_watts: Option<f64>,
    standby_watts: Option<f64>,
    spin_up_watts: Option<f64>,
}

impl DiskFile {
    #[allow(clippy::cast_sign_loss, reason = "the values are checked")]
    fn timing(&self) -> Result<Timing, String> {
        let mut disk = if self.rpm == Some(0) {
            Timing::SSD
        } else {
            Timing::DISK
        };
        macro_rules! take {
            ($key:ident in $range:expr, $field:ident = $convert:expr) => {
                if let Some(value) = self.$key {
                    let (key, (least, most)) = (stringify!($key), $range.into_inner());
                    if !(least..=most).contains(&value) {
                        return Err(format!(
                            "{key} is {value}, and must be from {least} to {most}"
                        ));
                    }
                    disk.$field = $convert(value);
                }
            };
        }
        let seconds = |unit: f64| move |value: f64| Duration::from_secs_f64(value * unit);
        take!(rpm in 0..=100_000, rpm = u32::from);
        take!(capacity_gb in 0.001..=1e6, stroke_bytes = |gb: f64| (gb * 1e9) as u64);
        take!(transfer_mb_per_s in 0.1..=1e5, bytes_per_second = |mb: f64| mb * 1e6);
        take!(average_seek_ms in 0.0..=1e3, average_seek = seconds(1e-3));
        take!(shortest_seek_ms in 0.0..=1e3, shortest_seek = seconds(1e-3));
        take!(latency_us in 0.0..=1e6, latency = seconds(1e-6));
        take!(write_cache_mib in 0.0..=65_536.0, cache_bytes = |mib: f64| (mib * 1_048_576.0) as u64);
        take!(spin_up_s in 0.0..=600.0, spin_up = seconds(1.0));
        take!(active_watts in 0.0..=1e3, active_watts = f64::from);
        take!(idle_watts in 0.0..=1e3, idle_watts = f64::from);
        take!(standby_watts in 0.0..=1e3, standby_watts = f64::from);
        take!(spin_up_watts in 0.0..=1e3, spin_up_watts = f64::from);
        disk.short_stroked = self.capacity_gb.is_some();
        if disk.shortest_seek > disk.average_seek {
            return Err("average_seek_ms is below shortest_seek_ms: give both".into());
        }
        Ok(disk)
    }
}

impl Hardware {
    /// The disk that a TOML file describes, and no host cache. `docs/replay.md` has the keys.
    pub fn open(path: &Path) -> Result<Self> {
        let (name, mut text) = (path.display().to_string(), String::new());
        let read = std::fs::File::open(path)
            .and_then(|file| file.take(LONGEST_FILE + 1).read_to_string(&mut text));
        match read {
            Ok(bytes) if bytes as u64 <= LONGEST_FILE => Self::parse(&text, &name),
            Ok(_) => Err(Error::invalid(format!(
                "{name} is over 64 KiB, so it describes no disk"
            ))),
            Err(error) => Err(Error::invalid(format!(
                "cannot read the disk's description {name}: {error}"
            ))),
        }
    }

    /// The same from the file's text.
    pub fn parse(text: &str, name: &str) -> Result<Self> {
        let file = toml::from_str::<DiskFile>(text).map_err(|error| {
            let before = error.span().and_then(|span| text.get(..span.start));
            let line = before.unwrap_or_default().matches('\n').count() + 1;
            let cause = error.message().replace(char::is_control, " ");
            Error::invalid(format!("{name}, line {line}: {cause}"))
        })?;
        let disk = file
            .timing()
            .map_err(|cause| Error::invalid(format!("{name}: {cause}")))?;
        Ok(Self {
            disk: Some(disk),
            host_cache_bytes: 0,
        })
    }

    /// Gives a member this disk.
    pub(crate) fn equip(&self, member: &mut Config) {
        member.timing = self.disk.unwrap_or(member.timing);
    }
}
