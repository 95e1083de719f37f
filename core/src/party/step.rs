//! One node, as the protocols that compute it.

use super::Model;
use crate::linear::matmul::{self, Triple};
use crate::linear::{self, Layer};
use crate::protocol::{Link, Offline, circuit, lookup, multiply};
use anyhow::{Context, Result, ensure};
use std::borrow::Cow;
use std::fmt;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use ufo_ir::circuit::Circuit;
use ufo_ir::linear::{Kernel, Lattice};
use ufo_ir::matmul::{Product, Triples};
use ufo_ir::program::{Node, Op, Program, Value};
use ufo_ir::range::{low_bits, sign_extend};
use ufo_ir::role::Role;
use ufo_ir::table::Table;
use ufo_ir::weights::ArrayId;
use ufo_ir::{Weights, local};

/// This party's shares of a value. Its last user may overwrite them.
pub type Shares = Rc<Vec<u64>>;

pub struct Step<'a> {
    pub value: Value,
    pub node: &'a Node,
    program: &'a Program,
    weights: Option<&'a Weights>,
    kernel: Option<&'a Kernel>,
}

/// A node's randomness for one inference. A node runs a protocol of its own and then its circuit;
/// most have only one of them.
#[derive(Default)]
pub struct Material {
    circuit: Option<circuit::Prepared>,
    /// The client's mask, if the node sends a masked value.
    pub mask: Vec<u64>,
    /// This party's share of a linear op's weights times its mask.
    pub product: Vec<u64>,
    /// The bit below a lattice layer's share, for the circuit that adds its carry.
    pub fraction: Vec<u8>,
    lookup: Option<lookup::Prepared>,
    multiply: Option<multiply::Prepared>,
    pub triple: Option<Triple>,
}

impl Material {
    /// Before its offline phase.
    pub fn new(circuit: Option<Arc<Circuit>>) -> Self {
        Self { circuit: circuit.map(circuit::Prepared::new), ..Self::default() }
    }
}

/// What a node runs before its circuit.
#[derive(Clone, Copy)]
enum Protocol {
    None,
    Local,
    Reveal,
    Mask,
    Linear,
    Lookup,
    Multiply,
    MatMul(Triples),
}

impl fmt::Display for Step<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "layer {:?} ({} {})", self.node.origin, self.value, self.node.op.name())
    }
}

impl<'a> Step<'a> {
    pub fn new(model: Model<'a>, value: Value) -> Self {
        let (program, kernel) =
            (&model.plan.program, model.kernels.get(value.index()).and_then(Option::as_ref));
        Self { value, node: &program[value], program, weights: model.weights, kernel }
    }

    fn protocol(&self) -> Protocol {
        match self.node.op {
            Op::Input
            | Op::Extend { .. }
            | Op::Truncate { .. }
            | Op::TruncateReduce { .. }
            | Op::Relu
            | Op::Clamp { .. }
            | Op::Requantize { .. }
            | Op::Cap(_)
            | Op::MaxPool(_)
            | Op::Lift
            | Op::BreakTies { .. }
            | Op::ScaleBy { .. }
            | Op::PublicLookup(_)
            | Op::SmoothRelu(_)
            | Op::Logarithm { .. } => Protocol::None,
            Op::Layout(_)
            | Op::Concat
            | Op::Add
            | Op::Offset(_)
            | Op::Bias(_)
            | Op::SumPool { .. }
            | Op::WinogradIn { .. }
            | Op::WinogradOut
            | Op::Tag
            | Op::Feed { .. }
            | Op::OneHot
            | Op::Blend(_) => Protocol::Local,
            Op::Reveal | Op::RevealLabel { .. } => Protocol::Reveal,
            Op::Mask => Protocol::Mask,
            Op::Linear(_) => Protocol::Linear,
            Op::Lookup(_) | Op::Interpolate(_) => Protocol::Lookup,
            Op::Multiply => Protocol::Multiply,
            Op::MatMul(triples) => Protocol::MatMul(triples),
        }
    }

    pub fn layer(&self) -> Option<Layer<'a>> {
        let Op::Linear(linear) = &self.node.op else { return None };
        Some(Layer::new(linear, (self.operand().shape, self.node.shape), self.node.ring, self.weights))
    }

    /// For a `matmul` whose triples come from lattice layers.
    pub fn lattice_triples(&self) -> Option<(Product, [Lattice; 2])> {
        let Op::MatMul(Triples::Lattice(layers)) = self.node.op else { return None };
        Some((self.product(), layers))
    }

    fn product(&self) -> Product {
        Product::of(self.program, self.node)
    }

    /// The node that keeps the mask of this one's operand, if it is masked.
    pub fn masked_by(&self) -> Option<Value> {
        match self.node.op {
            Op::Linear(_) if self.operand().op == Op::Mask => Some(self.node.operands[0]),
            Op::Linear(_) | Op::Mask => Some(self.value),
            _ => None,
        }
    }

    /// Draws the OTs that `sender` sends.
    pub async fn draw(&self, offline: &mut Offline<'_>, sender: Role, material: &mut Material) -> Result<()> {
        let count = self.node.shape.volume();
        match (self.protocol(), sender) {
            (Protocol::Multiply, Role::Client) => {
                let terms = if self.node.is_square() { count } else { 2 * count };
                material.multiply = Some(multiply::prepare(offline, terms, self.node.ring).await?)
            }
            (Protocol::MatMul(Triples::Ot), Role::Client) => {
                let terms = (2 * self.product().multiplications()).try_into()?;
                material.multiply = Some(multiply::prepare(offline, terms, self.node.ring).await?)
            }
            (Protocol::Lookup, Role::Server) => {
                material.lookup = Some(lookup::prepare(offline, self.lookup_size()).await?)
            }
            (Protocol::Multiply, Role::Server)
            | (Protocol::Lookup, Role::Client)
            | (Protocol::MatMul(_), _) => (),
            (Protocol::None | Protocol::Local | Protocol::Reveal | Protocol::Mask | Protocol::Linear, _) => {}
        }
        match &mut material.circuit {
            Some(circuit) => circuit.draw(offline, sender, count).await,
            None => Ok(()),
        }
    }

    /// This party's share of the node's value; for an output, the client's integers.
    ///
    /// A failure ends the connection, which the peer sees. So it must never depend on a share.
    pub async fn run(
        &self,
        link: &Link<'_>,
        material: Material,
        mut operands: Vec<Shares>,
    ) -> Result<Vec<u64>> {
        const UNPREPARED: &str = "its offline phase has not run";
        let (node, threads, share) = (self.node, link.threads, operands.remove(0));
        let expected = self.operand().shape.volume();
        ensure!(share.len() == expected, "its operand has {} elements instead of {expected}", share.len());
        let others = Vec::from_iter(operands.iter().map(|shares| &shares[..]));
        let Material { circuit, mask, product, fraction, lookup, multiply, triple } = material;
        let (mut fractions, mut indices) = ([fraction, Vec::new()], Vec::new());
        let own = match self.protocol() {
            Protocol::None => share,
            Protocol::Local => {
                let apply =
                    |first| local::apply(threads, (self.program, node), (first, &others), self.weights);
                Rc::new(match Rc::try_unwrap(share) {
                    Ok(owned) => apply(owned.into()),
                    Err(shared) => apply(shared[..].into()),
                })
            }
            Protocol::Reveal => self.reveal(link, &share).await.into(),
            Protocol::Mask => linear::remask(link, mask, Rc::unwrap_or_clone(share), node.ring).await.into(),
            Protocol::Linear if self.operand().op == Op::Mask => {
                linear::finish(threads, self.kernel, product, &share).into()
            }
            Protocol::Linear => {
                let masked = linear::remask(link, mask, Rc::unwrap_or_clone(share), node.ring).await;
                linear::finish(threads, self.kernel, product, &masked).into()
            }
            Protocol::Lookup => {
                let (lookup, table) = (lookup.context(UNPREPARED)?, self.table());
                indices.extend(self.extended(&share).map(|x| x as u64));
                let rows = Vec::from_iter(indices.iter().map(|&x| table.place(0, x as i64) as u64));
                lookup.run(link, self.lookup_size(), &rows, self.constants(table.secret)).await.into()
            }
            Protocol::Multiply => {
                multiply.context(UNPREPARED)?.run(link, &share, others[0], node.ring).await.into()
            }
            Protocol::MatMul(Triples::Ot) => {
                let prepared = multiply.context(UNPREPARED)?;
                matmul::by_elements(prepared, link, self.product(), [&share, others[0]], node.ring)
                    .await
                    .into()
            }
            Protocol::MatMul(Triples::Lattice(_)) => {
                let (triple, factors) = (triple.context(UNPREPARED)?, [&share[..], others[0]]);
                let (sums, below) = triple.run(link, self.product(), factors, node.ring).await;
                fractions = below;
                sums.into()
            }
        };
        let Some(circuit) = circuit else { return Ok(Rc::unwrap_or_clone(own)) };
        let (words, count) = (&own[..], node.shape.volume());
        let operand = |index: usize, elements: Range<usize>| match (&node.op, index) {
            (Op::MaxPool(window), tap) => {
                local::pool_tap(window, self.operand().shape, words, tap, elements).into()
            }
            (_, 0) => Cow::Borrowed(&words[elements]),
            (Op::Cap(secret), _) => {
                let caps = self.constants(*secret);
                elements.map(|at| caps.get(at / node.shape.area()).map_or(0, |&cap| cap as u64)).collect()
            }
            (&Op::ScaleBy { run }, _) => local::repeated_for(others[0], run, count, elements).into(),
            (Op::Interpolate(_), _) => Cow::Borrowed(&indices[elements]),
            _ => fractions[index - 1][elements].iter().map(|&bit| u64::from(bit)).collect(),
        };
        let output = circuit.run(link, count, &operand).await?;
        Ok(output.into_words(threads, Rc::try_unwrap(own).unwrap_or_default()))
    }

    /// The server sends its share, cut to the bits that the client may learn.
    async fn reveal(&self, link: &Link<'_>, share: &[u64]) -> Vec<u64> {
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
    fn constants(&self, secret: ArrayId) -> &'a [i64] {
        self.weights.map_or(&[], |weights| weights.constants(secret))
    }

    /// XOR shares of the operand, as XOR shares of a whole word.
    fn extended(&self, share: &[u64]) -> impl Iterator<Item = i64> {
        let Node { ring, range, .. } = *self.operand();
        share.iter().map(
            move |&word| if range.low < 0 { sign_extend(word, ring) } else { low_bits(word, ring) as i64 },
        )
    }

    fn table(&self) -> Table {
        self.node.table(self.operand()).expect("only ops with tables look up")
    }

    fn lookup_size(&self) -> lookup::Size {
        let (shape, table) = (self.node.shape, self.table());
        lookup::Size {
            count: shape.volume(),
            area: shape.area(),
            index_bits: table.index_bits(),
            entry_bits: table.entry_bits,
        }
    }
}
