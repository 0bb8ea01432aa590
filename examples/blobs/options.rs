//! The command line.

use std::ffi::OsString;
use std::path::PathBuf;

use ringbin::Policy;

use crate::Result;

pub const USAGE: &str = "\
Usage: blobs [FOLDER] [OPTIONS]

Caches generated blobs, or the files under FOLDER, and checks every hit.
Files are cached first in blocks, then whole in a new cache.

  --capacity SIZE  the cache's memory, such as 64MiB or 2GiB  [default: 256MiB]
  --policy NAME    the eviction policy, such as lru           [default: s3-fifo]
  --blobs COUNT    how many blobs to generate                 [default: 4000000]
  --block SIZE     the size that FOLDER's files are cut into  [default: 4KiB]";

#[derive(Debug)]
pub struct Options {
    pub folder: Option<PathBuf>,
    pub capacity: usize,
    pub policy: Policy,
    pub blobs: usize,
    pub block: usize,
}

impl Options {
    /// Gives `None` if the arguments ask for help.
    pub fn parse(mut args: impl Iterator<Item = OsString>) -> Result<Option<Self>> {
        let mut options = Self {
            folder: None,
            capacity: 256 << 20,
            policy: Policy::default(),
            blobs: 4_000_000,
            block: 4 << 10,
        };
        while let Some(arg) = args.next() {
            let text = arg.to_string_lossy();
            let (flag, attached) = match text.split_once('=') {
                Some((flag, value)) => (flag, Some(value.into())),
                None => (&*text, None),
            };
            let value = || match attached.or_else(|| args.next()) {
                Some(value) => Ok(value.to_string_lossy().into_owned()),
                None => Err(format!("{flag} needs a value\n\n{USAGE}")),
            };
            match flag {
                "-h" | "--help" => return Ok(None),
                "--capacity" => options.capacity = size(flag, &value()?)?,
                "--block" => options.block = size(flag, &value()?)?,
                "--blobs" => options.blobs = count(flag, &value()?)?,
                "--policy" => options.policy = value()?.parse()?,
                _ if flag.starts_with('-') || options.folder.is_some() => {
                    return Err(format!("unexpected argument `{text}`\n\n{USAGE}").into());
                }
                _ => options.folder = Some(arg.into()),
            }
        }
        Ok(Some(options))
    }
}

fn count(flag: &str, text: &str) -> Result<usize> {
    match text.parse::<u32>() {
        Ok(count @ 1..) => Ok(count as usize),
        _ => Err(format!("{flag} takes a number from 1 to {}, not `{text}`", u32::MAX).into()),
    }
}

fn size(flag: &str, text: &str) -> Result<usize> {
    let digits = text.trim_end_matches(char::is_alphabetic);
    let unit: Option<usize> = match text[digits.len()..].to_ascii_lowercase().as_str() {
        "" | "b" => Some(1),
        "k" | "kib" => Some(1 << 10),
        "m" | "mib" => Some(1 << 20),
        "g" | "gib" => Some(1 << 30),
        _ => None,
    };
    match unit.and_then(|unit| unit.checked_mul(digits.trim().parse().ok()?)) {
        Some(bytes @ 1..) => Ok(bytes),
        _ => Err(format!(
            "{flag} takes a whole number of bytes, KiB, MiB or GiB above zero, such as 64MiB, not `{text}`"
        )
        .into()),
    }
}
