//! `serve --salvage`, `array repair` and `array dump`, on five instant emulated drives.

use serde_json::Value;
use shingle_emulator::Fault;
use zbc_sys::Lba;

use crate::rig::{ALL, Rig, URI, all_but};

/// The rig's drives have four conventional zones of 1 MiB, and sectors of 512 bytes.
const SECTORS_IN_ZONE: u64 = 2048;

/// Zeroes the head of each drive, and its second superblock.
fn wipe(rig: &Rig) {
    std::fs::write(rig.path("head"), vec![0; 1 << 20]).unwrap();
    std::fs::write(rig.path("block"), [0; 4096]).unwrap();
    for drive in ALL.split(' ') {
        for (lba, input) in [(0, "head"), (4 * SECTORS_IN_ZONE - 8, "block")] {
            rig.ok(&format!(
                "shingle write {drive} --lba {lba} --input {input} --force --yes"
            ));
        }
    }
}

fn images(rig: &Rig) -> Vec<Vec<u8>> {
    ALL.split(' ').map(|drive| rig.read(drive)).collect()
}

#[test]
fn a_wiped_array_is_shown_and_then_repaired_without_a_drive() {
    let (rig, drives) = (Rig::filled("log"), all_but(3));
    wipe(&rig);
    let before = images(&rig);
    rig.refuses(1, &format!("serve --socket s {drives}"), "array repair");
    rig.refuses(1, &format!("array dump {drives}"), "--search");
    rig.refuses(1, &format!("array repair {drives}"), "Add --yes");
    let server = rig.serve(&format!("--salvage {drives}"));
    rig.compare();
    server.stop();
    assert!(images(&rig) == before);

    let report = rig.json(&format!("array repair --yes {drives}"));
    assert_eq!(report["repaired"], true);
    assert_eq!(report["members"][3], Value::Null);
    assert_eq!(rig.status(&drives)["state"], "degraded");
    rig.compare_on(&drives);
    let again = rig.ok(&format!("shingle array repair {drives}"));
    assert!(again.contains("Nothing to repair"), "{again}");
}

#[test]
fn a_member_that_missed_a_write_stands_in_for_a_dead_one() {
    let rig = Rig::filled("log");
    let server = rig.serve(&all_but(2));
    rig.upload();
    server.stop();
    let server = rig.serve(&all_but(2));
    rig.refuses(1, &format!("array repair --yes {ALL}"), "in use");
    server.stop();
    rig.refuses(1, &format!("serve --socket s {}", all_but(4)), "--salvage");
    // All the data was written again without member 2, so its old copies must not be served.
    let server = rig.serve(&format!("--salvage {}", all_but(4)));
    let mut compare = rig.command(&format!("qemu-img compare -f raw -F raw data {URI}"));
    assert_eq!(compare.output().unwrap().status.code(), Some(4));
    assert!(
        rig.log().contains("d2 is a stale member 2"),
        "{}",
        rig.log()
    );
    server.stop();

    let rig = Rig::filled("log");
    let server = rig.serve(&all_but(2));
    let mut zero = rig.command(&format!("qemu-io -f raw {URI} -c"));
    assert!(zero.arg("write -P 0 100M 4k").status().unwrap().success());
    server.stop();
    let server = rig.serve(&format!("--salvage {}", all_but(4)));
    let mut copy = rig.command(&format!(
        "qemu-img dd -f raw bs=1M count=24 if={URI} of=copy"
    ));
    assert!(copy.status().unwrap().success() && rig.read("copy") == rig.read("data"));
    server.stop();
}

#[test]
fn a_leaf_that_the_dump_shows_is_rebuilt_once_it_is_unreadable() {
    let rig = Rig::filled("log");
    let log = || rig.json(&format!("array dump --extents {ALL}"))["log"].clone();
    let (before, number) = (log(), |value: &Value| value.as_u64().unwrap());
    let at = &before["leaves"][0]["at"];
    let mut segments = before["segments"].as_array().unwrap().iter();
    let home = segments.find(|it| it["id"] == at["segment"]).unwrap();
    for zone in home["columns"].as_array().unwrap() {
        let lba = Lba((number(&zone["number"]) + 1) * SECTORS_IN_ZONE + 8 * number(&at["row"]));
        let fault = Fault::Unreadable { lba, blocks: 8 };
        rig.inject(&format!("d{}", zone["slot"]), Some(fault));
    }
    assert_eq!(log()["leaves"][0]["extent_count"], Value::Null);
    let said = rig.ok(&format!("shingle array repair --yes {ALL}"));
    assert!(said.contains("1 of the map's leaves"), "{said}");
    assert_eq!(
        log()["leaves"][0]["extents"],
        before["leaves"][0]["extents"]
    );
    rig.compare_on(ALL);
}

#[test]
fn another_scheme_is_dumped_but_neither_salvaged_nor_repaired() {
    let rig = Rig::new("ft-raid");
    let before = images(&rig);
    for command in ["serve --salvage --socket s", "array repair --yes"] {
        rig.refuses(
            1,
            &format!("{command} d0 d1 d2"),
            "Only `log` of format 3 or 4",
        );
    }
    assert_eq!(
        rig.json("array dump d0 d1 d2")["array"]["scheme"],
        "ft-raid"
    );
    assert!(images(&rig) == before);
}
