//! One command from its arrival to its answer.
//!
//! A command is carried out at once, under the drive's lock. Where it is to take real time, only
//! its answer waits, and holds up no other command.

use std::time::{Duration, Instant};

use zbc_sys::{Data, Reply, Transport, TransportError};

use crate::device::{Device, Session};
use crate::fault::LINK_ERROR;
use crate::pace::{Ticket, Work};
use crate::{ata, scsi};

/// How often a command on a slow drive looks whether the fault has been cleared.
const SLOW_POLL: Duration = Duration::from_millis(20);

/// What a command leaves to be done once it has been carried out.
#[derive(Debug, Default)]
pub(crate) struct Aftermath {
    /// The host gets a link error in place of the answer.
    pub link_broke: bool,
    /// A slow drive answers no earlier than this.
    pub slow_until: Option<Instant>,
    /// What takes time on a paced drive.
    pub work: Option<Work>,
}

/// What a command's answer waits for; by default, nothing.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Hold {
    ticket: Option<Ticket>,
    slow_until: Option<Instant>,
}

impl Session<'_> {
    #[inline]
    fn run(&mut self, cdb: &[u8], data: Data<'_>) -> Result<Reply, TransportError> {
        let (bytes, limit) = (data.len(), self.config.max_transfer);
        if bytes > limit {
            return Err(TransportError::TooLarge { bytes, limit });
        }
        self.poll_faults();
        if self.state.faults.any() && self.is_absent().map_err(std::io::Error::other)? {
            return Err(TransportError::Gone);
        }
        self.state.counters.commands += 1;
        if (self.state.attention.is_some() || self.state.deferred.is_some())
            && let Some(news) = scsi::interrupt(self, cdb)
        {
            return Ok(news);
        }
        let outcome = if ata::passes_through(self.config, cdb) {
            ata::execute(self, cdb, data)
        } else {
            scsi::execute(self, cdb, data)
        };
        if self.aftermath.link_broke {
            self.state.vitals.link_errors = self.state.vitals.link_errors.saturating_add(1);
            return Ok(scsi::failure(self, LINK_ERROR, None));
        }
        outcome
    }
}

impl Device {
    /// Carries out a command. Its outcome is for the host once the hold is over.
    #[inline]
    pub fn begin(&self, cdb: &[u8], data: Data<'_>) -> (Result<Reply, TransportError>, Hold) {
        let mut session = self.session();
        let outcome = session.run(cdb, data);
        let paced = session.state.pace.zip(session.aftermath.work.take());
        let hold = Hold {
            ticket: paced.map(|(scale, work)| self.pacer.submit(work, scale)),
            slow_until: session.aftermath.slow_until,
        };
        (outcome, hold)
    }

    /// How long to sleep before asking again, unless the hold is over.
    pub fn remaining(&self, hold: Hold) -> Option<Duration> {
        let paced = hold.ticket.and_then(|ticket| self.pacer.remaining(ticket));
        paced.or_else(|| self.slow_wait(hold.slow_until?))
    }

    #[cold]
    fn slow_wait(&self, until: Instant) -> Option<Duration> {
        let left = until.checked_duration_since(Instant::now())?;
        let mut session = self.session();
        session.poll_faults();
        session.state.slow_until.map(|_| left.min(SLOW_POLL))
    }
}

impl Transport for Device {
    fn execute(&self, cdb: &[u8], data: Data<'_>) -> Result<Reply, TransportError> {
        let (outcome, hold) = self.begin(cdb, data);
        if let Some(ticket) = hold.ticket {
            self.pacer.wait(ticket);
        }
        while let Some(wait) = hold.slow_until.and_then(|until| self.slow_wait(until)) {
            std::thread::sleep(wait);
        }
        outcome
    }

    fn max_transfer(&self) -> usize {
        self.config.max_transfer
    }

    fn name(&self) -> String {
        match &self.image {
            Some(image) => image.path().display().to_string(),
            None => self.config.serial.clone().unwrap_or_default(),
        }
    }
}
