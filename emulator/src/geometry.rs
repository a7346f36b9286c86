//! Where zones and tracks lie.

use std::ops::Range;

use zbc_sys::{Model, ZoneKind};

use crate::domains::{Plan, UNSHINGLED};
use crate::{Config, Error, Profile};

/// Every size is a multiple of this.
pub(crate) const GRAIN: u64 = 4096;
const MAX_SIZE: u64 = 1 << 50;
const MAX_ZONES: u64 = 1 << 26;
const MAX_TRANSFER: usize = 32 << 20;
const MAX_SERIAL: usize = 20;

/// A checked layout. Lengths are logical blocks.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Geometry {
    pub model: Model,
    /// log2 of the logical block size.
    pub shift: u32,
    pub physical: u64,
    pub capacity: u64,
    /// A drive without zones counts as one conventional zone.
    pub zone: u64,
    pub zones: usize,
    /// The leading zones without a write pointer, inactive ones included.
    pub conventional: usize,
    pub domains: Option<Plan>,
    /// Zero without free tracks.
    pub track: u64,
    pub tracks: u32,
    pub max_open: Option<usize>,
}

fn require(holds: bool, problem: impl FnOnce() -> String) -> Result<(), Error> {
    if holds {
        Ok(())
    } else {
        Err(Error::Config(problem()))
    }
}

fn whole(what: &str, bytes: u64) -> Result<u64, Error> {
    require(
        (GRAIN..=MAX_SIZE).contains(&bytes) && bytes.is_multiple_of(GRAIN),
        || format!("the {what} of {bytes} bytes must be a multiple of 4 KiB, from 4 KiB to 1 PiB"),
    )?;
    Ok(bytes)
}

/// The zone size, track size and tracks of a band.
fn band(config: &Config) -> Result<(u64, u64, u32), Error> {
    let zone = config
        .zone_size
        .map(|size| whole("zone size", size))
        .transpose()?;
    let track = config
        .track_size
        .map(|size| whole("track size", size))
        .transpose()?;
    if config.profile != Profile::Ft {
        require(track.is_none() && config.tracks_per_band.is_none(), || {
            "only the `ft` profile has tracks to set".into()
        })?;
        // A small hybrid drive gets smaller zones, so that it still has several realms.
        let fitting =
            (config.profile == Profile::Xmr).then(|| 1 << (config.size / 64).max(GRAIN).ilog2());
        let usual = fitting.unwrap_or(u64::MAX).min(256 << 20);
        return Ok((zone.unwrap_or(usual), 0, 0));
    }
    let fitting = zone
        .zip(track)
        .map(|(zone, track)| u32::try_from(zone / track).unwrap_or(u32::MAX));
    let tracks = config.tracks_per_band.or(fitting).unwrap_or(5);
    require(tracks >= 2, || {
        "a band needs at least 2 tracks: one free, one shingled".into()
    })?;
    let share = zone.map(|zone| (zone / u64::from(tracks) / GRAIN).max(1) * GRAIN);
    let track = track.or(share).unwrap_or(1 << 20);
    let needed = track.saturating_mul(tracks.into());
    let zone = zone.unwrap_or(needed);
    require(needed <= zone, || {
        format!(
            "{tracks} tracks of {track} bytes do not fit a zone of {zone}; make the zone larger"
        )
    })?;
    require(track < 1 << 40, || {
        "a track must be smaller than 1 TiB".into()
    })?;
    Ok((zone, track, tracks))
}

fn check_limits(config: &Config) -> Result<(), Error> {
    crate::pace::check_scale(config.pace)?;
    let transfer = config.max_transfer;
    require(
        (1..=MAX_TRANSFER).contains(&transfer) && transfer.is_multiple_of(GRAIN as usize),
        || {
            format!(
                "the transfer limit of {transfer} bytes must be a multiple of 4 KiB, up to 32 MiB"
            )
        },
    )?;
    let serial = config.serial.as_deref().unwrap_or_default();
    require(
        serial.len() <= MAX_SERIAL && serial.bytes().all(|byte| byte.is_ascii_graphic()),
        || "the serial number must be at most 20 printable ASCII characters".into(),
    )?;
    require(config.timing.is_sound(), || {
        "the timing parameters must be finite, and rates positive".into()
    })
}

impl Geometry {
    pub fn new(config: &Config) -> Result<Self, Error> {
        check_limits(config)?;
        let model = config.profile.model();
        let mut size = whole(
            "size",
            if config.size < GRAIN {
                config.size
            } else {
                config.size / GRAIN * GRAIN
            },
        )?;
        let (mut zone, track, tracks) = band(config)?;
        if !model.is_zoned() {
            require(
                config.zone_size.is_none() && config.conventional_zones.is_none(),
                || {
                    format!(
                        "the `{}` profile has no zones to set",
                        config.profile.name()
                    )
                },
            )?;
            zone = size;
        } else if size % zone <= track || config.profile == Profile::Xmr {
            size -= size % zone;
        }
        let zones = size.div_ceil(zone);
        require(zones <= MAX_ZONES, || {
            format!("{zones} zones exceed the limit of {MAX_ZONES}; make the zones larger")
        })?;
        let least = if config.profile == Profile::Ft { 4 } else { 1 };
        let domains = (config.profile == Profile::Xmr).then(|| Plan::new(config, zones as usize));
        let domains = domains.transpose()?;
        require(domains.is_some() || !config.sequential_or_before, || {
            "only the `xmr` profile has sequential-or-before zones".into()
        })?;
        let conventional = match domains {
            Some(_) if config.sequential_or_before => 0,
            Some(plan) => plan.all_zones(UNSHINGLED).end as u64,
            None => (config.conventional_zones).unwrap_or((zones / 100).max(least)),
        };
        require(!model.is_zoned() || conventional < size / zone, || {
            format!(
                "{} bytes hold {} zone(s) of {zone} bytes, which leaves no sequential zone after \
                 {conventional} conventional; give a larger size, smaller zones or fewer conventional ones",
                config.size,
                size / zone
            )
        })?;
        let shift = config.sector.logical().ilog2();
        let limited = model == Model::HostManaged && !matches!(config.max_open, 0 | u32::MAX);
        Ok(Self {
            model,
            shift,
            physical: u64::from(config.sector.physical()) >> shift,
            capacity: size >> shift,
            zone: zone >> shift,
            zones: zones as usize,
            conventional: conventional as usize,
            domains,
            track: track >> shift,
            tracks,
            max_open: limited.then_some(config.max_open as usize),
        })
    }

    /// What [`Config::conventional_zones`] comes to.
    pub fn conventional_at_first(&self) -> usize {
        let active = |plan: Plan| plan.zones(UNSHINGLED, &(0..plan.unshingled_at_first)).end;
        self.domains.map_or(self.conventional, active)
    }

    /// The capacity as READ CAPACITY and IDENTIFY DEVICE state it: with domains, that of the first.
    pub fn stated_capacity(&self) -> u64 {
        let first = |plan: Plan| self.start(plan.all_zones(UNSHINGLED).end);
        self.domains.map_or(self.capacity, first)
    }

    /// Whether the drive calls itself host-managed. One with domains claims to be ordinary.
    pub fn says_host_managed(&self) -> bool {
        self.model == Model::HostManaged && self.domains.is_none()
    }

    /// Whether the drive reports its heads, and can lose one.
    pub fn has_heads(&self) -> bool {
        self.model.is_zoned() && self.domains.is_none()
    }

    /// The length of the table of states: the zones', then any of realms.
    pub fn entries(&self) -> usize {
        self.zones + self.domains.map_or(0, |plan| plan.entries())
    }

    #[inline]
    pub fn zone_of(&self, lba: u64) -> usize {
        (lba / self.zone) as usize
    }

    /// The zones that a non-empty range touches.
    pub fn zones_of(&self, range: &Range<u64>) -> Range<usize> {
        self.zone_of(range.start)..self.zone_of(range.end - 1) + 1
    }

    #[inline]
    pub fn start(&self, zone: usize) -> u64 {
        zone as u64 * self.zone
    }

    #[inline]
    pub fn end(&self, zone: usize) -> u64 {
        self.start(zone + 1).min(self.capacity)
    }

    /// Where the pointer of an empty sequential zone stands: behind the free track.
    #[inline]
    pub fn floor(&self, zone: usize) -> u64 {
        self.start(zone) + self.track
    }

    #[inline]
    pub fn kind(&self, zone: usize) -> ZoneKind {
        if let Some(plan) = &self.domains {
            return plan.kind_of(zone);
        }
        match self.model {
            _ if zone < self.conventional => ZoneKind::Conventional,
            Model::HostAware => ZoneKind::SequentialPreferred,
            _ => ZoneKind::SequentialRequired,
        }
    }

    #[inline]
    pub fn bytes(&self, range: &Range<u64>) -> Range<u64> {
        range.start << self.shift..range.end << self.shift
    }

    #[inline]
    pub fn is_aligned(&self, lba: u64) -> bool {
        lba & (self.physical - 1) == 0
    }
}

/// What two ranges share; possibly empty.
pub(crate) fn overlap(a: &Range<u64>, b: &Range<u64>) -> Range<u64> {
    let start = a.start.max(b.start);
    start..a.end.min(b.end).max(start)
}
