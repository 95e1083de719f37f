//! One node, as the protocols that compute it.

use super::Model;
use crate::linear::{self, Backend, Layer};
use crate::protocol::{Link, Offline, boolean, lift, lookup, multiplex, multiply};
use crate::role::Role;
use anyhow::Result;
use std::fmt;
use ufo_ir::Weights;
use ufo_ir::circuit::{self, Circuit, LiftBit};
use ufo_ir::local;
use ufo_ir::program::{Node, Op, Program, Value};
use ufo_ir::range::low_bits;
use ufo_ir::weights::Secret;

pub struct Step<'a> {
    pub value: Value,
    pub node: &'a Node,
    program: &'a Program,
    weights: Option<&'a Weights>,
}

/// A node's randomness for one inference. A node runs its circuit, then a protocol of its own,
/// then lifts bits to additive shares; most skip some of these.
pub struct Material {
    circuit: Option<(Circuit, boolean::Prepared)>,
    own: Own,
    lift: Option<(Vec<LiftBit>, lift::Prepared)>,
}

enum Own {
    Nothing,
    Linear(linear::Prepared),
    Lookup(lookup::Prepared, Secret),
    Multiplex(multiplex::Prepared),
    Multiply(multiply::Prepared),
}

impl fmt::Display for Step<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "layer {:?} ({} {})", self.node.origin, self.value, self.node.op.name())
    }
}

impl<'a> Step<'a> {
    pub fn new(model: Model<'a>, value: Value) -> Self {
        Self { value, node: &model.plan.program[value], program: &model.plan.program, weights: model.weights }
    }

    pub fn layer(&self) -> Option<Layer<'a>> {
        let Op::Linear(linear) = &self.node.op else { return None };
        Some(Layer::new(linear, (self.operand().shape, self.node.shape), self.node.ring, self.weights))
    }

    pub fn prepare(&self, offline: &mut Offline, backend: Option<&Backend>) -> Result<Material> {
        let (count, ring) = (self.node.shape.volume(), self.node.ring);
        let circuit = circuit::circuit(self.program, self.node)
            .map(|circuit| boolean::prepare(offline, &circuit, count).map(|prepared| (circuit, prepared)))
            .transpose()?;
        let own = match (&self.node.op, backend.zip(self.layer())) {
            (_, Some((backend, layer))) => Own::Linear(backend.prepare(offline, layer)?),
            (Op::Lookup(secret), _) => Own::Lookup(lookup::prepare(offline, self.lookup_size())?, *secret),
            (Op::Relu, _) => Own::Multiplex(multiplex::prepare(offline, count)?),
            (Op::Multiply, _) => Own::Multiply(multiply::prepare(offline, count, ring)?),
            _ => Own::Nothing,
        };
        let lift = Some(circuit::lift_bits(self.program, self.node))
            .filter(|bits| !bits.is_empty())
            .map(|bits| lift::prepare(offline, &bits, count, ring).map(|prepared| (bits, prepared)))
            .transpose()?;
        Ok(Material { circuit, own, lift })
    }

    /// Sends what the server owes from [`Self::prepare`]; all nodes' replies share one trip.
    pub fn complete(
        &self,
        offline: &mut Offline,
        backend: Option<&Backend>,
        material: &mut Material,
    ) -> Result<()> {
        match (&mut material.own, backend.zip(self.layer())) {
            (Own::Linear(prepared), Some((backend, layer))) => backend.complete(offline, layer, prepared),
            _ => Ok(()),
        }
    }

    /// This party's share of the node's value; for an output, the client's integers.
    pub async fn run(&self, link: &Link, material: Material, operands: &[&[u64]]) -> Vec<u64> {
        let (node, share) = (self.node, operands[0]);
        if node.op.is_local() {
            return local::apply(self.program, node, operands, self.weights);
        }
        if matches!(node.op, Op::Reveal | Op::RevealLabel { .. }) {
            return self.reveal(link, share).await;
        }
        let (words, mut sums) = self.circuit_inputs(link.role, share);
        let mut result = match material.circuit {
            Some((circuit, prepared)) => {
                prepared.run(link, &circuit, &words.iter().map(Vec::as_slice).collect::<Vec<_>>()).await
            }
            None => Vec::new(),
        };
        result = match (material.own, self.layer()) {
            (Own::Linear(prepared), Some(layer)) => prepared.run(link, layer, share).await,
            (Own::Lookup(prepared, secret), _) => {
                prepared.run(link, self.lookup_size(), share, self.constants(secret)).await
            }
            (Own::Multiplex(prepared), _) => prepared.run(link, &result, share, node.ring).await,
            (Own::Multiply(prepared), _) => prepared.run(link, share, operands[1], node.ring).await,
            _ => result,
        };
        let Some((bits, prepared)) = material.lift else { return sums.unwrap_or(result) };
        let words = if node.op == Op::Lift { share } else { &result };
        prepared.run(link, &bits, words, sums.get_or_insert_with(|| vec![0; words.len()])).await;
        sums.unwrap_or_default()
    }

    /// This party's words for the node's circuit and, for an extension or truncation, the part of
    /// the result that needs no message.
    fn circuit_inputs(&self, role: Role, share: &[u64]) -> (Vec<Vec<u64>>, Option<Vec<u64>>) {
        if let Some((width, shift)) = circuit::split_width(self.program, self.node) {
            // Half the ring is added to a signed value, and taken off again after the shift.
            let offset = role.constant(if self.node.op.has_known_msb() { 0 } else { 1 << (width - 1) });
            let unsigned: Vec<u64> =
                share.iter().map(|word| low_bits(word.wrapping_add(offset), width)).collect();
            let shifted = unsigned.iter().map(|word| (word >> shift).wrapping_sub(offset >> shift)).collect();
            return (vec![unsigned], Some(shifted));
        }
        let words = match &self.node.op {
            Op::MaxPool(window) => local::pool_taps(window, self.operand().shape, share),
            Op::Cap(secret) => {
                let per_element = |&cap: &i64| std::iter::repeat_n(cap as u64, self.node.shape.area());
                vec![share.to_vec(), self.constants(*secret).iter().flat_map(per_element).collect()]
            }
            Op::Relu | Op::Clamp { .. } | Op::Requantize { .. } | Op::BreakTies { .. } => {
                vec![share.to_vec()]
            }
            _ => Vec::new(),
        };
        (words, None)
    }

    /// The server sends its share, cut to the bits that the client may learn.
    async fn reveal(&self, link: &Link, share: &[u64]) -> Vec<u64> {
        if link.role == Role::Server {
            return link.exchange_words(share, 0, self.node.ring).await;
        }
        let theirs = link.exchange_words(&[], share.len(), self.node.ring).await;
        let sums = share.iter().zip(theirs).map(|(mine, theirs)| mine.wrapping_add(theirs));
        match self.node.op {
            Op::RevealLabel { classes } => sums.map(|tag| (classes as u64 - 1).wrapping_sub(tag)).collect(),
            _ => sums.collect(),
        }
    }

    fn operand(&self) -> &'a Node {
        self.program.operand(self.node)
    }

    /// Empty for the client.
    fn constants(&self, secret: Secret) -> &'a [i64] {
        self.weights.map_or(&[], |weights| weights.constants(secret))
    }

    fn lookup_size(&self) -> lookup::Size {
        let (count, area) = (self.node.shape.volume(), self.node.shape.area());
        lookup::Size {
            count,
            area,
            index_bits: self.operand().ring,
            entry_bits: self.node.range.packed_bits(),
        }
    }
}
