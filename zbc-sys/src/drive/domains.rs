//! The commands for zone domains and realms.

use zerocopy::{BigEndian, LittleEndian};

use super::Drive;
use crate::link::Link;
use crate::wire::ata::{PAGE, PassThrough, Phase, command};
use crate::wire::domains::{self as wire, action};
use crate::wire::scsi::{Cdb16, opcode};
use crate::{Activation, ActivationTarget, Cdb, Domain, DomainControls, DomainId, Error, Info};
use crate::{Lba, Protocol, Realm, ata, scsi};

/// The most that is asked for at once. SCSI's activation has 16 bits for the length.
const REPLY_BYTES: usize = 32 << 10;
/// Far more than any drive has. It bounds what a broken one can make its host collect.
const MOST_REALMS: usize = 1 << 24;

/// The zone domains of a drive that has them: see [`Drive::zone_domains`].
#[derive(Clone, Copy)]
pub struct ZoneDomains<'a> {
    link: &'a Link,
    info: &'a Info,
}

impl std::fmt::Debug for ZoneDomains<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("ZoneDomains").field(self.info).finish()
    }
}

impl Drive {
    /// The commands for domains and realms, if [`Info::zone_domains`] is set.
    pub fn zone_domains(&self) -> Option<ZoneDomains<'_>> {
        let (link, info) = (&self.link, self.info());
        info.zone_domains.then_some(ZoneDomains { link, info })
    }
}

impl ZoneDomains<'_> {
    /// Every domain.
    pub fn domains(&self) -> Result<Vec<Domain>, Error> {
        const NAME: &str = "REPORT ZONE DOMAINS";
        let reply = self.fetch(NAME, action::REPORT_DOMAINS, Lba(0), 0, 0)?;
        let domains = match self.info.protocol {
            Protocol::Scsi => wire::decode_domains::<BigEndian>(&reply),
            Protocol::Ata => wire::decode_domains::<LittleEndian>(&reply),
        };
        let domains = domains.map_err(Error::bad_reply(NAME))?;
        self.check_ends(NAME, domains.iter().map(|domain| domain.blocks.end))?;
        Ok(domains)
    }

    /// Every realm, in as many reports as it takes.
    pub fn realms(&self) -> Result<Vec<Realm>, Error> {
        const NAME: &str = "REPORT REALMS";
        let (protocol, bad) = (self.info.protocol, Error::bad_reply(NAME));
        let (mut realms, mut start) = (Vec::<Realm>::new(), Lba(0));
        loop {
            let reply = match self.fetch(NAME, action::REPORT_REALMS, start, 0, 0) {
                Err(error) if error.is_refusal() && realms.is_empty() => Err(Error::ZoneDomains),
                reply => reply,
            }?;
            let page = match protocol {
                Protocol::Scsi => wire::decode_realms::<BigEndian>(protocol, &reply),
                Protocol::Ata => wire::decode_realms::<LittleEndian>(protocol, &reply),
            };
            let page = page.map_err(&bad)?;
            let (before, is_whole) = (realms.len(), page.realms.len() == page.listed);
            for realm in page.realms {
                self.check_ends(NAME, realm.extents.iter().map(|(_, blocks)| blocks.end))?;
                if realms.last().is_some_and(|last| last.id >= realm.id) {
                    return Err(bad("the realms are out of order"));
                }
                realms.push(realm);
            }
            match page.next {
                Some(next) if (before + 1..MOST_REALMS).contains(&realms.len()) => start = next,
                None if is_whole => return Ok(realms),
                _ => return Err(bad("it does not lead to the last realm")),
            }
        }
    }

    /// Makes realms active in `domain`, which discards what they held. The drive refuses if one
    /// of their zones has a write pointer and is not empty, but conventional zones go unchecked.
    ///
    /// A refusal is no error: see [`Activation::activated`]. If the command had to be sent again,
    /// the refusal may be that its first attempt has succeeded. A drive may take two minutes.
    pub fn activate(
        &self,
        domain: DomainId,
        target: ActivationTarget,
    ) -> Result<Activation, Error> {
        self.send("ZONE ACTIVATE", action::ACTIVATE, domain, target)
    }

    /// Asks what [`Self::activate`] would do. Over ATA both change
    /// [`DomainControls::zone_count`] for a moment, so neither works on a read-only handle there.
    pub fn query(&self, domain: DomainId, target: ActivationTarget) -> Result<Activation, Error> {
        self.send("ZONE QUERY", action::QUERY, domain, target)
    }

    /// The settings as they are now.
    pub fn controls(&self) -> Result<DomainControls, Error> {
        match self.info.protocol {
            Protocol::Scsi => scsi::domain_controls(self.link),
            Protocol::Ata => ata::domain_controls(self.link),
        }
    }

    /// Changes the settings that differ. [`Info::unrestricted_reads`] keeps its value until the
    /// drive is identified again.
    pub fn set_controls(&self, controls: DomainControls) -> Result<(), Error> {
        match self.info.protocol {
            Protocol::Scsi => scsi::set_domain_controls(self.link, controls),
            Protocol::Ata => ata::set_domain_controls(self.link, controls),
        }
    }

    fn send(
        &self,
        name: &'static str,
        action: u8,
        domain: DomainId,
        target: ActivationTarget,
    ) -> Result<Activation, Error> {
        let reply = match target {
            ActivationTarget::All => self.fetch(name, action | action::ALL, Lba(0), 0, domain.0),
            ActivationTarget::Zones { start, count } => {
                self.with_count(count, || self.fetch(name, action, start, count, domain.0))
            }
        }?;
        match self.info.protocol {
            Protocol::Scsi => wire::decode_activation::<BigEndian>(&reply),
            Protocol::Ata => wire::decode_activation::<LittleEndian>(&reply),
        }
        .map_err(Error::bad_reply(name))
    }

    /// Runs a command with the count of zones stored in an ATA drive, and puts the old one back.
    fn with_count<T>(
        &self,
        count: u16,
        run: impl FnOnce() -> Result<T, Error>,
    ) -> Result<T, Error> {
        if self.info.protocol == Protocol::Scsi {
            return run();
        }
        let before = self.controls()?;
        self.set_controls(DomainControls {
            zone_count: count.into(),
            ..before
        })?;
        let outcome = run();
        // The caller must learn what became of the command, and every user stores its own count.
        if let Err(error) = self.set_controls(before) {
            log::debug!("the stored count of zones stays at {count}, because {error}");
        }
        outcome
    }

    /// Sends one of the four commands. A report has no count of zones, and a filter in place of
    /// the domain.
    fn fetch(
        &self,
        name: &'static str,
        action: u8,
        start: Lba,
        zones: u16,
        domain: u8,
    ) -> Result<Vec<u8>, Error> {
        let bytes = self.info.max_transfer.min(REPLY_BYTES);
        let cdb = match self.info.protocol {
            Protocol::Scsi => {
                let lengths = u32::from(zones) << u16::BITS | bytes as u32;
                Cdb::new(&Cdb16::new(
                    opcode::ZBC_IN,
                    action,
                    start.0,
                    lengths,
                    domain,
                ))
            }
            Protocol::Ata => Cdb::new(&PassThrough::new(
                command::ZAC_IN,
                Phase::DmaIn,
                u16::from_be_bytes([domain, action]),
                (bytes / PAGE) as u16,
                start.0,
            )),
        };
        self.link.fetch(name, &cdb, bytes)
    }

    fn check_ends(&self, name: &'static str, ends: impl Iterator<Item = Lba>) -> Result<(), Error> {
        if ends
            .max()
            .is_some_and(|end| end.0 > self.info.capacity_blocks)
        {
            return Err(Error::bad_reply(name)("a range lies outside the drive"));
        }
        Ok(())
    }
}
