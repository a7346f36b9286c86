//! The device while it waits for a server.
//!
//! The kernel would let it wait for ever, and with it every program that touches it, `umount`
//! included. So a second process minds it, and deletes it when no server comes in time.

use std::io;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use shingle_driver::ArrayName;
use shingle_driver::export::UblkNode;
use uuid::Uuid;

use crate::control::runtime_directory;
use crate::failure::{Failure, Outcome};
use crate::server::Stop;

const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// Once told to stop, the minder gives a server this long to let go of the device or to serve it.
const LAST_CHANCE: Duration = Duration::from_secs(5);

/// Starts the process that minds the device once this one has ended.
pub fn start_minder(array: Uuid, wait: Duration) -> io::Result<()> {
    let directory = std::path::absolute(runtime_directory().map_err(io::Error::other)?)?;
    let minder = Command::new("/proc/self/exe")
        .arg0("shingle")
        .args(["array", "stop", "--uuid", &array.to_string()])
        .args(["--if-unserved", &wait.as_secs().to_string()])
        .args(["--after", &std::process::id().to_string()])
        .env("SHINGLE_RUNTIME_DIR", directory)
        .current_dir("/")
        // Ctrl-C is not meant for it.
        .process_group(0)
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()?;
    // The pipe must stay open until this process ends: that is what the minder waits for.
    std::mem::forget(minder);
    Ok(())
}

/// The array's device, if stopping the process `server` could cut off a file system or a program.
pub fn endangered_device(array: Uuid, server: Option<u32>) -> Option<PathBuf> {
    // A copy of the array may be the one that has it.
    let node = UblkNode::of(array).filter(|it| {
        it.server()
            .zip(server)
            .is_none_or(|(own, ours)| own == ours)
    })?;
    (node.server().is_none() || node.is_in_use()).then(|| node.path())
}

/// Deletes the array's device after `wait`, or sooner if a stop is requested, unless a server other
/// than the process `gone` serves it by then. Returns the node, if it deleted one.
pub fn delete_unserved(
    array: Uuid,
    wait: Duration,
    gone: Option<u32>,
    stop: &Stop,
) -> Outcome<Option<PathBuf>> {
    let (started, mut stopped) = (Instant::now(), None);
    loop {
        let directory = runtime_directory().map_err(Failure::device)?;
        let node = UblkNode::of(array);
        let is_alive = |pid| Some(pid) != gone && Path::new(&format!("/proc/{pid}")).exists();
        if node.and_then(|it| it.server()).is_some_and(is_alive) {
            return Ok(None);
        }
        if stop.is_requested() {
            stopped.get_or_insert_with(Instant::now);
        }
        if node.is_none() || stopped.is_some() || started.elapsed() >= wait {
            let deleted = UblkNode::delete_unclaimed(array, &directory).map_err(Failure::device)?;
            if deleted || node.is_none() {
                return Ok(node.map(|it| it.path()));
            }
        }
        if stopped.is_some_and(|since| since.elapsed() > LAST_CHANCE) {
            return Ok(None);
        }
        std::thread::sleep(POLL_INTERVAL);
    }
}

/// The array whose device has a name. Its drives need not be there.
pub fn array_of_device(name: &ArrayName) -> Option<Uuid> {
    UblkNode::array_named(name)
}
