//! The kernel boundary: SCSI commands on sg nodes and disk nodes.
//!
//! On a disk node the `SG_IO` ioctl waits for its command whatever happens. On an sg node it does
//! not: a signal, a stop, the freezer or a completion in an `io_uring` of the thread abandons the
//! command, and the kernel then restarts the ioctl, which sends the command again. No signal mask
//! prevents that. So an sg node gets its command by `write`, which does not wait, and gives the
//! answer by `read`, which can be restarted any number of times.

use std::ffi::{c_int, c_ushort};
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;
use std::{io, ptr};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::stat::{major, minor};

use crate::bindings::{SG_DXFER_FROM_DEV, SG_DXFER_NONE, SG_DXFER_TO_DEV, SG_MAX_QUEUE, sg_io_hdr};
use crate::transport::DEFAULT_TIMEOUT;
use crate::turns::Turns;
use crate::wire::health::RecoveryControl;
use crate::{Command, Data, Reply, Status, Transport, TransportError};

mod ioctl {
    use super::{c_int, c_ushort, sg_io_hdr};
    use crate::bindings::{SG_GET_SG_TABLESIZE, SG_GET_VERSION_NUM, SG_IO, SG_SET_FORCE_PACK_ID};

    const BLKSECTGET: libc::Ioctl = nix::request_code_none!(0x12, 103);

    nix::ioctl_readwrite_bad!(sg_io, SG_IO, sg_io_hdr);
    nix::ioctl_write_ptr_bad!(force_pack_id, SG_SET_FORCE_PACK_ID, c_int);
    nix::ioctl_read_bad!(version, SG_GET_VERSION_NUM, c_int);
    nix::ioctl_read_bad!(segments, SG_GET_SG_TABLESIZE, c_int);
    nix::ioctl_read_bad!(max_bytes, BLKSECTGET, c_int);
    nix::ioctl_read_bad!(max_sectors, BLKSECTGET, c_ushort);
}

/// An sg node queues at the head unless told otherwise. The C library's header lacks this flag.
const SG_FLAG_Q_AT_TAIL: u32 = 0x10;
const SG_MAJOR: u64 = 21;
/// Pseudo-terminals, which stand in for sg nodes under `shingle emu run`.
const TERMINAL_MAJORS: std::ops::RangeInclusive<u64> = 136..=143;
const SENSE_BYTES: usize = 96;
/// No Linux page is smaller, so a segment holds at least this much.
const SEGMENT_BYTES: usize = 4096;

/// Values of `host_status`.
mod host {
    pub const OK: u16 = 0x00;
    pub const NO_CONNECT: u16 = 0x01;
    pub const TIME_OUT: u16 = 0x03;
    pub const BAD_TARGET: u16 = 0x04;
    pub const ABORT: u16 = 0x05;
    pub const RESET: u16 = 0x08;
    pub const IMMEDIATE_RETRY: u16 = 0x0C;
    pub const REQUEUE: u16 = 0x0D;
    pub const TRANSPORT_FAILFAST: u16 = 0x0F;
}

/// Values of the low four bits of `driver_status`.
mod driver {
    pub const OK: u16 = 0x0;
    pub const BUSY: u16 = 0x1;
    pub const TIMEOUT: u16 = 0x6;
    pub const SENSE: u16 = 0x8;
}

/// How a device is opened.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// For reading, beside any other user. A command that [changes](Command::changes) the drive
    /// is refused.
    ReadOnly,
    /// For reading and writing, as the only owner. The claim ends with the process.
    Exclusive,
}

/// A device reached through the kernel's `SG_IO`.
#[derive(Debug)]
pub struct SgIo {
    file: File,
    path: PathBuf,
    max_transfer: usize,
    timeout: Duration,
    access: Access,
    /// Only an sg node has one.
    queue: Option<SgQueue>,
}

/// The commands in flight on an sg node.
#[derive(Debug)]
struct SgQueue {
    turns: Turns,
    /// Numbers the commands, so that each thread reads its own answer.
    sent: AtomicU32,
}

impl SgIo {
    /// Opens an sg node or the node of a whole SCSI disk. [`Access::Exclusive`] claims this node
    /// only, and fails with `ResourceBusy` if it is claimed or mounted.
    pub fn open(path: impl AsRef<Path>, access: Access) -> io::Result<Self> {
        let unsupported = |why| io::Error::new(io::ErrorKind::Unsupported, why);
        // Opening other character devices can have effects, so they are turned away unopened.
        let metadata = fs::metadata(&path)?;
        let (major, minor) = (major(metadata.rdev()), minor(metadata.rdev()));
        let is_disk = metadata.file_type().is_block_device();
        let may_be_sg = major == SG_MAJOR || TERMINAL_MAJORS.contains(&major);
        if !(is_disk || metadata.file_type().is_char_device() && may_be_sg) {
            return Err(unsupported("it is neither an sg node nor a disk"));
        }
        let sysfs = format!("/sys/dev/block/{major}:{minor}");
        if is_disk && Path::new(&sysfs).join("partition").exists() {
            return Err(unsupported(
                "it is a partition, and commands would reach the whole disk",
            ));
        }
        let exclusive = access == Access::Exclusive;
        let flags = libc::O_NONBLOCK
            | libc::O_NOCTTY
            | if exclusive && is_disk {
                libc::O_EXCL
            } else {
                0
            };
        let open = |write| {
            let mut options = File::options();
            options
                .read(true)
                .write(write)
                .custom_flags(flags)
                .open(&path)
        };
        // Even a reader sends its commands to an sg node by writing to it, if it may.
        let file = if exclusive || is_disk {
            open(exclusive)?
        } else {
            open(true).or_else(|_| open(false))?
        };
        // On an sg node O_EXCL would shut out readers too, and be refused because of them.
        if exclusive && !is_disk {
            file.try_lock().map_err(|error| match error {
                fs::TryLockError::WouldBlock => Errno::EBUSY.into(),
                fs::TryLockError::Error(error) => error,
            })?;
        }
        let mut version = 0;
        // SAFETY: the request writes one int.
        if unsafe { ioctl::version(file.as_raw_fd(), &raw mut version) }.is_err() {
            return Err(unsupported("it does not take SCSI commands"));
        }
        let (max_transfer, queue) = if is_disk {
            (disk_limit(&file, &sysfs)?, None)
        } else {
            (sg_limit(&file)?, Some(SgQueue::new(&file)?))
        };
        Ok(Self {
            file,
            path: path.as_ref().into(),
            max_transfer,
            timeout: DEFAULT_TIMEOUT,
            access,
            queue,
        })
    }

    /// Sets how long the kernel waits for each command. The default is 60 seconds.
    pub fn set_timeout(&mut self, timeout: Duration) {
        self.timeout = timeout;
    }
}

impl SgQueue {
    fn new(file: &File) -> io::Result<Self> {
        // SAFETY: the request reads one int.
        unsafe { ioctl::force_pack_id(file.as_raw_fd(), &1) }?;
        // Opening was not to wait for another owner, but reading is to wait for the answer.
        fcntl(file, FcntlArg::F_SETFL(OFlag::empty()))?;
        Ok(Self {
            turns: Turns::new(SG_MAX_QUEUE.into()),
            sent: AtomicU32::new(0),
        })
    }

    /// Runs a command, and fills in the header's results.
    ///
    /// # Safety
    ///
    /// The header's pointers are valid for the lengths beside them until this returns.
    unsafe fn run(&self, file: &File, header: &mut sg_io_hdr) -> nix::Result<()> {
        let _turn = self.turns.take();
        // A negative number would ask for the answer to any command.
        header.pack_id =
            (self.sent.fetch_add(1, Ordering::Relaxed) & (u32::MAX >> 1)).cast_signed();
        let (node, size) = (file.as_raw_fd(), size_of::<sg_io_hdr>());
        let header = ptr::from_mut(header);
        // SAFETY: the header is `size` bytes long, and the caller vouches for what it points to.
        match uninterrupted(|| unsafe { libc::write(node, header.cast(), size) }) {
            // Only the ioctl is left to a process that may not write to the node, or that has
            // changed its user since opening it. Signals at least can be kept from it.
            Err(Errno::EBADF | Errno::EPERM) => {
                let _held = HeldSignals::new()?;
                // SAFETY: as above.
                return unsafe { ioctl::sg_io(node, header) }.map(drop);
            }
            sent => sent?,
        }
        // SAFETY: as above. The data of a running command lies in the kernel's own pages, and it
        // is this call that copies it and the sense to ours.
        uninterrupted(|| unsafe { libc::read(node, header.cast(), size) })
    }
}

/// Repeats a system call that a signal has ended before it did anything.
fn uninterrupted(mut call: impl FnMut() -> isize) -> nix::Result<()> {
    loop {
        match Errno::result(call()) {
            Err(Errno::EINTR) => {}
            outcome => return outcome.map(drop),
        }
    }
}

/// The most bytes in a command. The sg driver copies them into whole pages of its own.
fn sg_limit(file: &File) -> io::Result<usize> {
    let (mut bytes, mut segments) = (0, 0);
    // SAFETY: on an sg node each request writes one int.
    unsafe {
        ioctl::max_bytes(file.as_raw_fd(), &raw mut bytes)?;
        ioctl::segments(file.as_raw_fd(), &raw mut segments)?;
    }
    let scattered = segments.unsigned_abs() as usize * SEGMENT_BYTES;
    Ok(scattered.min(bytes.unsigned_abs() as usize))
}

/// The most bytes in a command. A disk node hands the adapter the caller's pages.
fn disk_limit(file: &File, sysfs: &str) -> io::Result<usize> {
    /// What to assume without sysfs: few enough for any adapter in use.
    const FEW_SEGMENTS: usize = 32;
    let mut sectors = 0;
    // SAFETY: on a block node the request writes one unsigned short.
    unsafe { ioctl::max_sectors(file.as_raw_fd(), &raw mut sectors) }?;
    let segments = fs::read_to_string(format!("{sysfs}/queue/max_segments"));
    let segments = segments.ok().and_then(|text| text.trim().parse().ok());
    // A buffer that does not start on a page boundary takes one segment more.
    let pages = segments.unwrap_or(FEW_SEGMENTS).saturating_sub(1).max(1);
    Ok((usize::from(sectors) * 512).min(pages.saturating_mul(SEGMENT_BYTES)))
}

impl Transport for SgIo {
    fn execute(&self, cdb: &[u8], data: Data<'_>) -> Result<Reply, TransportError> {
        let (bytes, limit) = (data.len(), self.max_transfer);
        // The kernel lets anything through for root, and on a node that is open for writing.
        let changes = || match data {
            Data::Out(bytes) => !RecoveryControl::is_query(cdb, bytes),
            _ => Command::of(cdb).changes,
        };
        if self.access == Access::ReadOnly && changes() {
            return Err(io::Error::from(Errno::EPERM).into());
        }
        let (direction, buffer) = match data {
            Data::ElidedIn(_) | Data::ElidedOut(_) => return Err(TransportError::Elided),
            _ if bytes > limit => return Err(TransportError::TooLarge { bytes, limit }),
            Data::In(buffer) if bytes > 0 => (SG_DXFER_FROM_DEV, buffer.as_mut_ptr()),
            Data::Out(buffer) if bytes > 0 => (SG_DXFER_TO_DEV, buffer.as_ptr().cast_mut()),
            _ => (SG_DXFER_NONE, ptr::null_mut()),
        };
        let mut sense = [0; SENSE_BYTES];
        let mut header = sg_io_hdr {
            interface_id: b'S'.into(),
            dxfer_direction: direction,
            cmd_len: u8::try_from(cdb.len()).map_err(|_| io::Error::from(Errno::EMSGSIZE))?,
            mx_sb_len: SENSE_BYTES as u8,
            dxfer_len: bytes as u32,
            dxferp: buffer.cast(),
            cmdp: cdb.as_ptr().cast_mut(),
            sbp: sense.as_mut_ptr(),
            timeout: self.timeout.as_millis().try_into().unwrap_or(u32::MAX),
            flags: SG_FLAG_Q_AT_TAIL,
            ..sg_io_hdr::default()
        };
        // SAFETY: the three pointers are valid for the lengths given beside them until the call
        // returns, and the kernel writes only through `sbp` and, for input, `dxferp`.
        let outcome = unsafe {
            match &self.queue {
                Some(queue) => queue.run(&self.file, &mut header),
                None => ioctl::sg_io(self.file.as_raw_fd(), &raw mut header).map(drop),
            }
        };
        interpret_call(outcome)?;
        interpret(&header, &sense)
    }

    fn max_transfer(&self) -> usize {
        self.max_transfer
    }

    fn timeout(&self) -> Duration {
        self.timeout
    }

    fn name(&self) -> String {
        self.path.display().to_string()
    }
}

/// Blocks this thread's signals until dropped.
struct HeldSignals(nix::sys::signal::SigSet);

impl HeldSignals {
    fn new() -> nix::Result<Self> {
        use nix::sys::signal::{SigSet, SigmaskHow};
        Ok(Self(SigSet::all().thread_swap_mask(SigmaskHow::SIG_BLOCK)?))
    }
}

impl Drop for HeldSignals {
    fn drop(&mut self) {
        // Setting a mask that was in force a moment ago cannot fail.
        let _ = self.0.thread_set_mask();
    }
}

fn interpret_call(outcome: nix::Result<()>) -> Result<(), TransportError> {
    outcome.map_err(|errno| match errno {
        Errno::ENODEV | Errno::ENXIO => TransportError::Gone,
        // The kernel lacked a place in its queue, or pages for the data, and sent nothing.
        Errno::EAGAIN | Errno::EBUSY | Errno::EDOM | Errno::ENOMEM => TransportError::Busy,
        _ => io::Error::from(errno).into(),
    })
}

/// A successful call says nothing about the command: every status field has its say.
fn interpret(header: &sg_io_hdr, sense: &[u8]) -> Result<Reply, TransportError> {
    let (host, driver) = (header.host_status, header.driver_status);
    match (host, driver & 0x0F) {
        (host::OK, driver::OK | driver::SENSE) => {}
        (host::NO_CONNECT | host::BAD_TARGET | host::TRANSPORT_FAILFAST, _) => {
            return Err(TransportError::Gone);
        }
        (host::TIME_OUT | host::ABORT, _) | (host::OK, driver::TIMEOUT) => {
            return Err(TransportError::Timeout);
        }
        (host::RESET, _) => return Err(TransportError::Reset),
        (host::IMMEDIATE_RETRY | host::REQUEUE, _) | (host::OK, driver::BUSY) => {
            return Err(TransportError::Busy);
        }
        // This includes the "soft error", which some adapters give to commands ended in flight.
        _ => return Err(TransportError::Adapter { host, driver }),
    }
    let residue = u32::try_from(header.resid).ok();
    let moved = residue.and_then(|residue| header.dxfer_len.checked_sub(residue));
    let sense = &sense[..sense.len().min(header.sb_len_wr.into())];
    Ok(Reply::new(
        Status(header.status),
        moved.unwrap_or(0) as usize,
        sense.to_vec(),
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn outcome(change: impl FnOnce(&mut sg_io_hdr)) -> Result<Reply, TransportError> {
        let mut header = sg_io_hdr {
            dxfer_len: 4096,
            ..sg_io_hdr::default()
        };
        change(&mut header);
        interpret(&header, &[0x70; SENSE_BYTES])
    }

    #[test]
    fn a_good_scsi_status_does_not_hide_a_host_or_driver_failure() {
        assert!(matches!(
            outcome(|h| h.host_status = 3),
            Err(TransportError::Timeout)
        ));
        assert!(matches!(
            outcome(|h| h.host_status = 1),
            Err(TransportError::Gone)
        ));
        assert!(matches!(
            outcome(|h| h.host_status = 8),
            Err(TransportError::Reset)
        ));
        assert!(matches!(
            outcome(|h| h.driver_status = 6),
            Err(TransportError::Timeout)
        ));
        assert!((1..=0xFF).all(|status| outcome(|h| h.host_status = status).is_err()));
        for status in 0..16 {
            assert_eq!(
                outcome(|h| h.driver_status = status).is_ok(),
                status % 8 == 0
            );
        }
    }

    #[test]
    fn a_soft_error_is_not_taken_to_mean_that_the_command_was_not_run() {
        assert!(matches!(
            outcome(|h| h.host_status = 0x0B),
            Err(TransportError::Adapter { .. })
        ));
    }

    #[test]
    fn a_lack_of_kernel_memory_is_no_failure_of_the_drive() {
        assert!(matches!(
            interpret_call(Err(Errno::ENOMEM)),
            Err(TransportError::Busy)
        ));
    }

    #[test]
    fn an_impossible_residue_counts_as_nothing_moved() {
        for (residue, moved) in [(0, 4096), (96, 4000), (4097, 0), (-1, 0)] {
            assert_eq!(outcome(|h| h.resid = residue).unwrap().transferred, moved);
        }
    }

    #[test]
    fn only_the_sense_bytes_that_were_written_are_kept() {
        assert_eq!(outcome(|h| h.sb_len_wr = 18).unwrap().sense.len(), 18);
        assert_eq!(
            outcome(|h| h.sb_len_wr = 255).unwrap().sense.len(),
            SENSE_BYTES
        );
    }
}
