//! Recognises compressed input by its first bytes.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

use super::TraceError;

/// Room for `xz -9`, which needs 65 MiB, several times over.
const XZ_MEMORY_KIB: u32 = 256 << 10;
/// Enough to reach a tar header's magic.
const HEAD: u64 = 512;
const TAR_MAGIC_AT: usize = 257;

/// Returns how a file begins once it is unpacked, and all of it.
pub fn unpack<'a>(
    input: impl Read + 'a,
    name: &str,
) -> Result<(Vec<u8>, Box<dyn Read + 'a>), TraceError> {
    let refuse = |cause: String| TraceError::File {
        name: name.into(),
        cause,
    };
    let (head, input) = decompress(input)
        .and_then(peek)
        .map_err(|error| refuse(unreadable(&error)))?;
    match foreign(&head) {
        Some(cause) => Err(refuse(cause.into())),
        None => Ok((head, Box::new(input))),
    }
}

pub fn unreadable(error: &io::Error) -> String {
    format!("the file is damaged, cut short or unreadable ({error}); fetch it again")
}

/// Returns the first bytes of a stream, and the stream with those bytes put back.
fn peek<'a>(mut input: impl Read + 'a) -> io::Result<(Vec<u8>, impl Read + 'a)> {
    let mut head = Vec::new();
    input.by_ref().take(HEAD).read_to_end(&mut head)?;
    Ok((head.clone(), Cursor::new(head).chain(input)))
}

/// Unpacks gzip, xz and zstd, and passes anything else through.
fn decompress<'a>(input: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
    let (head, input) = peek(input)?;
    let input = BufReader::new(input);
    Ok(match head[..] {
        [0x1f, 0x8b, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(input)),
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Box::new(lzma_rust2::XzReader::new_mem_limit(
            input,
            true,
            XZ_MEMORY_KIB,
        )),
        // A data frame or a skippable one.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Box::new(Zstd {
            input,
            frame: FrameDecoder::new(),
            in_frame: false,
        }),
        _ => Box::new(input),
    })
}

/// Names a kind of file that is no trace, with the way to get one from it.
fn foreign(head: &[u8]) -> Option<&'static str> {
    Some(match head {
        [b'B', b'Z', b'h', b'1'..=b'9', ..] => {
            "is compressed with bzip2; use `bzcat FILE | shingle replay -`"
        }
        [b'P', b'K', 3, 4, ..] => "is a zip archive or a workbook; unpack it, or save it as CSV",
        [b'P', b'E', b'R', b'F', b'I', b'L', b'E', b'2', ..] => {
            "is perf's own data; use `perf script -i FILE | shingle replay -`"
        }
        [0x17, 0x08, 0x44, b't', ..] => {
            "is trace-cmd's own data; use `trace-cmd report -i FILE | shingle replay -`"
        }
        [0x1f, 0x8b, ..] => "is compressed twice; unpack it once",
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => "is UTF-32 text; save it as UTF-8",
        _ if head.get(TAR_MAGIC_AT..)?.starts_with(b"ustar") => {
            "is a tar archive; unpack it, or use `tar -xOf FILE MEMBER | shingle replay -`"
        }
        _ => return None,
    })
}

/// Reads every frame of a zstd stream and checks its checksum; the crate's reader does neither.
struct Zstd<R> {
    input: R,
    frame: FrameDecoder,
    in_frame: bool,
}

impl<R: BufRead> Zstd<R> {
    fn begin_frame(&mut self) -> io::Result<()> {
        match self.frame.reset(&mut self.input) {
            Ok(()) => self.in_frame = true,
            Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame {
                length,
                ..
            })) => {
                let mut skipped = self.input.by_ref().take(length.into());
                if io::copy(&mut skipped, &mut io::sink())? < length.into() {
                    return Err(io::ErrorKind::UnexpectedEof.into());
                }
            }
            Err(error) => return Err(io::Error::other(error)),
        }
        Ok(())
    }
}

impl<R: BufRead> Read for Zstd<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            if !self.in_frame {
                if self.input.fill_buf()?.is_empty() {
                    return Ok(0);
                }
                self.begin_frame()?;
            } else if self.frame.can_collect() > 0 {
                return self.frame.read(buffer);
            } else if self.frame.is_finished() {
                let stored = self.frame.get_checksum_from_data();
                if stored.is_some() && stored != self.frame.get_calculated_checksum() {
                    return Err(io::Error::other("the zstd checksum does not match"));
                }
                self.in_frame = false;
            } else {
                self.frame
                    .decode_blocks(&mut self.input, BlockDecodingStrategy::UptoBlocks(1))
                    .map_err(io::Error::other)?;
            }
        }
    }
}
