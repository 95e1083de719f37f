//! The ways in which one linear op can be computed.

use super::price::Tuning;
use super::{Price, best, price};
use crate::options::Backend;
use ufo_ir::lattice;
use ufo_ir::linear::{Algorithm, Linear, Method};
use ufo_ir::program::{Node, Op, Program};
use ufo_ir::verify::MAX_DIGIT_BITS;

/// Every method that the options allow for `node` of `program`. Each direct convolution has at
/// least one.
pub fn priced_methods(program: &Program, node: &Node, tuning: Tuning) -> Vec<(Method, Price)> {
    let Op::Linear(linear) = &node.op else { return Vec::new() };
    let priced = |method: Method| {
        let op = Op::Linear(Linear { method, ..linear.clone() });
        (method, price(program, &Node { op, ..node.clone() }, tuning))
    };
    let widths = tuning.digit_bits.map_or(1..=MAX_DIGIT_BITS, |bits| bits..=bits);
    let by_ot = widths.map(|digit_bits| priced(Method::Ot { digit_bits }));
    let by_lattice = || {
        let layers = program.nodes.iter().filter(|node| matches!(node.op, Op::Linear(_))).count();
        lattice::choose(linear, program.operand(node), node, layers).map(Method::Lattice).map(priced)
    };
    match tuning.linear {
        Backend::Ot => by_ot.collect(),
        Backend::Auto => by_ot.chain(by_lattice()).collect(),
        // Winograd saves multiplications, which a lattice layer does not pay for.
        Backend::Lattice if matches!(linear.algorithm, Algorithm::Winograd { .. }) => Vec::new(),
        // A layer that is too thin to gain, or too noisy to fit, stays on OT.
        Backend::Lattice => {
            let rivals = best(by_ot, tuning.time_slack).into_iter().chain(by_lattice());
            Vec::from_iter(rivals.min_by(|a, b| a.1.bytes.total_cmp(&b.1.bytes)))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use ufo_ir::geometry::{Shape, Window};
    use ufo_ir::linear::Codebook;
    use ufo_ir::range::Range;
    use ufo_ir::weights::Secret;

    /// Whether a 3×3 convolution of 32 channels goes to the lattice back end.
    fn uses_lattice(backend: Backend, groups: usize, ring: u32) -> bool {
        let window = Window { pads: [1; 4], ..Window::unpadded([3, 3]) };
        let (algorithm, method) = (Algorithm::Direct { window, groups }, Method::Ot { digit_bits: 1 });
        let op = Op::Linear(Linear { algorithm, weights: Secret(0), codebook: Codebook::signed(8), method });
        let shape = Shape::new(32, 8, 8);
        let program =
            crate::backend::tune::pair((shape, Range::unsigned(8)), op, shape, Range::signed(ring), ring);
        let tuning = Tuning { linear: backend, ..Tuning::new(&Default::default(), 1.5) };
        matches!(
            best(priced_methods(&program, &program.nodes[1], tuning), tuning.time_slack).unwrap().0,
            Method::Lattice(_)
        )
    }

    #[test]
    fn lattice_layers_are_those_that_gain_and_fit() {
        assert!(!uses_lattice(Backend::Ot, 1, 22));
        for backend in [Backend::Lattice, Backend::Auto] {
            assert!(uses_lattice(backend, 1, 22) && uses_lattice(backend, 1, 31));
            assert!(!uses_lattice(backend, 32, 22), "depthwise");
            assert!(!uses_lattice(backend, 1, 40), "too noisy");
        }
    }
}
