//! One contract, held against every scheme.
// Every check takes its case by value, whether or not it uses it up.
#![allow(clippy::needless_pass_by_value)]

/// Makes a test of each named function, which runs it on every case that passes the filter.
macro_rules! for_cases {
    ($filter:expr => $($check:ident),* $(,)?) => {$(
        mod $check {
            #[test]
            fn in_every_case() {
                crate::run_cases($filter, super::$check);
            }
        }
    )*};
}

mod contract;
mod cuts;
mod damage;
mod fixtures;
mod log;
mod members;
mod overlap;
mod sizes;
mod streams;
mod stumbles;
mod sync_log;
mod traffic;
mod upkeep;

use parking_lot::Mutex;
use shingle_driver::{Array, ScrubOptions, ScrubReport};
use shingle_tests::cases::Case;
use shingle_tests::rig::Rig;
use shingle_tests::workload::Workload;

/// An open array whose volume has been filled, worked on and flushed.
fn used(case: Case) -> (Rig, Array, Workload) {
    let rig = Rig::create(case);
    let array = rig.open(&[]).unwrap();
    let mut workload = Workload::new(&rig, &array, 7);
    workload.fill(&array).unwrap();
    workload.run(&array, 150).unwrap();
    workload.flush(&array).unwrap();
    (rig, array, workload)
}

fn scrub(array: &Array) -> ScrubReport {
    array
        .scrub(&ScrubOptions::default(), |_| {
            std::ops::ControlFlow::Continue(())
        })
        .unwrap()
}

fn bytes_written(rig: &Rig) -> u64 {
    rig.emulators()
        .iter()
        .map(|drive| drive.counters().bytes_written())
        .sum()
}

fn run_cases(filter: fn(&Case) -> bool, check: fn(Case)) {
    // `CASE=log4` picks those whose names begin so.
    let prefix = std::env::var("CASE").unwrap_or_default();
    let cases = shingle_tests::cases::NAMES
        .iter()
        .filter(|name| name.starts_with(&prefix))
        .map(|name| Case::named(name))
        .filter(filter);
    let fails = |case: &Case| std::panic::catch_unwind(|| check(case.clone())).is_err();
    // Two at a time, so that the longest test does not run on alone.
    let (cases, outcomes) = (Mutex::new(cases), Mutex::new(Vec::new()));
    let work = || {
        for case in std::iter::from_fn(|| cases.lock().next()) {
            let outcome = (fails(&case), case.name);
            outcomes.lock().push(outcome);
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(work);
        work();
    });
    let outcomes = outcomes.into_inner();
    let failed: Vec<_> = outcomes
        .iter()
        .filter(|(failed, _)| *failed)
        .map(|(_, name)| name)
        .collect();
    assert!(
        (!outcomes.is_empty() || !prefix.is_empty()) && failed.is_empty(),
        "failed: {failed:?}"
    );
}
