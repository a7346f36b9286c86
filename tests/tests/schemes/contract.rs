//! What any array does while its drives behave.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use shingle_driver::{Array, Health, IoError, OpenOptions, Simulation};
use shingle_tests::cases::{BLOCK, Case};
use shingle_tests::model::contents;
use shingle_tests::rig::{Fate, Rig};
use shingle_tests::workload::Workload;

use crate::{bytes_written, used};

for_cases! { |_| true =>
    requests_power_cuts_and_reopens_agree_with_the_model,
    any_bytes_are_read_written_and_zeroed,
    a_full_volume_takes_overwrites_for_ever,
    a_new_volume_is_zeros_even_on_used_drives,
    requests_out_of_range_are_refused,
    read_only_sends_no_change_even_to_recover,
    stats_match_what_the_drives_count,
    readers_see_whole_blocks_while_a_writer_runs,
    a_simulation_starts_full_and_counts_alike_without_payloads,
}

fn requests_power_cuts_and_reopens_agree_with_the_model(case: Case) {
    let rig = Rig::create(case);
    let mut workload = Workload::new(&rig, &rig.open(&[]).unwrap(), 11);
    for round in 0..24 {
        let array = rig.open(&[]).unwrap();
        workload.check_all(&array).unwrap();
        if round % 3 == 0 {
            workload.run(&array, 80).unwrap();
            workload.close(&array).unwrap();
        } else {
            rig.cut_after(workload.rng.u64(..1500));
            let outcome = workload.run(&array, 200);
            assert!(outcome.is_ok() || rig.is_off(), "{outcome:?}");
        }
        rig.power_cycle(round);
        workload.model.lock().power_cut();
    }
    workload
        .scrub_finds_nothing(&rig.open(&[]).unwrap())
        .unwrap();
}

fn any_bytes_are_read_written_and_zeroed(case: Case) {
    let array = Rig::create(case).open(&[]).unwrap();
    let mut plain = vec![0; array.capacity() as usize];
    let mut rng = fastrand::Rng::with_seed(5);
    for _ in 0..300 {
        let start = rng.usize(..plain.len());
        let most = rng.choice([1, 600, 9000, 200_000]).unwrap();
        let end = (start + rng.usize(..=most)).min(plain.len());
        let part = &mut plain[start..end];
        match rng.u8(..5) {
            0 => {
                part.fill(0);
                array.zero(start as u64, part.len() as u64).unwrap();
            }
            1 | 2 => {
                rng.fill(part);
                array.write(start as u64, part).unwrap();
            }
            _ => {
                let mut read = vec![0xEE; part.len()];
                array.read(start as u64, &mut read).unwrap();
                assert!(read == part, "bytes {start}..{end}");
            }
        }
    }
    let mut all = vec![0xEE; plain.len()];
    array.read(0, &mut all).unwrap();
    assert!(all == plain);
}

fn a_full_volume_takes_overwrites_for_ever(case: Case) {
    let (rig, array, mut workload) = used(case);
    workload.fill(&array).unwrap();
    for slot in 0..=rig.case.parity {
        for write in 0..workload.blocks() {
            workload.small_write(&array).unwrap();
            if write % 300 < 100 {
                workload.flush(&array).unwrap();
            }
        }
        workload.check_all(&array).unwrap();
        assert_eq!(array.fail_member(slot).is_ok(), slot < rig.case.parity);
    }
}

fn a_new_volume_is_zeros_even_on_used_drives(case: Case) {
    let (rig, ..) = used(case);
    Array::create(&rig.disks(&[]), &rig.case.options).unwrap();
    let array = rig.open(&[]).unwrap();
    assert_eq!(
        (array.status().state, array.status().used_bytes),
        (Health::Clean, Some(0))
    );
    let mut workload = Workload::new(&rig, &array, 3);
    workload.run(&array, 30).unwrap();
    workload.check_all(&array).unwrap();
    workload.scrub_finds_nothing(&array).unwrap();
}

fn requests_out_of_range_are_refused(case: Case) {
    let array = Rig::create(case).open(&[]).unwrap();
    for offset in [array.capacity() - 1, u64::MAX] {
        assert_eq!(array.read(offset, &mut [0; 2]), Err(IoError::OutOfRange));
        assert_eq!(array.write(offset, &[0; 2]), Err(IoError::OutOfRange));
        assert_eq!(array.zero(offset, 2), Err(IoError::OutOfRange));
    }
    array.close().unwrap();
    assert_eq!(array.write(0, &[1]), Err(IoError::Closed));
}

fn read_only_sends_no_change_even_to_recover(case: Case) {
    let (rig, array, mut workload) = used(case);
    workload.run(&array, 20).unwrap();
    rig.power_cycle(1);
    workload.model.lock().power_cut();
    let disks = rig.disks(&[]);
    rig.tap(|_, _, _| Fate::PowerOff);
    let mut options = OpenOptions::default();
    options.read_only = true;
    assert_eq!(
        Array::inspect(&disks, &options).unwrap().state,
        Health::Dirty
    );
    let array = Array::open(&disks, &options).unwrap();
    workload.check_all(&array).unwrap();
    assert_eq!(array.write(0, &[1]), Err(IoError::ReadOnly));
    assert_eq!(
        (array.flush(), array.maintain(), array.close()),
        (Ok(()), Ok(false), Ok(()))
    );
    assert!(!rig.is_off());
}

fn stats_match_what_the_drives_count(case: Case) {
    let (rig, array, mut workload) = used(case);
    let before = (array.stats().member_bytes(), bytes_written(&rig));
    workload.run(&array, 200).unwrap();
    workload.flush(&array).unwrap();
    assert_eq!(
        array.stats().member_bytes() - before.0,
        bytes_written(&rig) - before.1
    );
}

fn readers_see_whole_blocks_while_a_writer_runs(case: Case) {
    let array = Array::open(&Rig::create(case).disks(&[]), &OpenOptions::default()).unwrap();
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let (mut data, mut newest) = (contents(0..40, 0), 0);
            while !done.load(Relaxed) {
                array.read(0, &mut data).unwrap();
                let version = u64::from(data[8]);
                assert!(version >= newest && data == contents(0..40, version));
                newest = version;
            }
        });
        let written = (1..60).try_for_each(|version| array.write(0, &contents(0..40, version)));
        done.store(true, Relaxed);
        written.unwrap();
    });
}

fn a_simulation_starts_full_and_counts_alike_without_payloads(mut case: Case) {
    case.options.format.take_if(|it| *it == 4);
    for drive in &mut case.drives {
        (drive.unrestricted_reads, drive.garbage_when_unwritten) = (true, false);
    }
    let counts = [false, true].map(|elide| {
        let rig = Rig::blank(case.clone());
        let mut simulation = Simulation::default();
        (simulation.full, simulation.elide_payloads) = (true, elide);
        let array = Array::simulate(&rig.disks(&[]), &case.options, simulation).unwrap();
        assert_eq!(
            array.status().used_bytes.unwrap() / BLOCK,
            array.capacity() / BLOCK
        );
        let mut workload = Workload::new(&rig, &array, 2);
        (0..1000).for_each(|_| workload.small_write(&array).unwrap());
        workload.flush(&array).unwrap();
        let counts = (array.stats(), bytes_written(&rig));
        if !elide {
            workload.check_all(&array).unwrap();
            workload.scrub_finds_nothing(&array).unwrap();
        }
        counts
    });
    assert_eq!(counts[0], counts[1]);
}
