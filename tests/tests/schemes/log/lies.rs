//! One write of a seeded workload is lost, misdirected or corrupted, on instant toy drives.

use shingle_driver::Health;
use shingle_emulator::{Fault, Mishap};
use shingle_tests::Verdict;
use shingle_tests::cases::Case;
use shingle_tests::rig::Rig;
use shingle_tests::workload::Workload;

use crate::{scrub, used};

for_cases! { shingle_tests::cases::Case::is_elastic => no_single_lie_returns_old_or_wrong_data }

const STEPS: usize = 40;

/// By default each write meets one kind of lie, and on wide arrays only some do. `ALL_LIES=1` tries
/// every kind on every write.
fn no_single_lie_returns_old_or_wrong_data(case: Case) {
    let (before, array, mut workload) = used(case);
    workload.close(&array).unwrap();
    let honest = before.fork();
    honest
        .emulators()
        .iter()
        .for_each(shingle_emulator::Emulator::reset_counters);
    work(&honest, &mut copy(&workload)).unwrap();
    let (all, mut tried) = (std::env::var_os("ALL_LIES").is_some(), 0);
    for (drive, emulator) in honest.emulators().iter().enumerate() {
        let step = if all { 1 } else { honest.count() };
        for write in (drive % step..emulator.counters().writes() as usize).step_by(step) {
            let block = honest.sectors(drive).cast_signed();
            let mishaps = [
                Mishap::Lost,
                Mishap::Ignored,
                Mishap::Corrupted,
                Mishap::Shifted(-block * (1 + i64::from(write as u32) % 40)),
                Mishap::Shifted(block * (1 + i64::from(write as u32) % 200)),
            ];
            let kinds = if all { 0..5 } else { tried % 5..tried % 5 + 1 };
            for &mishap in &mishaps[kinds] {
                let rig = before.fork();
                rig.emulator(drive)
                    .inject(Fault::one_write(write as u32, mishap))
                    .unwrap();
                let verdict = survive(&rig, copy(&workload), drive, tried % 2 == 0);
                verdict.unwrap_or_else(|error| {
                    panic!("write {write} of drive {drive} {mishap}: {error}")
                });
                tried += 1;
            }
        }
    }
    println!("{}: {tried} lies", before.case.name);
    assert!(tried > 50, "{tried}");
}

fn copy(workload: &Workload) -> Workload {
    Workload::resume(workload.model.lock().clone(), 5)
}

/// Ends with a flush and no checkpoint, so that the last stripes have to be found again.
fn work(rig: &Rig, workload: &mut Workload) -> Verdict {
    let array = rig.open(&[]).map_err(|error| error.to_string())?;
    workload.run(&array, STEPS)?;
    workload.flush(&array)?;
    workload.small_write(&array)?;
    workload.flush(&array)
}

fn survive(rig: &Rig, mut workload: Workload, liar: usize, reads_first: bool) -> Verdict {
    work(rig, &mut workload)?;
    rig.emulator(liar).clear_faults().unwrap();
    rig.power_cycle(1);
    let array = rig.open(&[]).map_err(|error| error.to_string())?;
    if reads_first {
        workload.check_all(&array)?;
    }
    let report = scrub(&array);
    assert_eq!(report.errors_found, report.errors_repaired);
    assert_eq!(array.status().state, Health::Clean);
    workload.check_all(&array)?;
    workload.close(&array)?;
    // The scrub has restored full redundancy.
    let others = (1..=rig.case.parity).map(|after| (liar + after) % rig.count());
    workload.check_all(
        &rig.open(&others.collect::<Vec<_>>())
            .map_err(|error| error.to_string())?,
    )
}
