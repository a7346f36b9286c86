//! XOR and P+Q beside Intel's ISA-L (Debian's `libisal-dev`), which is loaded at run time.
#![allow(unsafe_code)]

#[allow(dead_code, unused_imports)]
#[path = "../driver/src/base/parity/mod.rs"]
mod parity;

use std::ffi::c_int;
use std::hint::black_box;
use std::time::{Duration, Instant};

/// `xor_gen` and `pq_gen`: the sources, then the results, all aligned to 32 bytes.
type Generate = unsafe extern "C" fn(vectors: c_int, bytes: c_int, array: *mut *mut u8) -> c_int;

const ALIGNMENT: usize = 4096;
const ROUNDS: usize = 15;

fn rate(bytes: usize, mut work: impl FnMut()) -> f64 {
    let (start, mut done) = (Instant::now(), 0);
    while start.elapsed() < Duration::from_millis(20) {
        (0..16).for_each(|_| work());
        done += 16 * bytes;
    }
    done as f64 / start.elapsed().as_secs_f64() / 1e9
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// The medians of our rate, of theirs, and of the ratio.
fn compare(theirs: Generate, parity: usize, sources: usize, size: usize) -> [f64; 3] {
    let mut memory = vec![0; (sources + parity) * size + ALIGNMENT];
    fastrand::fill(&mut memory);
    let skip = memory.as_ptr().align_offset(ALIGNMENT);
    let memory = &mut memory[skip..][..(sources + parity) * size];
    let round = |_| {
        let (data, checks) = memory.split_at_mut(sources * size);
        let mut known: Vec<_> = data.chunks(size).map(Some).collect();
        known.resize(sources + parity, None);
        let mut outputs: Vec<_> = checks.chunks_mut(size).collect();
        let ours = rate(data.len(), || {
            parity::solve(parity, black_box(&known), &mut outputs);
        });
        let expected = checks.to_vec();
        checks.fill(0);

        let mut pointers: Vec<_> = memory.chunks_mut(size).map(<[u8]>::as_mut_ptr).collect();
        let counts = [pointers.len(), size].map(|count| c_int::try_from(count).unwrap());
        let generate = || {
            // SAFETY: the pointers are to that many aligned buffers of that size, which nothing else uses.
            let status = unsafe { theirs(counts[0], counts[1], pointers.as_mut_ptr()) };
            assert_eq!(status, 0);
        };
        let theirs = rate(sources * size, generate);
        assert!(memory[sources * size..] == expected, "the two disagree");
        [ours, theirs, ours / theirs]
    };
    let rounds: Vec<_> = (0..ROUNDS).map(round).collect();
    [0, 1, 2].map(|figure| median(rounds.iter().map(|round| round[figure]).collect()))
}

fn main() -> Result<(), libloading::Error> {
    // SAFETY: ISA-L runs no code of its own when it is loaded.
    let library = unsafe { libloading::Library::new("libisal.so.2") }?;
    println!(
        "| parity | sources | each | ours, GB/s | ISA-L, GB/s | ratio |\n|---|--:|--:|--:|--:|--:|"
    );
    for (parity, name, symbol) in [(1, "XOR", "xor_gen"), (2, "P+Q", "pq_gen")] {
        // SAFETY: `raid.h` declares both functions with this signature.
        let theirs = *unsafe { library.get::<Generate>(symbol) }?;
        for (sources, kib) in [(4, 4), (4, 256), (10, 64), (10, 512)] {
            let [ours, theirs, ratio] = compare(theirs, parity, sources, kib << 10);
            println!("| {name} | {sources} | {kib} KiB | {ours:.1} | {theirs:.1} | {ratio:.2} |");
        }
    }
    Ok(())
}
