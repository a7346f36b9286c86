//! Changing the shape of a full `log` array on stock drives of 20 TB, in modelled time. The volume
//! was written in order. The first 100 GiB are timed, and the rest are taken to go as fast.
//! A number as the argument runs only the arrays of so many drives.

use std::ops::ControlFlow;

use shingle_driver::{Array, CreateOptions, Disk, Reshape, Simulation};
use shingle_emulator::{Clock, Config, Emulator, Profile};
use shingle_replay::rig::charge_to;
use zbc_sys::Lba;

/// As much as is timed, of the volume for a move and of the member for a copy.
const BYTES: u64 = 100 << 30;

#[derive(Clone, Copy, Debug)]
enum Change {
    Add,
    AddWithParity,
    Replace,
}

fn drive(clock: &Clock) -> (Emulator, Disk) {
    let mut config = Config::new(Profile::HmSmr);
    config.size = 20_000_000_000_000;
    let emulator = Emulator::in_memory(&config).unwrap();
    emulator.set_clock(clock);
    let disk = Disk::new("drive", emulator.drive().unwrap());
    (emulator, disk)
}

fn measure(width: usize, change: Change) {
    let clock = Clock::in_turn();
    let (emulators, mut disks): (Vec<_>, Vec<_>) = (0..=width).map(|_| drive(&clock)).unzip();
    let new = disks.split_off(width);
    let mut simulation = Simulation::default();
    (simulation.full, simulation.elide_payloads) = (true, true);
    let array = Array::simulate(&disks, &CreateOptions::default(), simulation).unwrap();
    charge_to(&clock, &array);
    let (before, mut reshape) = (array.capacity(), Reshape::default());
    reshape.add.clone_from(&new);
    reshape.parity = matches!(change, Change::AddWithParity).then_some(2);
    let asked = clock.horizon();
    clock.set_now(asked);
    match change {
        Change::Replace => array.begin_replace(1, new[0].clone()).unwrap(),
        _ => drop(array.begin_reshape(&reshape).unwrap()),
    }
    // Clients wait for most of this, while the engine closes and opens in its new shape.
    let beginning = clock.horizon().saturating_sub(asked).as_secs_f64();
    let after = array.status().reshaping.unwrap().capacity_bytes;

    emulators.iter().for_each(Emulator::reset_counters);
    let (start, mut moved) = (clock.horizon(), 0);
    clock.set_now(start);
    let watch = |progress: shingle_driver::Progress| {
        moved = progress.bytes;
        if moved < BYTES {
            ControlFlow::Continue(())
        } else {
            ControlFlow::Break(())
        }
    };
    array.reshape(watch).unwrap();
    let seconds = clock.horizon().saturating_sub(start).as_secs_f64();
    let counters = emulators.iter().map(Emulator::counters);
    let traffic: u64 = counters.map(|it| it.bytes_read + it.bytes_written()).sum();
    let (rate, each) = (moved as f64 / seconds, traffic / emulators.len() as u64);
    let in_all = match change {
        Change::Replace => before / (width as u64 - 1),
        _ => before,
    };
    println!(
        "| {width} | {change:?} | {:.1} | {:.1} | {beginning:.1} | {:.0} | {:.0} | {:.0} |",
        before as f64 / 1e12,
        after as f64 / 1e12,
        each as f64 / 1e6 / seconds,
        rate / 1e6,
        in_all as f64 / rate / 3600.0
    );
}

/// The rate at which one drive takes as much, written from its first sequential zone on.
fn drive_rate() -> f64 {
    let clock = Clock::in_turn();
    let (_emulator, disk) = drive(&clock);
    let (drive, step) = (disk.drive(), 4 << 20);
    let zones = drive.zones(Lba(0), 4096).unwrap();
    let first = zones
        .iter()
        .find(|it| it.write_pointer.is_some())
        .unwrap()
        .start;
    let sector = u64::from(drive.info().logical_block_size);
    for offset in (0..BYTES).step_by(step) {
        drive.write_elided(first + offset / sector, step).unwrap();
    }
    drive.flush().unwrap();
    BYTES as f64 / clock.horizon().as_secs_f64()
}

fn main() {
    let only = std::env::args().find_map(|word| word.parse::<usize>().ok());
    println!(
        "| drives | change | TB before | TB after | seconds to begin | read and written, MB/s a drive | moved, MB/s | hours |"
    );
    println!("|--:|---|--:|--:|--:|--:|--:|--:|");
    for (width, change) in [
        (3, Change::Add),
        (5, Change::Add),
        (5, Change::AddWithParity),
        (3, Change::Replace),
        (5, Change::Replace),
        (23, Change::Replace),
        (23, Change::Add),
    ] {
        if only.is_none_or(|only| only == width) {
            measure(width, change);
        }
    }
    println!(
        "\nOne drive alone writes the same zones at {:.0} MB/s.",
        drive_rate() / 1e6
    );
}
