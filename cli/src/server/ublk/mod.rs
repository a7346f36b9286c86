//! The ublk device of `serve --ublk`, in builds that have it.

#[cfg(not(feature = "ublk"))]
mod absent;
#[cfg(feature = "ublk")]
mod device;
#[cfg(feature = "ublk")]
mod waiting;

use std::fmt::Display;

#[cfg(not(feature = "ublk"))]
pub use absent::{Ublk, UblkDevice, array_of_device, delete_unserved, endangered_device};
#[cfg(feature = "ublk")]
pub use device::{Ublk, UblkDevice};
#[cfg(feature = "ublk")]
pub use waiting::{array_of_device, delete_unserved, endangered_device};

use crate::failure::Failure;

fn unavailable(cause: impl Display) -> Failure {
    Failure::Device(format!(
        "cannot create a ublk device: {cause}\n\
         NBD gives a block device too:\n  \
         shingle serve --socket /run/shingle.sock DEV... &\n  \
         modprobe nbd && nbd-client -unix /run/shingle.sock /dev/nbd0"
    ))
}
