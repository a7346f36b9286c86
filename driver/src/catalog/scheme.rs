//! The table of RAID schemes.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, de};

use super::plan::EnginePlan;
use crate::engines::striped::schemes as striped;
use crate::engines::{ha_raid, ring};
use crate::member::Outline;
pub use crate::storage::request::Scheme;
use crate::storage::request::{Planned, Request};

/// The drives that a scheme runs on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Needs {
    /// Drives with free tracks and FTWrite.
    FreeTracks,
    /// Any zoned drive.
    Zoned,
    /// Ordinary disks or SSDs.
    Ordinary,
    /// Zoned drives, ordinary disks or SSDs.
    Any,
}

struct Entry {
    name: &'static str,
    summary: &'static str,
    needs: Needs,
    parities: RangeInclusive<usize>,
    /// The options that it uses, as [`crate::CreateOptions::unused_by`] names them.
    options: &'static str,
    plan: fn(Request<'_>) -> Planned<(Outline, EnginePlan)>,
}

macro_rules! table {
    ($($name:literal $needs:ident $parities:expr, $engine:ident $plan:path, $options:literal $summary:literal;)*) => {
        &[$(Entry {
            name: $name,
            summary: $summary,
            needs: Needs::$needs,
            parities: $parities,
            options: $options,
            plan: |request| $plan(request).map(|(outline, plan)| (outline, EnginePlan::$engine(plan))),
        }),*]
    };
}

/// Superblocks hold positions in this table, so new schemes go at its end.
const TABLE: &[Entry] = table! {
    "ft-raid" FreeTracks 1..=1, Striped striped::ft_raid, "buffer"
        "parity on free tracks, data through a two-level FT-buffer";
    "ft-c-f" FreeTracks 1..=1, Striped striped::ft_fifo, "buffer fifo-in-place"
        "parity on free tracks, data through a FIFO conventional buffer";
    "ft-c-m" FreeTracks 1..=1, Striped striped::ft_most, "buffer"
        "parity on free tracks, data through a MOST conventional buffer";
    "smr-raid5" Zoned 1..=1, Striped striped::smr_raid5, "buffer fifo-in-place"
        "RAID 5 through a FIFO conventional buffer";
    "raid5" Ordinary 1..=1, Striped striped::raid5, "chunk cache-size cache cache-watermark"
        "RAID 5, written in place";
    "raid0" Ordinary 0..=0, Striped striped::raid0, ""
        "striping without parity";
    "log" Any 1..=2, HaRaid ha_raid::plan_log, "spare"
        "appended stripes with checksums and no write hole";
    "ha-raid" Any 0..=2, HaRaid ha_raid::plan_ha_raid,
        "spare chunk window window-period hot-threshold decay-interval"
        "a log that places hot and cold blocks by a sliding window";
    "praid5" Zoned 1..=1, Ring ring::plan, "spare chunk band-size cache-size cache cache-watermark"
        "RAID 5 over circular logs, behind a persistent write cache";
    "s-raid4" Ordinary 1..=1, Striped striped::s_raid4, "chunk group-size"
        "disk groups that sleep in turn, with a parity disk";
    "s-raid5" Ordinary 1..=1, Striped striped::s_raid5, "chunk group-size stripe-group"
        "disk groups that sleep in turn, with moving parity";
    "ls-raid4" Ordinary 1..=1, Striped striped::ls_raid4, "chunk group-size"
        "s-raid4 with cheaper parity for sequential writes";
    "ls-raid5" Ordinary 1..=1, Striped striped::ls_raid5, "chunk group-size stripe-group"
        "s-raid5 with cheaper parity for sequential writes";
    "ft-pack" FreeTracks 1..=1, Striped striped::ft_pack, "buffer"
        "ft-raid with a buffer that packs its bands and rewrites fewer homes";
};

impl Scheme {
    pub(crate) const FT_RAID: Self = Self(0);
    pub(crate) const LOG: Self = Self(6);
    pub(crate) const PRAID5: Self = Self(8);

    /// Every scheme.
    pub fn all() -> impl Iterator<Item = Self> {
        (0..TABLE.len() as u8).map(Self)
    }

    fn entry(self) -> &'static Entry {
        &TABLE[usize::from(self.0)]
    }

    /// The name that `--scheme` takes.
    pub fn name(self) -> &'static str {
        self.entry().name
    }

    /// What it does, in a few words.
    pub fn summary(self) -> &'static str {
        self.entry().summary
    }

    /// The drives that it runs on.
    pub fn needs(self) -> Needs {
        self.entry().needs
    }

    /// The numbers of parities that it can have.
    pub fn parities(self) -> RangeInclusive<usize> {
        self.entry().parities.clone()
    }

    pub(crate) fn uses(self, option: &str) -> bool {
        self.entry().options.split(' ').any(|used| used == option)
    }

    pub(super) fn plan(self, request: Request<'_>) -> Planned<(Outline, EnginePlan)> {
        (self.entry().plan)(request)
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}

impl fmt::Debug for Scheme {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

impl<'de> Deserialize<'de> for Scheme {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let position = u8::deserialize(deserializer)?;
        Self::all()
            .nth(position.into())
            .ok_or_else(|| de::Error::custom("unknown scheme"))
    }
}

/// A name that no scheme has.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("there is no scheme `{0}`: choose from {names}", names = names())]
pub struct UnknownScheme(String);

fn names() -> String {
    Scheme::all()
        .map(Scheme::name)
        .collect::<Vec<_>>()
        .join(", ")
}

impl FromStr for Scheme {
    type Err = UnknownScheme;

    fn from_str(name: &str) -> Result<Self, UnknownScheme> {
        let found = Self::all().find(|scheme| scheme.name().eq_ignore_ascii_case(name.trim()));
        found.ok_or_else(|| UnknownScheme(name.into()))
    }
}
