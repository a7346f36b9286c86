//! `demo`: the life of an array, and what its writes cost, on emulated drives in memory.

use std::ops::ControlFlow;

use serde_json::json;
use shingle_driver::{Array, CreateOptions, Disk, OpenOptions, ScrubOptions, Simulation};
use shingle_emulator::{Config, Emulator, Profile};

use crate::failure::{Failure, Outcome};
use crate::say;
use crate::size::format_size;

const MIB: u64 = 1 << 20;
const BLOCK: u64 = 4096;
const DRIVES: usize = 5;
const PULLED: usize = 2;
const FILES: usize = 24;
const LARGEST_FILE: usize = 3 << 20;

/// The volume of the measurement. The load writes as much again, so that cleaning is under way.
const VOLUME: u64 = 2048 * MIB;
const WRITES: u64 = VOLUME / BLOCK;
/// Nine writes in ten go to the first fiftieth of the volume.
const HOT_BLOCKS: u64 = VOLUME / BLOCK / 50;
const HOT_TENTHS: u8 = 9;
/// Each drive's buffer. FT-RAID's paper gives FT-buffer 5/3 of the conventional one.
const CONVENTIONAL_BUFFER: u64 = 15 * MIB;
const FT_BUFFER: u64 = CONVENTIONAL_BUFFER * 5 / 3;

/// A scheme and the drives that it is shown on.
struct Subject {
    scheme: &'static str,
    profile: Profile,
    buffer: Option<u64>,
    drives: &'static str,
}

const SUBJECTS: [Subject; 5] = [
    Subject {
        scheme: "ft-raid",
        profile: Profile::Ft,
        buffer: Some(FT_BUFFER),
        drives: "SMR drives with FTWrite",
    },
    Subject {
        scheme: "log",
        profile: Profile::HmSmr,
        buffer: None,
        drives: "stock host-managed SMR drives",
    },
    Subject {
        scheme: "ft-pack",
        profile: Profile::Ft,
        buffer: Some(FT_BUFFER),
        drives: "SMR drives with FTWrite",
    },
    Subject {
        scheme: "smr-raid5",
        profile: Profile::HmSmr,
        buffer: Some(CONVENTIONAL_BUFFER),
        drives: "stock host-managed SMR drives (the baseline)",
    },
    Subject {
        scheme: "raid5",
        profile: Profile::Cmr,
        buffer: None,
        drives: "ordinary disks",
    },
];

type Narrator<'a> = &'a dyn Fn(String) -> Outcome;

pub fn run(json: bool) -> Outcome {
    let tell = |line: String| {
        if !json {
            say!("{line}");
        }
        Ok(())
    };
    for subject in &SUBJECTS[..2] {
        subject.live(&tell)?;
    }
    tell(format!(
        "Write amplification, as the emulated drives count it. The load is synthetic:\n\
         {WRITES} random 4 KiB writes to a full {} volume, 90% of them to 2% of it.",
        format_size(VOLUME)
    ))?;
    let mut results = Vec::new();
    for subject in &SUBJECTS {
        let (Subject { scheme, drives, .. }, amplification) = (subject, subject.measure()?);
        tell(format!("  {scheme:<10}{amplification:>6.2}  on {drives}"))?;
        results.push(json!({ "scheme": scheme, "write_amplification": amplification }));
    }
    tell("\n`shingle replay TRACE` measures real traces. The drives are gone now.".into())?;
    if json {
        say!("{:#}", json!({ "synthetic": true, "results": results }));
    }
    Ok(())
}

impl Subject {
    fn emulators(&self, count: usize) -> Outcome<Vec<Emulator>> {
        let mut config = Config::new(self.profile);
        config.size = 1000 * MIB;
        if self.profile != Profile::Cmr {
            config.zone_size = Some(5 * MIB);
            config.conventional_zones = Some(8);
        }
        let emulators = (0..count).map(|_| Emulator::in_memory(&config).map_err(Failure::device));
        emulators.collect()
    }

    fn options(&self) -> Outcome<CreateOptions> {
        let mut options = CreateOptions::default();
        options.scheme = Some(self.scheme.parse().map_err(Failure::device)?);
        options.capacity_bytes = Some(VOLUME);
        options.buffer_bytes = self.buffer;
        Ok(options)
    }

    /// Takes an array through a power cut, the loss of a drive and a rebuild.
    fn live(&self, tell: Narrator<'_>) -> Outcome {
        let open = |disks: &[Disk]| Array::open(disks, &OpenOptions::default());
        let emulators = self.emulators(DRIVES)?;
        let members = disks(&emulators)?;
        tell(format!(
            "{} on {DRIVES} emulated {}",
            self.scheme, self.drives
        ))?;
        Array::create(&members, &self.options()?).map_err(Failure::device)?;
        let array = open(&members).map_err(Failure::device)?;
        tell(format!(
            "  Created a volume of {}.",
            format_size(array.capacity())
        ))?;

        for (offset, content) in files() {
            array.write(offset, &content).map_err(Failure::device)?;
        }
        array.flush().map_err(Failure::device)?;
        let written = format_size(array.stats().user_bytes);
        tell(format!(
            "  Wrote {FILES} files of random bytes, {written}, and flushed."
        ))?;

        drop(array);
        for emulator in &emulators {
            emulator.power_cut(fastrand::u64(..));
        }
        let mut members = disks(&emulators)?;
        let array = open(&members).map_err(Failure::device)?;
        check_files(&array)?;
        array.close().map_err(Failure::device)?;
        tell("  Cut the power and recovered: every file is intact.".into())?;

        members.remove(PULLED);
        let array = open(&members).map_err(Failure::device)?;
        check_files(&array)?;
        let state = array.status().state;
        tell(format!(
            "  Pulled drive {PULLED}: the array is {state}, and every file is intact."
        ))?;

        let new = disks(&self.emulators(1)?)?.remove(0);
        array.begin_rebuild(new).map_err(Failure::device)?;
        (array.rebuild(|_| ControlFlow::Continue(()))).map_err(Failure::device)?;
        let scrub = array.scrub(&ScrubOptions::default(), |_| ControlFlow::Continue(()));
        let errors = scrub.map_err(Failure::device)?.errors_found;
        check_files(&array)?;
        let state = array.status().state;
        tell(format!(
            "  Rebuilt it on a new drive: the array is {state}, and a scrub finds {errors} errors.\n"
        ))?;
        array.close().map_err(Failure::device)
    }

    fn measure(&self) -> Outcome<f64> {
        let emulators = self.emulators(DRIVES)?;
        let mut simulation = Simulation::default();
        simulation.full = true;
        simulation.elide_payloads = true;
        let array = Array::simulate(&disks(&emulators)?, &self.options()?, simulation)
            .map_err(Failure::device)?;
        emulators.iter().for_each(Emulator::reset_counters);
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..WRITES {
            let hot = random.u8(..10) < HOT_TENTHS;
            let block = random.u64(if hot {
                0..HOT_BLOCKS
            } else {
                HOT_BLOCKS..VOLUME / BLOCK
            });
            (array.write(block * BLOCK, &[0; BLOCK as usize])).map_err(Failure::device)?;
        }
        array.flush().map_err(Failure::device)?;
        let written = emulators.iter().map(|it| it.counters().bytes_written());
        Ok(written.sum::<u64>() as f64 / (WRITES * BLOCK) as f64)
    }
}

fn disks(emulators: &[Emulator]) -> Outcome<Vec<Disk>> {
    let disks = emulators.iter().enumerate().map(|(index, emulator)| {
        let drive = emulator.drive().map_err(Failure::device)?;
        Ok(Disk::new(format!("drive {index}"), drive))
    });
    disks.collect()
}

/// The same files every time, end to end: each one's offset and content.
fn files() -> impl Iterator<Item = (u64, Vec<u8>)> {
    let (mut random, mut end) = (fastrand::Rng::with_seed(0), 0);
    (0..FILES).map(move |_| {
        let mut content = vec![0; random.usize(1..LARGEST_FILE)];
        random.fill(&mut content);
        let offset = end;
        end += content.len() as u64;
        (offset, content)
    })
}

fn check_files(array: &Array) -> Outcome {
    for (offset, content) in files() {
        let mut found = vec![0; content.len()];
        array.read(offset, &mut found).map_err(Failure::device)?;
        if found != content {
            return Err(Failure::Device(format!(
                "the file at byte {offset} reads back wrong: this is a bug; do not trust this build"
            )));
        }
    }
    Ok(())
}
