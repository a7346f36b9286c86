//! A ublk device as the kernel has it, with or without a server.

use std::cell::RefCell;
use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::mpsc;
use std::time::Duration;
use std::{io, thread};

use libublk::ctrl::UblkCtrl;
use libublk::{UblkError, sys};
use nix::libc;
use uuid::Uuid;

use super::claim::Claim;
use super::{TARGET_NAME, name, refusal};
use crate::base::name::ArrayName;
use crate::export::record::directory::Directory;

/// How long a deletion may take to free the device's number.
const DELETION_PATIENCE: Duration = Duration::from_secs(2);

/// The kernel's device of an array, at the moment when it was looked up.
#[derive(Clone, Copy, Debug)]
pub struct UblkNode {
    pub(super) info: sys::ublksrv_ctrl_dev_info,
}

/// What an array's device carries in the field that the kernel keeps for its server.
pub(super) fn token_of(array: Uuid) -> u64 {
    let (high, low) = array.as_u64_pair();
    (high ^ low) | 1
}

impl UblkNode {
    /// The device of an array, if the kernel has one and this process may see it.
    pub fn of(array: Uuid) -> Option<Self> {
        let ours = |node: &Self| node.info.ublksrv_flags == token_of(array) && !node.is_dead();
        ids().into_iter().filter_map(Self::numbered).find(ours)
    }

    /// The array whose device is `/dev/shingle/NAME`.
    pub fn array_named(name: &ArrayName) -> Option<Uuid> {
        name::array_of(name)
    }

    pub(super) fn numbered(id: u32) -> Option<Self> {
        let info = UblkCtrl::new_simple(id.cast_signed()).ok()?.dev_info();
        Some(Self { info })
    }

    /// The node, such as `/dev/ublkb0`.
    pub fn path(&self) -> PathBuf {
        format!("/dev/ublkb{}", self.info.dev_id).into()
    }

    /// The process that serves it, unless it waits for one. The kernel may take some seconds to
    /// notice that a server has died.
    pub fn server(&self) -> Option<u32> {
        let live = u32::from(self.info.state) == sys::UBLK_S_DEV_LIVE;
        live.then_some(self.info.ublksrv_pid.cast_unsigned())
    }

    fn is_dead(&self) -> bool {
        u32::from(self.info.state) == sys::UBLK_S_DEV_DEAD
    }

    /// Whether a file system, another device or a program holds it. Ask only while it is served:
    /// opening a device that waits can wait too.
    pub fn is_in_use(&self) -> bool {
        let node = self.path();
        let mut exclusive = File::options();
        let opened = exclusive.read(true).custom_flags(libc::O_EXCL).open(&node);
        if opened.is_err_and(|error| error.kind() == io::ErrorKind::ResourceBusy) {
            return true;
        }
        let (whole, partition) = (node.display().to_string(), format!("{}p", node.display()));
        let is_ours = |path: &str| path.trim_end() == whole || path.starts_with(&partition);
        let open_files = entries("/proc").flat_map(|process| entries(process.join("fd")));
        let looped = entries("/sys/block").map(|disk| disk.join("loop/backing_file"));
        (open_files.filter_map(|link| Some(fs::read_link(link).ok()?.to_str()?.to_owned())))
            .chain(looped.filter_map(|file| fs::read_to_string(file).ok()))
            .any(|path| is_ours(&path))
    }

    /// Deletes an array's device and its name, and its record in `directory` if that is empty. To a
    /// file system on it, this is a power cut. Returns `false`, and does nothing, while a server has
    /// claimed the device.
    pub fn delete_unclaimed(array: Uuid, directory: &Path) -> io::Result<bool> {
        let directory = Directory(directory.into());
        let claim = match Claim::take(&directory, array) {
            Ok(None) => return Ok(false),
            claimed => claimed.ok().flatten(),
        };
        name::remove(array);
        if let Some(node) = Self::of(array) {
            node.delete().map_err(|error| refusal(&error))?;
        }
        claim.inspect(Claim::end);
        directory.sweep();
        Ok(true)
    }

    /// Fails the requests that wait, and deletes the device.
    ///
    /// The kernel removes it at once, but answers only when the last file system has let go of it.
    /// The command that does not wait for that is missing before Linux 6.9, so a thread waits.
    pub(super) fn delete(self) -> Result<(), UblkError> {
        let id = self.info.dev_id.cast_signed();
        UblkCtrl::new_simple(id)?.kill_dev()?;
        let (done, finished) = mpsc::channel();
        let delete = move || done.send(UblkCtrl::new_simple(id).and_then(|it| it.del_dev()));
        thread::Builder::new().spawn(delete)?;
        (finished.recv_timeout(DELETION_PATIENCE)).map_or(Ok(()), |deleted| deleted.map(drop))
    }
}

/// A server that is killed without recovery leaves a dead device, which would keep its number.
pub(super) fn delete_abandoned() {
    for node in ids().into_iter().filter_map(UblkNode::numbered) {
        // A device that is just being set up is dead too, but its server is alive.
        let starting = Path::new(&format!("/proc/{}", node.info.ublksrv_pid)).exists();
        let target = UblkCtrl::new_simple(node.info.dev_id.cast_signed())
            .and_then(|control| control.get_target_type_from_json());
        if node.is_dead() && !starting && target.is_ok_and(|name| name == TARGET_NAME) {
            let _ = node.delete();
        }
    }
}

fn ids() -> Vec<u32> {
    let ids = Rc::new(RefCell::new(Vec::new()));
    let found = Rc::clone(&ids);
    UblkCtrl::for_each_dev_id(move |id| found.borrow_mut().push(id));
    ids.take()
}

fn entries(directory: impl AsRef<Path>) -> impl Iterator<Item = PathBuf> {
    let all = fs::read_dir(directory).into_iter().flatten().flatten();
    all.map(|entry| entry.path())
}
