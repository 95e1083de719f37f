//! Reads a PNG without unpacking its colour profile or its texts, which can inflate a thousandfold.

use super::orientation::Orientation;
use super::raster::{Raster, RasterFormat};
use super::{DAMAGED, Header, checked_size};
use anyhow::{Context, Result, ensure};
use flate2::read::ZlibDecoder;
use png::{BitDepth, ColorType, Decoder, Limits, Reader, Transformations};
use std::io::{Cursor, Read};

/// Deflate cannot compress any further than this.
const MAX_RATIO: u64 = 1032;
/// Of a text that may hold an orientation, as much is read as Pillow accepts.
const MAX_TEXT_BYTES: u64 = 1 << 20;

pub fn inspect(bytes: &[u8]) -> Result<Header> {
    let reader = open(bytes)?;
    let (info, (colour, depth)) = (reader.info(), reader.output_color_type());
    let format = RasterFormat {
        width: info.width as usize,
        height: info.height as usize,
        has_colour: matches!(colour, ColorType::Rgb | ColorType::Rgba),
        has_alpha: matches!(colour, ColorType::GrayscaleAlpha | ColorType::Rgba),
        is_16_bit: depth == BitDepth::Sixteen,
    };
    let stored_bytes = format.pixel_count() * info.bits_per_pixel() as u64 / 8;
    ensure!(stored_bytes <= MAX_RATIO * bytes.len() as u64, DAMAGED);
    // The decoder holds a few rows.
    let working_bytes = 8 * format.byte_count() / format.height as u64;
    Ok(Header { format, orientation: orientation(bytes), has_more_pages: false, working_bytes })
}

pub fn decode_into(bytes: &[u8], raster: &mut Raster) -> Result<()> {
    open(bytes)?.next_frame(&mut raster.bytes).map(drop).context(DAMAGED)
}

fn open(bytes: &[u8]) -> Result<Reader<Cursor<&[u8]>>> {
    // What is left for the decoder to allocate is bounded by the file and by the picture's size.
    let mut decoder = Decoder::new_with_limits(Cursor::new(bytes), Limits { bytes: usize::MAX });
    decoder.set_ignore_iccp_chunk(true);
    decoder.set_ignore_text_chunk(true);
    decoder.set_transformations(Transformations::EXPAND);
    let info = decoder.read_header_info().context(DAMAGED)?;
    checked_size(info.width.into(), info.height.into())?;
    decoder.read_info().context(DAMAGED)
}

/// The chunks that hold it may come before or after the pixels.
fn orientation(bytes: &[u8]) -> Orientation {
    let exif = chunks(bytes).filter(|(name, _)| *name == b"eXIf").last().map(|(_, data)| data.to_vec());
    let exif = exif
        .or_else(|| text(bytes, b"exif\0"))
        .or_else(|| text(bytes, b"Raw profile type exif\0").and_then(|profile| raw_profile(&profile)));
    Orientation::read(exif.as_deref(), text(bytes, b"XML:com.adobe.xmp\0").as_deref())
}

/// The last text with this keyword, which ends in its zero byte.
fn text(bytes: &[u8], keyword: &[u8]) -> Option<Vec<u8>> {
    let after_keyword = chunks(bytes).filter_map(|(name, data)| Some((name, data.strip_prefix(keyword)?)));
    let texts = after_keyword.filter_map(|chunk| match chunk {
        (b"tEXt", text) => Some((false, text)),
        (b"zTXt", [_method, text @ ..]) => Some((true, text)),
        // A language and a translated keyword come first.
        (b"iTXt", [flag, _method, rest @ ..]) => {
            Some((*flag != 0, rest.splitn(3, |&byte| byte == 0).nth(2)?))
        }
        _ => None,
    });
    let (is_compressed, text) = texts.last()?;
    if !is_compressed {
        return Some(text.to_vec());
    }
    let mut inflated = Vec::new();
    ZlibDecoder::new(text).take(MAX_TEXT_BYTES).read_to_end(&mut inflated).ok()?;
    Some(inflated)
}

/// ImageMagick writes EXIF data as hexadecimal digits, after three lines of heading.
fn raw_profile(text: &[u8]) -> Option<Vec<u8>> {
    let body = text.splitn(4, |&byte| byte == b'\n').nth(3)?;
    let digits = Vec::from_iter(body.iter().filter_map(|&byte| Some(char::from(byte).to_digit(16)? as u8)));
    Some(digits.chunks_exact(2).map(|pair| pair[0] << 4 | pair[1]).collect())
}

/// Each chunk's name and data, as far as they are whole.
fn chunks(bytes: &[u8]) -> impl Iterator<Item = (&[u8; 4], &[u8])> {
    let mut rest = bytes.get(8..).unwrap_or_default();
    std::iter::from_fn(move || {
        let (length, after) = rest.split_first_chunk()?;
        let (name, after) = after.split_first_chunk().filter(|(name, _)| *name != b"IEND")?;
        let (data, checksum_on) = after.split_at_checked(u32::from_be_bytes(*length) as usize)?;
        rest = checksum_on.get(4..)?;
        Some((name, data))
    })
}
