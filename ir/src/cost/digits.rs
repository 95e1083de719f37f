//! How the OT product cuts weights into digits.
//!
//! All weights that multiply one operand row form a string of bits: the lowest bit of each, then
//! the next, and so on. It is cut into digits, each of which costs one message. A digit of high
//! bits has a narrow message, since their importances shift its top out of the ring.

use crate::geometry::Shape;
use crate::linear::{Algorithm, Codebook, Linear, Matrices};
use crate::range::packed_bytes;
use std::ops::Range;

/// With fewer rows, a band's messages are too short to repay being handled apart.
const LEAST_BAND_ROWS: usize = 8;
/// Keeps pricing quick, whatever window a plan has.
const MOST_BANDS: usize = 128;

pub struct Digits<'a> {
    pub size: Matrices,
    pub codebook: &'a Codebook,
    pub digit_bits: u32,
    pub ring: u32,
    /// The same in every group.
    pub bands: Vec<Band>,
}

/// Operand rows that have padding in the same columns. Those are public zeros, which no message carries.
pub struct Band {
    first: usize,
    stride: usize,
    pub rows: usize,
    /// The other columns, as a rectangle on a map of this width.
    lines: Range<usize>,
    cells: Range<usize>,
    map_width: usize,
}

impl Band {
    /// Its rows' numbers within their group.
    pub fn inner(&self) -> impl Iterator<Item = usize> {
        (self.first..).step_by(self.stride).take(self.rows)
    }

    /// How many columns a message carries.
    pub fn columns(&self) -> usize {
        self.lines.len() * self.cells.len()
    }

    /// Those columns, in runs of one length.
    pub fn runs(&self) -> impl Iterator<Item = Range<usize>> {
        let run = |line| line * self.map_width + self.cells.start..line * self.map_width + self.cells.end;
        self.lines.clone().map(run)
    }
}

/// A band for each tap of a padded window that reaches the input, or else one for all rows.
fn bands(algorithm: Algorithm, (input, output): (Shape, Shape), size: Matrices) -> Vec<Band> {
    let window = algorithm.window();
    let (stride, rows) = (window.taps(), size.inner / window.taps());
    let band = |tap: usize| Band {
        first: tap,
        stride,
        rows,
        lines: window.reach(0, tap / window.kernel[1], input),
        cells: window.reach(1, tap % window.kernel[1], input),
        map_width: output.width,
    };
    let padded = matches!(algorithm, Algorithm::Direct { .. }) && window.pads != [0; 4];
    let taps =
        if padded && rows >= LEAST_BAND_ROWS && window.taps() <= MOST_BANDS { window.taps() } else { 0 };
    let bands: Vec<Band> = (0..taps).map(band).filter(|band| band.columns() > 0).collect();
    if bands.is_empty() {
        let (rows, cells) = (size.inner, 0..size.columns);
        return vec![Band { first: 0, stride: 1, rows, lines: 0..1, cells, map_width: size.columns }];
    }
    bands
}

impl<'a> Digits<'a> {
    pub fn new(linear: &'a Linear, shapes: (Shape, Shape), digit_bits: u32, ring: u32) -> Self {
        let (size, codebook) = (linear.algorithm.matrices(shapes.0, shapes.1), &linear.codebook);
        Self { size, codebook, digit_bits, ring, bands: bands(linear.algorithm, shapes, size) }
    }

    /// Digits per operand row.
    pub fn places(&self) -> usize {
        (self.size.rows * self.codebook.bits() as usize).div_ceil(self.digit_bits as usize)
    }

    /// Digits in all, each with a tree, rounded up to the four trees that are expanded together.
    pub fn count(&self) -> usize {
        let rows: usize = self.bands.iter().map(|band| band.rows).sum();
        (self.size.groups * self.places() * rows).next_multiple_of(4)
    }

    /// For each bit of the digits at `place`: the weight's row, and which bit of its code this is.
    pub fn bits(&self, place: usize) -> impl Iterator<Item = (usize, usize)> {
        let (digit, rows) = (self.digit_bits as usize, self.size.rows);
        (place * digit..((place + 1) * digit).min(rows * self.codebook.bits() as usize))
            .map(move |at| (at % rows, at / rows))
    }

    /// The bits per element of a message at `place`.
    pub fn width(&self, place: usize) -> u32 {
        let shift = self.bits(place).map(|(_, bit)| self.codebook.importances[bit].trailing_zeros()).min();
        self.ring.saturating_sub(shift.unwrap_or(0)).max(1)
    }

    /// The bits of the machine words that a message of this width is computed in.
    pub fn lane_bits(width: u32) -> usize {
        width.max(16).next_power_of_two() as usize
    }

    /// The 64-byte vectors that one seed expands to.
    pub fn row_vectors(band: &Band, width: u32) -> usize {
        band.columns().div_ceil(512 / Self::lane_bits(width))
    }

    /// The trees' blocks, and the server's corrections to their punctured leaves.
    pub(super) fn setup_bytes(&self) -> u64 {
        let count = self.count() as u64;
        count * u64::from(self.digit_bits - 1) * 16 + packed_bytes(count, self.digit_bits)
    }

    pub(super) fn offline_bytes(&self) -> u64 {
        self.sum(|band, width| packed_bytes((band.rows * band.columns()) as u64, width))
    }

    /// The vectors of all digits' messages.
    pub(super) fn vectors(&self) -> u64 {
        self.sum(|band, width| (band.rows * Self::row_vectors(band, width)) as u64)
    }

    /// Adds up `measure` over every band and every place's width.
    fn sum(&self, measure: impl Fn(&Band, u32) -> u64) -> u64 {
        let (digit, rows) = (self.digit_bits as usize, self.size.rows);
        let (mut place, mut sum) = (0, 0);
        while place < self.places() {
            // The digits that lie within one bit of the codes are alike.
            let (alike, width) = (((rows - place * digit % rows) / digit).max(1), self.width(place));
            sum += alike as u64 * self.bands.iter().map(|band| measure(band, width)).sum::<u64>();
            place += alike;
        }
        self.size.groups as u64 * sum
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::geometry::Window;
    use crate::linear::Method;
    use crate::weights::ArrayId;

    #[test]
    fn messages_leave_out_padding_and_the_bits_that_importances_shift_away() {
        let (window, shape) = (Window { pads: [1; 4], ..Window::unpadded([3, 3]) }, Shape::new(8, 8, 8));
        let (algorithm, codebook) = (Algorithm::Direct { window, groups: 1 }, Codebook::signed(3));
        let linear =
            Linear { algorithm, weights: ArrayId(0), codebook, method: Method::Ot { digit_bits: 4 } };
        let digits = Digits::new(&linear, (shape, shape), 4, 17);
        let widths: Vec<u32> = (0..digits.places()).map(|place| digits.width(place)).collect();
        assert_eq!(widths, [17, 17, 16, 16, 15, 15]);
        // Along each axis the three taps reach 7, 8 and 7 cells.
        assert_eq!(digits.offline_bytes(), 22 * 22 * 2 * (17 + 16 + 15));
    }
}
