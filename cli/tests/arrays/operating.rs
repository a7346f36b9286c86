//! The bad day: failures, rebuilds and scrubs, on served arrays and on arrays at rest.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use serde_json::{Value, json};
use shingle_emulator::Fault;

use crate::rig::{ALL, Rig, URI, all_but, eventually, for_both_schemes};

for_both_schemes!(
    an_offline_rebuild_restores_redundancy,
    a_served_array_is_failed_rebuilt_and_scrubbed_by_its_drive_names,
    a_hot_spare_replaces_a_drive_that_dies_under_load,
    a_killed_rebuild_resumes,
    a_rebuilds_percentage_counts_the_work_there_is,
    a_scrub_goes_on_after_a_restart_and_is_remembered,
    a_scrub_repairs_bad_sectors_and_drops_no_drive,
    too_many_losses_fail_cleanly_and_the_drives_can_return,
);

fn an_offline_rebuild_restores_redundancy(scheme: &'static str) {
    let rig = Rig::filled(scheme);
    rig.add_drives("new");
    rig.refuses(1, &format!("array rebuild --onto new {ALL}"), "no member");
    rig.refuses(1, "array rebuild --yes --onto d0 d1 d2 d3", "up to date");
    let status = rig.json(&format!("array rebuild --onto new {}", all_but(2)));
    assert_eq!(status["state"], "clean");
    rig.compare_on("d1 new d3 d4");
}

fn a_served_array_is_failed_rebuilt_and_scrubbed_by_its_drive_names(scheme: &'static str) {
    let rig = Rig::filled(scheme);
    let server = rig.serve(ALL);
    let serial = rig.status(ALL)["members"][3]["serial"].clone();
    let status = rig.json(&format!(
        "array fail --member {} {ALL}",
        serial.as_str().unwrap()
    ));
    assert_eq!(status["members"][3]["state"], "failed");
    rig.refuses(1, &format!("array fail --member d0 {ALL}"), "redundancy");
    rig.refuses(2, &format!("array fail --member 9 {ALL}"), "no member");
    let text = rig.ok(&format!("shingle array status {ALL}"));
    assert!(
        text.contains("degraded") && text.contains("rebuild --onto"),
        "{text}"
    );
    let metrics = rig.ok(&format!("shingle array status --prometheus {ALL}"));
    assert!(metrics.contains("state=\"degraded\"} 1\n"), "{metrics}");
    rig.fill(2);

    rig.refuses(1, &format!("array rebuild --onto d3 {ALL}"), "--yes");
    let slow = format!("shingle array rebuild --yes --rate 1 --onto d3 {ALL}");
    let client = rig.start(&mut rig.command(&slow));
    eventually("the rebuild", || rig.status(ALL)["rebuild"].is_object());
    drop(client);
    rig.fill(3);
    assert_eq!(rig.status(ALL)["members"][3]["state"], "rebuilding");
    assert_eq!(
        rig.json(&format!("array rebuild --rate 0 {ALL}"))["state"],
        "clean"
    );
    assert_eq!(rig.json(&format!("array scrub {ALL}"))["errors_found"], 0);
    server.stop();
    rig.compare_on(&all_but(0));
}

#[test]
fn a_rebuild_that_ends_just_before_the_server_is_not_called_stopped() {
    let rig = Rig::filled("log");
    rig.add_drives("new");
    let server = rig.serve(&all_but(3));
    let first = rig.start(&mut rig.command("shingle array rebuild --rate 1 --onto new d0"));
    eventually("the rebuild", || rig.status("d0")["rebuild"].is_object());
    // By then the server's upkeep follows the rebuild too.
    std::thread::sleep(Duration::from_secs(1));
    let second = rig.start(&mut rig.command("shingle array rebuild --rate 0 d0"));
    assert_eq!(first.exit_code(), Some(0));
    server.stop();
    second.exit_code();
    assert!(!rig.log().contains("was stopped"), "{}", rig.log());
}

fn a_hot_spare_replaces_a_drive_that_dies_under_load(scheme: &'static str) {
    let rig = Rig::filled(scheme);
    rig.add_drives("spare");
    let server = rig.serve(&format!("--hot-spare spare {ALL}"));
    assert_eq!(rig.status(ALL)["hot_spares"][0], "spare");
    let mut fio = rig.start(&mut rig.command(&format!(
        "fio --name=load --ioengine=nbd --uri={URI} --rw=randwrite --bs=16k --iodepth=8 \
         --size=24M --rate=12M --verify=crc32c --verify_state_save=0"
    )));
    eventually("the load", || {
        rig.status(ALL)["user_bytes_written"].as_u64() > Some(25 << 20) || !fio.is_running()
    });
    rig.inject("d1", Some(Fault::Dead));
    assert_eq!(fio.exit_code(), Some(0), "{}", rig.log());
    rig.fill(2);
    eventually("the spare", || {
        let member = &rig.status(ALL)["members"][1];
        member["path"] == "spare" && member["state"] == "active"
    });
    server.stop();

    let server = rig.serve(&format!("--hot-spare spare {ALL}"));
    assert_eq!(rig.status(ALL)["state"], "clean");
    server.stop();
    let _server = rig.serve("--hot-spare d1 spare d2 d3 d4");
    rig.compare();
}

fn a_killed_rebuild_resumes(scheme: &'static str) {
    let rig = Rig::filled(scheme);
    rig.add_drives("new");
    let (rest, drives) = (all_but(0), "new d1 d2 d3 d4");
    let slow = format!("shingle array rebuild --rate 1 --onto new {rest}");
    let rebuild = rig.start(&mut rig.command(&slow));
    eventually("the rebuild", || rig.status(&rest)["rebuild"].is_object());
    drop(rebuild);
    assert_eq!(rig.status(drives)["members"][0]["state"], "rebuilding");

    let server = rig.serve(&format!("--rebuild-rate 1 {drives}"));
    eventually("progress", || {
        rig.status(drives)["rebuild"]["bytes"].as_u64() > Some(0)
    });
    server.stop();
    assert!(rig.status(drives)["members"][0]["rebuilt"].as_f64() > Some(0.0));
    assert_eq!(
        rig.json(&format!("array rebuild --onto new {rest}"))["state"],
        "clean"
    );
    rig.compare_on("new d1 d2 d3");
}

fn a_rebuilds_percentage_counts_the_work_there_is(scheme: &'static str) {
    let rig = Rig::filled(scheme);
    rig.add_drives("new");
    let _server = rig.serve(&all_but(1));
    // There are 6 MiB to write, in a mostly empty volume. That takes three seconds, so a loaded
    // machine still sees the end of it.
    let link = fs::read_dir(rig.path("run")).unwrap().next().unwrap();
    let mut stream = UnixStream::connect(link.unwrap().path()).unwrap();
    let rebuild = json!({ "onto": rig.path("new"), "confirmed": false, "rate": 2 << 20 });
    writeln!(stream, "{}", json!({ "rebuild": rebuild })).unwrap();
    let mut lines = String::new();
    stream.read_to_string(&mut lines).unwrap();
    let events = lines
        .lines()
        .map(|line| serde_json::from_str::<Value>(line).unwrap());
    let fractions: Vec<_> = events
        .filter_map(|it| it["progress"]["fraction"].as_f64())
        .collect();
    assert!(
        fractions[0] < 0.5 && fractions.iter().any(|&it| it >= 0.6),
        "{fractions:?}"
    );
}

fn a_scrub_goes_on_after_a_restart_and_is_remembered(scheme: &'static str) {
    let rig = Rig::filled(scheme);
    let take_a_step = |flags: &str| {
        let server = rig.serve(ALL);
        let line = format!("shingle array scrub {flags} --rate 1 d0");
        let client = rig.start(&mut rig.command(&line));
        eventually("the scrub", || {
            rig.status("d0")["scrub"]["bytes"].as_u64() > Some(0)
        });
        server.stop();
        assert_eq!(client.exit_code(), Some(1));
        rig.status(ALL)["scrub_paused_at"].as_f64().unwrap()
    };
    let (first, second) = (take_a_step(""), take_a_step(""));
    assert!(
        second > first && take_a_step("--restart") < second,
        "{first} {second}"
    );
    assert!(rig.status(ALL)["last_scrub"].is_null());
    rig.ok(&format!("shingle array scrub {ALL}"));
    assert_eq!(rig.status(ALL)["last_scrub"]["errors_found"], 0);
    assert!(
        rig.ok(&format!("shingle array status {ALL}"))
            .contains("\nScrubbed 20")
    );
}

#[test]
fn two_lost_members_are_rebuilt_by_one_command() {
    let rig = Rig::blank("log");
    rig.add_drives("e0 e1 e2");
    rig.add_drive("tiny", "24M");
    rig.ok(&format!("shingle array create --parity 2 {ALL}"));
    let server = rig.serve("d0 d2 d4");
    rig.fill(1);
    let before = rig.read("e0");
    rig.refuses(1, "array rebuild --onto e0 --onto tiny d0", "tiny");
    rig.refuses(
        1,
        "array rebuild --onto e0 --onto e1 --onto e2 d0",
        "more new drives",
    );
    assert!(rig.read("e0") == before);
    assert_eq!(
        rig.json("array rebuild --onto e0 --onto e1 d0")["state"],
        "clean"
    );
    server.stop();
    let status = rig.json("array rebuild --yes --onto d1 --onto d3 e0 e1 d4");
    assert_eq!(status["state"], "clean");
    rig.compare_on("d1 d3 e0");
}

/// Makes the sector unreadable in which some of the volume's data lies, and returns its drive.
pub fn spoil_a_sector(rig: &Rig) -> &'static str {
    let wanted = &rig.read("data")[5 << 20..][..512];
    let found = ALL.split(' ').find_map(|drive| {
        let blocks = rig.json(&format!("probe {drive}"))["drives"][0]["capacity_bytes"].as_u64();
        let read = format!("shingle read {drive} --lba 0 --blocks {}", blocks? / 512);
        let content = rig.command(&read).output().unwrap().stdout;
        Some((
            drive,
            content.chunks(512).position(|it| it == wanted)? as u64,
        ))
    });
    let (drive, lba) = found.unwrap();
    rig.inject(
        drive,
        Some(Fault::Unreadable {
            lba: zbc_sys::Lba(lba),
            blocks: 1,
        }),
    );
    drive
}

fn a_scrub_repairs_bad_sectors_and_drops_no_drive(scheme: &'static str) {
    let rig = Rig::filled(scheme);
    let spoilt = spoil_a_sector(&rig);
    let scrub = rig.json(&format!("array scrub {ALL}"));
    assert!(scrub["errors_found"].as_u64() > Some(0), "{scrub}");
    assert_eq!(scrub["errors_found"], scrub["errors_repaired"]);
    assert_eq!(rig.json(&format!("array scrub {ALL}"))["errors_found"], 0);
    assert_eq!(rig.status(ALL)["state"], "clean");
    rig.compare_on(&all_but(usize::from(spoilt == "d0")));
}

#[test]
fn a_scrub_names_what_it_cannot_repair() {
    let rig = Rig::filled("log");
    let rest = all_but(usize::from(spoil_a_sector(&rig) == "d0"));
    let scrub = format!("shingle array scrub --json {rest}");
    let output = rig.command(&scrub).output().unwrap();
    assert_eq!(output.status.code(), Some(1), "{output:?}");
    let findings: Value = serde_json::from_slice(&output.stdout).unwrap();
    let covers = |range: &Value| {
        let offset = range["offset"].as_u64().unwrap();
        (offset..offset + range["length"].as_u64().unwrap()).contains(&(5 << 20))
    };
    let ranges = findings["suspect_ranges"].as_array().unwrap();
    assert!(ranges.iter().any(covers), "{findings}");
}

fn too_many_losses_fail_cleanly_and_the_drives_can_return(scheme: &'static str) {
    let rig = Rig::filled(scheme);
    assert_eq!(rig.status("d0 d1 d2")["state"], "failed");
    rig.refuses(1, "serve --socket s d0 d1 d2", "lost more members");
    let server = rig.serve(ALL);
    rig.inject("d0", Some(Fault::Dead));
    rig.inject("d1", Some(Fault::Dead));
    let copy = format!("qemu-img convert -f raw -O raw {URI} copy");
    assert!(!rig.command(&copy).output().unwrap().status.success());
    assert_eq!(rig.status(ALL)["state"], "failed");
    server.terminate();
    rig.inject("d0", None);
    rig.inject("d1", None);
    rig.compare_on(ALL);
}

#[test]
fn nonsense_on_the_control_socket_harms_nothing() {
    let rig = Rig::new("log");
    let server = rig.serve(ALL);
    let link = fs::read_dir(rig.path("run")).unwrap().next().unwrap();
    let connect = || UnixStream::connect(link.as_ref().unwrap().path()).unwrap();
    let (_silent, mut rude, mut answer) = (connect(), connect(), String::new());
    rude.write_all(b"{\"format\": true}\n").unwrap();
    rude.read_to_string(&mut answer).unwrap();
    assert!(answer.contains("did not understand"), "{answer}");
    assert_eq!(rig.status("d3")["state"], "clean");
    server.stop();
}
