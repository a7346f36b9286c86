//! The memory and the descriptors of a thread that waits in a system call. A bad address gives
//! `EFAULT`, as it would in the kernel.

use std::fs::{self, Metadata};
use std::io::{IoSlice, IoSliceMut};
use std::os::fd::RawFd;

use nix::errno::Errno;
use nix::fcntl::OFlag;
use nix::sys::uio::{RemoteIoVec, process_vm_readv, process_vm_writev};
use nix::unistd::Pid;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::seccomp::{Call, Listener};

/// One descriptor of one process. It stands for an open file, which cannot be told from outside.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Handle {
    process: Pid,
    descriptor: RawFd,
}

impl Handle {
    /// What it is open to now.
    pub fn file(self) -> Option<Metadata> {
        file(self.process, self.descriptor)
    }
}

fn file(task: Pid, descriptor: RawFd) -> Option<Metadata> {
    fs::metadata(format!("/proc/{task}/fd/{descriptor}")).ok()
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Caller<'a> {
    pub listener: &'a Listener,
    pub call: Call,
}

pub(super) fn span(address: u64, bytes: usize) -> RemoteIoVec {
    RemoteIoVec {
        base: address as usize,
        len: bytes,
    }
}

impl Caller<'_> {
    /// The file that the call is about.
    pub fn file(&self) -> Option<Metadata> {
        file(self.call.thread, self.call.descriptor)
    }

    pub fn handle(&self) -> nix::Result<Handle> {
        Ok(Handle {
            process: Pid::from_raw(self.number("status", "Tgid:", 10)?),
            descriptor: self.call.descriptor,
        })
    }

    /// How the file was opened.
    pub fn flags(&self) -> nix::Result<OFlag> {
        let name = format!("fdinfo/{}", self.call.descriptor);
        Ok(OFlag::from_bits_retain(self.number(&name, "flags:", 8)?))
    }

    fn number(&self, name: &str, label: &str, radix: u32) -> nix::Result<i32> {
        let text = fs::read(format!("/proc/{}/{name}", self.call.thread)).unwrap_or_default();
        let text = String::from_utf8_lossy(&text);
        let value = text.lines().find_map(|line| line.strip_prefix(label));
        let number = value.and_then(|value| i32::from_str_radix(value.trim(), radix).ok());
        number.ok_or(Errno::EBADF)
    }

    pub fn check_waiting(&self) -> nix::Result<()> {
        let is_waiting = self.listener.is_waiting(&self.call);
        is_waiting.then_some(()).ok_or(Errno::ENODEV)
    }

    /// Fills `buffer` from these places, in order.
    pub fn gather(&self, places: &[RemoteIoVec], buffer: &mut [u8]) -> nix::Result<()> {
        let wanted = buffer.len();
        if wanted > 0 {
            let moved = process_vm_readv(self.call.thread, &mut [IoSliceMut::new(buffer)], places);
            whole(moved, wanted)?;
        }
        self.check_waiting()
    }

    /// Writes `bytes` to these places, in order.
    pub fn scatter(&self, places: &[RemoteIoVec], bytes: &[u8]) -> nix::Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        self.check_waiting()?;
        let moved = process_vm_writev(self.call.thread, &[IoSlice::new(bytes)], places);
        whole(moved, bytes.len())
    }

    pub fn get<T: FromBytes + IntoBytes>(&self, address: u64) -> nix::Result<T> {
        let mut value = T::new_zeroed();
        self.gather(&[span(address, size_of::<T>())], value.as_mut_bytes())?;
        Ok(value)
    }

    pub fn put<T: IntoBytes + Immutable + ?Sized>(
        &self,
        address: u64,
        value: &T,
    ) -> nix::Result<()> {
        self.scatter(&[span(address, size_of_val(value))], value.as_bytes())
    }
}

/// Fails if a policy hides other processes, or forbids the calls that reach their memory.
pub(super) fn check_access() -> nix::Result<()> {
    let (own, probe) = (nix::unistd::getpid(), [0_u8]);
    let places = [span(probe.as_ptr().expose_provenance() as u64, 1)];
    process_vm_readv(own, &mut [IoSliceMut::new(&mut [0])], &places)?;
    nix::sys::stat::stat(format!("/proc/{own}/fd").as_str())?;
    // Yama's third level forbids debuggers to all, and its second to all but root.
    match fs::read_to_string("/proc/sys/kernel/yama/ptrace_scope")
        .as_deref()
        .map(str::trim)
    {
        Ok("3") => Err(Errno::EPERM),
        Ok("2") if !nix::unistd::geteuid().is_root() => Err(Errno::EPERM),
        _ => Ok(()),
    }
}

fn whole(moved: nix::Result<usize>, wanted: usize) -> nix::Result<()> {
    if moved? == wanted {
        Ok(())
    } else {
        Err(Errno::EFAULT)
    }
}
