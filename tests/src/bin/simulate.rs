//! Runs simulated lives. `tests/simulate` builds this, and says how to call it.

use std::collections::BTreeMap;
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use shingle_tests::simulator::{Outcome, StoryLog, World, live, shorten};

/// What is added up over all lives.
#[derive(Default)]
struct Totals {
    lives: u64,
    digest: u64,
    counts: BTreeMap<String, u64>,
    longest_waits: [Duration; 3],
    failures: BTreeMap<u64, String>,
}

impl Totals {
    fn add(&mut self, seed: u64, outcome: Outcome) {
        self.lives += 1;
        // Lives end in any order, so their digests are added.
        let digest = fastrand::Rng::with_seed(outcome.digest ^ seed).u64(..);
        self.digest = self.digest.wrapping_add(digest);
        let branches = outcome.branches.into_iter();
        let branches = branches.map(|(branch, count)| (format!("branch: {branch:?}"), count));
        for (name, count) in branches.chain(outcome.tally) {
            *self.counts.entry(name).or_default() += count;
        }
        for (longest, wait) in self.longest_waits.iter_mut().zip(outcome.longest_waits) {
            *longest = wait.max(*longest);
        }
        self.failures.extend(outcome.failure.map(|why| (seed, why)));
    }
}

fn is_set(variable: &str) -> bool {
    std::env::var_os(variable).is_some()
}

/// Runs the lives on every processor. Those before the first failure all run to their end.
fn run(first: u64, end: u64) -> Totals {
    let (next, totals, keeps_going) = (
        AtomicU64::new(first),
        Mutex::default(),
        is_set("KEEP_GOING"),
    );
    let work = || {
        let seeds = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
        for seed in seeds.take_while(|&seed| seed < end) {
            let outcome = live(&World::of(seed));
            if outcome.failure.is_some() && !keeps_going {
                next.store(end, Relaxed);
            }
            Totals::add(&mut totals.lock(), seed, outcome);
        }
    };
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| (0..threads).for_each(|_| _ = scope.spawn(work)));
    totals.into_inner()
}

/// Prints what is left of a failing life once the events that it does not need are gone.
fn explain(seed: u64) {
    let (world, outcome) = shorten(World::of(seed), live(&World::of(seed)));
    _ = log::set_logger(&StoryLog).map(|()| log::set_max_level(log::LevelFilter::Info));
    let sizes: Vec<_> = world.drives.iter().map(|it| it.size).collect();
    let (profile, parity) = (world.drives[0].profile, world.options.parity);
    eprintln!(
        "{profile:?} drives of {sizes:?} bytes, zones of {} blocks, parity {parity:?}",
        world.zone_blocks
    );
    eprintln!("{:?}", world.load);
    live(&world)
        .story
        .iter()
        .for_each(|line| eprintln!("{line}"));
    let events: Vec<_> = world.events.iter().map(|event| event.kind).collect();
    eprintln!(
        "shortened to {events:?}: {}",
        outcome.failure.unwrap_or_default()
    );
}

fn main() -> ExitCode {
    let numbers: Result<Vec<u64>, _> = std::env::args().skip(1).map(|it| it.parse()).collect();
    let range = match numbers.as_deref() {
        Ok(&[first, count]) => first
            .checked_add(count)
            .filter(|&end| end < 1 << 63)
            .map(|end| (first, end)),
        _ => None,
    };
    let Some((first, end)) = range else {
        eprintln!(
            "usage: tests/simulate FIRST COUNT, with two whole numbers whose sum is below 2^63"
        );
        return ExitCode::from(2);
    };
    let totals = run(first, end);
    if let Some((&seed, why)) = totals.failures.first_key_value()
        && !is_set("KEEP_GOING")
    {
        if !is_set("NO_STORY") {
            explain(seed);
        }
        println!("seed {seed} FAILED: {why}");
        return ExitCode::FAILURE;
    }
    totals
        .counts
        .iter()
        .for_each(|(name, count)| println!("{count:>10}  {name}"));
    let [read, change, step] = totals.longest_waits;
    println!(
        "longest virtual waits: a read {read:.1?}, a change or flush {change:.1?}, a command's step {step:.1?}"
    );
    totals
        .failures
        .iter()
        .for_each(|(seed, why)| println!("seed {seed} FAILED: {why}"));
    let failed = totals.failures.len() as u64;
    println!("{} passed, {failed} failed", totals.lives - failed);
    println!("digest {:016x}", totals.digest);
    ExitCode::from(u8::from(failed > 0))
}
