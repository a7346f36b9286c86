//! A ledger's pages on the drives.
//!
//! A page is a block of eight sectors that each check themselves, because a disk with 512-byte
//! physical blocks can tear a page. The journal's records then mend any mix of old and new.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::base::error::IoResult;
use crate::base::frame::FIRST_VERSION;
use crate::base::units::{BLOCK_SIZE, DriveBlock, Slot, checksum};
use crate::member::Members;
use crate::storage::mirror::Mirror;

const MAGIC: [u8; 2] = *b"SP";
const SECTORS: usize = BLOCK_SIZE / size_of::<Sector>();
const SECTOR_BYTES: usize = 504;
pub(super) const PAGE_BYTES: usize = SECTORS * SECTOR_BYTES;
/// What stands in for each byte that is damaged in every copy.
const LOST_BYTE: u8 = 0xFF;
/// How often the copies of a page are read before a sector counts as lost.
const TRIES: usize = 3;
/// Pages written in one go.
const WRITE_BATCH: usize = 4096;

pub(super) type Page = [u8; PAGE_BYTES];

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct Sector {
    /// The CRC-32C of the rest, XOR that of the array's UUID and the sector's number.
    checksum: U32,
    magic: [u8; 2],
    version: U16,
    bytes: [u8; SECTOR_BYTES],
}

/// A page as the drives have it.
pub(super) struct Loaded {
    pub page: Arc<Page>,
    /// Whether a copy that was read is damaged.
    pub damaged: bool,
    /// The sectors that no copy has had so far, a bit for each.
    pub missing: u8,
    /// Whether two copies of a sector are intact and differ, as after a lost write. Nothing tells
    /// which is the newer.
    pub disputed: bool,
    /// Whether the contents come from a simulation, and what the drives hold is ignored.
    prefilled: bool,
}

impl Loaded {
    /// Whether `other` has the same bytes in every sector that was found.
    pub fn agrees_with(&self, other: &Page) -> bool {
        let sectors = self
            .page
            .chunks(SECTOR_BYTES)
            .zip(other.chunks(SECTOR_BYTES));
        (0..)
            .zip(sectors)
            .all(|(index, (ours, theirs))| (self.missing >> index) & 1 == 1 || ours == theirs)
    }
}

/// Marks some sectors of a page, given by a bit for each, as lost.
pub(super) fn lose(page: &mut Page, sectors: u8) {
    let lost = page
        .chunks_mut(SECTOR_BYTES)
        .enumerate()
        .filter(|(index, _)| (sectors >> index) & 1 == 1);
    lost.for_each(|(_, sector)| sector.fill(LOST_BYTE));
}

pub(super) struct Pages {
    pub members: Arc<Members>,
    mirror: Mirror,
    array: [u8; 16],
}

impl Pages {
    pub fn new(members: &Arc<Members>, mirror: Mirror) -> Self {
        let (members, array) = (members.clone(), members.superblock().array);
        Self {
            members,
            mirror,
            array,
        }
    }

    fn checksum(&self, sector: &Sector, page: u64, index: usize) -> u32 {
        let number = page * SECTORS as u64 + index as u64;
        let mut identity = [0; size_of::<[u8; 16]>() + size_of::<u64>()];
        identity[..self.array.len()].copy_from_slice(&self.array);
        identity[self.array.len()..].copy_from_slice(&number.to_le_bytes());
        checksum(&sector.as_bytes()[size_of::<U32>()..]) ^ checksum(&identity)
    }

    fn encode(&self, number: u64, page: &Page, out: &mut Vec<u8>) {
        for (index, bytes) in page.as_chunks().0.iter().enumerate() {
            let mut sector = Sector {
                checksum: 0.into(),
                magic: MAGIC,
                version: (FIRST_VERSION as u16).into(),
                bytes: *bytes,
            };
            // A lost sector is written as damaged, so that it never overrules an intact copy.
            let lost = bytes.iter().all(|&byte| byte == LOST_BYTE);
            sector.checksum = (self.checksum(&sector, number, index) ^ u32::from(lost)).into();
            out.extend_from_slice(sector.as_bytes());
        }
    }

    /// Takes from a copy the sectors that are still missing.
    fn merge(&self, number: u64, block: &[u8], loaded: &mut Loaded) {
        let sectors = <[Sector]>::ref_from_bytes(block).unwrap_or_default();
        let targets = Arc::make_mut(&mut loaded.page).as_chunks_mut().0;
        for (index, (sector, target)) in sectors.iter().zip(targets).enumerate() {
            let intact = sector.checksum == self.checksum(sector, number, index)
                && (sector.magic, sector.version.get().into()) == (MAGIC, FIRST_VERSION);
            if intact && (loaded.missing >> index) & 1 == 1 {
                *target = sector.bytes;
                loaded.missing &= !(1 << index);
            }
            loaded.damaged |= !intact;
            loaded.disputed |= intact && *target != sector.bytes;
        }
    }

    /// Reads pages of one extent: from every copy, or only until they are complete.
    pub fn read(&self, numbers: Range<u64>, every_copy: bool) -> IoResult<Vec<Loaded>> {
        self.load(numbers, every_copy, |_| None)
    }

    /// Reads pages until they are complete. Those that `prefilled` gives cost a read all the same.
    pub fn read_or(
        &self,
        numbers: Range<u64>,
        prefilled: impl Fn(u64) -> Option<Arc<Page>>,
    ) -> IoResult<Vec<Loaded>> {
        self.load(numbers, false, prefilled)
    }

    fn load(
        &self,
        numbers: Range<u64>,
        every_copy: bool,
        prefilled: impl Fn(u64) -> Option<Arc<Page>>,
    ) -> IoResult<Vec<Loaded>> {
        let unread = |page: Option<Arc<Page>>| Loaded {
            damaged: false,
            missing: if page.is_some() { 0 } else { u8::MAX },
            disputed: false,
            prefilled: page.is_some(),
            page: page.unwrap_or_else(|| Arc::new([LOST_BYTE; PAGE_BYTES])),
        };
        let mut pages: Vec<_> = numbers.clone().map(prefilled).map(unread).collect();
        let mut any_read = false;
        let mut blocks = vec![0; pages.len() * BLOCK_SIZE];
        let tries = (0..TRIES).flat_map(|attempt| {
            self.mirror
                .places(numbers.start)
                .map(move |place| (attempt, place))
        });
        for (attempt, (slot, at)) in tries {
            let needed = !any_read
                || (every_copy && attempt == 0)
                || pages.iter().any(|page| page.missing != 0);
            let member = self.members.whole(slot).filter(|_| needed);
            if member.is_some_and(|member| member.read_metadata(at, &mut blocks).is_ok()) {
                any_read = true;
                let blocks = numbers.clone().zip(blocks.chunks(BLOCK_SIZE));
                blocks
                    .zip(&mut pages)
                    .filter(|(_, page)| !page.prefilled)
                    .for_each(|((number, block), page)| self.merge(number, block, page));
            }
        }
        // Pages are not lost just because their drives went away.
        self.members.check()?;
        Ok(pages)
    }

    /// Writes pages, given in order, to all their copies or to those on one member.
    pub fn write(&self, pages: &[(u64, Arc<Page>)], only: Option<Slot>) -> IoResult {
        for batch in pages.chunks(WRITE_BATCH) {
            let follows = |a: &(u64, _), b: &(u64, _)| {
                a.0 + 1 == b.0 && !b.0.is_multiple_of(self.mirror.extent)
            };
            let encode = |run: &[(u64, Arc<Page>)]| {
                let mut blocks = Vec::with_capacity(run.len() * BLOCK_SIZE);
                for (number, page) in run {
                    self.encode(*number, page, &mut blocks);
                }
                (run[0].0, blocks)
            };
            let runs: Vec<_> = batch.chunk_by(follows).map(encode).collect();
            let mut jobs = BTreeMap::<Slot, Vec<(DriveBlock, &[u8])>>::new();
            for (first, blocks) in &runs {
                let places = self.mirror.places(*first);
                for (slot, at) in places.filter(|(slot, _)| only.is_none_or(|only| only == *slot)) {
                    jobs.entry(slot).or_default().push((at, blocks));
                }
            }
            self.members.change(jobs, |member, runs| {
                runs.iter()
                    .try_for_each(|(at, blocks)| member.write_metadata(*at, blocks))
            })?;
        }
        Ok(())
    }
}
