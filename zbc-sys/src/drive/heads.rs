//! Reporting heads, and taking one out of use.

use zerocopy::{BigEndian, ByteOrder, LittleEndian};

use super::Drive;
use crate::wire::ata::{PAGE, PassThrough, Phase, ZonedPage, command, log};
use crate::wire::health::{self as wire, ELEMENT, Element, ElementsHeader};
use crate::wire::padded;
use crate::wire::scsi::{Cdb16, opcode};
use crate::{Cdb, Error, Head, HeadId, HeadState, Protocol, ata, scsi};

/// Room for 127 elements, which is several times what a disk has.
const REPLY_BYTES: usize = 4096;

impl Drive {
    /// The heads, or none if the drive does not report them.
    pub fn heads(&self) -> Result<Vec<Head>, Error> {
        const NAME: &str = "GET PHYSICAL ELEMENT STATUS";
        let (link, bytes) = (
            self.link.polling(),
            REPLY_BYTES.min(self.info().max_transfer),
        );
        if self.info().protocol == Protocol::Scsi {
            let (opcode, action) = (opcode::SERVICE_ACTION_IN_16, wire::ELEMENT_STATUS);
            if !scsi::supports(&link, opcode, action)? {
                return Ok(Vec::new());
            }
            let cdb = Cdb::new(&Cdb16::new(opcode, action, 0, bytes as u32, 0));
            return Ok(decode::<BigEndian>(&link.fetch(NAME, &cdb, bytes)?));
        }
        let page = ata::identify_page(&link, log::PAGE_CAPABILITIES)?.unwrap_or_default();
        let word = page.get(8 * wire::DEPOPULATION_WORD..).unwrap_or_default();
        if ata::valid(u64::from_le_bytes(padded(word))) & wire::HAS_ELEMENTS == 0 {
            return Ok(Vec::new());
        }
        let pages = (bytes / PAGE) as u16;
        let cdb = PassThrough::new(command::ELEMENT_STATUS, Phase::DmaIn, 0, pages, 0);
        let reply = link.fetch(NAME, &Cdb::new(&cdb), bytes)?;
        Ok(decode::<LittleEndian>(&reply))
    }

    /// Whether the drive has the command of [`Self::remove_head`].
    pub fn can_remove_heads(&self) -> Result<bool, Error> {
        let link = self.link.polling();
        if self.info().protocol == Protocol::Scsi {
            return scsi::supports(&link, opcode::SERVICE_ACTION_IN_16, wire::REMOVE_ELEMENT);
        }
        let page = ata::identify_page(&link, log::PAGE_ZONED)?;
        let page: ZonedPage = padded(&page.unwrap_or_default());
        Ok(ata::valid(page.capabilities.get()) & wire::MODIFIES_ZONES != 0)
    }

    /// Takes a head of a zoned drive out of use. Its zones go offline with their data, and the
    /// others keep their addresses. The drive may go on working at it after this returns, while
    /// [`Self::heads`] shows [`HeadState::Removing`].
    pub fn remove_head(&self, HeadId(id): HeadId) -> Result<(), Error> {
        const NAME: &str = "REMOVE ELEMENT AND MODIFY ZONES";
        self.require_zones()?;
        if !self.can_remove_heads()? {
            return Err(Error::Lacks { feature: NAME });
        }
        let (high, low) = ((id >> u16::BITS) as u16, id as u16);
        let cdb = match self.info().protocol {
            Protocol::Scsi => {
                let opcode = opcode::SERVICE_ACTION_IN_16;
                Cdb::new(&Cdb16::new(opcode, wire::REMOVE_ELEMENT, 0, id, 0))
            }
            Protocol::Ata => {
                let code = command::REMOVE_ELEMENT;
                Cdb::new(&PassThrough::new(code, Phase::None, high, low, 0))
            }
        };
        self.order(NAME, &cdb)
    }
}

fn decode<O: ByteOrder>(reply: &[u8]) -> Vec<Head> {
    /// A whole head, and its reader or writer alone.
    const STORAGE_KINDS: [u8; 2] = [1, 2];
    let returned = padded::<ElementsHeader<O>>(reply).returned.get() as usize;
    let elements = reply.chunks_exact(ELEMENT).skip(1).take(returned);
    elements
        .map(padded::<Element<O>>)
        .filter(|element| STORAGE_KINDS.contains(&element.kind))
        .map(|element| Head {
            id: HeadId(element.id.get()),
            state: HeadState::from_code(element.health),
        })
        .collect()
}
