//! Sequential writes, reads and rebuilds on the emulator's timing model, as shares of what the
//! data drives can stream. Every figure is modelled. A number as the argument sets the queue depth.

use std::collections::VecDeque;
use std::num::NonZeroUsize;
use std::ops::ControlFlow;
use std::time::Duration;

use shingle_driver::{Array, BLOCK_SIZE, CreateOptions, Disk, Simulation};
use shingle_emulator::{Clock, Config, Emulator, Profile};
use shingle_replay::rig::charge_to;
use zbc_sys::Lba;

const REQUEST: u64 = 1 << 20;
const DEFAULT_DEPTH: usize = 8;
/// Random 4 KiB writes for each drive that age the array, and a buffer that they overflow.
const AGING_WRITES: u32 = 25_000;
const BUFFER_BYTES: u64 = 64 << 20;
/// What is streamed to each data drive.
const BYTES_EACH: u64 = 16 << 30;

/// Requests that start as earlier ones complete.
struct Queue {
    clock: Clock,
    start: Duration,
    completions: VecDeque<Duration>,
}

impl Queue {
    fn new(clock: &Clock, depth: usize) -> Self {
        let start = clock.horizon();
        clock.begin(start);
        Self {
            clock: clock.clone(),
            start,
            completions: vec![start; depth - 1].into(),
        }
    }

    fn next(&mut self) {
        self.completions.push_back(self.clock.completion());
        self.clock.begin(self.completions.pop_front().unwrap());
    }

    fn rate(&self, bytes: u64) -> f64 {
        bytes as f64
            / self
                .clock
                .horizon()
                .saturating_sub(self.start)
                .as_secs_f64()
    }
}

fn depth() -> usize {
    let given = std::env::args().find_map(|argument| argument.parse().ok());
    given.map_or(DEFAULT_DEPTH, NonZeroUsize::get)
}

fn stream(clock: &Clock, bytes: u64, request: impl Fn(u64), finish: impl Fn()) -> f64 {
    let mut queue = Queue::new(clock, depth());
    for index in 0..bytes / REQUEST {
        request(index * REQUEST);
        queue.next();
    }
    finish();
    queue.rate(bytes)
}

fn drive(clock: &Clock, profile: Profile, count: u32) -> Disk {
    let mut config = Config::new(profile);
    config.size = 200 << 30;
    config.tracks_per_band = (profile == Profile::Ft).then_some(count);
    let emulator = Emulator::in_memory(&config).unwrap();
    emulator.set_clock(clock);
    Disk::new("drive", emulator.drive().unwrap())
}

fn measure(scheme: &str, profile: Profile, count: u32) -> [f64; 5] {
    let clock = Clock::in_turn();
    let raw = drive(&clock, Profile::Cmr, 1);
    let write = |offset| {
        raw.drive()
            .write_elided(Lba(offset / 512), REQUEST as usize)
            .unwrap();
    };
    let one_drive = stream(&clock, BYTES_EACH, write, || raw.drive().flush().unwrap());

    let disks: Vec<_> = (0..count).map(|_| drive(&clock, profile, count)).collect();
    let (mut options, mut simulation) = (CreateOptions::default(), Simulation::default());
    (options.scheme, simulation.elide_payloads) = (scheme.parse().ok(), true);
    options.buffer_bytes = Some(BUFFER_BYTES);
    let array = Array::simulate(&disks, &options, simulation).unwrap();
    charge_to(&clock, &array);
    let (width, data) = (u64::from(count - 1), vec![0; REQUEST as usize]);
    let write = || {
        stream(
            &clock,
            width * BYTES_EACH,
            |at| array.write(at, &data).unwrap(),
            || array.flush().unwrap(),
        )
    };
    let (fresh, again) = (write(), write());
    let read = |at| array.read(at, &mut vec![0; REQUEST as usize]).unwrap();
    let read = stream(&clock, width * BYTES_EACH, read, || ());

    array.fail_member(1).unwrap();
    array.begin_rebuild(drive(&clock, profile, count)).unwrap();
    // The driver takes one step of a rebuild after another.
    let mut queue = Queue::new(&clock, 1);
    let step = |_| {
        queue.next();
        ControlFlow::Continue(())
    };
    assert!(array.rebuild(step).unwrap());
    let rebuild = queue.rate(BYTES_EACH);

    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..AGING_WRITES * count {
        let block = rng.u64(..width * BYTES_EACH / BLOCK_SIZE as u64);
        array
            .write(block * BLOCK_SIZE as u64, &data[..BLOCK_SIZE])
            .unwrap();
    }
    array.flush().unwrap();
    let [fresh, again, read, aged] = [fresh, again, read, write()].map(|rate| rate / width as f64);
    [fresh, again, read, rebuild, aged].map(|rate| 100.0 * rate / one_drive)
}

fn main() {
    println!("| scheme | drives | first write | overwrite | read | rebuild | overwrite, aged |");
    println!("|---|--:|--:|--:|--:|--:|--:|");
    for (scheme, profile) in [
        ("log", Profile::HmSmr),
        ("ft-raid", Profile::Ft),
        ("raid5", Profile::Cmr),
    ] {
        for count in [5, 12] {
            let shares = measure(scheme, profile, count).map(|share| format!("{share:.1}%"));
            println!("| `{scheme}` | {count} | {} |", shares.join(" | "));
        }
    }
}
