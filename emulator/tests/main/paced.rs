//! Drives that take real time. A busy machine only adds time, so these set lower bounds alone; the
//! times themselves are tested beside the arm, on a virtual clock.

use std::time::{Duration, Instant};

use shingle_emulator::{Emulator, Profile};
use zbc_sys::Access;

use crate::{Rig, blocks, tiny};

/// A 7200 rpm disk waits half a turn, 4.17 ms, after each seek.
const HALF_TURN: Duration = Duration::from_millis(4);

fn timed(work: impl FnOnce()) -> Duration {
    let start = Instant::now();
    work();
    start.elapsed()
}

#[test]
fn an_image_does_not_forget_that_it_is_paced() {
    let folder = tempfile::tempdir().unwrap();
    let (path, mut config) = (folder.path().join("d"), tiny(Profile::HmSmr));
    config.pace = Some(2.5);
    drop(Emulator::create(&path, &config).unwrap());
    let rig = Rig::on(Emulator::open(&path, Access::Exclusive).unwrap());
    assert_eq!(rig.emulator.config().pace, Some(2.5));
    let time = timed(|| {
        for block in 0..4 {
            rig.write(2, block, &[1]).unwrap();
            rig.drive.flush().unwrap();
        }
    });
    assert!(time >= 10 * HALF_TURN);
}

#[test]
fn many_threads_share_one_arm_and_none_is_forgotten() {
    let rig = Rig::new(&tiny(Profile::HmSmr));
    rig.emulator.set_pace(Some(0.05)).unwrap();
    let client = |block: u64| {
        for round in 0..16 {
            let tag = block as u8 * 16 + round;
            rig.write(0, block, &[tag]).unwrap();
            rig.drive.flush().unwrap();
            assert!(rig.read(0, block, 1).unwrap() == blocks(&[tag]));
        }
    };
    let time = timed(|| {
        std::thread::scope(|scope| {
            for block in 0..16 {
                scope.spawn(move || client(block));
            }
        });
    });
    // A sweep serves at most 16 commands, one of each thread, before it must seek back.
    assert!(time >= 32 * HALF_TURN / 20);
}

#[test]
fn a_waiting_read_does_not_hold_up_a_report_or_a_cached_write() {
    let rig = Rig::new(&tiny(Profile::HmSmr));
    rig.emulator.set_pace(Some(1000.0)).unwrap();
    let drive = rig.drive.clone();
    let far = rig.lba(15, 0);
    // It takes over 15 s, and is left behind.
    let reader = std::thread::spawn(move || drive.read(far, &mut [0; 4096]));
    while rig.emulator.counters().reads == 0 {
        std::thread::yield_now();
    }
    rig.write(2, 0, &[1]).unwrap();
    assert_eq!(rig.zone(2).write_pointer, Some(rig.lba(2, 1)));
    assert!(!reader.is_finished());
}

#[test]
fn an_impossible_time_scale_is_refused() {
    let rig = Rig::new(&tiny(Profile::HmSmr));
    for scale in [0.0, -1.0, 1e9, f64::NAN] {
        let mut config = tiny(Profile::HmSmr);
        config.pace = Some(scale);
        assert!(Emulator::in_memory(&config).is_err());
        assert!(rig.emulator.set_pace(Some(scale)).is_err());
    }
}
