//! Builds the client's part of the model: what depends only on the input and on public constants.

mod functions;
mod products;
mod reductions;

use super::constant::{Constant, HUGE, allocatable_volume, around, broadcast_dims, volume, with_rank};
use super::element::ElementType;
use super::value::MixesRows;
use crate::frontend::float::ClientPart;
use anyhow::{Result, ensure};
use std::rc::Rc;
use ufo_ir::geometry::Layout;
use ufo_ir::prefix::{Binary, Operation, Step, Unary};

/// A tensor that the client holds in the clear, with the shape that the model sees.
#[derive(Clone, Debug)]
pub struct Clear {
    pub step: usize,
    pub dims: Vec<usize>,
    pub element_type: ElementType,
    pub content: Content,
}

/// What is known of a tensor's values from how it was made.
#[derive(Clone, Debug, Default)]
pub enum Content {
    #[default]
    Any,
    /// The user's own numbers.
    Input,
    /// 0 or 1.
    Flags,
    /// Flags along the last axis, set at the place that these ids name.
    OneHot(Rc<Clear>),
    /// Some may be about `fill`, which is huge. If it `is_pure`, the others are zero.
    Mask { fill: f64, is_pure: bool },
}

impl Clear {
    pub fn is_whole(&self) -> bool {
        self.element_type.range().is_some()
    }

    pub fn holds_flags(&self) -> bool {
        self.element_type == ElementType::BOOL || matches!(self.content, Content::Flags | Content::OneHot(_))
    }

    pub fn reshape(&self, dims: &[usize]) -> Result<Self> {
        ensure!(volume(dims)? == volume(&self.dims)?, "the shape {:?} cannot become {dims:?}", self.dims);
        Ok(Self { dims: dims.to_vec(), content: self.moved_content(), ..self.clone() })
    }

    /// What still holds after a rearrangement.
    fn moved_content(&self) -> Content {
        if self.holds_flags() { Content::Flags } else { self.content.clone() }
    }
}

/// Appends steps to the client's part. With a fixed batch, every row repeats the user's one.
pub struct Client {
    pub part: ClientPart,
    pub rows: usize,
}

impl Client {
    pub fn new(rows: usize) -> Self {
        Self { part: ClientPart::default(), rows }
    }

    pub fn push(
        &mut self,
        operation: Operation,
        operands: &[&Clear],
        dims: Vec<usize>,
        element_type: ElementType,
    ) -> Result<Clear> {
        let (length, steps) = (allocatable_volume(&dims)?, &mut self.part.prefix.steps);
        ensure!(length > 0, "its result is an empty tensor");
        let operands = operands.iter().map(|operand| operand.step).collect();
        let step = Step { operation, operands, length, is_whole: element_type.range().is_some() };
        let index = steps.iter().position(|earlier| is_same(earlier, &step)).unwrap_or(steps.len());
        steps.extend((index == steps.len()).then_some(step));
        Ok(Clear { step: index, dims, element_type, content: Content::Any })
    }

    /// The input of shape `dims` that begins at the element `start` of the user's row.
    pub fn input(&mut self, start: usize, dims: &[usize], element_type: ElementType) -> Result<Clear> {
        let row = [&[dims.first().map_or(1, |batch| batch / self.rows)], dims.get(1..).unwrap_or_default()]
            .concat();
        let given = self.push(Operation::Input { start }, &[], row, ElementType::Float)?;
        let typed = match element_type {
            ElementType::BOOL => self.cast(&given, element_type)?,
            ElementType::Integer { .. } => {
                self.push(Operation::Unary(Unary::Round), &[&given], given.dims.clone(), element_type)?
            }
            _ => given,
        };
        let content = if typed.holds_flags() { Content::Flags } else { Content::Input };
        Ok(Clear { content, ..self.broadcast(&typed, &with_rank(dims, 1))?.reshape(dims)? })
    }

    pub fn constant(&mut self, constant: &Constant) -> Result<Clear> {
        let (values, element_type) = (&constant.data, constant.element_type.widened());
        let fill = values.iter().copied().filter(|x| x.abs() >= HUGE).min_by(f64::total_cmp);
        let content = match fill {
            Some(fill) => {
                Content::Mask { fill, is_pure: values.iter().all(|x| *x == 0.0 || x.abs() >= HUGE) }
            }
            None if values.iter().all(|&x| x == 0.0 || x == 1.0) => Content::Flags,
            None => Content::Any,
        };
        let stored = if values.iter().all(|x| *x == values[0]) {
            values.iter().take(1).copied().collect()
        } else {
            values.to_vec()
        };
        let dims = if stored.len() == 1 { Vec::new() } else { constant.dims.clone() };
        let clear = self.push(Operation::Constant(stored), &[], dims, element_type)?;
        self.broadcast(&Clear { content, ..clear }, &constant.dims)
    }

    /// As [`Self::constant`], for one of the model's own, which the user is told of.
    pub fn publish(&mut self, constant: &Constant, name: &str) -> Result<Clear> {
        let clear = self.constant(constant)?;
        let description = match constant.data.iter().all(|x| *x == constant.data[0]) {
            true => format!("{:?}", constant.data[0] as f32),
            false => format!("{name:?} of shape {:?}", constant.dims),
        };
        self.part.published.push((clear.step, description));
        Ok(clear)
    }

    pub fn number(&mut self, value: impl Into<f64>) -> Result<Clear> {
        self.constant(&Constant::scalar(value))
    }

    /// 0, 1, 2 and so on along `axis` of a tensor with these `dims`.
    pub fn places(&mut self, dims: &[usize], axis: usize) -> Result<Clear> {
        let shape = [vec![dims[axis]], vec![1; dims.len() - axis - 1]].concat();
        self.constant(&Constant::integer_list(0..dims[axis] as i64)?.reshape(&shape)?)
    }

    pub fn layout(&mut self, x: &Clear, layout: Layout, dims: Vec<usize>) -> Result<Clear> {
        Ok(Clear {
            content: x.moved_content(),
            ..self.push(Operation::Layout(layout), &[x], dims, x.element_type)?
        })
    }

    pub fn broadcast(&mut self, x: &Clear, dims: &[usize]) -> Result<Clear> {
        ensure!(broadcast_dims(&x.dims, dims)? == dims, "{:?} does not broadcast to {dims:?}", x.dims);
        let mut x = x.reshape(&with_rank(&x.dims, dims.len()))?;
        for axis in (0..dims.len()).rev() {
            if x.dims[axis] != dims[axis] {
                let layout = Layout::Select { dims: around(&x.dims, axis), picks: vec![Some(0); dims[axis]] };
                x = self.layout(&x, layout, [&x.dims[..axis], &dims[axis..]].concat())?;
            }
        }
        Ok(x)
    }

    /// Only the first row of a batch is kept, so a constant that spans the batch must be the same in each.
    pub fn ensure_alike_rows(&self, x: &Clear) -> Result<()> {
        if let Operation::Constant(values) = &self.part.prefix.steps[x.step].operation
            && x.dims.first() == Some(&self.rows)
        {
            let first = &values[..values.len().div_ceil(self.rows)];
            ensure!(
                self.rows == 1 || values.chunks(first.len()).all(|row| row == first),
                MixesRows(self.rows)
            );
        }
        Ok(())
    }

    /// An operation on each element, with broadcasting.
    pub fn zip(
        &mut self,
        operation: Operation,
        operands: &[&Clear],
        element_type: ElementType,
    ) -> Result<Clear> {
        let dims =
            operands.iter().try_fold(Vec::new(), |dims, operand| broadcast_dims(&dims, &operand.dims))?;
        operands.iter().filter(|x| x.dims.len() == dims.len()).try_for_each(|x| self.ensure_alike_rows(x))?;
        let spread =
            |x: &&Clear| if volume(&x.dims)? == 1 { Ok((*x).clone()) } else { self.broadcast(x, &dims) };
        let operands = operands.iter().map(spread).collect::<Result<Vec<_>>>()?;
        self.push(operation, &Vec::from_iter(&operands), dims, element_type)
    }

    pub fn unary(&mut self, function: Unary, x: &Clear) -> Result<Clear> {
        let element_type = if function == Unary::IsNan { ElementType::BOOL } else { x.element_type };
        let content = if function == Unary::Log {
            Content::Mask { fill: f64::NEG_INFINITY, is_pure: false }
        } else {
            Content::Any
        };
        Ok(Clear { content, ..self.zip(Operation::Unary(function), &[x], element_type)? })
    }

    pub fn binary(&mut self, function: Binary, a: &Clear, b: &Clear) -> Result<Clear> {
        use Content::Mask;
        let element_type = match function {
            Binary::Equal | Binary::Less => ElementType::BOOL,
            _ if a.is_whole() && !b.is_whole() => b.element_type,
            Binary::Add | Binary::Subtract | Binary::Divide if a.element_type == ElementType::BOOL => {
                ElementType::Float
            }
            _ => a.element_type,
        };
        let content = match (function, &a.content, &b.content) {
            (Binary::Multiply | Binary::Min | Binary::Max, ..) if a.holds_flags() && b.holds_flags() => {
                Content::Flags
            }
            (Binary::Add | Binary::Min, &Mask { fill, is_pure }, &Mask { fill: other, is_pure: too }) => {
                // A softmax needs to know that a row may be masked and yet finite.
                let fill = if fill.min(other).is_finite() { fill.min(other) } else { fill.max(other) };
                Mask { fill, is_pure: is_pure && too }
            }
            (Binary::Multiply, mask @ Mask { .. }, _) | (Binary::Multiply, _, mask @ Mask { .. }) => {
                mask.clone()
            }
            (Binary::Add | Binary::Subtract | Binary::Max, &Mask { fill, .. }, _)
            | (Binary::Add, _, &Mask { fill, .. }) => Mask { fill, is_pure: false },
            _ => Content::Any,
        };
        Ok(Clear { content, ..self.zip(Operation::Binary(function), &[a, b], element_type)? })
    }

    pub fn with_number(&mut self, function: Binary, x: &Clear, number: impl Into<f64>) -> Result<Clear> {
        let number = Clear { element_type: x.element_type, ..self.number(number)? };
        self.binary(function, x, &number)
    }

    pub fn not(&mut self, x: &Clear) -> Result<Clear> {
        self.with_number(Binary::Equal, x, 0.0)
    }

    pub fn choose(&mut self, condition: &Clear, yes: &Clear, no: &Clear) -> Result<Clear> {
        use Content::Mask;
        let is_zero = |x: &Clear| self.only_value(x) == Some(0.0);
        let content =
            match [(yes, no), (no, yes)].into_iter().find(|(one, _)| matches!(one.content, Mask { .. })) {
                Some((&Clear { content: Mask { fill, is_pure }, .. }, other)) => Mask {
                    fill,
                    is_pure: is_pure
                        && (is_zero(other) || matches!(other.content, Mask { is_pure: true, .. })),
                },
                _ if yes.holds_flags() && no.holds_flags() => Content::Flags,
                _ => Content::Any,
            };
        let element_type = if yes.is_whole() { no.element_type } else { yes.element_type };
        Ok(Clear { content, ..self.zip(Operation::Where, &[condition, yes, no], element_type)? })
    }

    /// The step that `x` only rearranges.
    fn origin(&self, x: &Clear) -> &Step {
        let steps = &self.part.prefix.steps;
        let mut step = &steps[x.step];
        while matches!(&step.operation, Operation::Layout(Layout::Select { picks, .. }) if !picks.contains(&None))
        {
            step = &steps[step.operands[0]];
        }
        step
    }

    /// The value of all elements, if `x` repeats one constant.
    pub fn only_value(&self, x: &Clear) -> Option<f64> {
        match &self.origin(x).operation {
            Operation::Constant(values) if values.len() == 1 => Some(values[0]),
            _ => None,
        }
    }

    /// `x` where `is_sound`, and elsewhere NaN, of which the client's user is warned.
    pub fn undefined_unless(&mut self, is_sound: &Clear, x: &Clear) -> Result<Clear> {
        let undefined = Clear { element_type: x.element_type, ..self.number(f64::NAN)? };
        self.choose(is_sound, x, &undefined)
    }

    /// Indices into an axis of `size`, with negative ones counted from its end.
    pub fn wrapped(&mut self, indices: &Clear, size: usize) -> Result<Clear> {
        let is_negative = self.with_number(Binary::Less, indices, 0.0)?;
        let from_end = self.with_number(Binary::Add, indices, size as f64)?;
        self.choose(&is_negative, &from_end, indices)
    }

    /// Flags along a new last axis of `size`.
    pub fn one_hot(&mut self, ids: &Clear, size: usize) -> Result<Clear> {
        let (column, places) = (ids.reshape(&[&ids.dims[..], &[1]].concat())?, self.places(&[size], 0)?);
        Ok(Clear {
            content: Content::OneHot(ids.clone().into()),
            ..self.binary(Binary::Equal, &column, &places)?
        })
    }

    /// Refuses a step along the batch, if there is one.
    fn ensure_rows_apart(&self, axis: usize) -> Result<()> {
        ensure!(axis != 0 || self.rows == 1, MixesRows(self.rows));
        Ok(())
    }
}

/// As `==`, but NaN is the same constant each time, or no step after one would ever be shared.
fn is_same(a: &Step, b: &Step) -> bool {
    let is_nan = |step: &Step| matches!(&step.operation, Operation::Constant(values) if values.iter().all(|x| x.is_nan()));
    a == b || is_nan(a) && is_nan(b) && (a.length, a.is_whole) == (b.length, b.is_whole)
}
