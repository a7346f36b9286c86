//! The one place where bytes become lines: compression, encoding and line ends stop here.

use std::io::{self, BufRead, BufReader, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;

use super::decompress::{decompress, foreign, peek};
use super::{MAX_LINE, TraceError};

/// The lines of a trace, of bounded length.
pub struct Lines<'a> {
    input: BufReader<Box<dyn Read + 'a>>,
    name: &'a str,
    number: u64,
    bytes: Vec<u8>,
    after_return: bool,
}

impl<'a> Lines<'a> {
    pub fn new(input: impl Read + 'a, name: &'a str) -> Result<Self, TraceError> {
        let refuse = |cause: String| TraceError::File {
            name: name.into(),
            cause,
        };
        let (head, input) = decompress(input)
            .and_then(peek)
            .map_err(|error| refuse(unreadable(&error)))?;
        if let Some(cause) = foreign(&head) {
            return Err(refuse(cause.into()));
        }
        // UTF-16 without its byte-order mark shows in the zero half of each ASCII character.
        let mark: &[u8] = match head[..] {
            [1..=0x7f, 0, _, 0, ..] => &[0xff, 0xfe],
            [0, 1..=0x7f, 0, _, ..] => &[0xfe, 0xff],
            _ => &[],
        };
        let text = DecodeReaderBytesBuilder::new()
            .utf8_passthru(true)
            .build(mark.chain(input));
        Ok(Self {
            input: BufReader::with_capacity(1 << 16, Box::new(text)),
            name,
            number: 0,
            bytes: Vec::new(),
            after_return: false,
        })
    }

    /// The number of the line last read, from 1.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// Reads the next line into `line`, trimmed. Returns false at the end of the input.
    pub fn read(&mut self, line: &mut String) -> Result<bool, TraceError> {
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

fn unreadable(error: &io::Error) -> String {
    format!("the file is damaged, cut short or unreadable ({error}); fetch it again")
}

/// Whether a line holds nothing but the separators that a spreadsheet leaves in an empty row.
pub fn is_blank(line: &str) -> bool {
    line.chars().all(is_separator)
}

/// The words of a line in a format whose fields are never empty.
pub fn words(line: &str) -> Vec<&str> {
    line.split(is_separator).filter(|w| !w.is_empty()).collect()
}

fn is_separator(c: char) -> bool {
    c.is_whitespace() || matches!(c, ',' | ';' | '"' | '\'' | '|')
}
