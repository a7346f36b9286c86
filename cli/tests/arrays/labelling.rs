//! Upgrades, names and new UUIDs.

use crate::rig::{ALL, Rig};

/// Runs the command that the first note of the status gives.
fn follow_note(rig: &Rig, more: &str) {
    let note = rig.status(ALL)["notes"][0].clone();
    rig.ok(&format!(
        "{} {more}",
        note.as_str().unwrap().split('`').nth(1).unwrap()
    ));
}

#[test]
fn status_leads_from_format_3_to_new_checksums_served_or_at_rest() {
    for is_served in [true, false] {
        let rig = Rig::blank("log");
        rig.refuses(
            2,
            &format!("array create --format 3 --name old {ALL}"),
            "format 4",
        );
        rig.ok(&format!("shingle array create --format 3 {ALL}"));
        let server = rig.serve(ALL);
        rig.fill(1);
        let server = if is_served {
            Some(server)
        } else {
            server.stop();
            None
        };
        rig.ok(&format!("shingle array scrub {ALL}"));
        rig.ok(&format!("shingle array status --check {ALL}"));
        rig.refuses(
            1,
            &format!("array scrub --rewrite-checksums {ALL}"),
            "array upgrade",
        );
        rig.refuses(1, &format!("array upgrade {ALL}"), "no way back");
        assert_eq!(rig.status(ALL)["format"], 3);
        follow_note(&rig, "--yes");
        let status = rig.status(ALL);
        assert!(status["format"] == 4 && status["old_checksum_bytes"].as_u64() > Some(0));
        rig.ok(&format!("shingle array upgrade {ALL}"));
        follow_note(&rig, "");
        assert_eq!(rig.status(ALL)["old_checksum_bytes"], 0);
        drop(server);
        rig.compare_on("d1 d2 d3 d4");
    }
    Rig::new("ft-raid").refuses(1, &format!("array upgrade --yes {ALL}"), "only `log`");
}

#[test]
fn a_name_stands_for_the_uuid_and_a_copy_gets_its_own() {
    let rig = Rig::blank("log");
    rig.refuses(2, &format!("array create --name ../x {ALL}"), "a name has");
    let uuid = rig.json(&format!("array create --name tank {ALL}"))["uuid"].clone();
    let server = rig.serve("--uuid tank --scan . --wait 5");
    rig.fill(1);
    assert_eq!(rig.status("--uuid tank d0")["uuid"], uuid);
    rig.refuses(1, "array status --uuid other --scan .", "named other");
    rig.refuses(1, "array relabel --name other d0", "array stop");
    rig.ok("shingle array stop --uuid tank --scan .");
    assert_eq!(server.exit_code(), Some(0));

    rig.ok("mkdir copy");
    rig.ok(&format!("cp --sparse=always {ALL} copy"));
    let (copy, both) = (
        "copy/d0 copy/d1 copy/d2 copy/d3 copy/d4",
        "--scan . --scan copy",
    );
    rig.refuses(
        1,
        "array relabel --new-uuid copy/d0 copy/d1 copy/d2 copy/d3",
        "member 4",
    );
    let relabelled = rig.json(&format!("array relabel --new-uuid {copy}"));
    assert!(relabelled["uuid"] != uuid && relabelled["name"].is_null());
    assert_eq!(rig.status(&format!("--uuid tank {both}"))["uuid"], uuid);
    rig.ok(&format!("shingle array relabel --name tank {copy}"));
    rig.refuses(
        2,
        &format!("array status --uuid tank {both}"),
        "several arrays",
    );
    rig.compare_on(copy);
}
