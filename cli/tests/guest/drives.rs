//! Drives against a real kernel and other people's tools.

use crate::{LITTLE_MEMORY, boot, differential, script};

#[test]
#[ignore = "boots a Linux guest"]
fn shingle_does_not_disagree_with_scsi_debug_or_tcmu_runner() {
    script("foreign", &[]);
}

#[test]
#[ignore = "boots a Linux guest"]
fn a_second_path_is_locked_and_health_and_gap_zones_are_not_misread() {
    script("shelf", &[]);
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
    boot(
        &command,
        &[("SHINGLE_GUEST_TEST", "1"), LITTLE_MEMORY],
        "1 passed",
    );
}
