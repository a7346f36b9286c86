//! Synthetic loads, generated from a seed.

mod msr;

use fastrand::Rng;

pub(crate) use msr::Excerpt;
pub use msr::{Imitated, Volume};

use super::trace::{
    BLOCK, BlockSet, Builder, MAX_OFFSET, MAX_REQUEST, Op, Record, Trace, TraceError,
};
use crate::choice::choice;
use crate::size::format_size;
use crate::{Choice, Error, Result, memory};

/// The most requests in a generated load; its temporary file takes 32 bytes for each.
pub const MAX_REQUESTS: u64 = 1_000_000_000;
/// The mean rate at which the simple loads arrive under `--pace`.
const REQUESTS_A_SECOND: f64 = 100.0;
/// Seconds between the requests of one burst.
const BURST_STEP: f64 = 0.001;

choice! {
    /// The shape of a load.
    pub enum Kind {
        /// From the start of the volume to its end, and round again.
        Sequential = "sequential",
        /// Every address equally often.
        Uniform = "uniform",
        /// A few addresses often and most seldom.
        Zipf = "zipf",
        /// The published statistics of an MSR Cambridge volume; see --like.
        Msr = "msr" | "msr-like",
    }
}

/// A load to generate.
#[derive(Clone, Debug, Default)]
pub struct Workload {
    /// The shape of the load; by default uniform.
    pub kind: Option<Kind>,
    /// The volume that `msr` imitates; by default `rsrch_0`.
    pub like: Option<Volume>,
    /// The same seed gives the same load; by default 0.
    pub seed: Option<u64>,
    /// How many requests; by default twice the volume's worth; for `msr`, the real count.
    pub requests: Option<u64>,
    /// The volume's size; by default 1G.
    pub size: Option<u64>,
    /// The size of each request; by default 1M for `sequential`, otherwise 4K.
    pub request_size: Option<u64>,
    /// The share of reads, from 0 to 1; by default none.
    pub reads: Option<f64>,
    /// The mean number of requests in a burst, which is one sequential run; by default 1.
    pub run_length: Option<u32>,
    /// The exponent of `zipf`, from 0 to 4; by default 0.99.
    pub skew: Option<f64>,
}

impl Workload {
    /// Generates the load.
    pub fn generate(&self) -> Result<Trace> {
        self.generate_like(self.like.map(Imitated::from))
    }

    /// The same, with `like` in place of [`Self::like`].
    pub fn generate_like(&self, like: Option<Imitated>) -> Result<Trace> {
        let kind = self.kind.unwrap_or(Kind::Uniform);
        let simple = kind != Kind::Msr;
        for (flag, given, applies) in [
            ("--like", like.is_some(), !simple),
            ("--size", self.size.is_some(), simple),
            ("--request-size", self.request_size.is_some(), simple),
            ("--reads", self.reads.is_some(), simple),
            ("--run-length", self.run_length.is_some(), simple),
            ("--skew", self.skew.is_some(), kind == Kind::Zipf),
        ] {
            if given && !applies {
                return Err(Error::invalid(format!(
                    "{flag} does not apply to the {} load; leave it out",
                    kind.name()
                )));
            }
        }
        if simple {
            return self.generate_simple(kind);
        }
        let volume = like.unwrap_or(Imitated::Rsrch0);
        Ok(msr::generate(
            volume,
            self.requests,
            self.seed.unwrap_or(0),
        )?)
    }

    fn generate_simple(&self, kind: Kind) -> Result<Trace> {
        let size = self.size.unwrap_or(1 << 30);
        let usual = if kind == Kind::Sequential {
            1 << 20
        } else {
            BLOCK
        };
        let length = self.request_size.unwrap_or(usual);
        let skew = self.skew.unwrap_or(0.99);
        if !(1..=MAX_REQUEST).contains(&length) || !(length..=MAX_OFFSET).contains(&size) {
            return Err(Error::invalid(format!(
                "--request-size must be from 1 B to {}, and --size from one request to {}",
                format_size(MAX_REQUEST),
                format_size(MAX_OFFSET)
            )));
        }
        if !(0.0..=4.0).contains(&skew) {
            return Err(Error::invalid("--skew must be from 0 to 4"));
        }
        let slots = size / length;
        let requests = self.requests.unwrap_or(2 * slots);
        if requests > MAX_REQUESTS {
            return Err(Error::invalid(format!(
                "filling this volume twice takes more than {MAX_REQUESTS} requests; give --requests"
            )));
        }
        let run_length = f64::from(self.run_length.unwrap_or(1));
        let words = least_words(kind, size, requests, length, run_length);
        // While the table grows, the one of half its size is still there.
        memory::require(
            BlockSet::memory_for(words) / 2 * 3,
            "noting the blocks touched",
        )?;
        let seed = self.seed.unwrap_or(0);
        let name = format!("synthetic {}, seed {seed}", kind.name());
        let mut stream = Stream::new(&name, seed, requests, REQUESTS_A_SECOND)?;
        let mut slot = 0;
        while stream.wants_more() {
            let rng = &mut stream.rng;
            slot = match kind {
                Kind::Uniform => rng.u64(..slots),
                Kind::Zipf => scatter(zipf(rng, slots, skew), slots),
                _ => slot,
            };
            let is_read = rng.f64() < self.reads.unwrap_or(0.0);
            let op = if is_read { Op::Read } else { Op::Write };
            let count = geometric(rng, run_length).min(requests);
            let offsets = (slot..slot + count).map(|slot| (slot % slots * length, length));
            stream.burst(op, offsets)?;
            slot = (slot + count) % slots;
        }
        Ok(stream.builder.finish(size)?)
    }
}

/// About how many words of a [`BlockSet`] a load touches at least, so that one that is far too
/// large is refused before it is generated.
#[allow(clippy::cast_sign_loss, reason = "the counts are positive")]
fn least_words(kind: Kind, size: u64, requests: u64, length: u64, run_length: f64) -> u64 {
    let word = (BlockSet::WORD * BLOCK) as f64;
    let (words, moved) = (size as f64 / word, requests as f64 * length as f64 / word);
    match kind {
        Kind::Sequential => moved.min(words) as u64,
        Kind::Uniform => {
            (words * (1.0 - (-moved.max(requests as f64 / run_length) / words).exp())) as u64
        }
        Kind::Zipf | Kind::Msr => 0,
    }
}

/// Requests in bursts, with exponential pauses that keep a mean rate.
struct Stream {
    builder: Builder,
    rng: Rng,
    left: u64,
    /// How many of those are still to be left out, before any is kept.
    skipped: u64,
    rate: f64,
    now: f64,
}

impl Stream {
    fn new(name: &str, seed: u64, requests: u64, rate: f64) -> Result<Self, TraceError> {
        Ok(Self {
            builder: Builder::new(name)?,
            rng: Rng::with_seed(seed),
            left: requests,
            skipped: 0,
            rate,
            now: 0.0,
        })
    }

    fn wants_more(&self) -> bool {
        self.left > 0
    }

    /// Adds requests, given as offset and length in bytes, and the pause after them.
    fn burst(
        &mut self,
        op: Op,
        requests: impl Iterator<Item = (u64, u64)>,
    ) -> Result<(), TraceError> {
        let mut mean_pause = 0.0;
        for (offset, length) in requests.take(self.left as usize) {
            if self.skipped > 0 {
                self.skipped -= 1;
            } else {
                self.builder.push(Record {
                    time: self.now,
                    op,
                    offset,
                    length,
                })?;
            }
            self.left -= 1;
            self.now += BURST_STEP;
            mean_pause += 1.0 / self.rate - BURST_STEP;
        }
        self.now -= mean_pause * (1.0 - self.rng.f64()).ln();
        Ok(())
    }
}

/// Draws a count of at least 1 with the given mean.
#[allow(clippy::cast_sign_loss, reason = "both logarithms are negative")]
fn geometric(rng: &mut Rng, mean: f64) -> u64 {
    if mean <= 1.0 {
        return 1;
    }
    1 + ((1.0 - rng.f64()).ln() / (1.0 - 1.0 / mean).ln()) as u64
}

/// Draws a rank below `ranks` from the continuous form of Zipf's law.
#[allow(clippy::cast_sign_loss, reason = "the draw is at least 1")]
fn zipf(rng: &mut Rng, ranks: u64, skew: f64) -> u64 {
    let (top, power) = (ranks as f64 + 1.0, 1.0 - skew);
    let draw = if power.abs() < 1e-9 {
        top.powf(rng.f64())
    } else {
        (1.0 + rng.f64() * (top.powf(power) - 1.0)).powf(1.0 / power)
    };
    (draw as u64).clamp(1, ranks) - 1
}

/// Spreads ranks over the slots, one to one: the factor is a prime above any slot count.
fn scatter(rank: u64, slots: u64) -> u64 {
    const PRIME: u128 = 11_400_714_819_323_198_549;
    (u128::from(rank) * PRIME % u128::from(slots)) as u64
}
