//! What a WebP's chunks say.

use super::orientation::Orientation;
use super::{Header, format_by_image};
use anyhow::Result;
use image::ImageFormat;

pub fn inspect(bytes: &[u8]) -> Result<Header> {
    let format = format_by_image(bytes, ImageFormat::WebP)?;
    let chunk = |wanted: &[u8; 4]| chunks(bytes).find(|(name, _)| *name == wanted).map(|(_, data)| data);
    // The decoder may hold the colour planes and the alpha plane; for an animation, also a frame and a canvas.
    let bytes_per_pixel = if chunk(b"ANIM").is_some() { 16 } else { 8 };
    Ok(Header {
        format,
        orientation: Orientation::read(chunk(b"EXIF"), chunk(b"XMP ")),
        has_more_pages: false,
        working_bytes: bytes_per_pixel * format.pixel_count(),
    })
}

/// Each chunk's name and data, as far as they are whole.
fn chunks(bytes: &[u8]) -> impl Iterator<Item = (&[u8; 4], &[u8])> {
    let mut rest = bytes.get(12..).unwrap_or_default();
    std::iter::from_fn(move || {
        let (name, after) = rest.split_first_chunk()?;
        let (length, after) = after.split_first_chunk()?;
        let (data, after) = after.split_at_checked(u32::from_le_bytes(*length) as usize)?;
        rest = after.get(data.len() % 2..).unwrap_or_default();
        Some((name, data))
    })
}
