//! Reading what is left of an array that does not open.

use super::diagnosis::{Diagnosis, diagnose};
use super::gather::Aim;
use crate::array::Array;
use crate::base::error::OpenError;
use crate::catalog::options::OpenOptions;
use crate::member::Disk;

impl Array {
    /// Opens a `log` of format 3 or 4 read-only from whatever drives there are, stale ones too, however
    /// many are missing. Never writes. A block that nothing vouches for fails to read.
    ///
    /// [`Array::open`] does the same for [`OpenOptions::salvage`], and logs the diagnosis.
    pub fn salvage(disks: &[Disk], options: &OpenOptions) -> Result<(Self, Diagnosis), OpenError> {
        let (found, rescue, diagnosis) = diagnose(disks, options, Aim::Salvage)?;
        let engine = Box::new(rescue.into_engine());
        let array = Self::with(found.plan, found.members, engine, found.rejected, true);
        Ok((array, diagnosis))
    }

    pub(crate) fn open_for_salvage(
        disks: &[Disk],
        options: &OpenOptions,
    ) -> Result<Self, OpenError> {
        let (array, diagnosis) = Self::salvage(disks, options)?;
        diagnosis.findings.iter().for_each(|it| log::warn!("{it}"));
        for warning in &diagnosis.warnings {
            log::warn!("reads may give OLD data: {warning}");
        }
        let doubtful = diagnosis.doubtful_ranges.iter();
        match doubtful.map(|bytes| bytes.end - bytes.start).sum::<u64>() {
            0 => {}
            bytes if options.keep_doubtful => log::warn!(
                "reads may give OLD data: {bytes} bytes may have been trimmed or overwritten since \
                 the data that is served for them was written"
            ),
            bytes => log::warn!(
                "{bytes} bytes fail to read because they may have been trimmed or overwritten since \
                 the data that was found for them was written. --keep-doubtful serves that data"
            ),
        }
        Ok(array)
    }
}
