//! Decoding a PNG or JPEG and fitting it to the model.

use crate::Picture;
use anyhow::{Context, Result, ensure};
use image::imageops::FilterType;
use image::metadata::Orientation;
use image::{DynamicImage, ImageDecoder, ImageReader};
use std::io::Cursor;

const MAX_PIXELS: u64 = 128_000_000;
const DAMAGED: &str = "the picture is truncated or corrupt; copy or save it again";

/// What a picture's header says. The size is that of the upright picture.
pub struct Header {
    height: usize,
    width: usize,
    has_colour: bool,
    has_alpha: bool,
    is_turned: bool,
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
    })
}

/// The picture as `target` describes it: height × width × channels, from 0 to 255.
pub fn decode(bytes: &[u8], target: Picture) -> Result<Vec<f32>> {
    let (decoder, orientation) = open(bytes)?;
    let mut image = DynamicImage::from_decoder(decoder).context(DAMAGED)?;
    image.apply_orientation(orientation);
    let mut pixels = Vec::with_capacity(target.height * target.width * target.channels);
    for pixel in fit(image, target.width as u32, target.height as u32).into_rgba16().pixels() {
        let rgba = pixel.0.map(|sample| f32::from(sample) / 257.0);
        match target.channels {
            1 => pixels.push(luma(rgba)),
            channels => pixels.extend(&rgba[..channels]),
        }
    }
    Ok(pixels)
}

/// What decoding does to pictures with these headers.
pub fn notes(headers: &[Header], target: Picture) -> Vec<String> {
    let (height, width) = (target.height, target.width);
    let same_shape = |header: &Header| header.height * width == header.width * height;
    let note = |change: &str, applies: &dyn Fn(&Header) -> bool| match (
        headers.iter().filter(|header| applies(header)).count(),
        headers,
    ) {
        (0, _) => None,
        (_, [only]) => Some(format!("the {}x{} picture is {change}", only.height, only.width)),
        (count, _) => Some(format!("{count} of {} pictures are {change}", headers.len())),
    };
    let notes = [
        note("turned upright by EXIF orientation", &|header| header.is_turned),
        note(&format!("resized to {height}x{width}"), &|header| {
            same_shape(header) && header.height != height
        }),
        note(&format!("resized and centre-cropped to {height}x{width}"), &|header| !same_shape(header)),
        note("converted from colour to grey", &|header| header.has_colour && target.channels == 1),
        note("read without transparency", &|header| header.has_alpha && target.channels < 4),
    ];
    notes.into_iter().flatten().collect()
}

fn open(bytes: &[u8]) -> Result<(impl ImageDecoder, Orientation)> {
    let reader = ImageReader::new(Cursor::new(bytes)).with_guessed_format()?;
    ensure!(reader.format() != Some(image::ImageFormat::Jpeg) || jpeg_has_its_end(bytes), DAMAGED);
    let mut decoder = reader.into_decoder().context(DAMAGED)?;
    let (width, height) = decoder.dimensions();
    ensure!(
        (1..=MAX_PIXELS).contains(&(u64::from(width) * u64::from(height))),
        "a {height}x{width} picture is empty or above the limit of {} megapixels; scale it down",
        MAX_PIXELS / 1_000_000
    );
    let orientation = decoder.orientation().context(DAMAGED)?;
    Ok((decoder, orientation))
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

/// Scales the picture until it just covers the target, and keeps the centre. Cropping comes first
/// so that a long, thin picture does not grow.
fn fit(image: DynamicImage, width: u32, height: u32) -> DynamicImage {
    if (image.width(), image.height()) == (width, height) {
        return image;
    }
    let scale =
        (f64::from(image.width()) / f64::from(width)).min(f64::from(image.height()) / f64::from(height));
    let kept = |side: u32, whole: u32| ((f64::from(side) * scale).round() as u32).clamp(1, whole);
    let (kept_width, kept_height) = (kept(width, image.width()), kept(height, image.height()));
    let (left, top) = ((image.width() - kept_width) / 2, (image.height() - kept_height) / 2);
    image.crop_imm(left, top, kept_width, kept_height).resize_exact(width, height, FilterType::Triangle)
}

/// ITU-R BT.601, as in Pillow and OpenCV; written around green so that greys stay exact.
fn luma([red, green, blue, _]: [f32; 4]) -> f32 {
    green + 0.299 * (red - green) + 0.114 * (blue - green)
}
