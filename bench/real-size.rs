//! `log` on drives with real mechanics under synthetic loads, in modelled time: many writers, scrub,
//! rebuild, and cleaning. Arguments such as `5+1 24+2` give drives and parities. `cleaning` or
//! `streams` runs that part alone.

use std::num::NonZeroUsize;
use std::ops::{ControlFlow, Range};
use std::time::Duration;

use fastrand::Rng;
use shingle_driver::{Array, BLOCK_SIZE, CreateOptions, Disk, Simulation, Stats};
use shingle_emulator::{Clock, Config, Emulator, Profile};
use shingle_replay::rig::charge_to;

const BLOCK: u64 = BLOCK_SIZE as u64;
const MIB: u64 = 1 << 20;
const STOCK_BYTES: u64 = 20_000_000_000_000;
/// A scrub and a rebuild go through so many stretches, evenly spread from the outer tracks to the inner.
const STRETCHES: u64 = 16;
/// What each data drive is given, or holds in those stretches.
const BYTES_EACH: u64 = 8 << 30;
const WRITERS: u64 = 16;
/// Blocks in the volume whose cleaning is timed. Each is an extent of the map.
const SCATTERED: u64 = 1_600_000;
/// The map's memory in a real array, in extents, and how many times larger the map is made than that.
const CACHED_EXTENTS: u64 = 6 << 20;
const MAP_TIMES_CACHE: u64 = 50;
/// Its zones are smaller, so that it has some hundreds of them. The volume is then most of the drives.
const SCATTERED_ZONE: u64 = 8 * MIB;

struct Bench {
    array: Array,
    clock: Clock,
    data_drives: u64,
}

fn drive(clock: &Clock, config: &Config) -> Disk {
    let emulator = Emulator::in_memory(config).unwrap();
    emulator.set_clock(clock);
    Disk::new("drive", emulator.drive().unwrap())
}

fn sized(bytes: u64) -> Config {
    let mut config = Config::new(Profile::HmSmr);
    config.size = bytes;
    config
}

impl Bench {
    fn new((drives, parity): (usize, usize), config: &Config, mut simulation: Simulation) -> Self {
        let clock = Clock::in_turn();
        let disks: Vec<_> = (0..drives).map(|_| drive(&clock, config)).collect();
        let mut options = CreateOptions::default();
        (options.parity, simulation.elide_payloads) = (Some(parity), true);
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

    fn stretch(&self, index: u64) -> Range<u64> {
        let start = self.array.capacity() / MIB * (2 * index + 1) / (2 * STRETCHES) * MIB;
        start..start + self.data_drives * BYTES_EACH / STRETCHES
    }

    /// Trims a full volume but for the stretches.
    fn thin_out(&self) {
        let (mut next, end) = (0, self.array.capacity());
        for kept in (0..STRETCHES)
            .map(|it| self.stretch(it))
            .chain(std::iter::once(end..end))
        {
            self.array.zero(next, kept.start - next).unwrap();
            next = kept.end;
        }
        while self.array.maintain().unwrap() {}
    }

    fn scrub(&self) -> u64 {
        let mut bytes = 0;
        let report = self.array.scrub(&<_>::default(), |done| {
            bytes = done.bytes;
            ControlFlow::Continue(())
        });
        assert_eq!(report.unwrap().errors_found, 0);
        bytes / (self.array.status().members.len() as u64)
    }

    /// Beside a client that reads 4 KiB at random, and asks again as soon as it is answered.
    fn rebuild(&self) -> u64 {
        let (mut rng, mut reader) = (Rng::with_seed(1), self.clock.now());
        let step = |_| {
            let now = self.clock.now();
            self.clock.set_now(reader);
            while self.clock.now() <= now {
                let stretch = self.stretch(rng.u64(..STRETCHES));
                let block = rng.u64(stretch) / BLOCK;
                self.array
                    .read(block * BLOCK, &mut [0; BLOCK_SIZE])
                    .unwrap();
            }
            reader = self.clock.now() + Duration::from_nanos(1);
            self.clock.set_now(now);
            ControlFlow::Continue(())
        };
        assert!(self.array.rebuild(step).unwrap());
        self.array.stats().repair_bytes
    }
}

/// A client writes 4 KiB at random to a full volume, of which it has scattered every block. It is
/// timed once it has written a quarter of the volume more, for another eighth.
fn print_cleaning(width: (usize, usize), is_paged: bool) {
    let mut config = sized(
        (SCATTERED * BLOCK * 10 / 9 / (width.0 - width.1) as u64).next_multiple_of(SCATTERED_ZONE),
    );
    (config.zone_size, config.conventional_zones) = (Some(SCATTERED_ZONE), Some(1));
    let mut simulation = Simulation::default();
    let scale = CACHED_EXTENTS * MAP_TIMES_CACHE / SCATTERED;
    simulation.map_scale = NonZeroUsize::new(scale as usize).filter(|_| is_paged);
    let (bench, mut rng) = (Bench::new(width, &config, simulation), Rng::with_seed(1));
    let (array, blocks) = (&bench.array, bench.array.capacity() / BLOCK);
    let write = |block| array.write(block * BLOCK, &[0; BLOCK_SIZE]).unwrap();
    let mut all: Vec<_> = (0..blocks).collect();
    rng.shuffle(&mut all);
    all.into_iter().for_each(write);
    let mut scatter = |count| (0..count).for_each(|_| write(rng.u64(..blocks)));
    scatter(blocks / 4);
    let (before, timed) = (array.stats(), blocks / 8);
    let rate = bench.rate(|| {
        scatter(timed);
        timed * 1_000_000
    });
    let each = |bytes: fn(&Stats) -> u64| {
        (bytes(&array.stats()) - bytes(&before)) as f64 / (timed * BLOCK) as f64
    };
    let map = if is_paged {
        format!("{} times its cache", blocks * scale / CACHED_EXTENTS)
    } else {
        "in memory".into()
    };
    println!(
        "| {} | {} | {map} | {rate:.0} | {:.1} | {:.1} |",
        width.0,
        width.1,
        each(|it| it.gc_bytes),
        each(|it| it.metadata_bytes)
    );
}

fn print_streams(width: (usize, usize)) {
    let bench = Bench::new(width, &sized(STOCK_BYTES), Simulation::default());
    let (writers, terabytes) = (
        bench.rate(|| bench.write(WRITERS)),
        bench.array.capacity() as f64 / 1e12,
    );
    let (config, mut simulation) = (sized(STOCK_BYTES), Simulation::default());
    simulation.full = true;
    let bench = Bench::new(width, &config, simulation);
    bench.thin_out();
    let scrub = bench.rate(|| bench.scrub());
    bench.array.fail_member(1).unwrap();
    bench
        .array
        .begin_rebuild(drive(&bench.clock, &config))
        .unwrap();
    let rebuild = bench.rate(|| bench.rebuild());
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
    println!(
        "\n| drives | parities | the map is | writes a second | blocks cleaned for each | blocks of metadata |"
    );
    println!("|--:|--:|---|--:|--:|--:|");
    for width in shingle_bench::widths(&[(3, 1), (5, 1)]) {
        print_cleaning(width, false);
        print_cleaning(width, true);
    }
}
