//! The model of time and energy.

use std::time::Duration;

use shingle_emulator::{Clock, Config, Profile, Timing};
use zbc_sys::{Lba, Protocol};

use crate::{BLOCK, Rig, loads};

fn on(clock: &Clock, config: &Config) -> Rig {
    let rig = Rig::new(config);
    rig.emulator.set_clock(clock);
    rig
}

#[test]
fn the_disk_is_within_15_percent_of_the_published_drive() {
    for (modelled, published) in [
        (loads::sequential_mib_per_second(), 235.0),
        (loads::random_reads_per_second(16), 118.0),
    ] {
        assert!(
            (modelled / published - 1.0).abs() < 0.15,
            "{modelled} against {published}"
        );
    }
}

#[test]
fn a_lone_random_read_costs_the_average_seek_and_half_a_turn() {
    // 256 KiB take 1.32 ms at the mean rate of the surface.
    let expected = 7.7 + 4.17 + 1.32;
    assert!((1000.0 / loads::random_reads_per_second(1) - expected).abs() < 0.2);
}

#[test]
fn rewriting_a_block_just_read_costs_a_whole_turn() {
    let clock = Clock::new();
    let rig = on(&clock, &Config::new(Profile::Cmr));
    rig.drive.read_elided(Lba(1 << 20), BLOCK).unwrap();
    let read = clock.completion();
    rig.drive.write_elided(Lba(1 << 20), BLOCK).unwrap();
    assert_eq!(clock.completion().abs_diff(read).as_micros(), 8333);
}

#[test]
fn drives_overlap_but_queues_and_parity_do_not() {
    let clock = Clock::new();
    let [a, b] = [(); 2].map(|()| on(&clock, &Config::new(Profile::Ssd)).drive);
    let one = Timing::SSD.latency + Duration::from_nanos(8192);
    let request = |second, commands: &[(&zbc_sys::Drive, bool)]| {
        let start = Duration::from_secs(second);
        clock.begin(start);
        for &(drive, write) in commands {
            if write {
                drive.write_elided(Lba(0), BLOCK)
            } else {
                drive.read_elided(Lba(0), BLOCK)
            }
            .unwrap();
        }
        clock.completion().abs_diff(start)
    };
    assert_eq!(request(1, &[(&a, false), (&b, false)]), one);
    assert_eq!(request(1, &[(&a, false)]), 2 * one);
    assert_eq!(request(2, &[(&a, false), (&b, true)]), 2 * one);
    clock.set_writes_wait_for_reads(false);
    assert_eq!(request(3, &[(&a, false), (&b, true)]), one);
}

#[test]
fn commands_sent_in_turn_do_not_overlap_unless_time_is_set_back() {
    let clock = Clock::in_turn();
    let [a, b] = [(); 2].map(|()| on(&clock, &Config::new(Profile::Ssd)).drive);
    let one = Timing::SSD.latency + Duration::from_nanos(8192);
    a.read_elided(Lba(0), BLOCK).unwrap();
    b.read_elided(Lba(0), BLOCK).unwrap();
    assert_eq!(clock.completion(), 2 * one);
    clock.set_now(one);
    assert_eq!((clock.completion(), clock.horizon()), (one, 2 * one));
    a.write_elided(Lba(0), BLOCK).unwrap();
    assert_eq!(clock.completion(), 2 * one);
}

#[test]
fn a_sleeping_drive_saves_energy_and_only_the_medium_wakes_it() {
    for protocol in [Protocol::Scsi, Protocol::Ata] {
        let (clock, mut config) = (Clock::new(), Config::new(Profile::HmSmr));
        config.protocol = protocol;
        let (rig, awake) = (on(&clock, &config), on(&clock, &config));
        clock.begin(Duration::from_secs(10));
        rig.drive.standby().unwrap();
        clock.begin(Duration::from_secs(110));
        rig.drive.flush().unwrap();
        rig.zone(0);
        let counters = rig.emulator.counters();
        assert_eq!(
            (counters.asleep, counters.spin_ups, counters.standby),
            (true, 0, Duration::from_secs(100))
        );
        assert!((counters.energy_joules - (10.0 * 5.2 + 100.0)).abs() < 1e-6);
        assert!((awake.emulator.counters().energy_joules - 110.0 * 5.2).abs() < 1e-6);

        rig.drive.read_elided(Lba(0), BLOCK).unwrap();
        let woken = rig.emulator.counters();
        assert_eq!(
            (woken.asleep, woken.spin_ups, clock.completion().as_secs()),
            (false, 1, 125)
        );
        assert!((woken.energy_joules - counters.energy_joules - 15.0 * 20.0).abs() < 0.1);
    }
}

#[test]
fn elided_commands_count_and_move_pointers_like_real_ones() {
    let config = crate::tiny(Profile::HmSmr);
    let (real, elided) = (Rig::new(&config), Rig::new(&config));
    real.write(2, 0, &[1, 2])
        .and_then(|()| real.read(2, 0, 1))
        .unwrap();
    let start = elided.lba(2, 0);
    elided
        .drive
        .write_elided(start, 2 * BLOCK)
        .and_then(|()| elided.drive.read_elided(start, BLOCK))
        .unwrap();
    assert_eq!(
        (real.zone(2), real.emulator.counters()),
        (elided.zone(2), elided.emulator.counters())
    );
    assert!(elided.drive.write_elided(start, BLOCK).is_err());
}
