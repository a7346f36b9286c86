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

fn without_cache(profile: Profile) -> Config {
    let mut config = Config::new(profile);
    config.timing.cache_bytes = 0;
    config
}

/// The modelled milliseconds that `work` takes.
fn timed(clock: &Clock, work: impl FnOnce()) -> f64 {
    let start = clock.horizon();
    clock.begin(start);
    work();
    clock.completion().abs_diff(start).as_secs_f64() * 1e3
}

#[test]
fn an_append_is_answered_from_the_cache_and_its_flush_waits_for_the_rotation() {
    let clock = Clock::in_turn();
    let drive = on(&clock, &Config::new(Profile::Cmr)).drive;
    for block in 0..3 {
        let write = timed(&clock, || {
            drive.write_elided(Lba(8 * block), BLOCK).unwrap();
        });
        let flush = timed(&clock, || drive.flush().unwrap());
        assert!(
            write == 0.0 && (4.1..4.3).contains(&flush),
            "{write} {flush}"
        );
    }
}

#[test]
fn a_small_drive_seeks_as_far_as_a_large_one_unless_it_is_short_stroked() {
    let across = |short_stroked| {
        let (clock, mut config) = (Clock::in_turn(), Config::new(Profile::Cmr));
        config.timing.short_stroked = short_stroked;
        let (drive, last) = (on(&clock, &config).drive, Lba(config.size / 512 - 8));
        timed(&clock, || drive.read_elided(last, BLOCK).unwrap())
    };
    assert!(across(false) > 18.0 && across(true) < 5.0);
}

#[test]
fn a_host_cache_answers_what_it_holds_and_writes_each_dirty_page_once() {
    let clock = Clock::in_turn();
    let Rig {
        emulator, drive, ..
    } = on(&clock, &Config::new(Profile::Cmr));
    emulator.set_host_cache(1 << 20);
    let read = |lba, bytes| timed(&clock, || drive.read_elided(Lba(lba), bytes).unwrap());
    let rewrites = timed(&clock, || {
        for _ in 0..100 {
            drive.write_elided(Lba(1 << 20), BLOCK).unwrap();
            drive.flush().unwrap();
        }
    });
    assert_eq!((rewrites, read(1 << 20, BLOCK)), (0.0, 0.0));
    assert!((4.0..15.0).contains(&timed(&clock, || emulator.write_back_host_cache())));
    assert_eq!(emulator.counters().conventional_writes, 100);

    // Reading more than it holds pushes the page out.
    assert!(read(0, 2 << 20) + read(1 << 22, 2 << 20) > 0.0);
    assert!(read(1 << 20, BLOCK) > 4.0);
}

#[test]
fn a_stream_behind_a_host_cache_goes_no_faster_and_no_slower_than_the_disk() {
    let clock = Clock::in_turn();
    let Rig {
        emulator, drive, ..
    } = on(&clock, &Config::new(Profile::Cmr));
    emulator.set_host_cache(100 << 20);
    let write = |mib: u64| drive.write_elided(Lba(mib << 11), 1 << 20).unwrap();
    let answered = timed(&clock, || (0..1000).for_each(write));
    let rest = timed(&clock, || emulator.write_back_host_cache());
    let each = f64::from(1 << 20) / 255e3;
    assert!((answered / each - 980.0).abs() < 5.0, "{answered}");
    assert!((rest / each - 20.0).abs() < 1.0, "{rest}");
}

#[test]
fn drives_overlap_but_queues_and_parity_do_not() {
    let clock = Clock::new();
    let [a, b] = [(); 2].map(|()| on(&clock, &without_cache(Profile::Ssd)).drive);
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
    let [a, b] = [(); 2].map(|()| on(&clock, &without_cache(Profile::Ssd)).drive);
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
