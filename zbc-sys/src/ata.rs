//! The ATA command set, ACS and ZAC, inside ATA PASS-THROUGH(16).

use zerocopy::LittleEndian;

use crate::link::{Link, optional};
use crate::wire::ata::{
    FEATURE_SENSE_REPORTING, Identify, PAGE, PageList, PassThrough, Phase, ZonedPage, command, log,
    swap_pairs, zone_action,
};
use crate::wire::domains::{MAX_ZONE_COUNT, feature};
use crate::wire::report::{self, Report};
use crate::wire::scsi::{ALL, URSWRZ};
use crate::wire::{padded, text};
use crate::{
    Attachment, Caching, Cdb, Data, DomainControls, Error, ErrorKind, Identity, Info, Lba, Model,
    Protocol, ZoneKind, ZoneOp, ZoneTarget,
};

const IDENTIFY: &str = "IDENTIFY DEVICE";

pub(crate) fn plain(command: u8) -> Cdb {
    Cdb::new(&PassThrough::new(command, Phase::None, 0, 0, 0))
}

pub(crate) fn zone_op(op: ZoneOp, target: ZoneTarget) -> Cdb {
    let (lba, options) = match target {
        ZoneTarget::At(lba) => (lba.0, 0),
        ZoneTarget::All => (0, ALL),
    };
    let feature = u16::from_be_bytes([options, zone_action(op)]);
    Cdb::new(&PassThrough::new(
        command::ZAC_OUT,
        Phase::None,
        feature,
        0,
        lba,
    ))
}

pub(crate) fn report(link: &Link, start: Lba, options: u8, bytes: usize) -> Result<Report, Error> {
    const NAME: &str = "REPORT ZONES EXT";
    let (feature, pages) = (u16::from_be_bytes([options, 0]), (bytes / PAGE) as u16);
    let cdb = PassThrough::new(command::ZAC_IN, Phase::DmaIn, feature, pages, start.0);
    let reply = link.fetch(NAME, &Cdb::new(&cdb), bytes)?;
    report::decode::<LittleEndian>(&reply).map_err(Error::bad_reply(NAME))
}

pub(crate) fn read_log(link: &Link, address: u8, page: u8) -> Result<Option<Vec<u8>>, Error> {
    let lba = u16::from_le_bytes([address, page]).into();
    let cdb = PassThrough::new(command::READ_LOG_EXT, Phase::PioIn, 0, 1, lba);
    optional(link.fetch("READ LOG EXT", &Cdb::new(&cdb), PAGE))
}

/// The first page of a log, if the directory lists it.
pub(crate) fn listed_log(link: &Link, address: u8) -> Result<Option<Vec<u8>>, Error> {
    // A drive without logs would abort the command, and the kernel would log that.
    if identify_device(link)?.supported[2] & Identify::LOGGING == 0 {
        return Ok(None);
    }
    let directory = read_log(link, log::DIRECTORY, 0)?.unwrap_or_default();
    match directory.chunks_exact(2).nth(address.into()) {
        None | Some([0, 0]) => Ok(None),
        Some(_) => read_log(link, address, 0),
    }
}

pub(crate) fn identify_device(link: &Link) -> Result<Identify, Error> {
    let cdb = PassThrough::new(command::IDENTIFY_DEVICE, Phase::PioIn, 0, 1, 0);
    Ok(padded(&link.fetch(IDENTIFY, &Cdb::new(&cdb), PAGE)?))
}

/// A page of the IDENTIFY DEVICE data log, if the drive lists it.
pub(crate) fn identify_page(link: &Link, page: u8) -> Result<Option<Vec<u8>>, Error> {
    let list: PageList = padded(&listed_log(link, log::IDENTIFY)?.unwrap_or_default());
    if !list.has(page) {
        return Ok(None);
    }
    read_log(link, log::IDENTIFY, page)
}

/// A word of that log, or 0 if it holds no value.
pub(crate) fn valid(word: u64) -> u64 {
    if word & log::VALID == 0 { 0 } else { word }
}

pub(crate) fn identity(link: &Link) -> Result<Identity, Error> {
    let words = identify_device(link)?;
    let is_named = words.supported[2] & Identify::WORLD_WIDE_NAME != 0;
    let name = is_named.then(|| swap_pairs(words.world_wide_name));
    Ok(Identity::of_ata(name, text(&swap_pairs(words.serial))))
}

pub(crate) fn caching(link: &Link) -> Result<Caching, Error> {
    let words = identify_device(link)?;
    let setting = |bit| (words.supported[0] & bit != 0).then(|| words.enabled[0] & bit != 0);
    Ok(Caching {
        write_cache: setting(Identify::WRITE_CACHE),
        look_ahead: setting(Identify::LOOK_AHEAD),
    })
}

/// The model of a drive that has the zoned page, going by its last zone. Its signature would tell
/// too, but only after a diagnostic, which disturbs a drive that is in use.
fn model_by_zones(link: &Link, info: &Info) -> Result<Model, Error> {
    let last = Lba(info.capacity_blocks - 1);
    let report = optional(report(link, last, report::PARTIAL, PAGE))?;
    Ok(
        match report.as_ref().and_then(|report| report.zones.first()) {
            None => Model::Conventional,
            Some(zone) if zone.kind == ZoneKind::SequentialPreferred => Model::HostAware,
            Some(_) => Model::HostManaged,
        },
    )
}

/// Replaces what the translator said with what the drive says.
pub(crate) fn identify(link: &Link, mut info: Info) -> Result<Info, Error> {
    let words = identify_device(link)?;
    if words.supported[1] & Identify::LBA_48 == 0 {
        return Err(Error::bad_reply(IDENTIFY)(
            "the drive lacks 48-bit addresses",
        ));
    }
    (info.protocol, info.data_protocol) = (Protocol::Ata, Protocol::Ata);
    info.attachment = Attachment::Translated;
    info.serial = text(&swap_pairs(words.serial));
    info.product = text(&swap_pairs(words.model));
    info.revision = text(&swap_pairs(words.firmware));
    info.rotational = words.rotation_rate != Info::SOLID_STATE;
    set_geometry(&mut info, &words, sectors(&words))?;

    let translated_model = info.model;
    info.model = Model::from_zoned_field(words.additional.get() as u8);
    if info.model == Model::Conventional
        && let Some(zoned) = identify_page(link, log::PAGE_ZONED)?
    {
        let zoned: ZonedPage = padded(&zoned);
        info.zone_domains = valid(zoned.extensions.get()) & ZonedPage::DOMAINS_OR_REALMS != 0;
        info.model = if info.zone_domains || translated_model == Model::HostManaged {
            Model::HostManaged
        } else {
            model_by_zones(link, &info)?
        };
        if info.zone_domains {
            // IDENTIFY DEVICE counts only the first domain.
            let last = report(link, Lba(0), report::PARTIAL, PAGE)?.last_lba;
            set_geometry(&mut info, &words, last.saturating_add(1))?;
        }
        if info.model == Model::HostManaged {
            info.unrestricted_reads = valid(zoned.capabilities.get()) as u8 & URSWRZ != 0;
            info.set_max_open(valid(zoned.max_open.get()) as u32);
        }
    }
    match (
        translated_model == Model::HostManaged,
        info.model == Model::HostManaged,
    ) {
        // A drive with zone domains presents itself as an ordinary disk.
        (false, true) if !info.zone_domains => info.attachment = Attachment::HidesZones,
        (true, false) => {
            return Err(Error::bad_reply(IDENTIFY)(
                "the drive's zones do not show over ATA",
            ));
        }
        _ => {}
    }
    let silent = words.more_supported & !words.more_enabled & Identify::SENSE_REPORTING != 0;
    if info.model.is_zoned() && silent {
        match optional(set_feature(link, FEATURE_SENSE_REPORTING, 1, 0)) {
            // A read-only handle does without.
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {}
            outcome => drop(outcome?),
        }
    }
    Ok(info)
}

fn set_feature(link: &Link, feature: u16, count: u16, lba: u64) -> Result<(), Error> {
    let cdb = PassThrough::new(command::SET_FEATURES, Phase::None, feature, count, lba);
    link.run("SET FEATURES", &Cdb::new(&cdb), Data::None)
}

pub(crate) fn domain_controls(link: &Link) -> Result<DomainControls, Error> {
    let missing = || Error::bad_reply("READ LOG EXT")("the page about zones is missing");
    let page = read_log(link, log::IDENTIFY, log::PAGE_ZONED)?;
    let page: ZonedPage = padded(&page.ok_or_else(missing)?);
    Ok(DomainControls {
        zone_count: page.zone_count.get() as u32 & MAX_ZONE_COUNT,
        max_activation: (page.extensions.get() >> 32) as u16,
        unrestricted_reads: page.capabilities.get() as u8 & URSWRZ != 0,
    })
}

pub(crate) fn set_domain_controls(link: &Link, new: DomainControls) -> Result<(), Error> {
    let old = domain_controls(link)?;
    if new.zone_count != old.zone_count {
        set_feature(link, feature::ZONE_COUNT, 0, new.zone_count.into())?;
    }
    if new.max_activation != old.max_activation {
        set_feature(link, feature::MAX_ACTIVATION, 0, new.max_activation.into())?;
    }
    if new.unrestricted_reads != old.unrestricted_reads {
        let on = new.unrestricted_reads.into();
        set_feature(link, feature::UNRESTRICTED_READS, on, 0)?;
    }
    Ok(())
}

fn sectors(words: &Identify) -> u64 {
    if words.additional & Identify::EXTENDED_SECTORS != 0 && words.extended_sectors != 0 {
        words.extended_sectors.get()
    } else {
        words.sectors.get()
    }
}

fn set_geometry(info: &mut Info, words: &Identify, sectors: u64) -> Result<(), Error> {
    if sectors >> 48 != 0 {
        return Err(Error::bad_reply(IDENTIFY)("the capacity exceeds 48 bits"));
    }
    let layout = words.sector_layout.get();
    let has = |flag| layout & Identify::VALID_MASK == Identify::VALID && layout & flag != 0;
    let size = if has(Identify::LONG_LOGICAL) {
        2 * u64::from(words.sector_words.get())
    } else {
        512
    };
    let exponent = if has(Identify::LONG_PHYSICAL) {
        layout as u8
    } else {
        0
    };
    info.set_geometry(sectors, size, exponent)
        .map_err(Error::bad_reply(IDENTIFY))
}
