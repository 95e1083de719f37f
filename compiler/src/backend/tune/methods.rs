//! The ways in which one linear op, or one product of matrices, can be computed.

use super::price::Tuning;
use super::{Price, best, price};
use crate::options::Backend;
use ufo_ir::lattice::{self, Place};
use ufo_ir::linear::{Linear, Method};
use ufo_ir::matmul::{Product, Triples};
use ufo_ir::program::{Node, Op, Program};
use ufo_ir::verify::MAX_DIGIT_BITS;

/// The method for the linear op `node` of `program`.
pub fn method(program: &Program, node: &Node, place: Place, tuning: Tuning) -> Option<(Method, Price)> {
    let Op::Linear(linear) = &node.op else { return None };
    let priced = |method: Method| {
        let op = Op::Linear(Linear { method, ..linear.clone() });
        (method, price(program, &Node { op, ..node.clone() }, tuning))
    };
    let widths = tuning.digit_bits.map_or(1..=MAX_DIGIT_BITS, |bits| bits..=bits);
    let by_ot = widths.map(|digit_bits| priced(Method::Ot { digit_bits }));
    if tuning.linear == Backend::Ot {
        return best(by_ot, tuning.time_slack);
    }
    // A layer that is too thin to gain, or too noisy to fit, stays on OT.
    let by_lattice = lattice::choose(linear, program.operand(node), node, place).map(Method::Lattice);
    let by_lattice = by_lattice.map(priced);
    match tuning.linear {
        Backend::Lattice => tuning
            .cheapest(by_ot)
            .into_iter()
            .chain(by_lattice)
            .min_by(|a, b| a.1.bytes.total_cmp(&b.1.bytes)),
        _ => tuning.cheapest(by_ot.chain(by_lattice)),
    }
}

/// The triples for the `matmul` `node`, in a program with that many lattice `layers` at most.
pub fn triples(program: &Program, node: &Node, layers: usize, tuning: Tuning) -> Triples {
    if tuning.linear == Backend::Ot {
        return Triples::Ot;
    }
    let [first, second] = Product::of(program, node)
        .cross_terms()
        .map(|term| lattice::choose_for_triples(term, node.ring, layers));
    let by_lattice = first.zip(second).map(|layers| Triples::Lattice(layers.into()));
    let priced =
        |triples| (triples, price(program, &Node { op: Op::MatMul(triples), ..node.clone() }, tuning));
    tuning
        .cheapest([Triples::Ot].into_iter().chain(by_lattice).map(priced))
        .map_or(Triples::Ot, |best| best.0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use ufo_ir::geometry::{Shape, Window};
    use ufo_ir::linear::{Algorithm, Codebook};
    use ufo_ir::range::Range;
    use ufo_ir::weights::ArrayId;

    /// Whether a 3×3 convolution of 32 channels goes to the lattice back end.
    fn uses_lattice(backend: Backend, groups: usize, ring: u32) -> bool {
        let window = Window { pads: [1; 4], ..Window::unpadded([3, 3]) };
        let (algorithm, method) = (Algorithm::Direct { window, groups }, Method::Ot { digit_bits: 1 });
        let op = Op::Linear(Linear { algorithm, weights: ArrayId(0), codebook: Codebook::signed(8), method });
        let shape = Shape::new(32, 30, 30);
        let program =
            crate::backend::tune::pair((shape, Range::unsigned(8)), op, shape, Range::signed(ring), ring);
        let tuning = Tuning { linear: backend, ..Tuning::new(&Default::default(), 1.5) };
        matches!(
            super::method(&program, &program.nodes[1], Place::TYPICAL, tuning).unwrap().0,
            Method::Lattice(_)
        )
    }

    #[test]
    fn lattice_layers_are_those_that_gain_and_fit() {
        assert!(!uses_lattice(Backend::Ot, 1, 22));
        for backend in [Backend::Lattice, Backend::Auto] {
            assert!(uses_lattice(backend, 1, 22) && uses_lattice(backend, 1, 31));
            assert!(uses_lattice(backend, 32, 22), "depthwise");
            assert!(!uses_lattice(backend, 1, 40), "too noisy");
        }
    }
}
