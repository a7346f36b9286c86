//! The commands for zone domains and realms, and arrays on drives that have them.

use serde_json::json;

use crate::Folder;
use crate::checking::named;

/// With the drive `d`: four realms and one gap zone. Realm 0 is conventional, at block 0. Realm 1
/// is shingled, at block 45056, and would be conventional at block 8192.
fn hybrid(options: &str) -> Folder {
    let folder = Folder::new();
    folder.ok(&format!(
        "emu create d --profile xmr --size 37M --zone-size 1M {options}"
    ));
    folder
}

const LINKS: [&str; 3] = ["", "--protocol ata", "--protocol ata --translator no-zones"];

#[test]
fn the_reports_follow_a_conversion() {
    for link in LINKS {
        let folder = hybrid(link);
        let active = || {
            let report = folder.json("domains d");
            [0, 1].map(|domain| report["domains"][domain]["active_bytes"].as_u64().unwrap() >> 20)
        };
        assert_eq!(active(), [4, 15]);
        folder.refused("write d --lba 8184 --input 8k", 1, "inactive");
        folder.refused("write d --lba 32768 --input 4k", 1, "gap");
        folder.refused("zone reset d --zone 17", 1, "inactive");
        let done = folder.json("zone activate d --realm 0 --count 3 --as conventional");
        assert_eq!((&done["converted"], active()), (&json!([1, 2]), [12, 5]));
        assert_eq!(
            folder.json("realms d --start 2")["realms"][0]["type"],
            "conventional"
        );
        assert_eq!(
            folder.json("probe d")["drives"][0]["conventional_zones"],
            12
        );
        assert_eq!(folder.zone(22)["condition"], "inactive");
        folder.ok("write d --lba 8184 --input 8k");
        folder.refused(
            "zone activate d --realm 3 --count 2 --as sequential",
            1,
            "realm 4 is out",
        );
    }
    Folder::with_drive("").refused("realms d", 1, "no zone domains");
}

#[test]
fn converting_a_realm_that_holds_data_is_guarded() {
    for (options, realm, lba) in [
        ("", "0 --as sequential", 8000),
        ("--protocol ata", "1 --as conventional", 47104),
        ("--sequential-or-before", "0 --as sequential", 2048),
    ] {
        let folder = hybrid(options);
        folder.ok(&format!("write d --lba {lba} --input 4k"));
        let (line, before) = (format!("zone activate d --realm {realm}"), folder.get("d"));
        folder.refused(&line, 1, "--yes");
        assert!(
            folder
                .ok(&format!("{line} --dry-run"))
                .contains("discard the data")
        );
        assert!(folder.get("d") == before);
        folder.ok(&format!("{line} --yes"));
        assert_eq!(folder.zone(lba / 2048)["condition"], "inactive");
        assert!(folder.ok(&line).contains("already"));
    }
}

#[test]
fn settings_last_and_take_effect() {
    for link in LINKS {
        let folder = hybrid(link);
        folder.ok("read d --lba 34816 --blocks 1");
        folder.ok("domains d --unrestricted-reads off --max-activation 4 --zone-count 9");
        assert_eq!(folder.json("domains d")["zone_count"], 9);
        folder.refused("read d --lba 34816 --blocks 1", 1, "inactive");
        folder.refused("zone activate d --realm 0 --as sequential", 1, "5/24/00");
        folder.ok("zone activate d --realm 1 --as conventional");
    }
}

#[test]
fn check_covers_the_domains_and_leaves_them_as_they_were() {
    for options in [
        "",
        "--protocol ata --restricted-reads",
        "--sequential-or-before",
    ] {
        let folder = hybrid(&format!("--max-open 3 {options}"));
        folder.ok("write d --lba 0 --input 4k");
        let before = folder.ok("zones d");
        let passed = named(&folder.json("check d --strict --yes"), "passed");
        for name in [
            "domains and realms",
            "activation queries",
            "inactive and gap zones",
            "converting a realm",
        ] {
            assert!(passed.iter().any(|it| it == name), "{name}");
        }
        assert_eq!(folder.ok("zones d"), before);
        assert_eq!(folder.run("read d --lba 0 --blocks 8", 0).stdout, [4; 4096]);
    }
    let conventional = hybrid("--conventional 16");
    let skipped = || named(&conventional.json("check d"), "skipped");
    assert!(skipped().iter().any(|name| name == "converting a realm"));
    conventional.ok("zone activate d --realm 3 --as sequential");
    assert!(skipped().iter().all(|name| name != "converting a realm"));
}
