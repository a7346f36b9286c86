//! Shingle on a real kernel, each test in a Linux guest of its own. The scripts are in
//! `tests/guest`.
//!
//! `cargo test -p shingle --features ublk --test guest -- --ignored`

mod arrays;
mod differential;
mod drives;
mod emulated;

use std::process::Command;

const GUEST: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/guest");
const LITTLE_MEMORY: (&str, &str) = ("ZONED_VM_MEMORY", "1536");

/// Runs a command in a new guest, with `variables` set on both sides. It must succeed and print
/// `last_words`, so that a script which ends early does not pass.
fn boot(command: &str, variables: &[(&str, &str)], last_words: &str) {
    let output = Command::new(format!("{GUEST}/run-in-vm"))
        .arg(command)
        .env("SHINGLE", env!("CARGO_BIN_EXE_shingle"))
        .env("ZONED_VM_ENV", "SHINGLE SHINGLE_GUEST_TEST")
        .envs(variables.iter().copied())
        .current_dir(GUEST)
        .output()
        .unwrap();
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    println!("{printed}");
    assert!(output.status.success() && printed.contains(last_words));
}

/// Runs one of the scripts that test single drives.
fn script(name: &str, variables: &[(&str, &str)]) {
    let variables = [variables, &[LITTLE_MEMORY]].concat();
    boot(
        &format!("bash drives-{name}.sh"),
        &variables,
        "all checks passed",
    );
}
