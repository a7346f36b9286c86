//! `shingle raw`.

use std::fmt::Write as _;
use std::fs::File;
use std::io::{self, Read, Write};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use serde_json::json;
use zbc_sys::wire::scsi::opcode;
use zbc_sys::{AtaRegisters, Command, Data, Reply, Sense, Status};

use super::blocks::print_blocks;
use super::device::Dev;
use super::guard::Consent;
use super::{Device, confirm};
use crate::failure::{Failure, Outcome};
use crate::say;
use crate::size::parse_size;

/// What every kind of node takes.
const CDB_BYTES: RangeInclusive<usize> = 6..=32;

#[derive(Debug, clap::Args)]
pub struct Raw {
    #[command(flatten)]
    dev: Dev,
    /// The command block in hexadecimal, such as `12 00 00 00 24 00` or `120000002400`
    #[arg(value_name = "HEX", required = true)]
    hex: Vec<String>,
    /// Take up to this many bytes from the drive, for standard output
    #[arg(long, value_name = "BYTES", value_parser = parse_size, conflicts_with = "input")]
    read: Option<u64>,
    /// Give the drive this file; `-` is standard input
    #[arg(long, value_name = "FILE")]
    input: Option<PathBuf>,
    #[command(flatten)]
    consent: Consent,
}

fn parse_cdb(words: &[String]) -> Outcome<Vec<u8>> {
    let mut cdb = Vec::new();
    let words = words
        .iter()
        .flat_map(|word| word.split([' ', '\t', '\n', ',']));
    for word in words.filter(|word| !word.is_empty()) {
        let lower = word.to_ascii_lowercase();
        let digits = lower.strip_prefix("0x").unwrap_or(&lower).chars();
        let digits: Option<Vec<_>> = digits.map(|digit| digit.to_digit(16)).collect();
        match digits.as_deref() {
            Some(&[digit]) => cdb.push(digit as u8),
            Some(digits @ [_, ..]) if digits.len().is_multiple_of(2) => {
                cdb.extend(digits.chunks(2).map(|pair| (pair[0] * 16 + pair[1]) as u8));
            }
            _ => {
                return Err(Failure::usage(format_args!(
                    "`{word}` is not whole bytes in hexadecimal: write the command like 12 00 00 00 24 00"
                )));
            }
        }
    }
    if !CDB_BYTES.contains(&cdb.len()) {
        return Err(Failure::usage(format_args!(
            "a command block has {} to {} bytes, and this one has {}",
            CDB_BYTES.start(),
            CDB_BYTES.end(),
            cdb.len()
        )));
    }
    Ok(cdb)
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().fold(String::new(), |mut text, byte| {
        let _ = write!(text, "{byte:02x}");
        text
    })
}

/// Up to `most` bytes of a file, or of standard input.
fn read_input(path: &Path, most: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if path == Path::new("-") {
        io::stdin().take(most).read_to_end(&mut bytes)?;
    } else {
        File::open(path)?.take(most).read_to_end(&mut bytes)?;
    }
    Ok(bytes)
}

impl Raw {
    pub fn run(self, json: bool) -> Outcome {
        let cdb = parse_cdb(&self.hex)?;
        let command = Command::of(&cdb);
        let changes = command.changes || self.input.is_some();
        let device = self.dev.open_to(changes)?;
        let mut buffer = self.buffer(&device)?;
        if changes {
            self.consent.check_membership(&device)?;
            if !self.consent.yes
                && let Some(contents) = device.contents()?
            {
                let path = device.path.display();
                let danger =
                    format!("this sends {command}, which may change {path}; it holds {contents}");
                confirm(&danger, false)?;
            }
        }
        let data = match (&self.input, self.read) {
            (Some(_), _) => Data::Out(&buffer),
            (None, Some(_)) => Data::In(&mut buffer),
            (None, None) => Data::None,
        };
        let failed = |cause: &dyn std::fmt::Display| {
            device.failure(format_args!("{command} failed: {cause}"))
        };
        let reply = zbc_sys::traced(device.transport.clone()).execute(&cdb, data);
        let answer = Answer::new(&cdb, reply.map_err(|error| failed(&error))?);
        buffer.truncate(self.read.map_or(0, |_| answer.reply.transferred));
        if json {
            say!("{}", answer.to_json(command, &buffer));
        } else {
            let mut out = io::stdout().lock();
            let printed = print_blocks(&mut out, 0, &buffer).and_then(|()| out.flush());
            printed.map_err(Failure::Output)?;
        }
        if !answer.is_success() {
            return Err(failed(&answer));
        }
        if !json {
            // Standard output is for the drive's bytes alone.
            let _ = writeln!(io::stderr(), "{command}: {answer}");
        }
        Ok(())
    }

    /// The input, or room for the reply.
    fn buffer(&self, device: &Device) -> Outcome<Vec<u8>> {
        let limit = device.transport.max_transfer() as u64;
        let input = self.input.as_ref().map(|path| {
            read_input(path, limit + 1).map_err(|error| {
                Failure::usage(format_args!(
                    "{}: cannot read the input: {error}",
                    path.display()
                ))
            })
        });
        let input = input.transpose()?;
        let bytes = input.as_ref().map(|input| input.len() as u64).or(self.read);
        if bytes.is_some_and(|bytes| bytes > limit) {
            return Err(Failure::usage(format_args!(
                "{} moves at most {limit} bytes in one command",
                device.path.display()
            )));
        }
        Ok(input.unwrap_or_else(|| vec![0; self.read.unwrap_or(0) as usize]))
    }
}

/// A reply with its sense decoded.
struct Answer {
    reply: Reply,
    sense: Option<Sense>,
    registers: Option<AtaRegisters>,
}

impl Answer {
    fn new(cdb: &[u8], reply: Reply) -> Self {
        let sense = (!reply.sense.is_empty()).then(|| Sense::parse(reply.sense.clone()));
        let is_ata = [opcode::ATA_PASS_THROUGH_12, opcode::ATA_PASS_THROUGH_16].contains(&cdb[0]);
        let registers = sense
            .as_ref()
            .filter(|_| is_ata)
            .and_then(Sense::ata_registers);
        Self {
            reply,
            sense,
            registers,
        }
    }

    /// The sense key "recovered error" is a success too. ATA registers come back with it.
    fn is_success(&self) -> bool {
        use zbc_sys::wire::ata::{STATUS_ERROR, STATUS_FAULT};
        const RECOVERED: u8 = 0x1;
        let is_recovered = |sense: &Sense| sense.code().key == RECOVERED && !sense.is_deferred();
        (self.reply.status == Status::GOOD || self.sense.as_ref().is_some_and(is_recovered))
            && (self.registers).is_none_or(|it| it.status & (STATUS_ERROR | STATUS_FAULT) == 0)
    }

    /// The block that the sense names. The registers of ATA take the place of that field.
    fn information(&self) -> Option<u64> {
        let sense = self.sense.as_ref().filter(|_| self.registers.is_none());
        sense?.information()
    }

    fn to_json(&self, command: Command, data: &[u8]) -> serde_json::Value {
        let sense = self.sense.as_ref().map(|sense| {
            let code = sense.code();
            json!({
                "key": code.key, "asc": code.asc, "ascq": code.ascq, "text": sense.to_string(),
                "deferred": sense.is_deferred(), "information": self.information(),
                "raw": hex(sense.raw()),
            })
        });
        let registers = self.registers.map(
            |it| json!({ "status": it.status, "error": it.error, "count": it.count, "lba": it.lba }),
        );
        json!({
            "command": command.to_string(), "status": self.reply.status.0,
            "transferred": self.reply.transferred, "sense": sense, "ata": registers,
            "data": hex(data),
        })
    }
}

impl std::fmt::Display for Answer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Reply {
            status,
            transferred,
            ..
        } = self.reply;
        write!(f, "{status}, {transferred} bytes moved")?;
        if let Some(sense) = &self.sense {
            let whose = if sense.is_deferred() {
                "for an earlier command: "
            } else {
                ""
            };
            write!(f, "\n  {whose}{sense}\n  sense data {}", hex(sense.raw()))?;
        }
        if let Some(block) = self.information() {
            write!(f, "\n  it names block {block}")?;
        }
        if let Some(it) = self.registers {
            write!(
                f,
                "\n  ATA status {:02X}h, error {:02X}h, count {:X}h, LBA {:X}h",
                it.status, it.error, it.count, it.lba
            )?;
        }
        Ok(())
    }
}
