//! Mechanisms of the papers that show only on SSDs, or in time.

use std::time::Duration;

use fastrand::Rng;
use shingle_driver::{Array, CreateOptions, Disk, OpenOptions};
use shingle_emulator::{Config, Emulator, Profile};
use shingle_replay::progress::Silent;
use shingle_replay::results::Settings;
use shingle_replay::rig::{Design, Tuning};
use shingle_replay::run::emulate;
use shingle_replay::workload::{Kind, Workload};

const BLOCK: usize = 4096;

fn drives(profile: Profile, count: usize, size: u64) -> (Vec<Emulator>, Vec<Disk>) {
    let mut config = Config::new(profile);
    (config.size, config.garbage_when_unwritten) = (size, true);
    let drives: Vec<_> = (0..count)
        .map(|_| Emulator::in_memory(&config).unwrap())
        .collect();
    let disks = disks_of(&drives);
    (drives, disks)
}

fn disks_of(drives: &[Emulator]) -> Vec<Disk> {
    drives
        .iter()
        .map(|drive| Disk::new("drive", drive.drive().unwrap()))
        .collect()
}

fn open(disks: &[Disk]) -> Array {
    let mut options = OpenOptions::default();
    options.serial = true;
    Array::open(disks, &options).unwrap()
}

fn ha_raid(disks: &[Disk], window_period: u64) -> Array {
    let mut options = CreateOptions::default();
    (options.scheme, options.parity) = ("ha-raid".parse().ok(), Some(0));
    (options.hot_threshold, options.window_period) = (Some(3), Some(window_period));
    Array::create(disks, &options).unwrap();
    open(disks)
}

#[test]
fn ha_raid_without_parity_sends_each_block_to_a_disk_of_its_kind_at_once() {
    let (drives, disks) = drives(Profile::Ssd, 4, 64 << 20);
    let array = ha_raid(&disks, 1000);
    array.write(1 << 20, &[1; BLOCK]).unwrap();
    drives.iter().for_each(Emulator::reset_counters);
    // The third write of a block is the first that finds it hot.
    (0..8).for_each(|_| array.write(0, &[2; BLOCK]).unwrap());
    let writes: Vec<_> = drives
        .iter()
        .map(|drive| drive.counters().writes())
        .collect();
    assert_eq!(writes, [1, 1, 3, 3]);
}

#[test]
fn ha_raid_with_uneven_columns_keeps_a_full_volume_through_cleaning_and_power_cuts() {
    let stamp = |block: usize, version: u32| {
        [block as u32, version]
            .repeat(BLOCK / 8)
            .into_iter()
            .flat_map(u32::to_le_bytes)
    };
    for (seed, window_period) in [(1, 7), (2, u64::MAX)] {
        let (drives, disks) = drives(Profile::Ssd, 4, 2 << 20);
        let (mut array, mut rng) = (ha_raid(&disks, window_period), Rng::with_seed(seed));
        let blocks = array.capacity() as usize / BLOCK;
        // For each block, the versions that it may hold. The last is the newest.
        let mut versions = vec![vec![0]; blocks];
        array
            .write(
                0,
                &(0..blocks)
                    .flat_map(|block| stamp(block, 0))
                    .collect::<Vec<_>>(),
            )
            .unwrap();
        array.flush().unwrap();
        let mut has_cleaned = false;
        for version in 1..=1500 {
            let spread = if rng.bool() { 20 } else { blocks };
            let first = rng.usize(..spread);
            let written = first..blocks.min(first + rng.usize(1..12));
            let data: Vec<_> = written
                .clone()
                .flat_map(|block| stamp(block, version))
                .collect();
            array.write((first * BLOCK) as u64, &data).unwrap();
            versions[written]
                .iter_mut()
                .for_each(|all| all.push(version));
            let cuts = version % 150 == 0;
            if cuts {
                has_cleaned |= array.stats().gc_bytes > 0;
                drop(array);
                drives.iter().for_each(|drive| drive.power_cut(rng.u64(..)));
                array = open(&disks_of(&drives));
            } else if rng.u8(..40) == 0 {
                array.flush().unwrap();
                versions
                    .iter_mut()
                    .for_each(|all| drop(all.drain(..all.len() - 1)));
            }
            if version % 75 == 0 {
                let mut volume = vec![0; blocks * BLOCK];
                array.read(0, &mut volume).unwrap();
                for (block, (data, all)) in volume.chunks(BLOCK).zip(&mut versions).enumerate() {
                    let found = u32::from_le_bytes(data[4..8].try_into().unwrap());
                    let allowed = if cuts {
                        &all[..]
                    } else {
                        &all[all.len() - 1..]
                    };
                    assert!(allowed.contains(&found) && data[..4] == (block as u32).to_le_bytes());
                    if cuts {
                        *all = vec![found];
                    }
                }
            }
        }
        let scrub = array
            .scrub(&<_>::default(), |_| std::ops::ControlFlow::Continue(()))
            .unwrap();
        assert_eq!(scrub.errors_found, 0);
        assert!(has_cleaned);
    }
}

#[test]
fn a_stream_does_not_wait_for_the_next_group_to_spin_up() {
    let workload = Workload {
        kind: Some(Kind::Sequential),
        size: Some(2 << 30),
        requests: Some(2048),
        ..Workload::default()
    };
    let trace = workload.generate().unwrap();
    for scheme in ["s-raid4", "ls-raid4", "ls-raid5"] {
        let mut design = Design::new(
            scheme.parse().unwrap(),
            5,
            Tuning::default(),
            trace.summary(),
            1,
        )
        .unwrap();
        design.empty = true;
        let run = |pace| {
            emulate(
                &design,
                &trace,
                &Settings {
                    pace,
                    ..Settings::default()
                },
                &Silent,
            )
            .unwrap()
        };
        // The paced load comes faster than S-RAID writes.
        for result in [run(false), run(scheme != "s-raid4")] {
            assert!(
                result.latency_ms.max < 1000.0,
                "{scheme}: {:?}",
                result.latency_ms
            );
        }
    }
}

#[test]
fn a_served_stream_wakes_the_next_group_from_another_thread() {
    let (drives, disks) = drives(Profile::Cmr, 5, 64 << 20);
    let mut options = CreateOptions::default();
    options.scheme = "ls-raid4".parse().ok();
    Array::create(&disks, &options).unwrap();
    let (array, data) = (
        Array::open(&disks, &OpenOptions::default()).unwrap(),
        vec![1; 1 << 20],
    );
    // Writes that are no stream let the second group fall asleep.
    (0..16).for_each(|_| array.write(1 << 20, &data).unwrap());
    assert!(drives[2].counters().asleep);
    drives[2].reset_counters();
    (2..100).for_each(|place| array.write(place << 20, &data).unwrap());
    drop(array);
    let counters = drives[2].counters();
    assert_eq!((counters.asleep, counters.writes()), (false, 0));
    assert!(counters.busy < Duration::from_secs(1));
}
