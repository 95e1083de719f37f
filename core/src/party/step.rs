//! One node, as the protocols that compute it.

use super::Model;
use crate::linear::matmul::{self, Triple};
use crate::linear::{self, Layer};
use crate::protocol::{Link, Offline, circuit, lookup, multiply};
use anyhow::{Context, Result, ensure};
use std::fmt;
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
    pub async fn run(&self, link: &Link<'_>, material: Material, operands: &[&[u64]]) -> Result<Vec<u64>> {
        const UNPREPARED: &str = "its offline phase has not run";
        let (node, share) = (self.node, operands[0]);
        let expected = self.operand().shape.volume();
        ensure!(share.len() == expected, "its operand has {} elements instead of {expected}", share.len());
        let Material { circuit, mask, product, fraction, lookup, multiply, triple } = material;
        let own = match self.protocol() {
            Protocol::None => None,
            Protocol::Local => Some(local::apply(self.program, node, operands, self.weights)),
            Protocol::Reveal => Some(self.reveal(link, share).await),
            Protocol::Mask => Some(linear::remask(link, mask, share, node.ring).await),
            Protocol::Linear if self.operand().op == Op::Mask => {
                Some(linear::finish(link.threads, self.kernel, product, share))
            }
            Protocol::Linear => {
                let masked = linear::remask(link, mask, share, node.ring).await;
                Some(linear::finish(link.threads, self.kernel, product, &masked))
            }
            Protocol::Lookup => {
                let (lookup, table) = (lookup.context(UNPREPARED)?, self.table());
                let rows: Vec<u64> = self.extended(share).map(|x| table.place(0, x) as u64).collect();
                Some(lookup.run(link, self.lookup_size(), &rows, self.constants(table.secret)).await)
            }
            Protocol::Multiply => {
                Some(multiply.context(UNPREPARED)?.run(link, share, operands[1], node.ring).await)
            }
            Protocol::MatMul(Triples::Ot) => {
                let prepared = multiply.context(UNPREPARED)?;
                Some(
                    matmul::by_elements(prepared, link, self.product(), [share, operands[1]], node.ring)
                        .await,
                )
            }
            Protocol::MatMul(Triples::Lattice(_)) => {
                let (triple, circuit) = triple.zip(circuit).context(UNPREPARED)?;
                let parts = triple.run(link, self.product(), [share, operands[1]], node.ring).await;
                return circuit.run(link, &parts.each_ref().map(Vec::as_slice)).await;
            }
        };
        let Some(circuit) = circuit else { return own.context(UNPREPARED) };
        let second: Vec<u64> = match &node.op {
            Op::MaxPool(window) => {
                let taps = local::pool_taps(window, self.operand().shape, share);
                return circuit.run(link, &taps.iter().map(Vec::as_slice).collect::<Vec<_>>()).await;
            }
            Op::Cap(secret) => {
                let per_element = |&cap: &i64| std::iter::repeat_n(cap as u64, node.shape.area());
                self.constants(*secret).iter().flat_map(per_element).collect()
            }
            &Op::ScaleBy { run } => local::repeated(operands[1], run, share.len()),
            Op::Interpolate(_) => self.extended(share).map(|x| x as u64).collect(),
            _ => fraction.into_iter().map(u64::from).collect(),
        };
        circuit.run(link, &[own.as_deref().unwrap_or(share), &second]).await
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
