//! The two published fio runs on a 15 TB host-managed drive, as synthetic loads on the model.

use std::collections::VecDeque;
use std::time::Duration;

use shingle_emulator::{Clock, Config, Emulator, Profile};
use zbc_sys::{Drive, Lba};

const REQUEST: usize = 256 << 10;
const BLOCKS: u64 = REQUEST as u64 / 512;
/// The first sequential block of the published drive.
const FIRST: u64 = 274_726_912;

/// Modelled requests a second, with `depth` of them always outstanding.
fn closed_loop(depth: usize, requests: u32, mut issue: impl FnMut(&Drive, u64)) -> f64 {
    let mut config = Config::new(Profile::HmSmr);
    config.size = 55_880 << 28;
    config.conventional_zones = Some(524);
    let emulator = Emulator::in_memory(&config).expect("a sound configuration");
    let (drive, clock) = (emulator.drive().expect("a healthy drive"), Clock::new());
    emulator.set_clock(&clock);
    let mut slots = VecDeque::from(vec![Duration::ZERO; depth]);
    for number in 0..requests {
        clock.begin(slots.pop_front().unwrap_or_default());
        issue(&drive, number.into());
        slots.push_back(clock.completion());
    }
    drive.flush().expect("a healthy drive");
    f64::from(requests) / clock.horizon().as_secs_f64()
}

pub fn sequential_mib_per_second() -> f64 {
    let write = |drive: &Drive, number| {
        drive
            .write_elided(Lba(FIRST + number * BLOCKS), REQUEST)
            .expect("a write at the pointer");
    };
    closed_loop(8, 4096, write) / 4.0
}

pub fn random_reads_per_second(depth: usize) -> f64 {
    let mut rng = fastrand::Rng::with_seed(1);
    closed_loop(depth, 20_000, |drive, _| {
        let place = rng.u64(FIRST / BLOCKS..drive.info().capacity_blocks / BLOCKS);
        drive
            .read_elided(Lba(place * BLOCKS), REQUEST)
            .expect("a read within a zone");
    })
}
