//! What stands in for ublk in a build without it.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use shingle_driver::export::{BlockDevice, WriteRecord};
use shingle_driver::{ArrayName, OpenOptions};
use uuid::Uuid;

use super::unavailable;
use crate::failure::Outcome;
use crate::server::{OpenArray, Recording, Stop};

pub enum Ublk {}

impl Ublk {
    pub fn prepare(_: Duration) -> Outcome<Self> {
        Err(unavailable(
            "this build has no ublk; build it with `--features ublk`",
        ))
    }

    pub fn rely_on(&mut self, _: &WriteRecord, _: &mut OpenOptions) {
        match *self {}
    }

    pub fn start(
        &self,
        _: &OpenArray,
        _: &Recording,
        _: Arc<dyn BlockDevice>,
    ) -> Outcome<UblkDevice> {
        match *self {}
    }
}

pub enum UblkDevice {}

impl UblkDevice {
    pub fn path(&self) -> String {
        match *self {}
    }

    pub fn volume(&self) -> Arc<dyn BlockDevice> {
        match *self {}
    }

    pub fn has_ended(&self) -> bool {
        match *self {}
    }
}

pub fn endangered_device(_: Uuid, _: Option<u32>) -> Option<PathBuf> {
    None
}

#[allow(clippy::unnecessary_wraps)]
pub fn delete_unserved(_: Uuid, _: Duration, _: Option<u32>, _: &Stop) -> Outcome<Option<PathBuf>> {
    Ok(None)
}

pub fn array_of_device(_: &ArrayName) -> Option<Uuid> {
    None
}
