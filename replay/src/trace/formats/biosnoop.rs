//! BCC's biosnoop: `TIME(s) COMM PID DISK T SECTOR BYTES`, and one or more columns of latency.
//!
//! The command may hold spaces, and the disk may be blank. The Python tool gives `R` or `W` as
//! the type, and the libbpf one the kernel's flags.

use super::LOST_EVENTS;
use super::stages::{Action, Flags, Stages};
use crate::trace::lines::words;
use crate::trace::number::{self, is_digits, is_numeric, quoted};
use crate::trace::{Parsed, Parser, SECTOR};

const TITLES: [&str; 7] = ["time(s)", "comm", "pid", "disk", "t", "sector", "bytes"];

/// A reader for biosnoop's output.
#[derive(Default)]
pub struct Biosnoop(Stages);

/// Whether a line is biosnoop's header.
pub fn is_header(line: &str) -> bool {
    words(line.to_lowercase().trim_start_matches('#')).starts_with(&TITLES)
}

/// The disk, the flags, the sector and the bytes, sought from the right.
fn request<'a>(words: &[&'a str]) -> Option<(&'a str, Flags, &'a str, &'a str)> {
    words.get(1..)?.windows(6).rev().find_map(|fields| {
        let &[pid, disk, kind, sector, bytes, _] = fields else {
            return None;
        };
        let disk = match (is_digits(pid), is_digits(disk)) {
            (true, false) => disk,
            (_, true) => "?",
            _ => return None,
        };
        let flags = Flags::read(kind).filter(|_| is_numeric(sector) && is_numeric(bytes))?;
        Some((disk, flags, sector, bytes))
    })
}

/// Whether a line has the shape of a request, with the tool's own numbers of decimals.
pub fn fits(line: &str) -> bool {
    let decimals = |word: &str| {
        word.split_once('.')
            .filter(|_| is_numeric(word))
            .map(|(_, d)| d.len())
    };
    let words = words(line);
    matches!(words[..], [time, command, _, _, _, _, _, .., latency]
        if matches!((decimals(time), decimals(latency)), (Some(6 | 9), Some(2 | 3))) && !is_numeric(command))
        && request(&words).is_some_and(|(disk, ..)| disk != "?")
}

impl Parser for Biosnoop {
    fn parse(&mut self, line: &str, volume: &mut String) -> Result<Parsed, String> {
        let words = words(line);
        if let ["Possibly", "lost", ..] | ["lost", _, "events", ..] = words[..] {
            return Ok(Parsed::Skip(LOST_EVENTS));
        }
        let Some((disk, flags, sector, bytes)) = request(&words) else {
            return Err(format!(
                "{} is not a whole line of biosnoop's; correct or remove it",
                quoted(line)
            ));
        };
        let length = number::whole(bytes, "size")?;
        // A flush has no sector, and shows any number in its place.
        let offset = match length {
            0 => 0,
            _ => number::bytes(sector, "sector", SECTOR)?,
        };
        volume.push_str(disk);
        volume.make_ascii_lowercase();
        let time = number::time(words[0])?;
        Ok(
            match self
                .0
                .event(volume, Action::Completed, flags, time, offset, length)
            {
                Parsed::Skip(_) => Parsed::Skip("without data"),
                event @ Parsed::Event(_) => event,
            },
        )
    }
}
