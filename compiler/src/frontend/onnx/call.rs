//! One node's operands and attributes. It records which attributes were read, so none is ignored.

use super::client::Clear;
use super::constant::Constant;
use super::exclusion::Exclusion;
use super::node;
use super::value::{Tensor, Value};
use anyhow::{Context, Result, bail, ensure};
use std::cell::RefCell;
use std::collections::BTreeSet;
use tract_onnx::pb::attribute_proto::AttributeType;
use tract_onnx::pb::{AttributeProto, NodeProto, TensorProto};

/// A tensor of the model, with all that is known of it.
#[derive(Clone)]
pub struct Operand {
    pub value: Value,
    /// The same, if the client holds it in the clear.
    pub clear: Option<Clear>,
    /// For a constant: whether the plan may show it.
    pub is_public: bool,
    /// For a variable: whether it is the result of a comparison.
    pub is_decision: bool,
    /// A mask that is yet to be applied to the value.
    pub exclusion: Option<Exclusion>,
}

impl From<Value> for Operand {
    fn from(value: Value) -> Self {
        Self { value, clear: None, is_public: false, is_decision: false, exclusion: None }
    }
}

pub struct Call<'a> {
    pub node: &'a NodeProto,
    pub opset: i64,
    /// Whether the model computes nothing more from the result.
    pub is_last: bool,
    operands: Vec<Option<Operand>>,
    unread: RefCell<BTreeSet<&'a str>>,
}

impl<'a> Call<'a> {
    pub fn new(
        node: &'a NodeProto,
        opset: i64,
        is_last: bool,
        operands: Vec<Option<Operand>>,
    ) -> Result<Self> {
        let unread: BTreeSet<_> = node.attribute.iter().map(|attribute| attribute.name.as_str()).collect();
        ensure!(unread.len() == node.attribute.len(), "it has two attributes of the same name");
        Ok(Self { node, opset, is_last, operands, unread: RefCell::new(unread) })
    }

    /// Refuses the attributes that nothing has read.
    pub fn finish(self) -> Result<()> {
        let unread = Vec::from_iter(self.unread.take());
        ensure!(unread.is_empty(), "the attributes {unread:?} are not supported; export without them");
        Ok(())
    }

    /// Accepts attributes that cannot change the result of an inference.
    pub fn without_effect(&self, names: &[&str]) {
        self.unread.borrow_mut().retain(|name| !names.contains(name));
    }

    pub fn operands(&self) -> &[Option<Operand>] {
        &self.operands
    }

    pub fn operand(&self, index: usize) -> Option<&Operand> {
        self.operands.get(index)?.as_ref()
    }

    /// The same call with another operand.
    pub fn with(mut self, index: usize, operand: Operand) -> Self {
        self.operands[index] = Some(operand);
        self
    }

    pub fn clear(&self, index: usize) -> Option<&Clear> {
        self.operand(index)?.clear.as_ref()
    }

    pub fn optional(&self, index: usize) -> Option<&Value> {
        self.operand(index).map(|operand| &operand.value)
    }

    pub fn value(&self, index: usize) -> Result<&Value> {
        self.optional(index).with_context(|| format!("its input {index} is missing"))
    }

    /// All operands: at least one.
    pub fn values(&self) -> Result<Vec<&Value>> {
        (0..self.operands.len().max(1)).map(|index| self.value(index)).collect()
    }

    pub fn tensor(&self, index: usize) -> Result<&Tensor> {
        self.value(index)?.real()
    }

    pub fn constant(&self, index: usize) -> Result<&Constant> {
        match self.value(index)? {
            Value::Constant(constant) => Ok(constant),
            Value::Variable(..) => {
                bail!(
                    "its input {:?} depends on the model's input, but must be a constant",
                    self.node.input[index]
                )
            }
        }
    }

    /// An empty tensor counts as left out, which is how older opsets skip an operand.
    pub fn optional_constant(&self, index: usize) -> Result<Option<&Constant>> {
        let constant = self.optional(index).map(|_| self.constant(index)).transpose()?;
        Ok(constant.filter(|constant| !constant.data.is_empty()))
    }

    fn attribute(&self, name: &str, expected: AttributeType) -> Result<Option<&'a AttributeProto>> {
        let Some(attribute) = node::attribute(self.node, name) else {
            return Ok(None);
        };
        ensure!(
            attribute.r#type == expected as i32 && attribute.ref_attr_name.is_empty(),
            "its attribute {name:?} must be of type {}",
            expected.as_str_name()
        );
        self.unread.borrow_mut().remove(name);
        Ok(Some(attribute))
    }

    pub fn int(&self, name: &str) -> Result<Option<i64>> {
        Ok(self.attribute(name, AttributeType::Int)?.map(|attribute| attribute.i))
    }

    pub fn ints(&self, name: &str) -> Result<Option<Vec<i64>>> {
        Ok(self.attribute(name, AttributeType::Ints)?.map(|attribute| attribute.ints.clone()))
    }

    pub fn flag(&self, name: &str, default: bool) -> Result<bool> {
        Ok(self.int(name)?.map_or(default, |value| value != 0))
    }

    pub fn float(&self, name: &str) -> Result<Option<f32>> {
        let value = self.attribute(name, AttributeType::Float)?.map(|attribute| attribute.f);
        ensure!(!value.is_some_and(f32::is_nan), "its attribute {name:?} is NaN");
        Ok(value)
    }

    pub fn floats(&self, name: &str) -> Result<Option<Vec<f32>>> {
        Ok(self.attribute(name, AttributeType::Floats)?.map(|attribute| attribute.floats.clone()))
    }

    pub fn stored_tensor(&self, name: &str) -> Result<Option<&'a TensorProto>> {
        let tensor = |attribute: &'a AttributeProto| attribute.t.as_ref().context("its tensor is missing");
        self.attribute(name, AttributeType::Tensor)?.map(tensor).transpose()
    }

    pub fn text(&self, name: &str) -> Result<Option<String>> {
        Ok(self
            .attribute(name, AttributeType::String)?
            .map(|attribute| String::from_utf8_lossy(&attribute.s).into()))
    }

    pub fn texts(&self, name: &str) -> Result<Option<Vec<String>>> {
        let text = |bytes: &Vec<u8>| String::from_utf8_lossy(bytes).into();
        Ok(self
            .attribute(name, AttributeType::Strings)?
            .map(|attribute| attribute.strings.iter().map(text).collect()))
    }

    /// One of `choices`; the first is the default.
    pub fn choice(&self, name: &str, choices: &[&'static str]) -> Result<&'static str> {
        let Some(text) = self.text(name)? else { return Ok(choices[0]) };
        let chosen = choices.iter().copied().find(|choice| choice.eq_ignore_ascii_case(&text));
        chosen.with_context(|| format!("{name} {text:?} is not supported; use {}", choices.join(" or ")))
    }

    /// Integers that are the attribute `name` in older opsets and the operand `index` in newer ones.
    pub fn list(&self, name: &str, index: usize) -> Result<Option<Vec<i64>>> {
        match self.optional(index) {
            Some(_) => self.constant(index)?.integers().map(Some),
            None => self.ints(name),
        }
    }

    pub fn required_list(&self, name: &str, index: usize) -> Result<Vec<i64>> {
        self.list(name, index)?.with_context(|| format!("it has no {name}"))
    }

    /// The same for one number.
    pub fn number(&self, name: &str, index: usize) -> Result<Option<f64>> {
        match self.optional_constant(index)? {
            Some(constant) => constant.item().map(Some),
            None => Ok(self.float(name)?.map(f64::from)),
        }
    }
}

/// An axis of a tensor of `rank`; a negative one counts from the end.
pub fn axis(axis: i64, rank: usize) -> Result<usize> {
    let rank = rank as i64;
    ensure!((-rank..rank).contains(&axis), "a tensor of {rank} axes has no axis {axis}");
    Ok(axis.rem_euclid(rank) as usize)
}

/// Distinct axes of a tensor of `rank`.
pub fn axes(list: &[i64], rank: usize) -> Result<Vec<usize>> {
    let axes = list.iter().map(|&one| axis(one, rank)).collect::<Result<Vec<_>>>()?;
    ensure!(BTreeSet::from_iter(&axes).len() == axes.len(), "an axis appears twice in {list:?}");
    Ok(axes)
}
