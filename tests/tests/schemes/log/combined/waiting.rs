//! Steps of background work are short, and clients do not queue behind them.

use std::ops::ControlFlow;
use std::time::Duration;

use shingle_driver::{Array, BLOCK_SIZE, ScrubOptions};
use shingle_emulator::{Emulator, Fault};
use shingle_tests::cases::BLOCK;
use shingle_tests::model::contents;
use shingle_tests::rig::Rig;
use shingle_tests::workload::Workload;

use super::{Shape, columns, dump, inject, segments};
use crate::scrub;

/// Corrupts all but the headers of the stripes of full height, on two drives.
fn lose_data(rig: &Rig, shape: Shape) {
    for segment in segments(&dump(rig), "data") {
        for &(drive, zone) in columns(&segment).iter().filter(|(drive, _)| *drive < 2) {
            let start = zone * shape.zone_blocks;
            inject(rig, drive, start + 1..start + shape.zone_blocks - 1, true);
        }
    }
}

#[test]
fn a_resumed_scrub_does_not_read_lost_ranges_again_block_by_block() {
    let shape = Shape::of(3, 1);
    let (rig, array, mut workload) = shape.empty();
    workload.fill(&array).unwrap();
    workload.close(&array).unwrap();
    lose_data(&rig, shape);
    let (array, options) = (rig.open(&[]).unwrap(), ScrubOptions::default());
    let stop = |is_due| {
        if is_due {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    };
    assert!(
        !array
            .scrub(&options, |it| stop(it.fraction > 0.9))
            .unwrap()
            .complete
    );
    let read = || {
        (0..3)
            .map(|it| rig.emulator(it).counters().bytes_read)
            .sum::<u64>()
    };
    let (mut before, mut most) = (read(), 0);
    let report = array.scrub(&options, |_| {
        most = (read() - std::mem::replace(&mut before, read())).max(most);
        ControlFlow::Continue(())
    });
    let lost: u64 = report
        .unwrap()
        .suspect_ranges
        .iter()
        .map(|it| it.end - it.start)
        .sum();
    assert!(
        lost > array.capacity() / 2 && most < lost / 2,
        "{most} {lost}"
    );

    (0..2).for_each(|drive| rig.emulator(drive).clear_faults().unwrap());
    scrub(&array);
    assert_reached!(LostMarkCleared);
    workload.model.lock().may_lose = true;
    workload.check_all(&array).unwrap();
    let named = array
        .status()
        .lost_ranges
        .into_iter()
        .map(|it| (it.end - it.start) / BLOCK);
    assert_eq!(named.sum::<u64>(), workload.model.lock().lost());
}

#[test]
fn a_read_beyond_parity_does_not_try_the_rest_of_its_stripe() {
    let shape = Shape {
        zone_blocks: 256,
        zones: 40,
        ..Shape::of(3, 1)
    };
    let (rig, array, mut workload) = shape.empty();
    workload.write(&array, 0..2000).unwrap();
    workload.close(&array).unwrap();
    for segment in segments(&dump(&rig), "data") {
        for (drive, zone) in columns(&segment) {
            let start = zone * shape.zone_blocks;
            inject(&rig, drive, start + 1..start + 128, false);
        }
    }
    let array = rig.open(&[]).unwrap();
    let commands = || {
        (0..3)
            .map(|it| rig.emulator(it).counters().commands)
            .sum::<u64>()
    };
    // The first read also has the loss recorded.
    assert!(array.read(0, &mut [0; BLOCK_SIZE]).is_err());
    let before = commands();
    assert!(array.read(0, &mut [0; BLOCK_SIZE]).is_err());
    assert!(commands() - before < 40, "{}", commands() - before);
    // Nor is each block of a long read tried more than once on each drive.
    let before = commands();
    assert!(array.read(0, &mut vec![0; 100 * BLOCK_SIZE]).is_err());
    assert!(commands() - before < 400, "{}", commands() - before);
}

#[test]
fn lost_ranges_that_are_too_many_for_a_manifest_take_in_no_holes() {
    let shape = Shape::of(3, 1);
    let (rig, array, workload) = shape.empty();
    let written: Vec<_> = (0..workload.blocks()).step_by(4).collect();
    for &block in &written {
        array
            .write(block * BLOCK, &contents(block..block + 1, 1))
            .unwrap();
    }
    array.close().unwrap();
    lose_data(&rig, shape);
    let array = rig.open(&[]).unwrap();
    scrub(&array);
    let named = array.status().lost_ranges;
    assert!(named.len() > written.len() / 2 && named.iter().all(|it| it.end - it.start == BLOCK));
    array.close().unwrap();
    let status = Array::inspect(&rig.disks(&[]), &<_>::default()).unwrap();
    assert_reached!(JoinedLossesSplit);
    assert!(named.iter().all(|it| status.lost_ranges.contains(it)));
    assert!(
        status
            .lost_ranges
            .iter()
            .all(|it| it.end - it.start == BLOCK)
    );
}

#[test]
fn a_command_that_waits_for_a_step_of_a_scrub_keeps_no_client_waiting() {
    let shape = Shape::of(4, 2);
    let (rig, array, mut workload) = shape.empty();
    workload.write(&array, 0..600).unwrap();
    array.fail_member(3).unwrap();
    let new = rig.add(&shape.drive());
    let (array, slow) = (&array, rig.emulator(0));
    std::thread::scope(|scope| {
        let (began, has_begun) = std::sync::mpsc::channel();
        let mut hang = Some(move || {
            slow.inject(Fault::Slow(Duration::from_secs(5))).unwrap();
            began.send(slow.counters().commands).unwrap();
        });
        let scrub = scope.spawn(move || {
            array.scrub(&ScrubOptions::default(), |_| {
                hang.take().inspect(|hang| hang());
                ControlFlow::Continue(())
            })
        });
        let (before, slow) = (has_begun.recv().unwrap(), rig.emulator(0));
        // Once the slow drive has a command, the scrub is in its next step.
        while slow.counters().commands == before {
            std::thread::yield_now();
        }
        let rebuild = scope.spawn(|| array.begin_rebuild(rig.disk(new).unwrap()));
        // A hole needs no drive. Had a read queued, it would return only after the rebuild began.
        for _ in 0..50 {
            std::thread::sleep(Duration::from_millis(10));
            array
                .read(array.capacity() - BLOCK, &mut [0; BLOCK_SIZE])
                .unwrap();
        }
        let is_waiting = !rebuild.is_finished() && !scrub.is_finished();
        rig.emulator(0).clear_faults().unwrap();
        assert!(is_waiting);
        rebuild.join().unwrap().unwrap();
        assert!(scrub.join().unwrap().unwrap().complete);
    });
}

#[test]
fn a_cold_read_takes_its_checksums_from_the_nearer_header_or_else_from_its_own() {
    let shape = Shape {
        zone_blocks: 1024,
        ..Shape::of(3, 1)
    };
    let (rig, array, mut workload) = shape.empty();
    workload.write(&array, 0..4 * 254).unwrap();
    array.close().unwrap();
    let cold_read = |rig: &Rig, workload: &mut Workload, block| {
        let array = rig.open(&[]).unwrap();
        workload.check(&array, 1000..1001).unwrap();
        rig.emulators().iter().for_each(Emulator::reset_counters);
        workload.check(&array, block..block + 1).unwrap();
        let counters = rig.emulators().into_iter().map(|it| it.counters());
        counters.fold((0, 0), |(reads, blocks), it| {
            (reads + it.reads, blocks + it.bytes_read / BLOCK)
        })
    };
    assert_eq!(cold_read(&rig, &mut workload, 6), (1, 8));
    assert_eq!(cold_read(&rig, &mut workload, 120), (1, 8));
    assert_reached!(ChecksumsFromBelow);

    let is_full = |it: &serde_json::Value| it["live_blocks"].as_u64() > Some(500);
    let segment = segments(&dump(&rig), "data")
        .into_iter()
        .find(is_full)
        .unwrap();
    let (drive, zone) = columns(&segment)[0];
    inject(&rig, drive, zone * 1024 + 128..zone * 1024 + 129, true);
    assert_eq!(cold_read(&rig, &mut workload, 120).1, 8 + 122);
    assert_reached!(OwnHeaderReadAfterAll);
}
