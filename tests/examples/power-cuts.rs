//! The long power-cut run: `power-cuts [CUTS [FIRST_SEED]]` goes round all cases until it has
//! made that many cuts, and prints the counts. `CASE=log4` picks the cases whose names begin so.

use std::collections::BTreeMap;
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use shingle_tests::Verdict;
use shingle_tests::cases::NAMES;
use shingle_tests::cuts::Campaign;

fn main() -> ExitCode {
    let numbers: Result<Vec<u64>, _> = std::env::args().skip(1).map(|text| text.parse()).collect();
    let Ok(numbers) = numbers else {
        eprintln!("usage: power-cuts [CUTS [FIRST_SEED]]");
        return ExitCode::from(2);
    };
    let (wanted, first_seed) = (
        *numbers.first().unwrap_or(&100_000),
        *numbers.get(1).unwrap_or(&1000),
    );
    let (runs, table) = (
        AtomicU64::new(0),
        Mutex::new(BTreeMap::<&str, [u64; 4]>::new()),
    );
    let prefix = std::env::var("CASE").unwrap_or_default();
    let names: Vec<_> = NAMES
        .iter()
        .copied()
        .filter(|name| name.starts_with(&prefix))
        .collect();
    if names.is_empty() {
        eprintln!("no case begins with `{prefix}`");
        return ExitCode::from(2);
    }
    let work = || -> Verdict {
        while table.lock().values().map(|counts| counts[0]).sum::<u64>() < wanted {
            let run = runs.fetch_add(1, Relaxed);
            let (name, seed) = (
                names[run as usize % names.len()],
                first_seed + run / names.len() as u64,
            );
            let tally = Campaign {
                seed,
                steps: 1200,
                one_in: 30,
                sabotage: None,
            }
            .run(name)?;
            let counts = [
                tally.cuts,
                tally.cuts_in_recovery,
                tally.with_drive_loss,
                tally.with_failed_reads,
            ];
            add(table.lock().entry(name).or_default(), counts);
        }
        Ok(())
    };
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let failures: Vec<_> = std::thread::scope(|scope| {
        let workers: Vec<_> = (0..threads)
            .map(|_| scope.spawn(|| work().inspect_err(|e| eprintln!("{e}"))))
            .collect();
        workers
            .into_iter()
            .filter_map(|worker| worker.join().map_or(Some(()), |v| v.err().map(drop)))
            .collect()
    });

    println!(
        "| case | cuts | further cuts in recovery | then drives lost | then some reads failed |"
    );
    println!("|---|--:|--:|--:|--:|");
    let (table, mut total) = (table.into_inner(), [0; 4]);
    table.values().for_each(|counts| add(&mut total, *counts));
    for (name, [cuts, again, lost, failed]) in table.into_iter().chain([("all", total)]) {
        println!("| {name} | {cuts} | {again} | {lost} | {failed} |");
    }
    ExitCode::from(u8::from(!failures.is_empty()))
}

fn add(sums: &mut [u64; 4], counts: [u64; 4]) {
    sums.iter_mut()
        .zip(counts)
        .for_each(|(sum, count)| *sum += count);
}
