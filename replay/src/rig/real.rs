//! An array on scratch drives, timed by the wall clock.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use shingle_driver::{Array, Disk, OpenOptions, Policies};
use zbc_sys::{Data, Drive, Lba, Protocol, Reply, Transport, TransportError};

use super::{Design, MIB, Rig, as_published};
use crate::progress::Monitor;
use crate::results::{DiskLoad, Measurement, Settings, Space};
use crate::run::run;
use crate::trace::Trace;
use crate::{Error, Result};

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

/// A real drive whose contents may be destroyed.
pub struct ScratchDrive {
    /// What messages call it.
    pub name: String,
    /// The way to it.
    pub transport: Arc<dyn Transport>,
    /// The commands that it speaks.
    pub protocol: Protocol,
}

/// Drives that the user has given up.
pub struct Scratch {
    meters: Vec<Arc<Meter>>,
    disks: Vec<Disk>,
}

impl Scratch {
    /// Identifies the drives, and writes nothing.
    pub fn new(drives: impl IntoIterator<Item = ScratchDrive>) -> Result<Self> {
        let meter = |ScratchDrive {
                         name,
                         transport,
                         protocol,
                     }| {
            let meter = Arc::new(Meter {
                transport,
                load: Mutex::default(),
            });
            // Detection lets a SATA drive's data go by SCSI, as it does when an array is served.
            let detected = Drive::new(meter.clone()).ok();
            let detected = detected.filter(|drive| drive.info().protocol == protocol);
            match detected.map_or_else(|| Drive::with_protocol(meter.clone(), protocol), Ok) {
                Ok(drive) => Ok((meter, Disk::new(name, drive))),
                Err(source) => Err(Error::Drive { name, source }),
            }
        };
        let (meters, disks) = drives.into_iter().map(meter).collect::<Result<_>>()?;
        Ok(Self { meters, disks })
    }

    /// Checks that a design fits the drives, and writes nothing.
    pub fn check(&self, design: &Design) -> Result {
        let preview = Array::preview(&self.disks, &design.options);
        preview.map(drop).map_err(|error| design.refused(error))
    }

    /// Formats the drives, fills the volume, replays the trace and closes the array.
    pub fn replay(
        &self,
        design: &Design,
        trace: &Trace,
        settings: &Settings,
        monitor: &dyn Monitor,
    ) -> Result<Measurement> {
        Array::create(&self.disks, &design.options).map_err(|error| design.refused(error))?;
        let array = Array::open(&self.disks, &OpenOptions::default())?;
        array.set_policies(as_published(Policies::default()));
        if !design.empty {
            fill(&array, design, monitor)?;
        }
        let mut rig = Real {
            scratch: self,
            array,
            start: Instant::now(),
        };
        let progress = monitor.begin(
            &format!("Replaying on {}", design.scheme),
            Some(trace.len()),
        );
        let measurement = run(&mut rig, trace, settings, &*progress)?;
        rig.array.close()?;
        Ok(measurement)
    }
}

fn fill(array: &Array, design: &Design, monitor: &dyn Monitor) -> Result {
    let size = array.capacity();
    let progress = monitor.begin(&format!("Filling {}", design.scheme), Some(size));
    let zeros = vec![0; FILL_BYTES as usize];
    for offset in (0..size).step_by(zeros.len()) {
        let bytes = FILL_BYTES.min(size - offset);
        array.write(offset, &zeros[..bytes as usize])?;
        progress.advance(bytes);
    }
    Ok(array.flush()?)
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
        let disks = &self.scratch.disks;
        let raw = disks
            .iter()
            .map(|d| d.drive().info().capacity_bytes())
            .sum();
        let first = disks[0].drive();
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
