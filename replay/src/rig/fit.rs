//! Finds the smallest emulated drives on which the driver builds a design.

use shingle_driver::{Array, CreateError, Disk, Needs};
use shingle_emulator::{Config, Emulator, Profile};

use super::{Design, MIB, TRACK};
use crate::{Error, Result};

/// A stock drive has tens of thousands of zones. A small one keeps at least this many, so that
/// whole zones of spare space are a small part of it.
const FEWEST_ZONES: u64 = 500;
const STOCK_ZONE: u64 = 256 * MIB;
/// A smaller drive holds too little metadata to be worth the time that compressing it takes.
const COMPRESSED_FROM: u64 = 8 << 30;

/// A design, and the drives that were found for it.
pub struct Fitted<'a> {
    pub design: &'a Design,
    /// The members' configuration, then each cache device's.
    pub configs: Vec<Config>,
}

impl Design {
    /// The emulated drive that this scheme is compared on, where that can take the place of a
    /// `given` drive with free tracks: an ordinary disk, or one whose whole bands are shingled.
    pub fn drive_in_place_of(&self, given: &Config) -> Option<Config> {
        let mut config = given.clone();
        (config.track_size, config.tracks_per_band) = (None, None);
        match (given.profile, self.scheme.needs(), self.scheme.name()) {
            (Profile::Ft, Needs::Ordinary, _) => {
                config.profile = Profile::Cmr;
                (config.zone_size, config.conventional_zones) = (None, None);
            }
            (Profile::Ft, _, "smr-raid5") => config.profile = Profile::HmSmr,
            _ => return None,
        }
        Some(config)
    }

    /// Sizes the drives. That takes many trial plans, so it is done once for a run.
    pub(crate) fn fit(&self) -> Result<Fitted<'_>> {
        Ok(Fitted {
            design: self,
            configs: configs(self)?,
        })
    }
}

/// Members are within 0.2% of the smallest.
fn configs(design: &Design) -> Result<Vec<Config>> {
    let shape = Shape::of(design);
    // No drive is smaller than its share. Take ever longer steps from there, then halve the last.
    let mut small = shape.share.saturating_sub(1) / shape.unit;
    let mut step = 1 + small / 1024;
    let mut best = loop {
        if let Some(configs) = shape.attempt(small + step)? {
            break configs;
        }
        (small, step) = (small + step, step * 4);
    };
    let mut large = small + step;
    while large - small > 1 + large / 512 {
        let middle = small.midpoint(large);
        match shape.attempt(middle)? {
            Some(configs) => (best, large) = (configs, middle),
            None => small = middle,
        }
    }
    Ok(best)
}

/// Makes blank drives.
pub fn drives(configs: &[Config]) -> Result<(Vec<Emulator>, Vec<Disk>)> {
    let make = |(slot, config)| {
        let emulator = Emulator::in_memory(config).map_err(Error::NoDriveFits)?;
        emulator.set_compression(config.size >= COMPRESSED_FROM);
        let name = format!("emulated drive {slot}");
        match emulator.drive() {
            Ok(drive) => Ok((emulator, Disk::new(name, drive))),
            Err(source) => Err(Error::Drive { name, source }),
        }
    };
    configs.iter().enumerate().map(make).collect()
}

/// A kind of drive whose size is still open.
struct Shape<'a> {
    design: &'a Design,
    profile: Profile,
    /// A zone, or the step in size of a drive without zones.
    unit: u64,
    /// One data disk's part of the volume.
    share: u64,
    /// Whether the drive has 1% of conventional zones even if it needs fewer.
    stock: bool,
}

impl<'a> Shape<'a> {
    fn of(design: &'a Design) -> Self {
        let Design {
            scheme, options, ..
        } = design;
        let parity = options.parity.unwrap_or(1).min(*scheme.parities().end());
        let data_disks = design.disks.saturating_sub(parity).max(1) as u64;
        let share = options.capacity_bytes.unwrap_or(0) / data_disks;
        let band = design.band_bytes();
        let stock_zone = 1 << (share / FEWEST_ZONES).clamp(MIB, STOCK_ZONE).ilog2();
        let (profile, unit, stock) = match (scheme.needs(), scheme.name()) {
            (Needs::FreeTracks, _) => (Profile::Ft, band, false),
            (Needs::Ordinary | Needs::Any, _) if design.ssd => (Profile::Ssd, MIB, false),
            (Needs::Ordinary, _) => (Profile::Cmr, MIB, false),
            (_, "smr-raid5") => (Profile::HmSmr, band, false),

            _ => (Profile::HmSmr, stock_zone, true),
        };
        Self {
            design,
            profile,
            unit,
            share,
            stock,
        }
    }

    fn member(&self, units: u64, conventional: u64) -> Config {
        let mut config = Config::new(self.profile);
        config.size = units * self.unit;
        if self.profile.model().is_zoned() {
            config.size += conventional * self.unit;
            config.zone_size = Some(self.unit);
            config.conventional_zones = Some(conventional);
        }
        if self.profile == Profile::Ft {
            config.track_size = Some(TRACK);
        }
        config
    }

    /// Tries drives with `units` of room for data, and as much conventional space as they need.
    fn attempt(&self, units: u64) -> Result<Option<Vec<Config>>> {
        let options = &self.design.options;
        let mut conventional = if self.stock { units.div_ceil(99) } else { 1 };
        let mut cache = Config::new(Profile::Ssd);
        // Twice the cache leaves room for its index.
        cache.size = (options.cache_bytes.unwrap_or(0).saturating_mul(2)).max(16 * MIB);
        loop {
            let mut configs = vec![self.member(units, conventional); self.design.disks];
            configs.extend(vec![cache.clone(); options.cache_devices]);
            match Array::preview(&drives(&configs)?.1, options) {
                Ok(_) => return Ok(Some(configs)),
                Err(CreateError::ConventionalSpace { needed, .. })
                    if self.profile.model().is_zoned() =>
                {
                    conventional = needed.div_ceil(self.unit).max(conventional + 1);
                }
                Err(CreateError::TooSmall(_) | CreateError::ConventionalSpace { .. }) => {
                    return Ok(None);
                }
                Err(error) => return Err(self.design.refused(error)),
            }
        }
    }
}
