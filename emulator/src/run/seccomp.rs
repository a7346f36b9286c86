//! The kernel boundary of [`super::Interposer`]: a seccomp filter that hands some system calls to this
//! process, and the descriptor on which they arrive.

use std::io;
use std::mem::offset_of;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering};

use libc::{seccomp_data, seccomp_notif, seccomp_notif_resp, sock_filter};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::unistd::Pid;

use super::header::Header;
use super::request;

/// The kernel's name for this machine's own system calls. Those of 32-bit programs have another.
const ARCHITECTURE: Option<u32> = if cfg!(target_arch = "x86_64") {
    Some(0xC000_003E)
} else if cfg!(all(target_arch = "aarch64", target_endian = "little")) {
    Some(0xC000_00B7)
} else if cfg!(target_arch = "riscv64") {
    Some(0xC000_00F3)
} else {
    None
};

mod ioctl {
    use libc::{seccomp_notif, seccomp_notif_resp};

    nix::ioctl_readwrite_bad!(receive, libc::SECCOMP_IOCTL_NOTIF_RECV, seccomp_notif);
    nix::ioctl_readwrite_bad!(send, libc::SECCOMP_IOCTL_NOTIF_SEND, seccomp_notif_resp);
    nix::ioctl_write_ptr_bad!(id_valid, libc::SECCOMP_IOCTL_NOTIF_ID_VALID, u64);
}

/// What a system call asks of a descriptor.
#[derive(Debug, Clone, Copy)]
pub(super) enum Operation {
    Ioctl(u32),
    Read,
    Write,
}

/// A system call whose thread waits for an answer.
#[derive(Debug, Clone, Copy)]
pub(super) struct Call {
    id: u64,
    pub thread: Pid,
    pub operation: Operation,
    pub descriptor: RawFd,
    /// The buffer, or the argument of an ioctl.
    pub address: u64,
}

/// Picks the ioctls of the sg driver, and reads and writes of exactly one header.
fn filter(architecture: u32) -> Vec<sock_filter> {
    /// The places of the instructions that others jump to.
    const TRANSFER: u8 = 12;
    const ALLOW: u8 = 14;
    const NOTIFY: u8 = 15;
    let step = |code: u32, k: u32| (code, k, None, None);
    let load = |offset: usize| step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, offset as u32);
    let equals = |k: u32, yes, no| (libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, k, yes, no);
    // The low half of an argument, on a little-endian machine.
    let argument = |index: usize| load(offset_of!(seccomp_data, args) + index * size_of::<u64>());
    let number = |call: libc::c_long| call.unsigned_abs() as u32;
    let steps: [_; NOTIFY as usize + 1] = [
        load(offset_of!(seccomp_data, arch)),
        equals(architecture, None, Some(ALLOW)),
        load(offset_of!(seccomp_data, nr)),
        equals(number(libc::SYS_read), Some(TRANSFER), None),
        equals(number(libc::SYS_write), Some(TRANSFER), None),
        equals(number(libc::SYS_ioctl), None, Some(ALLOW)),
        argument(1),
        equals(request::MAX_BYTES, Some(NOTIFY), None),
        equals(request::GET_IDLUN, Some(NOTIFY), None),
        equals(request::GET_BUS_NUMBER, Some(NOTIFY), None),
        step(libc::BPF_ALU | libc::BPF_AND | libc::BPF_K, !0xFF),
        equals(request::IO & !0xFF, Some(NOTIFY), Some(ALLOW)),
        argument(2),
        equals(size_of::<Header>() as u32, Some(NOTIFY), Some(ALLOW)),
        step(libc::BPF_RET | libc::BPF_K, libc::SECCOMP_RET_ALLOW),
        step(libc::BPF_RET | libc::BPF_K, libc::SECCOMP_RET_USER_NOTIF),
    ];
    let assemble = |(place, (code, k, yes, no)): (u8, (u32, u32, Option<u8>, Option<u8>))| {
        let [jt, jf] = [yes, no].map(|target| target.map_or(0, |target| target - place - 1));
        let code = code as u16;
        sock_filter { code, jt, jf, k }
    };
    (0..).zip(steps).map(assemble).collect()
}

/// Where the filtered calls arrive.
#[derive(Debug)]
pub(super) struct Listener {
    descriptor: OwnedFd,
    is_closing: AtomicBool,
}

impl Listener {
    /// Puts the filter on the calling thread, and on every process that it starts from now on.
    pub fn install() -> nix::Result<Self> {
        let mut instructions = filter(ARCHITECTURE.ok_or(Errno::ENOSYS)?);
        let program = libc::sock_fprog {
            len: instructions.len() as u16,
            filter: instructions.as_mut_ptr(),
        };
        let install = |flags: libc::c_ulong| {
            let (mode, flags) = (
                libc::SECCOMP_SET_MODE_FILTER,
                flags | libc::SECCOMP_FILTER_FLAG_NEW_LISTENER,
            );
            // SAFETY: the kernel copies the program, whose length and pointer agree.
            Errno::result(unsafe {
                libc::syscall(libc::SYS_seccomp, mode, flags, &raw const program)
            })
        };
        // With this flag no signal handler interrupts a command. Linux has it since 5.19.
        let newest = || match install(libc::SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV) {
            Err(Errno::EINVAL) => install(0),
            outcome => outcome,
        };
        let descriptor = match newest() {
            // Without root, a filter needs the promise that no set-user-ID program gains rights.
            Err(Errno::EACCES) => nix::sys::prctl::set_no_new_privs().and_then(|()| newest()),
            outcome => outcome,
        }?;
        // SAFETY: the call has returned a new descriptor, which nothing else owns.
        let descriptor = unsafe { OwnedFd::from_raw_fd(descriptor as RawFd) };
        Ok(Self {
            descriptor,
            is_closing: AtomicBool::new(false),
        })
    }

    /// Waits for a call. `None` means that `stop` has become ready, or that no process is left.
    pub fn next(&self, stop: Option<BorrowedFd<'_>>) -> nix::Result<Option<Call>> {
        loop {
            let own = self.descriptor.as_fd();
            let mut watched =
                [own, stop.unwrap_or(own)].map(|it| PollFd::new(it, PollFlags::POLLIN));
            let watched = &mut watched[..=usize::from(stop.is_some())];
            match poll(watched, PollTimeout::NONE) {
                Err(Errno::EINTR) => continue,
                outcome => outcome?,
            };
            let has_call = (watched[0].revents()).is_some_and(|it| it.contains(PollFlags::POLLIN));
            if !has_call || watched.get(1).and_then(PollFd::any) == Some(true) {
                return Ok(None);
            }
            match self.receive() {
                // The caller was interrupted meanwhile.
                Err(Errno::ENOENT | Errno::EINTR) => {}
                outcome => return outcome.map(Some),
            }
        }
    }

    fn receive(&self) -> nix::Result<Call> {
        // SAFETY: the structure holds only integers, and the kernel wants them zero.
        let mut notice: seccomp_notif = unsafe { std::mem::zeroed() };
        // SAFETY: the request writes one such structure.
        unsafe { ioctl::receive(self.descriptor.as_raw_fd(), &raw mut notice) }?;
        let [descriptor, second, third, ..] = notice.data.args;
        let (operation, address) = match notice.data.nr.into() {
            libc::SYS_read => (Operation::Read, second),
            libc::SYS_write => (Operation::Write, second),
            _ => (Operation::Ioctl(second as u32), third),
        };
        Ok(Call {
            id: notice.id,
            thread: Pid::from_raw(notice.pid.cast_signed()),
            operation,
            descriptor: (descriptor as u32).cast_signed(),
            address,
        })
    }

    /// Makes every call that is being worked on count as given up.
    pub fn give_up(&self) {
        self.is_closing.store(true, Ordering::Relaxed);
    }

    /// Whether a call is still to be worked on. If not, its thread's number may be another's by now.
    pub fn is_waiting(&self, call: &Call) -> bool {
        while !self.is_closing.load(Ordering::Relaxed) {
            // SAFETY: the request reads one 64-bit number.
            match unsafe { ioctl::id_valid(self.descriptor.as_raw_fd(), &raw const call.id) } {
                Err(Errno::EINTR) => {}
                outcome => return outcome.is_ok(),
            }
        }
        false
    }

    /// Ends a call with this result.
    pub fn answer(&self, call: &Call, result: nix::Result<i64>) {
        let error = result.err().map_or(0, |errno| -(errno as i32));
        self.send(call, result.unwrap_or(0), error, 0);
    }

    /// Leaves a call to the kernel.
    pub fn pass(&self, call: &Call) {
        self.send(call, 0, 0, libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32);
    }

    fn send(&self, call: &Call, val: i64, error: i32, flags: u32) {
        let mut response = seccomp_notif_resp {
            id: call.id,
            val,
            error,
            flags,
        };
        // Any other failure means that the caller no longer waits.
        // SAFETY: the request reads one such structure.
        while unsafe { ioctl::send(self.descriptor.as_raw_fd(), &raw mut response) }
            == Err(Errno::EINTR)
        {}
    }

    /// Starts a process that passes every call to the kernel, from when the returned descriptor is
    /// closed until the last filtered process has ended. Without a listener those calls would fail,
    /// on any file, in whatever outlives this process.
    pub fn start_successor(&self) -> io::Result<io::PipeWriter> {
        use nix::unistd::{ForkResult, fork};
        let (awaited, held) = io::pipe()?;
        // SAFETY: the new processes make only system calls, and neither allocate nor return.
        match unsafe { fork() }? {
            ForkResult::Parent { child } => {
                while nix::sys::wait::waitpid(child, None) == Err(Errno::EINTR) {}
            }
            // SAFETY: as above. The second fork leaves nobody a child to wait for.
            ForkResult::Child => unsafe {
                if matches!(fork(), Ok(ForkResult::Child)) {
                    self.succeed(awaited.as_fd());
                }
                libc::_exit(0)
            },
        }
        Ok(held)
    }

    /// # Safety
    ///
    /// This closes every other descriptor of the process, so none may be used again.
    unsafe fn succeed(&self, awaited: BorrowedFd<'_>) {
        let mut kept = [self.descriptor.as_raw_fd(), awaited.as_raw_fd()].map(i32::cast_unsigned);
        kept.sort_unstable();
        let mut first = 0;
        for end in [kept[0], kept[1], u32::MAX] {
            if first < end {
                // SAFETY: the caller vouches that these are not used again.
                unsafe { libc::syscall(libc::SYS_close_range, first, end - 1, 0) };
            }
            first = end.saturating_add(1);
        }
        // Signals to the program's group, such as that of Ctrl-C, are not for this process.
        let _ = nix::unistd::setsid();
        let _ = nix::unistd::chdir("/");
        while nix::unistd::read(awaited, &mut [0]) == Err(Errno::EINTR) {}
        while let Ok(Some(call)) = self.next(None) {
            self.pass(&call);
        }
    }
}
