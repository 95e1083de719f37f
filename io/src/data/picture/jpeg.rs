//! What a JPEG's markers say: whether it is whole, which way up it is, and what decoding it takes.

use super::orientation::Orientation;
use super::{DAMAGED, Header, format_by_image};
use anyhow::{Context, Result, ensure};
use image::ImageFormat;

/// Even a blank JPEG spends a bit on each block of 8×8.
const MAX_PIXELS_PER_BYTE: u64 = 8 * 64;
const APP1: u8 = 0xe1;
const PROGRESSIVE_FRAME: u8 = 0xc2;
const START_OF_SCAN: u8 = 0xda;

pub fn inspect(bytes: &[u8]) -> Result<Header> {
    let markers = Markers::read(bytes).context(DAMAGED)?;
    let format = format_by_image(bytes, ImageFormat::Jpeg)?;
    ensure!(format.pixel_count() <= MAX_PIXELS_PER_BYTE * bytes.len() as u64, DAMAGED);
    // With several scans, the decoder keeps every coefficient, in 16 bits, until the last.
    let coefficients = if markers.is_progressive || markers.scans > 1 { 2 * markers.samples } else { 0 };
    Ok(Header {
        format,
        orientation: Orientation::read(markers.exif, markers.xmp),
        has_more_pages: false,
        working_bytes: coefficients + bytes.len() as u64,
    })
}

#[derive(Default)]
pub struct Markers<'a> {
    exif: Option<&'a [u8]>,
    xmp: Option<&'a [u8]>,
    /// Width × height × components.
    pub samples: u64,
    is_progressive: bool,
    scans: usize,
}

impl<'a> Markers<'a> {
    /// `None` if the end marker is missing; the decoder would fill in such a picture with grey.
    /// Segments are skipped by their lengths, because an EXIF thumbnail has an end marker of its own.
    pub fn read(mut rest: &'a [u8]) -> Option<Self> {
        let mut markers = Self::default();
        loop {
            rest = match *rest {
                [0xff, 0xd9, ..] => return Some(markers),
                [0xff, marker @ (0xc0..=0xcf | 0xda..=0xfe), high, low, ..] => {
                    let end = 2 + usize::from(u16::from_be_bytes([high, low]));
                    markers.record(marker, rest.get(4..end).unwrap_or_default());
                    rest.get(end..)?
                }
                _ => rest.get(1..)?,
            };
        }
    }

    fn record(&mut self, marker: u8, segment: &'a [u8]) {
        match (marker, segment) {
            (START_OF_SCAN, _) => self.scans += 1,
            (APP1, _) if self.scans == 0 => {
                self.exif = self.exif.or(segment.strip_prefix(b"Exif\0\0"));
                self.xmp = segment.strip_prefix(b"http://ns.adobe.com/xap/1.0/\0").or(self.xmp);
            }
            (0xc0..=PROGRESSIVE_FRAME, &[_, h1, h0, w1, w0, components, ..]) => {
                let [height, width] = [[h1, h0], [w1, w0]].map(|side| u64::from(u16::from_be_bytes(side)));
                self.samples = self.samples.max(height * width * u64::from(components));
                self.is_progressive |= marker == PROGRESSIVE_FRAME;
            }
            _ => {}
        }
    }
}
