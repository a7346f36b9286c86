//! `health`, `recovery-limit` and `head remove`, beside smartctl and `sg3_utils`.

use serde_json::{Value, json};

use crate::Folder;
use crate::running::succeeds;

/// A drive of 40 zones with something in every count that lasts.
fn worn(options: &str) -> Folder {
    let folder = Folder::new();
    folder.ok(&format!(
        "emu create d --profile hm-smr --size 40M --zone-size 1M --conventional 2 {options}"
    ));
    for fault in [
        "predict-failure",
        "worn --hours 43210 --celsius 47",
        "defects --count 300",
        "unreadable --lba 8 --blocks 5",
        "lose-head --head 7",
        "link-error --count 4",
    ] {
        folder.ok(&format!("emu fault d {fault}"));
    }
    folder
}

impl Folder {
    /// Runs a script on `d`, which it finds in `$D`.
    fn on_node(&self, script: &str) {
        let script = format!("D=$SHINGLE_DEV0; PATH=$PATH:/usr/sbin; {script}");
        succeeds(&mut self.script("d", &script));
    }

    fn parsed(&self, name: &str) -> Value {
        serde_json::from_slice(&self.get(name)).unwrap()
    }

    fn words(&self, name: &str) -> String {
        let text = String::from_utf8(self.get(name)).unwrap();
        text.split_whitespace().collect::<Vec<_>>().join(" ")
    }
}

/// Fills the other counts, and runs `health` and then `script`. Returns what `health` said.
fn health_and(folder: &Folder, script: &str) -> Value {
    folder.on_node(&format!(
        "$S write $D --lba 4096 --input 4k
        for i in 1 2 3; do ! $S write $D --lba 4096 --input 8k; done
        for i in 1 2; do ! $S read $D --lba 8 --blocks 1; done
        $S zone reset $D --zone 2 --yes
        $S recovery-limit $D --set 27.5
        $S health $D --json >ours
        {script}"
    ));
    let ours = folder.parsed("ours")["drives"][0].take();
    let expected = json!({
        "predicted_failure": true, "temperature_c": 47, "temperature_limit_c": 60,
        "power_on_hours": 43210, "grown_defects": 300, "pending_defects": 5,
        "uncorrected_errors": 2, "link_errors": 4, "recovery_limit_ms": 27500,
        "zone_statistics": { "zones_emptied": 1, "read_rule_violations": 0, "write_rule_violations": 3 },
    });
    for (key, value) in expected.as_object().unwrap() {
        assert_eq!(&ours[key], value, "{key}");
    }
    assert_eq!(ours["heads"][6], json!({ "id": 7, "state": "bad" }));
    ours
}

#[test]
fn smartctl_and_sg3_utils_read_the_same_of_a_scsi_drive() {
    let folder = worn("");
    let ours = health_and(
        &folder,
        "smartctl -d scsi -x --json $D >smartctl || true
        { sg_logs -aa $D; sg_get_elem_status --maxlen=1024 --filter=1 $D; sg_modes -p 1 -d $D; } >sg",
    );
    let theirs = folder.parsed("smartctl");
    assert_eq!(theirs["smart_status"]["passed"], false);
    for (key, pointer) in [
        ("temperature_c", "/temperature/current"),
        ("temperature_limit_c", "/temperature/drive_trip"),
        ("power_on_hours", "/power_on_time/hours"),
        ("grown_defects", "/scsi_grown_defect_list"),
        (
            "uncorrected_errors",
            "/scsi_error_counter_log/read/total_uncorrected_errors",
        ),
        ("link_errors", "/scsi_sas_port_0/phy_0/invalid_dword_count"),
    ] {
        assert_eq!(theirs.pointer(pointer), Some(&ours[key]), "{key}: {theirs}");
    }
    let printed = folder.words("sg");
    for expected in [
        "IE asc = 0x5d",
        "Pending defect count: 5",
        "Zones emptied: 1",
        "Write rule violations: 3",
        "Invalid DWORD count = 4",
        "identifier: 0x000007",
        "outside manufacturer's specification limits",
        "01 0a 00 00 00 00 00 00 00 00 6b 6c",
    ] {
        assert!(printed.contains(expected), "{expected}: {printed}");
    }
}

#[test]
fn smartctl_reads_the_same_of_a_sata_drive() {
    for options in ["", "--translator no-sense --sense fixed"] {
        let folder = worn(&format!("--protocol ata {options}"));
        let ours = health_and(
            &folder,
            "smartctl -d sat -H -l devstat -l scterc --json $D >smartctl || true
            smartctl -d sat -l scterc,700,700 $D
            $S recovery-limit $D --json >limit",
        );
        let theirs = folder.parsed("smartctl");
        assert_eq!(theirs["smart_status"]["passed"], false, "{theirs}");
        assert_eq!(theirs["ata_sct_erc"]["read"]["deciseconds"], 275);
        assert_eq!(folder.parsed("limit")["recovery_limit_ms"], 70_000);
        let pages = theirs["ata_device_statistics"]["pages"].as_array().unwrap();
        let rows: Vec<_> = pages
            .iter()
            .filter_map(|page| page["table"].as_array())
            .flatten()
            .collect();
        for (key, name) in [
            ("temperature_c", "Current Temperature"),
            (
                "temperature_limit_c",
                "Specified Maximum Operating Temperature",
            ),
            ("power_on_hours", "Power-on Hours"),
            ("grown_defects", "Number of Reallocated Logical Sectors"),
            ("pending_defects", "Pending Error Count"),
            (
                "uncorrected_errors",
                "Number of Reported Uncorrectable Errors",
            ),
            ("link_errors", "Number of Interface CRC Errors"),
        ] {
            let row = rows.iter().find(|row| row["name"] == name);
            assert_eq!(
                row.map(|row| &row["value"]),
                Some(&ours[key]),
                "{key}: {theirs}"
            );
        }
    }
}

#[test]
fn health_names_what_is_wrong_and_what_is_unknown() {
    let folder = worn("");
    let text = folder.ok("health d");
    assert!(
        text.contains("PREDICTS") && text.contains("19 of 20 good, head 7 bad"),
        "{text}"
    );
    folder.ok("emu create e --profile cmr --protocol ata --translator opaque");
    let output = folder.run("health missing e --json", 1).stdout;
    let output: Value = serde_json::from_slice(&output).unwrap();
    assert_eq!(output["unusable"][0]["path"], "missing");
    for key in ["link_errors", "heads", "zone_statistics"] {
        assert_eq!(output["drives"][0].get(key), Some(&Value::Null), "{key}");
    }
    folder.refused("recovery-limit d --set 66", 2, "no limit above 65.535s");
    folder.refused("recovery-limit e --set 7", 1, "the limit was not set");
    folder.refused(
        "emu fault d lose-head --head 21",
        2,
        "the heads are 1 to 20",
    );
}

#[test]
fn health_and_probe_leave_a_sleeping_drive_asleep() {
    for (options, sleep, power) in [
        ("--profile hm-smr", "--pc=3", "standby"),
        ("--profile hm-smr --protocol ata", "--stop", "standby"),
        ("--profile cmr", "--stop", "stopped"),
    ] {
        let folder = Folder::new();
        folder.ok(&format!("emu create d {options}"));
        folder.on_node(&format!(
            "sg_start {sleep} $D
            $S health $D >text; $S probe $D --json >probe; $S health $D --json >asleep
            $S health $D --wake --json >woken; $S health $D --json >awake"
        ));
        let drive = |name| folder.parsed(name)["drives"][0].take();
        assert!(folder.words("text").contains("asleep"));
        assert_eq!(
            [&drive("probe")["power"], &drive("asleep")["power"]],
            [power; 2]
        );
        assert_eq!(drive("asleep").get("temperature_c"), Some(&Value::Null));
        assert_eq!(drive("woken")["temperature_c"], 35);
        assert_eq!(drive("awake")["power"], "active");
    }
}

#[test]
fn a_head_is_removed_only_with_consent_and_the_rest_of_the_drive_works_on() {
    for options in ["", "--protocol ata"] {
        let folder = Folder::new();
        for name in ["d", "e", "f", "g"] {
            folder.ok(&format!(
                "emu create {name} --profile hm-smr --size 60M --zone-size 1M --conventional 4 {options}"
            ));
        }
        folder.ok("write d --lba 14336 --input 4k");
        folder.refused(
            "head remove d --head 7",
            1,
            "lost for good; nothing was changed",
        );
        folder.refused("head remove d --head 21 --yes", 1, "has no head 21");
        // The second time there is nothing left to ask.
        for consent in ["--yes", ""] {
            assert_eq!(
                folder.json(&format!("head remove d --head 7 {consent}"))["offline_zones"],
                3
            );
        }
        assert_eq!(
            folder.json("health d")["drives"][0]["heads"][6]["state"],
            "removed"
        );
        assert_eq!(
            folder.run("read d --lba 14336 --blocks 8", 0).stdout,
            folder.get("4k")
        );
        assert!(
            folder
                .ok("check d --yes")
                .contains("3 zone(s) are read-only or offline")
        );
        folder.ok("array create e f g");
        folder.refused("head remove e --head 7 --yes", 1, "add --force");
    }
    let folder = Folder::new();
    folder.ok("emu create d --profile cmr --size 1M");
    folder.refused("head remove d --head 1 --yes", 1, "cannot remove a head");
}
