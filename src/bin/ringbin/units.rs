//! Sizes and counts, as people write them.

use bytesize::{ByteSize, GB, GIB, KB, KIB, MB, MIB, TB, TIB};

const UNITS: [(u64, &str); 8] = [
    (TIB, "TiB"),
    (TB, "TB"),
    (GIB, "GiB"),
    (GB, "GB"),
    (MIB, "MiB"),
    (MB, "MB"),
    (KIB, "KiB"),
    (KB, "kB"),
];

pub fn parse_size(text: &str) -> Result<usize, String> {
    let ByteSize(bytes) = text
        .trim()
        .parse()
        .map_err(|_| "write a number of bytes, or a size like 64MiB or 1.5GB")?;
    // The parser saturates, and no allocation can pass `isize::MAX`.
    isize::try_from(bytes)
        .map(isize::cast_unsigned)
        .map_err(|_| "that is more than this machine can address".into())
}

/// An exact size, in the largest unit that divides it.
pub fn size(bytes: usize) -> String {
    let exact = |(unit, _): &(u64, _)| bytes > 0 && (bytes as u64).is_multiple_of(*unit);
    let (unit, name) = UNITS.into_iter().find(exact).unwrap_or((1, "B"));
    format!("{} {name}", count(bytes as u64 / unit))
}

/// A size to three figures or so.
pub fn coarse_size(bytes: u64) -> String {
    ByteSize(bytes).to_string()
}

/// A hit ratio, written as `90%`, `90` or `0.9`.
pub fn parse_ratio(text: &str) -> Result<f64, &'static str> {
    let percent = text.trim().strip_suffix('%');
    let ratio = match percent.unwrap_or(text).trim().parse::<f64>() {
        Ok(1.0) if percent.is_none() => return Err("that could be 1% or 100%; write which"),
        Ok(ratio @ ..1.0) if percent.is_none() => ratio,
        Ok(number) => number / 100.0,
        Err(_) => f64::NAN,
    };
    let is_valid = 0.0 < ratio && ratio <= 1.0;
    is_valid
        .then_some(ratio)
        .ok_or("write a hit ratio above 0% and up to 100%, like 90%")
}

/// A count with its thousands set apart.
pub fn count(count: u64) -> String {
    indicatif::HumanCount(count).to_string()
}
