//! The kernel's calls for asking a file system where things lie, from `linux/fiemap.h`,
//! `linux/fsmap.h` and `linux/btrfs.h`.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use zerocopy::{FromBytes, FromZeros};

use super::{Bytes, span};

/// Records that one call returns.
const BATCH: usize = 256;

/// Calls an ioctl that reads and writes `argument`. Its number holds the size of the fixed part.
///
/// # Safety
///
/// `argument` has the layout that the call expects, and any count or pointer in it describes memory
/// that may be written.
#[allow(unsafe_code)]
unsafe fn call<T: FromBytes>(
    file: &File,
    (group, number, size): (u8, u8, usize),
    argument: &mut T,
) -> io::Result<()> {
    let request = nix::request_code_readwrite!(group, number, size);
    // SAFETY: the caller vouches for the argument, and any bytes make a `T`.
    Errno::result(unsafe {
        nix::libc::ioctl(file.as_raw_fd(), request, std::ptr::from_mut(argument))
    })?;
    Ok(())
}

#[derive(FromBytes)]
#[repr(C)]
struct Fiemap {
    start: u64,
    length: u64,
    flags: u32,
    mapped: u32,
    room: u32,
    reserved: u32,
    extents: [FiemapExtent; BATCH],
}

#[derive(FromBytes)]
#[repr(C)]
struct FiemapExtent {
    logical: u64,
    physical: u64,
    length: u64,
    reserved: [u64; 2],
    flags: u32,
    padding: [u32; 3],
}

/// Shows `found` the bytes of the device that belong to a file, and whether they were ever written.
#[allow(unsafe_code)]
pub fn file_extents(file: &File, mut found: impl FnMut(Bytes, bool)) -> io::Result<()> {
    const LAST: u32 = 0x1;
    /// Its place is not chosen yet, or it lies within the inode.
    const HAS_NO_BLOCKS: u32 = 0x2 | 0x200;
    const UNWRITTEN: u32 = 0x800;
    let mut map = Fiemap::new_zeroed();
    loop {
        (map.length, map.flags, map.room) = (u64::MAX - map.start, 0, BATCH as u32);
        // SAFETY: this is `struct fiemap`, with as many extents as it says.
        unsafe {
            call(
                file,
                (b'f', 11, std::mem::offset_of!(Fiemap, extents)),
                &mut map,
            )?;
        }
        let extents = &map.extents[..BATCH.min(map.mapped as usize)];
        let placed = extents.iter().filter(|it| it.flags & HAS_NO_BLOCKS == 0);
        placed.for_each(|it| found(span(it.physical, it.length), it.flags & UNWRITTEN == 0));
        match extents.last().filter(|it| it.flags & LAST == 0) {
            Some(last) => map.start = last.logical.saturating_add(last.length),
            None => return Ok(()),
        }
    }
}

#[derive(FromBytes)]
#[repr(C)]
struct Fsmap {
    flags: [u32; 2],
    room: u32,
    filled: u32,
    reserved: [u64; 6],
    low: FsmapRecord,
    high: FsmapRecord,
    records: [FsmapRecord; BATCH],
}

#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
struct FsmapRecord {
    device: u32,
    flags: u32,
    physical: u64,
    owner: u64,
    offset: u64,
    length: u64,
    reserved: [u64; 3],
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Owner {
    Free,
    Metadata,
    /// A file or a directory, or else the file system does not record who.
    Other,
}

/// Shows `found` what a file system uses some bytes of a device for. It may show more.
#[allow(unsafe_code)]
pub fn owners(
    root: &File,
    device: u32,
    bytes: &Bytes,
    mut found: impl FnMut(Bytes, Owner),
) -> io::Result<()> {
    const ATTRIBUTES_OR_MAP: u32 = 0x2 | 0x4;
    const SPECIAL: u32 = 0x10;
    const LAST: u32 = 0x20;
    const FREE: u64 = 1;
    const UNKNOWN: u64 = 2;
    let mut map = Fsmap::new_zeroed();
    (map.low.device, map.low.physical) = (device, bytes.start);
    (map.high.device, map.high.physical) = (device, bytes.end - 1);
    (map.high.flags, map.high.owner, map.high.offset) = (u32::MAX, u64::MAX, u64::MAX);
    loop {
        map.room = BATCH as u32;
        // SAFETY: this is `struct fsmap_head`, with as many records as it says.
        unsafe {
            call(
                root,
                (b'X', 59, std::mem::offset_of!(Fsmap, records)),
                &mut map,
            )?;
        }
        let records = &map.records[..BATCH.min(map.filled as usize)];
        for record in records.iter().filter(|it| it.device == device) {
            let owner = match (record.flags & SPECIAL != 0, record.owner) {
                (true, FREE) => Owner::Free,
                (true, UNKNOWN) => Owner::Other,
                (false, _) if record.flags & ATTRIBUTES_OR_MAP == 0 => Owner::Other,
                _ => Owner::Metadata,
            };
            found(span(record.physical, record.length), owner);
        }
        // A query that begins after its end is refused.
        let goes_on = |it: &&FsmapRecord| {
            it.flags & LAST == 0 && span(it.physical, it.length).end < bytes.end
        };
        match records.last().filter(goes_on) {
            Some(last) => map.low = *last,
            None => return Ok(()),
        }
    }
}

const BTRFS: u8 = 0x94;

/// The key of an item in a tree of btrfs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub object: u64,
    pub kind: u8,
    pub offset: u64,
}

#[derive(FromBytes)]
#[repr(C)]
struct Search {
    tree: u64,
    /// These are the least and the greatest.
    objects: [u64; 2],
    offsets: [u64; 2],
    transactions: [u64; 2],
    kinds: [u32; 2],
    items: u32,
    unused: [u32; 9],
    found: [u8; 3992],
}

#[derive(FromBytes)]
#[repr(C)]
struct ItemHeader {
    transaction: u64,
    object: u64,
    offset: u64,
    kind: u32,
    length: u32,
}

/// Shows `found` a tree's items from one key to another, and the start of their contents.
#[allow(unsafe_code)]
pub fn btrfs_items(
    root: &File,
    tree: u64,
    (mut first, last): (Key, Key),
    mut found: impl FnMut(Key, &[u8]) -> io::Result<()>,
) -> io::Result<()> {
    while first <= last {
        let mut search = Search {
            tree,
            objects: [first.object, last.object],
            offsets: [first.offset, last.offset],
            transactions: [0, u64::MAX],
            kinds: [first.kind.into(), last.kind.into()],
            items: u32::MAX,
            ..Search::new_zeroed()
        };
        // SAFETY: this is `struct btrfs_ioctl_search_args`, whose size is fixed.
        unsafe { call(root, (BTRFS, 17, size_of::<Search>()), &mut search)? };
        let (mut rest, mut next) = (&search.found[..], None);
        for _ in 0..search.items {
            let (header, after) =
                ItemHeader::read_from_prefix(rest).map_err(|_| io::ErrorKind::InvalidData)?;
            let item;
            (item, rest) = after
                .split_at_checked(header.length as usize)
                .ok_or(io::ErrorKind::InvalidData)?;
            let key = Key {
                object: header.object,
                kind: header.kind as u8,
                offset: header.offset,
            };
            found(key, item)?;
            next = key
                .offset
                .checked_add(1)
                .map(|offset| Key { offset, ..key });
        }
        let Some(next) = next else { break };
        first = next;
    }
    Ok(())
}

#[derive(FromBytes)]
#[repr(C)]
struct LogicalToInodes {
    logical: u64,
    size: u64,
    reserved: [u64; 3],
    flags: u64,
    answer: u64,
}

/// A file's use of an extent of btrfs.
#[derive(Clone, Copy)]
pub struct Reference {
    pub inode: u64,
    /// Where in the file it begins.
    pub offset: u64,
    pub subvolume: u64,
}

/// Every use of any part of the extent at a logical address, as far as the kernel tells.
#[allow(unsafe_code)]
pub fn btrfs_references(root: &File, logical: u64) -> io::Result<Vec<Reference>> {
    const IGNORE_OFFSET: u64 = 1;
    /// The answer begins with these: bytes left, bytes missing, numbers given and numbers left out.
    const HEAD: usize = size_of::<[u32; 4]>();
    const SIZES: [usize; 2] = [4 << 10, 16 << 20];
    let (mut answer, mut given) = (Vec::new(), 0);
    for size in SIZES {
        answer.resize(size, 0_u8);
        let mut query = LogicalToInodes {
            logical,
            size: size as u64,
            reserved: [0; 3],
            flags: IGNORE_OFFSET,
            answer: answer.as_mut_ptr().expose_provenance() as u64,
        };
        // SAFETY: this is `struct btrfs_ioctl_logical_ino_args`, and `answer` has `size` bytes.
        unsafe { call(root, (BTRFS, 59, size_of::<LogicalToInodes>()), &mut query)? };
        let [.., count, left_out] =
            <[u32; 4]>::read_from_bytes(&answer[..HEAD]).unwrap_or_default();
        given = count as usize / 3;
        if left_out == 0 {
            break;
        }
    }
    let triples = answer[HEAD..].chunks(size_of::<[u64; 3]>()).take(given);
    let triples = triples.filter_map(|it| <[u64; 3]>::read_from_bytes(it).ok());
    Ok(triples
        .map(|[inode, offset, subvolume]| Reference {
            inode,
            offset,
            subvolume,
        })
        .collect())
}

#[derive(FromBytes)]
#[repr(C)]
struct Lookup {
    subvolume: u64,
    inode: u64,
    path: [u8; 4080],
}

/// One of an inode's paths within its subvolume.
#[allow(unsafe_code)]
pub fn btrfs_path(root: &File, subvolume: u64, inode: u64) -> io::Result<Vec<u8>> {
    let mut lookup = Lookup {
        subvolume,
        inode,
        ..Lookup::new_zeroed()
    };
    // SAFETY: this is `struct btrfs_ioctl_ino_lookup_args`, whose size is fixed.
    unsafe { call(root, (BTRFS, 18, size_of::<Lookup>()), &mut lookup)? };
    let path = lookup
        .path
        .split(|&byte| byte == 0)
        .next()
        .unwrap_or_default();
    Ok(path.strip_suffix(b"/").unwrap_or(path).into())
}
