//! Test data that tells, when it comes back wrong, what went wrong with it.
//!
//! Each logical block starts with a magic number, the stamp of its write and its own address.
//! Noise that follows from those fills the rest.

use zbc_sys::Lba;

const MAGIC: &[u8; 8] = b"SHINGCHK";
const STAMP: std::ops::Range<usize> = 8..16;
const ADDRESS: std::ops::Range<usize> = 16..24;

/// The content of `bytes` bytes at `start`, which differs for each stamp.
pub(super) fn generate(stamp: u64, start: Lba, bytes: usize, block_size: usize) -> Vec<u8> {
    let mut data = vec![0; bytes];
    for (lba, block) in (start.0..).zip(data.chunks_mut(block_size)) {
        fastrand::Rng::with_seed(stamp ^ lba).fill(block);
        block[..MAGIC.len()].copy_from_slice(MAGIC);
        block[STAMP].copy_from_slice(&stamp.to_le_bytes());
        block[ADDRESS].copy_from_slice(&lba.to_le_bytes());
    }
    data
}

/// Whether a block is test data, of this run or an earlier one.
pub(super) fn is_test_data(block: &[u8]) -> bool {
    block.starts_with(MAGIC)
}

/// Names the fault behind the first block at which `found` is not `expected`.
pub(super) fn diagnose(
    start: Lba,
    expected: &[u8],
    found: &[u8],
    block_size: usize,
) -> Option<String> {
    let pairs = expected.chunks(block_size).zip(found.chunks(block_size));
    let (lba, (expected, found)) = (start.0..).zip(pairs).find(|(_, (a, b))| a != b)?;
    let differing = expected.iter().zip(found).filter(|(a, b)| a != b).count();
    let owner = found[ADDRESS].try_into().map_or(lba, u64::from_le_bytes);
    let lost = |content| {
        format!(
            "lost write: the drive acknowledged a write to block {lba}, which still holds {content}"
        )
    };
    Some(if differing < block_size / 2 {
        format!("corrupted data: block {lba} reads back with {differing} byte(s) changed")
    } else if is_test_data(found) && owner != lba {
        format!("misdirected write or read: block {lba} holds what was written to block {owner}")
    } else if is_test_data(found) {
        lost("older data")
    } else if found.iter().all(|&byte| byte == 0) {
        lost("zeros")
    } else {
        format!("lost write or corrupted data: block {lba} holds nothing like what was written")
    })
}
