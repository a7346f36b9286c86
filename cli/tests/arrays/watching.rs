//! `array iostat`, the list of arrays, and the metrics.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::rig::{ALL, Rig, URI, eventually};

const ALERTS: &str = include_str!("../../../packaging/alerts.yml");

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

#[test]
fn iostat_shows_the_latency_and_queue_of_slow_drives_and_what_they_work_for() {
    let rig = Rig::blank("log");
    let drives = "p0 p1 p2";
    drives
        .split(' ')
        .for_each(|name| rig.add_drive(name, "48M --paced"));
    rig.ok(&format!("shingle array create {drives}"));
    rig.refuses(1, &format!("array iostat {drives}"), "not served");
    rig.refuses(2, "array iostat --interval 0 p0", "0.1");
    let server = rig.serve(drives);
    rig.fill(1);
    let interval = || rig.json("array iostat --interval 0.5 p0")["intervals"][0].clone();

    let load = format!(
        "fio --name=it --thread --ioengine=nbd --uri={URI} --rw=randread --size=24M --iodepth=8 --time_based --runtime=60"
    );
    let reader = rig.start(&mut rig.command(&load));
    eventually("reads on every member", || {
        let it = interval();
        let is_busy = |of: &Value| {
            of["read"]["latency_ms"].as_f64() > Some(1.0) && number(&of["queue"]) > 0.1
        };
        is_busy(&it["volume"])
            && it["members"].as_array().unwrap().iter().all(is_busy)
            && number(&it["shares"]["clients"]) > 0.99
    });
    let text = rig.ok("shingle array iostat --interval 0.2 --count 2 p0");
    assert_eq!(
        (
            text.matches("\nvolume").count(),
            text.matches("  p2\n").count()
        ),
        (2, 2),
        "{text}"
    );
    drop(reader);

    let scrub = rig.start(&mut rig.command("shingle array scrub --rate 4M p0"));
    eventually("the scrub's share", || {
        number(&interval()["shares"]["scrub"]) > 0.9
    });
    drop(scrub);
    rig.add_drive("new", "48M");
    rig.ok("shingle array fail --member 1 p0");
    rig.ok("shingle array rebuild --onto new p0");
    assert!(number(&rig.status("p0")["activity"]["work_bytes"]["rebuild"]) > 24e6);
    server.stop();
}

#[test]
fn status_accounts_for_the_room_and_remembers_the_last_trim() {
    let rig = Rig::filled("log");
    let before = rig.status(ALL);
    assert_eq!(
        (&before["last_trim"], &before["served"]),
        (&Value::Null, &Value::from(false))
    );
    let server = rig.serve(ALL);
    let mut qemu = rig.command(&format!("qemu-io -f raw {URI}"));
    for mebibyte in 0..24 {
        qemu.args(["-c", &format!("discard {mebibyte}M 256k")]);
    }
    assert!(
        qemu.args(["-c", "write 30M 1M"])
            .output()
            .unwrap()
            .status
            .success()
    );
    let served = rig.status(ALL);
    assert!(served["served"] == true && number(&served["recent_write_amplification"]) > 1.0);
    server.stop();
    rig.ok(&format!("shingle array scrub {ALL}"));
    let after = rig.status(ALL);
    let grown = |key: &str| number(&after[key]) - number(&before[key]);
    assert!(
        grown("dead_bytes") >= f64::from(6 << 20) && grown("free_bytes") < 0.0,
        "{after:#}"
    );
    assert!(
        number(&after["last_trim"]) > 1.7e9 && number(&after["extents"]) >= 24.0,
        "{after:#}"
    );
}

#[test]
fn a_bare_status_lists_every_array_and_its_metrics_cover_the_alerts() {
    let rig = Rig::filled("log");
    rig.add_drives("e0 e1 e2");
    rig.ok("shingle array create --name other e0 e1 e2");
    let server = rig.serve(ALL);
    rig.ok("shingle array scrub d0");
    let uuid = rig.status("d0")["uuid"].as_str().unwrap().to_owned();
    let list = rig.ok("shingle array status --check --scan .");
    let line = |words: &str| list.lines().find(|it| it.contains(words)).unwrap();
    assert!(
        line(&uuid).ends_with("clean, served") && line("other").ends_with("clean, not served"),
        "{list}"
    );
    assert_eq!(
        rig.status("--scan .")["arrays"].as_array().unwrap().len(),
        2
    );

    let metrics = rig.ok("shingle array status --prometheus --scan .");
    let helps: Vec<_> = metrics
        .lines()
        .filter(|it| it.starts_with("# HELP"))
        .collect();
    assert_eq!(BTreeSet::from_iter(&helps).len(), helps.len());
    assert!(metrics.contains(&format!("shingle_array_served{{uuid=\"{uuid}\"}} 1")));
    let words = ALERTS.split(|it: char| !it.is_ascii_alphanumeric() && it != '_');
    let used: Vec<_> = words.filter(|it| it.starts_with("shingle_")).collect();
    assert!(used.len() > 8);
    for name in used {
        assert!(metrics.contains(&format!("\n{name}{{")), "{name}");
    }
    server.stop();

    std::fs::create_dir(rig.path("empty")).unwrap();
    let gone = rig
        .command(&format!(
            "shingle array status --prometheus --uuid {uuid} --scan empty"
        ))
        .output()
        .unwrap();
    assert_eq!(gone.status.code(), Some(1));
    assert!(
        String::from_utf8_lossy(&gone.stdout)
            .contains(&format!("shingle_array_served{{uuid=\"{uuid}\"}} 0"))
    );
}
