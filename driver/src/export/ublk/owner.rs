//! The thread that creates or takes over the kernel's device, and looks after it to its end.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread;
use std::time::Duration;

use libublk::ctrl::{UblkCtrl, UblkCtrlBuilder};
use libublk::io::UblkDev;
use libublk::{UblkError, UblkFlags, sys};
use nix::libc;
use uuid::Uuid;

use super::node::{self, UblkNode};
use super::queue::{self, Bell};
use super::{SECTOR_BYTES, TARGET_NAME, name};
use crate::export::BlockDevice;

const QUEUE_DEPTH: u16 = 64;
const LARGEST_TRANSFER: u32 = 1 << 20;
const LARGEST_DISCARD: u32 = 1 << 30;
const BLOCK_BYTES: u32 = 4096;
const SIZE_INTERVAL: Duration = Duration::from_millis(500);
/// If a server dies with its queue full, Linux 6.12 notices only when a request times out. While
/// the server lives, a timeout has no effect.
const TIMEOUT_MILLIS: &str = "3000";

/// Which device to serve.
pub enum Origin {
    New {
        /// The array after which it is named.
        array: Option<Uuid>,
        /// Whether it waits for another server when this one is gone.
        recoverable: bool,
    },
    Waiting(Uuid, UblkNode),
}

pub enum Event {
    /// Finish the requests under way, and delete the device.
    Delete,
    /// Stop serving, and leave the device to the next server.
    Leave,
    /// The queue takes no more requests.
    QueueEnded,
}

pub struct Owner {
    pub device: Arc<dyn BlockDevice>,
    pub bell: Arc<Bell>,
    pub events: (Sender<Event>, Receiver<Event>),
}

impl Owner {
    /// Calls `started` once the device is served, and returns when it no longer is.
    pub fn run(&self, origin: &Origin, started: impl FnOnce(UblkNode)) -> Result<(), UblkError> {
        let (control, array) = match *origin {
            Origin::New { array, recoverable } => (create(array, recoverable)?, array),
            Origin::Waiting(array, node) => (take_over(node)?, Some(array)),
        };
        let info = control.dev_info();
        if let Some(Err(error)) =
            array.map(|array| name::give(array, self.device.name(), info.dev_id))
        {
            log::warn!("the ublk device lacks a name in /dev/shingle: {error}");
        }
        let served = self.serve(&control, || started(UblkNode { info }));
        if served.is_ok() && self.bell.is_leaving() {
            return Ok(());
        }
        array.inspect(|&array| name::remove(array));
        // Another program may have deleted it, and its number may have been given out again.
        let is_ours = |node: &UblkNode| {
            node.info.ublksrv_flags == info.ublksrv_flags && node.server().is_none()
        };
        if let Some(Err(error)) = UblkNode::numbered(info.dev_id)
            .filter(is_ours)
            .map(UblkNode::delete)
        {
            log::warn!("cannot delete {}: {error:?}", control.get_bdev_path());
        }
        served
    }

    fn serve(&self, control: &UblkCtrl, started: impl FnOnce()) -> Result<(), UblkError> {
        let describe = |kernel: &mut UblkDev| {
            describe(&*self.device, kernel);
            Ok(())
        };
        let kernel = Arc::new(UblkDev::new(TARGET_NAME.into(), describe, control)?);
        let (introduce, introduced) = mpsc::channel();
        let (device, bell) = (Arc::clone(&self.device), Arc::clone(&self.bell));
        let (events, queue_kernel) = (self.events.0.clone(), Arc::clone(&kernel));
        let queue = thread::Builder::new()
            .name("ublk-queue".into())
            .spawn(move || {
                let _ = introduce.send(UblkCtrl::init_queue_thread());
                let ended = || drop(events.send(Event::QueueEnded));
                if let Err(error) = queue::serve(&*device, &queue_kernel, &bell, ended) {
                    log::error!("the ublk queue failed: {error:?}");
                }
                ended();
            })?;
        let start = control
            .configure_queue(&kernel, 0, introduced.recv().unwrap_or(0))
            .and_then(|_| not_busy(control.start_dev(&kernel)));
        if start.is_ok() {
            let id = control.dev_info().dev_id;
            let _ = std::fs::write(
                format!("/sys/block/ublkb{id}/queue/io_timeout"),
                TIMEOUT_MILLIS,
            );
            started();
            self.attend(control);
            if self.bell.is_leaving() {
                return Ok(());
            }
        }
        if control.kill_dev().is_ok() && start.is_ok() {
            let _ = queue.join();
        }
        start
    }

    /// Follows the volume's size until the device is to be deleted, or the queue has ended.
    fn attend(&self, control: &UblkCtrl) {
        let mut known = parameters(control).map_or(0, |it| bytes_of(&it));
        loop {
            let size = self.device.size();
            if size > known {
                known = size;
                grow(control, size);
            }
            match self.events.1.recv_timeout(SIZE_INTERVAL) {
                Err(RecvTimeoutError::Timeout) => {}
                Ok(Event::Leave) => self.bell.ring(),
                _ => return,
            }
        }
    }
}

fn create(array: Option<Uuid>, recoverable: bool) -> Result<UblkCtrl, UblkError> {
    node::delete_abandoned();
    // Requests that were not answered go to the next server again.
    let recovery = sys::UBLK_F_USER_RECOVERY | sys::UBLK_F_USER_RECOVERY_REISSUE;
    let control = UblkCtrlBuilder::default()
        .name(TARGET_NAME)
        .depth(QUEUE_DEPTH)
        .io_buf_bytes(LARGEST_TRANSFER)
        .ctrl_flags(if recoverable { recovery.into() } else { 0 })
        .ctrl_target_flags(array.map_or(0, node::token_of))
        .dev_flags(UblkFlags::UBLK_DEV_F_ADD_DEV)
        .build()?;
    control.disown();
    name::vacate(control.dev_info().dev_id);
    Ok(control)
}

fn take_over(node: UblkNode) -> Result<UblkCtrl, UblkError> {
    let control = UblkCtrlBuilder::default()
        .name(TARGET_NAME)
        .id(node.info.dev_id.cast_signed())
        .dev_flags(UblkFlags::UBLK_DEV_F_RECOVER_DEV)
        .build()?;
    not_busy(control.start_user_recover())?;
    Ok(control)
}

/// libublk returns `EBUSY` as a success.
fn not_busy(outcome: Result<i32, UblkError>) -> Result<(), UblkError> {
    match outcome? {
        0.. => Ok(()),
        _ => Err(UblkError::OtherError(-libc::EBUSY)),
    }
}

fn parameters(control: &UblkCtrl) -> Result<sys::ublk_params, UblkError> {
    let mut parameters = sys::ublk_params::default();
    control.get_params(&mut parameters).map(|_| parameters)
}

fn bytes_of(parameters: &sys::ublk_params) -> u64 {
    (parameters.basic.dev_sectors).saturating_mul(SECTOR_BYTES.into())
}

/// Why a device that waits cannot stand for `device`, if it cannot. A larger volume is no obstacle.
pub fn mismatch(node: UblkNode, device: &dyn BlockDevice) -> Option<&'static str> {
    let control = UblkCtrl::new_simple(node.info.dev_id.cast_signed());
    let Ok(parameters) = control.and_then(|control| parameters(&control)) else {
        return Some("its parameters cannot be read");
    };
    let read_only = parameters.basic.attrs & sys::UBLK_ATTR_READ_ONLY != 0;
    if read_only != device.is_read_only() {
        return Some("only one of the old server and this one is read-only");
    }
    (bytes_of(&parameters) > device.size()).then_some("the volume has become smaller")
}

fn grow(control: &UblkCtrl, size: u64) {
    let (node, features) = (control.get_bdev_path(), control.get_driver_features());
    if features.unwrap_or(0) & u64::from(sys::UBLK_F_UPDATE_SIZE) == 0 {
        log::warn!(
            "the volume has grown to {size} bytes, but Linux before 6.16 cannot enlarge {node}: \
             unmount it and restart the server"
        );
    } else if let Err(error) = not_busy(control.update_size(size)) {
        log::warn!("cannot enlarge {node} ({error:?}): unmount it and restart the server");
    }
}

fn describe(device: &dyn BlockDevice, kernel: &mut UblkDev) {
    kernel.set_default_params(device.size());
    let parameters = &mut kernel.tgt.params;
    // ublk takes only a power of two, so this is the largest one that divides the stripe.
    let shift = device.preferred_bytes().trailing_zeros();
    parameters.basic.io_opt_shift = shift.clamp(BLOCK_BYTES.ilog2(), LARGEST_DISCARD.ilog2()) as u8;
    parameters.basic.attrs = sys::UBLK_ATTR_VOLATILE_CACHE | sys::UBLK_ATTR_FUA;
    if device.is_rotational() {
        parameters.basic.attrs |= sys::UBLK_ATTR_ROTATIONAL;
    }
    if device.is_read_only() {
        parameters.basic.attrs |= sys::UBLK_ATTR_READ_ONLY;
        return;
    }
    parameters.types |= sys::UBLK_PARAM_TYPE_DISCARD;
    parameters.discard = sys::ublk_param_discard {
        discard_granularity: BLOCK_BYTES,
        max_discard_sectors: LARGEST_DISCARD / SECTOR_BYTES,
        max_write_zeroes_sectors: LARGEST_DISCARD / SECTOR_BYTES,
        max_discard_segments: 1,
        ..Default::default()
    };
}
