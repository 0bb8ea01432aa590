//! The text, names and numbers in single fields.

use std::borrow::Cow;

use anyhow::{Context, Result};
use encoding_rs::WINDOWS_1252;

/// How many characters of a bad field a message shows.
const QUOTED_LEN: usize = 60;

/// Floats hold every whole number below this.
const MAX_EXACT_FLOAT: f64 = (1u64 << f64::MANTISSA_DIGITS) as f64;

/// Reads UTF-8, and any other byte as windows-1252. That has a character for every byte, so keys in
/// other code pages come out garbled but can still be told apart.
pub fn text(cell: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = str::from_utf8(cell) {
        return Cow::Borrowed(text);
    }
    let mut text = String::new();
    for chunk in cell.utf8_chunks() {
        text += chunk.valid();
        text += &WINDOWS_1252.decode_without_bom_handling(chunk.invalid()).0;
    }
    Cow::Owned(text)
}

/// The field as a message shows it: short, and with control characters escaped.
pub fn quote(cell: &[u8]) -> String {
    let text = text(cell);
    match text.char_indices().nth(QUOTED_LEN) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// A column's name without case, spacing or the `#` of a commented header.
pub fn name(cell: &[u8]) -> String {
    text(cell)
        .trim_start_matches('#')
        .chars()
        .filter(|&c| !c.is_whitespace() && c != '_' && c != '-')
        .flat_map(char::to_lowercase)
        .collect()
}

/// A finite number with a decimal point or a decimal comma.
pub fn decimal(text: &str) -> Option<f64> {
    (text.parse().or_else(|_| text.replace(',', ".").parse()))
        .ok()
        .filter(|n: &f64| n.is_finite())
}

/// The parts between spaces and tabs.
pub fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(u8::is_ascii_whitespace)
        .filter(|word| !word.is_empty())
}

/// A whole number, which a spreadsheet may have written as `512.0` or `5.12E+02`.
pub fn number(cell: &[u8]) -> Option<u64> {
    let digit = |sum: u64, byte: &u8| {
        sum.checked_mul(10)?
            .checked_add(char::from(*byte).to_digit(10)?.into())
    };
    let plain = cell.iter().try_fold(0, digit).filter(|_| !cell.is_empty());
    plain.or_else(|| {
        let text = text(cell);
        text.trim()
            .parse()
            .ok()
            .or_else(|| whole_float(text.trim()))
    })
}

/// Like [`number`], with a message that calls it `what`.
pub fn whole(cell: &[u8], what: &str) -> Result<u64> {
    number(cell).with_context(|| {
        format!(
            "the {what} {} is not a plain whole number; write it like 4096, \
             with no sign, unit or thousands separator",
            quote(cell)
        )
    })
}

fn whole_float(text: &str) -> Option<u64> {
    // "4.000" is four in one country and four thousand in the next.
    let ambiguous = text
        .rsplit_once(['.', ','])
        .is_some_and(|(_, digits)| digits == "000");
    decimal(text)
        .filter(|n| !ambiguous && n.fract() == 0.0 && (0.0..MAX_EXACT_FLOAT).contains(n))
        .map(|n| n as u64)
}
