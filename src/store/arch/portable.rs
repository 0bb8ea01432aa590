//! Plain Rust, for any processor.

/// A bit for each byte of `group` that equals `byte`, the first lowest.
#[inline]
pub fn matching(group: &[u8; 16], byte: u8) -> u32 {
    let bytes = group.iter().enumerate();
    bytes.fold(0, |set, (at, &held)| set | u32::from(held == byte) << at)
}

/// May start loading the line at `address`, which need not be valid.
#[inline]
pub fn prefetch(_address: usize) {}

/// Like [`prefetch`], for a line that is about to be written.
#[inline]
pub fn prefetch_to_write(_address: usize) {}
