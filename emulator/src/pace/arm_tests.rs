//! The arm on a clock of the test's own, so that nothing here depends on the machine's speed.

use super::*;

const GIB: u64 = 1 << 30;
const MIB: u64 = 1 << 20;
const HALF_TURN: f64 = 1.0 / 240.0;

struct Bench {
    arm: Arm,
    now: f64,
    rng: fastrand::Rng,
}

impl Bench {
    fn new(timing: Timing) -> Self {
        Self {
            arm: Arm::new(timing, GIB),
            now: 1.0,
            rng: fastrand::Rng::with_seed(1),
        }
    }

    fn submit(&mut self, work: Work) -> Ticket {
        self.arm.advance(self.now);
        self.arm.submit(work, self.now)
    }

    fn step(&mut self) {
        self.now = self.now.max(self.arm.next_change());
        self.arm.advance(self.now);
    }

    /// The seconds that a command takes.
    fn run(&mut self, work: Work) -> f64 {
        let (start, ticket) = (self.now, self.submit(work));
        while !self.arm.is_due(ticket) {
            self.step();
        }
        self.now - start
    }

    fn anywhere(&mut self) -> Range<u64> {
        let start = self.rng.u64(..GIB / 4096) * 4096;
        start..start + 4096
    }

    /// The mean seconds between completions of random reads.
    fn random_reads(&mut self, depth: usize) -> f64 {
        let (start, mut waiting, mut done) = (self.now, Vec::new(), 0);
        while done < 2000 {
            while waiting.len() < depth {
                let bytes = self.anywhere();
                waiting.push(self.submit(Work::Read(bytes)));
            }
            self.step();
            waiting.retain(|&ticket| !self.arm.is_due(ticket));
            done += depth - waiting.len();
        }
        (self.now - start) / done as f64
    }
}

fn cached(bytes: Range<u64>) -> Work {
    let cached = true;
    Work::Write { bytes, cached }
}

#[track_caller]
fn assert_near(found: f64, expected: f64) {
    assert!((found / expected - 1.0).abs() < 0.03, "{found} {expected}");
}

#[test]
fn a_small_drive_does_not_seek_faster_than_the_average_seek() {
    for scale in [1.0, 0.05] {
        let mut bench = Bench::new(Timing::DISK);
        bench.arm.scale = scale;
        assert_near(bench.random_reads(1), (0.0077 + HALF_TURN) * scale);
    }
}

#[test]
fn a_deep_queue_is_not_served_in_order_of_arrival() {
    let time = |depth| Bench::new(Timing::DISK).random_reads(depth);
    assert!(time(32) < 0.7 * time(1));
}

#[test]
fn a_far_read_does_not_starve_beside_a_stream() {
    let mut bench = Bench::new(Timing::DISK);
    bench.submit(cached(0..MIB));
    let far = bench.submit(Work::Read(GIB - 4096..GIB));
    let mut written = MIB;
    while !bench.arm.is_due(far) {
        bench.run(cached(written..written + MIB));
        written += MIB;
    }
    assert!((PATIENCE..PATIENCE + 0.05).contains(&(bench.now - 1.0)));
}

#[test]
fn a_flush_does_not_return_before_the_cache_is_empty() {
    let mut bench = Bench::new(Timing::DISK);
    let mut acknowledged = 0.0;
    for index in 0..64 {
        acknowledged += bench.run(cached(index * MIB..(index + 1) * MIB));
    }
    assert!(acknowledged == 0.0);
    assert!(bench.run(cached(64 * MIB..65 * MIB)) > 0.0);
    bench.run(Work::Flush);
    assert_near(bench.now - 1.0, HALF_TURN + (65 * MIB) as f64 / 255e6);
    assert!(bench.run(Work::Flush) == 0.0);
}

#[test]
fn small_writes_do_not_all_fit_the_cache() {
    let mut bench = Bench::new(Timing::DISK);
    let waited = (0..200).position(|_| {
        let bytes = bench.anywhere();
        bench.run(cached(bytes)) > 0.0
    });
    assert_eq!(waited, Some(CACHE_COMMANDS));
}

#[test]
fn a_flush_does_not_wait_for_later_writes() {
    let mut bench = Bench::new(Timing::DISK);
    bench.submit(cached(0..4096));
    let flush = bench.submit(Work::Flush);
    bench.submit(cached(GIB / 2..GIB / 2 + MIB));
    bench.step();
    assert!(bench.arm.is_due(flush));
}

#[test]
fn an_uncached_append_does_not_catch_its_sector_at_once() {
    let mut bench = Bench::new(Timing::DISK);
    let (bytes, cached) = (0..4096, false);
    assert_near(bench.run(Work::Write { bytes, cached }), HALF_TURN);
}

#[test]
fn an_idle_drive_does_not_read_further_ahead_than_its_buffer() {
    let mut bench = Bench::new(Timing::DISK);
    bench.run(Work::Read(0..MIB));
    bench.now += 1.0;
    let times = [1, 2, 3, 4, 5].map(|index| bench.run(Work::Read(index * MIB..(index + 1) * MIB)));
    assert!(times[..4].iter().all(|&time| time < 1e-6), "{times:?}");
    assert_near(times[4], MIB as f64 / 255e6);
}

#[test]
fn a_sleeping_drive_does_not_answer_before_it_spins() {
    for work in [Work::Wake, Work::Read(0..4096)] {
        let mut bench = Bench::new(Timing::DISK);
        bench.run(Work::Standby);
        assert_near(bench.run(work), 15.0);
        assert!(bench.run(Work::Wake) == 0.0);
    }
}

#[test]
fn solid_state_does_not_seek() {
    assert_near(
        Bench::new(Timing::SSD).random_reads(4),
        170e-6 + 4096.0 / 500e6,
    );
}
