//! `log` on stock drives of 20 TB under synthetic loads, in modelled time: scrub, rebuild, cleaning
//! and many writers. Arguments such as `5+1 24+2` give drives and parities, and a number gives
//! the millions of blocks in the volume that is cleaned. `cleaning` or `streams` runs that part alone.

use std::ops::ControlFlow;
use std::time::Duration;

use fastrand::Rng;
use shingle_driver::{Array, BLOCK_SIZE, CreateOptions, Disk, Simulation, Stats};
use shingle_emulator::{Clock, Config, Emulator, Profile};
use shingle_replay::rig::charge_to;

const BLOCK: u64 = BLOCK_SIZE as u64;
const MIB: u64 = 1 << 20;
/// What each data drive holds when it is scrubbed and rebuilt.
const BYTES_EACH: u64 = 8 << 30;
const WRITERS: u64 = 16;
/// Millions of blocks in the volume whose cleaning is timed. When cleaning begins, each of about
/// 70% of them is an extent of the map.
const SCATTERED: u64 = 20;
/// Cleaning is timed until so many blocks have been written or moved, which takes in several passes
/// of absorbing.
const TIMED_BLOCKS: u64 = 4_000_000;

struct Bench {
    array: Array,
    clock: Clock,
    data_drives: u64,
}

fn drive(clock: &Clock) -> Disk {
    let mut config = Config::new(Profile::HmSmr);
    config.size = 20_000_000_000_000;
    let emulator = Emulator::in_memory(&config).unwrap();
    emulator.set_clock(clock);
    Disk::new("drive", emulator.drive().unwrap())
}

impl Bench {
    fn new((drives, parity): (usize, usize), capacity_bytes: Option<u64>) -> Self {
        let clock = Clock::in_turn();
        let disks: Vec<_> = (0..drives).map(|_| drive(&clock)).collect();
        let (mut options, mut simulation) = (CreateOptions::default(), Simulation::default());
        (options.parity, options.format) = (Some(parity), Some(3));
        (options.capacity_bytes, simulation.elide_payloads) = (capacity_bytes, true);
        let array = Array::simulate(&disks, &options, simulation).unwrap();
        charge_to(&clock, &array);
        let data_drives = (drives - parity) as u64;
        Self {
            array,
            clock,
            data_drives,
        }
    }

    /// MB/s, for work that tells how many bytes it moved.
    fn rate(&self, work: impl FnOnce() -> u64) -> f64 {
        let start = self.clock.horizon();
        self.clock.set_now(start);
        let bytes = work();
        bytes as f64 / 1e6 / self.clock.horizon().saturating_sub(start).as_secs_f64()
    }

    /// Writers that take turns with requests of 1 MiB.
    fn write(&self, writers: u64) -> u64 {
        let (all, data) = (self.data_drives * BYTES_EACH, vec![0; MIB as usize]);
        for request in 0..all / MIB {
            let at = request % writers * (all / writers) + request / writers * MIB;
            self.array.write(at, &data).unwrap();
        }
        self.array.flush().unwrap();
        all
    }

    fn scrub(&self) -> u64 {
        let report = self
            .array
            .scrub(&<_>::default(), |_| ControlFlow::Continue(()));
        assert_eq!(report.unwrap().errors_found, 0);
        BYTES_EACH
    }

    /// Beside a client that reads 4 KiB at random, and asks again as soon as it is answered.
    fn rebuild(&self) -> u64 {
        let (mut rng, mut reader) = (Rng::with_seed(1), self.clock.now());
        let step = |_| {
            let now = self.clock.now();
            self.clock.set_now(reader);
            while self.clock.now() <= now {
                let block = rng.u64(..self.data_drives * BYTES_EACH / BLOCK);
                self.array
                    .read(block * BLOCK, &mut [0; BLOCK_SIZE])
                    .unwrap();
            }
            reader = self.clock.now() + Duration::from_nanos(1);
            self.clock.set_now(now);
            ControlFlow::Continue(())
        };
        assert!(self.array.rebuild(step).unwrap());
        BYTES_EACH
    }
}

/// How fast live blocks are moved out of segments that hold 4 KiB blocks from all over the volume,
/// beside a client that goes on scattering them. The array has only the zones that the volume needs,
/// so that they run short.
fn print_cleaning(width: (usize, usize), blocks: u64) {
    let bench = Bench::new(width, Some(blocks * BLOCK));
    let (array, mut rng) = (&bench.array, Rng::with_seed(1));
    let mut scatter_until = |is_enough: &dyn Fn(&Stats) -> bool| {
        while !is_enough(&array.stats()) {
            for _ in 0..1024 {
                array
                    .write(rng.u64(..blocks) * BLOCK, &[0; BLOCK_SIZE])
                    .unwrap();
            }
        }
        array.stats()
    };
    let before = scatter_until(&|stats| stats.gc_bytes > 0);
    let extents = array.status().used_bytes.unwrap() / BLOCK;
    let both = |stats: &Stats| stats.gc_bytes + stats.data_bytes;
    let rate = bench.rate(|| {
        let after = scatter_until(&|stats| both(stats) >= both(&before) + TIMED_BLOCKS * BLOCK);
        after.gc_bytes - before.gc_bytes
    });
    let after = array.stats();
    let written = rate * (after.data_bytes - before.data_bytes) as f64
        / (after.gc_bytes - before.gc_bytes) as f64;
    let millions = extents as f64 / 1e6;
    println!(
        "| {} | {} | {millions:.0} | {rate:.0} | {written:.0} |",
        width.0, width.1
    );
}

fn print_streams(width: (usize, usize)) {
    let bench = Bench::new(width, None);
    let writers = bench.rate(|| bench.write(WRITERS));
    let scrub = bench.rate(|| bench.scrub());
    bench.array.fail_member(1).unwrap();
    bench.array.begin_rebuild(drive(&bench.clock)).unwrap();
    let rebuild = bench.rate(|| bench.rebuild());
    let terabytes = bench.array.capacity() as f64 / 1e12;
    println!(
        "| {} | {} | {terabytes:.1} | {writers:.0} | {scrub:.0} | {rebuild:.0} |",
        width.0, width.1
    );
}

fn main() {
    let widths = shingle_bench::widths(&[(3, 1), (5, 1), (7, 2), (24, 2), (32, 2)]);
    let is_only = |part| std::env::args().any(|word| word == part);
    if !is_only("cleaning") {
        println!(
            "| drives | parities | volume, TB | {WRITERS} writers | scrub, each drive | rebuild |"
        );
        println!("|--:|--:|--:|--:|--:|--:|");
        widths.iter().copied().for_each(print_streams);
    }
    if is_only("streams") {
        return;
    }
    let blocks = shingle_bench::number().unwrap_or(SCATTERED) * 1_000_000;
    println!("\n| drives | parities | millions of extents | cleaning | the client |");
    println!("|--:|--:|--:|--:|--:|");
    // Each of these takes about five minutes.
    for width in shingle_bench::widths(&[(5, 1), (24, 2)]) {
        print_cleaning(width, blocks);
    }
}
