//! `log` on five stock drives of 2 and of 20 TB: the time to create it, its resident memory under
//! writes scattered over the whole volume, and what it reads to reopen after a crash.

use std::process::Command;
use std::time::Instant;

use shingle_driver::{Array, CreateOptions, Disk, OpenOptions};
use shingle_emulator::{Config, Emulator, Profile};
use shingle_tests::cases::BLOCK;

const TERABYTE: u64 = 1_000_000_000_000;
/// Each touches a page of the map, so this fills its cache twice over.
const SCATTERED_WRITES: u64 = 150_000;
/// Enough for the journal and the changed pages to reach their limits. The same blocks are
/// written three times over, since a page that has never been written costs no read.
const PASS_WRITES: u64 = 36_000;
const CRASHES_IN_PASS: u64 = 12;
const CHILD: &str = "SHINGLE_SCALE_TERABYTES";

fn config(terabytes: u64) -> Config {
    let mut config = Config::new(Profile::HmSmr);
    config.size = terabytes * TERABYTE;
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
fn print_time_and_memory(terabytes: u64) {
    let folder = tempfile::tempdir().unwrap();
    let image = |index| {
        Emulator::create(folder.path().join(format!("{index}")), &config(terabytes)).unwrap()
    };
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

/// A flush after every fourth write fills the journal about as fast as pages change.
fn most_read_to_reopen(terabytes: u64) -> u64 {
    let emulators = [(); 5].map(|()| Emulator::in_memory(&config(terabytes)).unwrap());
    Array::create(&disks(&emulators), &CreateOptions::default()).unwrap();
    let array = Array::open(&disks(&emulators), &OpenOptions::default()).unwrap();
    let crash = |seed| {
        let mut rng = fastrand::Rng::with_seed(seed % CRASHES_IN_PASS);
        for _ in 0..PASS_WRITES / CRASHES_IN_PASS / 4 {
            scatter(&array, &mut rng, 4);
            array.flush().unwrap();
        }
        let copies = emulators.each_ref().map(Emulator::fork);
        for copy in &copies {
            copy.power_cut(seed);
            copy.reset_counters();
        }
        Array::open(&disks(&copies), &OpenOptions::default()).unwrap();
        copies.iter().map(|copy| copy.counters().bytes_read).sum()
    };
    (0..3 * CRASHES_IN_PASS).map(crash).max().unwrap_or(0)
}

fn main() {
    if let Ok(terabytes) = std::env::var(CHILD) {
        return print_time_and_memory(terabytes.parse().unwrap());
    }
    // A child's peak memory starts from its parent's, so these come first.
    let measured = [2, 20].map(|terabytes: u64| {
        let child = Command::new(std::env::current_exe().unwrap())
            .env(CHILD, terabytes.to_string())
            .output()
            .unwrap();
        assert!(
            child.status.success(),
            "{}",
            String::from_utf8_lossy(&child.stderr)
        );
        (
            terabytes,
            String::from_utf8_lossy(&child.stdout).into_owned(),
        )
    });
    println!("| drives | create | peak resident memory | most read to reopen |\n|---|--:|--:|--:|");
    for (terabytes, time_and_memory) in measured {
        println!(
            "| 5 x {terabytes} TB | {time_and_memory} | {} MiB |",
            most_read_to_reopen(terabytes) >> 20
        );
    }
}
