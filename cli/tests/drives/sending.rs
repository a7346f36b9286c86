//! `raw`, the log of commands, and zone commands for a range.

use serde_json::{Value, json};

use crate::Folder;

const RESET_ZONE_2: &str = "94 04 0000000000001000 00000000 00 00";

#[test]
fn raw_moves_data_both_ways_and_decodes_the_sense() {
    let folder = Folder::with_drive("--profile hm-smr");
    let inquiry = folder.run("raw d 12 0 0 0 0x24 00 --read 1K", 0).stdout;
    assert_eq!((inquiry.len(), &inquiry[8..15]), (36, &b"SHINGLE"[..]));
    let write = "raw d 8A00 0000000000001000 00000008 0000 --input 4k";
    folder.ok(write);
    let read = folder.json("raw d 28 00 00001000 00 0001 00 --read 512");
    assert_eq!(
        (&read["command"], &read["data"]),
        (&json!("READ(10)"), &json!("04".repeat(512)))
    );
    folder.refused(&format!("{write} --yes"), 1, "5/21/04");
    let answer = folder.run(&format!("{write} --yes --json"), 1).stdout;
    let sense = &serde_json::from_slice::<Value>(&answer).unwrap()["sense"];
    assert_eq!(
        (&sense["asc"], &sense["information"]),
        (&json!(0x21), &json!(4104))
    );
}

#[test]
fn raw_shows_the_registers_of_an_ata_command() {
    let folder = Folder::with_drive("--protocol ata");
    let power = folder.json("raw d 85 06 20 0000 0000 000000000000 40 e5 00");
    assert_eq!(power["command"], "ATA CHECK POWER MODE");
    assert_eq!(power["ata"]["count"], 0xFF);
}

#[test]
fn raw_guards_whatever_may_change_a_drive() {
    let folder = Folder::with_drive("--profile hm-smr --protocol ata");
    folder.ok("write d --lba 4096 --input 4k");
    let over_ata = "85 07 00 0004 0000 000000100000 40 9f 00";
    for command in [RESET_ZONE_2, over_ata, "f1 00 00 00 00 00"] {
        folder.refused(&format!("raw d {command}"), 1, "--yes");
    }
    folder.ok(&format!("raw d {over_ata} --yes"));
    assert_eq!(folder.zone(2)["condition"], "empty");
    for (words, problem) in [
        ("12 00", "6 to 32 bytes"),
        ("12 00 00 00 024 00", "hexadecimal"),
        ("12 00 00 00 zz 00", "hexadecimal"),
        ("120000002400 --read 1T", "at most"),
        ("120000002400 --input missing", "cannot read"),
    ] {
        folder.refused(&format!("raw d {words}"), 2, problem);
    }
    for name in ["d", "e", "f"] {
        folder.ok(&format!(
            "emu create {name} --profile hm-smr --size 48M --zone-size 1M --conventional 4"
        ));
    }
    folder.ok("array create d e f");
    folder.refused(&format!("raw d {RESET_ZONE_2} --yes"), 1, "--force");
    folder.ok("raw d 000000000000");
}

#[test]
fn each_command_is_logged_by_name_with_its_bytes_outcome_and_time() {
    for (protocol, name) in [
        ("scsi", "d: REPORT ZONES [95 00 "),
        ("ata", "d: ATA REPORT ZONES EXT [85 "),
    ] {
        let folder = Folder::with_drive(&format!("--protocol {protocol}"));
        let log = |line: &str| String::from_utf8(folder.run(line, 0).stderr).unwrap();
        let traced = log(&format!("zones d -vvv --protocol {protocol}"));
        let line = traced
            .lines()
            .find(|line| line.contains(name))
            .expect(&traced);
        assert!(
            line.contains("]: good, ") && line.ends_with(" ms"),
            "{line}"
        );
        assert!(!traced.contains("unknown") && !log("zones d -vv").contains(name));
    }
}

#[test]
fn a_range_of_zones_is_checked_whole_before_any_is_changed() {
    let folder = Folder::with_drive("--profile hm-smr --max-open 3");
    let finished = folder.json("zone finish d --zone 3 --count 4");
    assert_eq!(
        finished["zones"][3],
        json!({ "index": 6, "condition": "full" })
    );
    folder.refused("zone reset d --zone 2 --count 3", 1, "2 zone(s)");
    folder.refused(
        "zone reset d --zone 1 --count 4 --yes",
        1,
        "zone 1 is conventional",
    );
    folder.refused(
        "zone reset d --zone 6 --count 11 --yes",
        1,
        "zone 16 is out of range",
    );
    folder.refused("zone reset d --all --count 2", 2, "--count");
    folder.ok("zone reset d --lba 8192 --count 2 --yes");
    let conditions: Vec<_> = (3..8)
        .map(|zone| folder.zone(zone)["condition"].clone())
        .collect();
    assert_eq!(conditions, ["full", "empty", "empty", "full", "empty"]);
    let message = folder.run("zone open d --zone 8 --count 5", 1).stderr;
    assert!(String::from_utf8_lossy(&message).contains("the 3 zone(s) before it were opened"));
}

#[test]
fn sequentializing_keeps_the_data_and_clears_the_mark() {
    for protocol in ["scsi", "ata"] {
        let folder = Folder::with_drive(&format!("--profile ha-smr --protocol {protocol}"));
        folder.ok("write d --lba 4160 --input 4k");
        assert_eq!(folder.zone(2)["non_sequential"], true);
        folder.ok("zone sequentialize d --zone 2");
        assert_eq!(folder.zone(2)["non_sequential"], false);
        assert_eq!(
            folder.run("read d --lba 4160 --blocks 8", 0).stdout,
            [4; 4096]
        );
    }
    let managed = Folder::with_drive("--profile hm-smr");
    managed.refused("zone sequentialize d --zone 2", 1, "host-aware");
}
