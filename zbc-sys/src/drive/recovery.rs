//! How long a drive tries to read a bad block.

use std::time::Duration;

use zerocopy::IntoBytes;

use super::Drive;
use crate::link::{Link, optional};
use crate::wire::ata::{Identify, PAGE, Phase, log};
use crate::wire::health::{
    RECOVERY_LIMIT, RECOVERY_PAGE, RecoveryControl, SctStatus, smart, smart_command,
};
use crate::wire::padded;
use crate::{Cdb, Data, Error, Protocol, ata, scsi};

const SCSI_UNIT: Duration = Duration::from_millis(1);
const ATA_UNIT: Duration = Duration::from_millis(100);
const LACKING: Error = Error::Lacks {
    feature: "a limit on error recovery that can be set",
};

impl Drive {
    /// How long the drive tries to recover a read before it reports a medium error, if it tells.
    /// Zero means that no limit is set. Asking may spin it up.
    pub fn recovery_limit(&self) -> Result<Option<Duration>, Error> {
        let link = self.link.polling();
        if self.info().protocol == Protocol::Scsi {
            let page = scsi::mode_page(&link, RECOVERY_PAGE)?;
            let field = page.get(RECOVERY_LIMIT..RECOVERY_LIMIT + 2);
            return Ok(field.map(|field| SCSI_UNIT * u16::from_be_bytes(padded(field)).into()));
        }
        let units = optional(control(&link, RecoveryControl::GET, 0))?.flatten();
        Ok(units.map(|units| ATA_UNIT * units.into()))
    }

    /// Sets that limit until the drive loses power, or with zero lifts it. A SCSI drive applies it
    /// to writes too, and takes up to 65,535 ms. An ATA drive takes tenths of a second, to which
    /// this rounds up. Returns the limit that the drive then reports.
    pub fn set_recovery_limit(&self, limit: Duration) -> Result<Duration, Error> {
        let (link, is_scsi) = (self.link.polling(), self.info().protocol == Protocol::Scsi);
        let unit = if is_scsi { SCSI_UNIT } else { ATA_UNIT };
        let most = unit * u16::MAX.into();
        let units = u16::try_from(limit.as_nanos().div_ceil(unit.as_nanos()))
            .map_err(|_| Error::LimitTooLong { most })?;
        let before = self.recovery_limit()?.ok_or(LACKING)?;
        if before == unit * units.into() {
            return Ok(before);
        }
        if is_scsi {
            let mut page = scsi::mode_page(&link, RECOVERY_PAGE)?;
            let field = page.get_mut(RECOVERY_LIMIT..RECOVERY_LIMIT + 2);
            field.ok_or(LACKING)?.copy_from_slice(&units.to_be_bytes());
            scsi::select_page(&link, &page)?;
        } else {
            control(&link, RecoveryControl::SET, units)?.ok_or(LACKING)?;
        }
        // A drive may round the value, and some accept it and keep no limit.
        let after = self.recovery_limit()?;
        (after.filter(|after| after.is_zero() == limit.is_zero())).ok_or(LACKING)
    }
}

/// Sends SCT Error Recovery Control for reads if the drive can take it, and returns the registers'
/// value. That is the limit, if it was asked for.
fn control(link: &Link, function: u16, limit: u16) -> Result<Option<u16>, Error> {
    const STILL_RUNNING: u16 = 0xFFFF;
    /// The registers as they were sent, which is what a faulty translator returns.
    const ECHO: u16 = u16::from_be_bytes([log::SCT, 1]);
    let needed = Identify::SCT | Identify::SCT_RECOVERY;
    if ata::identify_device(link)?.sct & needed != needed {
        return Ok(None);
    }
    // A new SCT command would abort one that runs in the background.
    let cdb = Cdb::new(&smart_command(smart::READ_LOG, Phase::PioIn, log::SCT));
    let status: SctStatus = padded(&link.fetch("SMART READ LOG", &cdb, PAGE)?);
    if status.outcome == STILL_RUNNING {
        return Ok(None);
    }
    let (cdb, page) = (
        RecoveryControl::command(),
        RecoveryControl::for_reads(function, limit),
    );
    let name = "SCT Error Recovery Control";
    let registers = link.registers(name, &cdb, Data::Out(page.as_bytes()))?;
    let value = registers.map(|it| u16::from_be_bytes([it.lba as u8, it.count as u8]));
    Ok(value.filter(|&value| value != ECHO || function != RecoveryControl::GET))
}
