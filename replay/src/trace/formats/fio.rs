//! fio's iolog: `[microseconds] file action [offset length]`. Only version 3 has the time.
//! The file is a name for a volume and is never opened.

use crate::trace::lines::words;
use crate::trace::number::{self, is_numeric, quoted};
use crate::trace::{Op, Parsed, Parser, Record};

/// A reader for iologs.
#[derive(Default)]
pub struct Fio {
    /// Whether lines start with a time; unknown until a version line or a first request.
    timed: Option<bool>,
    /// Version 2's time: the sum of its waits.
    waited: f64,
}

enum Action {
    File,
    Wait,
    Io(Op),
}

fn action(word: &str) -> Option<Action> {
    Some(match word.to_ascii_lowercase().as_str() {
        "add" | "open" | "close" | "unlink" => Action::File,
        "wait" => Action::Wait,
        "read" => Action::Io(Op::Read),
        "write" => Action::Io(Op::Write),
        "trim" => Action::Io(Op::Discard),
        "sync" | "datasync" | "sync_file_range" => Action::Io(Op::Flush),
        _ => return None,
    })
}

fn version<'a>(words: &[&'a str]) -> Option<&'a str> {
    match words {
        [fio, _, version, iolog]
            if fio.eq_ignore_ascii_case("fio") && iolog.eq_ignore_ascii_case("iolog") =>
        {
            Some(version)
        }
        _ => None,
    }
}

/// Whether a line is a version line or has the shape of an action.
pub fn fits(line: &str) -> bool {
    let words = words(line);
    let untimed = match &words[..] {
        [time, rest @ ..] if is_numeric(time) && rest.len() % 2 == 0 => rest,
        all => all,
    };
    match *untimed {
        [_, word] => word.eq_ignore_ascii_case("add"),
        [file, word, offset, length] if action(word).is_some() => {
            file.contains(['/', '.'])
                && !is_numeric(file)
                && is_numeric(offset)
                && is_numeric(length)
        }
        _ => version(&words).is_some(),
    }
}

impl Parser for Fio {
    fn parse(&mut self, line: &str, volume: &mut String) -> Result<Parsed, String> {
        let words = words(line);
        if let Some(version) = version(&words) {
            if !matches!(version, "2" | "3") {
                return Err(format!(
                    "iolog version {} is not supported; use version 2 or 3",
                    quoted(version)
                ));
            }
            self.timed = Some(version == "3");
            return Ok(Parsed::Skip("header"));
        }
        let damaged = || {
            format!(
                "{} is not an action of this iolog version; correct or remove the line",
                quoted(line)
            )
        };
        let timed = *self.timed.get_or_insert(words.len() % 2 == 1);
        let (time, rest) = match &words[..] {
            [time, rest @ ..] if timed => (number::time(time)?, rest),
            all => (self.waited, all),
        };
        // Read from the right, so that the name may hold anything.
        let at = rest.iter().rposition(|word| action(word).is_some());
        let (name, rest) = rest.split_at(at.filter(|&at| at > 0).ok_or_else(damaged)?);
        let (op, offset, length) = match (action(rest[0]), &rest[1..]) {
            (Some(Action::File), []) => return Ok(Parsed::Skip("file actions")),
            (Some(Action::Wait), [delay] | [delay, _]) => {
                self.waited += number::whole(delay, "wait")? as f64;
                return Ok(Parsed::Skip("waits"));
            }
            (Some(Action::Io(Op::Flush)), [] | [_, _]) => (Op::Flush, 0, 0),
            (Some(Action::Io(op)), [offset, length]) => (
                op,
                number::whole(offset, "offset")?,
                number::whole(length, "length")?,
            ),
            _ => return Err(damaged()),
        };
        volume.push_str(&name.join(" "));
        let record = Record {
            time,
            op,
            offset,
            length,
        };
        Ok(Parsed::Event(record.into()))
    }
}
