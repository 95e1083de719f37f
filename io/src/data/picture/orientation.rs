//! Which way up a picture is stored, by its EXIF or XMP data.

use super::ifd::Directory;

const ORIENTATION_TAG: u16 = 274;

/// The steps from a position in the upright picture to its position in storage, in this order.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Orientation {
    transpose: bool,
    mirror_x: bool,
    mirror_y: bool,
}

impl Orientation {
    pub const UPRIGHT: Self = Self { transpose: false, mirror_x: false, mirror_y: false };

    /// As in Pillow, XMP counts only if EXIF has no orientation, and unreadable data means upright.
    /// A TIFF file is its own `exif`.
    pub fn read(exif: Option<&[u8]>, xmp: Option<&[u8]>) -> Self {
        let code = exif.and_then(exif_code).or_else(|| xmp.and_then(xmp_code)).unwrap_or(1);
        Self {
            transpose: matches!(code, 5..=8),
            mirror_x: matches!(code, 2 | 3 | 7 | 8),
            mirror_y: matches!(code, 3 | 4 | 6 | 7),
        }
    }

    pub fn upright_size(self, [width, height]: [usize; 2]) -> [usize; 2] {
        if self.transpose { [height, width] } else { [width, height] }
    }

    /// Where the upright pixel `[x, y]` lies in a picture that is stored with this width and height.
    #[inline]
    pub fn stored_index(self, [x, y]: [usize; 2], [width, height]: [usize; 2]) -> usize {
        let [x, y] = if self.transpose { [y, x] } else { [x, y] };
        let x = if self.mirror_x { width - 1 - x } else { x };
        let y = if self.mirror_y { height - 1 - y } else { y };
        y * width + x
    }
}

fn exif_code(mut exif: &[u8]) -> Option<u64> {
    // JPEG requires this prefix, and some writers copy it into other formats.
    while let Some(rest) = exif.strip_prefix(b"Exif\0\0") {
        exif = rest;
    }
    Directory::first(exif)?.integer(ORIENTATION_TAG)
}

/// From `tiff:Orientation="6"` or `<tiff:Orientation>6`.
fn xmp_code(xmp: &[u8]) -> Option<u64> {
    (0..xmp.len()).find_map(|at| match xmp[at..].strip_prefix(b"tiff:Orientation")? {
        [b'=', b'"', digit @ b'0'..=b'9', ..] | [b'>', digit @ b'0'..=b'9', ..] => {
            Some((digit - b'0').into())
        }
        _ => None,
    })
}
