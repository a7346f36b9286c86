//! The engine's own threads, on drives that are paced at a twentieth of a disk's times.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use shingle_driver::{Array, Health};
use shingle_emulator::Fault;
use shingle_tests::cases::{BLOCK, Case};
use shingle_tests::model::contents;
use shingle_tests::rig::Rig;
use shingle_tests::workload::Workload;

use crate::scrub;

/// Zones of 512 KiB.
fn paced(width: usize, parity: usize) -> Rig {
    let mut case = Case::named("log4");
    let mut config = case.drives[0].clone();
    (config.zone_size, config.size) = (Some(128 * BLOCK), 40 * 128 * BLOCK);
    config.pace = Some(0.05);
    (case.drives, case.parity, case.options.parity) = (vec![config; width], parity, Some(parity));
    Rig::create(case)
}

fn open(rig: &Rig) -> Array {
    Array::open(&rig.disks(&[]), &<_>::default()).unwrap()
}

fn version_of(block: u64, data: &[u8]) -> u64 {
    let version = u64::from_le_bytes(data[8..16].try_into().unwrap());
    assert!(
        data == contents(block..block + 1, version),
        "block {block} holds garbage"
    );
    version
}

#[test]
fn flushed_writes_of_many_threads_outlive_a_dying_drive_and_a_power_cut() {
    const THREADS: u64 = 3;
    for (width, parity) in [(3, 1), (5, 1), (7, 2)] {
        let rig = paced(width, parity);
        let array = open(&rig);
        let blocks = array.capacity() / BLOCK;
        array
            .write(0, &contents(0..blocks, 1))
            .and(array.flush())
            .unwrap();
        let flushed: Vec<_> = (0..blocks).map(|_| AtomicU64::new(1)).collect();
        let client = |thread: u64| {
            let (mut rng, mut waiting) = (fastrand::Rng::with_seed(thread), Vec::new());
            for version in 2.. {
                let start = thread * (blocks / THREADS) + rng.u64(..blocks / THREADS - 40);
                let most = if rng.bool() { 2 } else { 40 };
                let range = start..start + rng.u64(1..=most);
                let mut data = contents(range.clone(), version);
                let mut outcome = array
                    .write(start * BLOCK, &data)
                    .and_then(|()| array.read(start * BLOCK, &mut data));
                assert!(outcome.is_err() || data == contents(range.clone(), version));
                waiting.push((range, version));
                if rng.u8(..3) == 0 {
                    outcome = outcome.and_then(|()| array.flush());
                    for (range, version) in waiting.drain(..).filter(|_| outcome.is_ok()) {
                        range.for_each(|block| flushed[block as usize].store(version, SeqCst));
                    }
                }
                if let Err(error) = outcome {
                    return assert!(rig.is_off(), "{error}");
                }
            }
        };
        std::thread::scope(|scope| {
            let clients: Vec<_> = (0..THREADS)
                .map(|thread| scope.spawn(move || client(thread)))
                .collect();
            let wait_for = |collections| {
                while array.stats().collections < collections
                    && !clients
                        .iter()
                        .any(std::thread::ScopedJoinHandle::is_finished)
                {
                    std::thread::sleep(Duration::from_millis(5));
                }
            };
            wait_for(4);
            rig.emulator(1).inject(Fault::Dead).unwrap();
            wait_for(10);
            rig.cut_after(7);
        });
        drop(array);
        rig.power_cycle(width as u64);
        let array = open(&rig);
        assert_eq!(array.status().state, Health::Degraded);
        let mut data = contents(0..blocks, 0);
        array.read(0, &mut data).unwrap();
        for (block, data) in (0..).zip(data.chunks(BLOCK as usize)) {
            assert!(
                version_of(block, data) >= flushed[block as usize].load(SeqCst),
                "{width} drives, block {block}"
            );
        }
        assert_eq!(scrub(&array).errors_found, 0);
    }
}

#[test]
fn reading_ahead_never_returns_what_has_been_overwritten() {
    let rig = paced(5, 1);
    let array = open(&rig);
    let mut workload = Workload::new(&rig, &array, 1);
    workload
        .write(&array, 0..3000)
        .and(workload.flush(&array))
        .unwrap();
    let reads = || {
        rig.emulators()
            .iter()
            .map(|drive| drive.counters().bytes_read)
            .sum::<u64>()
    };
    for start in (0..2000).step_by(8) {
        if start % 200 == 0 {
            workload.write(&array, start + 20..start + 23).unwrap();
            workload.zero(&array, start + 50..start + 51).unwrap();
        }
        workload.check(&array, start..start + 8).unwrap();
    }
    drop(array);
    assert!(reads() >= 1950 * BLOCK);
}

#[test]
fn a_flush_that_waits_for_a_drive_holds_up_no_write_read_or_status() {
    let rig = paced(5, 1);
    let array = open(&rig);
    array
        .write(0, &contents(0..200, 1))
        .and(array.flush())
        .unwrap();
    let drives = rig.emulators();
    drives[0]
        .inject(Fault::Slow(Duration::from_secs(25)))
        .unwrap();
    array.write(0, &contents(0..100, 2)).unwrap();
    let before = drives[1].counters().writes();
    std::thread::scope(|scope| {
        let flush = scope.spawn(|| array.flush());
        while drives[1].counters().writes() == before && !flush.is_finished() {
            std::thread::yield_now();
        }
        let mut data = contents(300..310, 3);
        array.write(300 * BLOCK, &data).unwrap();
        array.read(0, &mut data).unwrap();
        assert!(data == contents(0..10, 2) && array.status().state == Health::Clean);
        assert!(!flush.is_finished());
        drives[0].clear_faults().unwrap();
        flush.join().unwrap().unwrap();
    });
}
