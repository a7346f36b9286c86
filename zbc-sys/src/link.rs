//! One command from start to verdict: retries, and the sense of a failure.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::drive::{FLUSH_ATA, FLUSH_SCSI, WRITE};
use crate::retry::{Retries, Stumble};
use crate::wire::ata::{self, PassThrough, Phase, command};
use crate::wire::scsi::{Cdb6, START, opcode};
use crate::{
    AtaRegisters, Cdb, Data, Error, Lba, Reply, Sense, SenseCode, Status, Transport,
    TransportError, scsi,
};

/// What has gone wrong with a drive since it was identified, whether or not a retry made it good.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Trouble {
    /// Commands that were tried again after a link error, a timeout or a failure at the medium,
    /// and deferred errors.
    pub errors: u64,
    /// How often the drive has said that an earlier command failed after it was acknowledged.
    pub deferred_errors: u64,
    /// Events after which cached writes may be gone: the errors, resets, and spin-ups. Behind a
    /// SATA translator, a link error may be all that shows of a loss of power.
    pub cache_warnings: u64,
    /// How often the drive has predicted its own failure in the sense of a command (5D/xx), also
    /// while it was being identified. SATA drives tell that only to [`crate::Drive::health`].
    pub predictions: u64,
}

#[derive(Default)]
struct Tally {
    resets: AtomicU64,
    errors: AtomicU64,
    deferred_errors: AtomicU64,
    cache_warnings: AtomicU64,
    predictions: AtomicU64,
    failed_writes: Mutex<Vec<Option<Lba>>>,
    /// Whether a write has failed since the last flush.
    lost_write: AtomicBool,
}

#[derive(Clone)]
pub(crate) struct Link {
    pub transport: Arc<dyn Transport>,
    /// Whether timeouts and obscure answers are retried too.
    pub persistent: bool,
    /// Whether a timeout is only counted, and never retried.
    pub impatient: bool,
    tally: Arc<Tally>,
}

impl Link {
    pub fn new(transport: Arc<dyn Transport>) -> Self {
        Self {
            transport,
            persistent: false,
            impatient: false,
            tally: Arc::default(),
        }
    }

    /// The same link, with no count of anything but predictions.
    pub fn restarted(&self) -> Self {
        let (link, predictions) = (
            Self::new(self.transport.clone()),
            self.trouble().predictions,
        );
        link.tally.predictions.store(predictions, Ordering::Relaxed);
        link
    }

    /// The same link for optional commands, whose refusal must not count as the drive's error.
    pub fn polling(&self) -> Self {
        Self {
            persistent: false,
            impatient: true,
            ..self.clone()
        }
    }

    #[inline]
    pub fn resets(&self) -> u64 {
        self.tally.resets.load(Ordering::Relaxed)
    }

    #[inline]
    pub fn trouble(&self) -> Trouble {
        Trouble {
            cache_warnings: self.tally.cache_warnings.load(Ordering::Acquire),
            errors: self.tally.errors.load(Ordering::Relaxed),
            deferred_errors: self.tally.deferred_errors.load(Ordering::Relaxed),
            predictions: self.tally.predictions.load(Ordering::Relaxed),
        }
    }

    pub fn failed_writes(&self) -> MutexGuard<'_, Vec<Option<Lba>>> {
        let failed = self.tally.failed_writes.lock();
        failed.unwrap_or_else(PoisonError::into_inner)
    }

    pub fn take_lost_write(&self) -> bool {
        self.tally.lost_write.swap(false, Ordering::Relaxed)
    }

    /// Counts a warning about the cache, and with it these causes.
    fn warn(&self, causes: &[&AtomicU64]) {
        for cause in causes {
            cause.fetch_add(1, Ordering::Relaxed);
        }
        self.tally.cache_warnings.fetch_add(1, Ordering::Release);
    }

    /// Counts an error that the kernel has dealt with by sending a command again.
    pub fn note_reissue(&self) {
        self.warn(&[&self.tally.errors]);
    }

    fn note_prediction(&self, code: SenseCode) {
        if code.asc == SenseCode::PREDICTION_ASC {
            self.tally.predictions.fetch_add(1, Ordering::Relaxed);
        }
    }

    /// Sends a command once and returns the bytes moved.
    #[inline]
    fn attempt(&self, name: &'static str, cdb: &[u8], data: Data<'_>) -> Result<usize, Error> {
        let length = data.len();
        let reply = match self.transport.execute(cdb, data) {
            Ok(reply) if reply.status == Status::GOOD && reply.sense.is_empty() => reply,
            outcome => self.judge(name, cdb, outcome)?,
        };
        Ok(reply.transferred.min(length))
    }

    /// Sends once a command that must move all of its data.
    #[inline]
    pub fn attempt_whole(
        &self,
        command: &'static str,
        cdb: &[u8],
        data: Data<'_>,
    ) -> Result<(), Error> {
        if data.len() == self.attempt(command, cdb, data)? {
            Ok(())
        } else {
            Err(Error::ShortTransfer { command })
        }
    }

    /// Runs a command that does no harm when repeated, and that must move all of its data.
    #[inline]
    pub fn run(&self, name: &'static str, cdb: &[u8], mut data: Data<'_>) -> Result<(), Error> {
        self.repeat(|| self.attempt_whole(name, cdb, data.slice(0..data.len())))
    }

    /// Runs a command whose only purpose is to be answered, so a refusal or "not ready" will do.
    pub fn ping(&self, name: &'static str, cdb: &[u8]) -> Result<(), Error> {
        let attempt = || self.attempt_whole(name, cdb, Data::None);
        self.poll(|| attempt().map(|()| SenseCode::NONE)).map(drop)
    }

    /// The drive's present state, unless it refuses to tell. The command also takes from the drive
    /// the unit attentions and deferred errors that another would have got, so these are counted.
    pub fn request_sense(&self) -> Result<Option<SenseCode>, Error> {
        const NAME: &str = "REQUEST SENSE";
        const LENGTH: u16 = 96;
        let cdb = Cdb::new(&Cdb6::new(opcode::REQUEST_SENSE, 0, 0, LENGTH));
        self.poll(|| {
            let mut raw = vec![0; LENGTH.into()];
            let moved = match self.attempt(NAME, &cdb, Data::In(&mut raw)) {
                // Linux's translator answers with CHECK CONDITION and a sense of "no error".
                Err(Error::Sense { sense, .. }) if sense.code().key == 0 => return Ok(sense.code()),
                moved => moved?,
            };
            let sense = Sense::parse(raw[..moved].to_vec());
            let code = sense.code();
            // Other errors may be left over from a command that has been dealt with.
            if [SenseCode::ATTENTION_KEY, SenseCode::NOT_READY_KEY].contains(&code.key)
                || code == SenseCode::NO_SUCH_UNIT
                || sense.is_deferred()
            {
                self.judge(NAME, &cdb, Ok(Reply::check_condition(sense.raw().into())))?;
            }
            self.note_prediction(code);
            Ok(code)
        })
    }

    /// Retries as usual, but neither starts a drive nor waits for it. A refusal gives `None`.
    fn poll(
        &self,
        attempt: impl Fn() -> Result<SenseCode, Error>,
    ) -> Result<Option<SenseCode>, Error> {
        self.repeat(|| match attempt() {
            Err(error)
                if matches!(
                    Stumble::of(&error),
                    Some(Stumble::Stopped | Stumble::NotReady)
                ) =>
            {
                Ok(error.sense().map(Sense::code))
            }
            outcome => optional(outcome),
        })
    }

    /// Runs an ATA command that answers in its registers, if the translator returns them.
    pub fn registers(
        &self,
        name: &'static str,
        cdb: &PassThrough,
        mut data: Data<'_>,
    ) -> Result<Option<AtaRegisters>, Error> {
        const DEVICE_READY: u8 = 0x40;
        let cdb = Cdb::new(cdb);
        let reply = self.repeat(|| {
            let outcome = self.transport.execute(&cdb, data.slice(0..data.len()));
            self.judge(name, &cdb, outcome)
        })?;
        let registers = Sense::parse(reply.sense).ata_registers();
        Ok(registers.filter(|registers| registers.status & DEVICE_READY != 0))
    }

    /// Runs a command that returns up to `length` bytes.
    pub fn fetch(&self, name: &'static str, cdb: &[u8], length: usize) -> Result<Vec<u8>, Error> {
        let mut reply = vec![0; length];
        let moved = self.repeat(|| self.attempt(name, cdb, Data::In(&mut reply)))?;
        reply.truncate(moved);
        Ok(reply)
    }

    #[inline]
    fn repeat<T>(&self, mut attempt: impl FnMut() -> Result<T, Error>) -> Result<T, Error> {
        let mut retries = Retries::default();
        loop {
            match attempt() {
                Ok(value) => return Ok(value),
                Err(error) => self.await_retry(&mut retries, error)?,
            };
        }
    }

    /// Returns when it is time to send a failed command again, or gives the error back.
    #[cold]
    pub fn await_retry(&self, retries: &mut Retries, error: Error) -> Result<Stumble, Error> {
        let Some(stumble) = Stumble::of(&error) else {
            return Err(error);
        };
        let is_wanted = match stumble {
            Stumble::Timeout => self.persistent && !self.impatient,
            Stumble::Obscure => self.persistent,
            _ => true,
        };
        if !is_wanted {
            // The link may have been reset, and the user of an impatient handle carries on.
            match stumble {
                _ if !self.impatient => {}
                Stumble::Timeout => self.warn(&[&self.tally.errors]),
                _ => self.warn(&[]),
            }
            return Err(error);
        }
        let Some(pause) = retries.take(stumble, self.transport.timeout()) else {
            return Err(error);
        };
        log::debug!("retrying: {error}");
        if stumble.may_have_run() {
            self.warn(&[&self.tally.errors]);
        } else if matches!(stumble, Stumble::NotReady | Stumble::Stopped) {
            self.warn(&[]);
        }
        if stumble == Stumble::Stopped {
            // If this fails, so does the retry, and that is the error to report.
            let _ = self.attempt("START STOP UNIT", &scsi::start_stop(START), Data::None);
        }
        std::thread::sleep(pause);
        Ok(stumble)
    }

    /// Counts an error that the drive reports late, for a command that it has acknowledged.
    fn deferred(&self, command: &'static str, sense: Sense) -> Error {
        /// Beyond this many that nobody has collected, the places are no longer kept.
        const MOST_KEPT: usize = 1024;
        if sense.code().key != SenseCode::RECOVERED_KEY {
            self.tally.lost_write.store(true, Ordering::Relaxed);
            let mut failed = self.failed_writes();
            if failed.len() <= MOST_KEPT {
                let place = sense.information().filter(|_| failed.len() < MOST_KEPT);
                failed.push(place.map(Lba));
            }
        }
        self.warn(&[&self.tally.errors, &self.tally.deferred_errors]);
        Error::Deferred { command, sense }
    }

    #[cold]
    fn judge(
        &self,
        command: &'static str,
        cdb: &[u8],
        outcome: Result<Reply, TransportError>,
    ) -> Result<Reply, Error> {
        let reply = outcome.map_err(|cause| {
            if matches!(cause, TransportError::Reset) {
                self.warn(&[&self.tally.resets]);
            }
            Error::Transport { command, cause }
        })?;
        let status = reply.status;
        if status != Status::GOOD && status != Status::CHECK_CONDITION {
            return Err(Error::Status { command, status });
        }
        let mut sense = Sense::parse(reply.sense.clone());
        self.note_prediction(sense.code());
        if sense.is_deferred() {
            return Err(self.deferred(command, sense));
        }
        let code = sense.code();
        let is_ata = cdb.first() == Some(&opcode::ATA_PASS_THROUGH_16);
        let failed_ata = sense.ata_registers().filter(|registers| {
            is_ata && registers.status & (ata::STATUS_ERROR | ata::STATUS_FAULT) != 0
        });
        let is_remark = status == Status::GOOD || code.is_warning() || has_registers(code);
        let harmless = code.key == SenseCode::RECOVERED_KEY || (code.key == 0 && is_remark);
        if harmless && failed_ata.is_none() {
            return Ok(reply);
        }
        if let Some(registers) = failed_ata {
            sense.set_code(self.explain_ata(code, registers));
        }
        let code = sense.code();
        if code.is_reset() {
            self.warn(&[&self.tally.resets]);
        }
        // The drive has given up on a cached write, and the next flush would succeed without it.
        if code.key == SenseCode::MEDIUM_KEY && [FLUSH_SCSI, FLUSH_ATA].contains(&command) {
            return Err(self.deferred(command, sense));
        }
        if code == SenseCode::UNALIGNED_WRITE && command != WRITE {
            return Err(Error::Misreported { command, sense });
        }
        Err(Error::Sense { command, sense })
    }

    /// The cause of a failed ATA command, from the drive itself if the translator gave none.
    fn explain_ata(&self, given: SenseCode, registers: AtaRegisters) -> SenseCode {
        if given.asc != 0 {
            return given;
        }
        if registers.status & ata::STATUS_SENSE != 0
            && let Some(fetched) = self.fetch_ata_sense()
        {
            return fetched;
        }
        if registers.error & ata::ERROR_UNCORRECTABLE != 0 {
            SenseCode::UNREADABLE
        } else if given.key <= SenseCode::RECOVERED_KEY {
            SenseCode::ABORTED
        } else {
            given
        }
    }

    fn fetch_ata_sense(&self) -> Option<SenseCode> {
        let cdb = PassThrough::new(command::REQUEST_SENSE_DATA_EXT, Phase::Registers, 0, 0, 0);
        let reply = self.transport.execute(&Cdb::new(&cdb), Data::None).ok()?;
        let registers = Sense::parse(reply.sense).ata_registers()?;
        let [ascq, asc, key, ..] = registers.lba.to_le_bytes();
        let code = SenseCode::new(key & 0x0F, asc, ascq);
        (registers.status & ata::STATUS_ERROR == 0 && code.key > SenseCode::RECOVERED_KEY)
            .then_some(code)
    }
}

fn has_registers(code: SenseCode) -> bool {
    (code.asc, code.ascq) == (SenseCode::ATA_REGISTERS.asc, SenseCode::ATA_REGISTERS.ascq)
}

/// Turns the refusal of an optional command into `None`, and keeps real failures.
pub(crate) fn optional<T>(result: Result<T, Error>) -> Result<Option<T>, Error> {
    match result {
        Err(error) if error.is_refusal() => Ok(None),
        other => other.map(Some),
    }
}
