//! `shingle emu run`.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;
use shingle_emulator::{Error, Interposer};
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithRawSiginfo;

use super::open_image;
use crate::drives::device::refuse_repeats;
use crate::failure::{Failure, Outcome};

/// The exit codes of a shell: for a program that cannot be run, that is not found, and what is
/// added to the number of a signal that ends it.
const CANNOT_RUN: i32 = 126;
const NOT_FOUND: i32 = 127;
const BY_SIGNAL: i32 = 128;

#[derive(Debug, clap::Args)]
pub struct Run {
    /// Emulator images, or disks holding one. The program finds their device nodes in the
    /// variables SHINGLE_DEV0, SHINGLE_DEV1 and so on
    #[arg(value_name = "IMAGE", required = true)]
    #[allow(clippy::doc_markdown, reason = "this is help text")]
    images: Vec<PathBuf>,
    /// Present them write-protected, and change no byte of the images
    #[arg(long)]
    read_only: bool,
    /// The program and its arguments
    #[arg(value_name = "COMMAND", last = true, required = true)]
    command: Vec<OsString>,
}

impl Run {
    /// Returns only if the emulator fails. Otherwise the process exits as the program has.
    pub fn run(self) -> Outcome {
        std::process::exit(self.supervise()?)
    }

    fn supervise(self) -> Outcome<i32> {
        refuse_repeats(&self.images)?;
        let drives = (self.images.iter()).map(|path| open_image(path, self.read_only));
        let drives = drives.collect::<Outcome<Vec<_>>>()?;
        let mut command = Command::new(&self.command[0]);
        command.args(&self.command[1..]);
        // Orphans must stay descendants, since many systems let a process read only those.
        nix::sys::prctl::set_child_subreaper(true).map_err(Failure::device)?;
        let signals = Signals::new(watched_signals()).map_err(Failure::device)?;
        let (interposer, child) = match Interposer::spawn(&drives, command) {
            Err(Error::Program(error)) => {
                let name = self.command[0].display();
                let _ = writeln!(io::stderr(), "shingle: cannot run {name}: {error}");
                let is_missing = error.kind() == io::ErrorKind::NotFound;
                return Ok(if is_missing { NOT_FOUND } else { CANNOT_RUN });
            }
            started => started.map_err(Failure::device)?,
        };
        let code = await_exit(Pid::from_raw(child.id().cast_signed()), signals)
            .map_err(Failure::device)?;
        let unsaved = |error| Failure::device(format_args!("an image was not saved: {error}"));
        interposer.finish().map_err(unsaved)?;
        Ok(code)
    }
}

type Signals = SignalsInfo<WithRawSiginfo>;

/// A signal that this process ignores, as under `nohup`, is left so, and the program inherits that.
fn watched_signals() -> impl Iterator<Item = i32> {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let ignored = mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok());
    let passed_on = [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2].into_iter();
    let heeded = passed_on.filter(move |signal| ignored.unwrap_or(0) >> (signal - 1) & 1 == 0);
    heeded.chain([SIGCHLD])
}

/// Waits for the program, and passes on the signals that are meant for it.
fn await_exit(program: Pid, mut signals: Signals) -> io::Result<i32> {
    loop {
        match waitpid(None, Some(WaitPidFlag::WNOHANG))? {
            WaitStatus::Exited(child, code) if child == program => return Ok(code),
            WaitStatus::Signaled(child, signal, _) if child == program => {
                return Ok(BY_SIGNAL + signal as i32);
            }
            WaitStatus::StillAlive => {}
            _ => continue,
        }
        for signal in signals.wait() {
            // A terminal's own signals, such as that of Ctrl-C, reach the program by themselves.
            let is_from_a_process = signal.si_code <= 0;
            if signal.si_signo == SIGHUP || (is_from_a_process && signal.si_signo != SIGCHLD) {
                // A program that has just ended needs no signal.
                let _ = kill(program, Signal::try_from(signal.si_signo)?);
            }
        }
    }
}
