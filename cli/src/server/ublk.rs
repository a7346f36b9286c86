//! The ublk device of `serve --ublk`, in builds that have it.

use std::fmt::Display;
use std::sync::Arc;

use shingle_driver::export::BlockDevice;
#[cfg(feature = "ublk")]
use shingle_driver::export::UblkServer;

use crate::failure::{Failure, Outcome};

fn unavailable(cause: impl Display) -> Failure {
    Failure::Device(format!(
        "cannot create a ublk device: {cause}\n\
         NBD gives a block device too:\n  \
         shingle serve --socket /run/shingle.sock DEV... &\n  \
         modprobe nbd && nbd-client -unix /run/shingle.sock /dev/nbd0"
    ))
}

#[cfg(feature = "ublk")]
pub struct UblkDevice(UblkServer);

#[cfg(feature = "ublk")]
impl UblkDevice {
    pub fn check() -> Outcome {
        UblkServer::check().map_err(unavailable)
    }

    pub fn start(device: Arc<dyn BlockDevice>) -> Outcome<Self> {
        UblkServer::start(device).map(Self).map_err(unavailable)
    }

    pub fn path(&self) -> String {
        self.0.path().display().to_string()
    }

    pub fn has_ended(&self) -> bool {
        self.0.has_ended()
    }
}

#[cfg(not(feature = "ublk"))]
pub enum UblkDevice {}

#[cfg(not(feature = "ublk"))]
impl UblkDevice {
    const CAUSE: &str = "this build has no ublk; build it with `--features ublk`";

    pub fn check() -> Outcome {
        Err(unavailable(Self::CAUSE))
    }

    pub fn start(_: Arc<dyn BlockDevice>) -> Outcome<Self> {
        Err(unavailable(Self::CAUSE))
    }

    pub fn path(&self) -> String {
        match *self {}
    }

    pub fn has_ended(&self) -> bool {
        match *self {}
    }
}
