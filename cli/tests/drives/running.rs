//! `emu run`, with programs that others wrote, with `shingle` itself, and with a careless client.

use std::fs::{self, Permissions};
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, Output, Stdio};
use std::sync::Arc;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use zbc_sys::{Access, Data, Drive, ErrorKind, Lba, SgIo, Transport, ZoneOp, ZoneTarget};

use crate::{Folder, SHINGLE};

impl Folder {
    /// `emu run` of a shell script, in which `$S` is `shingle`.
    pub fn script(&self, images: &str, script: &str) -> Command {
        let mut command = self.command(&format!("emu run {images} -- sh -ec"));
        command.arg(script).env("S", SHINGLE);
        command
    }
}

/// The standard output of a command that must succeed.
pub fn succeeds(command: &mut Command) -> String {
    let Output {
        status,
        stdout,
        stderr,
    } = command.output().unwrap();
    let [stdout, stderr] = [stdout, stderr].map(|it| String::from_utf8_lossy(&it).into_owned());
    assert!(status.success(), "{status}: {stdout}{stderr}");
    stdout
}

#[test]
fn sg3_utils_and_smartctl_work_for_an_unprivileged_user() {
    const NOBODY: u32 = 65534;
    let folder = Folder::with_drive("--profile hm-smr --serial OVERSCSI");
    folder.ok("emu create a --profile hm-smr --protocol ata --serial OVERATA");
    // That user may be unable to reach the build folder.
    succeeds(Command::new("cp").arg(SHINGLE).arg(folder.path("shingle")));
    for name in ["", "shingle", "d", "a", "4k"] {
        fs::set_permissions(folder.path(name), Permissions::from_mode(0o777)).unwrap();
    }
    let script = "test $(id -u) != 0
        sg_inq $SHINGLE_DEV0
        sg_write_same --16 --in=4k --xferlen=512 --lba=4096 --num=8 $SHINGLE_DEV0
        sg_zone --finish --zone=6144 $SHINGLE_DEV0
        sg_rep_zones --report=5 $SHINGLE_DEV0
        smartctl -i -d scsi $SHINGLE_DEV0
        smartctl -i -d sat $SHINGLE_DEV1";
    let mut command = Command::new(folder.path("shingle"));
    command.args(["emu", "run", "d", "a", "--", "sh", "-ec", script]);
    command.current_dir(folder.path(""));
    command.env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin");
    if nix::unistd::geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    let output = succeeds(&mut command);
    let words = output.split_whitespace().collect::<Vec<_>>().join(" ");
    for expected in [
        "Unit serial number: OVERSCSI",
        "Zone start LBA: 0x1800",
        "Serial number: OVERSCSI",
        "Serial Number: OVERATA",
    ] {
        assert!(words.contains(expected), "{expected}: {output}");
    }
    // The program sent no flush.
    assert_eq!(folder.zone(2)["write_pointer"], 4104);
}

#[test]
fn the_sg_interface_holds_for_a_careless_client() {
    let folder = Folder::new();
    folder.put("client.py", include_bytes!("sg_client.py"));
    folder.ok("emu create d --profile cmr --size 1M");
    folder.ok("emu create e --profile cmr --size 1M");
    folder.ok("emu run d e -- python3 client.py");
}

#[test]
fn the_example_overwrites_a_free_track() {
    let folder = Folder::with_drive("");
    let example = include_bytes!("../../../emulator/examples/ftwrite.py");
    folder.put("example.py", example);
    let output = folder.ok("emu run d -- python3 example.py");
    assert_eq!(output, "block 4096 holds first\nblock 4096 holds again\n");
    assert!(
        folder
            .ok("read d --lba 4096 --blocks 1")
            .starts_with("again")
    );
}

#[test]
fn shingle_passes_its_own_check_through_the_passthrough_code() {
    for options in ["", "--protocol ata --translator no-sense --sector 4096"] {
        let folder = Folder::with_drive(&format!("--max-open 3 {options}"));
        let report = succeeds(&mut folder.script("d", "$S check $SHINGLE_DEV0 --strict"));
        assert!(
            report.contains("ok        FTWrite in each state"),
            "{report}"
        );
    }
}

#[test]
fn an_array_that_is_made_inside_opens_outside() {
    let folder = Folder::new();
    for name in ["a", "b", "c"] {
        folder.ok(&format!(
            "emu create {name} --profile hm-smr --size 48M --zone-size 1M --conventional 4"
        ));
    }
    let script = "$S array create $SHINGLE_DEV0 $SHINGLE_DEV1 $SHINGLE_DEV2";
    succeeds(&mut folder.script("a b c", script));
    assert_eq!(folder.json("array status a b c")["state"], "clean");
}

#[test]
fn it_exits_as_the_program_does() {
    let folder = Folder::with_drive("");
    for (script, code) in [("exit 7", 7), ("kill -9 $$", 137)] {
        assert_eq!(
            folder.script("d", script).status().unwrap().code(),
            Some(code)
        );
    }
    folder.refused("emu run d -- ./missing", 127, "cannot run ./missing");
    folder.refused("emu run d -- ./4k", 126, "cannot run ./4k");
    folder.refused("emu run d d -- true", 2, "the same drive");
    folder.refused("emu run 4k -- true", 1, "not an emulator image");
    folder.refused(
        &format!("emu run d -- {SHINGLE} zone reset d --all"),
        1,
        "in use",
    );
    let write = "$S write $SHINGLE_DEV0 --lba 0 --input 4k 2>&1 || true";
    assert!(succeeds(&mut folder.script("d --read-only", write)).contains("write-protected"));
}

#[test]
fn a_kernel_that_refuses_the_filter_is_named() {
    let folder = Folder::with_drive("");
    folder.ok("emu create e");
    let nested = format!("emu run d -- {SHINGLE} emu run e -- true");
    folder.refused(&nested, 1, "intercepted already");
}

#[test]
fn a_signal_reaches_the_program() {
    let folder = Folder::with_drive("");
    let script = "trap 'exit 9' TERM; echo ready; while :; do sleep 0.05; done";
    let mut command = folder.script("d", script);
    let mut running = command.stdout(Stdio::piped()).spawn().unwrap();
    running
        .stdout
        .take()
        .unwrap()
        .read_exact(&mut [0; 6])
        .unwrap();
    kill(Pid::from_raw(running.id().cast_signed()), Signal::SIGTERM).unwrap();
    assert_eq!(running.wait().unwrap().code(), Some(9));
}

#[test]
fn a_process_that_outlives_the_program_keeps_its_other_files() {
    let folder = Folder::with_drive("");
    // A write of 88 bytes is one that the filter picks.
    let mut command = folder.script("d", "exec 3<&0; (read -r go <&3; printf '%087d\\n' 1) &");
    let mut running = (command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()).unwrap();
    let (mut input, output) = (
        running.stdin.take().unwrap(),
        running.stdout.take().unwrap(),
    );
    assert!(running.wait().unwrap().success());
    folder.ok("zone reset d --all");
    input.write_all(b"go\n").unwrap();
    assert_eq!(
        BufReader::new(output)
            .lines()
            .next()
            .unwrap()
            .unwrap()
            .len(),
        87
    );
}

#[test]
fn a_slow_drive_times_out_and_a_plain_write_is_not_taken_for_data() {
    let folder = Folder::with_drive("");
    folder.ok("emu fault d slow --seconds 3600");
    let script = "sg_raw --timeout=1 $SHINGLE_DEV0 35 0 0 0 0 0 0 0 0 0 2>&1 || true";
    assert!(succeeds(&mut folder.script("d", script)).contains("DID_TIME_OUT"));
    let output = folder
        .script("d", "head -c 1M /dev/zero >$SHINGLE_DEV0")
        .output();
    assert!(String::from_utf8_lossy(&output.unwrap().stderr).contains("was discarded"));
}

/// This test runs itself inside `emu run`, where it has a device node to open.
#[test]
fn a_read_only_handle_refuses_every_change() {
    let Some(node) = std::env::var_os("SHINGLE_DEV0") else {
        let folder = Folder::new();
        folder.ok("emu create d --profile xmr --size 32M --zone-size 1M --protocol ata");
        let (before, mut command) = (folder.get("d"), folder.command("emu run d --"));
        command.arg(std::env::current_exe().unwrap());
        assert!(succeeds(command.arg("a_read_only_handle_refuses")).contains("1 passed"));
        return assert!(folder.get("d") == before);
    };
    let node = Arc::new(SgIo::open(node, Access::ReadOnly).unwrap());
    for protocol in [zbc_sys::Protocol::Scsi, zbc_sys::Protocol::Ata] {
        let drive = Drive::with_protocol(node.clone(), protocol).unwrap();
        let domains = drive.zone_domains().unwrap();
        let (realm, mut controls) = (&domains.realms().unwrap()[0], domains.controls().unwrap());
        controls.max_activation = 1;
        drive.read(Lba(0), &mut [0; 512]).unwrap();
        let all = zbc_sys::ActivationTarget::All;
        for outcome in [
            drive.write(Lba(0), &[1; 512]),
            drive.zone_op(ZoneOp::Finish, ZoneTarget::All),
            drive.standby(),
            domains.activate(realm.active, all).map(drop),
            domains.set_controls(controls),
        ] {
            assert_eq!(outcome.unwrap_err().kind(), ErrorKind::PermissionDenied);
        }
    }
    // FORMAT UNIT, SANITIZE, a vendor's command, and a reset in ATA PASS-THROUGH(12).
    let reset = [0xA1, 6, 0, 4, 0, 0, 0, 0, 0, 0x9F, 0, 0];
    for cdb in [&[4, 0, 0, 0, 0, 0][..], &[0x48; 10], &[0xF1; 10], &reset] {
        assert!(node.execute(cdb, Data::None).is_err(), "{cdb:x?}");
    }
}
