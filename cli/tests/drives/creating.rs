//! `emu create`, `emu fault` and `probe`.

use serde_json::json;

use crate::Folder;

#[test]
fn probe_does_not_differ_from_what_was_created() {
    let folder = Folder::new();
    let keys = [
        "model",
        "protocol",
        "logical_block_size",
        "physical_block_size",
        "capacity_bytes",
        "zone_count",
        "conventional_zones",
        "ftwrite",
    ];
    for (options, expected) in [
        (
            "",
            json!([
                "host-managed",
                "scsi",
                512,
                4096,
                5u64 << 30,
                1024,
                10,
                true
            ]),
        ),
        (
            "--size 100m --protocol ata --sector 4096",
            json!(["host-managed", "ata", 4096, 4096, 100 << 20, 20, 4, true]),
        ),
        (
            "--profile hm-smr --size 20TB",
            json!([
                "host-managed",
                "scsi",
                512,
                4096,
                20_000_000_000_000u64,
                74506,
                745,
                false
            ]),
        ),
        (
            "--profile ha-smr --size 1G",
            json!(["host-aware", "scsi", 512, 4096, 1 << 30, 4, 1, false]),
        ),
        (
            "--profile dm-smr --size 1M",
            json!(["drive-managed", "scsi", 512, 4096, 1 << 20, 0, 0, false]),
        ),
        (
            "--profile cmr --size 1M --sector 512",
            json!(["conventional", "scsi", 512, 512, 1 << 20, 0, 0, false]),
        ),
        (
            "--profile ssd --size 1M --protocol ata",
            json!(["conventional", "ata", 512, 4096, 1 << 20, 0, 0, false]),
        ),
    ] {
        folder.ok(&format!("emu create d {options}"));
        let drive = &folder.json("probe d")["drives"][0];
        assert_eq!(
            (&drive["path"], json!(keys.map(|key| &drive[key]))),
            (&json!("d"), expected),
            "{options}"
        );
    }
}

#[test]
fn probe_names_the_layer_that_hides_the_zones() {
    let folder = Folder::new();
    for (options, words) in [
        ("--profile dm-smr", "manages that itself"),
        (
            "--protocol ata --translator no-zones",
            "adapter hides the zones",
        ),
        (
            "--protocol ata --translator opaque",
            "passes no ATA commands",
        ),
    ] {
        folder.ok(&format!("emu create d {options}"));
        assert!(folder.ok("probe d").contains(words), "{options}");
    }
}

#[test]
fn what_is_no_drive_is_named_and_the_rest_still_probed() {
    let folder = Folder::with_drive("");
    folder.refused("probe missing", 1, "missing: no such file");
    folder.refused("probe 4k", 1, "not an emulator image");
    folder.refused("zones .", 1, "neither an sg node nor a disk");
    folder.refused("probe d --protocol ata", 1, "leave out --protocol");
    let found: serde_json::Value =
        serde_json::from_slice(&folder.run("probe 4k d --json", 1).stdout).unwrap();
    assert_eq!(
        (&found["drives"][0]["path"], &found["unusable"][0]["path"]),
        (&json!("d"), &json!("4k"))
    );
}

#[test]
fn an_impossible_drive_leaves_no_file() {
    let folder = Folder::new();
    for (options, words) in [
        ("--size 0", "size"),
        ("--size 1X", "not a size"),
        ("--size 2P", "1 PiB"),
        ("--size 10M", "no sequential zone"),
        ("--size 500T --zone-size 64K", "larger"),
        ("--zone-size 5000", "multiple of 4 KiB"),
        ("--tracks-per-band 1", "at least 2"),
        ("--profile cmr --zone-size 1M", "no zones"),
        ("--profile hm-smr --track-size 1M", "only the `ft` profile"),
        ("--translator opaque", "--protocol ata"),
    ] {
        folder.refused(&format!("emu create d {options}"), 2, words);
    }
    folder.refused("emu create no/such/folder", 1, "cannot create");
}

#[test]
fn faults_from_the_command_line_reach_later_commands() {
    let folder = Folder::with_drive("--profile hm-smr --protocol ata");
    folder.ok("emu fault d unreadable --lba 9");
    folder.refused("read d --lba 8 --blocks 2", 1, "medium error");
    folder.ok("emu fault d corrupt --lba 0");
    assert_eq!(
        folder.run("read d --lba 0 --blocks 1", 0).stdout,
        [0xFF; 512]
    );
    folder.ok("emu fault d offline --zone 3");
    folder.ok("emu fault d read-only --zone 4");
    assert_eq!(
        [3, 4].map(|zone| folder.zone(zone)["condition"].clone()),
        ["offline", "read-only"]
    );
    folder.ok("emu fault d timeout --write half-done");
    assert!(
        String::from_utf8_lossy(&folder.run("write d --lba 4096 --input 8k", 1).stderr)
            .contains("timed out")
    );
    assert_eq!(folder.zone(2)["write_pointer"], 4104);
    folder.ok("emu fault d dead");
    folder.refused("zones d", 1, "gone");
    folder.refused("emu fault d offline --zone 16", 2, "the last zone is 15");
    assert_eq!(folder.json("emu fault d clear"), json!({ "faults": [] }));
    folder.ok("write d --lba 4104 --input 8k");
}

#[test]
fn writes_go_wrong_no_other_way_than_the_command_line_says() {
    let folder = Folder::with_drive("--profile hm-smr");
    let first_byte = |lba: u64| {
        folder
            .run(&format!("read d --lba {lba} --blocks 1"), 0)
            .stdout[0]
    };
    folder.ok("emu fault d lose-write --count 2");
    for expected in [0, 0, 4] {
        folder.ok("write d --lba 0 --input 4k");
        assert_eq!(first_byte(0), expected);
    }
    folder.ok("emu fault d lose-write --keep-pointer");
    folder.ok("write d --lba 4096 --input 4k");
    assert_eq!(folder.zone(2)["write_pointer"], 4096);
    folder.ok("emu fault d misdirect-write --by -64");
    folder.ok("write d --lba 64 --input 8k");
    assert_eq!([first_byte(0), first_byte(64)], [8, 0]);
    for (fault, listed) in [
        (
            "corrupt-write --after 3",
            "after 3 more, 1 write(s) will be stored corrupted",
        ),
        ("deferred-error", "lost, with a deferred error"),
        (
            "link-error --done --count 4",
            "4 command(s) will meet a link error, done",
        ),
        ("slow --seconds 0.25", "250ms longer"),
        (
            "vanish --seconds 600 --lose-cache --silent",
            "loses its cache, and says nothing",
        ),
    ] {
        assert!(folder.ok(&format!("emu fault d {fault}")).contains(listed));
    }
    for (fault, words) in [
        ("lose-write --count 0", "at least 1"),
        ("misdirect-write", "--to"),
        ("misdirect-write --to 32768", "the last block is 32767"),
        ("slow --seconds nan", "a number of seconds"),
        ("slow --seconds 0", "above zero"),
    ] {
        folder.refused(&format!("emu fault d {fault}"), 2, words);
    }
}

#[test]
fn a_paced_drive_does_not_answer_at_once() {
    let folder = Folder::with_drive("--paced --time-scale 20");
    let start = std::time::Instant::now();
    folder.ok("read d --lba 8 --blocks 8");
    assert!(
        start.elapsed().as_millis() >= 20 * 4,
        "less than half a turn"
    );
    folder.refused("emu create d --time-scale 2", 2, "--paced");
    folder.refused(
        "emu create d --paced --time-scale 0",
        2,
        "from 0.001 to 1000",
    );
}
