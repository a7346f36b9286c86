//! The commands for single drives, run as a user runs them, on emulator images.

mod ailing;
mod checking;
mod cloning;
mod converting;
mod creating;
mod guarding;
mod misbehaving;
mod moving;
mod reporting;
mod running;
mod sending;

use std::path::PathBuf;
use std::process::{Command, Output, Stdio};

use serde_json::Value;

const SHINGLE: &str = env!("CARGO_BIN_EXE_shingle");

/// A folder to run commands in. It starts with `4k` and `8k`, files of one and two blocks.
struct Folder(tempfile::TempDir);

impl Folder {
    fn new() -> Self {
        let folder = Self(tempfile::tempdir().unwrap());
        folder.put("4k", &[4; 4096]);
        folder.put("8k", &[8; 8192]);
        folder
    }

    /// With the drive `d`: 16 zones of 2048 blocks, of which 2 are conventional.
    fn with_drive(options: &str) -> Self {
        let folder = Self::new();
        folder.ok(&format!(
            "emu create d --size 16M --zone-size 1M --conventional 2 {options}"
        ));
        folder
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn put(&self, name: &str, bytes: &[u8]) {
        std::fs::write(self.path(name), bytes).unwrap();
    }

    fn get(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }

    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(SHINGLE);
        command
            .args(line.split_whitespace())
            .current_dir(self.0.path())
            .stdin(Stdio::null());
        command
    }

    fn run(&self, line: &str, code: i32) -> Output {
        let output = self.command(line).output().unwrap();
        assert_eq!(
            output.status.code(),
            Some(code),
            "{line}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        output
    }

    fn ok(&self, line: &str) -> String {
        String::from_utf8(self.run(line, 0).stdout).unwrap()
    }

    fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("{line} --json"))).unwrap()
    }

    /// The command fails with this code and these words, and leaves `d` as it was.
    fn refused(&self, line: &str, code: i32, words: &str) {
        let before = std::fs::read(self.path("d")).ok();
        let message = String::from_utf8(self.run(line, code).stderr).unwrap();
        assert!(message.contains(words), "{line}: {message}");
        assert!(
            std::fs::read(self.path("d")).ok() == before,
            "{line} changed the drive"
        );
    }

    fn zone(&self, index: usize) -> Value {
        self.json("zones d")["zones"][index].clone()
    }
}
