//! Drives against a real kernel and other people's tools, each test in a Linux guest of its own.
//!
//! `cargo test -p shingle --test guest_drives -- --ignored`

mod differential;
mod emulated;

use std::process::Command;

const GUEST: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/guest");

/// Runs a command in a new guest, with `variables` set on both sides.
fn boot(command: &str, variables: &[(&str, &str)]) -> String {
    let output = Command::new(format!("{GUEST}/run-in-vm"))
        .arg(command)
        .env("SHINGLE", env!("CARGO_BIN_EXE_shingle"))
        .env("ZONED_VM_ENV", "SHINGLE SHINGLE_GUEST_TEST")
        .env("ZONED_VM_MEMORY", "1536")
        .env("ZONED_VM_TIMEOUT", "400")
        .envs(variables.iter().copied())
        .current_dir(GUEST)
        .output()
        .unwrap();
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{printed}");
    printed
}

fn script(name: &str, variables: &[(&str, &str)]) {
    let printed = boot(&format!("bash drives-{name}.sh"), variables);
    assert!(printed.contains("all checks passed"), "{printed}");
}

#[test]
#[ignore = "boots a Linux guest"]
fn shingle_does_not_disagree_with_scsi_debug_or_tcmu_runner() {
    script("foreign", &[]);
}

#[test]
#[ignore = "boots a Linux guest"]
fn outside_tools_do_not_find_fault_with_an_attached_emulator() {
    script("attached", &[]);
}

#[test]
#[ignore = "boots a Linux guest"]
fn ordinary_disks_are_read_over_ata_hold_emulators_and_are_guarded() {
    let disk = tempfile::NamedTempFile::new().unwrap();
    disk.as_file().set_len(64 << 20).unwrap();
    let qemu = format!(
        "-drive if=none,id=d,format=raw,file={} -device ide-hd,drive=d,bus=ide.0,serial=SATA123",
        disk.path().display()
    );
    script("ordinary", &[("ZONED_VM_QEMU", &qemu)]);
}

#[test]
#[ignore = "boots a Linux guest"]
fn the_emulator_does_not_differ_from_scsi_debug() {
    if std::env::var_os("SHINGLE_GUEST_TEST").is_some() {
        return differential::run();
    }
    let this = std::env::current_exe().unwrap();
    let command = format!(
        "'{}' --ignored --nocapture differ_from_scsi_debug",
        this.display()
    );
    let printed = boot(&command, &[("SHINGLE_GUEST_TEST", "1")]);
    assert!(printed.contains("1 passed"), "{printed}");
    println!("{printed}");
}
