//! How `log` cleans a full volume, in modelled time and in commands. Both are the same on any machine.

use std::time::Duration;

use fastrand::Rng;
use shingle_driver::{Array, CreateOptions, Disk, Simulation};
use shingle_emulator::{Clock, Config, Emulator, Profile};
use shingle_replay::rig::charge_to;

struct Full {
    array: Array,
    drives: Vec<Emulator>,
    clock: Clock,
    rng: Rng,
}

impl Full {
    fn new(zones: u64, zone_bytes: u64) -> Self {
        let (clock, mut config) = (Clock::in_turn(), Config::new(Profile::HmSmr));
        (config.size, config.zone_size) = (zones * zone_bytes, Some(zone_bytes));
        let drives = Vec::from([(); 5].map(|()| Emulator::in_memory(&config).unwrap()));
        drives.iter().for_each(|drive| drive.set_clock(&clock));
        let disk = |drive: &Emulator| Disk::new("drive", drive.drive().unwrap());
        let disks: Vec<_> = drives.iter().map(disk).collect();
        let (mut options, mut simulation) = (CreateOptions::default(), Simulation::default());
        (options.format, simulation.full, simulation.elide_payloads) = (Some(3), true, true);
        let array = Array::simulate(&disks, &options, simulation).unwrap();
        charge_to(&clock, &array);
        let rng = Rng::with_seed(1);
        Self {
            array,
            drives,
            clock,
            rng,
        }
    }

    /// Writes at random until so many segments have been cleaned. Tells the longest that it waited.
    fn overwrite(&mut self, bytes: u64, segments: u64) -> Duration {
        let (data, mut longest) = (vec![0; bytes as usize], Duration::ZERO);
        while self.array.stats().collections < segments {
            let (at, start) = (
                self.rng.u64(..self.array.capacity() / bytes),
                self.clock.now(),
            );
            self.array.write(at * bytes, &data).unwrap();
            longest = longest.max(self.clock.now().saturating_sub(start));
        }
        longest
    }

    fn reads(&self) -> u64 {
        self.drives.iter().map(|drive| drive.counters().reads).sum()
    }
}

#[test]
fn a_writer_does_not_wait_while_a_whole_segment_is_cleaned() {
    let longest = Full::new(200, 256 << 20).overwrite(1 << 20, 30);
    // Reading a segment and writing it takes over two seconds, and emptying a full cache a quarter.
    assert!(longest < Duration::from_millis(500), "{longest:?}");
}

#[test]
fn cleaning_scattered_blocks_does_not_read_the_map_again_for_each_segment() {
    // Such zones have a cache of 3,800 extents, and the volume has 20,000 blocks.
    let mut full = Full::new(200, 128 << 10);
    full.overwrite(4096, 1000);
    let before = full.reads();
    full.overwrite(4096, 1500);
    let each = (full.reads() - before) / 500;
    assert!(each < 30, "{each} reads for each segment");
}
