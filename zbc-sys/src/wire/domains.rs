//! The replies about zone domains and realms: big-endian from SCSI, little-endian from ATA.

use std::ops::Range;

use zerocopy::byteorder::{ByteOrder, U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, big_endian};

use super::padded;
use crate::{Activation, Domain, DomainControls, DomainId, Lba, Protocol, Realm, Unmet};
use crate::{ZoneChange, ZoneCondition, ZoneKind};

/// Actions of ZBC IN and of ZAC MANAGEMENT IN.
pub mod action {
    pub const REPORT_REALMS: u8 = 0x06;
    pub const REPORT_DOMAINS: u8 = 0x07;
    pub const ACTIVATE: u8 = 0x08;
    pub const QUERY: u8 = 0x09;
    /// Beside the action of an activation or a query: every realm.
    pub const ALL: u8 = 0x80;
}

/// Subcommands of SET FEATURES.
pub mod feature {
    /// The value is in LBA.
    pub const ZONE_COUNT: u16 = 0x46;
    /// The value is in COUNT.
    pub const UNRESTRICTED_READS: u16 = 0x47;
    /// The value is in LBA. No standard has this one; libzbc uses it.
    pub const MAX_ACTIVATION: u16 = 0x48;
}

/// The size of every reply's header.
pub const HEADER: usize = 64;
/// ATA has room for no larger [`DomainControls::zone_count`].
pub const MAX_ZONE_COUNT: u32 = (1 << 24) - 1;

const CUT_SHORT: &str = "it is cut short";
const SHIFTING: u8 = 0x01;
const KIND_VALID: u8 = 0x02;
const NO_ACTIVATION: u16 = 0x01;
const NO_RESET: u16 = 0x02;
const ACTIVATED: u8 = 0x01;
const CULPRIT_VALID: u8 = 0x40;
const COUNT_VALID: u8 = 0x80;

macro_rules! ordered_layout {
    ($($(#[$meta:meta])* struct $name:ident { $($fields:tt)* })*) => {$(
        $(#[$meta])*
        #[derive(FromBytes, IntoBytes, Immutable)]
        #[repr(C)]
        struct $name<O: ByteOrder> { $($fields)* }
    )*};
}

ordered_layout! {
    struct DomainsHeader {
        available: U32<O>,
        returned: U32<O>,
        supported: u8,
        reported: u8,
        filter: u8,
        reserved: [u8; 5],
        locator: U64<O>,
        rest: [u8; 40],
    }

    struct DomainDescriptor {
        id: u8,
        reserved: [u8; 15],
        zones: U64<O>,
        first: U64<O>,
        last: U64<O>,
        kind: u8,
        unused: u8,
        flags: u8,
        rest: [u8; 53],
    }

    /// ATA begins its header with this. SCSI puts the length of the list before it.
    struct RealmsHeader {
        count: U32<O>,
        descriptor_size: U32<O>,
        next: U64<O>,
    }

    /// An [`Extent`] follows for each domain.
    struct RealmDescriptor {
        id: U32<O>,
        restrictions: U16<O>,
        reserved: u8,
        active: u8,
        rest: [u8; 8],
    }

    struct Extent {
        first: U64<O>,
        /// Zero if the realm has no addresses in the domain.
        last: U64<O>,
    }

    struct ActivationHeader {
        available: U32<O>,
        returned: U32<O>,
        flags: u8,
        unmet: u8,
        domain: u8,
        all: u8,
        reserved: [u8; 4],
        count: U32<O>,
        unused: [u8; 4],
        culprit: U64<O>,
        rest: [u8; 32],
    }

    struct ChangeDescriptor {
        kind: u8,
        condition: u8,
        domain: u8,
        reserved: [u8; 5],
        zones: U64<O>,
        start: U64<O>,
        rest: [u8; 8],
    }
}

layout! {
    /// Mode page 0Ah, subpage 0Fh.
    pub struct ControlPage {
        pub page: u8,
        pub subpage: u8,
        /// Of what follows.
        pub length: big_endian::U16,
        zone_count: big_endian::U32,
        reserved: [u8; 2],
        unrestricted_reads: u8,
        unused: [u8; 5],
        max_activation: big_endian::U16,
        rest: [u8; 46],
    }
}

impl ControlPage {
    /// The page code with the bit that says a subpage follows, and that subpage.
    pub const CODES: [u8; 2] = [0x4A, 0x0F];
    /// The bytes up to the last field that means anything.
    pub const USED: usize = std::mem::offset_of!(Self, rest);

    pub fn new(controls: DomainControls) -> Self {
        let mut page = Self {
            page: Self::CODES[0],
            subpage: Self::CODES[1],
            length: (size_of::<Self>() as u16 - 4).into(),
            ..Self::new_zeroed()
        };
        page.set(controls);
        page
    }

    pub fn get(&self) -> DomainControls {
        DomainControls {
            zone_count: self.zone_count.get(),
            max_activation: self.max_activation.get(),
            unrestricted_reads: self.unrestricted_reads & 1 != 0,
        }
    }

    pub fn set(&mut self, controls: DomainControls) {
        self.zone_count = controls.zone_count.into();
        self.max_activation = controls.max_activation.into();
        self.unrestricted_reads =
            self.unrestricted_reads & !1 | u8::from(controls.unrestricted_reads);
    }
}

fn blocks(first: u64, last: u64) -> Result<Range<Lba>, &'static str> {
    let end = last.checked_add(1).filter(|&end| first < end);
    Ok(Lba(first)..Lba(end.ok_or("a range ends before it starts")?))
}

/// A domain with fixed realms, for the emulator.
pub fn domain(id: DomainId, kind: ZoneKind, blocks: Range<Lba>, zones: u64) -> Domain {
    Domain {
        id,
        kind: Some(kind),
        blocks,
        zones,
        shifting: false,
    }
}

/// A realm without restrictions, for the emulator.
pub fn realm(id: u32, active: DomainId, extents: Vec<(DomainId, Range<Lba>)>) -> Realm {
    Realm {
        id,
        active,
        may_activate: true,
        may_reset: true,
        extents,
    }
}

/// `zones` zones of `domain` from `start` on, for the emulator.
pub fn change(domain: &Domain, condition: ZoneCondition, start: Lba, zones: u64) -> ZoneChange {
    ZoneChange {
        domain: domain.id,
        kind: domain.kind.unwrap_or(ZoneKind::Unknown(0)),
        condition,
        start,
        zones,
    }
}

pub fn decode_domains<O: ByteOrder>(reply: &[u8]) -> Result<Vec<Domain>, &'static str> {
    let (header, body) = reply.split_at_checked(HEADER).ok_or(CUT_SHORT)?;
    let size = size_of::<DomainDescriptor<O>>();
    let count = usize::from(padded::<DomainsHeader<O>>(header).reported);
    let descriptors = body.get(..count * size).ok_or(CUT_SHORT)?;
    let decode = |bytes| {
        let raw: DomainDescriptor<O> = padded(bytes);
        Ok(Domain {
            id: DomainId(raw.id),
            kind: (raw.flags & KIND_VALID != 0).then(|| ZoneKind::from_code(raw.kind)),
            blocks: blocks(raw.first.get(), raw.last.get())?,
            zones: raw.zones.get(),
            shifting: raw.flags & SHIFTING != 0,
        })
    };
    descriptors.chunks_exact(size).map(decode).collect()
}

/// `sg3_utils` takes the first length to leave out the header, and libzbc the second to count it.
pub fn encode_domains<O: ByteOrder>(
    domains: &[Domain],
    supported: u8,
    (locator, filter): (Lba, u8),
    allowed: usize,
) -> Vec<u8> {
    let length = HEADER + domains.len() * size_of::<DomainDescriptor<O>>();
    let header = DomainsHeader::<O> {
        available: ((length - HEADER) as u32).into(),
        returned: (length.min(allowed) as u32).into(),
        supported,
        reported: domains.len() as u8,
        filter,
        locator: locator.0.into(),
        ..DomainsHeader::new_zeroed()
    };
    let mut reply = header.as_bytes().to_vec();
    for domain in domains {
        let raw = DomainDescriptor::<O> {
            id: domain.id.0,
            zones: domain.zones.into(),
            first: domain.blocks.start.0.into(),
            last: (domain.blocks.end.0 - 1).into(),
            kind: domain.kind.map_or(0, ZoneKind::code),
            flags: domain.kind.map_or(0, |_| KIND_VALID) | (u8::from(domain.shifting) * SHIFTING),
            ..DomainDescriptor::new_zeroed()
        };
        reply.extend_from_slice(raw.as_bytes());
    }
    reply
}

/// One reply to REPORT REALMS.
#[derive(Debug)]
pub struct Realms {
    /// How many the header counts, which may be more than came.
    pub listed: usize,
    /// Where to ask for the rest.
    pub next: Option<Lba>,
    pub realms: Vec<Realm>,
}

fn realms_header_offset(protocol: Protocol) -> usize {
    match protocol {
        Protocol::Scsi => size_of::<u32>(),
        Protocol::Ata => 0,
    }
}

/// The size of a realm's descriptor on a drive with this many domains.
pub fn realm_size(domains: usize) -> usize {
    size_of::<RealmDescriptor<zerocopy::BigEndian>>()
        + domains * size_of::<Extent<zerocopy::BigEndian>>()
}

pub fn decode_realms<O: ByteOrder>(
    protocol: Protocol,
    reply: &[u8],
) -> Result<Realms, &'static str> {
    let (header, body) = reply.split_at_checked(HEADER).ok_or(CUT_SHORT)?;
    let header: RealmsHeader<O> = padded(&header[realms_header_offset(protocol)..]);
    let (listed, size) = (header.count.get(), header.descriptor_size.get() as usize);
    if size < realm_size(1) {
        return Err("its realms have the layout of an early draft");
    }
    let decode = |bytes: &[u8]| {
        let raw: RealmDescriptor<O> = padded(bytes);
        let mut extents = Vec::new();
        let places = bytes[realm_size(0)..].chunks_exact(size_of::<Extent<O>>());
        for (domain, extent) in (0..=u8::MAX).zip(places.map(padded::<Extent<O>>)) {
            if extent.last.get() != 0 {
                let blocks = blocks(extent.first.get(), extent.last.get())?;
                extents.push((DomainId(domain), blocks));
            }
        }
        Ok(Realm {
            id: raw.id.get(),
            active: DomainId(raw.active),
            may_activate: raw.restrictions.get() & NO_ACTIVATION == 0,
            may_reset: raw.restrictions.get() & NO_RESET == 0,
            extents,
        })
    };
    let realms = body.chunks_exact(size).take(listed as usize).map(decode);
    Ok(Realms {
        listed: listed as usize,
        next: Some(Lba(header.next.get())).filter(|next| next.0 != 0),
        realms: realms.collect::<Result<_, &'static str>>()?,
    })
}

pub fn encode_realms<O: ByteOrder>(protocol: Protocol, report: &Realms, domains: u8) -> Vec<u8> {
    let size = realm_size(domains.into());
    let header = RealmsHeader::<O> {
        count: (report.listed as u32).into(),
        descriptor_size: (size as u32).into(),
        next: report.next.unwrap_or_default().0.into(),
    };
    let length = ((report.listed * size) as u32).to_be_bytes();
    let mut reply = [&length[..realms_header_offset(protocol)], header.as_bytes()].concat();
    reply.resize(HEADER, 0);
    for realm in &report.realms {
        let restrictions = (u16::from(!realm.may_activate) * NO_ACTIVATION)
            | (u16::from(!realm.may_reset) * NO_RESET);
        let raw = RealmDescriptor::<O> {
            id: realm.id.into(),
            restrictions: restrictions.into(),
            active: realm.active.0,
            ..RealmDescriptor::new_zeroed()
        };
        reply.extend_from_slice(raw.as_bytes());
        for domain in 0..domains {
            let blocks = realm.extent(DomainId(domain)).unwrap_or_default();
            let extent = Extent::<O> {
                first: blocks.start.0.into(),
                last: blocks.end.0.saturating_sub(1).into(),
            };
            reply.extend_from_slice(extent.as_bytes());
        }
    }
    reply
}

pub fn decode_activation<O: ByteOrder>(reply: &[u8]) -> Result<Activation, &'static str> {
    let (header, body) = reply.split_at_checked(HEADER).ok_or(CUT_SHORT)?;
    let header: ActivationHeader<O> = padded(header);
    let body = &body[..body.len().min(header.returned.get() as usize)];
    let decode = |bytes| {
        let raw: ChangeDescriptor<O> = padded(bytes);
        ZoneChange {
            domain: DomainId(raw.domain),
            kind: ZoneKind::from_code(raw.kind & 0x0F),
            condition: ZoneCondition::from_code(raw.condition >> 4),
            start: Lba(raw.start.get()),
            zones: raw.zones.get(),
        }
    };
    let descriptors = body.chunks_exact(size_of::<ChangeDescriptor<O>>());
    Ok(Activation {
        activated: header.flags & ACTIVATED != 0,
        unmet: Unmet(header.unmet),
        culprit: (header.flags & CULPRIT_VALID != 0).then(|| Lba(header.culprit.get())),
        changes: descriptors.map(decode).collect(),
    })
}

/// `count` is the number of zones that the command named, or `None` if it named all.
pub fn encode_activation<O: ByteOrder>(
    answer: &Activation,
    domain: DomainId,
    count: Option<u32>,
    allowed: usize,
) -> Vec<u8> {
    let size = size_of::<ChangeDescriptor<O>>();
    let returned = (answer.changes.len()).min(allowed.saturating_sub(HEADER) / size);
    let header = ActivationHeader::<O> {
        available: ((answer.changes.len() * size) as u32).into(),
        returned: ((returned * size) as u32).into(),
        flags: (u8::from(answer.activated) * ACTIVATED)
            | answer.culprit.map_or(0, |_| CULPRIT_VALID)
            | count.map_or(0, |_| COUNT_VALID),
        unmet: answer.unmet.0,
        domain: domain.0,
        all: count.is_none().into(),
        count: count.unwrap_or(0).into(),
        culprit: answer.culprit.unwrap_or_default().0.into(),
        ..ActivationHeader::new_zeroed()
    };
    let mut reply = header.as_bytes().to_vec();
    for change in &answer.changes[..returned] {
        let raw = ChangeDescriptor::<O> {
            kind: change.kind.code(),
            condition: change.condition.code() << 4,
            domain: change.domain.0,
            zones: change.zones.into(),
            start: change.start.0.into(),
            ..ChangeDescriptor::new_zeroed()
        };
        reply.extend_from_slice(raw.as_bytes());
    }
    reply
}
