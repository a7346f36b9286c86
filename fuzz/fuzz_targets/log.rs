//! A forged root, stripe header, leaf or manifest of `log` is refused or used, but never causes a panic.
#![no_main]

use std::sync::LazyLock;

use shingle_tests::cases::Case;
use shingle_tests::forge::Forgery;
use shingle_tests::rig::LOG_MAGICS;

static FORGERY: LazyLock<Forgery> =
    LazyLock::new(|| Forgery::new(Case::named("log3_on_512_byte_disks")));

libfuzzer_sys::fuzz_target!(|input: (u8, &[u8])| {
    let (structure, edits) = input;
    FORGERY.attempt(LOG_MAGICS[usize::from(structure) % LOG_MAGICS.len()], edits);
});
