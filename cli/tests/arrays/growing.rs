//! Adding, removing and replacing drives, served and at rest.
//!
//! These use three to seven small drives. They answer at once, but for one test on paced drives.

use serde_json::Value;
use shingle_emulator::Fault;

use crate::rig::{ALL, Rig, URI, eventually};

fn capacity(report: &Value) -> u64 {
    report["capacity_bytes"].as_u64().unwrap()
}

fn images(rig: &Rig, drives: &str) -> Vec<Vec<u8>> {
    drives.split(' ').map(|name| rig.read(name)).collect()
}

#[test]
fn drives_and_a_parity_are_added_at_rest_as_the_dry_run_says() {
    let rig = Rig::filled("log");
    rig.add_drives("e0 e1");
    let all = format!("{ALL} e0 e1");
    let (add, before) = (
        "array add --drive e0 --drive e1 --parity 2",
        images(&rig, &all),
    );
    let forecast = rig.json(&format!("{add} --dry-run {ALL}"));
    let text = rig.ok(&format!("shingle {add} --dry-run {ALL}"));
    assert!(
        text.contains("would grow from") && text.contains("would be moved"),
        "{text}"
    );
    assert!(
        forecast["bytes_to_move"].as_u64() >= Some(24 << 20),
        "{forecast}"
    );
    assert!(capacity(&forecast) > capacity(&rig.status(ALL)));
    assert!(images(&rig, &all) == before);

    let status = rig.json(&format!("{add} {ALL}"));
    assert_eq!(
        (capacity(&status), &status["parity"]),
        (capacity(&forecast), &2.into())
    );
    rig.compare_on("d0 d2 d4 e0 e1");
    let status = rig.json(&format!("array grow --parity 1 {all}"));
    assert!(capacity(&status) > capacity(&forecast));
    let created = rig.json(&format!("array create --yes {all}"));
    assert_eq!(capacity(&created), capacity(&status));
}

#[test]
fn a_served_array_of_paced_drives_grows_under_load() {
    let rig = Rig::blank("log");
    for name in ["p0", "p1", "p2", "p3", "p4"] {
        rig.add_drive(name, "48M --paced --time-scale 0.1");
    }
    let created = rig.json("array create p0 p1 p2");
    let server = rig.serve("p0 p1 p2");
    rig.write_random("data", 8 << 20, 1);
    rig.upload();
    let fio = rig.start(&mut rig.command(&format!(
        "fio --name=load --ioengine=nbd --uri={URI} --rw=randwrite --bs=16k --iodepth=8 \
         --offset=8M --size=4M --rate=4M --verify=crc32c --verify_state_save=0"
    )));
    let status = rig.json("array add --drive p3 --drive p4 p0");
    assert_eq!(fio.exit_code(), Some(0), "{}", rig.log());
    assert!(capacity(&status) > capacity(&created) * 3 / 2);
    let info = rig.ok(&format!("qemu-img info --output=json {URI}"));
    let info: Value = serde_json::from_str(&info).unwrap();
    assert_eq!(info["virtual-size"], capacity(&status));
    server.stop();

    let _server = rig.serve("--read-only p1 p2 p3 p4");
    rig.ok(&format!(
        "qemu-img dd -f raw -O raw bs=1M count=8 if={URI} of=back"
    ));
    assert!(rig.read("back") == rig.read("data"));
}

#[test]
fn a_drive_is_removed_only_if_the_volume_fits() {
    let rig = Rig::filled("log");
    rig.add_drives("e0");
    let size = capacity(&rig.status(ALL));
    rig.refuses(
        1,
        &format!("array remove --member 1 {ALL}"),
        "would not fit",
    );
    let server = rig.serve(ALL);
    assert_eq!(
        capacity(&rig.json("array add --keep-size --drive e0 d0")),
        size
    );
    let status = rig.json("array remove --member d1 d0");
    assert_eq!(
        (capacity(&status), &status["state"]),
        (size, &"clean".into())
    );
    // The drive is free, and is no longer the array's.
    rig.refuses(1, "array status d1", "no array found");
    rig.refuses(1, "array add --drive d1 d0", "--yes");
    rig.json("array add --yes --keep-size --drive d1 d0");
    server.stop();
    rig.json(&format!("array remove --member d3 {ALL} e0"));
    rig.compare_on("d0 d1 d2 e0");
}

#[test]
fn larger_replacements_grow_the_volume() {
    let rig = Rig::blank("log");
    let created = rig.json("array create d0 d1 d2");
    let server = rig.serve("d0 d1 d2");
    rig.fill(1);
    for slot in 0..3 {
        rig.add_drive(&format!("e{slot}"), "96M");
        let replace = format!("array replace --member {slot} --onto e{slot} d2");
        assert_eq!(
            capacity(&rig.json(&format!("{replace} --dry-run"))),
            capacity(&created)
        );
        assert_eq!(capacity(&rig.json(&replace)), capacity(&created));
    }
    assert!(capacity(&rig.json("array grow e0")) > 2 * capacity(&created));
    server.stop();
    rig.compare_on("e1 e2");
}

#[test]
fn each_change_resumes_after_a_power_cut() {
    let rig = Rig::filled("log");
    rig.add_drives("e0 e1");
    let cut = |line: &str| {
        let command = rig.start(&mut rig.command(&format!("shingle {line} --rate 1")));
        eventually("the move", || {
            rig.status("d0")["reshape"]["bytes"].as_u64() > Some(0)
        });
        drop(command);
    };
    for line in [
        "array add --keep-size --drive e0 d0 d1 d2 d3 d4",
        "array replace --member d1 --onto e1 d0 d1 d2 d3 d4 e0",
        "array remove --member d2 d0 e1 d2 d3 d4 e0",
    ] {
        cut(line);
        let status = rig.json(line);
        assert_eq!(
            (&status["state"], &status["reshaping"]),
            (&"clean".into(), &Value::Null)
        );
    }
    let drives = "d0 e1 d3 d4 e0 d1 d2";
    cut("array add --yes --keep-size --parity 2 --drive d1 --drive d2 d0 e1 d3 d4 e0");
    assert_eq!(rig.status(drives)["parity"], 1);
    rig.refuses(
        1,
        &format!("array status --check {drives}"),
        "still to be moved",
    );
    let server = rig.serve(drives);
    eventually("the second parity", || rig.status("d0")["parity"] == 2);
    server.stop();
    rig.compare_on("d3 d4 e0 d1 d2");
}

#[test]
fn a_move_outlives_its_client_and_shows_its_progress() {
    let rig = Rig::filled("log");
    rig.add_drives("e0 e1");
    let server = rig.serve(ALL);
    let client = rig.start(&mut rig.command("shingle array add --rate 1 --drive e0 d0"));
    eventually("the move", || {
        rig.status("d0")["reshape"]["bytes"].as_u64() > Some(0)
    });
    drop(client);
    let text = rig.ok("shingle array status d0");
    assert!(
        text.contains("\nChange ") && text.contains("\nMoving "),
        "{text}"
    );
    rig.refuses(1, "array add --drive e1 d0", "still moving");
    let status = rig.json("array add --rate 0 --drive e0 d0");
    assert_eq!(status["reshaping"], Value::Null);
    rig.refuses(1, "array add --yes --drive d3 d0", "member 3 already");
    rig.refuses(2, "array add --drive e1 --drive ./e1 d0", "same drive");
    rig.refuses(2, "array grow --parity 3 d0", "--parity");
    server.stop();
    rig.compare_on("d1 d2 d3 d4 e0");
}

#[test]
fn a_replacement_that_dies_costs_no_working_member_and_a_leaving_member_may_die() {
    let rig = Rig::filled("log");
    rig.add_drives("e0 e1");
    let server = rig.serve(ALL);
    for (onto, victim, code, survivor) in [("e0", "e0", 1, "d1"), ("e1", "d1", 0, "e1")] {
        let line = format!("shingle array replace --member 1 --onto {onto} d0");
        let client = rig.start(&mut rig.command(&format!("{line} --rate 1")));
        eventually("the move", || {
            rig.status("d0")["reshape"]["bytes"].as_u64() > Some(0)
        });
        rig.inject(victim, Some(Fault::Dead));
        rig.command("shingle array resume --rate 0 d0")
            .output()
            .unwrap();
        assert_eq!(client.exit_code(), Some(code), "{}", rig.log());
        let status = rig.status("d0");
        assert_eq!(status["state"], "clean");
        assert!(
            status["members"][1]["path"]
                .as_str()
                .unwrap()
                .ends_with(survivor),
            "{status}"
        );
    }
    server.stop();
    rig.compare_on("e1 d2 d3 d4");
}

#[test]
fn other_schemes_and_format_1_refuse_untouched() {
    for (scheme, flags) in [("ft-raid", ""), ("log", "--format 1")] {
        let rig = Rig::blank(scheme);
        rig.add_drives("new");
        rig.ok(&format!("shingle array create {flags} {ALL}"));
        let all = format!("{ALL} new");
        let before = images(&rig, &all);
        for command in ["add --drive new", "remove --member 1", "grow"] {
            rig.refuses(
                1,
                &format!("array {command} --yes {ALL}"),
                "`log` of format 3 or 4",
            );
        }
        assert!(images(&rig, &all) == before);
    }
}

#[test]
fn create_says_what_unequal_drives_cost_and_can_use_them() {
    let rig = Rig::blank("log");
    rig.add_drive("e0", "96M");
    rig.add_drive("e1", "96M");
    let drives = "d0 d1 d2 e0 e1";
    rig.refuses(
        0,
        &format!("array create {drives}"),
        "96 MiB of the larger ones stay unused",
    );
    let plain = capacity(&rig.status(drives));
    let grown = capacity(&rig.json(&format!("array grow --use-all {drives}")));
    let created = rig.json(&format!("array create --yes --use-all {drives}"));
    assert!(capacity(&created) > plain * 6 / 5, "{created}");
    assert_eq!(capacity(&created), grown);
    let line = format!("array create --yes --use-all --format 1 {drives}");
    rig.refuses(2, &line, "format 3");
    assert_eq!(
        rig.json("array create --yes d0 d1 d2")["advice"],
        serde_json::json!([])
    );
}

#[test]
fn create_advises_on_large_drives_and_on_few_conventional_zones() {
    let rig = Rig::blank("log");
    let drives = "e0 e1 e2 e3 e4";
    for name in drives.split(' ') {
        let shape = "--profile hm-smr --size 8TB --conventional 160";
        rig.ok(&format!("shingle emu create {name} {shape}"));
    }
    // The advice comes before the question, so nothing need be formatted.
    rig.write_random("data", 4096, 1);
    rig.ok("shingle write e0 --lba 0 --input data");
    rig.refuses(1, &format!("array create {drives}"), "--parity 2");
    rig.refuses(
        1,
        &format!("array create --format 1 {drives}"),
        "too few conventional zones",
    );
}
