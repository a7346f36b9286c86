//! The modelled disk under two synthetic loads, and what one emulated command costs on this
//! machine. These are the figures of `docs/emulator.md`.

#[path = "../emulator/tests/main/loads.rs"]
mod loads;

use std::time::Instant;

use ftwrite_ext::FtWrite;
use shingle_emulator::{Config, Emulator, Profile};
use zbc_sys::Lba;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    const PAIRS: u32 = 5_000_000;
    println!(
        "modelled: sequential writes, {:.0} MiB/s",
        loads::sequential_mib_per_second()
    );
    for depth in [1, 16] {
        println!(
            "modelled: random 256 KiB reads at depth {depth}, {:.0} a second",
            loads::random_reads_per_second(depth)
        );
    }

    let mut config = Config::new(Profile::Ft);
    config.write_cache = false;
    let drive = Emulator::in_memory(&config)?.drive()?;
    let tracks = drive.free_tracks()?.ok_or("no free tracks")?;
    let bands = drive.zones(Lba(0), usize::MAX)?.split_off(100);
    let start = Instant::now();
    for _ in 0..PAIRS {
        let lba = bands[fastrand::usize(..bands.len())].start;
        drive.read_elided(lba, 4096)?;
        drive.ftwrite_elided(&tracks, lba, 4096)?;
    }
    println!(
        "measured: one elided command, {:?}",
        start.elapsed() / (2 * PAIRS)
    );
    Ok(())
}
