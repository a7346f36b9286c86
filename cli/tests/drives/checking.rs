//! `check`, as a command.

use serde_json::Value;

use crate::Folder;

pub fn named(report: &Value, status: &str) -> Vec<String> {
    let checks = report["checks"].as_array().unwrap().iter();
    let matching = checks.filter(|check| check["status"] == status);
    matching
        .map(|check| check["name"].as_str().unwrap().to_owned())
        .collect()
}

#[test]
fn no_zoned_profile_fails_or_is_left_with_data() {
    for profile in ["ft", "hm-smr", "ha-smr"] {
        for (options, protocols) in [
            ("", 1),
            ("--protocol ata --sector 4096 --restricted-reads", 2),
            (
                "--protocol ata --translator no-sense --sector 512 --max-transfer 120K",
                2,
            ),
            ("--protocol ata --translator no-zones --no-write-cache", 1),
        ] {
            let folder = Folder::with_drive(&format!("--profile {profile} --max-open 3 {options}"));
            let before = folder.ok("zones d");
            let report = folder.json("check d --strict");
            assert_eq!(report["passed"], true);
            assert_eq!(
                report["drive"]["protocols"].as_array().unwrap().len(),
                protocols
            );
            assert_eq!(report["measurements"].as_array().unwrap().len(), 4);
            let passed = named(&report, "passed");
            assert_eq!(
                passed.iter().any(|name| name.contains("FTWrite")),
                profile == "ft"
            );
            if options.is_empty() && profile != "ha-smr" {
                assert_eq!(named(&report, "skipped"), [""; 0]);
            }
            assert_eq!(folder.ok("zones d"), before);
            // Without `--yes`, this needs a blank drive.
            folder.ok("emu create d");
        }
    }
}

#[test]
fn log_is_not_denied_a_stock_drive_of_real_size() {
    let folder = Folder::new();
    folder.ok("emu create d --profile hm-smr --size 20TB --paced --time-scale 0.02");
    let output = folder.run("check d", 0);
    assert!(String::from_utf8_lossy(&output.stdout).contains("`log` can use this drive"));
    assert!(String::from_utf8_lossy(&output.stderr).contains("checking 2/"));
}

#[test]
fn log_is_not_promised_a_drive_without_conventional_zones() {
    let folder = Folder::new();
    folder.ok("emu create d --profile hm-smr --size 64M --zone-size 1M --conventional 0");
    let report = folder.json("check d");
    assert_eq!([&report["passed"], &report["log_can_use"]], [true, false]);
}

#[test]
fn a_drive_that_loses_writes_does_not_pass() {
    for fault in ["", "--count 100000", "--keep-pointer", "--after 40"] {
        for profile in ["ft", "hm-smr", "ha-smr"] {
            let folder = Folder::with_drive(&format!("--profile {profile}"));
            let before = folder.ok("zones d");
            folder.ok(&format!("emu fault d lose-write {fault}"));
            let output = folder.run("check d --json", 1);
            assert!(String::from_utf8_lossy(&output.stderr).contains("lost write"));
            let report: Value = serde_json::from_slice(&output.stdout).unwrap();
            assert_eq!([&report["passed"], &report["log_can_use"]], [false; 2]);
            assert!(report["verdict"].as_str().unwrap().contains("lost write"));
            assert_eq!(folder.ok("zones d"), before);
        }
    }
}

#[test]
fn the_report_gives_away_neither_the_serial_number_nor_the_path() {
    let folder = Folder::new();
    folder.ok("emu create WXY123 --size 16M --zone-size 1M --serial WXY123");
    for code in [0, 1] {
        for line in ["check WXY123 --yes", "check WXY123 --yes --json"] {
            let output = folder.run(line, code);
            let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
            assert!(
                printed.contains("emulated ft") && !printed.contains("WXY123"),
                "{printed}"
            );
        }
        folder.ok("emu fault WXY123 corrupt-write --count 100000");
    }
}

#[test]
fn data_is_neither_risked_unasked_nor_changed() {
    let folder = Folder::with_drive("--tracks-per-band 4");
    folder.ok("write d --lba 0 --input 8k");
    folder.ok("write d --lba 6656 --input 4k");
    folder.ok("zone finish d --zone 6");
    // The free tracks of zones that are empty, and that the checks use.
    for lba in [4096, 8192, 10240] {
        folder.ok(&format!("ftwrite d --lba {lba} --input 8k"));
    }
    let state = || {
        (
            folder.ok("zones d"),
            folder.run("read d --lba 0 --blocks 4096", 0).stdout,
            folder.run("read d --lba 4096 --blocks 28672", 0).stdout,
        )
    };
    let before = state();
    folder.refused("check d", 1, "--yes");
    let report = folder.json("check d --yes");
    assert!(named(&report, "skipped").contains(&"commands for all zones".into()));
    assert!(named(&report, "passed").contains(&"FTWrite in each state".into()));
    assert!(state() == before);
}

#[test]
fn a_member_of_an_array_is_refused() {
    let folder = Folder::new();
    for name in ["d", "e", "f"] {
        folder.ok(&format!(
            "emu create {name} --size 24M --track-size 64K --tracks-per-band 3"
        ));
    }
    folder.ok("array create d e f");
    folder.refused("check d --yes", 1, "a member of the ft-raid array");
    folder.ok("check d --yes --force");
    assert_eq!(folder.json("array scrub d e f")["errors_found"], 0);
}

#[test]
fn a_drive_with_nowhere_to_write_is_not_written() {
    let folder = Folder::new();
    folder.ok("emu create d --profile cmr --size 16M");
    folder.ok("write d --lba 0 --input 8k");
    let before = folder.get("d");
    assert_eq!(named(&folder.json("check d"), "passed").len(), 3);
    assert!(folder.get("d") == before);

    folder.ok("emu create d --profile hm-smr --size 3M --zone-size 1M --max-open 1 --yes");
    folder.ok("zone finish d --zone 1");
    folder.refused("check d --yes", 1, "needs two empty zones");
    folder.ok("emu create d --profile hm-smr --size 8M --zone-size 1M --max-open 1 --yes");
    folder.ok("check d --strict");
    folder.ok("zone open d --zone 1");
    folder.refused("check d --yes", 1, "open slot");
}

#[test]
fn an_interrupted_check_leaves_no_zone_in_use() {
    use std::io::{BufRead, BufReader};
    use std::process::Stdio;

    use nix::sys::signal::{Signal, kill};

    let folder = Folder::with_drive("--paced --time-scale 5");
    let before = folder.ok("zones d");
    let mut command = folder.command("check d");
    let mut child = command
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(child.stderr.take().unwrap())
        .lines()
        .map(Result::unwrap);
    lines.find(|line| line.contains("flushes")).unwrap();
    std::thread::sleep(std::time::Duration::from_millis(50));
    kill(
        nix::unistd::Pid::from_raw(child.id().cast_signed()),
        Signal::SIGINT,
    )
    .unwrap();
    assert!(lines.last().unwrap().contains("interrupted"));
    assert_eq!(child.wait().unwrap().code(), Some(1));
    assert_eq!(folder.ok("zones d"), before);
}

const BEFORE: &str = "check --power-cycle before d";
const AFTER: &str = "check --power-cycle after d";
const CUT: &str = "emu fault d vanish --seconds 0 --lose-cache";

/// The names of the checks that fail in the second step of a power cycle.
fn failures_after(folder: &Folder) -> Vec<String> {
    let output = folder.run(&format!("{AFTER} --json"), 1).stdout;
    let report: serde_json::Value = serde_json::from_slice(&output).unwrap();
    let checks = report["checks"].as_array().unwrap().iter();
    let failed = checks.filter(|check| check["status"] == "failed");
    failed
        .map(|check| check["name"].as_str().unwrap().into())
        .collect()
}

#[test]
fn a_sound_drive_passes_a_power_cycle_and_keeps_its_data() {
    for options in [
        "--max-open 3",
        "--profile hm-smr --protocol ata --sector 4096 --restricted-reads",
        "--profile ha-smr",
    ] {
        let folder = Folder::with_drive(options);
        let pointer = folder.zone(3)["write_pointer"].clone();
        folder.ok(&format!("write d --lba {pointer} --input 4k"));
        folder.ok("zone close d --all");
        let zones = folder.ok("zones d");
        folder.refused(AFTER, 1, "no record");
        folder.refused(BEFORE, 1, "--yes");
        // An image flushes when it is closed, so only the second cut takes the unflushed data.
        for line in [
            &format!("{BEFORE} --yes"),
            &format!("{BEFORE} --yes"),
            CUT,
            AFTER,
        ] {
            folder.ok(line);
        }
        let node = "$S check $SHINGLE_DEV0 --power-cycle";
        let script = format!("{node} before --yes; $S {CUT}; {node} after");
        let report = crate::running::succeeds(&mut folder.script("d", &script));
        assert!(report.contains("5 ok"), "{report}");
        assert_eq!(folder.ok("zones d"), zones);
    }
}

#[test]
fn a_power_cycle_finds_open_zones_and_lost_writes_and_spares_foreign_data() {
    for (fault, expected) in [
        ("corrupt-write --after 1", "flushed data"),
        ("lose-write --after 3", "unflushed data"),
    ] {
        let folder = Folder::with_drive("--profile hm-smr");
        for line in [&format!("emu fault d {fault}"), BEFORE, CUT] {
            folder.ok(line);
        }
        assert_eq!(failures_after(&folder)[0], expected);
    }
    let folder = Folder::with_drive("--profile hm-smr");
    folder.ok(BEFORE);
    assert_eq!(failures_after(&folder), ["no zone stayed open"]);
    for line in [
        BEFORE,
        "write d --lba 8192 --input 4k",
        "zone reset d --zone 3 --yes",
        CUT,
    ] {
        folder.ok(line);
    }
    assert_eq!(
        failures_after(&folder),
        ["flushed data", "a flushed reset", "left as found"]
    );
    assert_eq!(folder.zone(4)["write_pointer"], 8200);
}
