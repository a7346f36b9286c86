//! What a trace is played on: one of the driver's arrays, or a researcher's scheme.

use std::time::Duration;

use shingle_driver::{Scheme, Stats};

use crate::results::{DiskLoad, Space};
use crate::rig::Rig;
use crate::{Error, Result};

/// A volume on drives that are timed and counted. The methods are those of [`Rig`] and its array.
pub(crate) trait Target {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result;
    fn write(&self, offset: u64, data: &[u8]) -> Result;
    fn discard(&self, offset: u64, bytes: u64) -> Result;
    fn flush(&self) -> Result;
    fn maintain(&self) -> Result<bool>;
    fn stats(&self) -> Stats;
    fn space(&self) -> Space;
    fn begin(&self, at: Duration);
    fn completion(&self) -> Duration;
    fn horizon(&self) -> Duration;
    fn loads(&self) -> Vec<DiskLoad>;
    fn joules(&self) -> Option<f64>;
    /// Names the scheme in an error that came after `done` requests.
    fn blame(&self, done: u64, source: Box<Error>) -> Error;
}

pub(super) struct OnRig<'a>(pub &'a dyn Rig, pub Scheme);

impl Target for OnRig<'_> {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result {
        Ok(self.0.array().read(offset, buffer)?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result {
        Ok(self.0.array().write(offset, data)?)
    }

    fn discard(&self, offset: u64, bytes: u64) -> Result {
        Ok(self.0.array().zero(offset, bytes)?)
    }

    fn flush(&self) -> Result {
        self.0.flush()
    }

    fn maintain(&self) -> Result<bool> {
        Ok(self.0.array().maintain()?)
    }

    fn stats(&self) -> Stats {
        self.0.array().stats()
    }

    fn space(&self) -> Space {
        self.0.space()
    }

    fn begin(&self, at: Duration) {
        self.0.begin(at);
    }

    fn completion(&self) -> Duration {
        self.0.completion()
    }

    fn horizon(&self) -> Duration {
        self.0.horizon()
    }

    fn loads(&self) -> Vec<DiskLoad> {
        self.0.loads()
    }

    fn joules(&self) -> Option<f64> {
        self.0.joules()
    }

    fn blame(&self, done: u64, source: Box<Error>) -> Error {
        let scheme = self.1;
        Error::Run {
            scheme,
            done,
            source,
        }
    }
}
