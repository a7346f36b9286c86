//! An array on scratch drives, timed by the wall clock.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use shingle_driver::{Array, Disk, OpenOptions};
use zbc_sys::{Access, Data, Drive, Lba, Reply, Transport, TransportError};

use super::{Design, MIB, Rig};
use crate::drives::{self, Device};
use crate::failure::{Failure, Outcome};
use crate::replay::progress::Progress;
use crate::replay::results::{DiskLoad, Measurement, Settings, Space};
use crate::replay::run::run;
use crate::replay::trace::Trace;

const FILL_BYTES: u64 = 32 * MIB;

/// Counts the data that passes to and from a drive.
struct Meter {
    transport: Arc<dyn Transport>,
    load: Mutex<DiskLoad>,
}

impl Meter {
    fn load(&self) -> std::sync::MutexGuard<'_, DiskLoad> {
        self.load.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Transport for Meter {
    fn execute(&self, cdb: &[u8], data: Data<'_>) -> Result<Reply, TransportError> {
        let mut load = self.load();
        match data {
            Data::In(_) => load.count_read(data.len() as u64),
            Data::Out(_) => load.count_write(data.len() as u64),
            _ => {}
        }
        drop(load);
        self.transport.execute(cdb, data)
    }

    fn max_transfer(&self) -> usize {
        self.transport.max_transfer()
    }
}

/// Drives that the user has given up.
pub struct Scratch {
    devices: Vec<Device>,
    meters: Vec<Arc<Meter>>,
    disks: Vec<Disk>,
}

impl Scratch {
    /// Opens the drives, checks that every design fits them, and only then asks.
    pub fn claim(paths: &[PathBuf], designs: &[Design], yes: bool) -> Outcome<Self> {
        let devices = drives::open_all(paths, Access::Exclusive)?;
        let meter = |device: &Device| {
            let meter = Arc::new(Meter {
                transport: device.transport.clone(),
                load: Mutex::default(),
            });
            let drive = Drive::with_protocol(meter.clone(), device.drive.info().protocol);
            let drive = drive.map_err(|error| device.failure(error))?;
            Ok((meter, Disk::new(device.path.display().to_string(), drive)))
        };
        let (meters, disks): (Vec<_>, Vec<_>) =
            devices.iter().map(meter).collect::<Outcome<_>>()?;
        for design in designs {
            Array::preview(&disks, &design.options).map_err(|error| design.refused(&error))?;
        }
        drives::confirm_overwrite(&devices, yes)?;
        Ok(Self {
            devices,
            meters,
            disks,
        })
    }

    /// Formats the drives, fills the volume, replays the trace and closes the array.
    pub fn replay(
        &self,
        design: &Design,
        trace: &Trace,
        settings: &Settings,
    ) -> Outcome<Measurement> {
        Array::create(&self.disks, &design.options).map_err(|error| design.refused(&error))?;
        let array = Array::open(&self.disks, &OpenOptions::default()).map_err(Failure::device)?;
        if !design.empty {
            fill(&array, design)?;
        }
        let mut rig = Real {
            scratch: self,
            array,
            start: Instant::now(),
        };
        let progress = Progress::new(
            &format!("Replaying on {}", design.scheme),
            Some(trace.len()),
        );
        let measurement = run(&mut rig, trace, settings, &progress)?;
        rig.array.close().map_err(Failure::device)?;
        Ok(measurement)
    }
}

fn fill(array: &Array, design: &Design) -> Outcome {
    let size = array.capacity();
    let progress = Progress::new(&format!("Filling {}", design.scheme), Some(size));
    let zeros = vec![0; FILL_BYTES as usize];
    for offset in (0..size).step_by(zeros.len()) {
        let bytes = FILL_BYTES.min(size - offset);
        (array.write(offset, &zeros[..bytes as usize])).map_err(Failure::device)?;
        progress.advance(bytes);
    }
    array.flush().map_err(Failure::device)
}

struct Real<'a> {
    scratch: &'a Scratch,
    array: Array,
    start: Instant,
}

impl Rig for Real<'_> {
    fn array(&self) -> &Array {
        &self.array
    }

    fn space(&self) -> Space {
        let devices = &self.scratch.devices;
        let raw = devices
            .iter()
            .map(|d| d.drive.info().capacity_bytes())
            .sum();
        let first = &devices[0].drive;
        let zone = (first.info().model.is_zoned()).then(|| first.zone_at(Lba(0)).ok());
        let sector = u64::from(first.info().logical_block_size);
        let zone_bytes = zone.flatten().map(|zone| zone.length * sector);
        super::space(&self.array, "scratch", zone_bytes, raw)
    }

    fn restart(&mut self) {
        for meter in &self.scratch.meters {
            *meter.load() = DiskLoad::default();
        }
        self.start = Instant::now();
    }

    fn begin(&self, at: Duration) {
        std::thread::sleep(at.saturating_sub(self.start.elapsed()));
    }

    fn completion(&self) -> Duration {
        self.start.elapsed()
    }

    fn horizon(&self) -> Duration {
        self.start.elapsed()
    }

    fn loads(&self) -> Vec<DiskLoad> {
        self.scratch
            .meters
            .iter()
            .map(|m| m.load().clone())
            .collect()
    }

    fn joules(&self) -> Option<f64> {
        None
    }
}
