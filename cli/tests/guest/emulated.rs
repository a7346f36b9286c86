//! Paced drives and `shingle check`, on disks of a real kernel.

use crate::script;

#[test]
#[ignore = "boots a Linux guest"]
fn an_attached_paced_drive_does_not_mix_up_its_answers() {
    script("paced", &[]);
}

#[test]
#[ignore = "boots a Linux guest"]
fn check_fails_no_sound_disk_and_passes_no_lossy_one() {
    script("check", &[]);
}
