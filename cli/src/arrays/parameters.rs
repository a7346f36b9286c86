//! The flags that tune a scheme, shared by `array create` and `replay`.

use shingle_driver::CreateOptions;
pub use shingle_replay::rig::Amount;
use shingle_replay::rig::Tuning;

use crate::size::{parse_percent, parse_size};

fn parse_amount(text: &str) -> Result<Amount, String> {
    if text.contains('%') {
        parse_percent(text).map(Amount::Share)
    } else {
        parse_size(text).map(Amount::Bytes)
    }
}

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Scheme parameters")]
pub struct Parameters {
    /// How many drives the array can lose [log: 1 or 2; ha-raid: 0, 1 or 2]
    #[arg(long, value_name = "N")]
    pub parity: Option<usize>,
    /// Each drive's write buffer: a size, or a share of the drive (in a replay, of the blocks touched)
    #[arg(long, value_name = "SIZE|N%", value_parser = parse_amount)]
    pub buffer: Option<Amount>,
    /// Let a FIFO buffer update a block where it is, instead of giving it a new slot
    #[arg(long)]
    pub fifo_in_place: bool,
    /// The share of a log or ring that is kept free for cleaning [default: 10%]
    #[arg(long, value_name = "N%", value_parser = parse_percent)]
    pub spare: Option<f64>,
    /// What is written to one drive before moving to the next
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub chunk: Option<u64>,
    /// Data disks in an S-RAID or LS-RAID group
    #[arg(long, value_name = "N")]
    pub group_size: Option<usize>,
    /// Stripes after which s-raid5 and ls-raid5 move the parity
    #[arg(long, value_name = "N")]
    pub stripe_group: Option<u64>,
    /// The size of a praid5 ring on each drive
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub band_size: Option<u64>,
    /// The persistent write cache of praid5 or raid5: a size, or a share as for --buffer
    #[arg(long, value_name = "SIZE|N%", value_parser = parse_amount)]
    pub cache_size: Option<Amount>,
    /// How full the cache gets before it is destaged
    #[arg(long, value_name = "N%", value_parser = parse_percent)]
    pub cache_watermark: Option<f64>,
    /// Disks inside ha-raid's window
    #[arg(long, value_name = "N")]
    pub window: Option<usize>,
    /// Requests after which the window moves on by one disk
    #[arg(long, value_name = "N")]
    pub window_period: Option<u64>,
    /// Writes that make a block hot for ha-raid, until the threshold adapts
    #[arg(long, value_name = "N")]
    pub hot_threshold: Option<u32>,
    /// Block writes after which ha-raid halves its counts and adapts the threshold
    #[arg(long, value_name = "N")]
    pub decay_interval: Option<u64>,
}

impl Parameters {
    /// The options that these flags set. Shares are taken of `whole` bytes.
    pub fn options(&self, whole: u64) -> CreateOptions {
        let mut options = CreateOptions::default();
        options.parity = self.parity;
        options.buffer_bytes = self.buffer.map(|amount| amount.bytes(whole));
        options.fifo_in_place = self.fifo_in_place;
        options.spare = self.spare;
        options.chunk_bytes = self.chunk;
        options.group_size = self.group_size;
        options.stripe_group = self.stripe_group;
        options.band_bytes = self.band_size;
        options.cache_bytes = self.cache_size.map(|amount| amount.bytes(whole));
        options.cache_watermark = self.cache_watermark;
        options.window = self.window;
        options.window_period = self.window_period;
        options.hot_threshold = self.hot_threshold;
        options.decay_interval = self.decay_interval;
        options
    }
}

impl From<&Parameters> for Tuning {
    fn from(parameters: &Parameters) -> Self {
        let mut tuning = Self::default();
        tuning.options = parameters.options(0);
        tuning.options.buffer_bytes = None;
        tuning.options.cache_bytes = None;
        tuning.buffer = parameters.buffer;
        tuning.cache_size = parameters.cache_size;
        tuning
    }
}
