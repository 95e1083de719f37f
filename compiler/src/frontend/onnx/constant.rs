//! Tensors that are known at compile time: weights, shapes and indices.

use super::element::ElementType;
use super::external::SMALLER;
use anyhow::{Context, Result, ensure};
use std::rc::Rc;
use ufo_ir::geometry::{Layout, MAX_ELEMENTS};

/// A constant at least this large may mean "never this one" before a softmax or a maximum.
pub const HUGE: f64 = 1e3;

pub const MAX_RANK: usize = 8;

/// Importing a tensor takes its elements as doubles, a copy, and the indices that rearrange them.
const WORKING_BYTES_PER_ELEMENT: u64 = 40;
/// For fewer elements than this, the free memory is not looked up.
const LARGE_VOLUME: usize = 1 << 20;

/// Elements of every type are held as `f64`, which is exact for all weights and for every integer
/// that can be a size. Clones share their elements.
#[derive(Clone, Debug)]
pub struct Constant {
    pub dims: Vec<usize>,
    pub data: Rc<Vec<f64>>,
    pub element_type: ElementType,
    /// The width of the integers that these floats were dequantized from.
    pub trained_bits: Option<u32>,
}

impl Constant {
    pub fn new(dims: Vec<usize>, data: Vec<f64>, element_type: ElementType) -> Result<Self> {
        ensure!(volume(&dims)? == data.len(), "{} values do not fill the shape {dims:?}", data.len());
        Ok(Self { dims, data: Rc::new(data), element_type, trained_bits: None })
    }

    pub fn scalar(value: impl Into<f64>) -> Self {
        Self {
            dims: Vec::new(),
            data: Rc::new(vec![value.into()]),
            element_type: ElementType::Float,
            trained_bits: None,
        }
    }

    pub fn integer_list(values: impl IntoIterator<Item = i64>) -> Result<Self> {
        let data: Vec<f64> = values.into_iter().map(|value| value as f64).collect();
        Self::new(vec![data.len()], data, ElementType::integer(64, true))
    }

    pub fn floats(&self) -> Vec<f32> {
        self.data.iter().map(|&x| x as f32).collect()
    }

    pub fn integers(&self) -> Result<Vec<i64>> {
        ensure!(self.data.iter().all(|x| x.fract() == 0.0), "sizes and indices must be whole numbers");
        Ok(self.data.iter().map(|&x| x as i64).collect())
    }

    /// Whether the elements count up in steps of one, as positions do.
    pub fn is_count(&self) -> bool {
        self.data.iter().zip(0u32..).all(|(&x, place)| x == f64::from(place))
    }

    /// The value of all elements, if they have one.
    pub fn only_value(&self) -> Option<f64> {
        self.data.first().copied().filter(|first| self.data.iter().all(|x| x == first))
    }

    /// Whether it shows no more of the model than one number, a mask or a list of positions does.
    pub fn is_architecture(&self) -> bool {
        let is_mask = |x: &f64| *x == 0.0 || *x <= -HUGE && self.element_type.range().is_none();
        let mut fills = self.data.iter().filter(|x| **x != 0.0);
        let has_one_fill = fills.next().is_none_or(|first| is_mask(first) && fills.all(|x| x == first));
        self.element_type == ElementType::BOOL
            || self.data.iter().all(|x| *x == self.data[0])
            || self.is_count()
            || has_one_fill
    }

    /// The only element.
    pub fn item(&self) -> Result<f64> {
        ensure!(self.data.len() == 1, "one value is expected, not a tensor of shape {:?}", self.dims);
        Ok(self.data[0])
    }

    pub fn map(&self, element_type: ElementType, function: impl Fn(f64) -> f64) -> Self {
        let data = self.data.iter().map(|&x| element_type.round(function(x))).collect();
        Self { dims: self.dims.clone(), data: Rc::new(data), element_type, trained_bits: None }
    }

    /// Combines the elements of two constants, with broadcasting.
    pub fn zip(
        &self,
        other: &Self,
        element_type: ElementType,
        function: impl Fn(f64, f64) -> f64,
    ) -> Result<Self> {
        let dims = broadcast_dims(&self.dims, &other.dims)?;
        let (a, b) = (self.broadcast(&dims)?, other.broadcast(&dims)?);
        let data = a.data.iter().zip(b.data.iter()).map(|(&a, &b)| element_type.round(function(a, b)));
        Self::new(dims, data.collect(), element_type)
    }

    pub fn reshape(&self, dims: &[usize]) -> Result<Self> {
        ensure!(volume(dims)? == self.data.len(), "the shape {:?} cannot become {dims:?}", self.dims);
        Ok(Self { dims: dims.to_vec(), ..self.clone() })
    }

    /// `perm` must be a permutation of the axes.
    pub fn transpose(&self, perm: &[usize]) -> Self {
        let data = Layout::Transpose { dims: self.dims.clone(), perm: perm.to_vec() }.apply(&self.data);
        Self { dims: permuted(&self.dims, perm), data: Rc::new(data), ..*self }
    }

    /// Picks along `axis`, within its size; `None` gives zeros.
    pub fn select(&self, axis: usize, picks: Vec<Option<u32>>) -> Result<Self> {
        let mut dims = self.dims.clone();
        dims[axis] = picks.len();
        let count = allocatable_volume(&dims)?;
        let data = match self.data.len() {
            0 => vec![0.0; count],
            _ => Layout::Select { dims: around(&self.dims, axis), picks }.apply(&self.data),
        };
        Ok(Self { dims, data: Rc::new(data), ..*self })
    }

    pub fn broadcast(&self, dims: &[usize]) -> Result<Self> {
        ensure!(broadcast_dims(&self.dims, dims)? == dims, "{:?} does not broadcast to {dims:?}", self.dims);
        allocatable_volume(dims)?;
        let mut result = self.reshape(&with_rank(&self.dims, dims.len()))?;
        for (axis, &size) in dims.iter().enumerate().rev() {
            if result.dims[axis] != size {
                result = result.select(axis, vec![Some(0); size])?;
            }
        }
        Ok(result)
    }

    /// Joins `parts` along `axis` into a tensor of shape `dims`.
    pub fn concat(parts: &[&Self], axis: usize, dims: Vec<usize>) -> Result<Self> {
        let mut data = Vec::with_capacity(allocatable_volume(&dims)?);
        let [outer, _, inner] = around(&dims, axis);
        let filled: Vec<_> = parts.iter().filter(|part| !part.data.is_empty()).collect();
        for slab in 0..outer {
            for part in &filled {
                let length = part.dims[axis] * inner;
                data.extend_from_slice(&part.data[slab * length..][..length]);
            }
        }
        Self::new(dims, data, parts[0].element_type)
    }
}

/// The number of elements, if it is within the limits. It may be zero.
pub fn volume(dims: &[usize]) -> Result<usize> {
    ensure!(dims.len() <= MAX_RANK, "a tensor has {} axes, above the limit of {MAX_RANK}", dims.len());
    let bound = dims.iter().fold(1usize, |all, &dim| all.saturating_mul(dim.max(1)));
    ensure!(
        bound <= MAX_ELEMENTS,
        "a tensor of shape {dims:?} is above the limit of {MAX_ELEMENTS} elements"
    );
    Ok(dims.iter().product())
}

/// As [`volume`], if there is also memory for such a tensor. A few bytes of a file can ask for a huge
/// one, so whatever makes a tensor grow calls this first.
pub fn allocatable_volume(dims: &[usize]) -> Result<usize> {
    let count = volume(dims)?;
    if count >= LARGE_VOLUME {
        let task = format!("a tensor of shape {dims:?}");
        ufo_io::memory::ensure_room(&task, WORKING_BYTES_PER_ELEMENT * count as u64, SMALLER)?;
    }
    Ok(count)
}

/// Integers from the file as sizes, each within the limit.
pub fn sizes(values: &[i64]) -> Result<Vec<usize>> {
    let size = |&value: &i64| {
        let size = usize::try_from(value).ok().filter(|&size| size <= MAX_ELEMENTS);
        size.with_context(|| format!("the size {value} is negative or above the limit of {MAX_ELEMENTS}"))
    };
    values.iter().map(size).collect()
}

/// The volumes before, along and after `axis`.
pub fn around(dims: &[usize], axis: usize) -> [usize; 3] {
    [dims[..axis].iter().product(), dims[axis], dims[axis + 1..].iter().product()]
}

pub fn permuted(values: &[usize], perm: &[usize]) -> Vec<usize> {
    perm.iter().map(|&axis| values[axis]).collect()
}

/// `dims` with leading ones.
pub fn with_rank(dims: &[usize], rank: usize) -> Vec<usize> {
    [&vec![1; rank.saturating_sub(dims.len())], dims].concat()
}

pub fn broadcast_dims(a: &[usize], b: &[usize]) -> Result<Vec<usize>> {
    let size = |(x, y): (usize, usize)| {
        ensure!(x == y || x == 1 || y == 1, "the shapes {a:?} and {b:?} do not broadcast");
        Ok(if x == 1 { y } else { x })
    };
    let dims: Vec<_> =
        with_rank(a, b.len()).into_iter().zip(with_rank(b, a.len())).map(size).collect::<Result<_>>()?;
    volume(&dims)?;
    Ok(dims)
}
