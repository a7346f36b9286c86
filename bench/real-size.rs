//! `log` on stock drives of 20 TB under synthetic loads, in modelled time: scrub, rebuild, cleaning
//! and many writers. Arguments such as `5+1 24+2` give drives and parities.

use std::ops::ControlFlow;
use std::time::Duration;

use fastrand::Rng;
use shingle_driver::{Array, BLOCK_SIZE, CreateOptions, Disk, Simulation};
use shingle_emulator::{Clock, Config, Emulator, Profile};
use shingle_replay::rig::charge_to;

const BLOCK: u64 = BLOCK_SIZE as u64;
const MIB: u64 = 1 << 20;
/// What each data drive holds when it is scrubbed and rebuilt.
const BYTES_EACH: u64 = 8 << 30;
const WRITERS: u64 = 16;
/// Blocks in the volume whose cleaning is timed.
const SCATTERED: u64 = 3_000_000;
/// A wider array takes many minutes to fill with such blocks.
const WIDEST_CLEANED: usize = 5;

struct Bench {
    array: Array,
    clock: Clock,
    data_drives: u64,
}

fn drive(clock: &Clock) -> Disk {
    let mut config = Config::new(Profile::HmSmr);
    (config.size, config.write_cache) = (20_000_000_000_000, false);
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

/// How fast live blocks are moved out of segments that hold 4 KiB blocks from all over the volume.
/// The volume is small and has only the zones that it needs, so that they soon run short.
fn cleaning(width: (usize, usize)) -> f64 {
    let bench = Bench::new(width, Some(SCATTERED * BLOCK));
    let (array, mut rng) = (&bench.array, Rng::with_seed(1));
    let mut scatter_until = |collections| {
        while array.stats().collections < collections {
            array
                .write(rng.u64(..SCATTERED) * BLOCK, &[0; BLOCK_SIZE])
                .unwrap();
        }
        array.stats().gc_bytes
    };
    let before = scatter_until(2);
    bench.rate(|| scatter_until(6) - before)
}

fn main() {
    let parse = |word: String| {
        let (drives, parity) = word.split_once('+')?;
        Some((drives.parse().ok()?, parity.parse().ok()?))
    };
    let mut widths: Vec<(usize, usize)> = std::env::args().filter_map(parse).collect();
    if widths.is_empty() {
        widths = vec![(3, 1), (5, 1), (7, 2), (24, 2), (32, 2)];
    }
    println!(
        "| drives | parities | volume, TB | {WRITERS} writers | scrub, each drive | rebuild | cleaning |"
    );
    println!("|--:|--:|--:|--:|--:|--:|--:|");
    for width in widths {
        let bench = Bench::new(width, None);
        let writers = bench.rate(|| bench.write(WRITERS));
        let scrub = bench.rate(|| bench.scrub());
        bench.array.fail_member(1).unwrap();
        bench.array.begin_rebuild(drive(&bench.clock)).unwrap();
        let rebuild = bench.rate(|| bench.rebuild());
        let terabytes = bench.array.capacity() as f64 / 1e12;
        let cleaning = (width.0 <= WIDEST_CLEANED).then(|| format!("{:.0}", cleaning(width)));
        let cleaning = cleaning.as_deref().unwrap_or("-");
        println!(
            "| {} | {} | {terabytes:.1} | {writers:.0} | {scrub:.0} | {rebuild:.0} | {cleaning} |",
            width.0, width.1
        );
    }
}
