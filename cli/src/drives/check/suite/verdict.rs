//! What kind of drive was checked, whether `log` can use it, and what else its owner should know.

use shingle_driver::{Array, CreateError, CreateOptions, Disk};
use zbc_sys::Drive;

use super::report::{Finding, Identity, Measurement, first_failure};
use super::site::Site;
use super::speed::APPEND_AND_FLUSH;
use crate::size::format_size;

/// The size of the array that is planned to see whether the drive suits.
const DRIVES: usize = 5;

pub(super) fn on_log(drive: &Drive, site: &Site, checks: &[Finding]) -> (bool, String) {
    if let Some(cause) = first_failure(checks) {
        return (false, format!("Do not use `log` on this drive: {cause}."));
    }
    let mut options = CreateOptions::default();
    options.scheme = "log".parse().ok();
    let disks = vec![Disk::new("this drive", drive.clone()); DRIVES];
    match Array::preview(&disks, &options) {
        Ok(preview) => {
            let size = format_size(preview.capacity_bytes);
            let caveat = if site.spares.len() > 1 {
                ""
            } else {
                " Its writes were not tested, because it has no empty zones to write to."
            };
            let text = format!("`log` can use this drive: {DRIVES} like it would hold {size}.");
            (true, text + caveat)
        }
        Err(error) => {
            let reason = match error {
                CreateError::Unsuitable { reason, .. } => reason,
                other => other.to_string(),
            };
            let text = format!("No fault was found, but `log` cannot use this drive: {reason}.");
            (false, text)
        }
    }
}

pub(super) fn notes(drive: &Drive, measurements: &[Measurement], retries: u64) -> Vec<String> {
    let caching = drive.caching().unwrap_or_default();
    let hasty = |figure: &Measurement| {
        figure.name == APPEND_AND_FLUSH && figure.measured < figure.modelled / 4.0
    };
    let retried = format!(
        "{retries} command(s) failed on the way and were tried again. Check the cable, the power and the kernel's log."
    );
    let notes = [
        (retries > 0, &*retried),
        (
            caching.write_cache == Some(false),
            "The write cache is off, which makes streams slow. Shingle flushes, and is safe with it on.",
        ),
        (
            caching.look_ahead == Some(false),
            "Look-ahead is off, which makes sequential reads slow.",
        ),
        (
            drive.info().rotational && measurements.iter().any(hasty),
            "Flushes return faster than a disk can turn. Unless the drive is emulated or its cache \
             survives a power cut, it ignores them, and a power cut can lose flushed data.",
        ),
    ];
    let notes = notes.into_iter().filter(|note| note.0);
    notes.map(|note| note.1.to_owned()).collect()
}

pub(super) fn identity(drive: &Drive, voices: &[Drive], site: &Site, ftwrite: bool) -> Identity {
    let info = drive.info();
    Identity {
        vendor: info.vendor.clone(),
        product: info.product.clone(),
        revision: info.revision.clone(),
        model: info.model.to_string(),
        protocols: voices
            .iter()
            .map(|voice| voice.info().protocol.to_string())
            .collect(),
        capacity_bytes: info.capacity_bytes(),
        logical_block_size: info.logical_block_size,
        physical_block_size: info.physical_block_size,
        max_transfer_bytes: info.max_transfer,
        zone_count: site.zones,
        zone_size_bytes: site
            .zone_blocks
            .map(|blocks| blocks * u64::from(info.logical_block_size)),
        conventional_zones: site.conventional,
        max_open_zones: info.max_open_zones,
        unrestricted_reads: info.unrestricted_reads,
        ftwrite,
    }
}
