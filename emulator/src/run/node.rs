//! What the kernel's sg driver does, for one emulated drive.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::fcntl::OFlag;
use parking_lot::{Condvar, MappedMutexGuard, Mutex, MutexGuard};
use zbc_sys::{Data, Reply, SenseCode, Transport, TransportError};

use super::caller::{Caller, Handle};
use super::header::{Exchange, Header};
use super::request;
use super::seccomp::{Call, Listener, Operation};
use super::terminal::Terminal;
use crate::Emulator;

/// That of Linux's driver, 3.5.36.
const VERSION: i32 = 30536;
/// The answers that one open file may leave unread.
const QUEUE: usize = 16;
const PAGE_BYTES: usize = 4096;
/// How often a call that has to wait looks whether its caller still does.
const PATIENCE: Duration = Duration::from_millis(50);

/// The state of one open file.
#[derive(Debug)]
struct Open {
    /// In hundredths of a second. Each header brings its own, so this is only remembered.
    timeout: i32,
    reserved_bytes: i32,
    queues: i32,
    keeps_orphans: i32,
    /// Whether a read asks for the answer with one number, or for any.
    picks: bool,
    /// Commands that came by `write` and have not been read.
    answers: Vec<Exchange>,
}

impl Default for Open {
    fn default() -> Self {
        Self {
            timeout: 6000,
            reserved_bytes: 32 << 10,
            queues: 0,
            keeps_orphans: 0,
            picks: false,
            answers: Vec::new(),
        }
    }
}

#[derive(Debug)]
pub(super) struct Node {
    pub terminal: Terminal,
    pub emulator: Emulator,
    /// The drive's target number.
    number: i32,
    files: Mutex<HashMap<Handle, Open>>,
    answered: Condvar,
}

impl Node {
    pub fn new(emulator: Emulator, number: i32) -> std::io::Result<Self> {
        Ok(Self {
            terminal: Terminal::new()?,
            emulator,
            number,
            files: Mutex::default(),
            answered: Condvar::new(),
        })
    }

    /// Carries out a call on this node, and gives what it returns.
    pub fn serve(&self, listener: &Arc<Listener>, call: Call) -> nix::Result<i64> {
        let caller = &Caller { listener, call };
        let run = || {
            let mut exchange = Exchange::take(caller, self.emulator.max_transfer())?;
            let command = Awaited {
                emulator: self.emulator.clone(),
                listener: listener.clone(),
                call,
                timeout: exchange.timeout(),
            };
            exchange.run(&*zbc_sys::traced(Arc::new(command)));
            Ok(exchange)
        };
        match call.operation {
            Operation::Ioctl(request::IO) => run()?.give(caller).map(|()| 0),
            Operation::Ioctl(request) => self.control(caller, request),
            Operation::Write => self.submit(caller, run),
            Operation::Read => self.collect(caller),
        }
    }

    /// The state of the caller's file. When a new one appears, those since closed are forgotten.
    fn open(&self, handle: Handle) -> MappedMutexGuard<'_, Open> {
        let mut files = self.files.lock();
        if !files.contains_key(&handle) {
            files.retain(|other, _| other.file().is_some_and(|file| self.terminal.is(&file)));
            self.announce(&files);
        }
        MutexGuard::map(files, |files| files.entry(handle).or_default())
    }

    fn announce(&self, files: &HashMap<Handle, Open>) {
        let any = files.values().any(|open| !open.answers.is_empty());
        self.terminal.set_readable(any);
        self.answered.notify_all();
    }

    /// Takes a command by `write`. Unlike the kernel, this returns only when it is done.
    fn submit(
        &self,
        caller: &Caller<'_>,
        run: impl FnOnce() -> nix::Result<Exchange>,
    ) -> nix::Result<i64> {
        if caller.flags()? & OFlag::O_ACCMODE == OFlag::O_RDONLY {
            return Err(Errno::EBADF);
        }
        let handle = caller.handle()?;
        if self.open(handle).answers.len() >= QUEUE {
            return Err(Errno::EDOM);
        }
        let exchange = run()?;
        // A caller that was interrupted sends its command again, and reads one answer.
        caller.check_waiting()?;
        self.open(handle).answers.push(exchange);
        self.announce(&self.files.lock());
        Ok(HEADER_BYTES)
    }

    /// Gives an answer by `read`.
    fn collect(&self, caller: &Caller<'_>) -> nix::Result<i64> {
        let (flags, handle) = (caller.flags()?, caller.handle()?);
        if flags & OFlag::O_ACCMODE == OFlag::O_WRONLY {
            return Err(Errno::EBADF);
        }
        let picks = self.open(handle).picks;
        let wanted = caller.get::<Header>(caller.call.address)?.pack_id;
        let is_wanted = |answer: &Exchange| !picks || [-1, answer.header.pack_id].contains(&wanted);
        let mut files = self.files.lock();
        let exchange = loop {
            let answers = &mut files.entry(handle).or_default().answers;
            if let Some(place) = answers.iter().position(is_wanted) {
                break answers.remove(place);
            }
            if flags.contains(OFlag::O_NONBLOCK) {
                return Err(Errno::EAGAIN);
            }
            self.answered.wait_for(&mut files, PATIENCE);
            caller.check_waiting()?;
        };
        self.announce(&files);
        drop(files);
        exchange.give(caller).map(|()| HEADER_BYTES)
    }

    /// Answers an ioctl other than `SG_IO`.
    fn control(&self, caller: &Caller<'_>, request: u32) -> nix::Result<i64> {
        let address = caller.call.address;
        let (get, put) = (
            || caller.get::<i32>(address),
            |value: i32| caller.put(address, &value),
        );
        let count = |value: usize| put(value.try_into().unwrap_or(i32::MAX));
        let limit = self.emulator.max_transfer();
        let mut open = self.open(caller.handle()?);
        match request {
            request::GET_VERSION => put(VERSION)?,
            request::MAX_BYTES => count(limit)?,
            request::GET_TABLE_SIZE => count(limit / PAGE_BYTES)?,
            request::EMULATED_HOST | request::GET_LOW_DMA | request::GET_BUS_NUMBER => put(0)?,
            request::GET_IDLUN => caller.put(address, &[self.number, 0])?,
            request::GET_SCSI_ID => {
                let kind = crate::scsi::device_type(&self.emulator.0.session());
                // Two 16-bit numbers: the adapter's commands for each drive, and the queue's depth.
                let depths = 0x0001_0001 * i32::from(QUEUE as u8);
                caller.put(address, &[0, 0, self.number, 0, kind.into(), depths, 0, 0])?;
            }
            request::GET_TIMEOUT => return Ok(open.timeout.into()),
            request::SET_TIMEOUT => {
                open.timeout = Some(get()?).filter(|&it| it >= 0).ok_or(Errno::EIO)?;
            }
            request::GET_RESERVED_SIZE => {
                count(limit.min(open.reserved_bytes.unsigned_abs() as usize))?;
            }
            request::SET_RESERVED_SIZE => {
                open.reserved_bytes = Some(get()?).filter(|&it| it >= 0).ok_or(Errno::EINVAL)?;
            }
            request::GET_COMMAND_QUEUE => put(open.queues)?,
            request::SET_COMMAND_QUEUE => open.queues = (get()? != 0).into(),
            request::GET_KEEP_ORPHAN => put(open.keeps_orphans)?,
            request::SET_KEEP_ORPHAN => open.keeps_orphans = get()?,
            request::SET_FORCE_PACK_ID => open.picks = get()? != 0,
            request::GET_PACK_ID => put(open.answers.first().map_or(-1, |it| it.header.pack_id))?,
            request::GET_WAITING => count(open.answers.len())?,
            request::SET_DEBUG | request::SET_FORCE_LOW_DMA => drop(get()?),
            request::RESET => self.reset(get()?)?,
            _ => return Err(Errno::ENOTTY),
        }
        Ok(0)
    }

    /// A reset of the drive, its target, its bus or its adapter. The drive keeps its cache.
    fn reset(&self, kind: i32) -> nix::Result<()> {
        const NO_ESCALATION: i32 = 0x100;
        match kind & !NO_ESCALATION {
            0 => {}
            1..=4 => self.emulator.0.session().state.attention = Some(SenseCode::POWER_ON),
            _ => return Err(Errno::EIO),
        }
        Ok(())
    }
}

#[allow(clippy::cast_possible_wrap, reason = "it is 88")]
const HEADER_BYTES: i64 = size_of::<Header>() as i64;

/// A drive as one call sees it: a slow answer is awaited until the time is up or the caller gone.
struct Awaited {
    emulator: Emulator,
    listener: Arc<Listener>,
    call: Call,
    timeout: Option<Duration>,
}

impl Transport for Awaited {
    fn execute(&self, cdb: &[u8], data: Data<'_>) -> Result<Reply, TransportError> {
        let (device, start) = (&self.emulator.0, Instant::now());
        let (outcome, hold) = device.begin(cdb, data);
        while let Some(wait) = device.remaining(hold) {
            let is_late = self.timeout.is_some_and(|limit| start.elapsed() >= limit);
            if is_late || !self.listener.is_waiting(&self.call) {
                return Err(TransportError::Timeout);
            }
            std::thread::sleep(wait.min(PATIENCE));
        }
        outcome
    }

    fn max_transfer(&self) -> usize {
        self.emulator.max_transfer()
    }

    fn name(&self) -> String {
        self.emulator.name()
    }
}
