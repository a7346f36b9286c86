//! Faults that pass: link errors, slowness and absence.

use std::time::{Instant, SystemTime};

use zbc_sys::SenseCode;

use super::Fault;
use crate::Error;
use crate::cache::Fate;
use crate::device::{Refusal, Session};

/// SCSI PARITY ERROR, which is also how Linux's translator reports a SATA link's CRC error.
pub(crate) const LINK_ERROR: SenseCode = SenseCode::new(0xB, 0x47, 0x00);
/// `I_T` NEXUS LOSS OCCURRED: the link was down, and the drive kept its power.
const LINK_WAS_DOWN: SenseCode = SenseCode::new(0x6, 0x29, 0x07);

impl Session<'_> {
    /// Whether the drive is dead or has vanished. One whose time away is over comes back.
    #[cold]
    pub(crate) fn is_absent(&mut self) -> Result<bool, Error> {
        self.notice_vanishing()?;
        let now = SystemTime::now();
        let is_over = |fault: &Fault| matches!(fault, Fault::Vanish { until, .. } if *until <= now);
        if self.state.faults.0.iter().any(is_over) {
            self.change_faults(|faults| faults.0.retain(|fault| !is_over(fault)))?;
        }
        let silences = |fault: &Fault| matches!(fault, Fault::Dead | Fault::Vanish { .. });
        Ok(self.state.faults.0.iter().any(silences))
    }

    /// Does to the drive, once for each [`Fault::Vanish`], what the host will find on its return.
    pub(crate) fn notice_vanishing(&mut self) -> Result<(), Error> {
        let faults = self.state.faults.0.clone();
        self.state.vanishings.retain(|seen| faults.contains(seen));
        for fault in faults {
            if let Fault::Vanish {
                loses_cache,
                announced,
                ..
            } = fault
                && !self.state.vanishings.contains(&fault)
            {
                self.state.vanishings.push(fault);
                if loses_cache {
                    self.lose_power(Fate::total_loss())?;
                }
                if announced {
                    self.state.attention = Some(if loses_cache {
                        SenseCode::POWER_ON
                    } else {
                        LINK_WAS_DOWN
                    });
                }
            }
        }
        Ok(())
    }

    /// What every read, write, flush and zone command starts with.
    #[inline]
    pub(crate) fn stumble(&mut self) -> Result<(), Refusal> {
        if self.state.faults.any() {
            self.slow_down();
            self.break_link()?;
        }
        Ok(())
    }

    #[cold]
    fn slow_down(&mut self) {
        if let Some(delay) = self.state.faults.slowness() {
            let now = Instant::now();
            let start = self.state.slow_until.map_or(now, |busy| busy.max(now));
            self.state.slow_until = Some(start + delay);
            self.aftermath.slow_until = self.state.slow_until;
        }
    }

    #[cold]
    fn break_link(&mut self) -> Result<(), Refusal> {
        let struck = self.count_down(|fault| matches!(fault, Fault::LinkError { .. }))?;
        self.aftermath.link_broke = struck.is_some();
        match struck {
            Some(Fault::LinkError { done: false, .. }) => Err(LINK_ERROR.into()),
            _ => Ok(()),
        }
    }

    /// Counts a command against the faults that `aims_here` picks; returns the one that strikes.
    pub(super) fn count_down(
        &mut self,
        aims_here: fn(&Fault) -> bool,
    ) -> Result<Option<Fault>, Error> {
        let mut struck = None;
        if self.state.faults.0.iter().any(aims_here) {
            self.change_faults(|faults| struck = faults.count_down(aims_here))?;
        }
        Ok(struck)
    }
}
