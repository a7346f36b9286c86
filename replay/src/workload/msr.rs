//! Loads with the published statistics of MSR Cambridge volumes (Narayanan et al., FAST '08).
//!
//! The statistics fix how much is read and written, and how widely. They say nothing of order,
//! so that part is this generator's assumption: a burst reads a sequential run, writes one, or
//! writes hot offsets; and a run that is not new repeats an earlier one, the recent ones most.
//! New runs lie in clusters that are scattered over all the regions, and a few blocks are far
//! hotter than the rest, as a file system's superblock and the head of its log are.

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

impl Volume {
    fn statistics(self) -> Statistics {
        let (requests, writes, hot, regions, moved, distinct) = match self {
            Self::Hm0 => (3_993_316, 0.644, 0.70, 45, (30.4, 20.5), (2.33, 1.6)),
            Self::Mds0 => (1_211_034, 0.881, 0.81, 19, (10.6, 7.4), (3.12, 0.3)),
            Self::Rsrch0 => (1_433_655, 0.906, 0.77, 59, (12.2, 10.8), (0.36, 0.3)),
            Self::Stg0 => (2_030_915, 0.848, 0.73, 30, (22.4, 15.1), (6.37, 0.4)),
            Self::Ts0 => (1_801_734, 0.824, 0.77, 47, (15.5, 11.3), (0.91, 0.54)),
            Self::Usr0 => (2_237_889, 0.596, 0.71, 34, (48.4, 13.1), (2.47, 0.65)),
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
    /// The block after the last one handed out.
    next: u64,
    clusters: u64,
    /// The mean number of runs in a cluster.
    neighbours: f64,
}

impl Space {
    const REGION_BLOCKS: u64 = REGION / BLOCK;

    fn new(regions: u64, neighbours: f64) -> Self {
        Self {
            used: vec![false; (regions * Self::REGION_BLOCKS) as usize],
            next: 0,
            clusters: 0,
            neighbours,
        }
    }

    /// Takes some blocks, no more than a region has, and returns their offset.
    fn place(&mut self, rng: &mut Rng, blocks: u64) -> u64 {
        let at = |start: u64| start as usize..(start + blocks) as usize;
        let regions = self.used.len() as u64 / Self::REGION_BLOCKS;
        let mut moves_on = rng.f64() * self.neighbours < 1.0;
        for _ in 0..TRIES {
            let place = self.used.get(at(self.next));
            if !moves_on && place.is_some_and(|place| !place.contains(&true)) {
                break;
            }
            let region = self.clusters % regions * Self::REGION_BLOCKS;
            self.next = region + rng.u64(..=Self::REGION_BLOCKS - blocks);
            (self.clusters, moves_on) = (self.clusters + 1, false);
        }
        self.used[at(self.next)].fill(true);
        self.next += blocks;
        (self.next - blocks) * BLOCK
    }

    fn take(&mut self, rng: &mut Rng, mean_length: f64, count: u64) -> Run {
        let length = geometric(rng, mean_length / BLOCK as f64) * BLOCK;
        let count = count.min(REGION / length);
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

/// Generates `requests` requests. The footprint and the hot set keep their proportion to that
/// number, and the regions stay as they are.
#[allow(clippy::cast_sign_loss, reason = "the statistics are positive")]
pub fn generate(volume: Volume, requests: Option<u64>, seed: u64) -> Result<Trace, TraceError> {
    let real = volume.statistics();
    let count = real.requests as f64;
    let name = format!("synthetic {}-like, seed {seed}", volume.name());
    let requests = requests.unwrap_or(real.requests);
    let scale = requests as f64 / count;
    let mut stream = Stream::new(&name, seed, requests, count / WEEK)?;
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
    let mut space = Space::new(real.regions, NEIGHBOURS * scale.min(1.0).sqrt());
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
    stream.builder.finish(real.regions * REGION)
}
