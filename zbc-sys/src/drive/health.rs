//! Reading a drive's health from SCSI's log pages, or from ATA's SMART status and statistics.

use std::collections::BTreeMap;
use std::time::Duration;

use zerocopy::FromZeros;

use super::Drive;
use crate::link::Link;
use crate::wire::ata::{Identify, PageList, Phase, log};
use crate::wire::health::{GROWN_LIST, page, smart, smart_command, statistic};
use crate::wire::padded;
use crate::wire::scsi::{Cdb10, Cdb12, PAGE_MASK, opcode};
use crate::{Cdb, Celsius, Data, Error, ErrorKind, Health, Power, Protocol, SenseCode, ata};

impl Drive {
    /// Reads the drive's warnings and counters, which may spin it up. What it lacks, refuses or
    /// cannot read is left out. No command is sent again after a timeout.
    pub fn health(&self) -> Result<Health, Error> {
        let link = self.link.polling();
        let mut health = match self.info().protocol {
            Protocol::Scsi => from_log_pages(&link),
            Protocol::Ata => from_statistics(&link),
        }?;
        health.heads = answered(self.heads())?.unwrap_or_default();
        if self.trouble().predictions > 0 {
            health.predicted_failure = Some(true);
        }
        Ok(health)
    }

    /// Like [`Self::health`], but gives `None` for a drive that is asleep, and leaves it so.
    pub fn health_if_awake(&self) -> Result<Option<Health>, Error> {
        if self.power()?.is_some_and(Power::is_asleep) {
            return Ok(None);
        }
        self.health().map(Some)
    }
}

/// A failing drive may be unable to read one log, and still have the others.
fn answered<T>(result: Result<T, Error>) -> Result<Option<T>, Error> {
    match result {
        Err(error)
            if error.sense().is_some()
                && !matches!(error.kind(), ErrorKind::Gone | ErrorKind::Timeout) =>
        {
            Ok(None)
        }
        other => other.map(Some),
    }
}

/// A big-endian number of one to eight bytes.
fn number(bytes: &[u8]) -> Option<u64> {
    let add = |sum, &byte| sum << 8 | u64::from(byte);
    (1..=8)
        .contains(&bytes.len())
        .then(|| bytes.iter().fold(0, add))
}

fn zone_statistics(value: impl Fn(u16) -> Option<u64>) -> BTreeMap<&'static str, u64> {
    let names = (0..).zip(Health::ZONE_STATISTICS);
    names
        .filter_map(|(code, &name)| Some((name, value(code)?)))
        .collect()
}

/// A log page without its header, or nothing.
fn log_page(link: &Link, [page, subpage]: [u8; 2]) -> Result<Vec<u8>, Error> {
    const CUMULATIVE: u8 = 0x40;
    const LENGTH: u16 = 1024;
    let cdb = Cdb10 {
        opcode: opcode::LOG_SENSE,
        lba: [CUMULATIVE | page, subpage, 0, 0].into(),
        length: LENGTH.into(),
        ..Cdb10::new_zeroed()
    };
    let reply = answered(link.fetch("LOG SENSE", &Cdb::new(&cdb), LENGTH.into()))?;
    Ok(match reply.as_deref() {
        Some(&[code, sub, high, low, ref body @ ..])
            if (code & PAGE_MASK, sub) == (page, subpage) =>
        {
            body[..body.len().min(u16::from_be_bytes([high, low]).into())].to_vec()
        }
        _ => Vec::new(),
    })
}

/// The values of a log page's whole parameters, by their codes.
fn parameters(mut body: &[u8]) -> BTreeMap<u16, Vec<u8>> {
    let mut values = BTreeMap::new();
    while let [high, low, _, length, ref rest @ ..] = *body
        && let Some((value, later)) = rest.split_at_checked(length.into())
    {
        values.insert(u16::from_be_bytes([high, low]), value.to_vec());
        body = later;
    }
    values
}

fn from_log_pages(link: &Link) -> Result<Health, Error> {
    const NO_TEMPERATURE: u8 = 0xFF;
    // Some drives tell of a prediction only to this command.
    answered(link.request_sense())?;
    let pages = log_page(link, page::LIST)?;
    let subpages = log_page(link, page::SUBPAGE_LIST)?;
    let read = |wanted: [u8; 2]| {
        let is_listed = match wanted {
            [page, 0] => pages.contains(&page),
            _ => subpages.chunks(2).any(|listed| listed == wanted),
        };
        let body = is_listed.then(|| log_page(link, wanted)).transpose();
        body.map(|body| parameters(&body.unwrap_or_default()))
    };
    let count = |page, code| read(page).map(|values| number(values.get(&code)?));
    let celsius = |value: Option<&Vec<u8>>, offset: usize| {
        let degrees = *value?.get(offset)?;
        (degrees != NO_TEMPERATURE).then_some(Celsius(degrees.into()))
    };
    let exception = read(page::EXCEPTIONS)?.remove(&0);
    let (temperatures, zones) = (read(page::TEMPERATURE)?, read(page::ZONE_STATISTICS)?);
    let scan = read(page::BACKGROUND_SCAN)?.remove(&0);
    let minutes = scan.and_then(|status| number(status.get(..4)?));
    let uncorrected = [
        count(page::READ_ERRORS, page::UNCORRECTED)?,
        count(page::WRITE_ERRORS, page::UNCORRECTED)?,
    ];
    let ports = read(page::PORTS)?;
    let link_errors = ports.values().flat_map(|port| invalid_dwords(port));
    Ok(Health {
        predicted_failure: (exception.as_ref())
            .and_then(|value| Some(*value.first()? == SenseCode::PREDICTION_ASC)),
        temperature: celsius(temperatures.get(&0), 1).or(celsius(exception.as_ref(), 2)),
        temperature_limit: celsius(temperatures.get(&1), 1),
        powered_on: minutes.map(|minutes| Duration::from_secs(minutes * 60)),
        grown_defects: grown_defects(link)?,
        pending_defects: count(page::PENDING_DEFECTS, 0)?,
        uncorrected_errors: uncorrected
            .into_iter()
            .flatten()
            .reduce(u64::saturating_add),
        link_errors: link_errors.reduce(u64::saturating_add),
        zone_statistics: zone_statistics(|code| number(zones.get(&code)?)),
        heads: Vec::new(),
    })
}

/// The count of each phy of a SAS port.
fn invalid_dwords(port: &[u8]) -> Vec<u64> {
    /// Descriptors of SAS-1 leave out their length, which is this.
    const SHORTEST: u8 = 44;
    let mut phys = match port {
        [protocol, _, _, _, phys @ ..] if protocol & 0x0F == page::SAS => phys,
        _ => &[],
    };
    let mut counts = Vec::new();
    while let [_, _, _, length, ..] = *phys
        && let Some((phy, later)) = phys.split_at_checked(4 + usize::from(length.max(SHORTEST)))
    {
        counts.extend(number(&phy[page::INVALID_DWORDS..][..4]));
        phys = later;
    }
    counts
}

/// Asks for the header of the list alone, which gives its length.
fn grown_defects(link: &Link) -> Result<Option<u64>, Error> {
    const BYTES_FROM_INDEX: u8 = 4;
    const HEADER: u8 = 8;
    let cdb = Cdb12 {
        opcode: opcode::READ_DEFECT_DATA_12,
        flags: GROWN_LIST | BYTES_FROM_INDEX,
        length: u32::from(HEADER).into(),
        ..Cdb12::new_zeroed()
    };
    let reply = answered(link.fetch("READ DEFECT DATA", &Cdb::new(&cdb), HEADER.into()))?;
    let Some(&[_, flags, _, _, a, b, c, d]) = reply.as_deref() else {
        return Ok(None);
    };
    let bytes = u64::from(u32::from_be_bytes([a, b, c, d]));
    // The drive may choose another format than was asked for.
    Ok(match (flags & 0x1F) ^ GROWN_LIST {
        0 => Some(bytes / 4),
        1..=5 => Some(bytes / 8),
        _ => None,
    })
}

fn from_statistics(link: &Link) -> Result<Health, Error> {
    const PAGES: [u8; 6] = [1, 3, 4, 5, 6, 8];
    let predicted_failure = smart_status(link)?;
    let list = answered(ata::listed_log(link, log::STATISTICS))?.flatten();
    let list: PageList = padded(&list.unwrap_or_default());
    let mut pages = BTreeMap::new();
    for number in PAGES.into_iter().filter(|&number| list.has(number)) {
        let page = answered(ata::read_log(link, log::STATISTICS, number))?.flatten();
        // The header repeats the page's number.
        pages.extend((page.filter(|page| page.get(2) == Some(&number))).map(|it| (number, it)));
    }
    let value = |(page, offset): (u8, usize)| {
        let word = u64::from_le_bytes(padded(pages.get(&page)?.get(offset..)?));
        (word & statistic::KNOWN == statistic::KNOWN).then_some(word & u64::from(u32::MAX))
    };
    let celsius = |place| value(place).map(|word| Celsius((word as u8).cast_signed().into()));
    Ok(Health {
        predicted_failure,
        temperature: celsius(statistic::TEMPERATURE),
        temperature_limit: celsius(statistic::TEMPERATURE_LIMIT),
        powered_on: value(statistic::HOURS).map(|hours| Duration::from_secs(hours * 3600)),
        grown_defects: value(statistic::REALLOCATED),
        pending_defects: value(statistic::PENDING).or(value(statistic::CANDIDATES)),
        uncorrected_errors: value(statistic::UNCORRECTED),
        link_errors: value(statistic::CRC_ERRORS),
        zone_statistics: zone_statistics(|code| value(statistic::of_zones(code))),
        heads: Vec::new(),
    })
}

fn smart_status(link: &Link) -> Result<Option<bool>, Error> {
    if ata::identify_device(link)?.enabled[0] & Identify::SMART == 0 {
        return Ok(None);
    }
    let cdb = smart_command(smart::RETURN_STATUS, Phase::Registers, 0);
    let registers = answered(link.registers("SMART RETURN STATUS", &cdb, Data::None))?;
    Ok(match registers.flatten().map(|it| (it.lba >> 8) as u16) {
        Some(smart::KEY) => Some(false),
        Some(smart::FAILING) => Some(true),
        _ => None,
    })
}
