//! Compresses a block of a drive in memory.
//!
//! Most of what an array writes about itself is a table of small entries that count upwards. A
//! compressor finds little in that, so each byte is first replaced by its difference from the same
//! byte of the entry before.

use crate::memory::BLOCK;

const WIDEST_ENTRY: usize = 16;
/// The bytes from which the width of an entry is judged. They lie past any header.
const SAMPLE: std::ops::Range<usize> = 128..256;

/// The width of an entry, then the compressed differences; `None` if that would save nothing.
pub(crate) fn pack(block: &[u8]) -> Option<Vec<u8>> {
    let repeats = |&width: &usize| {
        let pairs = block[SAMPLE].iter().zip(&block[SAMPLE.start - width..]);
        pairs.filter(|(byte, before)| byte == before).count()
    };
    let width = (1..=WIDEST_ENTRY).rev().max_by_key(repeats)?;
    let mut differences = block.to_vec();
    for (byte, before) in differences[width..].iter_mut().zip(block) {
        *byte = byte.wrapping_sub(*before);
    }
    let packed = [&[width as u8][..], &lz4_flex::block::compress(&differences)].concat();
    (packed.len() < BLOCK).then_some(packed)
}

pub(crate) fn unpack(packed: &[u8]) -> [u8; BLOCK] {
    let (width, mut block) = (usize::from(packed[0]), [0; BLOCK]);
    lz4_flex::block::decompress_into(&packed[1..], &mut block).expect("`pack` made these bytes");
    for at in width..BLOCK {
        block[at] = block[at].wrapping_add(block[at - width]);
    }
    block
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tables_of_any_width_shrink_and_come_back_and_noise_is_left_alone() {
        let mut rng = fastrand::Rng::with_seed(1);
        for width in 3..=WIDEST_ENTRY {
            let first = rng.u128(..u128::MAX / 2);
            let entries = (first..).flat_map(|n| n.to_le_bytes().into_iter().take(width));
            let mut block: Vec<u8> = entries.take(BLOCK).collect();
            block[rng.usize(..BLOCK)] ^= 0x55;
            let packed = pack(&block).unwrap();
            assert!(packed.len() < BLOCK / 20, "{width}: {}", packed.len());
            assert_eq!(unpack(&packed)[..], block);
        }
        let mut noise = [0; BLOCK];
        rng.fill(&mut noise);
        assert_eq!(pack(&noise), None);
    }
}
