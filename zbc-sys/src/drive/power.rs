//! Whether a drive spins, and making it stop and start.

use std::fmt;
use std::sync::Arc;

use super::Drive;
use crate::link::{Link, optional};
use crate::wire::ata::{PassThrough, Phase, command};
use crate::wire::scsi::{POWER_DRIVE_DECIDES, POWER_STANDBY, START};
use crate::{Attachment, Data, Error, Protocol, SenseCode, Transport, ata, scsi};

const START_STOP: &str = "START STOP UNIT";
const CHECK_POWER: &str = "CHECK POWER MODE";

/// A power condition.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Power {
    /// It is ready, or on its way there.
    Active,
    /// It spins, and saves power in other ways.
    Idle,
    /// It spins up by itself when a command needs the medium.
    Standby,
    /// It refuses such commands until it is started, which a [`Drive`] then does.
    Stopped,
}

impl Power {
    /// Whether a read would have to wait for a spin-up.
    pub fn is_asleep(self) -> bool {
        matches!(self, Self::Standby | Self::Stopped)
    }

    /// Like [`Drive::power`], for a device that has not been identified. Identifying one takes
    /// commands that it may have to wake for. Without a `protocol`, it is detected.
    pub fn of(
        transport: Arc<dyn Transport>,
        protocol: Option<Protocol>,
    ) -> Result<Option<Self>, Error> {
        let link = Link::new(crate::traced(transport));
        let is_ata = match protocol {
            Some(protocol) => protocol == Protocol::Ata,
            None => scsi::inquire(&link)?.attachment == Attachment::Translated,
        };
        if is_ata && let Some(power) = ask_ata(&link)? {
            return Ok(Some(power));
        }
        ask_scsi(&link)
    }
}

impl fmt::Display for Power {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Active => "active",
            Self::Idle => "idle",
            Self::Standby => "standby",
            Self::Stopped => "stopped",
        })
    }
}

impl Drive {
    /// The power condition, if the drive tells. Asking neither wakes it nor restarts its timers.
    pub fn power(&self) -> Result<Option<Power>, Error> {
        match self.info().protocol {
            Protocol::Scsi => ask_scsi(&self.link.polling()),
            Protocol::Ata => ask_ata(&self.link.polling()),
        }
    }

    /// Spins the drive down. The next access to the medium spins it up again.
    pub fn standby(&self) -> Result<(), Error> {
        if self.info().protocol == Protocol::Ata {
            return self.order("STANDBY IMMEDIATE", &ata::plain(command::STANDBY_IMMEDIATE));
        }
        // Translators refuse power conditions, and take a plain stop for standby.
        if optional(self.order(START_STOP, &scsi::start_stop(POWER_STANDBY)))?.is_none() {
            self.order(START_STOP, &scsi::start_stop(0))?;
        }
        Ok(())
    }

    /// Spins the drive up, and waits for that.
    pub fn start(&self) -> Result<(), Error> {
        if self.info().protocol == Protocol::Ata {
            return self.order("IDLE IMMEDIATE", &ata::plain(command::IDLE_IMMEDIATE));
        }
        self.order(START_STOP, &scsi::start_stop(START))?;
        // Standby by command switched the drive's own timers off. It works without them.
        let timers = scsi::start_stop(POWER_DRIVE_DECIDES);
        if let Err(error) = self.link.polling().run(START_STOP, &timers, Data::None) {
            log::debug!("the drive's timers may be off, because {error}");
        }
        Ok(())
    }

    /// Finds out whether the drive still answers. It is not spun up, nor started if it is stopped,
    /// and its standby timer runs on.
    pub fn ping(&self) -> Result<(), Error> {
        if self.info().protocol == Protocol::Scsi {
            return self.link.request_sense().map(drop);
        }
        let cdb = ata::plain(command::CHECK_POWER_MODE);
        self.link.ping(CHECK_POWER, &cdb)
    }
}

fn ask_scsi(link: &Link) -> Result<Option<Power>, Error> {
    const LOW_POWER: u8 = 0x5E;
    let mut code = link.request_sense()?;
    // A warning comes in place of the power condition, usually only once.
    if code.is_some_and(SenseCode::is_warning) {
        code = link.request_sense()?;
    }
    Ok(code.and_then(|code| match (code.asc, code.ascq) {
        _ if code == SenseCode::START_REQUIRED => Some(Power::Stopped),
        _ if code.is_warning() => None,
        (LOW_POWER, 0x00 | 0x02 | 0x04 | 0x09 | 0x0A | 0x43) => Some(Power::Standby),
        (LOW_POWER, 0x01 | 0x03 | 0x05..=0x08 | 0x42) => Some(Power::Idle),
        _ => Some(Power::Active),
    }))
}

fn ask_ata(link: &Link) -> Result<Option<Power>, Error> {
    let cdb = PassThrough::new(command::CHECK_POWER_MODE, Phase::Registers, 0, 0, 0);
    let registers = optional(link.registers(CHECK_POWER, &cdb, Data::None))?.flatten();
    Ok(registers.and_then(|registers| match registers.count as u8 {
        0x00 | 0x01 => Some(Power::Standby),
        0x80..=0x83 => Some(Power::Idle),
        0xFF => Some(Power::Active),
        _ => None,
    }))
}
