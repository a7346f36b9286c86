//! `clone`.

use std::os::unix::fs::MetadataExt;
use std::process::Stdio;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::{Value, json};

use crate::Folder;
use crate::running::succeeds;

impl Folder {
    /// Writes noise at the start of a zone's room, if the zone has a pointer, or else at its start.
    fn fill(&self, index: usize, kibibytes: usize) {
        let mut noise = vec![0; kibibytes << 10];
        fastrand::Rng::with_seed(index as u64).fill(&mut noise);
        self.put("noise", &noise);
        let zone = self.zone(index);
        let lba = zone["write_pointer"].as_u64().or(zone["start"].as_u64());
        self.ok(&format!(
            "write d --lba {} --input noise --yes",
            lba.unwrap()
        ));
    }

    /// Gives `d` a zone in each condition from `first` on, and three open ones.
    fn use_zones(&self, first: usize) {
        for (index, command) in (first..).zip(["close", "finish", "open"]) {
            self.fill(index, 12);
            self.ok(&format!("zone {command} d --zone {index}"));
        }
        self.ok(&format!("zone finish d --zone {}", first + 6));
        self.fill(first + 3, 4);
        self.fill(first + 4, 400);
        self.fill(1, 700);
    }

    /// The zones and all blocks of a drive.
    fn state(&self, name: &str) -> (Value, Vec<u8>) {
        let zones = self.json(&format!("zones {name}"))["zones"].clone();
        let last = zones.as_array().unwrap().last().unwrap();
        let blocks = last["start"].as_u64().unwrap() + last["length"].as_u64().unwrap();
        let read = self.run(&format!("read {name} --lba 0 --blocks {blocks}"), 0);
        (zones, read.stdout)
    }

    #[track_caller]
    fn expect_copy(&self, name: &str) {
        let (original, copy) = (self.state("d"), self.state(name));
        assert_eq!(original.0, copy.0);
        assert!(original.1 == copy.1, "the blocks differ");
    }
}

#[test]
fn pointers_conditions_and_free_tracks_go_to_an_image_and_back() {
    for options in [
        "--profile ft",
        "--profile hm-smr --protocol ata --sector 4096",
        "--profile ha-smr",
    ] {
        let folder = Folder::with_drive(&format!("{options} --max-open 3"));
        if options.ends_with("ft") {
            folder.ok("ftwrite d --lba 30720 --input 8k");
        }
        folder.use_zones(2);
        // Inside `emu run` a drive is real as far as `clone` can tell.
        succeeds(&mut folder.script("d", "$S clone $SHINGLE_DEV0 image"));
        folder.expect_copy("image");
        let original = folder.state("d");
        folder.ok("zone reset d --all --yes");
        folder.fill(0, 8);
        folder.fill(12, 8);
        folder.refused("clone image d", 1, "--yes");
        succeeds(&mut folder.script("d", "$S clone image $SHINGLE_DEV0 --yes"));
        assert!(folder.state("d") == original, "{options}");
        assert!(!folder.path("image.map").exists());
    }
}

#[test]
fn realms_are_copied_as_they_are_active() {
    for options in ["", "--sequential-or-before --protocol ata"] {
        let folder = Folder::new();
        folder.ok(&format!(
            "emu create d --profile xmr --size 37M --zone-size 1M {options}"
        ));
        folder.ok("zone activate d --realm 3 --as conventional");
        folder.use_zones(22);
        folder.fill(13, 1024);
        folder.ok("clone d e");
        folder.expect_copy("e");
    }
}

#[test]
fn a_large_blank_drive_gives_a_sparse_image() {
    let folder = Folder::new();
    for profile in ["hm-smr", "cmr"] {
        folder.ok(&format!(
            "emu create {profile} --profile {profile} --size 2T"
        ));
        folder.ok(&format!("write {profile} --lba 1000000 --input 4k"));
        folder.ok(&format!("clone {profile} {profile}.copy"));
        let copy = folder.path(&format!("{profile}.copy"));
        assert!(copy.metadata().unwrap().blocks() * 512 < 16 << 20);
        let read = folder.run(&format!("read {profile}.copy --lba 1000000 --blocks 8"), 0);
        assert_eq!(read.stdout, [4; 4096]);
    }
}

#[test]
fn a_target_that_does_not_suit_is_left_alone() {
    let folder = Folder::with_drive("--profile hm-smr");
    for (shape, reason) in [
        (
            "hm-smr --size 32M --zone-size 1M --conventional 2",
            "the source has 33554432",
        ),
        ("hm-smr --size 16M --zone-size 2M", "its zone 0"),
        (
            "hm-smr --size 16M --zone-size 1M --conventional 3",
            "its zone 2",
        ),
        (
            "hm-smr --size 16M --zone-size 1M --sector 4096",
            "block size",
        ),
        (
            "ft --size 16M --zone-size 1M --conventional 2",
            "free track",
        ),
        ("cmr --size 16M", "its model"),
    ] {
        folder.ok(&format!("emu create s --profile {shape}"));
        folder.refused("clone s d --yes", 1, reason);
    }
    folder.refused("clone d ./d --yes", 2, "the same drive");
    folder.refused("clone d 4k --yes", 1, "not an emulator image");
    folder.ok("clone d e");
    folder.refused("clone e d --map 4k", 2, "not the map of a copy");
    assert_eq!(folder.get("4k"), [4; 4096]);
}

#[test]
fn unreadable_blocks_are_listed_and_a_second_run_tries_only_those() {
    let folder = Folder::with_drive("--profile hm-smr");
    folder.use_zones(2);
    let (zones, mut expected) = folder.state("d");
    for fault in [
        "unreadable --lba 2057",
        "unreadable --lba 12400 --blocks 16",
        "offline --zone 3",
    ] {
        folder.ok(&format!("emu fault d {fault}"));
    }
    let clone = |code| {
        let output = folder
            .script("d", "$S clone $SHINGLE_DEV0 e --json")
            .output()
            .unwrap();
        assert_eq!(output.status.code(), Some(code), "{output:?}");
        serde_json::from_slice::<Value>(&output.stdout).unwrap()
    };
    let lost = [(2056, 8), (6144, 2048), (12400, 16)];
    let listed = lost.map(|(lba, blocks)| json!({ "lba": lba, "blocks": blocks }));
    assert_eq!(clone(1)["unreadable"], json!(listed));
    for (lba, blocks) in lost {
        expected[lba * 512..][..blocks * 512].fill(0);
    }
    assert!(folder.state("e") == (zones, expected));

    // What has gone bad since is kept from the first run.
    folder.ok("emu fault d clear");
    folder.ok("emu fault d unreadable --lba 12288");
    assert_eq!(clone(0)["unreadable_bytes"], 0);
    folder.ok("emu fault d clear");
    folder.expect_copy("e");
}

#[test]
fn a_zone_that_fails_between_two_runs_does_not_cost_its_copy() {
    let folder = Folder::with_drive("--profile hm-smr");
    folder.use_zones(2);
    let saved = folder.run("read d --lba 4096 --blocks 24", 0).stdout;
    folder.ok("emu fault d unreadable --lba 2057");
    folder.run("clone d e --min-read 64K", 1);
    folder.ok("emu fault d offline --zone 2");
    folder.run("clone d e --yes", 1);
    assert!(folder.run("read e --lba 4096 --blocks 24", 0).stdout == saved);
}

#[test]
fn an_interrupted_copy_goes_on_unless_the_source_has_changed() {
    for (signal, changes) in [
        (Signal::SIGINT, false),
        (Signal::SIGKILL, false),
        (Signal::SIGINT, true),
    ] {
        let folder = Folder::with_drive("--profile hm-smr --max-open 3");
        folder.use_zones(2);
        // The first read waits until the fault is cleared.
        folder.ok("emu fault d slow --seconds 3600");
        let image = std::fs::File::open(folder.path("d")).unwrap();
        let modified = image.metadata().unwrap().modified().unwrap();
        let mut command = folder.command("clone d e");
        let mut running = command.stderr(Stdio::null()).spawn().unwrap();
        while !folder.path("e.map").exists() && running.try_wait().unwrap().is_none() {
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
        kill(Pid::from_raw(running.id().cast_signed()), signal).unwrap();
        folder.ok("emu fault d clear");
        assert!(!running.wait().unwrap().success());
        image.set_modified(modified).unwrap();
        if changes {
            folder.ok("write d --lba 1024 --input 8k");
        }
        let notes = String::from_utf8(folder.run("clone d e --yes", 0).stderr).unwrap();
        assert_eq!(notes.contains("going on"), !changes, "{notes}");
        folder.expect_copy("e");
    }
}

/// With the used drive `d`, and the blank `e` like it.
fn pair() -> Folder {
    let folder = Folder::with_drive("--profile hm-smr");
    folder.use_zones(2);
    folder.ok("emu create e --profile hm-smr --size 16M --zone-size 1M --conventional 2");
    folder
}

#[test]
fn a_copy_that_failed_half_way_writes_only_the_rest() {
    let folder = pair();
    folder.ok("emu fault e link-error --after 7 --count 11");
    folder.refused("clone d e --yes --force", 1, "the same command goes on");
    folder.ok("emu fault e clear");
    let rest = folder.json("clone d e")["bytes_written"].as_u64().unwrap();
    assert!((1..1 << 20).contains(&rest), "{rest}");
    folder.expect_copy("e");
    folder.put("e.map", br#"{"format":"shingle clone 2"}"#);
    folder.refused("clone d e --yes", 2, "--map");
    folder.ok("clone d e --yes --map other");
}

#[test]
fn a_write_that_the_target_lost_is_made_good_by_the_next_run() {
    let (mut after, folder) = (0, pair());
    loop {
        folder.ok(&format!("emu fault e deferred-error --after {after}"));
        let output = folder
            .command("clone d e --yes --restart")
            .output()
            .unwrap();
        if output.status.success() {
            return assert!(after > 6, "{after}");
        }
        folder.ok("clone d e --yes");
        folder.expect_copy("e");
        // Older data must not stand in for what the next round loses.
        folder.ok("emu create e --profile hm-smr --size 16M --zone-size 1M --conventional 2 --yes");
        after += 1;
    }
}

#[test]
fn a_target_that_was_used_between_two_runs_is_guarded_again() {
    for lba in [0, 20480] {
        let folder = pair();
        folder.ok("emu fault d unreadable --lba 2057");
        folder.run("clone d e", 1);
        folder.ok(&format!("write e --lba {lba} --input 4k"));
        folder.refused("clone d e", 1, "--yes");
    }
}
