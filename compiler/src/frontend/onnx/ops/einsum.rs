//! `Einsum`, as a product of two tensors.

use super::arithmetic::Binary;
use super::products::contract;
use super::reshape::{permute, with_dims};
use crate::frontend::onnx::builder::Builder;
use crate::frontend::onnx::call::Call;
use crate::frontend::onnx::value::Value;
use anyhow::{Context, Result, bail, ensure};

/// A letter's code, or for an axis that an ellipsis stands for, its negative distance from the last of those.
type Label = i32;

pub fn einsum(builder: &mut Builder, call: &Call) -> Result<Value> {
    let equation = call.text("equation")?.context("it has no equation")?.replace(' ', "");
    let (terms, result) =
        equation.split_once("->").map_or((&*equation, None), |(terms, result)| (terms, Some(result)));
    let (&[first, second], &[a, b]) = (&Vec::from_iter(terms.split(','))[..], &call.values()?[..]) else {
        bail!("the equation {equation:?} is not supported; write it as products of two tensors")
    };
    let unfit =
        || format!("the equation {equation:?} does not fit the shapes {:?} and {:?}", a.dims(), b.dims());
    let (left, right) =
        labels(first, a.dims().len()).zip(labels(second, b.dims().len())).with_context(unfit)?;
    let mut all = [&left[..], &right].concat();
    all.sort_unstable();
    all.dedup();
    let kept = match result {
        Some(term) => {
            let unnamed = all.iter().filter(|&&label| label < 0 && term.contains("...")).count();
            labels(term, term.replace("...", "").len() + unnamed).with_context(unfit)?
        }
        None => all
            .iter()
            .copied()
            .filter(|label| *label < 0 || left.contains(label) != right.contains(label))
            .collect(),
    };
    ensure!(kept.iter().all(|label| all.contains(label)), unfit());
    for term in [&left, &right, &kept] {
        ensure!(
            (0..term.len()).all(|at| !term[..at].contains(&term[at])),
            "the equation {equation:?} takes a diagonal, which is not supported; use Gather"
        );
    }
    all.retain(|label| !kept.contains(label));
    let order = [&kept[..], &all].concat();
    let (a, b) = (aligned(builder, a, &left, &order)?, aligned(builder, b, &right, &order)?);
    if all.is_empty() {
        return Binary::Mul.apply(builder, &a, &b);
    }
    let sums = contract(builder, &a, &b, &Vec::from_iter(kept.len()..order.len()))?;
    Ok(sums.reshape(&sums.dims()[..kept.len()])?.into())
}

/// The labels of the axes of a tensor of `rank`, if `term` fits that.
fn labels(term: &str, rank: usize) -> Option<Vec<Label>> {
    let letters = |text: &str| -> Option<Vec<Label>> {
        text.bytes().map(|letter| letter.is_ascii_alphabetic().then_some(letter.into())).collect()
    };
    let Some((before, after)) = term.split_once("...") else {
        return letters(term).filter(|labels| labels.len() == rank);
    };
    let unnamed = rank.checked_sub(before.len() + after.len())? as Label;
    Some([letters(before)?, (-unnamed..0).collect(), letters(after)?].concat())
}

/// `x`, with an axis for each label of `order`.
fn aligned(builder: &mut Builder, x: &Value, labels: &[Label], order: &[Label]) -> Result<Value> {
    let axes = Vec::from_iter(order.iter().map(|wanted| labels.iter().position(|label| label == wanted)));
    let dims = Vec::from_iter(axes.iter().map(|axis| axis.map_or(1, |axis| x.dims()[axis])));
    with_dims(&permute(builder, x, &Vec::from_iter(axes.into_iter().flatten()))?, &dims)
}
