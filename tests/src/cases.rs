//! Every scheme on drives so small that each kind of GC and checkpoint comes within a few writes.

use shingle_driver::{BLOCK_SIZE, CreateOptions};
use shingle_emulator::{Config, Profile, Sector};

pub const BLOCK: u64 = BLOCK_SIZE as u64;

/// The digit after `log` is its format. `ft_raid` has format 2, and
/// `ft_raid3` format 3.
pub const NAMES: &[&str] = &[
    "ft_raid",
    "ft_c_f",
    "ft_c_m",
    "smr_raid5",
    "smr_raid5_in_place",
    "raid5",
    "raid5_cached",
    "raid0",
    "log1",
    "log1_two_parities",
    "log1_three_streams",
    "log1_on_512_byte_disks",
    "log3",
    "log4",
    "log4_two_parities",
    "log4_mirror",
    "log4_on_512_byte_disks",
    "ha_raid_0",
    "ha_raid_1",
    "ha_raid_2",
    "praid5",
    "praid5_cache_device",
    "s_raid4",
    "s_raid5",
    "ls_raid4",
    "ls_raid5",
    "ft_pack",
    "ft_raid3",
];

#[derive(Clone, Debug)]
pub struct Case {
    pub name: String,
    pub drives: Vec<Config>,
    pub options: CreateOptions,
    pub parity: usize,
    /// Whether parity is rewritten in place, so that a power cut and a lost drive may cost reads.
    pub write_hole: bool,
    /// Whether every block has a checksum.
    pub checksums: bool,
}

/// The least helpful drive that the design allows.
fn drive(profile: Profile, blocks: u64) -> Config {
    let mut config = Config::new(profile);
    config.size = blocks * BLOCK;
    config.unrestricted_reads = false;
    config.garbage_when_unwritten = true;
    config.max_transfer = 120 << 10;
    config.max_open = 3;
    config.keep_reset_data = true;
    config
}

fn zoned(profile: Profile, zone_blocks: u64, conventional: u64, sequential: u64) -> Config {
    let mut config = drive(profile, zone_blocks * (conventional + sequential));
    config.zone_size = Some(zone_blocks * BLOCK);
    config.conventional_zones = Some(conventional);
    config
}

impl Case {
    pub fn is_elastic(&self) -> bool {
        self.options.format >= Some(3)
    }

    /// Whether there is one drive's worth of data, so that parity is a copy of it.
    pub fn is_mirror(&self) -> bool {
        self.drives.len() == self.parity + 1
    }

    pub fn named(name: &str) -> Self {
        let (ft, cmr) = (zoned(Profile::Ft, 10, 8, 20), drive(Profile::Cmr, 200));
        let smr = |zone_blocks, zones| zoned(Profile::HmSmr, zone_blocks, 160 / zone_blocks, zones);
        let smr3 = |zones| zoned(Profile::HmSmr, 16, 4, zones);
        let mut options = CreateOptions::default();
        let (scheme, count, mut config) = match name {
            "ft_raid" | "ft_raid3" => ("ft-raid", 5, ft),
            "ft_pack" => ("ft-pack", 5, ft),
            "ft_c_f" => ("ft-c-f", 5, ft),
            "ft_c_m" => ("ft-c-m", 5, ft),
            "smr_raid5" | "smr_raid5_in_place" => ("smr-raid5", 4, smr(16, 14)),
            "raid5" | "raid5_cached" => ("raid5", 4, drive(Profile::Cmr, 300)),
            "raid0" => ("raid0", 3, cmr),
            "log1" | "log1_two_parities" => ("log", 5, smr(8, 24)),
            "log1_three_streams" => ("log", 3, smr(4, 110)),
            "log1_on_512_byte_disks" => ("log", 4, drive(Profile::Cmr, 400)),
            "log3" | "log4" => ("log", 4, smr3(40)),
            "log4_two_parities" => ("log", 7, smr3(28)),
            "log4_mirror" => ("log", 3, smr3(64)),
            "log4_on_512_byte_disks" => ("log", 3, drive(Profile::Cmr, 16 * 52)),
            "ha_raid_0" | "ha_raid_1" | "ha_raid_2" => ("ha-raid", 6, smr(8, 20)),
            "praid5" | "praid5_cache_device" => ("praid5", 4, smr(8, 32)),
            "s_raid4" => ("s-raid4", 5, cmr),
            "s_raid5" => ("s-raid5", 6, cmr),
            "ls_raid4" => ("ls-raid4", 4, cmr),
            "ls_raid5" => ("ls-raid5", 5, cmr),
            _ => panic!("there is no case {name}"),
        };
        options.scheme = scheme.parse().ok();
        options.chunk_bytes = Some(match name {
            "raid5" => BLOCK,
            _ if scheme == "ha-raid" => 2 * BLOCK,
            _ => 4 * BLOCK,
        });
        options.band_bytes = Some(64 * BLOCK);
        (
            options.window_period,
            options.hot_threshold,
            options.decay_interval,
        ) = (Some(7), Some(2), Some(200));
        options.format = name
            .strip_prefix("log")
            .and_then(|rest| rest[..1].parse().ok());
        options.format = options.format.or((name == "ft_raid").then_some(2));
        options.fifo_in_place = name == "smr_raid5_in_place";
        match name {
            "ft_raid" | "ft_raid3" | "ft_pack" => options.buffer_bytes = Some(30 * BLOCK),
            "raid5_cached" | "praid5" | "praid5_cache_device" => {
                options.cache_bytes = Some(32 * BLOCK);
            }
            "log1_two_parities" | "log4_two_parities" | "log4_mirror" | "ha_raid_2" => {
                options.parity = Some(2);
            }
            "ha_raid_0" => options.parity = Some(0),
            "log1_three_streams" => options.spare = Some(0.3),
            "log1_on_512_byte_disks" | "log4_on_512_byte_disks" => {
                config.sector = Sector::Native512;
            }
            "ft_c_m" | "ls_raid4" => config.sector = Sector::Native4096,
            _ => {}
        }
        let mut drives = vec![config; count];
        if name == "praid5_cache_device" {
            options.cache_devices = 1;
            drives.push(drive(Profile::Ssd, 64));
        }
        Self {
            name: name.into(),
            drives,
            parity: options.parity.unwrap_or((scheme != "raid0").into()),
            write_hole: !["log", "ha-raid", "praid5"].contains(&scheme),
            checksums: ["log", "ha-raid"].contains(&scheme),
            options,
        }
    }
}
