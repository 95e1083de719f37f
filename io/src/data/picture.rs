//! Decoding a picture file and fitting it to the model.

use crate::Note;
use crate::input::{Fitting, Pixels};
use anyhow::{Context, Result, anyhow, ensure};
use image::imageops::FilterType;
use image::metadata::Orientation;
use image::{DynamicImage, ImageDecoder, ImageError, ImageReader};
use std::io::Cursor;

const MAX_PIXELS: u64 = 128_000_000;
/// Even a blank JPEG spends a bit on each block of 8×8.
const MAX_JPEG_PIXELS_PER_BYTE: u64 = 8 * 64;
const DAMAGED: &str = "the picture is truncated or corrupt; copy or save it again";

/// What a picture's header says. The size is that of the upright picture.
pub struct Header {
    height: usize,
    width: usize,
    has_colour: bool,
    has_alpha: bool,
    is_turned: bool,
    is_deep: bool,
    has_pages: bool,
}

pub fn inspect(bytes: &[u8]) -> Result<Header> {
    use Orientation::{Rotate90, Rotate90FlipH, Rotate270, Rotate270FlipH};
    let (decoder, orientation) = open(bytes)?;
    let (mut width, mut height) = decoder.dimensions();
    if matches!(orientation, Rotate90 | Rotate270 | Rotate90FlipH | Rotate270FlipH) {
        (width, height) = (height, width);
    }
    Ok(Header {
        height: height as usize,
        width: width as usize,
        has_colour: decoder.color_type().has_color(),
        has_alpha: decoder.color_type().has_alpha(),
        is_turned: orientation != Orientation::NoTransforms,
        is_deep: sample_bytes(decoder.color_type()) > 1,
        has_pages: tiff_has_more_pages(bytes).unwrap_or(false),
    })
}

/// The picture as `target` describes it: height × width × channels, as [`crate::InputFormat::normalize`] takes them.
pub fn decode(bytes: &[u8], fitting: Fitting) -> Result<Vec<f32>> {
    let target = fitting.picture;
    let (decoder, orientation) = open(bytes)?;
    let mut image = DynamicImage::from_decoder(decoder).map_err(explain)?;
    let as_stored = fitting.pixels != Pixels::Unit && sample_bytes(image.color()) > 1;
    let step = if as_stored { 1.0 } else { 257.0 };
    image.apply_orientation(orientation);
    let mut pixels = Vec::with_capacity(target.height * target.width * target.channels);
    for pixel in fit(image, fitting).into_rgba16().pixels() {
        let rgba = pixel.0.map(|sample| f32::from(sample) / step);
        match target.channels {
            1 => pixels.push(luma(rgba)),
            channels => pixels.extend(&rgba[..channels]),
        }
    }
    Ok(pixels)
}

/// What decoding does to pictures with these headers.
pub fn notes(headers: &[Header], Fitting { picture: target, pixels, resize }: Fitting) -> Vec<Note> {
    let (height, width) = (target.height, target.width);
    let crops = resize.is_some_and(|side| side as usize > height.min(width));
    let same_shape = |header: &Header| !crops && header.height * width == header.width * height;
    let note = |change: &str, applies: &dyn Fn(&Header) -> bool| match (
        headers.iter().filter(|header| applies(header)).count(),
        headers,
    ) {
        (0, _) => None,
        (_, [only]) => Some(format!("the {}x{} picture is {change}", only.width, only.height)),
        (count, _) => Some(format!("{count} of {} pictures are {change}", headers.len())),
    };
    let notes = [
        note("turned upright by EXIF orientation", &|header| header.is_turned),
        note(&format!("resized to {width}x{height}"), &|header| {
            same_shape(header) && header.height != height
        }),
        note(&format!("resized and centre-cropped to {width}x{height}"), &|header| !same_shape(header)),
        note("converted from colour to grey", &|header| header.has_colour && target.channels == 1),
        note("read without transparency", &|header| header.has_alpha && target.channels < 4),
        note("read without the pages after the first", &|header| header.has_pages),
    ];
    let too_shallow =
        note("stored in 8 bits, but the model takes deeper ones; save 16-bit PNG or TIFF", &|header| {
            !header.is_deep && matches!(pixels, Pixels::Raw { top: 256.. })
        });
    notes.into_iter().flatten().map(Note::info).chain(too_shallow.map(Note::warning)).collect()
}

fn open(bytes: &[u8]) -> Result<(impl ImageDecoder, Orientation)> {
    let reader = ImageReader::new(Cursor::new(bytes)).with_guessed_format()?;
    let is_jpeg = reader.format() == Some(image::ImageFormat::Jpeg);
    ensure!(!is_jpeg || jpeg_has_its_end(bytes), DAMAGED);
    let mut decoder = reader.into_decoder().map_err(explain)?;
    ensure!(
        sample_bytes(decoder.color_type()) <= 2,
        "its pixels are floats, which have no fixed range; save them as a .npy array, as the model takes them"
    );
    let (width, height) = decoder.dimensions();
    let pixels = u64::from(width) * u64::from(height);
    ensure!(
        (1..=MAX_PIXELS).contains(&pixels),
        "a {width}x{height} picture is empty or above the limit of {} megapixels; scale it down",
        MAX_PIXELS / 1_000_000
    );
    ensure!(!is_jpeg || pixels <= MAX_JPEG_PIXELS_PER_BYTE * bytes.len() as u64, DAMAGED);
    let orientation = decoder.orientation().context(DAMAGED)?;
    Ok((decoder, orientation))
}

fn sample_bytes(colour: image::ColorType) -> u8 {
    colour.bytes_per_pixel() / colour.channel_count()
}

fn explain(error: ImageError) -> anyhow::Error {
    match error {
        ImageError::Unsupported(why) => {
            anyhow!("{why}; convert the picture to PNG, or save it as a .npy array")
        }
        other => anyhow!(other).context(DAMAGED),
    }
}

/// The first directory of a TIFF ends with the place of the next.
fn tiff_has_more_pages(bytes: &[u8]) -> Option<bool> {
    let big_endian = [b"II*\0", b"MM\0*"].iter().position(|start| bytes.starts_with(*start))? == 1;
    let number = |at: usize, length: usize| {
        let (digits, append) =
            (bytes.get(at..at + length)?.iter(), |sum, &byte| sum << 8 | usize::from(byte));
        Some(if big_endian { digits.fold(0, append) } else { digits.rfold(0, append) })
    };
    let directory = number(4, 4)?;
    Some(number(directory + 2 + 12 * number(directory, 2)?, 4)? != 0)
}

/// The decoder would fill in a truncated JPEG with grey. Segments are skipped by their lengths,
/// because an EXIF thumbnail has an end marker of its own.
fn jpeg_has_its_end(mut rest: &[u8]) -> bool {
    loop {
        let skip = match *rest {
            [] => return false,
            [0xff, 0xd9, ..] => return true,
            [0xff, 0xc0..=0xcf | 0xda..=0xfe, high, low, ..] => {
                2 + usize::from(u16::from_be_bytes([high, low]))
            }
            _ => 1,
        };
        rest = rest.get(skip..).unwrap_or_default();
    }
}

/// Scales the picture to `resize`, or until it just covers the target, and keeps the centre. Cropping
/// comes first so that a long, thin picture does not grow.
fn fit(image: DynamicImage, Fitting { picture, resize, .. }: Fitting) -> DynamicImage {
    let (width, height) = (picture.width as u32, picture.height as u32);
    if resize.is_none() && (image.width(), image.height()) == (width, height) {
        return image;
    }
    let scale =
        (f64::from(image.width()) / f64::from(width)).min(f64::from(image.height()) / f64::from(height));
    let short_side = f64::from(image.width().min(image.height()));
    let scale = resize.map_or(scale, |side| scale.min(short_side / f64::from(side)));
    let kept = |side: u32, whole: u32| ((f64::from(side) * scale).round() as u32).clamp(1, whole);
    let (kept_width, kept_height) = (kept(width, image.width()), kept(height, image.height()));
    let (left, top) = ((image.width() - kept_width) / 2, (image.height() - kept_height) / 2);
    image.crop_imm(left, top, kept_width, kept_height).resize_exact(width, height, FilterType::Triangle)
}

/// ITU-R BT.601, as in Pillow and OpenCV; written around green so that greys stay exact.
fn luma([red, green, blue, _]: [f32; 4]) -> f32 {
    green + 0.299 * (red - green) + 0.114 * (blue - green)
}
