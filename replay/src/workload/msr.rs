//! Loads with the published statistics of MSR Cambridge volumes (Narayanan et al., FAST '08).
//!
//! The statistics fix how much is read and written, and how widely. They say nothing of order,
//! so that part is this generator's assumption: a burst reads a sequential run, writes one, or
//! writes hot offsets; and a run that is not new repeats an earlier one, the recent ones most.
//! New runs lie in clusters that are scattered over all the regions, and a few blocks are far
//! hotter than the rest, as a file system's superblock and the head of its log are.

use std::ops::Range;

use fastrand::Rng;

use super::{Stream, geometric, zipf};
use crate::Choice;
use crate::choice::choice;
use crate::trace::{BLOCK, Op, Trace, TraceError};

const REGION: u64 = 256 << 20;
const GIB: f64 = (1u64 << 30) as f64;
const WEEK: f64 = 7.0 * 24.0 * 3600.0;
/// The mean number of requests in a burst.
const BURST: f64 = 8.0;
/// The mean number of new runs, or of hot offsets, that lie side by side at full length.
const NEIGHBOURS: f64 = 16.0;
/// So many single blocks take this share of the hot writes.
const HOTTEST_BLOCKS: u64 = 3;
const HOTTEST_SHARE: f64 = 0.1;
/// How many places are tried for a run before it may overlap another.
const TRIES: usize = 64;
/// The smallest volume that an excerpt lies in, in blocks.
const LEAST_BLOCKS: u64 = 4096;

/// Means over the six volumes of which all is known: the bytes of a write and of a read, the hot
/// share, the regions, and the share of the bytes written that go to new blocks.
const USUAL_WRITE: f64 = 8192.0;
const USUAL_READ: f64 = 20480.0;
const USUAL_HOT: f64 = 0.75;
const USUAL_REGIONS: u64 = 39;
const USUAL_NEW: f64 = 0.046;
/// The largest share of its footprint that any of them writes.
const MOST_WRITTEN: f64 = 0.83;

choice! {
    /// An MSR Cambridge volume.
    pub enum Volume {
        /// Hardware monitoring.
        Hm0 = "hm_0",
        /// A media server.
        Mds0 = "mds_0",
        /// Research projects.
        Rsrch0 = "rsrch_0",
        /// Web staging.
        Stg0 = "stg_0",
        /// A terminal server.
        Ts0 = "ts_0",
        /// Home directories.
        Usr0 = "usr_0",
    }
}

choice! {
    /// An MSR Cambridge volume that a load can imitate: any [`Volume`], and some of which less is known.
    #[non_exhaustive]
    pub enum Imitated {
        /// Hardware monitoring.
        Hm0 = "hm_0",
        /// A media server.
        Mds0 = "mds_0",
        /// A print server; partly assumed.
        Prn0 = "prn_0",
        /// Research projects.
        Rsrch0 = "rsrch_0",
        /// Source control; partly assumed.
        Src12 = "src1_2",
        /// Source control; partly assumed.
        Src20 = "src2_0",
        /// Web staging.
        Stg0 = "stg_0",
        /// A terminal server.
        Ts0 = "ts_0",
        /// Home directories.
        Usr0 = "usr_0",
        /// A test web server; partly assumed.
        Wdev0 = "wdev_0",
        /// A web and SQL server; partly assumed.
        Web0 = "web_0",
    }
}

impl From<Volume> for Imitated {
    fn from(volume: Volume) -> Self {
        match volume {
            Volume::Hm0 => Self::Hm0,
            Volume::Mds0 => Self::Mds0,
            Volume::Rsrch0 => Self::Rsrch0,
            Volume::Stg0 => Self::Stg0,
            Volume::Ts0 => Self::Ts0,
            Volume::Usr0 => Self::Usr0,
        }
    }
}

/// Counts and sizes are from table 2 and 3 of the PRaid5 paper, `touched` from table 3 of the
/// FT-RAID paper; `hot` and `regions` were counted from public per-offset write counts.
struct Statistics {
    requests: u64,
    /// The share of requests that write.
    writes: f64,
    /// The share of writes that go to the hottest 1% of offsets.
    hot: f64,
    /// How many regions of 256 MiB are written.
    regions: u64,
    /// GiB moved: in all, and by writes.
    moved: (f64, f64),
    /// GiB of distinct blocks: touched, and written.
    distinct: (f64, f64),
}

impl Statistics {
    /// From table 3 of the FT-RAID paper, which counts the 4 KiB blocks of ten copies. The rest is
    /// assumed to be as on the six volumes of which all is known.
    #[allow(clippy::cast_sign_loss, reason = "the statistics are positive")]
    fn from_ten_copies(blocks: f64, written_share: f64, touched: f64) -> Self {
        let (moved, touched) = (blocks / 10.0 * BLOCK as f64 / GIB, touched / 10.0);
        let written = moved * written_share;
        let writes = written * GIB / USUAL_WRITE;
        let requests = writes + (moved - written) * GIB / USUAL_READ;
        Self {
            requests: requests as u64,
            writes: writes / requests,
            hot: USUAL_HOT,
            regions: USUAL_REGIONS.max((2.0 * touched * GIB) as u64 / REGION),
            moved: (moved, written),
            distinct: (touched, (written * USUAL_NEW).min(touched * MOST_WRITTEN)),
        }
    }
}

impl Imitated {
    /// How many requests the real trace has.
    pub(crate) fn requests(self) -> u64 {
        self.statistics().requests
    }

    /// The bytes of the distinct blocks that it touches.
    pub(crate) fn touched_bytes(self) -> f64 {
        self.statistics().distinct.0 * GIB
    }

    fn statistics(self) -> Statistics {
        let (requests, writes, hot, regions, moved, distinct) = match self {
            Self::Hm0 => (3_993_316, 0.644, 0.70, 45, (30.4, 20.5), (2.33, 1.6)),
            Self::Mds0 => (1_211_034, 0.881, 0.81, 19, (10.6, 7.4), (3.12, 0.3)),
            Self::Rsrch0 => (1_433_655, 0.906, 0.77, 59, (12.2, 10.8), (0.36, 0.3)),
            Self::Stg0 => (2_030_915, 0.848, 0.73, 30, (22.4, 15.1), (6.37, 0.4)),
            Self::Ts0 => (1_801_734, 0.824, 0.77, 47, (15.5, 11.3), (0.91, 0.54)),
            Self::Usr0 => (2_237_889, 0.596, 0.71, 34, (48.4, 13.1), (2.47, 0.65)),
            // From table 1 of the HA-RAID paper.
            Self::Src20 => (
                1_557_732,
                0.887,
                USUAL_HOT,
                USUAL_REGIONS,
                (11.3, 9.9),
                (0.9, 0.5),
            ),
            Self::Prn0 => return Statistics::from_ten_copies(176_357_660.0, 0.80, 148.26),
            Self::Src12 => return Statistics::from_ten_copies(140_248_600.0, 0.83, 19.87),
            Self::Wdev0 => return Statistics::from_ten_copies(26_548_240.0, 0.73, 5.27),
            Self::Web0 => return Statistics::from_ten_copies(96_423_980.0, 0.46, 73.08),
        };
        Statistics {
            requests,
            writes,
            hot,
            regions,
            moved,
            distinct,
        }
    }
}

/// `count` requests of `length` bytes, one after another.
#[derive(Clone, Copy)]
struct Run {
    offset: u64,
    length: u64,
    count: u64,
}

impl Run {
    fn requests(self) -> impl Iterator<Item = (u64, u64)> {
        (0..self.count).map(move |index| (self.offset + index * self.length, self.length))
    }
}

/// Hands out unused space in clusters, each at a random place in the next region.
struct Space {
    /// For each block, whether it has been handed out.
    used: Vec<bool>,
    region_blocks: u64,
    /// The block after the last one handed out.
    next: u64,
    clusters: u64,
    /// The mean number of runs in a cluster.
    neighbours: f64,
}

impl Space {
    /// Cuts about so many blocks into regions.
    fn new(blocks: u64, neighbours: f64) -> Self {
        let regions = blocks.div_ceil(REGION / BLOCK);
        Self {
            used: vec![false; (blocks - blocks % regions) as usize],
            region_blocks: blocks / regions,
            next: 0,
            clusters: 0,
            neighbours,
        }
    }

    /// Takes some blocks, no more than a region has, and returns their offset.
    fn place(&mut self, rng: &mut Rng, blocks: u64) -> u64 {
        let at = |start: u64| start as usize..(start + blocks) as usize;
        let regions = self.used.len() as u64 / self.region_blocks;
        let mut moves_on = rng.f64() * self.neighbours < 1.0;
        for _ in 0..TRIES {
            let place = self.used.get(at(self.next));
            if !moves_on && place.is_some_and(|place| !place.contains(&true)) {
                break;
            }
            let region = self.clusters % regions * self.region_blocks;
            self.next = region + rng.u64(..=self.region_blocks - blocks);
            (self.clusters, moves_on) = (self.clusters + 1, false);
        }
        self.used[at(self.next)].fill(true);
        self.next += blocks;
        (self.next - blocks) * BLOCK
    }

    fn take(&mut self, rng: &mut Rng, mean_length: f64, count: u64) -> Run {
        let length = geometric(rng, mean_length / BLOCK as f64) * BLOCK;
        let length = length.min(self.region_blocks * BLOCK);
        let count = count.min(self.region_blocks * BLOCK / length);
        Run {
            offset: self.place(rng, length * count / BLOCK),
            length,
            count,
        }
    }
}

/// The runs made so far by reads, or by cold writes.
struct Runs {
    made: Vec<Run>,
    /// The chance that a run is new.
    fresh: f64,
    mean_length: f64,
}

impl Runs {
    fn next(&mut self, rng: &mut Rng, space: &mut Space) -> Run {
        if self.made.is_empty() || rng.f64() < self.fresh {
            let count = geometric(rng, BURST);
            self.made.push(space.take(rng, self.mean_length, count));
            return self.made[self.made.len() - 1];
        }
        let age = zipf(rng, self.made.len() as u64, 1.0) as usize;
        self.made[self.made.len() - 1 - age]
    }
}

/// A part of a volume's addresses, with as many requests to each block as the whole has.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Excerpt {
    /// The share of the addresses, and so of the requests and of the footprint.
    pub share: f64,
    /// If that leaves more requests than this, only so many from their middle are kept.
    pub most_requests: u64,
}

/// Generates `requests` requests. The footprint and the hot set keep their proportion to that
/// number, and the regions stay as they are.
pub fn generate(volume: Imitated, requests: Option<u64>, seed: u64) -> Result<Trace, TraceError> {
    let real = volume.statistics();
    let requests = requests.unwrap_or(real.requests);
    let scale = (requests as f64 / real.requests as f64).min(1.0);
    let space = Space::new(real.regions * REGION / BLOCK, NEIGHBOURS * scale.sqrt());
    fill(volume, space, requests, 0..requests, seed)
}

impl Excerpt {
    /// How many requests those addresses get.
    #[allow(clippy::cast_sign_loss, reason = "a share is positive")]
    pub fn requests(self, volume: Imitated) -> u64 {
        (volume.requests() as f64 * self.share).round() as u64
    }

    #[allow(clippy::cast_sign_loss, reason = "a share is positive")]
    pub fn generate(self, volume: Imitated) -> Result<Trace, TraceError> {
        let blocks = (volume.statistics().regions * REGION / BLOCK) as f64 * self.share;
        let space = Space::new((blocks as u64).max(LEAST_BLOCKS), NEIGHBOURS);
        let requests = self.requests(volume);
        let kept = requests.min(self.most_requests);
        let first = (requests - kept) / 2;
        fill(volume, space, requests, first..first + kept, 0)
    }
}

/// Generates a load of `requests` requests, and keeps some of them.
#[allow(clippy::cast_sign_loss, reason = "the statistics are positive")]
fn fill(
    volume: Imitated,
    mut space: Space,
    requests: u64,
    kept: Range<u64>,
    seed: u64,
) -> Result<Trace, TraceError> {
    let real = volume.statistics();
    let count = real.requests as f64;
    let name = format!("synthetic {}-like, seed {seed}", volume.name());
    let scale = requests as f64 / count;
    let mut stream = Stream::new(&name, seed, kept.end, count / WEEK)?;
    stream.skipped = kept.start;
    let rng = &mut Rng::with_seed(stream.rng.u64(..));
    let ((moved, written), (touched, footprint)) = (real.moved, real.distinct);
    let mut reads = Runs {
        made: Vec::new(),
        fresh: (touched - footprint) / (moved - written),
        mean_length: (moved - written) * GIB / (count * (1.0 - real.writes)),
    };
    let mut writes = Runs {
        made: Vec::new(),
        fresh: footprint / (written * (1.0 - real.hot)),
        mean_length: written * GIB / (count * real.writes),
    };
    let hottest: Vec<_> = (0..HOTTEST_BLOCKS)
        .map(|_| (space.place(rng, 1), BLOCK))
        .collect();
    let hot_offsets = (0.01 * scale * footprint * GIB / writes.mean_length).ceil() as usize;
    let hot: Vec<Run> = (0..hot_offsets)
        .map(|_| space.take(rng, writes.mean_length, 1))
        .collect();
    while stream.wants_more() {
        if rng.f64() >= real.writes {
            stream.burst(Op::Read, reads.next(rng, &mut space).requests())?;
        } else if rng.f64() >= real.hot {
            stream.burst(Op::Write, writes.next(rng, &mut space).requests())?;
        } else {
            let first = zipf(rng, hot.len() as u64, 1.0) as usize;
            let burst = hot.iter().cycle().skip(first);
            let burst = burst.take(geometric(rng, BURST) as usize);
            let burst = burst.map(|run| {
                if rng.f64() < HOTTEST_SHARE {
                    hottest[zipf(rng, HOTTEST_BLOCKS, 1.0) as usize]
                } else {
                    (run.offset, run.length)
                }
            });
            stream.burst(Op::Write, burst)?;
        }
    }
    stream.builder.finish(space.used.len() as u64 * BLOCK)
}
