//! A volume whose answered changes outlive the server, because each is in a [`Record`] until a
//! flush covers it.
//!
//! A change is made first and recorded second, so a flush covers every entry that was there when
//! it began. Where the record has no room, or there is none, the change is flushed instead.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::time::{Duration, Instant};
use std::{io, thread};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};

use super::file::{Change, Record};
use crate::base::name::ArrayName;
use crate::base::range_locks::RangeLocks;
use crate::export::pipeline::uncounted;
use crate::export::{BlockDevice, Stretch};

/// No change stays in the record much longer, which bounds the time that a replay takes.
const FLUSH_INTERVAL: Duration = Duration::from_secs(5);
/// From this fill on a flush runs beside the writers, so that they need not wait for one.
const FLUSH_FILL: f64 = 0.5;
const RETRY_INTERVAL: Duration = Duration::from_millis(200);

/// Tells whether the volume fails every request because too many of its drives are away.
pub type IsAway = Arc<dyn Fn() -> bool + Send + Sync>;

#[derive(Clone)]
pub struct Kept {
    shared: Arc<Shared>,
    /// How long requests wait for drives that are away, before they fail.
    patience: Duration,
    /// Set until a flush has failed for the changes that the last server lost.
    untold_loss: Arc<AtomicBool>,
}

struct Shared {
    device: Arc<dyn BlockDevice>,
    record: Option<Arc<Record>>,
    is_away: IsAway,
    /// Gives overlapping changes the same order in the record as on the volume.
    order: RangeLocks<u64>,
    /// Shared by requests, and held alone by a replay.
    gate: RwLock<()>,
    /// Set from when a request finds the drives away until the record has been replayed.
    away_since: Mutex<Option<Instant>>,
    released: AtomicBool,
    nudge: SyncSender<()>,
}

impl Kept {
    /// What the record holds must be on `device` already, since the next flush forgets it.
    pub fn new(
        device: Arc<dyn BlockDevice>,
        record: Option<Arc<Record>>,
        mut is_away: IsAway,
    ) -> io::Result<Self> {
        // An array that is served although it has failed has no drives to wait for.
        if is_away() {
            is_away = Arc::new(|| false);
        }
        let (nudge, nudged) = mpsc::sync_channel(1);
        let shared = Arc::new(Shared {
            device,
            record,
            is_away,
            order: RangeLocks::default(),
            gate: RwLock::default(),
            away_since: Mutex::default(),
            released: AtomicBool::new(false),
            nudge,
        });
        let weak = Arc::downgrade(&shared);
        let flusher = thread::Builder::new().name("record-flusher".into());
        flusher.spawn(move || flush_in_time(&weak, &nudged))?;
        Ok(Self {
            shared,
            patience: Duration::ZERO,
            untold_loss: Arc::default(),
        })
    }

    /// Makes the first flush fail, since it cannot cover what the last server answered.
    pub fn after_a_loss(self) -> Self {
        self.untold_loss.store(true, SeqCst);
        self
    }

    /// The same volume for a file system, which one error can make read-only for good. Its device
    /// has lost nothing: it would have been deleted.
    #[cfg(any(test, feature = "ublk"))]
    pub fn waiting_for_drives(&self, patience: Duration) -> Self {
        Self {
            shared: Arc::clone(&self.shared),
            patience,
            untold_loss: Arc::default(),
        }
    }

    /// Makes requests stop waiting for drives.
    #[cfg(any(test, feature = "ublk"))]
    pub fn release(&self) {
        self.shared.released.store(true, SeqCst);
    }

    fn request<T>(&self, mut act: impl FnMut(&Shared) -> io::Result<T>) -> io::Result<T> {
        let shared = &*self.shared;
        loop {
            let outcome = shared.attempt(&mut act);
            let since = outcome
                .as_ref()
                .err()
                .and_then(|_| *shared.away_since.lock());
            if since.is_none_or(|it| it.elapsed() >= self.patience) || shared.released.load(SeqCst)
            {
                return outcome;
            }
            thread::sleep(RETRY_INTERVAL);
        }
    }
}

impl Shared {
    fn attempt<T>(&self, act: impl FnOnce(&Self) -> io::Result<T>) -> io::Result<T> {
        let mut admitted = self.gate.read();
        while self.away_since.lock().is_some() {
            drop(admitted);
            self.catch_up()?;
            admitted = self.gate.read();
        }
        act(self).inspect_err(|_| {
            if (self.is_away)() {
                self.away_since.lock().get_or_insert_with(Instant::now);
            }
        })
    }

    /// Drives that come back may have lost what was in their caches.
    fn catch_up(&self) -> io::Result<()> {
        if (self.is_away)() {
            return Err(io::Error::other("too many of the array's drives are away"));
        }
        let _alone = self.gate.write();
        if self.away_since.lock().is_some() {
            if let Some(record) = self.record.as_ref().filter(|record| record.fill() > 0.0) {
                replay(record, &*self.device)?;
            }
            *self.away_since.lock() = None;
        }
        Ok(())
    }

    fn change(&self, change: Change<'_>) -> io::Result<()> {
        self.change_with(change, |device| apply(change, device))
    }

    fn change_with(
        &self,
        change: Change<'_>,
        make: impl FnOnce(&dyn BlockDevice) -> io::Result<()>,
    ) -> io::Result<()> {
        let _held = self.order.lock(change.bytes());
        make(&*self.device)?;
        let append = |record: &Record| record.append(change).then(|| record.fill());
        let Some(fill) = uncounted(|| self.record.as_deref().and_then(append)) else {
            return self.flush();
        };
        if fill >= FLUSH_FILL {
            let _ = self.nudge.try_send(());
        }
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        match &self.record {
            Some(record) => flush(record, &*self.device),
            None => self.device.flush(),
        }
    }
}

fn apply(change: Change<'_>, device: &dyn BlockDevice) -> io::Result<()> {
    match change {
        Change::Write(offset, data) => device.write(offset, data),
        Change::Zero(offset, length) => device.zero(offset, length),
    }
}

fn flush(record: &Record, device: &dyn BlockDevice) -> io::Result<()> {
    let mark = record.mark();
    device.flush()?;
    record.retire(mark);
    Ok(())
}

/// Makes the recorded changes again and flushes them, and returns how many they were. They stay in
/// the record until then, so a replay that is cut short can be repeated. Nothing else may use
/// `device` meanwhile.
pub fn replay(record: &Record, device: &dyn BlockDevice) -> io::Result<u64> {
    let count = record.replay(|change| apply(change, device))?;
    if count > 0 {
        flush(record, device)?;
    }
    Ok(count)
}

/// Keeps the record short, until the volume is dropped.
fn flush_in_time(shared: &std::sync::Weak<Shared>, nudged: &Receiver<()>) {
    loop {
        let waited = nudged.recv_timeout(FLUSH_INTERVAL);
        let Some(shared) = shared.upgrade() else {
            return;
        };
        let Some(record) = &shared.record else {
            return;
        };
        let (fill, due) = (record.fill(), waited == Err(RecvTimeoutError::Timeout));
        if fill >= FLUSH_FILL || (due && fill > 0.0) {
            // The changes stay in the record, and the next flush of a client gets the error.
            let _ = shared.attempt(Shared::flush);
        } else if due {
            record.shrink();
        }
    }
}

impl BlockDevice for Kept {
    fn name(&self) -> Option<ArrayName> {
        self.shared.device.name()
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.request(|shared| shared.device.read(offset, buffer))
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.request(|shared| shared.change(Change::Write(offset, data)))
    }

    fn write_shared(&self, offset: u64, data: &Bytes) -> io::Result<()> {
        let make = |device: &dyn BlockDevice| device.write_shared(offset, data);
        self.request(|shared| shared.change_with(Change::Write(offset, data), make))
    }

    fn zero(&self, offset: u64, length: u64) -> io::Result<()> {
        self.request(|shared| shared.change(Change::Zero(offset, length)))
    }

    fn flush(&self) -> io::Result<()> {
        self.request(Shared::flush)?;
        if self.untold_loss.swap(false, SeqCst) {
            return Err(io::Error::other("writes to the last server were lost"));
        }
        Ok(())
    }

    fn stretches(&self, offset: u64, length: u64) -> io::Result<Vec<Stretch>> {
        self.request(|shared| shared.device.stretches(offset, length))
    }

    fn size(&self) -> u64 {
        self.shared.device.size()
    }

    fn is_read_only(&self) -> bool {
        self.shared.device.is_read_only()
    }

    fn overlaps_changes(&self) -> bool {
        self.shared.device.overlaps_changes()
    }

    fn is_rotational(&self) -> bool {
        self.shared.device.is_rotational()
    }

    fn preferred_bytes(&self) -> u64 {
        self.shared.device.preferred_bytes()
    }

    fn zeroes_quickly(&self, offset: u64, length: u64) -> bool {
        self.shared.device.zeroes_quickly(offset, length)
    }
}
