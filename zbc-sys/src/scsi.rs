//! The SCSI command set: SPC, SBC and ZBC.

use zerocopy::{BigEndian, FromZeros, IntoBytes};

use crate::link::{Link, optional};
use crate::wire::domains::ControlPage;
use crate::wire::report::{self, Report};
#[allow(clippy::wildcard_imports)] // This module is the user of all of them.
use crate::wire::scsi::*;
use crate::wire::{padded, text};
use crate::{
    Attachment, Caching, Cdb, Data, DomainControls, Error, Info, Lba, Model, Protocol, ZoneOp,
    ZoneTarget,
};

/// The most that old bridges, which read only one length byte, can be asked for.
const VPD_LENGTH: u16 = 252;
const STANDARD_INQUIRY_LENGTH: u16 = 36;

#[inline]
pub(crate) fn transfer(opcode: u8, lba: Lba, blocks: u16) -> Cdb {
    Cdb::new(&Cdb16::new(opcode, 0, lba.0, blocks.into(), 0))
}

pub(crate) fn zone_op(op: ZoneOp, target: ZoneTarget) -> Cdb {
    let (lba, options) = match target {
        ZoneTarget::At(lba) => (lba.0, 0),
        ZoneTarget::All => (0, ALL),
    };
    Cdb::new(&Cdb16::new(opcode::ZBC_OUT, op.code(), lba, 0, options))
}

pub(crate) fn start_stop(flags: u8) -> Cdb {
    Cdb::new(&Cdb6::new(opcode::START_STOP_UNIT, 0, 0, flags.into()))
}

/// Whether the device lists a command that has a service action.
pub(crate) fn supports(link: &Link, code: u8, action: u8) -> Result<bool, Error> {
    const ONE_WITH_ACTION: u8 = 2;
    const SUPPORTED: u8 = 3;
    const LENGTH: u8 = 32;
    let cdb = Cdb::new(&Cdb12 {
        opcode: opcode::MAINTENANCE_IN,
        flags: REPORT_OPCODES,
        lba: [ONE_WITH_ACTION, code, 0, action].into(),
        length: u32::from(LENGTH).into(),
        ..Cdb12::new_zeroed()
    });
    let reply = link.fetch("REPORT SUPPORTED OPERATION CODES", &cdb, LENGTH.into());
    let [_, support]: [u8; 2] = padded(&optional(reply)?.unwrap_or_default());
    Ok(support & 0x07 == SUPPORTED)
}

/// ZBC makes the 16-byte form mandatory; other disks may know only the 10-byte one.
pub(crate) fn flush(model: Model) -> Cdb {
    if model.is_zoned() {
        return Cdb::new(&Cdb16::new(opcode::SYNCHRONIZE_CACHE_16, 0, 0, 0, 0));
    }
    Cdb::new(&Cdb10 {
        opcode: opcode::SYNCHRONIZE_CACHE_10,
        ..Cdb10::new_zeroed()
    })
}

pub(crate) fn report(link: &Link, start: Lba, options: u8, bytes: usize) -> Result<Report, Error> {
    const NAME: &str = "REPORT ZONES";
    let cdb = Cdb16::new(opcode::ZBC_IN, REPORT_ZONES, start.0, bytes as u32, options);
    let reply = link.fetch(NAME, &Cdb::new(&cdb), bytes)?;
    report::decode::<BigEndian>(&reply).map_err(Error::bad_reply(NAME))
}

/// The body of a VPD page, cut to the length that the page itself states.
fn read_vpd(link: &Link, page: u8) -> Result<Option<Vec<u8>>, Error> {
    let cdb = Cdb::new(&Cdb6::new(opcode::INQUIRY, EVPD, page, VPD_LENGTH));
    let reply = optional(link.fetch("INQUIRY", &cdb, VPD_LENGTH.into()))?;
    Ok(reply.and_then(|reply| {
        let header: VpdHeader = padded(&reply);
        let body = reply.get(size_of::<VpdHeader>()..)?;
        let length = body.len().min(header.length.get().into());
        (header.page == page).then(|| body[..length].to_vec())
    }))
}

/// The body of a VPD page, if the device lists it.
pub(crate) fn listed_vpd(link: &Link, page: u8) -> Result<Option<Vec<u8>>, Error> {
    match read_vpd(link, vpd::SUPPORTED)? {
        Some(listed) if listed.contains(&page) => read_vpd(link, page),
        _ => Ok(None),
    }
}

/// What INQUIRY tells, which every device and translator answers. The geometry is left empty.
pub(crate) fn inquire(link: &Link) -> Result<Info, Error> {
    let cdb = Cdb::new(&Cdb6::new(opcode::INQUIRY, 0, 0, STANDARD_INQUIRY_LENGTH));
    let inquiry: Inquiry = padded(&link.fetch("INQUIRY", &cdb, STANDARD_INQUIRY_LENGTH.into())?);
    let model = match inquiry.device_type & DEVICE_TYPE_MASK {
        TYPE_HOST_MANAGED => Model::HostManaged,
        TYPE_DISK => Model::Conventional,
        device_type => return Err(Error::NotADisk { device_type }),
    };
    let vendor = text(&inquiry.vendor);
    let listed = read_vpd(link, vpd::SUPPORTED)?.unwrap_or_default();
    let translated = vendor == "ATA" || listed.contains(&vpd::ATA_INFORMATION);
    Ok(Info {
        model,
        zone_domains: false,
        protocol: Protocol::Scsi,
        data_protocol: Protocol::Scsi,
        attachment: if translated {
            Attachment::Translated
        } else {
            Attachment::Direct
        },
        vendor,
        product: text(&inquiry.product),
        revision: text(&inquiry.revision),
        serial: String::new(),
        logical_block_size: 0,
        physical_block_size: 0,
        capacity_blocks: 0,
        max_open_zones: None,
        unrestricted_reads: true,
        rotational: true,
        max_transfer: link.transport.max_transfer(),
    })
}

/// Completes what [`inquire`] began.
pub(crate) fn identify(link: &Link, mut info: Info) -> Result<Info, Error> {
    let page = |page| listed_vpd(link, page).map(Option::unwrap_or_default);
    info.serial = text(&page(vpd::SERIAL)?);
    let characteristics: Characteristics = padded(&page(vpd::CHARACTERISTICS)?);
    info.rotational = characteristics.rotation_rate != Info::SOLID_STATE;
    if info.model != Model::HostManaged {
        info.model = Model::from_zoned_field(characteristics.flags >> 4);
    }
    // ZBC-2 moved the mark of a host-aware drive to this page.
    let zoned = if info.model == Model::HostManaged {
        read_vpd(link, vpd::ZONED)?.unwrap_or_default()
    } else {
        page(vpd::ZONED)?
    };
    let zoned: ZonedCharacteristics = padded(&zoned);
    if zoned.flags >> 4 == EXTENSION_DOMAINS {
        (info.model, info.zone_domains) = (Model::HostManaged, true);
    }
    if info.model == Model::HostManaged {
        info.unrestricted_reads = zoned.flags & URSWRZ != 0;
        info.set_max_open(zoned.max_open.get());
    } else if zoned.flags >> 4 == ZONED_HOST_AWARE {
        info.model = Model::HostAware;
    }

    let capacity = read_capacity(link)?;
    let mut last_lba = capacity.last_lba.get();
    let is_whole = capacity.basis & RC_BASIS_MASK == RC_BASIS_WHOLE && !info.zone_domains;
    if info.model.is_zoned() && !is_whole {
        last_lba = report(link, Lba(0), report::PARTIAL, crate::wire::ata::PAGE)?.last_lba;
    }
    info.set_geometry(
        last_lba.wrapping_add(1),
        capacity.block_size.get().into(),
        capacity.exponent,
    )
    .map_err(Error::bad_reply("READ CAPACITY"))?;

    limit_transfers(link, &mut info)?;
    Ok(info)
}

fn limit_transfers(link: &Link, info: &mut Info) -> Result<(), Error> {
    let limits: BlockLimits = padded(&listed_vpd(link, vpd::BLOCK_LIMITS)?.unwrap_or_default());
    if limits.max_transfer != 0 {
        let bytes = limits.max_transfer.get() as usize * info.logical_block_size as usize;
        info.max_transfer = info.max_transfer.min(bytes);
    }
    Ok(())
}

/// Leaves the reads and writes of a SATA drive to its translator, if that one shows the same
/// blocks as the drive does and knows the 16-byte commands.
pub(crate) fn prefer_for_data(link: &Link, info: &mut Info) -> Result<(), Error> {
    let same_blocks = optional(read_capacity(link))?.is_some_and(|capacity| {
        // Of a drive with zone domains it shows only the first, and still reaches all.
        capacity.block_size == info.logical_block_size
            && (capacity.last_lba == info.capacity_blocks - 1 || info.zone_domains)
    });
    // A read of no blocks does not wake a sleeping drive.
    let nothing = transfer(opcode::READ_16, Lba(0), 0);
    if same_blocks && optional(link.run("READ", &nothing, Data::None))?.is_some() {
        info.data_protocol = Protocol::Scsi;
        limit_transfers(link, info)?;
    }
    Ok(())
}

/// A mode page with its header, by the 10-byte command or else the 6-byte one. It is empty if the
/// device lacks it.
pub(crate) fn mode_page(link: &Link, code: u8) -> Result<Vec<u8>, Error> {
    const LENGTH: u16 = 192;
    let ask = |cdb: Cdb| optional(link.fetch("MODE SENSE", &cdb, LENGTH.into()));
    let long = Cdb10 {
        opcode: opcode::MODE_SENSE_10,
        lba: [code, 0, 0, 0].into(),
        length: LENGTH.into(),
        ..Cdb10::new_zeroed()
    };
    // Each header ends with the length of the block descriptors that lie before the page.
    let (reply, start) = if let Some(reply) = ask(Cdb::new(&long))? {
        let [.., high, low] = padded::<[u8; 8]>(&reply);
        (reply, 8 + usize::from(u16::from_be_bytes([high, low])))
    } else {
        let short = Cdb6::new(opcode::MODE_SENSE_6, 0, code, LENGTH);
        let reply = ask(Cdb::new(&short))?.unwrap_or_default();
        let [.., descriptors] = padded::<[u8; 4]>(&reply);
        (reply, 4 + usize::from(descriptors))
    };
    Ok(match reply.get(start..) {
        Some(&[found, length, ref body @ ..]) if found & PAGE_MASK == code => {
            [&[code, length], &body[..body.len().min(length.into())]].concat()
        }
        _ => Vec::new(),
    })
}

pub(crate) fn caching(link: &Link) -> Result<Caching, Error> {
    const PAGE: u8 = 0x08;
    /// WCE in byte 2 of the page, and DRA in byte 12.
    const WRITE_CACHE_ON: (usize, u8) = (2, 0x04);
    const LOOK_AHEAD_OFF: (usize, u8) = (12, 0x20);
    let page = mode_page(link, PAGE)?;
    let flag = |(byte, mask): (usize, u8)| Some(page.get(byte)? & mask != 0);
    Ok(Caching {
        write_cache: flag(WRITE_CACHE_ON),
        look_ahead: flag(LOOK_AHEAD_OFF).map(|off| !off),
    })
}

/// The size of the header of MODE SENSE(10) and MODE SELECT(10).
const MODE_HEADER: usize = 8;

/// The mode page of a drive with zone domains, as long as the drive makes it.
fn control_page(link: &Link) -> Result<Vec<u8>, Error> {
    const NAME: &str = "MODE SENSE";
    const LENGTH: u16 = 512;
    /// Set in the page code of a reply if the page can be saved, and reserved otherwise.
    const SAVEABLE: u8 = 0x80;
    let [code, subpage] = ControlPage::CODES;
    let cdb = Cdb10 {
        opcode: opcode::MODE_SENSE_10,
        lba: [code & PAGE_MASK, subpage, 0, 0].into(),
        length: LENGTH.into(),
        ..Cdb10::new_zeroed()
    };
    let reply = link.fetch(NAME, &Cdb::new(&cdb), LENGTH.into())?;
    let [.., high, low] = padded::<[u8; MODE_HEADER]>(&reply);
    let start = MODE_HEADER + usize::from(u16::from_be_bytes([high, low]));
    let rest = reply.get(start..).unwrap_or_default();
    let found: ControlPage = padded(rest);
    let is_it = [found.page & !SAVEABLE, found.subpage] == ControlPage::CODES;
    match rest.get(..4 + usize::from(found.length.get())) {
        Some([_, page @ ..]) if is_it && page.len() + 1 >= ControlPage::USED => {
            Ok([&[code], page].concat())
        }
        _ => Err(Error::bad_reply(NAME)("it lacks the page about domains")),
    }
}

pub(crate) fn domain_controls(link: &Link) -> Result<DomainControls, Error> {
    Ok(padded::<ControlPage>(&control_page(link)?).get())
}

pub(crate) fn set_domain_controls(link: &Link, controls: DomainControls) -> Result<(), Error> {
    let mut page = control_page(link)?;
    let mut fields: ControlPage = padded(&page);
    fields.set(controls);
    page[..ControlPage::USED].copy_from_slice(&fields.as_bytes()[..ControlPage::USED]);
    select_page(link, &page)
}

/// Changes a mode page until the device loses power.
pub(crate) fn select_page(link: &Link, page: &[u8]) -> Result<(), Error> {
    const PAGE_FORMAT: u8 = 0x10;
    let list = [&[0; MODE_HEADER], page].concat();
    let cdb = Cdb10 {
        opcode: opcode::MODE_SELECT_10,
        flags: PAGE_FORMAT,
        length: (list.len() as u16).into(),
        ..Cdb10::new_zeroed()
    };
    link.run("MODE SELECT", &Cdb::new(&cdb), Data::Out(&list))
}

fn read_capacity(link: &Link) -> Result<Capacity16, Error> {
    const NAME: &str = "READ CAPACITY";
    let length = size_of::<Capacity16>();
    let cdb = Cdb16::new(
        opcode::SERVICE_ACTION_IN_16,
        READ_CAPACITY_16,
        0,
        length as u32,
        0,
    );
    if let Some(reply) = optional(link.fetch(NAME, &Cdb::new(&cdb), length))? {
        return Ok(padded(&reply));
    }
    let cdb = Cdb10 {
        opcode: opcode::READ_CAPACITY_10,
        ..Cdb10::new_zeroed()
    };
    let short: Capacity10 = padded(&link.fetch(NAME, &Cdb::new(&cdb), size_of::<Capacity10>())?);
    Ok(Capacity16 {
        last_lba: u64::from(short.last_lba.get()).into(),
        block_size: short.block_size,
        ..Capacity16::new_zeroed()
    })
}
