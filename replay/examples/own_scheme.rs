//! A whole scheme of one's own, RAID 10, beside RAID 5 and `log`:
//!
//!     cargo run --release -p shingle-replay --example own_scheme

use shingle_emulator::{Config, Profile};
use shingle_replay::lab::{Contender, CustomScheme, Experiment, SchemeError, Stats, Volume};
use shingle_replay::output::text;
use shingle_replay::progress::Silent;
use shingle_replay::results::Report;
use shingle_replay::rig::{Design, Tuning};
use shingle_replay::workload::{Kind, Workload};
use zbc_sys::{Drive, Lba};

const PAIRS: usize = 2;
const CHUNK: u64 = 64 << 10;
const SECTOR: u64 = 512;

struct Raid10;

impl CustomScheme for Raid10 {
    fn disks(&self) -> usize {
        2 * PAIRS
    }

    fn drive(&self, volume_bytes: u64) -> Config {
        let mut config = Config::new(Profile::Cmr);
        config.size = volume_bytes.div_ceil(CHUNK * PAIRS as u64) * CHUNK;
        config
    }

    fn open(&self, drives: Vec<Drive>, _: u64) -> Result<Box<dyn Volume>, SchemeError> {
        let stats = Stats::default();
        Ok(Box::new(Mirrors { drives, stats }))
    }
}

struct Mirrors {
    drives: Vec<Drive>,
    stats: Stats,
}

/// The first drive of the pair that holds a byte, its sector there, and the bytes left in its chunk.
fn locate(offset: u64) -> (usize, Lba, usize) {
    let (chunk, within) = (offset / CHUNK, offset % CHUNK);
    let (row, pair) = (chunk / PAIRS as u64, chunk as usize % PAIRS);
    (
        2 * pair,
        Lba((row * CHUNK + within) / SECTOR),
        (CHUNK - within) as usize,
    )
}

impl Volume for Mirrors {
    fn read(&mut self, mut offset: u64, mut buffer: &mut [u8]) -> Result<(), SchemeError> {
        while !buffer.is_empty() {
            let (drive, lba, left) = locate(offset);
            let (part, rest) = buffer.split_at_mut(left.min(buffer.len()));
            self.drives[drive].read(lba, part)?;
            (offset, buffer) = (offset + part.len() as u64, rest);
        }
        Ok(())
    }

    fn write(&mut self, mut offset: u64, mut data: &[u8]) -> Result<(), SchemeError> {
        self.stats.parity_bytes += data.len() as u64;
        while !data.is_empty() {
            let (drive, lba, left) = locate(offset);
            let (part, rest) = data.split_at(left.min(data.len()));
            self.drives[drive].write(lba, part)?;
            self.drives[drive + 1].write(lba, part)?;
            (offset, data) = (offset + part.len() as u64, rest);
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<(), SchemeError> {
        Ok(self.drives.iter().try_for_each(Drive::flush)?)
    }

    fn stats(&self) -> Stats {
        self.stats
    }
}

fn main() -> shingle_replay::Result {
    let workload = Workload {
        kind: Some(Kind::Uniform),
        requests: Some(20_000),
        reads: Some(0.3),
        ..Workload::default()
    };
    let trace = workload.generate()?;
    let mut contenders = vec![Contender::custom("raid10", Raid10)];
    for scheme in ["raid5", "log"] {
        let design = Design::new(
            scheme.parse()?,
            2 * PAIRS,
            Tuning::default(),
            trace.summary(),
            1,
        )?;
        contenders.push(design.into());
    }
    let mut experiment = Experiment::default();
    experiment.settings.verify = true;
    let report = Report {
        results: experiment.compare(&trace, &contenders, &Silent)?,
        trace: trace.summary().clone(),
        settings: experiment.settings,
    };
    println!("{}", text::render(&report));
    Ok(())
}
