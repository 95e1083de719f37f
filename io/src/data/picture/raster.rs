//! A decoded picture, as it is stored: before it is turned, converted or resized.

use anyhow::{Context, Result};

#[derive(Clone, Copy)]
pub struct RasterFormat {
    pub width: usize,
    pub height: usize,
    /// RGB, or else grey.
    pub has_colour: bool,
    pub has_alpha: bool,
    pub is_16_bit: bool,
}

impl RasterFormat {
    pub fn channels(self) -> usize {
        (if self.has_colour { 3 } else { 1 }) + usize::from(self.has_alpha)
    }

    /// The largest value of a sample.
    pub fn white(self) -> u16 {
        if self.is_16_bit { u16::MAX } else { 255 }
    }

    pub fn pixel_count(self) -> u64 {
        self.width as u64 * self.height as u64
    }

    pub fn byte_count(self) -> u64 {
        (self.pixel_count() * self.channels() as u64) << u32::from(self.is_16_bit)
    }
}

pub struct Raster {
    pub format: RasterFormat,
    /// Row by row, with interleaved channels. 16-bit samples are big-endian.
    pub bytes: Vec<u8>,
}

impl Raster {
    pub fn new(format: RasterFormat) -> Result<Self> {
        Ok(Self { format, bytes: zeroed(format.byte_count())? })
    }

    /// Red, green, blue and alpha of the pixel that is `index`th in storage.
    #[inline]
    pub fn rgba(&self, index: usize) -> [u16; 4] {
        let (format, first) = (self.format, index * self.format.channels());
        let sample = |channel: usize| match format.is_16_bit {
            true => u16::from_be_bytes(self.bytes.as_chunks().0[first + channel]),
            false => self.bytes[first + channel].into(),
        };
        let [red, green, blue] = if format.has_colour { [0, 1, 2].map(sample) } else { [sample(0); 3] };
        [red, green, blue, if format.has_alpha { sample(format.channels() - 1) } else { format.white() }]
    }

    /// Of a grey picture, the red sample is kept.
    pub fn set_rgba(&mut self, index: usize, rgba: [u16; 4]) {
        let channels = self.format.channels();
        for channel in 0..channels {
            let is_alpha = self.format.has_alpha && channel == channels - 1;
            let (at, sample) = (index * channels + channel, rgba[if is_alpha { 3 } else { channel }]);
            match self.format.is_16_bit {
                true => self.bytes.as_chunks_mut().0[at] = sample.to_be_bytes(),
                false => self.bytes[at] = sample as u8,
            }
        }
    }
}

/// A buffer whose size a file has chosen, so that failing to get it is an error and not an abort.
pub fn zeroed(length: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let length = usize::try_from(length).ok().filter(|&length| bytes.try_reserve_exact(length).is_ok());
    bytes.resize(length.context("the picture does not fit in memory; scale it down")?, 0);
    Ok(bytes)
}

/// `a * b / white`, rounded.
pub fn multiply(a: u16, b: u16, white: u16) -> u16 {
    ((u32::from(a) * u32::from(b) + u32::from(white / 2)) / u32::from(white)) as u16
}

/// The colour sample that gave `sample` when it was multiplied by `alpha`.
pub fn unpremultiply(sample: u16, alpha: u16, white: u16) -> u16 {
    let whole = (u32::from(sample) * u32::from(white)).checked_div(alpha.into());
    whole.map_or(sample, |whole| whole.min(white.into()) as u16)
}
