//! `log` on five stock drives of 20 TB: the time to create it, its resident memory under writes
//! scattered over the whole volume, and what it takes to reopen after a crash.
//!
//! It needs 10 GiB in `TMPDIR`, and as much memory.

use std::process::Command;
use std::time::{Duration, Instant};

use shingle_driver::{Array, CreateOptions, Disk, OpenOptions};
use shingle_emulator::{Clock, Config, Emulator, Profile};
use shingle_tests::cases::BLOCK;

const TERABYTE: u64 = 1_000_000_000_000;
const SCATTERED_WRITES: u64 = 2_000_000;
/// Crashes come after every so many MiB, until more has been written than a checkpoint waits for.
const MIB_BETWEEN_CRASHES: u64 = 1500;
const CRASHES: u64 = 5;
const CHILD: &str = "SHINGLE_SCALE_CHILD";

fn config() -> Config {
    let mut config = Config::new(Profile::HmSmr);
    config.size = 20 * TERABYTE;
    config
}

fn disks(emulators: &[Emulator]) -> Vec<Disk> {
    emulators
        .iter()
        .map(|emulator| Disk::new("drive", emulator.drive().unwrap()))
        .collect()
}

fn scatter(array: &Array, rng: &mut fastrand::Rng, writes: u64) {
    for _ in 0..writes {
        array
            .write(
                rng.u64(..array.capacity() / BLOCK) * BLOCK,
                &[7; BLOCK as usize],
            )
            .unwrap();
    }
}

/// Runs in a process of its own, on sparse images, so that the drives' contents do not count.
fn print_time_and_memory() {
    let folder = tempfile::tempdir().unwrap();
    let image =
        |index| Emulator::create(folder.path().join(format!("{index}")), &config()).unwrap();
    let disks = disks(&[0, 1, 2, 3, 4].map(image));
    let start = Instant::now();
    Array::create(&disks, &CreateOptions::default()).unwrap();
    let seconds = start.elapsed().as_secs_f64();
    let array = Array::open(&disks, &OpenOptions::default()).unwrap();
    scatter(&array, &mut fastrand::Rng::with_seed(1), SCATTERED_WRITES);
    array.close().unwrap();
    let usage = nix::sys::resource::getrusage(nix::sys::resource::UsageWho::RUSAGE_SELF).unwrap();
    print!("{seconds:.2} s | {} MiB", usage.max_rss() / 1024);
}

/// The most bytes that opening reads, and the longest that it keeps a drive busy in modelled time.
fn worst_reopening() -> (u64, Duration) {
    let emulators = [(); 5].map(|()| Emulator::in_memory(&config()).unwrap());
    Array::create(&disks(&emulators), &CreateOptions::default()).unwrap();
    let mut options = OpenOptions::default();
    options.serial = true;
    let (array, data) = (
        Array::open(&disks(&emulators), &options).unwrap(),
        vec![7; 1 << 20],
    );
    let crash = |crash: u64| {
        // Sixteen writers, so that as many segments are open.
        for request in crash * MIB_BETWEEN_CRASHES..(crash + 1) * MIB_BETWEEN_CRASHES {
            array
                .write(((request % 16) << 40) + ((request / 16) << 20), &data)
                .unwrap();
        }
        array.flush().unwrap();
        let copies = emulators.each_ref().map(Emulator::fork);
        for copy in &copies {
            copy.power_cut(crash);
            copy.set_clock(&Clock::in_turn());
            copy.reset_counters();
        }
        Array::open(&disks(&copies), &options).unwrap();
        let counters = copies.each_ref().map(Emulator::counters);
        let busy = counters.iter().map(|counters| counters.busy).max().unwrap();
        (
            counters.iter().map(|counters| counters.bytes_read).sum(),
            busy,
        )
    };
    (0..CRASHES).map(crash).max().unwrap()
}

fn main() {
    if std::env::var_os(CHILD).is_some() {
        return print_time_and_memory();
    }
    // A child's peak memory starts from its parent's, so this comes first.
    let child = Command::new(std::env::current_exe().unwrap())
        .env(CHILD, "1")
        .output()
        .unwrap();
    assert!(
        child.status.success(),
        "{}",
        String::from_utf8_lossy(&child.stderr)
    );
    let (bytes, busy) = worst_reopening();
    println!("| create | peak resident memory | most read to reopen | modelled time for that |");
    println!("|--:|--:|--:|--:|");
    let time_and_memory = String::from_utf8_lossy(&child.stdout);
    println!(
        "| {time_and_memory} | {} MiB | {:.1} s |",
        bytes >> 20,
        busy.as_secs_f64()
    );
}
