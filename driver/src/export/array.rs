//! An array as a block device.

use std::io;

use bytes::Bytes;

use super::{BlockDevice, Stretch};
use crate::base::name::ArrayName;
use crate::base::traffic::Kind;
use crate::storage::engine::Survey;
use crate::{Array, IoError};

fn convert(error: IoError) -> io::Error {
    let kind = match error {
        IoError::NoSpace => io::ErrorKind::StorageFull,
        IoError::ReadOnly => io::ErrorKind::ReadOnlyFilesystem,
        _ => io::ErrorKind::Other,
    };
    io::Error::new(kind, error)
}

impl BlockDevice for Array {
    fn name(&self) -> Option<ArrayName> {
        self.status().name
    }

    fn size(&self) -> u64 {
        self.capacity()
    }

    fn is_read_only(&self) -> bool {
        Self::is_read_only(self)
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        Self::read(self, offset, buffer).map_err(convert)
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        Self::write(self, offset, data).map_err(convert)
    }

    fn write_shared(&self, offset: u64, data: &Bytes) -> io::Result<()> {
        let written = self
            .volume
            .measure(Kind::Write, data.len() as u64, |volume| {
                volume.write_shared(offset, data)
            });
        written.map_err(convert)
    }

    fn zero(&self, offset: u64, length: u64) -> io::Result<()> {
        Self::zero(self, offset, length).map_err(convert)
    }

    fn overlaps_changes(&self) -> bool {
        self.volume.overlaps_changes()
    }

    fn flush(&self) -> io::Result<()> {
        Self::flush(self).map_err(convert)
    }

    fn is_rotational(&self) -> bool {
        self.volume.is_rotational()
    }

    fn preferred_bytes(&self) -> u64 {
        self.volume.stripe_bytes()
    }

    fn zeroes_quickly(&self, offset: u64, length: u64) -> bool {
        self.volume.zeroes_quickly(offset, length)
    }

    fn stretches(&self, offset: u64, length: u64) -> io::Result<Vec<Stretch>> {
        let Survey { holes, end } = self.survey(offset, length).map_err(convert)?;
        let (mut stretches, mut next) = (Vec::new(), offset);
        for hole in holes {
            stretches.push(Stretch::Data(hole.start - next));
            stretches.push(Stretch::Hole(hole.end - hole.start));
            next = hole.end;
        }
        stretches.push(Stretch::Data(end - next));
        stretches.retain(|stretch| stretch.bytes() > 0);
        Ok(stretches)
    }
}
