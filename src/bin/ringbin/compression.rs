//! Recognises a compressed log by its first bytes, whatever its name.

use std::io::{self, Read};

use anyhow::{Result, bail};
use flate2::read::MultiGzDecoder;

use crate::log;

/// The largest window that `zstd --long` writes. Only a log that uses it pays for it.
const MAX_ZSTD_WINDOW_LOG: u32 = if usize::BITS > 32 { 31 } else { 30 };

pub fn decompress<'a>(input: impl Read + 'a) -> Result<Box<dyn Read + 'a>> {
    let (head, input) = log::peek(input)?;
    let unsupported = match head[..] {
        // The second is a skippable frame, with which `pzstd` starts.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            let mut decoder = zstd::Decoder::new(input)?;
            decoder.window_log_max(MAX_ZSTD_WINDOW_LOG)?;
            return Ok(Box::new(Named("zstd", decoder)));
        }
        [0x1f, 0x8b, 0x08, ..] => return Ok(Box::new(Named("gzip", MultiGzDecoder::new(input)))),
        [b'P', b'K', 3, 4, ..] => {
            bail!("this is a zip archive or a workbook; unpack it, or save it as CSV")
        }
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => "xz",
        [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] => "bzip2",
        [0x04, 0x22, 0x4d, 0x18, ..] => "lz4",
        _ => return Ok(Box::new(input)),
    };
    bail!("only zstd and gzip are built in; pipe this log through `{unsupported} -dc`")
}

/// Says whose error it is: a decoder's own message is as terse as "incomplete frame".
struct Named<R>(&'static str, R);

impl<R: Read> Read for Named<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let Self(name, decoder) = self;
        decoder.read(out).map_err(|error| {
            // The system's errors, and the source's own, are not about the data.
            if error.raw_os_error().is_some()
                || error.get_ref().is_some_and(|e| e.source().is_some())
            {
                return error;
            }
            // A large window may be more than the process is allowed.
            if error.kind() == io::ErrorKind::OutOfMemory {
                let message = format!(
                    "out of memory for the {name} data's window; allow more, or decompress it first"
                );
                return io::Error::new(io::ErrorKind::OutOfMemory, message);
            }
            io::Error::new(
                error.kind(),
                format!("the {name} data is damaged or cut short ({error})"),
            )
        })
    }
}
