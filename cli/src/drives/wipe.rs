//! Making a drive that has been in an array count as blank.

use ftwrite_ext::FtWrite;
use zbc_sys::{Lba, ZoneKind, ZoneOp, ZoneTarget};

use super::Device;
use crate::failure::Outcome;

impl Device {
    /// Refuses a drive that holds something which no array has put there.
    pub fn check_wipe(&self) -> Outcome {
        match self
            .signature()
            .filter(|_| self.array_membership().is_none())
        {
            Some(other) => Err(self.failure(format_args!(
                "it holds {other}, and no array's label: `wipefs` erases that"
            ))),
            None => Ok(()),
        }
    }

    /// Erases the label, empties the zones, and zeroes what [`Self::contents`] would still find.
    pub fn wipe(&self) -> Outcome {
        let (drive, failed) = (&self.drive, |error: zbc_sys::Error| self.failure(error));
        shingle_driver::erase_label(drive).map_err(|error| self.failure(error))?;
        let is_zoned = drive.info().model.is_zoned();
        let reset = || {
            is_zoned
                .then(|| drive.zone_op(ZoneOp::Reset, ZoneTarget::All))
                .transpose()
        };
        reset().map_err(failed)?;
        let tracks = drive.free_tracks().map_err(|error| self.failure(error))?;
        let mut last = None;
        while let Some(blocks) = self.find_stray_data()? {
            if last.replace(blocks.clone()).as_ref() == Some(&blocks) {
                return Err(self.failure(format_args!(
                    "its label is erased, but the blocks from {} on do not read as zeros afterwards",
                    blocks.start
                )));
            }
            let bytes = (blocks.end - blocks.start) * u64::from(drive.info().logical_block_size);
            let (lba, zeros) = (Lba(blocks.start), vec![0; bytes as usize]);
            let is_sequential = |_: &_| {
                drive
                    .zone_at(lba)
                    .is_ok_and(|it| it.kind != ZoneKind::Conventional)
            };
            match tracks.filter(is_sequential) {
                Some(tracks) => drive
                    .ftwrite(&tracks, lba, &zeros)
                    .map_err(|error| self.failure(error))?,
                None => drive.write(lba, &zeros).map_err(failed)?,
            }
        }
        reset().and_then(|_| drive.flush()).map_err(failed)
    }
}
