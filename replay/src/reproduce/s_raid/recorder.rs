//! An array that is written from its start, as a video recorder does.

use std::ops::Range;

use shingle_driver::Policies;

use crate::progress::Silent;
use crate::reproduce::design;
use crate::results::{Measurement, Settings};
use crate::rig::{Emulated, Hardware, Rig, Tuning};
use crate::trace::{Builder, Op, Record, Trace};
use crate::{Result, run};

pub const CHUNK: u64 = 64 << 10;
pub const MIB: u64 = 1 << 20;
/// The bytes a second at which a paced recorder writes.
const RECORDING: f64 = 10e6;

/// Sequential writes of `request` bytes each, on a volume of `size`.
fn stream(bytes: Range<u64>, request: u64, size: u64) -> Result<Trace> {
    let mut builder = Builder::new("synthetic sequential")?;
    for offset in bytes.clone().step_by(request as usize) {
        builder.push(Record {
            time: offset as f64 / RECORDING,
            op: Op::Write,
            offset,
            length: request.min(bytes.end - offset),
        })?;
    }
    Ok(builder.finish(size)?)
}

/// The disks of an array, and how they are grouped.
#[derive(Clone, Copy)]
pub struct Shape {
    pub hardware: Hardware,
    pub disks: usize,
    pub group: usize,
    /// What each disk takes before the writes move on to the next group.
    pub turn: u64,
}

pub struct Recorder {
    pub rig: Emulated,
    pub written: u64,
}

impl Recorder {
    /// LS-RAID starts empty, as it is made to. The others start with their parity initialised.
    pub fn new(scheme: &str, shape: &Shape) -> Result<Self> {
        let mut tuning = Tuning::default();
        tuning.options.chunk_bytes = Some(CHUNK);
        tuning.options.group_size = Some(shape.group);
        tuning.options.stripe_group = Some(shape.turn / CHUNK);
        let volume = stream(0..CHUNK, CHUNK, shape.turn * (shape.disks as u64 - 1))?;
        let mut design = design(scheme, shape.disks, tuning, &volume, 1)?;
        design.empty = scheme.starts_with("ls-");
        let rig = Emulated::build(&design.fit()?, &shape.hardware, Policies::default(), false)?;
        Ok(Self { rig, written: 0 })
    }

    /// Writes so many more bytes, and flushes.
    pub fn write(&mut self, bytes: u64, request: u64, settings: &Settings) -> Result<Measurement> {
        let bytes = self.written..self.written + bytes;
        self.written = bytes.end;
        let trace = stream(bytes, request, self.rig.array().capacity())?;
        run::run(&mut self.rig, &trace, settings, &Silent)
    }

    /// Writes on to `end`, unmeasured.
    pub fn skip_to(&mut self, end: u64) -> Result {
        self.write(end - self.written, 4 * MIB, &Settings::default())
            .map(drop)
    }
}
