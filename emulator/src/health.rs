//! What the drive knows of its own state, for both command sets.

use std::time::{Duration, SystemTime};

use zbc_sys::wire::health::{Element, ElementsHeader};
use zbc_sys::{HeadId, Protocol, SenseCode};
use zerocopy::{ByteOrder, FromZeros, IntoBytes};

use crate::Fault;
use crate::device::{Answer, Refusal, Session};

/// Zone `z` lies under head `z % HEADS + 1`.
pub(crate) const HEADS: u32 = 20;
pub(crate) const TEMPERATURE_LIMIT: u8 = 60;
const USUAL_TEMPERATURE: u8 = 35;

/// What is counted or set since the drive was opened.
#[derive(Debug, Clone, Default)]
pub(crate) struct Vitals {
    pub uncorrected_errors: u32,
    pub link_errors: u32,
    read_violations: u32,
    write_violations: u32,
    /// Whether a command has told of the [`Fault::PredictsFailure`] in force.
    pub has_predicted: bool,
    /// On recovering reads and writes. Zero is none.
    pub recovery_limits: [Duration; 2],
    /// The function of the last SCT command.
    pub sct_function: u16,
}

impl Vitals {
    #[cold]
    pub fn count_refusal(&mut self, code: SenseCode) {
        let count = match code {
            SenseCode::UNREADABLE => &mut self.uncorrected_errors,
            SenseCode::READ_BOUNDARY | SenseCode::READ_INVALID_DATA => &mut self.read_violations,
            SenseCode::WRITE_BOUNDARY | SenseCode::UNALIGNED_WRITE => &mut self.write_violations,
            _ => return,
        };
        *count = count.saturating_add(1);
    }
}

impl Session<'_> {
    pub fn predicts_failure(&self) -> bool {
        self.state.faults.0.contains(&Fault::PredictsFailure)
    }

    /// Whether the command that has just succeeded is to tell of a prediction. A SCSI drive does
    /// that once, with a read or a write.
    #[cold]
    pub fn takes_prediction(&mut self) -> bool {
        use crate::pace::Work::{Read, Write};
        self.config.protocol == Protocol::Scsi
            && matches!(self.aftermath.work, Some(Read(_) | Write { .. }))
            && self.predicts_failure()
            && !std::mem::replace(&mut self.state.vitals.has_predicted, true)
    }

    /// The hours of use, and the temperature.
    pub fn wear(&self) -> (u32, u8) {
        let mut faults = self.state.faults.0.iter().rev();
        let latest = faults.find_map(|fault| match *fault {
            Fault::Worn { hours, celsius } => Some((hours, celsius)),
            _ => None,
        });
        latest.unwrap_or((0, USUAL_TEMPERATURE))
    }

    /// The grown defects and the pending ones. Each count fits a list of 8-byte entries.
    pub fn defects(&self) -> [u32; 2] {
        let (mut grown, mut pending) = (0u64, 0u64);
        for fault in &self.state.faults.0 {
            match *fault {
                Fault::Defects {
                    count,
                    per_minute,
                    since,
                } => {
                    let seconds = SystemTime::now().duration_since(since).unwrap_or_default();
                    grown += u64::from(count) + seconds.as_secs() * u64::from(per_minute) / 60;
                }
                Fault::Unreadable { blocks, .. } | Fault::ReadTimeout { blocks, .. } => {
                    pending += blocks;
                }
                _ => {}
            }
        }
        [grown, pending].map(|count| count.min((u32::MAX / 8).into()) as u32)
    }

    /// The statistics that a zoned drive keeps, by their codes.
    pub fn zone_statistics(&self) -> Vec<(u16, u32)> {
        let emptied = self.state.counters.zone_resets.try_into();
        let all = [
            (0x5, emptied.unwrap_or(u32::MAX)),
            (0x9, self.state.vitals.read_violations),
            (0xA, self.state.vitals.write_violations),
        ];
        let is_zoned = self.geometry.model.is_zoned();
        all.into_iter().filter(|_| is_zoned).collect()
    }

    /// The reply to GET PHYSICAL ELEMENT STATUS.
    pub fn element_status<O: ByteOrder>(
        &self,
        first: u64,
        options: u8,
    ) -> Result<Vec<u8>, Refusal> {
        const GOOD: u8 = 0x01;
        const BAD: u8 = 0x65;
        const REMOVED: u8 = 0xFF;
        const STORAGE: u8 = 1;
        let (only_bad, kind) = (options >> 6, options & 0x0F);
        if !self.geometry.has_heads() || only_bad > 1 || kind > STORAGE {
            return Err(SenseCode::INVALID_FIELD.into());
        }
        let has = |fault| self.state.faults.0.contains(&fault);
        let elements: Vec<_> = (1..=HEADS)
            .map(|id| Element::<O> {
                id: id.into(),
                kind: STORAGE,
                health: match HeadId(id) {
                    head if has(Fault::RemovedHead(head)) => REMOVED,
                    head if has(Fault::LostHead(head)) => BAD,
                    _ => GOOD,
                },
                capacity: (self.geometry.capacity / u64::from(HEADS)).into(),
                ..Element::new_zeroed()
            })
            .filter(|it| u64::from(it.id.get()) >= first && (only_bad == 0 || it.health != GOOD))
            .collect();
        let header = ElementsHeader::<O> {
            total: (elements.len() as u32).into(),
            returned: (elements.len() as u32).into(),
            rest: [0; 24],
        };
        Ok([header.as_bytes(), elements.as_bytes()].concat())
    }

    /// REMOVE ELEMENT AND MODIFY ZONES, which is done at once.
    pub fn remove_head(&mut self, head: HeadId) -> Answer {
        self.check_started()?;
        let removed = Fault::RemovedHead(head);
        if removed.check(self.geometry).is_err() || self.state.faults.0.contains(&removed) {
            return Err(SenseCode::INVALID_FIELD.into());
        }
        self.begin_change()?;
        self.change_faults(|faults| {
            faults.0.retain(|&fault| fault != Fault::LostHead(head));
            faults.add(removed);
        })?;
        self.wake();
        Ok(0)
    }
}
