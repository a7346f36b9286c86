//! The command ring that the kernel's target shares with us, as `<linux/target_core_user.h>`
//! lays it out.

use std::fs::File;
use std::io::{self, Read, Write};
use std::num::NonZeroUsize;
use std::os::fd::AsFd;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};
use zbc_sys::wire::padded;
use zbc_sys::{Data, Reply};
use zerocopy::native_endian::{U16, U32, U64};
use zerocopy::{FromBytes, IntoBytes};

const MAILBOX_VERSION: u16 = 2;
const HEAD_OFFSET: usize = size_of::<Mailbox>();
/// The tail has a cache line to itself.
const TAIL_OFFSET: usize = 64;
const OPERATION_MASK: u32 = 0x7;
const OPERATION_PAD: u32 = 0;
const OPERATION_COMMAND: u32 = 1;
const FLAG_UNKNOWN_OPERATION: u8 = 0x1;
const FLAG_READ_LENGTH: u8 = 0x2;

/// Keeps the allocations of this thread, and of those that it starts, from waiting for writeback.
/// The kernel may free memory by writing to a file system on the drive that the thread serves.
pub(super) fn mark_as_storage_thread() {
    /// From `linux/prctl.h`.
    const PR_SET_IO_FLUSHER: i32 = 57;
    // SAFETY: this call takes integers only, and touches no memory of ours.
    if unsafe { libc::prctl(PR_SET_IO_FLUSHER, 1_u64, 0_u64, 0_u64, 0_u64) } != 0 {
        let error = Errno::last();
        log::warn!("a file system on the drive may hang when memory is short: {error}");
    }
}

zbc_sys::layout! {
    struct Mailbox {
        version: U16,
        flags: U16,
        ring_offset: U32,
        ring_size: U32,
    }

    struct EntryHeader {
        length_and_operation: U32,
        id: U16,
        kernel_flags: u8,
        user_flags: u8,
    }

    /// Follows the header, and is followed by the segments.
    struct Request {
        segments: U32,
        unused: [u8; 12],
        cdb_offset: U64,
        padding: [u8; 16],
    }

    struct Segment {
        offset: U64,
        length: U64,
    }

    /// Takes the place of the request.
    struct Response {
        status: u8,
        padding: [u8; 3],
        read_length: U32,
        sense: [u8; 96],
    }
}

/// An entry of the ring: where it lies in the mapping, and the place of the one after it.
struct Entry {
    offset: usize,
    operation: u32,
    header: EntryHeader,
    next: u32,
}

/// What the kernel is to be told of a command that has run.
pub(super) struct Answer {
    id: U16,
    flags: u8,
    response: Response,
}

pub(super) struct Ring {
    uio: File,
    base: NonNull<u8>,
    size: usize,
    buffer: Vec<u8>,
    /// The place up to which entries have been taken. It lies between the tail and the head.
    taken: u32,
}

// SAFETY: the mapping belongs to this value alone and is tied to no thread.
unsafe impl Send for Ring {}

fn malformed() -> io::Error {
    io::Error::other("the kernel's command ring has a layout that this program does not know")
}

impl Ring {
    pub fn map(uio: File, size: usize) -> io::Result<Self> {
        let length = NonZeroUsize::new(size)
            .filter(|size| size.get() > 2 * TAIL_OFFSET)
            .ok_or_else(malformed)?;
        let protection = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: a new mapping at an address of the kernel's choice aliases nothing.
        let base = unsafe { mmap(None, length, protection, MapFlags::MAP_SHARED, &uio, 0) }?.cast();
        let mut ring = Self {
            uio,
            base,
            size,
            buffer: Vec::new(),
            taken: 0,
        };
        let mailbox: Mailbox = ring.get(0)?;
        if mailbox.version != MAILBOX_VERSION || mailbox.ring_size == 0 {
            return Err(malformed());
        }
        ring.taken = ring.cursor(TAIL_OFFSET).load(Ordering::Relaxed);
        Ok(ring)
    }

    fn address(&self, offset: usize, length: usize) -> io::Result<*mut u8> {
        let inside = offset
            .checked_add(length)
            .is_some_and(|end| end <= self.size);
        inside
            .then(|| self.base.as_ptr().wrapping_add(offset))
            .ok_or_else(malformed)
    }

    fn copy_out(&self, offset: usize, bytes: &mut [u8]) -> io::Result<()> {
        let source = self.address(offset, bytes.len())?;
        // SAFETY: the range is inside the mapping, and the kernel leaves an entry alone until the
        // tail has passed it, and a command's data until the command is answered.
        unsafe { source.copy_to_nonoverlapping(bytes.as_mut_ptr(), bytes.len()) };
        Ok(())
    }

    fn copy_in(&self, offset: usize, bytes: &[u8]) -> io::Result<()> {
        let target = self.address(offset, bytes.len())?;
        // SAFETY: as in `copy_out`.
        unsafe { target.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
        Ok(())
    }

    fn get<T: FromBytes + IntoBytes>(&self, offset: usize) -> io::Result<T> {
        let mut value = T::new_zeroed();
        self.copy_out(offset, value.as_mut_bytes())?;
        Ok(value)
    }

    fn cursor(&self, offset: usize) -> &AtomicU32 {
        // SAFETY: both cursors are aligned and inside the mapping, which outlives the reference,
        // and the kernel reads and writes them whole.
        unsafe { self.base.add(offset).cast().as_ref() }
    }

    /// Waits for the kernel to ring, and says whether it did in time.
    pub fn wait(&mut self, time: Duration) -> io::Result<bool> {
        let uio = PollFd::new(self.uio.as_fd(), PollFlags::POLLIN);
        match ppoll(&mut [uio], Some(time.into()), None) {
            Ok(0) | Err(Errno::EINTR) => Ok(false),
            Ok(_) => self.uio.read_exact(&mut [0; 4]).map(|()| true),
            Err(errno) => Err(errno.into()),
        }
    }

    /// The entry at a place in the ring.
    fn entry(&self, place: u32) -> io::Result<Entry> {
        let mailbox: Mailbox = self.get(0)?;
        let offset = mailbox.ring_offset.get() as usize + place as usize;
        let header: EntryHeader = self.get(offset)?;
        let length = header.length_and_operation.get() & !OPERATION_MASK;
        if length == 0 {
            return Err(malformed());
        }
        Ok(Entry {
            offset,
            operation: header.length_and_operation.get() & OPERATION_MASK,
            header,
            next: place.wrapping_add(length) % mailbox.ring_size.get(),
        })
    }

    /// Runs the next waiting command, if there is one. The kernel hears of it only when the
    /// answer is given to [`Self::complete`].
    pub fn take<T>(
        &mut self,
        execute: impl Fn(&[u8], Data<'_>) -> (Reply, T),
    ) -> io::Result<Option<(Answer, T)>> {
        while self.taken != self.cursor(HEAD_OFFSET).load(Ordering::Acquire) {
            let entry = self.entry(self.taken)?;
            self.taken = entry.next;
            if entry.operation == OPERATION_COMMAND {
                return self.run(&entry, execute).map(Some);
            }
            self.oldest_command()?;
        }
        Ok(None)
    }

    /// Answers a command. Any order will do: the kernel goes by the number in the entry at the
    /// tail, so an answer takes over the oldest command's entry.
    pub fn complete(&mut self, answer: &Answer) -> io::Result<()> {
        let mut entry = self.oldest_command()?.ok_or_else(malformed)?;
        let body = entry.offset + size_of::<EntryHeader>();
        self.copy_in(body, answer.response.as_bytes())?;
        entry.header.id = answer.id;
        self.release(entry, answer.flags)?;
        self.oldest_command().map(drop)
    }

    /// Moves the tail past taken entries that are no commands, and returns the first that is one.
    fn oldest_command(&mut self) -> io::Result<Option<Entry>> {
        loop {
            let tail = self.cursor(TAIL_OFFSET).load(Ordering::Relaxed);
            if tail == self.taken {
                return Ok(None);
            }
            let entry = self.entry(tail)?;
            match entry.operation {
                OPERATION_COMMAND => return Ok(Some(entry)),
                OPERATION_PAD => self.release(entry, 0)?,
                _ => self.release(entry, FLAG_UNKNOWN_OPERATION)?,
            }
        }
    }

    /// Hands the entry at the tail back to the kernel.
    fn release(&mut self, mut entry: Entry, flags: u8) -> io::Result<()> {
        entry.header.user_flags = flags;
        self.copy_in(entry.offset, entry.header.as_bytes())?;
        self.cursor(TAIL_OFFSET)
            .store(entry.next, Ordering::Release);
        self.uio.write_all(&[0; 4])
    }

    /// Runs the command in `entry`, and moves its data.
    fn run<T>(
        &mut self,
        entry: &Entry,
        execute: impl Fn(&[u8], Data<'_>) -> (Reply, T),
    ) -> io::Result<(Answer, T)> {
        let offset = entry.offset + size_of::<EntryHeader>();
        let request: Request = self.get(offset)?;
        let cdb_offset = request.cdb_offset.get() as usize;
        let mut cdb = [0; 16];
        let cdb = &mut cdb[..crate::scsi::cdb_length(self.get(cdb_offset)?)];
        self.copy_out(cdb_offset, cdb)?;

        // Where each segment lies in the mapping and in the buffer.
        let (mut segments, mut total) = (Vec::new(), 0);
        for index in 0..request.segments.get() as usize {
            let segment: Segment =
                self.get(offset + size_of::<Request>() + index * size_of::<Segment>())?;
            let end = segment.length.get().saturating_add(total as u64) as usize;
            self.address(0, end)?;
            segments.push((segment.offset.get() as usize, total..end));
            total = end;
        }
        let mut buffer = std::mem::take(&mut self.buffer);
        buffer.clear();
        buffer.resize(total, 0);
        let outward = crate::scsi::takes_data(cdb);
        let (reply, extra) = if outward {
            for (place, range) in segments {
                self.copy_out(place, &mut buffer[range])?;
            }
            execute(cdb, Data::Out(&buffer))
        } else {
            let outcome = execute(cdb, Data::In(&mut buffer));
            // All of it, so that no earlier command's data shows behind a short reply.
            for (place, range) in segments {
                self.copy_in(place, &buffer[range])?;
            }
            outcome
        };
        self.buffer = buffer;
        let response = Response {
            status: reply.status.0,
            padding: [0; 3],
            read_length: (reply.transferred as u32).into(),
            sense: padded(&reply.sense),
        };
        let answer = Answer {
            id: entry.header.id,
            flags: if outward { 0 } else { FLAG_READ_LENGTH },
            response,
        };
        Ok((answer, extra))
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `map` made, and nothing borrows from it any more.
        let _ = unsafe { munmap(self.base.cast(), self.size) };
    }
}
