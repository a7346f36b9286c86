//! LOG SENSE and READ DEFECT DATA. Both wake the drive, as they may a real one.

use zbc_sys::wire::health::{GROWN_LIST, page};
use zbc_sys::wire::scsi::{Cdb10, Cdb12, PAGE_MASK};
use zbc_sys::{Protocol, SenseCode};

use super::invalid;
use crate::device::{Refusal, Session};
use crate::health::TEMPERATURE_LIMIT;

/// Flags of a parameter: it is a counter, or a binary list.
const COUNTER: u8 = 0x00;
const BINARY: u8 = 0x03;

fn parameter(code: u16, flags: u8, value: &[u8]) -> Vec<u8> {
    [&code.to_be_bytes()[..], &[flags, value.len() as u8], value].concat()
}

/// Every page with its parameters, but for the lists of pages.
fn pages(drive: &Session<'_>) -> Vec<([u8; 2], Vec<u8>)> {
    let (vitals, (hours, celsius)) = (&drive.state.vitals, drive.wear());
    let errors = |count: u32| parameter(page::UNCORRECTED, COUNTER, &count.to_be_bytes());
    let temperatures = [(0, celsius), (1, TEMPERATURE_LIMIT)]
        .map(|(code, degrees)| parameter(code, BINARY, &[0, degrees]));
    let zones = (drive.zone_statistics().into_iter())
        .flat_map(|(code, count)| parameter(code, BINARY, &u64::from(count).to_be_bytes()));
    let scan = [&hours.saturating_mul(60).to_be_bytes()[..], &[0; 8]].concat();
    let [_, pending] = drive.defects();
    let SenseCode { asc, ascq, .. } = if drive.predicts_failure() {
        SenseCode::FAILURE_PREDICTED
    } else {
        SenseCode::NONE
    };
    let mut pages = vec![
        (page::WRITE_ERRORS, errors(0)),
        (page::READ_ERRORS, errors(vitals.uncorrected_errors)),
        (page::TEMPERATURE, temperatures.concat()),
        (page::ZONE_STATISTICS, zones.collect()),
        (page::BACKGROUND_SCAN, parameter(0, BINARY, &scan)),
        (
            page::PENDING_DEFECTS,
            parameter(0, BINARY, &pending.to_be_bytes()),
        ),
        (page::PORTS, port(drive)),
        (
            page::EXCEPTIONS,
            parameter(0, BINARY, &[asc, ascq, celsius, 0]),
        ),
    ];
    pages.retain(|(_, parameters)| !parameters.is_empty());
    pages
}

/// One SAS port with one phy, unless the drive is a SATA one.
fn port(drive: &Session<'_>) -> Vec<u8> {
    if drive.config.protocol == Protocol::Ata {
        return Vec::new();
    }
    let mut phy = [0; 52];
    phy[3] = phy.len() as u8 - 4;
    phy[page::INVALID_DWORDS..][..4].copy_from_slice(&drive.state.vitals.link_errors.to_be_bytes());
    parameter(1, BINARY, &[&[page::SAS, 0, 0, 1][..], &phy].concat())
}

pub(super) fn sense(drive: &mut Session<'_>, cdb: Cdb10) -> Result<Vec<u8>, Refusal> {
    const HAS_SUBPAGE: u8 = 0x40;
    let [code, subpage, ..] = cdb.lba.to_bytes();
    let (wanted, pages) = ([code & PAGE_MASK, subpage], pages(drive));
    let lists = [page::LIST, page::SUBPAGE_LIST].into_iter();
    let listed = lists.chain(pages.iter().map(|page| page.0));
    let body = match pages.iter().find(|page| page.0 == wanted) {
        Some((_, parameters)) => {
            if !drive.state.stopped {
                drive.wake();
            }
            parameters.clone()
        }
        None if wanted == page::SUBPAGE_LIST => listed.flatten().collect(),
        None if wanted == page::LIST => (listed.filter(|it| it[1] == 0).map(|it| it[0])).collect(),
        None => return invalid(),
    };
    let header = [wanted[0] | (u8::from(subpage != 0) * HAS_SUBPAGE), subpage];
    Ok([&header[..], &(body.len() as u16).to_be_bytes(), &body].concat())
}

/// The grown list in any format of 8-byte entries. They are all zero, and the primary list is empty.
pub(super) fn defects(drive: &mut Session<'_>, cdb: Cdb12) -> Result<Vec<u8>, Refusal> {
    const LONG_BLOCK: u8 = 3;
    drive.check_started()?;
    drive.wake();
    let format = (cdb.flags & 0x07).clamp(LONG_BLOCK, 5);
    let bytes = drive.defects()[0] * 8 * u32::from(cdb.flags & GROWN_LIST != 0);
    let mut reply = [[0, cdb.flags & 0x18 | format, 0, 0], bytes.to_be_bytes()].concat();
    reply.resize(
        reply.len() + drive.config.max_transfer.min(bytes as usize),
        0,
    );
    Ok(reply)
}
