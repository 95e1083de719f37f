//! Which elements a mask leaves out, and what a softmax makes of a row with none left.

use super::builder::Builder;
use super::client::{Clear, Client};
use super::constant::{HUGE, with_rank};
use super::value::Tensor;
use crate::frontend::float::Op;
use anyhow::Result;
use ufo_ir::prefix::Binary::{Equal, Less, Max, Multiply, Subtract};

/// Beside a constant this large, a float loses the score that is added to it.
pub const ABSORBING: f64 = 1e8;

#[derive(Clone)]
pub struct Exclusion {
    /// Flags that broadcast to the tensor's shape.
    pub kept: Clear,
    /// The sum of each element's huge constants. Where several masks leave a row nothing, as left padding
    /// does under a causal mask, a softmax still takes the elements that they lower least.
    pub penalty: Clear,
    /// By the mildest of the masks.
    pub if_none: IfNone,
    /// Whether any of them absorbs the scores.
    pub absorbs: bool,
}

/// What a softmax gives for a row in which nothing is kept.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum IfNone {
    /// The same constant was added to all scores.
    Unmasked,
    Uniform,
    /// In place of NaN, as models replace it.
    Zeros,
}

impl IfNone {
    fn after_adding(fill: f64) -> Self {
        match fill.abs() {
            f64::INFINITY => Self::Zeros,
            ABSORBING.. => Self::Uniform,
            _ => Self::Unmasked,
        }
    }
}

pub fn exclude(builder: &mut Builder, x: &Tensor, kept: &Clear) -> Result<Tensor> {
    let flags = builder.feed_like(x, kept, [0, 1])?;
    Ok(x.at(builder.push(Op::Exclude, vec![x.node, flags], builder.shape(x.node))?))
}

impl Exclusion {
    pub fn new(client: &mut Client, kept: Clear, fill: f64) -> Result<Self> {
        let (zero, lowered, if_none) =
            (client.number(0.0)?, client.number(fill)?, IfNone::after_adding(fill));
        let penalty = client.choose(&kept, &zero, &lowered)?;
        Ok(Self { kept, penalty, if_none, absorbs: if_none != IfNone::Unmasked })
    }

    /// The flags of the elements with the mildest penalty in their row along `axes`, and that penalty.
    fn mildest(&self, client: &mut Client, x: &Tensor, axes: &[usize]) -> Result<(Clear, Clear)> {
        let penalty = self.penalty.reshape(&with_rank(&self.penalty.dims, x.rank()))?;
        let mildest = client.reduce(&penalty, axes, Max)?;
        let is_mildest = client.binary(Equal, &penalty, &mildest)?;
        Ok((client.binary(Max, &self.kept, &is_mildest)?, mildest))
    }

    /// The scores `x`, for a last softmax along `axes`.
    pub fn before_last_softmax(&self, builder: &mut Builder, x: &Tensor, axes: &[usize]) -> Result<Tensor> {
        let client = &mut builder.client;
        let (revived, mildest) = self.mildest(client, x, axes)?;
        let kept = match self.if_none {
            IfNone::Unmasked => revived,
            IfNone::Uniform => self.kept.clone(),
            IfNone::Zeros => {
                let is_empty = client.with_number(Less, &mildest, -HUGE / 2.0)?;
                let is_sound = client.not(&is_empty)?;
                client.undefined_unless(&is_sound, &self.kept)?
            }
        };
        exclude(builder, x, &kept)
    }

    /// The further operands of [`Op::Exponentials`] on `x`, whose rows lie along `axes`.
    pub fn of_exponentials(&self, builder: &mut Builder, x: &Tensor, axes: &[usize]) -> Result<[usize; 2]> {
        let client = &mut builder.client;
        let ((revived, mildest), one) = (self.mildest(client, x, axes)?, client.number(1.0)?);
        let left_out = client.binary(Subtract, &one, &revived)?;
        let (forced, least) = match self.if_none {
            IfNone::Unmasked if !self.absorbs => (left_out.clone(), 0),
            IfNone::Zeros => (client.binary(Subtract, &one, &self.kept)?, 0),
            IfNone::Unmasked | IfNone::Uniform => {
                let is_absorbed = client.with_number(Less, &mildest, -ABSORBING / 2.0)?;
                let is_uniform = client.binary(Multiply, &revived, &is_absorbed)?;
                let forced = client.binary(Subtract, &left_out, &is_uniform)?;
                let is_infinite = client.with_number(Less, &mildest, f32::MIN)?;
                (client.choose(&is_infinite, &one, &forced)?, -1)
            }
        };
        Ok([builder.feed_like(x, &left_out, [0, 1])?, builder.feed_like(x, &forced, [least, 1])?])
    }
}
