//! Whole lives of a `log` array, each decided by one seed. `docs/testing.md` says what is covered.
//!
//! A [`World`] gives the drives, the load and a list of events. A `Life` plays them while
//! clients check every answer against a model. It then follows the array's own advice, and
//! requires a full recovery.

mod advice;
mod changes;
mod clients;
mod commands;
mod copies;
mod ending;
mod harm;
mod host;
mod labels;
mod life;
mod model;
mod server;
mod shelf;
mod world;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::Duration;

use shingle_driver::simulator::{self, Branch, take_marks};
pub use world::{Event, World};

/// What one life came to.
#[derive(Debug, Default)]
pub struct Outcome {
    /// The promise that was broken, if any.
    pub failure: Option<String>,
    /// Of every command that a drive got, and its time.
    pub digest: u64,
    /// What happened, a line for each thing.
    pub story: Vec<String>,
    pub branches: BTreeMap<Branch, u64>,
    /// How often each kind of event took place.
    pub tally: BTreeMap<String, u64>,
    /// Of a read, of any other request, and of a step of a command.
    pub longest_waits: [Duration; 3],
}

thread_local! {
    static OUTCOME: RefCell<Outcome> = RefCell::default();
}

fn tell(what: impl Display) {
    let line = format!("{:9.3} s  {what}", simulator::now().as_secs_f64());
    OUTCOME.with_borrow_mut(|it| it.story.push(line));
}

fn count(what: impl Display) {
    OUTCOME.with_borrow_mut(|it| *it.tally.entry(what.to_string()).or_default() += 1);
}

/// Ends the life with a broken promise.
fn fail(why: impl Display) -> ! {
    OUTCOME.with_borrow_mut(|it| it.failure = Some(why.to_string()));
    simulator::abort()
}

/// Puts the driver's log into the story.
pub struct StoryLog;

impl log::Log for StoryLog {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &log::Record<'_>) {
        tell(format_args!("    ({})", record.args()));
    }

    fn flush(&self) {}
}

/// Plays a world's events, on a thread of its own since a failure leaves that unfit for more.
pub fn live(world: &World) -> Outcome {
    let world = world.clone();
    let run = move || {
        let stopped = simulator::run(world.schedule, || life::Life::new(world).live()).err();
        let mut outcome = OUTCOME.take();
        outcome.failure = outcome.failure.or(stopped.map(|why| why.to_string()));
        outcome.branches = take_marks();
        outcome
    };
    std::thread::spawn(run).join().unwrap()
}

/// Leaves out events for as long as the life still fails in the same way, but for its numbers.
pub fn shorten(mut world: World, mut outcome: Outcome) -> (World, Outcome) {
    let kind = |outcome: &Outcome| outcome.failure.as_deref().map(kind_of_failure);
    for size in [8, 4, 2, 1, 1] {
        let mut end = world.events.len();
        while end > 0 {
            let (mut shorter, start) = (world.clone(), end.saturating_sub(size));
            shorter.events.drain(start..end);
            let other = live(&shorter);
            if kind(&other) == kind(&outcome) {
                (world, outcome) = (shorter, other);
            }
            end = start;
        }
    }
    (world, outcome)
}

/// The first words of a failure, without its numbers.
pub fn kind_of_failure(failure: &str) -> String {
    let words = failure.chars().filter(|it| !it.is_ascii_digit());
    words.take(48).collect()
}

/// What may take only so long.
#[derive(Clone, Copy, Debug)]
enum Wait {
    Read,
    /// A change or flush, which may have to wait for room.
    Change,
    /// From one report of a scrub, rebuild or reshape to the next.
    Step,
}

impl Wait {
    fn limit(self) -> Duration {
        Duration::from_secs(match self {
            Self::Read => 60,
            Self::Change => 300,
            Self::Step => 120,
        })
    }
}

fn note_wait(kind: Wait, since: Duration) {
    let waited = simulator::now().saturating_sub(since);
    if waited > kind.limit() {
        fail(format_args!("waiting: a {kind:?} took {waited:.0?}"));
    }
    OUTCOME.with_borrow_mut(|it| {
        let longest = &mut it.longest_waits[kind as usize];
        *longest = waited.max(*longest);
    });
}
