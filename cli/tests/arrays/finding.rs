//! Finding the right server, whoever asks and whatever has become of its socket.

use std::fs::{self, Permissions};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::process::{Command, Output};

use serde_json::Value;

use crate::rig::{ALL, Rig, SHINGLE, eventually};
use crate::serving::connect;

const NOBODY: u32 = 65_534;

#[test]
fn stopping_a_copy_by_its_drives_leaves_the_original_running() {
    let rig = Rig::filled("log");
    rig.ok("mkdir copy");
    rig.ok(&format!("cp --sparse=always {ALL} copy"));
    let uuid = rig.status(ALL)["uuid"].as_str().unwrap().to_owned();
    let copy = rig.start(&mut rig.command(&format!(
        "shingle serve --read-only --socket s2 --uuid {uuid} --scan copy"
    )));
    eventually("the copy", || rig.path("s2").exists());
    let _server = rig.serve(ALL);
    rig.refuses(2, &format!("array stop --uuid {uuid}"), "copies of one");
    rig.ok("shingle array stop copy/d0 copy/d1");
    assert_eq!(copy.exit_code(), Some(0));
    rig.compare();
    assert_eq!(rig.status(&format!("--uuid {uuid}"))["read_only"], false);
}

#[test]
fn a_server_whose_directory_is_gone_is_found_and_stop_names_its_clients() {
    let rig = Rig::new("log");
    let server = rig.serve(ALL);
    let _client = connect(&rig);
    fs::remove_dir_all(rig.path("run")).unwrap();
    let ours = format!("process {} of user", std::process::id());
    eventually("the client", || {
        rig.status(ALL)["clients"][0]
            .as_str()
            .is_some_and(|it| it.starts_with(&ours))
    });
    assert!(rig.ok("shingle array status --check d0").contains(&ours));
    rig.refuses(
        0,
        "array stop d0",
        &format!("cuts off the array's clients: {ours}"),
    );
    assert_eq!(server.exit_code(), Some(0));
}

#[test]
fn a_drive_that_some_other_process_holds_is_not_called_stopped() {
    let rig = Rig::new("log");
    let held = fs::File::open(rig.path("d1")).unwrap();
    held.lock().unwrap();
    let process = format!("process {} holds the drives", std::process::id());
    rig.refuses(1, &format!("array stop {ALL}"), &process);
}

/// Runs `shingle` as a user who can read the drives, and has this group.
fn as_stranger(rig: &Rig, group: u32, arguments: &str) -> Output {
    let mut command = Command::new(rig.path("shingle"));
    command
        .args(arguments.split(' '))
        .current_dir(rig.path(""))
        .uid(NOBODY)
        .gid(group);
    command.output().unwrap()
}

#[test]
fn other_users_see_a_running_array_and_a_group_may_be_given_more() {
    if !nix::unistd::geteuid().is_root() {
        // Unlike `eprintln!`, this is shown for a test that passes.
        return writeln!(
            std::io::stderr(),
            "SKIPPED: acting as another user needs root"
        )
        .unwrap();
    }
    let rig = Rig::new("log");
    fs::set_permissions(rig.path(""), Permissions::from_mode(0o755)).unwrap();
    rig.ok(&format!("install {SHINGLE} shingle"));
    rig.ok(&format!("chmod 644 {ALL}"));
    let _server = rig.serve(&format!("--status-group 4242 --socket-group 4343 {ALL}"));
    rig.fill(1);
    let socket = fs::metadata(rig.path("nbd.sock")).unwrap();
    assert_eq!((socket.gid(), socket.mode() & 0o777), (4343, 0o660));
    let own = rig.status(ALL);
    for (group, is_answered) in [(NOBODY, false), (4242, true)] {
        let output = as_stranger(&rig, group, &format!("--json array status --check {ALL}"));
        assert!(output.status.success(), "{output:?}");
        let status: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert_eq!(
            (&status["state"], &status["pid"]),
            (&own["state"], &own["pid"])
        );
        assert_eq!(status["notes"] == own["notes"], is_answered, "{status}");
        let output = as_stranger(&rig, group, "array fail --member 1 d0");
        assert!(
            String::from_utf8_lossy(&output.stderr).contains("only that user or root"),
            "{output:?}"
        );
    }
    assert_eq!(rig.status(ALL)["state"], "clean");
}
