//! `array create`, `demo`, and finding arrays again.

use std::fs;

use crate::rig::{ALL, Rig, all_but};

#[test]
fn the_drives_decide_the_default_scheme() {
    for scheme in ["ft-raid", "log"] {
        let rig = Rig::blank(scheme);
        let created = rig.json(&format!("array create {ALL}"));
        let status = rig.status(ALL);
        assert_eq!(status["scheme"], scheme);
        assert_eq!(status["capacity_bytes"], created["capacity_bytes"]);
        assert_eq!(status["members"].as_array().unwrap().len(), 5);
    }
}

#[test]
fn a_refused_create_changes_no_byte() {
    let rig = Rig::filled("log");
    let before = rig.read("d0");
    for (code, options, words) in [
        (1, "", "--yes"),
        (1, "--yes --scheme ft-raid", "log"),
        (2, "--yes --scheme raid7", "ft-raid"),
        (2, "--yes --parity 3", "parit"),
        (2, "--yes --buffer 1M", "--buffer"),
        (2, "--yes ./d0", "same drive"),
        (1, "--yes absent", "absent"),
    ] {
        rig.refuses(code, &format!("array create {options} {ALL}"), words);
    }
    let server = rig.serve(ALL);
    rig.refuses(1, &format!("array create --yes {ALL}"), "in use");
    server.stop();
    assert!(rig.read("d0") == before);
}

#[test]
fn a_new_array_shows_nothing_of_the_old() {
    let rig = Rig::filled("log");
    rig.ok(&format!("shingle array create --yes --parity 2 {ALL}"));
    fs::write(rig.path("data"), [0; 512]).unwrap();
    rig.compare_on("d0 d1 d4");
}

#[test]
fn a_file_system_is_not_overwritten_unasked() {
    let rig = Rig::blank("log");
    rig.ok("mke2fs -q -t ext4 ext4 2M");
    rig.ok("shingle write d3 --lba 0 --input ext4 --yes");
    rig.refuses(1, &format!("array create {ALL}"), "d3");
    rig.ok(&format!("shingle array create --yes {ALL}"));
}

#[test]
fn a_scan_assembles_by_uuid_among_strangers() {
    let rig = Rig::filled("log");
    rig.add_drives("e0 e1 e2 e3 e4 e5 blank");
    rig.ok("shingle array create e0 e1 e2 e3 e4 e5");
    fs::rename(rig.path("d0"), rig.path("moved")).unwrap();
    assert_eq!(
        rig.json("array scan .")["arrays"].as_array().unwrap().len(),
        2
    );

    let uuid = rig.status(&all_but(0))["uuid"].as_str().unwrap().to_owned();
    let by_uuid = format!("--uuid {uuid} --scan .");
    let server = rig.serve(&format!("--wait 50 {by_uuid}"));
    rig.compare();
    assert_eq!(rig.status(&by_uuid)["state"], "clean");
    assert_eq!(
        rig.status("e0 e1 e2 e3 e4 e5")["pid"],
        serde_json::Value::Null
    );
    server.stop();
    let unknown = "array status --uuid 00000000-0000-4000-8000-000000000000 --scan .";
    rig.refuses(1, unknown, "UUID");
}

#[test]
fn stale_foreign_and_cloned_drives_are_named() {
    let rig = Rig::filled("log");
    rig.add_drives("e0 e1 e2");
    rig.ok("shingle array create e0 e1 e2");
    let server = rig.serve(&all_but(4));
    rig.fill(2);
    server.stop();

    let status = rig.status(&format!("{ALL} e1"));
    assert_eq!(status["state"], "degraded");
    let rejected = status["rejected"].as_array().unwrap();
    for (path, kind) in [("d4", "stale"), ("e1", "foreign")] {
        let named = rejected.iter().find(|drive| drive["path"] == path);
        assert_eq!(named.unwrap()["kind"], kind);
    }
    rig.compare_on(&format!("{ALL} e1"));
    fs::copy(rig.path("d1"), rig.path("clone")).unwrap();
    rig.refuses(1, &format!("serve --socket s {ALL} clone"), "d1 and clone");
}

#[test]
fn halves_that_ran_apart_are_never_mixed() {
    let rig = Rig::blank("log");
    rig.ok("shingle array create --parity 2 d0 d1 d2 d3");
    for (seed, half) in [(1, "d0 d1"), (2, "d2 d3")] {
        let server = rig.serve(half);
        rig.fill(seed);
        server.stop();
    }
    rig.refuses(1, "serve --socket s d0 d1 d2 d3", "two halves");
    rig.ok("shingle array rebuild --yes --onto d0 d2 d3");
    rig.compare_on("d0 d2");
}

#[test]
fn the_demo_measures_each_scheme_below_the_baseline() {
    let demo = Rig::blank("log").json("demo");
    let amplification = |scheme: &str| {
        let mut results = demo["results"].as_array().unwrap().iter();
        let result = results.find(|result| result["scheme"] == scheme).unwrap();
        result["write_amplification"].as_f64().unwrap()
    };
    for scheme in ["ft-raid", "ft-pack", "log"] {
        assert!((1.25..amplification("smr-raid5")).contains(&amplification(scheme)));
    }
}

#[test]
fn a_protocol_that_does_not_suit_a_drive_makes_no_member_stale() {
    let rig = Rig::blank("log");
    let shape = "--profile hm-smr --size 48M --zone-size 1M --conventional 4 --protocol ata";
    rig.ok(&format!(
        "shingle emu create d4 {shape} --translator no-zones"
    ));
    let create = format!("array create --timeout 5 {ALL}");
    rig.refuses(1, &format!("{create} --protocol scsi"), "only over ATA");
    let uuid = rig.json(&create)["uuid"].as_str().unwrap().to_owned();
    for drives in [ALL.into(), format!("--uuid {uuid} --scan .")] {
        for command in [
            "array scrub",
            "array rebuild",
            "array fail --member 1",
            "serve --socket s",
        ] {
            for protocol in ["scsi", "ata"] {
                let line = format!("{command} --timeout 5 --protocol {protocol} {drives}");
                rig.refuses(1, &line, "leave out --protocol");
            }
        }
    }
    assert_eq!(rig.status(&format!("--timeout 5 {ALL}"))["state"], "clean");
    let found = rig.json("array scan --protocol ata --timeout 5 .");
    assert_eq!(found["arrays"][0]["drives"].as_array().unwrap().len(), 5);
}
