//! Starting and running with nobody watching.

use crate::operating::spoil_a_sector;
use crate::rig::{ALL, Rig, URI, eventually, for_both_schemes};

for_both_schemes!(
    an_alarm_outlives_a_crash_until_a_scrub,
    a_member_of_another_array_is_no_spare_until_it_is_wiped
);

fn an_alarm_outlives_a_crash_until_a_scrub(scheme: &'static str) {
    let rig = Rig::filled(scheme);
    rig.ok(&format!("shingle array scrub {ALL}"));
    spoil_a_sector(&rig);
    let server = rig.serve(ALL);
    rig.compare();
    // A copy shows what a crash would leave.
    rig.ok("mkdir copy");
    eventually("the alarm on the drives", || {
        rig.ok(&format!("cp --sparse=always {ALL} copy"));
        let line = "shingle array status copy/d0 copy/d1 copy/d2 copy/d3 copy/d4";
        String::from_utf8_lossy(&rig.command(line).output().unwrap().stdout)
            .contains("has had errors")
    });
    drop(server);
    let server = rig.serve(ALL);
    rig.refuses(1, "array status --check d0", "has had errors");
    let advice = rig.status("d0")["next_steps"][0].clone();
    rig.ok(advice.as_str().unwrap().split('`').nth(1).unwrap());
    server.stop();
    rig.ok(&format!("shingle array status --check {ALL}"));
}

fn a_member_of_another_array_is_no_spare_until_it_is_wiped(scheme: &'static str) {
    let rig = Rig::new(scheme);
    rig.add_drives("e0 e1 e2 e3 e4");
    rig.ok(&format!(
        "shingle array create --scheme {scheme} e0 e1 e2 e3 e4"
    ));
    let other = rig.serve("e0 e1 e2 e3 e4");
    rig.fill(1);
    rig.refuses(1, "array wipe --yes e0", "in use");
    other.stop();
    let before = rig.read("e0");
    let server = rig.serve(&format!("--yes --hot-spare e0 --hot-spare absent {ALL}"));
    assert_eq!(rig.status("d0")["hot_spares"], serde_json::json!([]));
    rig.refuses(1, "array status --check d0", "shingle array wipe");
    server.stop();
    rig.refuses(1, "array wipe e0", "--yes");
    assert!(rig.read("e0") == before);
    rig.ok("shingle array wipe --yes e0");
    let _server = rig.serve(&format!("--hot-spare e0 {ALL}"));
    assert_eq!(rig.status("d0")["hot_spares"], serde_json::json!(["e0"]));
}

#[test]
fn without_its_certificates_an_array_serves_no_tcp_and_says_so() {
    let rig = Rig::filled("log");
    let _server = rig.serve(&format!("--listen 0 --tls-certificates absent {ALL}"));
    rig.compare();
    rig.refuses(1, "array status --check d0", "Nothing is served over TCP");
    assert!(!rig.log().contains("127.0.0.1"), "{}", rig.log());
}

#[test]
fn an_array_that_cleaning_slows_says_so() {
    let rig = Rig::new("log");
    let _server = rig.serve(ALL);
    let fio = |load| {
        rig.ok(&format!(
            "fio --name=f --ioengine=nbd --uri={URI} --iodepth=8 {load}"
        ))
    };
    assert_eq!(rig.status("d0")["slowed_by_cleaning"], false);
    fio("--rw=write --bs=1M");
    fio("--rw=randwrite --bs=64k --norandommap");
    assert!(
        rig.ok("shingle array status --check d0")
            .contains("`fstrim`")
    );
}

#[test]
fn a_prediction_brings_its_event_its_metric_and_the_hot_spare() {
    let rig = Rig::filled("log");
    rig.add_drives("spare");
    rig.inject("d2", Some(shingle_emulator::Fault::PredictsFailure));
    rig.refuses(
        1,
        &format!("array status --check {ALL}"),
        "predicts its own failure",
    );
    let metrics = rig.ok(&format!("shingle array status --prometheus {ALL}"));
    let is_set =
        |line: &&str| line.starts_with("shingle_member_predicted_failure") && line.ends_with(" 1");
    assert_eq!(metrics.lines().filter(is_set).count(), 1, "{metrics}");
    let serial = rig.status(ALL)["members"][2]["serial"].clone();
    assert_eq!(
        rig.json(&format!("array locate --member d2 {ALL}"))["serial"],
        serial
    );
    rig.refuses(2, &format!("array locate --member 9 {ALL}"), "one member");
    let _server = rig.serve(&format!("--hot-spare spare {} {ALL}", rig.recorder()));
    for event in ["member-ailing", "spare-taken", "reshape-finished"] {
        rig.await_event(event);
    }
    rig.ok("shingle array status --check d0");
    rig.compare();
}
