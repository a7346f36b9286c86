//! MODE SENSE and MODE SELECT. A host can switch the write cache and the sense format, limit a
//! SCSI drive's error recovery, and change the settings of a drive with zone domains.

use std::time::Duration;

use zbc_sys::wire::domains::{ControlPage, MAX_ZONE_COUNT};
use zbc_sys::wire::health::{RECOVERY_LIMIT, RECOVERY_PAGE};
use zbc_sys::wire::padded;
use zbc_sys::wire::scsi::{Cdb6, Cdb10, PAGE_MASK, opcode};
use zbc_sys::{Data, DomainControls, Protocol, SenseCode};
use zerocopy::IntoBytes;

use super::{invalid, parse};
use crate::device::{Answer, Refusal, Session};

const ALL_PAGES: u8 = 0x3F;
const ALL_SUBPAGES: u8 = 0xFF;
const CACHING: u8 = 0x08;
const CONTROL: u8 = 0x0A;
const EXCEPTIONS: u8 = 0x1C;
/// In the first byte of a body: WCE on the caching page, `D_SENSE` on the control page.
const SWITCH: u8 = 0x04;

/// What a host can change in the pages without a subpage.
#[derive(Clone, Copy)]
struct Settings {
    write_cache: bool,
    descriptor_sense: bool,
    recovery_ms: u16,
}

impl Settings {
    /// Like Linux's translator, that of an ATA drive shows no limit on recovery, and takes none.
    fn of(drive: &Session<'_>) -> Self {
        let limit = drive.state.vitals.recovery_limits[0];
        Self {
            write_cache: drive.state.write_cache,
            descriptor_sense: drive.state.descriptor_sense,
            recovery_ms: limit.as_millis() as u16 & Self::changeable(drive).recovery_ms,
        }
    }

    fn changeable(drive: &Session<'_>) -> Self {
        Self {
            write_cache: true,
            descriptor_sense: true,
            recovery_ms: u16::from(drive.config.protocol == Protocol::Scsi) * u16::MAX,
        }
    }

    /// Each page with its header. `is_mask` leaves out what cannot be changed.
    fn pages(self, is_mask: bool) -> [Vec<u8>; 4] {
        /// MRIE: a prediction comes as a recovered error.
        const AS_RECOVERED_ERROR: u8 = 4;
        let page = |code, length: u8, offset: usize, field: &[u8]| {
            let mut page = vec![0; 2 + usize::from(length)];
            page[..2].copy_from_slice(&[code, length]);
            page[offset..][..field.len()].copy_from_slice(field);
            page
        };
        [
            page(
                RECOVERY_PAGE,
                10,
                RECOVERY_LIMIT,
                &self.recovery_ms.to_be_bytes(),
            ),
            page(CACHING, 18, 2, &[u8::from(self.write_cache) * SWITCH]),
            page(CONTROL, 10, 2, &[u8::from(self.descriptor_sense) * SWITCH]),
            page(
                EXCEPTIONS,
                10,
                3,
                &[u8::from(!is_mask) * AS_RECOVERED_ERROR],
            ),
        ]
    }
}

/// The fields that the 6- and 10-byte commands share.
struct Request {
    is_long: bool,
    flags: u8,
    page: u8,
    subpage: u8,
    length: usize,
}

impl Request {
    fn parse(cdb: &[u8]) -> Result<Self, Refusal> {
        if matches!(cdb[0], opcode::MODE_SENSE_6 | opcode::MODE_SELECT_6) {
            let Cdb6 {
                flags,
                page,
                tail: [subpage, length],
                ..
            } = parse(cdb)?;
            return Ok(Self {
                is_long: false,
                flags,
                page,
                subpage,
                length: length.into(),
            });
        }
        let Cdb10 {
            flags, lba, length, ..
        } = parse(cdb)?;
        let [page, subpage, ..] = lba.to_bytes();
        Ok(Self {
            is_long: true,
            flags,
            page,
            subpage,
            length: length.get().into(),
        })
    }
}

pub(super) fn sense(drive: &Session<'_>, cdb: &[u8]) -> Result<(Vec<u8>, usize), Refusal> {
    const NO_BLOCK_DESCRIPTOR: u8 = 0x08;
    const HAS_FUA: u8 = 0x10;
    const WRITE_PROTECTED: u8 = 0x80;
    let request = Request::parse(cdb)?;
    // Page control: current, changeable, default or saved values.
    let settings = match request.page >> 6 {
        0 => Settings::of(drive),
        1 => Settings::changeable(drive),
        2 => Settings {
            write_cache: drive.config.write_cache,
            descriptor_sense: drive.config.sense_format == Some(zbc_sys::SenseFormat::Descriptor),
            recovery_ms: 0,
        },
        _ => return Err(SenseCode::SAVING_UNSUPPORTED.into()),
    };
    let wanted = request.page & PAGE_MASK;
    let mut pages: Vec<u8> = (settings.pages(request.page >> 6 == 1).into_iter())
        .filter(|page| wanted == page[0] || wanted == ALL_PAGES)
        .filter(|_| matches!(request.subpage, 0 | ALL_SUBPAGES))
        .flatten()
        .collect();
    if let Some(page) = control_page(drive, &request) {
        pages.extend(page.as_bytes());
    }
    if pages.is_empty() {
        return invalid();
    }
    let mut descriptor = Vec::new();
    if request.flags & NO_BLOCK_DESCRIPTOR == 0 {
        descriptor.extend(
            u32::try_from(drive.geometry.stated_capacity())
                .unwrap_or(u32::MAX)
                .to_be_bytes(),
        );
        descriptor.extend(drive.config.sector.logical().to_be_bytes());
    }
    let device = HAS_FUA | (u8::from(drive.is_read_only()) * WRITE_PROTECTED);
    let (described, rest) = (
        descriptor.len() as u8,
        (descriptor.len() + pages.len()) as u8,
    );
    let header = if request.is_long {
        vec![0, rest + 6, 0, device, 0, 0, 0, described]
    } else {
        vec![rest + 3, 0, device, described]
    };
    Ok(([header, descriptor, pages].concat(), request.length))
}

/// The page of a drive with zone domains, if it is asked for.
fn control_page(drive: &Session<'_>, request: &Request) -> Option<ControlPage> {
    let is_wanted = match request.page & PAGE_MASK {
        CONTROL => [ControlPage::CODES[1], ALL_SUBPAGES].contains(&request.subpage),
        page => (page, request.subpage) == (ALL_PAGES, ALL_SUBPAGES),
    };
    let mut controls = drive.domain_controls().filter(|_| is_wanted)?;
    match request.page >> 6 {
        1 => {
            controls.zone_count = MAX_ZONE_COUNT;
            controls.max_activation = u16::MAX;
            controls.unrestricted_reads = true;
        }
        2 => controls = drive.geometry.domains?.controls,
        _ => {}
    }
    Some(ControlPage::new(controls))
}

/// The settings in such a page, of which nothing else may differ from what the drive sends.
fn parse_control_page(drive: &Session<'_>, page: &[u8]) -> Result<DomainControls, SenseCode> {
    let controls = padded::<ControlPage>(page).get();
    let is_sound = drive.geometry.domains.is_some()
        && ControlPage::new(controls).as_bytes() == page
        && (1..=MAX_ZONE_COUNT).contains(&controls.zone_count);
    is_sound
        .then_some(controls)
        .ok_or(SenseCode::INVALID_PARAMETER)
}

pub(super) fn select(drive: &mut Session<'_>, cdb: &[u8], data: &Data<'_>) -> Answer {
    const SAVE_PAGES: u8 = 0x01;
    const CUT_SHORT: SenseCode = SenseCode::PARAMETER_LIST_LENGTH;
    let request = Request::parse(cdb)?;
    let list = match data {
        _ if request.flags & SAVE_PAGES != 0 => return invalid(),
        _ if request.length == 0 => return Ok(0),
        Data::Out(list) => list.get(..request.length).ok_or(CUT_SHORT)?,
        _ => return invalid(),
    };
    let (described, rest) = match (request.is_long, list) {
        (true, [_, _, _, _, _, _, high, low, rest @ ..]) => {
            (u16::from_be_bytes([*high, *low]), rest)
        }
        (false, [_, _, _, length, rest @ ..]) => ((*length).into(), rest),
        _ => return Err(CUT_SHORT.into()),
    };
    let mut pages = rest.get(described.into()..).ok_or(CUT_SHORT)?;
    let (mut settings, changeable) = (Settings::of(drive), Settings::changeable(drive));
    let mut controls = None;
    while let [code, length, rest @ ..] = pages {
        if pages.starts_with(&ControlPage::CODES) {
            let page;
            (page, pages) = (pages.split_at_checked(size_of::<ControlPage>())).ok_or(CUT_SHORT)?;
            controls = Some(parse_control_page(drive, page)?);
            continue;
        }
        let (body, later) = rest.split_at_checked((*length).into()).ok_or(CUT_SHORT)?;
        let page = [&[code & PAGE_MASK, *length], body].concat();
        match page[..] {
            [CACHING, _, flags, ..] => settings.write_cache = flags != 0,
            [CONTROL, _, flags, ..] => settings.descriptor_sense = flags != 0,
            [RECOVERY_PAGE, _, .., high, low] => {
                settings.recovery_ms = u16::from_be_bytes([high, low]) & changeable.recovery_ms;
            }
            _ => {}
        }
        // Nothing else may differ from what the drive sends.
        if !settings.pages(false).contains(&page) {
            return Err(SenseCode::INVALID_PARAMETER.into());
        }
        pages = later;
    }
    if let Some(controls) = controls {
        drive.change_domain_controls(|current| *current = controls)?;
    }
    if changeable.recovery_ms != 0 {
        drive.state.vitals.recovery_limits =
            [Duration::from_millis(settings.recovery_ms.into()); 2];
    }
    drive.state.descriptor_sense = settings.descriptor_sense;
    drive.set_write_cache(settings.write_cache)?;
    Ok(request.length)
}
