//! The tags in the first image file directory (IFD) of a TIFF, a BigTIFF or a block of EXIF data.

use std::ops::Range;

pub struct Directory<'a> {
    bytes: &'a [u8],
    pub big_endian: bool,
    /// The size of an offset: 4, or 8 in a BigTIFF.
    word: usize,
    entries: Range<usize>,
}

/// Where the values of one tag lie.
pub struct Field {
    pub span: Range<usize>,
    /// The size of each number. A fraction is two numbers.
    pub size: usize,
    is_fraction: bool,
}

impl<'a> Directory<'a> {
    pub fn first(bytes: &'a [u8]) -> Option<Self> {
        let (big_endian, word) = match bytes.first_chunk()? {
            b"II*\0" => (false, 4),
            b"MM\0*" => (true, 4),
            b"II+\0" => (false, 8),
            b"MM\0+" => (true, 8),
            _ => return None,
        };
        let mut directory = Self { bytes, big_endian, word, entries: 0..0 };
        let (start, count_size) = (directory.offset(word, word)?, if word == 8 { 8 } else { 2 });
        let length = directory.offset(start, count_size)?.checked_mul(directory.entry_size())?;
        let first = start + count_size;
        directory.entries = first..first.checked_add(length)?.min(bytes.len());
        Some(directory)
    }

    /// Whether another directory follows, which in a TIFF is another page.
    pub fn has_next(&self) -> bool {
        self.number(self.entries.end, self.word).is_some_and(|next| next != 0)
    }

    /// `None` if the tag is absent, of an unknown type, or cut off.
    pub fn field(&self, tag: u16) -> Option<Field> {
        let mut entries = self.entries.clone().step_by(self.entry_size());
        let entry = entries.find(|&entry| self.number(entry, 2) == Some(tag.into()))?;
        let (size, is_fraction) = match self.number(entry + 2, 2)? {
            1 | 2 | 6 | 7 => (1, false),
            3 | 8 => (2, false),
            4 | 9 => (4, false),
            5 | 10 => (4, true),
            16 | 17 => (8, false),
            _ => return None,
        };
        let length = self.offset(entry + 4, self.word)?.checked_mul(size << u32::from(is_fraction))?;
        // Values that fit take the place of the offset to them.
        let slot = entry + 4 + self.word;
        let start = if length <= self.word { slot } else { self.offset(slot, self.word)? };
        let span = start..start.checked_add(length).filter(|&end| end <= self.bytes.len())?;
        Some(Field { span, size, is_fraction })
    }

    pub fn bytes(&self, tag: u16) -> Option<&'a [u8]> {
        Some(&self.bytes[self.field(tag)?.span])
    }

    /// The tag's values, of whatever integer type. There are none if it is absent.
    pub fn integers(&self, tag: u16) -> impl Iterator<Item = u64> {
        let (span, size) = self.field(tag).map_or((0..0, 1), |field| (field.span, field.size));
        span.step_by(size).filter_map(move |at| self.number(at, size))
    }

    /// The tag's first value.
    pub fn integer(&self, tag: u16) -> Option<u64> {
        let mut numbers = self.integers(tag);
        let first = numbers.next()?;
        if self.field(tag)?.is_fraction { first.checked_div(numbers.next()?) } else { Some(first) }
    }

    pub fn fractions<const N: usize>(&self, tag: u16) -> Option<[f32; N]> {
        self.field(tag).filter(|field| field.is_fraction)?;
        let numbers = Vec::from_iter(self.integers(tag).take(2 * N));
        Vec::from_iter(numbers.chunks_exact(2).map(|pair| pair[0] as f32 / pair[1] as f32)).try_into().ok()
    }

    fn entry_size(&self) -> usize {
        4 + 2 * self.word
    }

    fn offset(&self, at: usize, size: usize) -> Option<usize> {
        self.number(at, size)?.try_into().ok()
    }

    fn number(&self, at: usize, size: usize) -> Option<u64> {
        let digits = self.bytes.get(at..)?.get(..size)?.iter();
        let append = |sum: u64, &byte: &u8| sum << 8 | u64::from(byte);
        Some(if self.big_endian { digits.fold(0, append) } else { digits.rfold(0, append) })
    }
}
