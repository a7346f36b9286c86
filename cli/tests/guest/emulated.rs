//! Paced drives and `shingle check`, on disks of a real kernel.

use crate::script;

#[test]
#[ignore = "boots a Linux guest"]
fn an_attached_paced_drive_does_not_mix_up_its_answers() {
    script("paced", &[]);
}
