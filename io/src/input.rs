//! A model's inputs: their shapes and types, and how pixels become them.

use crate::shape::{checked_volume, show_dims};
use crate::tokens::{TokenFormat, Tokenizer};
use crate::units::Units;
use crate::{Note, float};
use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use std::fmt;

/// An input is guessed to be a picture from its size alone only if its sides are at least this long.
const MIN_GUESSED_SIDE: usize = 8;

/// What the model takes, and how a user's data becomes it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct InputFormat {
    /// One inference's shape in the model's own layout, without the batch axis.
    pub dims: Vec<usize>,
    /// Whether the last of `dims` is the channel axis (NHWC), rather than the first.
    pub channels_last: bool,
    /// A pixel means `(pixel - mean) / std`. Each holds one value, or one per channel of the model.
    pub mean: Vec<f32>,
    pub std: Vec<f32>,
    pub pixels: Pixels,
    /// Whether the model takes blue first.
    pub bgr: bool,
    /// What a picture's short side is scaled to before the centre is cropped.
    pub resize: Option<u32>,
    /// Of what the network reads: the input itself, or what the client computes from it.
    pub units: Units,
    pub value_type: ValueType,
    /// The texts that the model knows. It takes each as its index here, and any other as −1.
    pub categories: Vec<String>,
    /// Each element's name, if the calibration data was a table with a header.
    pub columns: Vec<String>,
    /// The inputs of a model that has several. They lie one after another, and `dims` is their total.
    pub parts: Vec<Part>,
    /// Set if the inputs describe a sequence of tokens.
    pub tokens: Option<TokenFormat>,
}

/// The most inputs of one model.
pub const MAX_PARTS: usize = 32;

/// One of several inputs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Part {
    pub name: String,
    pub dims: Vec<usize>,
    pub channels_last: bool,
    pub pixels: Pixels,
    pub value_type: ValueType,
}

/// What an input's elements are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum ValueType {
    /// Floats, or pixels.
    #[default]
    Real,
    Whole,
    Boolean,
    /// One of [`InputFormat::categories`].
    Category,
}

/// What a pixel is before it is normalized.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Pixels {
    /// 0 to 1.
    Unit,
    /// The stored integer, from 0 to `top`.
    Raw { top: u16 },
    /// The input is no picture, so bytes are numbers like any other.
    None,
}

/// The picture that a model takes: grey, RGB or RGBA.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Picture {
    pub channels: usize,
    pub height: usize,
    pub width: usize,
}

/// The size, colours and depth that a picture file is converted to.
#[derive(Clone, Copy)]
pub(crate) struct Fitting {
    pub picture: Picture,
    pub pixels: Pixels,
    pub resize: Option<u32>,
}

impl fmt::Display for Picture {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let colour = match self.channels {
            1 => "grey",
            3 => "RGB",
            _ => "RGBA",
        };
        write!(f, "{}x{} {colour}", self.width, self.height)
    }
}

impl InputFormat {
    /// Pixels from 0 to 1, and nothing else changed.
    pub fn plain(dims: Vec<usize>, channels_last: bool) -> Self {
        let (mean, std, units) = (vec![0.0], vec![1.0], Units::default());
        Self {
            dims,
            channels_last,
            mean,
            std,
            pixels: Pixels::Unit,
            bgr: false,
            resize: None,
            units,
            value_type: ValueType::Real,
            categories: Vec::new(),
            columns: Vec::new(),
            parts: Vec::new(),
            tokens: None,
        }
    }

    /// How many tokens the model takes, if it takes any.
    pub fn length(&self) -> Option<usize> {
        self.dims.first()?.checked_div(self.tokens.as_ref()?.fields.len())
    }

    /// Set if the model takes text.
    pub fn tokenizer(&self) -> Option<&Tokenizer> {
        self.tokens.as_ref()?.tokenizer.as_ref()
    }

    /// For a model that takes tokens, its format for that many.
    pub fn at_length(&self, length: usize) -> Self {
        let parts = self.parts.iter().map(|part| Part { dims: vec![length], ..part.clone() }).collect();
        Self { dims: vec![length * self.parts.len().max(1)], parts, ..self.clone() }
    }

    /// The format of one of several inputs. The options for pictures apply to those that are one.
    pub fn of_part(&self, part: &Part) -> Self {
        let Part { pixels, value_type, .. } = *part;
        let plain = Self { pixels, value_type, ..Self::plain(part.dims.clone(), part.channels_last) };
        match plain.picture() {
            Some(_) if plain.flat_length().is_none() => {
                Self { mean: self.mean.clone(), std: self.std.clone(), bgr: self.bgr, ..plain }
            }
            _ => Self { pixels: Pixels::Raw { top: 255 }, ..plain },
        }
    }

    /// Each input with its place in a row. A lone one has no name.
    pub fn inputs(&self) -> Vec<(std::ops::Range<usize>, Part)> {
        let Self { channels_last, pixels, value_type, .. } = *self;
        let lone = Part { name: String::new(), dims: self.dims.clone(), channels_last, pixels, value_type };
        let (parts, mut end) = (if self.parts.is_empty() { vec![lone] } else { self.parts.clone() }, 0);
        let place = |part: Part| {
            let start = end;
            end += part.dims.iter().product::<usize>();
            (start..end, part)
        };
        parts.into_iter().map(place).collect()
    }

    /// Whether bytes in the model's own layout could be pixels, though perhaps of no picture that a file can hold.
    pub fn may_hold_pixels(&self) -> bool {
        let long = Vec::from_iter(self.dims.iter().filter(|&&dim| dim > 1));
        self.picture().is_some()
            || long.len() > 2
            || long.len() == 2 && long.iter().all(|&&dim| dim >= MIN_GUESSED_SIDE)
    }

    /// Whether the input's shape leaves no doubt that it is a picture.
    pub fn is_surely_picture(&self) -> bool {
        self.picture().is_some() && self.flat_length().is_none()
    }

    /// The picture that the input holds, if it can be one. A flat input can be a square picture.
    pub fn picture(&self) -> Option<Picture> {
        self.picture_layout().map(|(picture, _)| picture)
    }

    /// Checks that the options fit the input, which the other methods rely on.
    pub fn check(&self) -> Result<()> {
        let named = [0, self.dims.iter().product()].contains(&self.columns.len());
        ensure!(named, "the input's columns do not fit its shape");
        if let Some(tokens) = &self.tokens {
            self.check_tokens(tokens)?;
        }
        if !self.parts.is_empty() {
            return self.check_parts();
        }
        let (picture, shown) = (self.picture(), show_dims(&self.dims));
        ensure!(
            !self.bgr || picture.is_some_and(|picture| picture.channels >= 3),
            "--bgr needs a colour picture, but the model's input is {shown}; leave it out"
        );
        if let Some(side) = self.resize {
            let picture = picture.with_context(|| {
                format!("--resize needs a picture, but the model's input is {shown}; leave it out")
            })?;
            let least = picture.height.min(picture.width);
            ensure!(
                side as usize >= least,
                "--resize {side} is too small for the model's {picture} picture; give at least {least}"
            );
        }
        self.check_normalization()
    }

    fn check_tokens(&self, tokens: &TokenFormat) -> Result<()> {
        let length = self.length().unwrap_or(0);
        tokens.check(length)?;
        ensure!(
            tokens.fields.len() == self.parts.len().max(1)
                && *self == self.at_length(length)
                && self.units.is_empty(),
            "the inputs do not have one element for each token"
        );
        Ok(())
    }

    fn check_parts(&self) -> Result<()> {
        ensure!(
            self.resize.is_none(),
            "--resize is for picture files, but a model with several inputs takes arrays; leave it out"
        );
        let volumes = self.parts.iter().map(|part| checked_volume(&part.dims)).sum::<Result<usize>>()?;
        ensure!(
            self.parts.len() <= MAX_PARTS && self.dims == [volumes],
            "the inputs do not add up to their total"
        );
        let formats = Vec::from_iter(self.parts.iter().map(|part| self.of_part(part)));
        let applies = formats
            .iter()
            .any(|format| (&format.mean, &format.std, format.bgr) == (&self.mean, &self.std, self.bgr));
        ensure!(
            applies,
            "--mean, --std and --bgr are for pictures, but none of the model's inputs is one; leave them out"
        );
        self.parts.iter().zip(formats).try_for_each(|(part, format)| {
            format.check().with_context(|| format!("in the input {:?}", part.name))
        })
    }

    fn check_normalization(&self) -> Result<()> {
        let (channels, _) = self.channel_layout();
        for (option, values) in [("--mean", &self.mean), ("--std", &self.std)] {
            ensure!(
                values.len() == 1 || values.len() == channels,
                "{option} has {} values, but the model's {} input has {channels} channel(s); \
                 give one value, or one per channel",
                values.len(),
                show_dims(&self.dims)
            );
            ensure!(values.iter().all(|value| value.is_finite()), "{option} must be finite, not {values:?}");
        }
        ensure!(self.std.iter().all(|&std| std > 0.0), "--std must be above 0, not {:?}", self.std);
        let (low, high) = self.pixel_range();
        ensure!(
            high - low < f32::MAX && low < high,
            "--mean and --std map pixels to {low}..{high}; they apply to pixel/255, so expect values near 0 to 1"
        );
        Ok(())
    }

    /// The input value for a `pixel` as it is stored; for [`Pixels::Unit`], as 8 bits would store it.
    pub fn normalize(&self, pixel: f32, channel: usize) -> f32 {
        let of_channel = |values: &[f32]| values[if values.len() == 1 { 0 } else { channel }];
        let pixel = if self.pixels == Pixels::Unit { pixel / 255.0 } else { pixel };
        float::standardized(pixel, of_channel(&self.mean), of_channel(&self.std))
    }

    /// The lowest and highest input that any pixel of any channel gives.
    pub fn pixel_range(&self) -> (f32, f32) {
        let channels = 0..self.mean.len().max(self.std.len());
        let top = if let Pixels::Raw { top } = self.pixels { top.into() } else { 255.0 };
        channels.fold((f32::INFINITY, f32::NEG_INFINITY), |(low, high), channel| {
            (low.min(self.normalize(0.0, channel)), high.max(self.normalize(top, channel)))
        })
    }

    /// Whether inputs that span `range` can be pixels that were only divided by 255.
    pub fn fits_plain_pixels((low, high): (f32, f32)) -> bool {
        low > -0.25 && high < 2.0
    }

    /// A warning if floats that span `range` look like pixels that were divided by 255 and never normalized.
    pub fn unnormalized_floats(&self, (low, high): (f32, f32)) -> Option<Note> {
        let (black, white) = self.pixel_range();
        (black < -0.25 && low >= 0.0 && low < high && high <= 1.0).then(|| {
            Note::warning(format!(
                "the floats lie within 0..1, but the mean and std take pixels to {black:.2}..{white:.2}, \
                 and floats are used as they are; give uint8 pixels, or normalize the floats"
            ))
        })
    }

    /// The input for one picture, given as height × width × channels, red first.
    pub fn input_from_pixels(&self, pixels: &[f32]) -> Vec<f32> {
        match self.channel_layout() {
            (_, true) => self.normalize_in_place(pixels.to_vec()),
            (channels, false) => {
                let plane = |channel| pixels.iter().skip(channel).step_by(channels).copied();
                self.normalize_in_place((0..channels).flat_map(plane).collect())
            }
        }
    }

    /// The input for pixels that are in the model's own layout already.
    pub(crate) fn normalize_in_place(&self, mut pixels: Vec<f32>) -> Vec<f32> {
        let (channels, interleaved) = self.channel_layout();
        let run = if interleaved { 1 } else { (pixels.len() / channels).max(1) };
        if self.bgr {
            for colours in pixels.chunks_exact_mut(run * channels) {
                (0..run).for_each(|at| colours.swap(at, at + 2 * run));
            }
        }
        for (pixels, channel) in pixels.chunks_mut(run).zip((0..channels).cycle()) {
            pixels.iter_mut().for_each(|pixel| *pixel = self.normalize(*pixel, channel));
        }
        pixels
    }

    /// How files become the model's picture.
    pub(crate) fn fitting(&self, notes: &mut Vec<Note>) -> Result<Fitting> {
        let picture = self.picture().with_context(|| {
            format!("the model's {} input is not a picture; give a .npy or .npz array", show_dims(&self.dims))
        })?;
        notes.extend(self.flattening_note());
        Ok(Fitting { picture, pixels: self.pixels, resize: self.resize })
    }

    /// A flat input does not show the order of its colours, so the user is told which is assumed.
    pub(crate) fn flattening_note(&self) -> Option<Note> {
        let (picture, interleaved) = self.picture_layout()?;
        let order = if interleaved { "pixel by pixel" } else { "one colour after another" };
        let is_guess = picture.channels > 1 && self.flat_length().is_some();
        is_guess.then(|| {
            Note::info(format!("the model's input is flat; {picture} pictures are laid out {order}"))
        })
    }

    /// The number of channels, and whether they are the innermost axis.
    fn channel_layout(&self) -> (usize, bool) {
        match (self.picture_layout(), self.dims.as_slice()) {
            (Some((picture, interleaved)), _) => (picture.channels, interleaved),
            (None, &[_, .., last]) if self.channels_last => (last.max(1), true),
            (None, &[first, _, ..]) => (first.max(1), false),
            (None, _) => (1, false),
        }
    }

    /// The picture, and whether its channels are the innermost axis.
    #[doc(hidden)]
    pub fn picture_layout(&self) -> Option<(Picture, bool)> {
        (self.parts.is_empty() && self.tokens.is_none() && self.pixels != Pixels::None).then_some(())?;
        if let Some(length) = self.flat_length() {
            let square = |channels: usize| {
                let side = (length / channels).isqrt();
                let fits = side >= MIN_GUESSED_SIDE && side * side * channels == length;
                fits.then_some((Picture { channels, height: side, width: side }, self.channels_last))
            };
            return square(1).or_else(|| square(3));
        }
        match *self.dims {
            [channels @ (1 | 3 | 4), height, width] if !self.channels_last => {
                Some((Picture { channels, height, width }, false))
            }
            // A model without convolutions does not show where its channels are, but its shape does.
            [height, width, channels @ (1 | 3 | 4)]
                if self.channels_last || height.min(width) >= MIN_GUESSED_SIDE =>
            {
                Some((Picture { channels, height, width }, true))
            }
            [height, width] if height == width && width >= MIN_GUESSED_SIDE => {
                Some((Picture { channels: 1, height, width }, false))
            }
            _ => None,
        }
    }

    /// The length of the only axis that is longer than 1.
    fn flat_length(&self) -> Option<usize> {
        let mut long = self.dims.iter().copied().filter(|&dim| dim != 1);
        long.next().filter(|_| long.next().is_none())
    }
}

/// The least and the greatest of all values.
pub fn extremes(rows: &[Vec<f32>]) -> (f32, f32) {
    rows.iter()
        .flatten()
        .fold((f32::INFINITY, f32::NEG_INFINITY), |(low, high), &x| (low.min(x), high.max(x)))
}
