//! SMART, the device statistics and SCT Error Recovery Control.

use std::time::Duration;

use zbc_sys::wire::ata::{PAGE, PassThrough, log};
use zbc_sys::wire::health::{RecoveryControl, SctStatus, smart, statistic};
use zbc_sys::wire::padded;
use zbc_sys::{AtaRegisters, Data, SenseCode};
use zerocopy::{FromZeros, IntoBytes};

use super::pages;
use crate::device::{Answer, Session, deliver};
use crate::health::TEMPERATURE_LIMIT;

pub(super) const STATISTICS_PAGES: u16 = 9;

/// Each of these commands wakes the drive, as it may a real one.
pub(super) fn execute(
    drive: &mut Session<'_>,
    task: &PassThrough,
    data: Data<'_>,
    registers: &mut AtaRegisters,
) -> Answer {
    let [address, key @ ..]: [u8; 3] = padded(&task.lba.get().to_le_bytes());
    if u16::from_le_bytes(key) != smart::KEY {
        return Err(SenseCode::INVALID_FIELD.into());
    }
    drive.wake();
    let reply = match (task.feature.get() as u8, &data) {
        (smart::RETURN_STATUS, _) => {
            let is_failing = drive.predicts_failure();
            let status = if is_failing {
                smart::FAILING
            } else {
                smart::KEY
            };
            registers.lba = u64::from(status) << 8;
            return Ok(0);
        }
        // A table of no attributes, whose bytes add up to zero.
        (smart::READ_DATA | smart::READ_THRESHOLDS, _) => {
            Some([&[1][..], &[0; PAGE - 2], &[0xFF]].concat())
        }
        (smart::READ_LOG, _) => pages::read_log(drive, address.into(), task.count.get()),
        (smart::WRITE_LOG, Data::Out(page)) if address == log::SCT => {
            return control_recovery(drive, &padded(page), registers);
        }
        _ => None,
    };
    let reply = reply.ok_or(SenseCode::INVALID_FIELD)?;
    Ok(deliver(&reply, reply.len(), data))
}

fn control_recovery(
    drive: &mut Session<'_>,
    page: &RecoveryControl,
    registers: &mut AtaRegisters,
) -> Answer {
    const UNIT: Duration = Duration::from_millis(100);
    let vitals = &mut drive.state.vitals;
    let limit = match (page.action.get(), page.selection.get()) {
        (RecoveryControl::ACTION, RecoveryControl::READS) => &mut vitals.recovery_limits[0],
        (RecoveryControl::ACTION, RecoveryControl::WRITES) => &mut vitals.recovery_limits[1],
        _ => return Err(SenseCode::INVALID_PARAMETER.into()),
    };
    match page.function.get() {
        RecoveryControl::SET => *limit = UNIT * page.limit.get().into(),
        RecoveryControl::GET => {
            let [low, high, ..] = (limit.as_millis() / UNIT.as_millis()).to_le_bytes();
            (registers.count, registers.lba) = (low.into(), high.into());
        }
        _ => return Err(SenseCode::INVALID_PARAMETER.into()),
    }
    vitals.sct_function = page.function.get();
    Ok(PAGE)
}

pub(super) fn sct_status(drive: &Session<'_>) -> Vec<u8> {
    let function = drive.state.vitals.sct_function;
    let status = SctStatus {
        format: 3.into(),
        action: (u16::from(function != 0) * RecoveryControl::ACTION).into(),
        function: function.into(),
        ..SctStatus::new_zeroed()
    };
    status.as_bytes().to_vec()
}

pub(super) fn statistics_page(drive: &Session<'_>, page: u8) -> Vec<u8> {
    let (vitals, (hours, celsius)) = (&drive.state.vitals, drive.wear());
    let [grown, pending] = drive.defects();
    let mut values = vec![
        (statistic::HOURS, hours),
        (statistic::PENDING, pending),
        (statistic::REALLOCATED, grown),
        (statistic::UNCORRECTED, vitals.uncorrected_errors),
        (statistic::TEMPERATURE, celsius.into()),
        (statistic::TEMPERATURE_LIMIT, TEMPERATURE_LIMIT.into()),
        (statistic::CRC_ERRORS, vitals.link_errors),
    ];
    let zones = drive.zone_statistics().into_iter();
    values.extend(zones.map(|(code, count)| (statistic::of_zones(code), count)));
    let mut bytes = vec![1, 0, page, 0, 0, 0, 0, 0];
    if page == log::PAGE_LIST {
        let mut listed = vec![page];
        listed.extend(values.iter().map(|((page, _), _)| page));
        listed.dedup();
        return [bytes, vec![listed.len() as u8], listed].concat();
    }
    bytes.resize(PAGE, 0);
    for ((_, offset), value) in values.into_iter().filter(|it| it.0.0 == page) {
        bytes[offset..][..8].copy_from_slice(&(statistic::KNOWN | u64::from(value)).to_le_bytes());
    }
    bytes
}
