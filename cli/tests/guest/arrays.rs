//! Real file systems and loads on served arrays.

fn tell(story: &str) {
    crate::boot(&format!("./{story}"), &[], "every file is intact");
}

#[test]
#[ignore = "boots a Linux guest"]
fn ext4_on_log_survives_refills_kill_9_and_a_removed_disk() {
    tell("arrays-log-ext4.sh");
}

#[test]
#[ignore = "boots a Linux guest"]
fn ext4_and_xfs_on_ublk_survive_kill_9() {
    tell("arrays-ublk.sh");
}

#[test]
#[ignore = "boots a Linux guest"]
fn a_mount_on_ublk_outlives_its_server_and_loses_no_answered_write() {
    tell("arrays-ublk-restart.sh");
}

#[test]
#[ignore = "boots a Linux guest"]
fn ext4_grows_from_three_drives_to_six_unequal_ones_and_loses_two() {
    tell("arrays-growing.sh");
}

#[test]
#[ignore = "boots a Linux guest"]
fn nilfs2_on_ls_raid5_survives_kill_9_and_a_missing_disk() {
    tell("arrays-nilfs2.sh");
}

#[test]
#[ignore = "boots a Linux guest"]
fn slow_disks_are_not_dropped_for_stops_ublk_events_or_deep_queues() {
    tell("arrays-slow-scsi.sh");
}

#[test]
#[ignore = "boots a Linux guest"]
fn ext4_on_ublk_loses_no_file_and_no_member_to_passing_errors() {
    tell("arrays-stumbles.sh");
}

#[test]
#[ignore = "boots a Linux guest"]
fn arrays_live_with_hung_reads_warnings_sleep_and_failing_paths() {
    tell("arrays-shelf.sh");
}

#[test]
#[ignore = "boots a Linux guest"]
fn lost_blocks_are_traced_to_files_of_three_file_systems_and_then_zeroed() {
    tell("arrays-lost.sh");
}
