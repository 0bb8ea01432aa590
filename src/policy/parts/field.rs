//! An unsigned number of any width, at a fixed place in side data or a row of the ghost table.

/// `LEN` bytes, from this position on.
#[derive(Clone, Copy)]
pub struct Field<const LEN: usize>(pub usize);

impl<const LEN: usize> Field<LEN> {
    const MASK: u64 = u64::MAX >> (8 * (size_of::<u64>() - LEN));

    /// The position after the field.
    pub const fn end(self) -> usize {
        self.0 + LEN
    }

    #[inline]
    pub fn get(self, bytes: &[u8]) -> u64 {
        let mut word = [0; size_of::<u64>()];
        word[..LEN].copy_from_slice(&bytes[self.0..self.end()]);
        u64::from_le_bytes(word)
    }

    /// Stores as many of the low bytes of `value` as fit.
    #[inline]
    pub fn set(self, bytes: &mut [u8], value: u64) {
        bytes[self.0..self.end()].copy_from_slice(&value.to_le_bytes()[..LEN]);
    }

    /// How far a counter has come since it was stored here, even if it has wrapped meanwhile.
    #[inline]
    pub fn age(self, bytes: &[u8], counter: u64) -> u64 {
        counter.wrapping_sub(self.get(bytes)) & Self::MASK
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_age_is_right_across_a_wrap_and_the_neighbouring_bytes_stay() {
        let (field, mut bytes) = (Field::<6>(1), [7; 8]);
        for then in [0, (1 << 48) - 2, 1 << 48, u64::MAX - 1] {
            field.set(&mut bytes, then);
            assert_eq!(field.age(&bytes, then.wrapping_add(5)), 5);
            assert_eq!((bytes[0], bytes[7]), (7, 7));
        }
    }
}
