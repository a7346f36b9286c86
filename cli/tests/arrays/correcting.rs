//! Changes that are interrupted and typed again differently, paused, cancelled, or lose their new drive.

use serde_json::Value;
use shingle_emulator::Fault;

use crate::rig::{ALL, Process, Rig, eventually};

/// A served array with two blank drives beside it, on which a command was begun and interrupted.
fn interrupted(command: &str) -> (Rig, Process, Value) {
    let rig = Rig::filled("log");
    rig.add_drives("e0 e1");
    let (server, before) = (rig.serve(ALL), rig.status("d0"));
    drop(begin(&rig, command));
    (rig, server, before)
}

fn begin(rig: &Rig, command: &str) -> Process {
    let client = rig.start(&mut rig.command(&format!("shingle array {command} --rate 1 d0")));
    eventually("the move", || {
        rig.status("d0")["reshape"]["bytes"].as_u64() > Some(0)
    });
    client
}

/// Its drives, size and parity.
fn outline(status: &Value) -> [Value; 4] {
    let members = status["members"].as_array().unwrap().iter();
    let serials = members.map(|it| it["serial"].clone()).collect();
    let [size, parity, change] =
        ["capacity_bytes", "parity", "reshaping"].map(|key| status[key].clone());
    [serials, size, parity, change]
}

/// Runs the command in a message that begins with these words.
fn follow(rig: &Rig, message: &str, start: &str) {
    let command = message.split('`').find(|it| it.starts_with(start));
    rig.ok(command.unwrap_or_else(|| panic!("no `{start}` in: {message}")));
}

#[test]
fn a_replacement_repeated_for_another_member_is_refused_with_what_to_type() {
    let (rig, _server, before) = interrupted("replace --member d1 --onto e0");
    let line = "array replace --member d2 --onto e0 d0";
    rig.refuses(1, line, "e0 is replacing member 1");
    let output = rig.command(&format!("shingle {line}")).output().unwrap();
    follow(
        &rig,
        &String::from_utf8_lossy(&output.stderr),
        "shingle array cancel --uuid",
    );
    assert_eq!(outline(&rig.status("d0")), outline(&before));
    let members = &rig.json(line)["members"];
    assert_eq!(members[1]["serial"], before["members"][1]["serial"]);
    assert!(members[2]["path"].as_str().unwrap().ends_with("e0"));
    rig.compare();
}

#[test]
fn an_addition_repeated_with_other_flags_does_what_the_last_ones_say() {
    let (rig, _server, before) = interrupted("add --drive e0");
    let first = begin(&rig, "add --drive e0 --parity 2");
    eventually("the new target", || {
        rig.status("d0")["reshaping"]["parity"] == 2
    });
    rig.refuses(1, "array add --drive e1 d0", "Under way: to ");
    let after = rig.json("array add --drive e0 --drive e1 --parity 1 --keep-size --rate 0 d0");
    assert_eq!(outline(&after)[1..], outline(&before)[1..]);
    assert_eq!(after["members"].as_array().unwrap().len(), 7);
    assert_eq!(first.exit_code(), Some(1));
    rig.compare();
}

#[test]
fn every_change_is_paused_over_a_restart_and_cancelled() {
    for command in [
        "add --drive e0 --drive e1 --parity 2",
        "replace --member d1 --onto e0",
    ] {
        let (rig, server, before) = interrupted(command);
        assert_eq!(rig.json("array pause d0")["reshaping"]["paused"], true);
        drop(server);
        let server = rig.serve(&format!("{ALL} e0 e1"));
        let status = rig.status("d0");
        assert_eq!(
            (&status["reshaping"]["paused"], &status["reshape"]),
            (&true.into(), &Value::Null)
        );
        server.stop();
        follow(
            &rig,
            status["next_steps"][0].as_str().unwrap(),
            "shingle array cancel",
        );
        assert_eq!(outline(&rig.status(ALL)), outline(&before));
        rig.refuses(1, &format!("array cancel {ALL}"), "no change is under way");
        rig.compare_on("d1 d2 d3 d4");
    }
}

#[test]
fn a_paused_change_is_resumed_served_or_at_rest() {
    for is_served in [true, false] {
        let (rig, server, _) = interrupted("add --drive e0 --parity 2");
        let advice = rig.json("array pause d0")["next_steps"][0].clone();
        let _server = is_served.then_some(server);
        follow(
            &rig,
            &advice
                .as_str()
                .unwrap()
                .replace("resume", "resume --rate 0"),
            "shingle array resume",
        );
        eventually("the second parity", || {
            rig.status(&format!("{ALL} e0"))["parity"] == 2
        });
    }
}

#[test]
fn removing_the_new_drive_is_the_way_back_too() {
    for command in ["add --drive e0 --parity 2", "replace --member d1 --onto e0"] {
        let (rig, _server, before) = interrupted(command);
        let after = rig.json("array remove --member e0 --rate 0 d0");
        assert_eq!(outline(&after), outline(&before));
        rig.compare();
    }
}

#[test]
fn an_addition_whose_drive_dies_turns_back_by_itself() {
    let rig = Rig::filled("log");
    rig.add_drives("e0 spare");
    let _server = rig.serve(&format!("{} --hot-spare spare {ALL}", rig.recorder()));
    let before = rig.status("d0");
    let client = rig.start(&mut rig.command("shingle array add --drive e0 --rate 12M d0"));
    eventually("the move", || {
        rig.status("d0")["reshape"]["bytes"].as_u64() > Some(0)
    });
    rig.inject("e0", Some(Fault::Dead));
    assert_eq!(client.exit_code(), Some(1));
    rig.await_event("reshape-turned-back");
    let after = rig.status("d0");
    assert_eq!(
        (outline(&after), &after["state"]),
        (outline(&before), &"clean".into())
    );
    assert_eq!(after["hot_spares"], before["hot_spares"]);
    rig.compare();
}

#[test]
fn a_new_drive_that_dies_costs_a_degraded_array_nothing() {
    let rig = Rig::filled("log");
    rig.add_drives("e0 e1");
    let server = rig.serve(ALL);
    rig.json("array fail --member d4 d0");
    let client = begin(&rig, "replace --member d1 --onto e0");
    rig.inject("e0", Some(Fault::Dead));
    rig.command("shingle array resume --rate 0 d0")
        .output()
        .unwrap();
    assert_eq!(client.exit_code(), Some(1));
    rig.compare();
    rig.json("array replace --member d1 --onto e1 d0");
    server.stop();
    rig.compare_on("d0 e1 d2 d3");
}

#[test]
fn failing_the_old_drive_while_its_replacement_takes_over_spares_the_new_one() {
    let (rig, _server, _) = interrupted("replace --member d1 --onto e0");
    // The handover then takes seconds, and holds up the next command.
    rig.ok("shingle emu fault d2 slow --seconds 0.05");
    rig.json("array resume --rate 0 d0");
    eventually("the handover", || {
        let status = rig.status("d0");
        status["reshape"]["fraction"].as_f64() >= Some(1.0) || status["reshaping"].is_null()
    });
    rig.command("shingle array fail --member d1 d0")
        .output()
        .unwrap();
    rig.inject("d2", None);
    eventually("a whole new member", || {
        let member = &rig.status("d0")["members"][1];
        member["state"] == "active" && member["path"].as_str().unwrap().ends_with("e0")
    });
    rig.compare();
}
