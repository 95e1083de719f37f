//! An array as a model's inputs: how many rows it holds and what its values mean.

use super::array::{Array, Element};
use crate::Note;
use crate::shape::show_dims;
use crate::{InputFormat, Pixels, ValueType};
use anyhow::{Result, bail, ensure};

/// How an array's numbers are read, which follows from its element type and its shape.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Interpretation {
    /// The model's input as it is.
    ModelInput,
    /// Pixels, height × width × channels.
    PicturePixels,
    /// Pixels in the model's own layout.
    ModelLayoutPixels,
}

pub struct Rows {
    array: Array,
    interpretation: Interpretation,
    pub count: usize,
    /// Where the first NaN is.
    pub missing: Option<String>,
}

impl Rows {
    pub fn new(array: Array, format: &InputFormat, notes: &mut Vec<Note>) -> Result<Self> {
        let is_16_bit =
            matches!(format.pixels, Pixels::Raw { top: 256.. }) && array.element == Element::Unsigned(2);
        let is_pixels = array.element == Element::PIXEL && format.pixels != Pixels::None || is_16_bit;
        ensure!(
            format.value_type != ValueType::Category,
            "the model takes text, so give a .csv or .tsv table"
        );
        let as_pictures = picture_dims(format).and_then(|row| count_rows(&array.dims, &row));
        let (interpretation, count) = match (as_pictures, count_rows(&array.dims, &format.dims)) {
            (Some(count), _) if is_pixels => (Interpretation::PicturePixels, count),
            (_, Some(count)) if is_pixels => (Interpretation::ModelLayoutPixels, count),
            (_, Some(count)) => (Interpretation::ModelInput, count),
            _ => bail!(mismatch(&array, format)),
        };
        let mut rows = Self { array, interpretation, count, missing: None };
        rows.check_finite()?;
        notes.extend(rows.note(format).into_iter().chain(rows.misfit(format.value_type)));
        Ok(rows)
    }

    /// Whether bytes were taken for pixels though neither the array's shape nor the model's shows a picture.
    pub fn are_doubtful_pixels(&self, format: &InputFormat) -> bool {
        self.interpretation == Interpretation::ModelLayoutPixels && !format.is_surely_picture()
    }

    pub fn is_pixels(&self) -> bool {
        self.interpretation != Interpretation::ModelInput
    }

    pub fn row(&self, index: usize, format: &InputFormat) -> Vec<f32> {
        let length = self.row_length();
        let values: Vec<f32> = self.array.floats(index * length..(index + 1) * length);
        match self.interpretation {
            Interpretation::ModelInput => values,
            Interpretation::PicturePixels => format.input_from_pixels(&values),
            Interpretation::ModelLayoutPixels => format.normalize_in_place(values),
        }
    }

    fn row_length(&self) -> usize {
        self.array.volume() / self.count
    }

    /// Refuses infinities, and notes the first missing value.
    fn check_finite(&mut self) -> Result<()> {
        let length = self.row_length();
        for row in (0..self.count).filter(|_| self.array.element.is_float()) {
            let values = self.array.floats(row * length..(row + 1) * length);
            if let Some(at) = values.iter().position(|x| x.is_infinite()) {
                bail!(
                    "expected finite float32 values, but element {at} of row {row} is {:e}; fix or remove that row",
                    self.array.get(row * length + at)
                );
            }
            if let Some(at) = values.iter().position(|x| x.is_nan()).filter(|_| self.missing.is_none()) {
                self.missing =
                    Some(format!("expected finite float32 values, but element {at} of row {row} is NaN"));
            }
        }
        Ok(())
    }

    /// A warning, and no error, since a hostile plan could choose the type to make some inputs fail.
    fn misfit(&self, value_type: ValueType) -> Option<Note> {
        let (fits, what): (fn(f64) -> bool, _) = match value_type {
            ValueType::Real | ValueType::Category => return None,
            ValueType::Whole => (
                |x| (x == f64::from(x as f32)) & (x == x as i64 as f64),
                "whole numbers that a float32 holds exactly",
            ),
            ValueType::Boolean => (|x| (x == 0.0) | (x == 1.0), "booleans"),
        };
        let values = (0..self.array.volume()).map(|at| self.array.get(at));
        let count: usize = values.map(|x| usize::from(!fits(x) & !x.is_nan())).sum();
        (count > 0)
            .then(|| Note::warning(format!("the model takes {what}, so {count} other values are rounded")))
    }

    fn note(&self, format: &InputFormat) -> Option<Note> {
        let element = self.array.element;
        match self.interpretation {
            Interpretation::PicturePixels => format.flattening_note(),
            Interpretation::ModelLayoutPixels
                if format.picture().is_none() && format.pixels == Pixels::Unit =>
            {
                Some(Note::info(
                    "uint8 values are taken as pixels and normalized; save them as float32 to pass them unchanged",
                ))
            }
            Interpretation::ModelInput
                if !element.is_float()
                    && format.value_type == ValueType::Real
                    && format.picture().is_some()
                    && format.pixels == Pixels::Unit =>
            {
                Some(Note::info(format!(
                    "{element} values are taken as they are, not normalized; save them as uint8 if they are pixels"
                )))
            }
            Interpretation::ModelInput
                if element == Element::PIXEL && format.value_type == ValueType::Real =>
            {
                Some(Note::info(
                    "uint8 values are taken as they are; if they are pixels, compile with --pixels unit",
                ))
            }
            Interpretation::ModelLayoutPixels | Interpretation::ModelInput => None,
        }
    }
}

fn picture_dims(format: &InputFormat) -> Option<[usize; 3]> {
    format.picture().map(|picture| [picture.height, picture.width, picture.channels])
}

/// How many rows of shape `row` an array holds. Axes of length 1 move no element, so they are ignored.
fn count_rows(dims: &[usize], row: &[usize]) -> Option<usize> {
    let is_row =
        |dims: &[usize]| dims.iter().filter(|&&dim| dim != 1).eq(row.iter().filter(|&&dim| dim != 1));
    match dims {
        _ if is_row(dims) => Some(1),
        [count, rest @ ..] if is_row(rest) => Some(*count),
        _ => None,
    }
}

fn mismatch(array: &Array, format: &InputFormat) -> String {
    let pictures = picture_dims(format).filter(|_| array.element == Element::PIXEL);
    let (expected, axes) = match &pictures {
        Some(dims) => (&dims[..], "rows, height, width, channels"),
        None => (&format.dims[..], "the model's own layout"),
    };
    let mut remedy = remedy(&array.dims, expected);
    if pictures.is_some() {
        remedy += ", or give picture files, which are resized to fit";
    } else if picture_dims(format).is_some_and(|row| count_rows(&array.dims, &row).is_some()) {
        remedy += ", or save pixels as uint8, which are normalized and laid out for the model";
    }
    format!(
        "expected shape Nx{} ({axes}), but the array is {} of shape {}; {remedy}",
        show_dims(expected),
        array.element,
        show_dims(&array.dims)
    )
}

fn remedy(dims: &[usize], expected: &[usize]) -> String {
    if let [a, b, c] = *expected {
        for (found, shift) in [([b, c, a], "-1, -3"), ([c, a, b], "-3, -1")] {
            if count_rows(dims, &found).is_some() {
                return format!("move its channel axis with numpy.moveaxis(x, {shift})");
            }
        }
    }
    let volume = |dims: &[usize]| dims.iter().product::<usize>();
    match (dims, expected) {
        (_, &[a, b]) if count_rows(dims, &[b, a]).is_some() => "swap its axes with x.swapaxes(-1, -2)".into(),
        ([_, row @ ..], _) if [volume(dims), volume(row)].contains(&volume(expected)) => {
            "reshape it if its elements are in that order".into()
        }
        _ => "check that the data is meant for this model".into(),
    }
}
