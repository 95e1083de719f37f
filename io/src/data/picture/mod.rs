//! From a picture file to the model's pixels. The steps and their rounding are those of Pillow's
//! `exif_transpose` and `convert`, followed by torchvision's `Resize` and `CenterCrop`.

mod fit;
mod ifd;
mod jpeg;
mod orientation;
mod png;
mod raster;
mod resample;
mod tiff;
mod webp;

use crate::input::{Fitting, Pixels};
use crate::{Note, memory};
use anyhow::{Context, Result, anyhow, bail, ensure};
use fit::Placement;
use image::{ImageDecoder, ImageError, ImageFormat, ImageReader};
use orientation::Orientation;
use raster::{Raster, RasterFormat};
use std::io::Cursor;
use std::sync::{Mutex, PoisonError};

const MAX_PIXELS: u64 = 128_000_000;
/// A picture that needs less memory than this is decoded without asking how much is free.
const LARGE_BYTES: u64 = 16_000_000;
const DAMAGED: &str = "the picture is truncated or corrupt; copy or save it again";
const CONVERT: &str = "convert the picture to PNG, or save it as a .npy array";

/// What a file says about its picture, short of the pixels.
pub struct Header {
    format: RasterFormat,
    orientation: Orientation,
    has_more_pages: bool,
    /// The memory that the decoder takes besides the decoded picture.
    working_bytes: u64,
}

impl Header {
    /// The width and height of the upright picture.
    fn size(&self) -> [usize; 2] {
        self.orientation.upright_size([self.format.width, self.format.height])
    }
}

#[derive(Clone, Copy)]
enum Codec {
    Png,
    Jpeg,
    Tiff,
    Bmp,
    WebP,
}

impl Codec {
    fn of(bytes: &[u8]) -> Option<Self> {
        Some(match bytes {
            [0x89, b'P', b'N', b'G', ..] => Self::Png,
            [0xff, 0xd8, 0xff, ..] => Self::Jpeg,
            [b'I', b'I', 42 | 43, 0, ..] | [b'M', b'M', 0, 42 | 43, ..] => Self::Tiff,
            [b'B', b'M', ..] => Self::Bmp,
            [b'R', b'I', b'F', b'F', _, _, _, _, b'W', b'E', b'B', b'P', ..] => Self::WebP,
            _ => return None,
        })
    }

    fn inspect(self, bytes: &[u8]) -> Result<Header> {
        match self {
            Self::Png => png::inspect(bytes),
            Self::Jpeg => jpeg::inspect(bytes),
            Self::Tiff => tiff::inspect(bytes),
            Self::WebP => webp::inspect(bytes),
            Self::Bmp => Ok(Header {
                format: format_by_image(bytes, ImageFormat::Bmp)?,
                orientation: Orientation::UPRIGHT,
                has_more_pages: false,
                working_bytes: 0,
            }),
        }
    }

    fn decode_into(self, bytes: &[u8], raster: &mut Raster) -> Result<()> {
        let codec = match self {
            Self::Png => return png::decode_into(bytes, raster),
            Self::Tiff => return tiff::decode_into(bytes, raster),
            Self::Jpeg => ImageFormat::Jpeg,
            Self::Bmp => ImageFormat::Bmp,
            Self::WebP => ImageFormat::WebP,
        };
        image_decoder(bytes, codec)?.read_image(&mut raster.bytes).map_err(explain)
    }
}

/// Whether a file that starts with `head` is a picture of a kind that is read.
pub fn is_picture(head: &[u8]) -> bool {
    Codec::of(head).is_some()
}

pub fn inspect(bytes: &[u8]) -> Result<Header> {
    Codec::of(bytes).context(DAMAGED)?.inspect(bytes)
}

/// The picture as `fitting` describes it: height × width × channels, as [`crate::InputFormat::normalize`]
/// takes them. Whether this fails depends on the file and the free memory, but not on `fitting`.
pub fn decode(bytes: &[u8], fitting: Fitting) -> Result<Vec<f32>> {
    /// Large pictures take turns, or each would count on the same free memory.
    static LARGE: Mutex<()> = Mutex::new(());

    let codec = Codec::of(bytes).context(DAMAGED)?;
    let Header { format, orientation, working_bytes, .. } = codec.inspect(bytes)?;
    // Resampling holds a row and its filter weights, which matters for a very long, thin picture.
    let needed = format.byte_count() + working_bytes + 32 * format.width.max(format.height) as u64;
    let turn = (needed >= LARGE_BYTES).then(|| LARGE.lock().unwrap_or_else(PoisonError::into_inner));
    if turn.is_some() {
        let task = format!("decoding a {}x{} picture", format.width, format.height);
        memory::ensure_room(&task, needed, "scale it down")?;
    }
    let mut raster = Raster::new(format)?;
    codec.decode_into(bytes, &mut raster)?;
    let step = if format.is_16_bit && fitting.pixels == Pixels::Unit { 257.0 } else { 1.0 };
    Ok(fit::fit(&raster, orientation, fitting).into_iter().map(|sample| f32::from(sample) / step).collect())
}

/// What decoding does to pictures with these headers.
pub fn notes(headers: &[Header], fitting: Fitting) -> Vec<Note> {
    let target = fitting.picture;
    let describe = |change: &str, applies: &dyn Fn(&Header) -> bool| match (
        headers.iter().filter(|header| applies(header)).count(),
        headers,
    ) {
        (0, _) => None,
        (_, [only]) => Some(format!("the {}x{} picture is {change}", only.size()[0], only.size()[1])),
        (count, _) => Some(format!("{count} of {} pictures are {change}", headers.len())),
    };
    let fitted = |change: &str, resized_and_cropped: (bool, bool)| {
        describe(&format!("{change} to {}x{}", target.width, target.height), &|header| {
            let placement = Placement::new(header.size(), fitting);
            (placement.resizes(), placement.crops()) == resized_and_cropped
        })
    };
    let changes = [
        describe("turned upright by EXIF orientation", &|header| header.orientation != Orientation::UPRIGHT),
        fitted("resized", (true, false)),
        fitted("centre-cropped", (false, true)),
        fitted("resized and centre-cropped", (true, true)),
        describe("converted from colour to grey", &|header| header.format.has_colour && target.channels == 1),
        describe("read without transparency", &|header| header.format.has_alpha && target.channels < 4),
        describe("read without the pages after the first", &|header| header.has_more_pages),
    ];
    let too_shallow =
        describe("stored in 8 bits, but the model takes deeper ones; save 16-bit PNG or TIFF", &|header| {
            !header.format.is_16_bit && matches!(fitting.pixels, Pixels::Raw { top: 256.. })
        });
    changes.into_iter().flatten().map(Note::info).chain(too_shallow.map(Note::warning)).collect()
}

/// A picture's width and height, if they are within the limit.
fn checked_size(width: u64, height: u64) -> Result<[usize; 2]> {
    ensure!(
        (1..=MAX_PIXELS).contains(&width.saturating_mul(height)),
        "a {width}x{height} picture is empty or above the limit of {} megapixels; scale it down",
        MAX_PIXELS / 1_000_000
    );
    Ok([width as usize, height as usize])
}

/// JPEG, BMP and WebP are decoded by the crate `image`.
fn image_decoder(bytes: &[u8], codec: ImageFormat) -> Result<impl ImageDecoder> {
    ImageReader::with_format(Cursor::new(bytes), codec).into_decoder().map_err(explain)
}

fn format_by_image(bytes: &[u8], codec: ImageFormat) -> Result<RasterFormat> {
    let decoder = image_decoder(bytes, codec)?;
    let ((width, height), colour) = (decoder.dimensions(), decoder.color_type());
    let [width, height] = checked_size(width.into(), height.into())?;
    if colour.bytes_per_pixel() != colour.channel_count() {
        bail!("its pixels of type {colour:?} are not read; {CONVERT}");
    }
    let (has_colour, has_alpha) = (colour.has_color(), colour.has_alpha());
    Ok(RasterFormat { width, height, has_colour, has_alpha, is_16_bit: false })
}

fn explain(error: ImageError) -> anyhow::Error {
    match error {
        ImageError::Unsupported(why) => anyhow!("{why}; {CONVERT}"),
        other => anyhow!(other).context(DAMAGED),
    }
}
