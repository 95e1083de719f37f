//! Reads the first page of a TIFF or BigTIFF. The crate `tiff` decompresses the samples. It refuses
//! palettes and converts no colours, so it is told that every picture is grey, and the samples are
//! turned into colours here.

use super::ifd::Directory;
use super::jpeg::Markers;
use super::orientation::Orientation;
use super::raster::{Raster, RasterFormat, multiply, unpremultiply, zeroed};
use super::{CONVERT, DAMAGED, Header, checked_size};
use anyhow::{Context, Result, anyhow, bail, ensure};
use std::io::Cursor;
use std::ops::Range;
use tiff::TiffError;
use tiff::decoder::{Decoder, Limits};

mod tag {
    pub const WIDTH: u16 = 256;
    pub const HEIGHT: u16 = 257;
    pub const BITS_PER_SAMPLE: u16 = 258;
    pub const COMPRESSION: u16 = 259;
    pub const PHOTOMETRIC: u16 = 262;
    pub const FILL_ORDER: u16 = 266;
    pub const STRIP_OFFSETS: u16 = 273;
    pub const SAMPLES_PER_PIXEL: u16 = 277;
    pub const STRIP_BYTE_COUNTS: u16 = 279;
    pub const PLANAR: u16 = 284;
    pub const COLOUR_MAP: u16 = 320;
    pub const TILE_WIDTH: u16 = 322;
    pub const TILE_LENGTH: u16 = 323;
    pub const TILE_OFFSETS: u16 = 324;
    pub const TILE_BYTE_COUNTS: u16 = 325;
    pub const EXTRA_SAMPLES: u16 = 338;
    pub const SAMPLE_FORMAT: u16 = 339;
    pub const YCBCR_COEFFICIENTS: u16 = 529;
    pub const YCBCR_SUBSAMPLING: u16 = 530;
    pub const REFERENCE_BLACK_WHITE: u16 = 532;
    pub const XMP: u16 = 700;
}

const JPEG: u64 = 7;
const BLACK_IS_ZERO: u8 = 1;
/// Four colours, alpha, and a few that are ignored.
const MAX_SAMPLES: u64 = 8;

pub fn inspect(bytes: &[u8]) -> Result<Header> {
    let directory = Directory::first(bytes).context(DAMAGED)?;
    let page = Page::read(&directory)?;
    let tile = [tag::TILE_WIDTH, tag::TILE_LENGTH].map(|tag| directory.integer(tag).unwrap_or(1));
    checked_size(tile[0], tile[1]).context(DAMAGED)?;
    let mut jpeg_samples = 0;
    for chunk in chunks(&directory) {
        let chunk = bytes.get(chunk).context(DAMAGED)?;
        if directory.integer(tag::COMPRESSION) == Some(JPEG) {
            jpeg_samples = jpeg_samples.max(Markers::read(chunk).context(DAMAGED)?.samples);
        }
    }
    // A copy of the file, the decoder's table of strips, all samples, and one strip that is a JPEG.
    let working_bytes =
        bytes.len() as u64 + 128 * chunks(&directory).count() as u64 + page.sample_bytes() + 3 * jpeg_samples;
    Ok(Header {
        format: page.format,
        orientation: Orientation::read(Some(bytes), directory.bytes(tag::XMP)),
        has_more_pages: directory.has_next(),
        working_bytes,
    })
}

pub fn decode_into(bytes: &[u8], raster: &mut Raster) -> Result<()> {
    let directory = Directory::first(bytes).context(DAMAGED)?;
    let page = Page::read(&directory)?;
    let mut limits = Limits::default();
    limits.intermediate_buffer_size = bytes.len();
    let file = Cursor::new(relabelled(bytes, &directory).context(DAMAGED)?);
    let mut decoder = Decoder::new(file).map_err(explain)?.with_limits(limits);
    // A tag that appears twice could make the decoder see another picture.
    let expected = decoder.image_buffer_layout().map_err(explain)?.complete_len;
    ensure!(expected as u64 == page.sample_bytes(), DAMAGED);
    let mut samples = zeroed(page.sample_bytes())?;
    decoder.read_image_bytes(&mut samples).map_err(explain)?;
    for y in 0..page.format.height {
        for x in 0..page.format.width {
            let rgba = page.rgba(|channel| page.sample(&samples, [x, y], channel));
            raster.set_rgba(y * page.format.width + x, rgba);
        }
    }
    Ok(())
}

/// A copy of the file that claims to be grey, and whose bytes have their highest bit first.
fn relabelled(bytes: &[u8], directory: &Directory) -> Option<Vec<u8>> {
    let (mut copy, field) = (bytes.to_vec(), directory.field(tag::PHOTOMETRIC)?);
    let value = copy[field.span].get_mut(..field.size)?;
    value.fill(0);
    value[if directory.big_endian { field.size - 1 } else { 0 }] = BLACK_IS_ZERO;
    if directory.integer(tag::FILL_ORDER) == Some(2) && directory.integer(tag::COMPRESSION) != Some(JPEG) {
        for chunk in chunks(directory) {
            for (byte, stored) in copy.get_mut(chunk.clone())?.iter_mut().zip(&bytes[chunk]) {
                *byte = stored.reverse_bits();
            }
        }
    }
    Some(copy)
}

/// Where the strips or tiles lie in the file.
fn chunks(directory: &Directory) -> impl Iterator<Item = Range<usize>> {
    let offsets = directory.integers(tag::STRIP_OFFSETS).chain(directory.integers(tag::TILE_OFFSETS));
    let lengths = directory.integers(tag::STRIP_BYTE_COUNTS).chain(directory.integers(tag::TILE_BYTE_COUNTS));
    let index = |offset: u64| usize::try_from(offset).unwrap_or(usize::MAX);
    offsets.zip(lengths).map(move |(offset, length)| index(offset)..index(offset.saturating_add(length)))
}

fn explain(error: TiffError) -> anyhow::Error {
    match error {
        TiffError::UnsupportedError(why) => anyhow!("this kind of TIFF is not read ({why}); {CONVERT}"),
        other => anyhow!(other).context(DAMAGED),
    }
}

fn ensure_known_compression(code: u64) -> Result<()> {
    let name = match code {
        1 | 4 | 5 | JPEG | 8 | 32773 | 32946 => return Ok(()),
        2 | 3 | 32771 => "CCITT Group 3".into(),
        6 => "old-style JPEG".into(),
        34712 => "JPEG 2000".into(),
        34925 => "LZMA".into(),
        50000 => "Zstandard".into(),
        50001 => "WebP".into(),
        other => format!("number {other}"),
    };
    bail!("a TIFF with the compression {name} is not read; save it with LZW or Deflate, or as PNG")
}

/// What a pixel's samples mean.
enum Colours {
    WhiteIsZero,
    BlackIsZero,
    Rgb,
    Palette(Vec<[u16; 3]>),
    Cmyk,
    /// The shares of red, green and blue in Y; and for each sample, its codes for zero and for full scale.
    YCbCr {
        luma: [f32; 3],
        reference: [f32; 6],
    },
}

impl Colours {
    fn read(directory: &Directory, bits: usize) -> Result<Self> {
        Ok(match directory.integer(tag::PHOTOMETRIC).context(DAMAGED)? {
            0 => Self::WhiteIsZero,
            1 => Self::BlackIsZero,
            2 if bits >= 8 => Self::Rgb,
            3 if bits <= 8 => {
                // All reds come first. Pillow keeps the high byte of each.
                let size = 1 << bits;
                let map = Vec::from_iter(directory.integers(tag::COLOUR_MAP).take(3 * size));
                ensure!(map.len() == 3 * size, DAMAGED);
                let colour = |index: usize| [0, 1, 2].map(|channel| map[channel * size + index] as u16 >> 8);
                Self::Palette((0..size).map(colour).collect())
            }
            5 if bits >= 8 => Self::Cmyk,
            6 if directory.integer(tag::SAMPLES_PER_PIXEL).unwrap_or(1) == 1 => Self::BlackIsZero,
            6 if bits == 8 => {
                ensure!(
                    directory.integer(tag::COMPRESSION) == Some(JPEG)
                        || directory.integers(tag::YCBCR_SUBSAMPLING).eq([1, 1]),
                    "a YCbCr TIFF with subsampled colours is read only if it is compressed as JPEG; {CONVERT}"
                );
                let full_range = [0.0, 255.0, 128.0, 255.0, 128.0, 255.0];
                Self::YCbCr {
                    luma: directory.fractions(tag::YCBCR_COEFFICIENTS).unwrap_or([0.299, 0.587, 0.114]),
                    reference: directory.fractions(tag::REFERENCE_BLACK_WHITE).unwrap_or(full_range),
                }
            }
            8..=10 => bail!("a TIFF in Lab colours is not read; {CONVERT}"),
            other => bail!("a {bits}-bit TIFF of photometric interpretation {other} is not read; {CONVERT}"),
        })
    }

    /// How many samples make a colour.
    fn samples(&self) -> usize {
        match self {
            Self::WhiteIsZero | Self::BlackIsZero | Self::Palette(_) => 1,
            Self::Rgb | Self::YCbCr { .. } => 3,
            Self::Cmyk => 4,
        }
    }
}

struct Page {
    format: RasterFormat,
    colours: Colours,
    bits: usize,
    samples: usize,
    /// Whether each sample has a plane of its own.
    is_planar: bool,
    is_premultiplied: bool,
}

impl Page {
    fn read(directory: &Directory) -> Result<Self> {
        let size = |tag: u16| directory.integer(tag).context(DAMAGED);
        let or_one = |tag: u16| directory.integer(tag).unwrap_or(1);
        let [width, height] = checked_size(size(tag::WIDTH)?, size(tag::HEIGHT)?)?;
        ensure_known_compression(or_one(tag::COMPRESSION))?;
        let (bits, samples) = (or_one(tag::BITS_PER_SAMPLE), or_one(tag::SAMPLES_PER_PIXEL));
        match (or_one(tag::SAMPLE_FORMAT), bits) {
            (1, 1 | 2 | 4 | 8 | 16) => {}
            (3, _) => bail!(
                "its pixels are floats, which have no fixed range; save them as a .npy array, as the model takes them"
            ),
            _ => bail!("its pixels are not unsigned integers of 1, 2, 4, 8 or 16 bits; {CONVERT}"),
        }
        let colours = Colours::read(directory, bits as usize)?;
        let (extras, extra_kind) =
            (samples.checked_sub(colours.samples() as u64), directory.integer(tag::EXTRA_SAMPLES));
        let extras = extras.context(DAMAGED)?;
        // An extra sample of kind 0 is not alpha. Beside a grey one, it is a band that would be lost.
        let has_alpha = extras > 0 && extra_kind != Some(0);
        ensure!(
            samples <= MAX_SAMPLES && (colours.samples() > 1 || extras == u64::from(has_alpha)),
            "a TIFF of {samples} bands that are not colours is not read; save it as a .npy array"
        );
        let has_colour = !matches!(colours, Colours::WhiteIsZero | Colours::BlackIsZero);
        Ok(Self {
            format: RasterFormat { width, height, has_colour, has_alpha, is_16_bit: bits == 16 },
            colours,
            bits: bits as usize,
            samples: samples as usize,
            is_planar: or_one(tag::PLANAR) == 2,
            is_premultiplied: has_alpha && extra_kind == Some(1),
        })
    }

    /// A row of one plane starts on a new byte.
    fn row_bytes(&self) -> u64 {
        let samples = if self.is_planar { 1 } else { self.samples };
        (self.format.width as u64 * (samples * self.bits) as u64).div_ceil(8)
    }

    fn sample_bytes(&self) -> u64 {
        self.row_bytes() * self.format.height as u64 * if self.is_planar { self.samples as u64 } else { 1 }
    }

    fn sample(&self, bytes: &[u8], [x, y]: [usize; 2], channel: usize) -> u16 {
        let (row, index) = match self.is_planar {
            true => (channel * self.format.height + y, x),
            false => (y, x * self.samples + channel),
        };
        let row = &bytes[row * self.row_bytes() as usize..];
        match self.bits {
            16 => u16::from_ne_bytes(row.as_chunks().0[index]),
            8 => row[index].into(),
            bits => (row[index * bits / 8] << (index * bits % 8) >> (8 - bits)).into(),
        }
    }

    fn rgba(&self, sample: impl Fn(usize) -> u16) -> [u16; 4] {
        let white = self.format.white();
        // Samples of under 8 bits are stretched to 8.
        let level = |channel: usize| sample(channel) * (white / (u16::MAX >> (16 - self.bits)));
        let rgb = match &self.colours {
            Colours::WhiteIsZero => [white - level(0); 3],
            Colours::BlackIsZero => [level(0); 3],
            Colours::Rgb => [0, 1, 2].map(level),
            Colours::Palette(palette) => palette[usize::from(sample(0))],
            Colours::Cmyk => [0, 1, 2].map(|ink| multiply(white - level(ink), white - level(3), white)),
            Colours::YCbCr { luma, reference } => rgb_of_ycbcr([0, 1, 2].map(level), *luma, *reference),
        };
        let alpha = if self.format.has_alpha { level(self.colours.samples()) } else { white };
        let [red, green, blue] =
            if self.is_premultiplied { rgb.map(|sample| unpremultiply(sample, alpha, white)) } else { rgb };
        [red, green, blue, alpha]
    }
}

/// As in sections 20 and 21 of TIFF 6.0.
fn rgb_of_ycbcr(codes: [u16; 3], [of_red, of_green, of_blue]: [f32; 3], reference: [f32; 6]) -> [u16; 3] {
    let [y, cb, cr] = [(0, 255.0), (1, 127.0), (2, 127.0)].map(|(at, full): (usize, f32)| {
        (f32::from(codes[at]) - reference[2 * at]) * full / (reference[2 * at + 1] - reference[2 * at])
    });
    let (red, blue) = (y + cr * (2.0 - 2.0 * of_red), y + cb * (2.0 - 2.0 * of_blue));
    let green = (y - of_red * red - of_blue * blue) / of_green;
    [red, green, blue].map(|sample| (sample.round() as u8).into())
}
