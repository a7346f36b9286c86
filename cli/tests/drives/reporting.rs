//! `zones` and `zone`.

use std::process::Stdio;

use serde_json::json;

use crate::Folder;

fn mixed() -> Folder {
    let folder = Folder::with_drive("--profile hm-smr --max-open 2");
    for line in [
        "zone finish d --zone 5",
        "write d --lba 8192 --input 8k",
        "zone close d --lba 8192",
        "write d --lba 4096 --input 4k",
        "zone open d --zone 3",
    ] {
        folder.ok(line);
    }
    folder
}

#[test]
fn zone_states_are_not_lost_between_commands() {
    let folder = mixed();
    let rows = [
        "index,type,condition,start,length,write_pointer,reset_advised,non_sequential",
        "1,conventional,not-write-pointer,2048,2048,,false,false",
        "2,sequential-required,implicit-open,4096,2048,4104,false,false",
        "3,sequential-required,explicit-open,6144,2048,6144,false,false",
        "4,sequential-required,closed,8192,2048,8208,false,false",
        "5,sequential-required,full,10240,2048,,false,false",
    ];
    assert_eq!(
        folder
            .ok("zones d --csv --start 2049 --count 5")
            .lines()
            .collect::<Vec<_>>(),
        rows
    );
    let keys = [
        "index",
        "type",
        "condition",
        "start",
        "length",
        "write_pointer",
    ];
    assert_eq!(
        json!(keys.map(|key| folder.zone(5)[key].clone())),
        json!([5, "sequential-required", "full", 10240, 2048, null])
    );
    assert!(folder.ok("zones d --map").contains("CC▁·▁█··········\n"));
    let summary = &folder.json("zones d --summary")["summary"];
    assert_eq!(
        (&summary["conditions"]["empty"], &summary["written_bytes"]),
        (&json!(10), &json!((1 << 20) + 12288))
    );
}

#[test]
fn a_filter_or_range_does_not_renumber_zones() {
    let folder = mixed();
    for (options, expected) in [
        ("--filter full", json!([5])),
        ("--filter open", json!([2, 3])),
        ("--filter conventional", json!([0, 1])),
        ("--filter empty --start 20480 --count 2", json!([10, 11])),
        ("--start 4095 --end 4096", json!([1, 2])),
        ("--filter offline", json!([])),
        ("--count 0", json!([])),
    ] {
        let zones = folder.json(&format!("zones d {options}"));
        let indexes: Vec<_> = zones["zones"]
            .as_array()
            .unwrap()
            .iter()
            .map(|zone| &zone["index"])
            .collect();
        assert_eq!(json!(indexes), expected, "{options}");
    }
}

#[test]
fn a_wrong_zone_is_refused_with_the_reason() {
    let folder = mixed();
    folder.refused("zones d --start 32768", 1, "last block is 32767");
    folder.refused("zones d --filter nonsense", 2, "possible values");
    folder.refused("zone reset d --zone 16", 1, "has 16 zones");
    folder.refused("zone reset d --zone 1", 1, "conventional");
    folder.refused("zone reset d --lba 4097 --yes", 1, "starts at 4096");
    folder.refused("zone reset d", 2, "required");
    folder.refused("zone reset d --all --zone 2", 2, "cannot be used");
    folder.ok("zone open d --zone 2");
    folder.refused("zone open d --zone 9", 1, "too many zones");
    folder.ok("emu create plain --profile cmr");
    folder.refused("zones plain", 1, "shows no zones");
}

#[test]
fn many_zones_fit_one_map_and_a_closed_pipe_ends_quietly() {
    let folder = Folder::new();
    folder.ok("emu create big --profile hm-smr --size 100000M --zone-size 1M");
    folder.ok("zone finish big --zone 99999");
    assert_eq!(
        folder.json("zones big --filter full")["zones"][0]["index"],
        99999
    );
    assert!(folder.ok("zones big --map").lines().count() < 24);
    for line in [
        "zones big",
        "zones big --json",
        "read big --lba 0 --blocks 999999",
    ] {
        let mut child = folder
            .command(line)
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        drop(child.stdout.take());
        let output = child.wait_with_output().unwrap();
        assert_eq!(
            (output.status.code(), output.stderr),
            (Some(0), vec![]),
            "{line}"
        );
    }
}

#[test]
fn probe_does_not_leave_out_the_cache_or_how_data_moves() {
    for (options, forced, data) in [
        ("", "", "scsi"),
        ("--protocol ata", "", "scsi"),
        ("--protocol ata", "--protocol ata", "ata"),
    ] {
        let folder = Folder::with_drive(options);
        let drive = &folder.json(&format!("probe d {forced}"))["drives"][0];
        let keys = ["data_protocol", "write_cache", "look_ahead"];
        assert_eq!(
            json!(keys.map(|key| &drive[key])),
            json!([data, true, true])
        );
        assert!(
            folder
                .ok("probe d")
                .contains("write cache on, look-ahead on")
        );
    }
}
