//! The one place where bytes become lines: encodings and line ends stop here.

use std::io::{BufRead, BufReader, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;

use super::decompress::unreadable;
use super::{Line, MAX_LINE, TraceError};

/// The most bytes of blank lines and comments, and how many more each byte of another line earns.
/// A small compressed file could otherwise hold hours of them.
const MAX_FILLER: u64 = 16 << 20;
const FILLER_PER_BYTE: u64 = 8;

/// The lines of a trace, of bounded length.
pub struct Lines<'a> {
    input: BufReader<Box<dyn Read + 'a>>,
    name: &'a str,
    number: u64,
    bytes: Vec<u8>,
    after_return: bool,
    blank: u64,
    /// How many more bytes of blank lines and comments may come.
    filler_allowed: u64,
}

impl<'a> Lines<'a> {
    /// `head` is how `input` begins.
    pub fn new(head: &[u8], input: impl Read + 'a, name: &'a str) -> Self {
        // UTF-16 without its byte-order mark shows in the zero half of each ASCII character.
        let mark: &[u8] = match *head {
            [1..=0x7f, 0, _, 0, ..] => &[0xff, 0xfe],
            [0, 1..=0x7f, 0, _, ..] => &[0xfe, 0xff],
            _ => &[],
        };
        let text = DecodeReaderBytesBuilder::new()
            .utf8_passthru(true)
            .build(mark.chain(input));
        Self {
            input: BufReader::with_capacity(1 << 16, Box::new(text)),
            name,
            number: 0,
            bytes: Vec::new(),
            after_return: false,
            blank: 0,
            filler_allowed: MAX_FILLER,
        }
    }

    /// How many blank lines were passed over.
    pub fn blank(&self) -> u64 {
        self.blank
    }

    /// Reads the next line that is not blank, trimmed. Returns false at the end of the input.
    pub fn read(&mut self, line: &mut Line) -> Result<bool, TraceError> {
        while self.read_any(&mut line.text)? {
            line.number = self.number;
            let (blank, bytes) = (is_blank(&line.text), self.bytes.len() as u64 + 1);
            if blank || line.text.trim_start_matches(['"', '\t']).starts_with('#') {
                self.filler_allowed = self.filler_allowed.checked_sub(bytes).ok_or_else(|| TraceError::Line {
                    name: self.name.into(),
                    line: self.number,
                    cause: format!(
                        "over {} MiB of blank lines and comments, with few or no requests; check that it is the right file",
                        MAX_FILLER >> 20
                    ),
                })?;
            } else {
                self.filler_allowed += FILLER_PER_BYTE * bytes;
            }
            if !blank {
                return Ok(true);
            }
            self.blank += 1;
        }
        Ok(false)
    }

    fn read_any(&mut self, line: &mut String) -> Result<bool, TraceError> {
        self.number += 1;
        let more = self.fill().map_err(|cause| TraceError::Line {
            name: self.name.into(),
            line: self.number,
            cause,
        })?;
        // Byte-order marks turn up inside joined files, and DOS ends a file with Ctrl-Z.
        // Tabs stay: they may set off an empty first column.
        let padding = |c: char| matches!(c, ' ' | '\u{a0}' | '\u{feff}' | '\u{1a}');
        line.clear();
        if self.bytes.is_empty() {
            return Ok(more);
        }
        line.push_str(String::from_utf8_lossy(&self.bytes).trim_matches(padding));
        Ok(more)
    }

    fn fill(&mut self) -> Result<bool, String> {
        self.bytes.clear();
        loop {
            let ready = self.input.fill_buf().map_err(|error| unreadable(&error))?;
            let Some(&first) = ready.first() else {
                return Ok(!self.bytes.is_empty());
            };
            if std::mem::take(&mut self.after_return) && first == b'\n' {
                self.input.consume(1);
                continue;
            }
            let end = ready.iter().position(|b| matches!(b, b'\n' | b'\r' | 0));
            let length = end.unwrap_or(ready.len());
            if self.bytes.len() + length > MAX_LINE {
                return Err(format!(
                    "the line is longer than {MAX_LINE} bytes; a trace has one request a line"
                ));
            }
            self.bytes.extend_from_slice(&ready[..length]);
            let ending = end.map(|end| ready[end]);
            self.input.consume(length + usize::from(end.is_some()));
            match ending {
                Some(0) => return Err("a zero byte: the file is damaged or is not text".into()),
                Some(ending) => {
                    self.after_return = ending == b'\r';
                    return Ok(true);
                }
                None => {}
            }
        }
    }
}

/// Whether a line holds nothing but the separators that a spreadsheet leaves in an empty row,
/// or is the fence around a trace that was copied from Markdown.
fn is_blank(line: &str) -> bool {
    line.chars().all(is_separator) || line.starts_with("```")
}

/// The words of a line in a format whose fields are never empty.
pub fn words(line: &str) -> Vec<&str> {
    line.split(is_separator).filter(|w| !w.is_empty()).collect()
}

fn is_separator(c: char) -> bool {
    c.is_whitespace() || matches!(c, ',' | ';' | '"' | '\'' | '|')
}
