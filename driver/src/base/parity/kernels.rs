//! The inner loops of parity.
//!
//! Each is written once over fixed-size arrays and compiled for every vector width; the widest
//! that the processor has is chosen at run time.
#![allow(unsafe_code)]
// Inlining is what compiles a body with its caller's instruction set.
#![allow(clippy::inline_always)]

use super::field::double;

/// An instruction set. Only [`Width::available`] makes the vector ones.
#[derive(Clone, Copy, Debug)]
enum Width {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Avx512,
}

impl Width {
    /// Those that this processor has, the widest first.
    fn available() -> impl Iterator<Item = Self> {
        #[cfg(target_arch = "x86_64")]
        let vector = [
            is_x86_feature_detected!("avx512bw").then_some(Self::Avx512),
            is_x86_feature_detected!("avx2").then_some(Self::Avx2),
        ];
        #[cfg(not(target_arch = "x86_64"))]
        let vector = [None];
        vector.into_iter().flatten().chain([Self::Portable])
    }
}

/// Defines a kernel from a body that handles `LANES` bytes at a time from an offset on and
/// returns where it stopped, and from how many vector registers those lanes should fill.
macro_rules! kernel {
    ($(#[$doc:meta])* $name:ident, $with:ident, $body:ident, $registers:literal, ($($argument:ident: $type:ty),*)) => {
        $(#[$doc])*
        pub fn $name($($argument: $type),*) {
            $with(Width::available().next().unwrap_or(Width::Portable), $($argument),*);
        }

        fn $with(width: Width, $($argument: $type),*) {
            #[cfg(target_arch = "x86_64")]
            #[target_feature(enable = "avx2")]
            fn avx2($($argument: $type),*) -> usize {
                $body::<{ $registers * 32 }>(0, $($argument),*)
            }
            #[cfg(target_arch = "x86_64")]
            #[target_feature(enable = "avx512bw")]
            fn avx512($($argument: $type),*) -> usize {
                $body::<{ $registers * 64 }>(0, $($argument),*)
            }
            let done = match width {
                Width::Portable => $body::<64>(0, $($argument),*),
                #[cfg(target_arch = "x86_64")]
                // SAFETY: this width exists only where the processor reported AVX2.
                Width::Avx2 => unsafe { avx2($($argument),*) },
                #[cfg(target_arch = "x86_64")]
                // SAFETY: this width exists only where the processor reported AVX-512BW.
                Width::Avx512 => unsafe { avx512($($argument),*) },
            };
            $body::<1>(done, $($argument),*);
        }
    };
}

kernel! {
    /// Sets `out` to the XOR of the sources that are there.
    xor, xor_with, xor_body, 8, (out: &mut [u8], sources: &[Option<&[u8]>])
}
kernel! {
    /// Adds `source` to `sum`.
    xor_into, xor_into_with, xor_into_body, 4, (sum: &mut [u8], source: &[u8])
}
kernel! {
    /// Computes P and Q, with zeros for absent columns.
    pq, pq_with, pq_body, 4, (p: &mut [u8], q: &mut [u8], columns: &[Option<&[u8]>])
}
kernel! {
    /// Multiplies each pair of bytes by a 2 x 2 matrix, given row by row.
    mix, mix_with, mix_body, 4, (a: &mut [u8], b: &mut [u8], matrix: [u8; 4])
}

#[inline(always)]
fn add<const LANES: usize>(sum: &mut [u8; LANES], source: &[u8]) {
    let source = &source[..LANES];
    for lane in 0..LANES {
        sum[lane] ^= source[lane];
    }
}

#[inline(always)]
fn double_all<const LANES: usize>(values: &mut [u8; LANES]) {
    for value in values {
        *value = double(*value);
    }
}

#[inline(always)]
fn xor_body<const LANES: usize>(mut at: usize, out: &mut [u8], sources: &[Option<&[u8]>]) -> usize {
    while at + LANES <= out.len() {
        let mut sum = [0; LANES];
        for source in sources.iter().flatten() {
            add(&mut sum, &source[at..at + LANES]);
        }
        out[at..at + LANES].copy_from_slice(&sum);
        at += LANES;
    }
    at
}

#[inline(always)]
fn xor_into_body<const LANES: usize>(mut at: usize, sum: &mut [u8], source: &[u8]) -> usize {
    for lanes in sum[at..].as_chunks_mut::<LANES>().0 {
        add(lanes, &source[at..at + LANES]);
        at += LANES;
    }
    at
}

#[inline(always)]
fn pq_body<const LANES: usize>(
    mut at: usize,
    p: &mut [u8],
    q: &mut [u8],
    columns: &[Option<&[u8]>],
) -> usize {
    let (last, others) = columns.split_last().unwrap_or((&None, &[]));
    while at + LANES <= p.len() {
        let mut plain = [0; LANES];
        if let Some(column) = last {
            add(&mut plain, &column[at..at + LANES]);
        }
        let mut weighted = plain;
        for column in others.iter().rev() {
            double_all(&mut weighted);
            if let Some(column) = column {
                add(&mut plain, &column[at..at + LANES]);
                add(&mut weighted, &column[at..at + LANES]);
            }
        }
        p[at..at + LANES].copy_from_slice(&plain);
        q[at..at + LANES].copy_from_slice(&weighted);
        at += LANES;
    }
    at
}

#[inline(always)]
fn mix_body<const LANES: usize>(
    mut at: usize,
    a: &mut [u8],
    b: &mut [u8],
    matrix: [u8; 4],
) -> usize {
    while at + LANES <= a.len() {
        let (mut first, mut second) = ([0; LANES], [0; LANES]);
        for (sum, weights) in [(&mut first, &matrix[..2]), (&mut second, &matrix[2..])] {
            for bit in (0..8).rev() {
                double_all(sum);
                for (source, weight) in [(&*a, weights[0]), (&*b, weights[1])] {
                    if (weight >> bit) & 1 == 1 {
                        add(sum, &source[at..at + LANES]);
                    }
                }
            }
        }
        a[at..at + LANES].copy_from_slice(&first);
        b[at..at + LANES].copy_from_slice(&second);
        at += LANES;
    }
    at
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn vector_kernels_agree_with_the_portable_ones() {
        let mut rng = fastrand::Rng::with_seed(3);
        for size in [1, 63, 64, 257, 4096, 5000] {
            let mut columns = vec![vec![0; size]; 4];
            columns.iter_mut().for_each(|column| rng.fill(column));
            let sources: Vec<_> = columns.iter().map(|column| &column[..]).collect();
            let results = |width| {
                let mut out = [(); 3].map(|()| vec![7; size]);
                let [sum, p, q] = &mut out;
                xor_with(width, sum, &[Some(sources[1]), None, Some(sources[3])]);
                pq_with(width, p, q, &[Some(sources[0]), None, Some(sources[2])]);
                xor_into_with(width, p, sources[3]);
                mix_with(width, p, q, [0x53, 0xCA, 1, 0xFF]);
                out
            };
            for width in Width::available() {
                assert_eq!(results(width), results(Width::Portable), "{width:?}");
            }
        }
    }
}
