//! Bad sectors, wiped drives and full disks: what is kept, and how a loss is told.
//!
//! These use four or five small drives that answer at once.

use std::fs;
use std::io::Write;

use shingle_emulator::Fault;
use zbc_sys::Lba;

use crate::rig::{ALL, Rig, URI, all_but, eventually, for_both_schemes};

for_both_schemes!(
    a_working_drive_is_replaced_without_loss_beside_unnoticed_bad_sectors,
    a_rebuild_that_loses_data_says_so_until_it_is_overwritten,
    zeroing_what_is_lost_asks_first_and_spares_every_block_that_reads,
);

/// Makes 32 KiB unreadable in each MiB of a drive after the metadata.
fn pepper(rig: &Rig, drive: &str) {
    for mebibyte in 4..40 {
        let (lba, blocks) = (Lba(mebibyte * 2048 + 800), 64);
        rig.inject(drive, Some(Fault::Unreadable { lba, blocks }));
    }
}

fn a_working_drive_is_replaced_without_loss_beside_unnoticed_bad_sectors(scheme: &'static str) {
    let rig = Rig::filled(scheme);
    rig.add_drives("new");
    pepper(&rig, "d2");
    let server = rig.serve(ALL);
    let status = rig.json(&format!("array replace --member d1 --onto new {ALL}"));
    assert_eq!(status["state"], "clean");
    let text = rig.ok(&format!("shingle array status {ALL}"));
    assert!(
        text.contains("d1 is not in use") && text.contains("/new d2"),
        "{text}"
    );
    server.stop();
    rig.compare_on("d0 new d2 d3 d4");

    let serial = &status["members"][1]["serial"];
    assert_eq!(rig.status(ALL)["members"][1]["serial"], *serial);
    let text = rig.ok(&format!("shingle array status {ALL}"));
    assert!(text.contains("Member 1 is new now"), "{text}");
}

fn a_rebuild_that_loses_data_says_so_until_it_is_overwritten(scheme: &'static str) {
    let rig = Rig::filled(scheme);
    rig.add_drives("new newer");
    pepper(&rig, "d2");
    rig.refuses(
        1,
        &format!("array rebuild --onto new {}", all_but(1)),
        "are lost",
    );
    let drives = "d0 new d2 d3 d4";
    assert_ne!(
        rig.status(drives)["lost_ranges"][0]["length"],
        serde_json::Value::Null
    );
    assert!(
        rig.ok(&format!("shingle array status {drives}"))
            .contains("\nLost ")
    );
    rig.refuses(1, &format!("array status --check {drives}"), "are lost");
    let lost_bytes = || {
        let metrics = rig.ok(&format!("shingle array status --prometheus {drives}"));
        let line = metrics
            .lines()
            .find(|it| it.starts_with("shingle_array_lost_bytes"));
        line.unwrap()
            .rsplit(' ')
            .next()
            .unwrap()
            .parse::<u64>()
            .unwrap()
    };
    assert!(lost_bytes() > 0);

    let server = rig.serve(&format!("{} {drives}", rig.recorder()));
    rig.await_event("data-lost");
    rig.refuses(1, "array scrub d0", "are lost");
    rig.refuses(1, "array replace --member 2 --onto newer d0", "are lost");
    let size = rig.status("d0")["capacity_bytes"].as_u64().unwrap();
    let zero = format!("write -z -u 0 {size}");
    let mut qemu = rig.command(&format!("qemu-io -f raw {URI} -c"));
    assert!(qemu.arg(zero).output().unwrap().status.success());
    rig.fill(2);
    eventually("the ranges to go", || lost_bytes() == 0);
    rig.compare();
    server.stop();
}

fn zeroing_what_is_lost_asks_first_and_spares_every_block_that_reads(scheme: &'static str) {
    let rig = Rig::filled(scheme);
    rig.add_drives("new");
    pepper(&rig, "d2");
    rig.refuses(
        1,
        &format!("array rebuild --onto new {}", all_but(1)),
        "array lost",
    );
    let drives = "d0 new d2 d3 d4";
    assert!(
        rig.ok(&format!("shingle array status {drives}"))
            .contains("State    DATA LOST")
    );
    let ranges = rig.status(drives)["lost_ranges"]
        .as_array()
        .unwrap()
        .clone();
    let field = |range: &serde_json::Value, key: &str| range[key].as_u64().unwrap() as usize;
    let lost: usize = ranges.iter().map(|it| field(it, "length")).sum();
    assert_eq!(
        rig.json(&format!("array lost {drives}"))["unknown_bytes"],
        lost
    );
    rig.refuses(
        2,
        &format!("array lost --mount /proc {drives}"),
        "no file system of a block device",
    );
    rig.refuses(1, &format!("array lost --zero {drives}"), "--yes");
    rig.refuses(1, "array lost --zero --yes d0 new d2 d3", "put it back");

    let server = rig.serve(drives);
    assert_eq!(rig.json("array lost --zero --yes d0")["zeroed_bytes"], lost);
    drop(server);
    let mut data = rig.read("data");
    for range in &ranges {
        let end = data
            .len()
            .min(field(range, "offset") + field(range, "length"));
        data[field(range, "offset").min(end)..end].fill(0);
    }
    fs::write(rig.path("data"), data).unwrap();
    rig.compare_on(drives);
    assert_eq!(
        rig.ok(&format!("shingle array lost {drives}")),
        "Nothing is lost.\n"
    );
}

#[test]
fn flushed_writes_that_cannot_be_found_fail_the_check_until_they_are_acknowledged() {
    let rig = Rig::new("log");
    rig.add_drives("new");
    let server = rig.serve(ALL);
    let qemu = |command: &str| {
        let mut qemu = rig.command(&format!("qemu-io -f raw {URI} -c"));
        qemu.arg(command).output().unwrap().status.success()
    };
    assert!((0..4).all(|block| qemu(&format!("write -P 1 {}k 4k", 4 * block))));
    drop(server);
    // One copy of the flushed blocks is gone, and the other has lost its second header.
    let dump = rig.json(&format!("array dump {ALL}"));
    let mut segments = dump["log"]["segments"].as_array().unwrap().iter();
    let columns = &segments.find(|it| it["kind"] == "sync").unwrap()["columns"];
    let number = |column: usize, key: &str| columns[column][key].as_u64().unwrap();
    let (lba, blocks) = (Lba((number(1, "number") + 1) * 2048 + 16), 8);
    let drive = format!("d{}", number(1, "slot"));
    rig.inject(&drive, Some(Fault::Unreadable { lba, blocks }));
    let rest = all_but(number(0, "slot") as usize);
    rig.refuses(1, &format!("array rebuild --onto new {rest}"), "are lost");

    let drives = format!("new {rest}");
    let check = format!("array status --check {drives}");
    rig.refuses(1, &check, "array acknowledge");
    let server = rig.serve(&drives);
    assert_eq!(rig.status("new")["may_miss_writes"], true);
    assert!(qemu("read -P 1 8k 8k") && !qemu("read 4k 4k"));
    rig.ok("shingle array acknowledge new");
    assert!(qemu("read -P 1 0 4k") && qemu("read -P 0 4k 4k"));
    rig.ok("shingle array scrub new");
    server.stop();
    rig.ok(&format!("shingle {check}"));
}

#[test]
fn wiping_the_first_mebibyte_of_every_drive_loses_nothing() {
    let rig = Rig::blank("log");
    let drives = "e0 e1 e2 e3 e4";
    for name in drives.split(' ') {
        let shape = "--profile hm-smr --size 256M --zone-size 4M --conventional 12";
        rig.ok(&format!("shingle emu create {name} {shape}"));
    }
    rig.ok(&format!("shingle array create {drives}"));
    let server = rig.serve(drives);
    rig.fill(1);
    server.stop();
    fs::write(rig.path("zeros"), vec![0; 1 << 20]).unwrap();
    for name in drives.split(' ') {
        rig.ok(&format!(
            "shingle write {name} --lba 0 --input zeros --force --yes"
        ));
    }
    let server = rig.serve(drives);
    rig.ok("shingle array scrub e0");
    rig.compare();
    server.stop();
}

#[test]
fn a_drive_that_piles_up_errors_is_logged_and_replaced_while_it_works() {
    let rig = Rig::filled("log");
    rig.add_drives("spare");
    let server = rig.serve(&format!("{} --hot-spare spare {ALL}", rig.recorder()));
    let (lba, blocks) = (Lba(4 * 2048), 44 * 2048);
    rig.inject("d2", Some(Fault::Unreadable { lba, blocks }));
    rig.compare();
    assert_eq!(rig.await_event("member-ailing")[3..5], ["2", "d2"]);
    rig.await_event("reshape-finished");
    assert!(rig.log().contains("member 2 (d2"), "{}", rig.log());
    assert_eq!(rig.status("d0")["members"][2]["path"], "spare");
    server.stop();
    rig.compare_on("d0 spare d3 d4");
}

#[test]
fn a_hot_spare_that_is_too_small_is_given_up_at_the_start() {
    let rig = Rig::new("log");
    rig.add_drive("tiny", "24M");
    let _server = rig.serve(&format!("{} --hot-spare tiny {ALL}", rig.recorder()));
    assert_eq!(rig.await_event("spare-unusable")[4], "tiny");
    assert!(rig.log().contains("tiny"), "{}", rig.log());
    assert_eq!(rig.status(ALL)["hot_spares"], serde_json::json!([]));
    rig.refuses(1, "array status --check d0", "another hot spare");
}

#[test]
fn a_full_disk_under_the_images_makes_no_member_stale() {
    let rig = Rig::blank("log");
    fs::create_dir(rig.path("mount")).unwrap();
    // The small file system lasts as long as this process, and is reached through its directory.
    let hold = "mount -t tmpfs -o size=40M none mount && cd mount && ln -s /proc/$$/cwd ../small";
    rig.script("hold", &format!("{hold} && exec sleep 600"));
    let mut holder = rig.start(&mut rig.command("unshare -rm ./hold"));
    eventually("the tmpfs", || {
        rig.path("small").exists() || !holder.is_running()
    });
    if !holder.is_running() {
        let reason = "SKIPPED: a_full_disk_under_the_images needs `unshare -rm`";
        return writeln!(std::io::stderr(), "{reason}: {}", rig.log()).unwrap();
    }
    let drives = "small/d0 small/d1 small/d2 small/d3";
    // Which drives meet the limit first depends on the filler.
    for filler in [20_000, 20_300, 20_600] {
        for name in drives.split(' ') {
            let _ = fs::remove_file(rig.path(name));
            rig.add_drives(name);
        }
        rig.ok(&format!("shingle array create {drives}"));
        fs::write(rig.path("small/filler"), vec![0; filler << 10]).unwrap();
        let server = rig.serve(drives);
        rig.write_random("data", 24 << 20, 1);
        let upload = format!("qemu-img convert -n -t writeback -f raw -O raw data {URI}");
        assert!(!rig.command(&upload).output().unwrap().status.success());
        server.terminate();
        fs::remove_file(rig.path("small/filler")).unwrap();
        let state = rig.status(drives)["state"].clone();
        assert!(
            state == "dirty" || state == "clean",
            "{state}\n{}",
            rig.log()
        );
    }
}
