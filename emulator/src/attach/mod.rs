//! Presents an emulator to the kernel as a SCSI disk, through TCMU and `tcm_loop`.

#[allow(unsafe_code)]
mod ring;
mod target;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use zbc_sys::{Data, Reply, Sense, SenseCode, SenseFormat, Transport, TransportError};

use self::ring::{Answer, Ring};
use self::target::Target;
use crate::command::Hold;
use crate::{Emulator, Error};

/// After this long without a command the drive writes its cache back, as real ones do.
const IDLE: Duration = Duration::from_millis(100);
/// How long the kernel is given to make each node.
const NODE_PATIENCE: Duration = Duration::from_secs(10);

/// An emulator that the kernel takes for a disk, until this is dropped.
#[derive(Debug)]
pub struct Attached {
    service: Service,
    sg_node: PathBuf,
    disk_node: Option<PathBuf>,
}

impl Attached {
    pub(crate) fn new(emulator: &Emulator) -> Result<Self, Error> {
        let setting_up = target::prepare()?;
        sweep();
        let mut service = Service::new(Target::random());
        service.target.create_store(emulator.config())?;
        service.start(service.target.open_ring()?, Some(emulator.clone()));
        service.target.connect()?;
        drop(setting_up);
        let sg_node = await_node(&service.target, "scsi_generic").ok_or_else(|| {
            io::Error::other(
                "the kernel made no sg node; see its log, and check that the drive is not dead",
            )
        })?;
        let disk_node = await_node(&service.target, "block");
        Ok(Self {
            service,
            sg_node,
            disk_node,
        })
    }

    /// The `/dev/sgN` node.
    pub fn sg_node(&self) -> &Path {
        &self.sg_node
    }

    /// The `/dev/sdX` node, if the kernel made one. It has size 0 unless the zone size is a power
    /// of two and reads are unrestricted.
    pub fn disk_node(&self) -> Option<&Path> {
        self.disk_node.as_deref()
    }

    /// Whether commands are still being answered. If not, [`Self::detach`] says why.
    pub fn is_serving(&self) -> bool {
        self.service
            .server
            .as_ref()
            .is_some_and(|server| !server.is_finished())
    }

    /// Like dropping, but reports a failure.
    pub fn detach(mut self) -> Result<(), Error> {
        let _tearing_down = target::prepare()?;
        Ok(self.service.stop()?)
    }
}

fn await_node(target: &Target, class: &str) -> Option<PathBuf> {
    let start = Instant::now();
    while target.node(class).is_none() && start.elapsed() < NODE_PATIENCE {
        thread::sleep(Duration::from_millis(10));
    }
    target.node(class)
}

/// Removes what killed processes left behind. Their rings are served as dead drives meanwhile,
/// or the kernel would wait out each command.
fn sweep() {
    for target in Target::existing() {
        match target.open_ring() {
            Ok(ring) => Service::new(target).start(ring, None),
            Err(error) if error.kind() == io::ErrorKind::NotFound => drop(Service::new(target)),
            Err(_) => {}
        }
    }
}

/// A target with the thread that serves it. Dropping it removes both.
#[derive(Debug)]
struct Service {
    target: Target,
    stopping: Arc<AtomicBool>,
    server: Option<JoinHandle<io::Result<()>>>,
}

impl Service {
    fn new(target: Target) -> Self {
        Self {
            target,
            stopping: Arc::default(),
            server: None,
        }
    }

    fn start(&mut self, ring: Ring, emulator: Option<Emulator>) {
        let stopping = self.stopping.clone();
        self.server = Some(thread::spawn(move || {
            ring::mark_as_storage_thread();
            serve(ring, emulator.as_ref(), &stopping)
        }));
    }

    fn stop(&mut self) -> io::Result<()> {
        if self.stopping.load(Ordering::Relaxed) {
            return Ok(());
        }
        let disconnected = self.target.disconnect();
        self.stopping.store(true, Ordering::Relaxed);
        let served = self.server.take().map_or(Ok(()), |server| {
            server
                .join()
                .unwrap_or_else(|_| Err(io::Error::other("the serving thread panicked")))
        });
        served.and(disconnected).and(self.target.remove_store())
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        if let Err(error) = self.stop() {
            log::warn!("an attached drive was not removed cleanly: {error}");
        }
    }
}

fn serve(mut ring: Ring, emulator: Option<&Emulator>, stopping: &AtomicBool) -> io::Result<()> {
    let save = || {
        emulator.map_or(Ok(()), |emulator| {
            emulator.0.session().save().map_err(crate::refused)
        })
    };
    let mut held = Vec::new();
    while !stopping.load(Ordering::Relaxed) {
        while let Some(command) = ring.take(|cdb, data| execute(emulator, cdb, data))? {
            held.push(command);
            answer_due(&mut ring, emulator, &mut held)?;
        }
        let wait = answer_due(&mut ring, emulator, &mut held)?;
        // A failure shows in the host's next write or flush, and at the end.
        if !ring.wait(wait)? && wait == IDLE && held.is_empty() {
            let _ = save();
        }
    }
    for (answer, _) in &held {
        ring.complete(answer)?;
    }
    save().map_err(io::Error::other)
}

/// Gives the answers that a paced or slow drive no longer holds back, and says when to look again.
fn answer_due(
    ring: &mut Ring,
    emulator: Option<&Emulator>,
    held: &mut Vec<(Answer, Hold)>,
) -> io::Result<Duration> {
    let mut wait = IDLE;
    for (answer, hold) in std::mem::take(held) {
        match emulator.and_then(|emulator| emulator.0.remaining(hold)) {
            None => ring.complete(&answer)?,
            Some(remaining) => {
                wait = wait.min(remaining);
                held.push((answer, hold));
            }
        }
    }
    Ok(wait)
}

/// The target can only answer with a status, so what is no answer in a process becomes sense.
fn execute(emulator: Option<&Emulator>, cdb: &[u8], mut data: Data<'_>) -> (Reply, Hold) {
    const INTERNAL_FAILURE: SenseCode = SenseCode::new(0x4, 0x44, 0x00);
    // A host may offer any buffer. A read or write that needs more than the limit still fails.
    let (outcome, hold) = match emulator {
        Some(emulator) => {
            let length = data.len().min(emulator.max_transfer());
            emulator.0.begin(cdb, data.slice(0..length))
        }
        None => (Err(TransportError::Gone), Hold::default()),
    };
    let code = match outcome {
        Ok(reply) => return (reply, hold),
        Err(TransportError::Gone) => SenseCode::NO_SUCH_UNIT,
        Err(TransportError::Timeout) => SenseCode::TIMED_OUT,
        Err(error) => {
            log::warn!("a command failed: {error}");
            INTERNAL_FAILURE
        }
    };
    let sense = Sense::encode(SenseFormat::Fixed, code, None);
    (Reply::check_condition(sense.raw().to_vec()), hold)
}
