//! The safe handle to a drive.

mod domains;
mod heads;
mod health;
mod power;
mod recovery;
mod write;

use std::fmt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

pub use self::domains::ZoneDomains;
pub use self::power::Power;
use crate::link::Link;
use crate::wire::ata::{PAGE, PassThrough, Phase, command};
use crate::wire::report::{ENTRY, PARTIAL, Report};
use crate::wire::scsi::{opcode, vpd};
use crate::{
    Attachment, Caching, Cdb, Data, Error, ErrorKind, Identity, Info, Lba, Protocol, Transport,
    Trouble, Zone, ZoneFilter, ZoneOp, ZoneTarget, ata, scsi,
};

pub(crate) const WRITE: &str = "WRITE";
pub(crate) const FLUSH_SCSI: &str = "SYNCHRONIZE CACHE";
pub(crate) const FLUSH_ATA: &str = "FLUSH CACHE EXT";
/// The largest zone report asked for at once.
const REPORT_BYTES: usize = 512 << 10;

/// An identified drive. Clones share it, and any thread may use it; the caller keeps at most one
/// write in flight for each sequential zone.
///
/// A busy drive, a unit attention and an error of the link are retried within a bound; see also
/// [`Self::persistent`].
#[derive(Clone)]
pub struct Drive {
    link: Link,
    inner: Arc<Inner>,
}

struct Inner {
    info: Info,
    id: u64,
    /// Whether `doubts` has any, so that a write need not lock it.
    in_doubt: AtomicBool,
    /// Where writes failed without saying how far they got.
    doubts: Mutex<Vec<Lba>>,
}

impl fmt::Debug for Drive {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Drive").field(self.info()).finish()
    }
}

impl Drive {
    /// Identifies the device without writing to it. A SATA drive is spoken to in ATA if its
    /// translator lets that through, and everything else in SCSI. Its reads, writes and zone
    /// commands go by SCSI too where they can: see [`Info::data_protocol`].
    pub fn new(transport: Arc<dyn Transport>) -> Result<Self, Error> {
        Self::identify(transport, None)
    }

    /// Like [`Self::new`], with one command set for everything.
    pub fn with_protocol(transport: Arc<dyn Transport>, protocol: Protocol) -> Result<Self, Error> {
        Self::identify(transport, Some(protocol))
    }

    fn identify(transport: Arc<dyn Transport>, protocol: Option<Protocol>) -> Result<Self, Error> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let link = Link::new(crate::traced(transport));
        let mut info = scsi::inquire(&link)?;
        info = match protocol {
            Some(Protocol::Ata) => ata::identify(&link, info)?,
            None if info.attachment == Attachment::Translated => {
                match ata::identify(&link, info.clone()) {
                    Ok(mut info) => {
                        scsi::prefer_for_data(&link, &mut info)?;
                        info
                    }
                    Err(error) if matches!(error.kind(), ErrorKind::Gone | ErrorKind::Timeout) => {
                        return Err(error);
                    }
                    Err(error) => {
                        log::debug!("using SCSI, because {error}");
                        if error.is_refusal() {
                            // Some devices list the translator's page and have no ATA drive behind it.
                            let is_sata = info.vendor == "ATA";
                            info.attachment = if is_sata {
                                Attachment::BlocksAta
                            } else {
                                Attachment::Direct
                            };
                        }
                        scsi::identify(&link, info)?
                    }
                }
            }
            _ => scsi::identify(&link, info)?,
        };
        let physical = info.physical_block_size as usize;
        let countable = usize::from(u16::MAX) * info.logical_block_size as usize;
        let unit = if info.max_transfer >= 4096 {
            physical.max(4096)
        } else {
            physical
        };
        info.max_transfer = (info.max_transfer.min(countable) / unit * unit).max(physical);
        Ok(Self {
            // A reset from before this handle existed lost nothing that was written through it.
            link: link.restarted(),
            inner: Arc::new(Inner {
                info,
                id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
                in_doubt: AtomicBool::new(false),
                doubts: Mutex::default(),
            }),
        })
    }

    /// Makes this handle retry all that the kernel would for a disk in service. That adds timeouts,
    /// which can make one call take minutes, and answers that could be refusals as well as link
    /// errors. Its user must look after [`Self::take_failed_writes`].
    #[must_use]
    pub fn persistent(mut self) -> Self {
        self.link.persistent = true;
        self
    }

    /// Makes this handle give up on a command at its first timeout, for a caller that has another
    /// source of the data. The timeout counts in [`Self::trouble`]. Other clones are not affected.
    #[must_use]
    pub fn impatient(mut self) -> Self {
        self.link.impatient = true;
        self
    }

    /// Asks the drive which one it is. Over ATA that is its own answer, and not a bridge's.
    pub fn identity(&self) -> Result<Identity, Error> {
        if self.info().protocol == Protocol::Ata {
            return ata::identity(&self.link);
        }
        let list = scsi::listed_vpd(&self.link, vpd::IDENTIFICATION)?.unwrap_or_default();
        let serial = self.info().serial.clone();
        Ok(Identity::from_designators(&list, serial))
    }

    /// The drive's identity and limits.
    #[inline]
    pub fn info(&self) -> &Info {
        &self.inner.info
    }

    /// A number that this handle shares with its clones and with no other in the process.
    #[inline]
    pub fn id(&self) -> u64 {
        self.inner.id
    }

    /// How often the drive has said that it was reset or lost power since it was identified.
    /// If this rises between a write and the end of the next flush, the write may be lost.
    #[inline]
    pub fn resets_seen(&self) -> u64 {
        self.link.resets()
    }

    /// What has gone wrong since the drive was identified.
    #[inline]
    pub fn trouble(&self) -> Trouble {
        self.link.trouble()
    }

    /// Where the acknowledged writes began that the drive has since said have failed, each given
    /// once. `None` stands for one or more whose place is not known.
    pub fn take_failed_writes(&self) -> Vec<Option<Lba>> {
        std::mem::take(&mut self.link.failed_writes())
    }

    /// Asks the drive how its cache is set.
    pub fn caching(&self) -> Result<Caching, Error> {
        match self.info().protocol {
            Protocol::Scsi => scsi::caching(&self.link),
            Protocol::Ata => ata::caching(&self.link),
        }
    }

    /// Reads whole logical blocks.
    pub fn read(&self, lba: Lba, buffer: &mut [u8]) -> Result<(), Error> {
        self.read_data(lba, Data::In(buffer))
    }

    /// Sends the commands of [`Self::read`] and takes no data. For emulated drives only.
    pub fn read_elided(&self, lba: Lba, bytes: usize) -> Result<(), Error> {
        self.read_data(lba, Data::ElidedIn(bytes))
    }

    #[inline]
    fn read_data(&self, lba: Lba, data: Data<'_>) -> Result<(), Error> {
        let encode = self.encoder(opcode::READ_16, command::READ_DMA_EXT, Phase::DmaIn);
        self.transfer("READ", lba, data, encode)
    }

    #[inline]
    fn encoder(&self, opcode: u8, command: u8, phase: Phase) -> impl Fn(Lba, u16) -> Cdb {
        let (protocol, size) = (self.info().data_protocol, self.info().logical_block_size);
        move |lba, blocks| match protocol {
            Protocol::Scsi => scsi::transfer(opcode, lba, blocks),
            Protocol::Ata => Cdb::new(&PassThrough::sectors(command, phase, lba.0, blocks, size)),
        }
    }

    /// Makes every completed write durable. It fails, once, if the drive has reported a deferred
    /// error since the last flush; a [persistent](Self::persistent) handle leaves that to
    /// [`Self::take_failed_writes`].
    pub fn flush(&self) -> Result<(), Error> {
        match self.info().protocol {
            Protocol::Scsi => self.order(FLUSH_SCSI, &scsi::flush(self.info().model)),
            Protocol::Ata => self.order(FLUSH_ATA, &ata::plain(command::FLUSH_CACHE_EXT)),
        }?;
        if self.link.take_lost_write() && !self.link.persistent {
            return Err(Error::LostWrite);
        }
        Ok(())
    }

    /// Opens, closes, finishes, resets or sequentializes zones.
    pub fn zone_op(&self, op: ZoneOp, target: ZoneTarget) -> Result<(), Error> {
        self.require_zones()?;
        if let ZoneTarget::At(lba) = target {
            self.check_range(lba, 1)?;
        }
        self.zone_command(|protocol| match protocol {
            Protocol::Scsi => self.order(op.name(), &scsi::zone_op(op, target)),
            Protocol::Ata => self.order(op.name(), &ata::zone_op(op, target)),
        })
    }

    /// Leaves a SATA drive's zone command to a translator that shows the zones, since that can
    /// queue it beside reads and writes. What it takes for invalid is put to the drive itself.
    fn zone_command<T>(&self, send: impl Fn(Protocol) -> Result<T, Error>) -> Result<T, Error> {
        let info = self.info();
        if (info.protocol, info.data_protocol) == (Protocol::Ata, Protocol::Scsi)
            && info.attachment == Attachment::Translated
            && !info.zone_domains
        {
            let invalid = [ErrorKind::Unsupported, ErrorKind::InvalidRequest];
            match send(Protocol::Scsi) {
                Err(error) if invalid.contains(&error.kind()) => {}
                outcome => return outcome,
            }
        }
        send(info.protocol)
    }

    /// Up to `limit` zones, from the one that holds `start`, in as many reports as it takes.
    pub fn zones(&self, start: Lba, limit: usize) -> Result<Vec<Zone>, Error> {
        self.zones_matching(start, limit, ZoneFilter::All)
    }

    /// Like [`Self::zones`], for the zones that pass `filter`.
    pub fn zones_matching(
        &self,
        mut start: Lba,
        limit: usize,
        filter: ZoneFilter,
    ) -> Result<Vec<Zone>, Error> {
        self.require_zones()?;
        self.check_range(start, 0)?;
        let capacity = self.info().capacity_blocks;
        let most = self.info().max_transfer.min(REPORT_BYTES) / ENTRY - 1;
        let mut zones = Vec::new();
        while zones.len() < limit && start.0 < capacity {
            let wanted = (limit - zones.len()).min(most);
            let bytes = ((wanted + 1) * ENTRY).next_multiple_of(PAGE);
            let page = self.report(start, filter.code() | PARTIAL, bytes)?.zones;
            if page.is_empty() {
                if filter == ZoneFilter::All {
                    return Err(bad_report("the zones end before the drive does"));
                }
                break;
            }
            for zone in page.into_iter().take(wanted) {
                let overlaps = zone.end() <= start || (zone.start < start && !zones.is_empty());
                if overlaps || zone.end().0 > capacity {
                    return Err(bad_report("zones overlap or lie outside the drive"));
                }
                start = zone.end();
                zones.push(zone);
            }
        }
        Ok(zones)
    }

    /// The zone that holds `lba`.
    pub fn zone_at(&self, lba: Lba) -> Result<Zone, Error> {
        self.check_range(lba, 1)?;
        let zone = self.zones(lba, 1)?.pop().filter(|zone| zone.contains(lba));
        zone.ok_or_else(|| bad_report("it lacks the zone that was asked for"))
    }

    /// How many zones that pass `filter` there are from the one that holds `start` on.
    pub fn count_zones(&self, start: Lba, filter: ZoneFilter) -> Result<usize, Error> {
        self.require_zones()?;
        self.check_range(start, 1)?;
        Ok(self.report(start, filter.code(), PAGE)?.listed)
    }

    fn report(&self, start: Lba, options: u8, bytes: usize) -> Result<Report, Error> {
        self.zone_command(|protocol| match protocol {
            Protocol::Scsi => scsi::report(&self.link, start, options, bytes),
            Protocol::Ata => ata::report(&self.link, start, options, bytes),
        })
    }

    /// For extensions: the body of VPD page `number` (SCSI) or the first page of log `number`
    /// (ATA). It is asked for only if the drive lists it.
    pub fn listed_page(&self, number: u8) -> Result<Option<Vec<u8>>, Error> {
        match self.info().protocol {
            Protocol::Scsi => scsi::listed_vpd(&self.link, number),
            Protocol::Ata => ata::listed_log(&self.link, number),
        }
    }

    /// For extensions: moves whole logical blocks, split at the transfer limit, with the
    /// commands that `encode` makes from an address and a number of blocks. They are retried,
    /// so they must do no harm when repeated.
    #[inline]
    pub fn transfer(
        &self,
        command: &'static str,
        lba: Lba,
        data: Data<'_>,
        mut encode: impl FnMut(Lba, u16) -> Cdb,
    ) -> Result<(), Error> {
        self.split(lba, data, |lba, piece| {
            let cdb = encode(lba, self.blocks_in(piece.len()) as u16);
            self.link.run(command, &cdb, piece)
        })
    }

    /// Checks a transfer, and hands it to `send` in pieces that each fit one command.
    #[inline]
    fn split(
        &self,
        lba: Lba,
        mut data: Data<'_>,
        mut send: impl FnMut(Lba, Data<'_>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let (bytes, block_size) = (data.len(), self.info().logical_block_size);
        if bytes.trailing_zeros() < block_size.trailing_zeros() {
            return Err(Error::PartialBlock { bytes, block_size });
        }
        self.check_range(lba, self.blocks_in(bytes))?;
        let mut done = 0;
        while done < bytes {
            let end = bytes.min(done + self.info().max_transfer);
            send(lba + self.blocks_in(done), data.slice(done..end))?;
            done = end;
        }
        Ok(())
    }

    #[inline]
    fn blocks_in(&self, bytes: usize) -> u64 {
        (bytes >> self.info().logical_block_size.trailing_zeros()) as u64
    }

    fn order(&self, name: &'static str, cdb: &[u8]) -> Result<(), Error> {
        self.link.run(name, cdb, Data::None)
    }

    #[inline]
    fn check_range(&self, lba: Lba, blocks: u64) -> Result<(), Error> {
        let capacity = self.info().capacity_blocks;
        if lba.0.checked_add(blocks).is_some_and(|end| end <= capacity) {
            return Ok(());
        }
        Err(Error::OutOfRange {
            lba,
            blocks: blocks.max(1),
            last: Lba(capacity - 1),
        })
    }

    fn require_zones(&self) -> Result<(), Error> {
        let model = self.info().model;
        if model.is_zoned() {
            Ok(())
        } else {
            Err(Error::NotZoned { model })
        }
    }
}

fn bad_report(problem: &'static str) -> Error {
    Error::bad_reply("REPORT ZONES")(problem)
}
