//! QEMU carries on after its server is killed, and must find every write that was answered.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::{Child, ChildStdout, Stdio};

use crate::rig::{ALL, Process, Rig, URI, eventually, for_both_schemes};

const UNIX: &str = "server.type=unix,server.path=nbd.sock";
const COPIES: &str = "c0 c1 c2 c3 c4";

for_both_schemes!(clients_that_reconnect_lose_no_write_trim_or_zeroing);

/// A `qemu-io` that stays connected, and flushes only when it is told to. Dropping it is `kill -9`.
struct Qemu(Child, BufReader<ChildStdout>);

impl Qemu {
    fn connect(rig: &Rig, server: &str) -> Self {
        let mut command = rig.command(&format!(
            "qemu-io -t writeback -d unmap --image-opts driver=nbd,{server},reconnect-delay=60"
        ));
        let command = command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let output = BufReader::new(child.stdout.take().unwrap());
        let mut qemu = Self(child, output);
        qemu.until_prompt();
        qemu
    }

    fn until_prompt(&mut self) -> String {
        let mut text = Vec::new();
        while !text.ends_with(b"qemu-io>") {
            let length = self.1.read_until(b'>', &mut text).unwrap();
            assert!(length > 0, "qemu-io has ended");
        }
        String::from_utf8(text).unwrap()
    }

    #[track_caller]
    fn run(&mut self, commands: &[&str]) {
        for command in commands {
            let (input, line) = (self.0.stdin.as_mut().unwrap(), format!("{command}\n"));
            input.write_all(line.as_bytes()).unwrap();
            let answer = self.until_prompt();
            let is_done = *command == "flush" || answer.contains("ops/sec");
            assert!(is_done && !answer.contains("failed"), "{command}: {answer}");
        }
    }

    /// Only the exit code tells of a flush that has failed.
    #[track_caller]
    fn quit(mut self) {
        drop(self.0.stdin.take());
        assert!(self.0.wait().unwrap().success());
    }
}

impl Drop for Qemu {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn records(rig: &Rig) -> Vec<PathBuf> {
    let paths = fs::read_dir(rig.path("run")).unwrap();
    let paths = paths.map(|entry| entry.unwrap().path());
    let is_record = |path: &PathBuf| path.to_string_lossy().contains("/unflushed-");
    paths.filter(is_record).collect()
}

/// Kills a server that has flushed ones, and has answered a write of twos over them.
fn kill_after_a_write(rig: &Rig, server: Process) -> Qemu {
    let mut qemu = Qemu::connect(rig, UNIX);
    qemu.run(&["write -P 1 0 64k", "flush", "write -P 2 0 64k"]);
    drop(server);
    qemu
}

#[track_caller]
fn expect_twos(mut qemu: Qemu) {
    qemu.run(&["flush", "read -P 2 0 64k"]);
    qemu.quit();
}

fn clients_that_reconnect_lose_no_write_trim_or_zeroing(scheme: &'static str) {
    let rig = Rig::new(scheme);
    let mut server = rig.serve(&format!("--listen 0 {ALL}"));
    eventually("the port", || rig.log().contains("nbd://127.0.0.1:"));
    let log = rig.log();
    let (_, port) = log.split_once("nbd://127.0.0.1:").unwrap();
    let port = port.split_whitespace().next().unwrap();
    let tcp = format!("server.type=inet,server.host=127.0.0.1,server.port={port}");
    let (mut first, mut second) = (Qemu::connect(&rig, UNIX), Qemu::connect(&rig, &tcp));
    first.run(&["write -P 1 0 1M", "flush", "write -P 2 0 64k"]);
    second.run(&["write -f -P 3 32k 64k", "write -z 200k 5000"]);
    first.run(&["discard 512k 256k", "write -P 4 90001 7"]);
    second.run(&["write -P 5 600k 4k"]);
    for _ in 0..2 {
        drop(server);
        server = rig.serve(&format!("--listen {port} {ALL}"));
    }
    for mut qemu in [first, second] {
        qemu.run(&[
            "flush",
            "read -P 2 0 32k",
            "read -P 3 32k 57233",
            "read -P 4 90001 7",
            "read -P 0 200k 5000",
            "read -P 0 512k 88k",
            "read -P 5 600k 4k",
            "read -P 1 768k 256k",
        ]);
        qemu.quit();
    }
    server.stop();
    assert!(records(&rig).is_empty());
}

#[test]
fn a_copy_of_the_drives_neither_gets_the_record_nor_harms_it() {
    let rig = Rig::new("log");
    let qemu = kill_after_a_write(&rig, rig.serve(ALL));
    for (drive, copy) in ALL.split(' ').zip(COPIES.split(' ')) {
        rig.ok(&format!("cp {drive} {copy}"));
    }
    let reader = rig.serve(&format!("--read-only {COPIES}"));
    rig.ok(&format!("nbdcopy {URI} data"));
    reader.stop();
    let copy = rig.serve(COPIES);
    rig.compare();
    assert!(!rig.log().contains("unflushed"), "{}", rig.log());

    // Both are served at once, and each keeps its own writes.
    let mut other = Qemu::connect(&rig, UNIX);
    other.run(&["write -P 7 0 64k"]);
    fs::remove_file(rig.path("nbd.sock")).unwrap();
    let original = rig.serve(ALL);
    drop(copy);
    expect_twos(qemu);
    original.stop();
    let _copy = rig.serve(COPIES);
    other.run(&["flush", "read -P 7 0 64k"]);
}

#[test]
fn a_record_never_overwrites_what_another_server_wrote_in_between() {
    let rig = Rig::new("log");
    drop(kill_after_a_write(&rig, rig.serve(ALL)));
    // As another user's server would, this one looks for records elsewhere.
    let mut command = rig.command(&format!("shingle serve --socket other.sock {ALL}"));
    let other = rig.start(command.env("SHINGLE_RUNTIME_DIR", rig.path("elsewhere")));
    eventually("the socket", || rig.path("other.sock").exists());
    let mut qemu = Qemu::connect(&rig, "server.type=unix,server.path=other.sock");
    qemu.run(&["write -P 3 0 64k"]);
    qemu.quit();
    other.stop();

    let _server = rig.serve(ALL);
    let mut qemu = Qemu::connect(&rig, UNIX);
    qemu.run(&["read -P 3 0 64k", "write -P 4 0 4k", "flush"]);
    qemu.quit();
}

#[test]
fn readers_and_a_start_without_enough_drives_leave_the_record_alone() {
    let rig = Rig::new("log");
    let qemu = kill_after_a_write(&rig, rig.serve(ALL));
    assert_eq!(fs::metadata(&records(&rig)[0]).unwrap().mode() & 0o077, 0);
    rig.status(ALL);
    rig.serve(&format!("--read-only {ALL}")).stop();
    rig.refuses(1, "serve --socket nbd.sock d0 d1", "missing");
    let _server = rig.serve("d4 d3 d2 d1");
    expect_twos(qemu);
}

#[test]
fn the_record_outlasts_a_scrub_and_a_rebuild_of_the_stopped_array() {
    let rig = Rig::new("log");
    rig.add_drives("new");
    let qemu = kill_after_a_write(&rig, rig.serve(ALL));
    rig.ok(&format!("shingle array scrub {ALL}"));
    rig.ok("shingle array rebuild --onto new d0 d1 d2 d3");
    let server = rig.serve("d0 d1 d2 d3 new");
    expect_twos(qemu);
    server.stop();
    rig.ok("shingle array scrub d0 d1 d2 d3 new");
    assert!(records(&rig).is_empty());
}

#[test]
fn the_record_follows_an_array_onto_new_drives() {
    let rig = Rig::new("log");
    rig.add_drives("c0 c1 c2");
    let server = rig.serve(ALL);
    for member in 0..3 {
        rig.ok(&format!("shingle array fail --member {member} d4"));
        rig.ok(&format!("shingle array rebuild --onto c{member} d4"));
    }
    eventually("the record to name the last drive", || {
        let record = fs::read(&records(&rig)[0]).unwrap();
        record.windows(3).any(|bytes| bytes == b"/c2")
    });
    let qemu = kill_after_a_write(&rig, server);
    let _server = rig.serve("c0 c1 c2 d3 d4");
    expect_twos(qemu);
}

#[test]
fn no_record_restores_the_last_servers_writes_and_records_none() {
    let rig = Rig::new("log");
    let qemu = kill_after_a_write(&rig, rig.serve(ALL));
    let _server = rig.serve(&format!("--no-record {ALL}"));
    expect_twos(qemu);
    Qemu::connect(&rig, UNIX).run(&["write -P 3 0 64k"]);
    assert!(records(&rig).is_empty());
}

#[test]
fn with_no_safe_place_for_the_record_writes_survive_all_the_same() {
    let rig = Rig::new("log");
    rig.ok("install -d -m 777 run");
    let qemu = kill_after_a_write(&rig, rig.serve(ALL));
    assert!(rig.log().contains("every write is flushed at once"));
    assert!(records(&rig).is_empty());
    let _server = rig.serve(ALL);
    expect_twos(qemu);
}

#[test]
fn the_records_of_deleted_arrays_do_not_pile_up() {
    let rig = Rig::new("log");
    for _ in 0..3 {
        drop(kill_after_a_write(&rig, rig.serve(ALL)));
        assert_eq!(records(&rig).len(), 1);
        rig.ok(&format!("rm {ALL}"));
        rig.add_drives(ALL);
        rig.ok(&format!("shingle array create {ALL}"));
    }
    rig.serve(ALL).stop();
    assert!(records(&rig).is_empty());
}
