//! An array of numbers of any type, kept as the file stored it.

use super::file::MAX_BYTES;
use crate::shape::show_dims;
use anyhow::{Result, ensure};
use std::fmt;
use std::ops::Range;

/// NumPy's own limit.
const MAX_AXES: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Element {
    Bool,
    /// With its size in bytes: 1, 2, 4 or 8.
    Unsigned(usize),
    Signed(usize),
    Float16,
    BFloat16,
    Float32,
    Float64,
}

impl Element {
    pub const PIXEL: Self = Self::Unsigned(1);

    pub fn size(self) -> usize {
        match self {
            Self::Bool => 1,
            Self::Unsigned(size) | Self::Signed(size) => size,
            Self::Float16 | Self::BFloat16 => 2,
            Self::Float32 => 4,
            Self::Float64 => 8,
        }
    }

    pub fn is_float(self) -> bool {
        !matches!(self, Self::Bool | Self::Unsigned(_) | Self::Signed(_))
    }

    /// The size of an array of this type, if it is within the limits.
    pub fn checked_bytes(self, dims: &[usize]) -> Result<usize> {
        ensure!(dims.len() <= MAX_AXES, "the array has {} axes; the limit is {MAX_AXES}", dims.len());
        ensure!(!dims.contains(&0), "the array is empty: its shape is {}", show_dims(dims));
        let bytes = dims.iter().fold(self.size() as u64, |all, &dim| all.saturating_mul(dim as u64));
        ensure!(
            bytes <= MAX_BYTES,
            "a {self} array of shape {} is above the limit of {} MB; save fewer rows in one file",
            show_dims(dims),
            MAX_BYTES / 1_000_000
        );
        Ok(bytes as usize)
    }

    fn decode(self, bits: u64) -> f64 {
        match self {
            Self::Bool => f64::from(bits != 0),
            Self::Unsigned(_) => bits as f64,
            Self::Signed(size) => ((bits << (64 - 8 * size)) as i64 >> (64 - 8 * size)) as f64,
            Self::Float16 => decode_float16(bits as u16),
            Self::BFloat16 => f32::from_bits((bits as u32) << 16).into(),
            Self::Float32 => f32::from_bits(bits as u32).into(),
            Self::Float64 => f64::from_bits(bits),
        }
    }
}

impl fmt::Display for Element {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let family = match self {
            Self::Bool => return f.write_str("bool"),
            Self::Unsigned(_) => "uint",
            Self::Signed(_) => "int",
            Self::BFloat16 => "bfloat",
            Self::Float16 | Self::Float32 | Self::Float64 => "float",
        };
        write!(f, "{family}{}", 8 * self.size())
    }
}

fn decode_float16(bits: u16) -> f64 {
    let fraction = f64::from(bits & 0x3ff);
    let magnitude = match (bits >> 10) & 0x1f {
        0 => fraction * 2f64.powi(-24),
        0x1f if fraction == 0.0 => f64::INFINITY,
        0x1f => f64::NAN,
        exponent => (1024.0 + fraction) * 2f64.powi(i32::from(exponent) - 25),
    };
    if bits >> 15 == 1 { -magnitude } else { magnitude }
}

/// `bytes` holds exactly [`Element::checked_bytes`] of `dims`.
pub struct Array {
    pub dims: Vec<usize>,
    pub element: Element,
    pub big_endian: bool,
    /// Whether the first axis varies fastest in `bytes`.
    pub fortran_order: bool,
    pub bytes: Vec<u8>,
}

impl Array {
    pub fn of_doubles(dims: Vec<usize>, values: impl Iterator<Item = f64>) -> Self {
        let bytes = values.flat_map(f64::to_le_bytes).collect();
        Self { dims, element: Element::Float64, big_endian: false, fortran_order: false, bytes }
    }

    pub fn volume(&self) -> usize {
        self.bytes.len() / self.element.size()
    }

    /// The element that is `index`th in C order.
    pub fn get(&self, index: usize) -> f64 {
        let size = self.element.size();
        let bytes = self.bytes[self.position(index) * size..][..size].iter();
        let append = |bits: u64, &byte: &u8| bits << 8 | u64::from(byte);
        self.element.decode(if self.big_endian { bytes.fold(0, append) } else { bytes.rfold(0, append) })
    }

    /// The elements at these `indices` in C order; the usual types take a quicker way.
    pub fn floats(&self, indices: Range<usize>) -> Vec<f32> {
        match (self.element, self.big_endian, self.fortran_order) {
            (Element::PIXEL, _, false) => self.bytes[indices].iter().map(|&byte| byte.into()).collect(),
            (Element::Float32, false, false) => {
                self.bytes.as_chunks().0[indices].iter().map(|&bytes| f32::from_le_bytes(bytes)).collect()
            }
            _ => indices.map(|index| self.get(index) as f32).collect(),
        }
    }

    fn position(&self, mut index: usize) -> usize {
        if !self.fortran_order {
            return index;
        }
        self.dims.iter().rfold(0, |position, &dim| {
            let coordinate = index % dim;
            index /= dim;
            position * dim + coordinate
        })
    }
}
