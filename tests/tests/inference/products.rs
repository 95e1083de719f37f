//! Products of two shared values between two parties, against plain integer arithmetic.

use crate::harness::{flat, securely};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use ufo_ir::geometry::Shape;
use ufo_ir::linear::{Lattice, Widths};
use ufo_ir::matmul::{Product, Triples};
use ufo_ir::program::{Op, Program, Value};
use ufo_ir::range::Range;
use ufo_ir::{Plan, Weights, bounds, lattice, verify};

const RESULT: Value = Value(6);

/// `op` on random shares of two feeds, in the narrowest ring that holds its result. The second operand goes through `last`.
fn program(op: &str, operands: [(Shape, Range); 2], last: &str, result: Shape) -> Program {
    let [(left, left_range), (right, right_range)] = operands;
    let (start, all) = (left.volume(), left.volume() + right.volume());
    let sharing = if last.starts_with("clamp") {
        format!("xor={}", right_range.packed_bits())
    } else {
        "ring=62".into()
    };
    let text = format!(
        "%0 = input : 1x1x{all} [-16777216,16777216] ring=62 scale=1
         %1 = feed %0 start=0 : 1x1x{start} {left_range} ring=62 scale=1
         %2 = feed %0 start={start} : 1x1x{} {right_range} ring=62 scale=1
         %3 = conv %1 secret=0 unsigned=1 digit=1 : 1x1x{start} {left_range} ring=62 scale=1
         %4 = reshape %3 : {left} {left_range} ring=62 scale=1
         %5 = {last} : {right} {right_range} {sharing} scale=1
         %6 = {op} : {result} [0,0] ring=1 scale=1
         %7 = reveal %6 : {result} [0,0] ring=1 scale=1",
        right.volume()
    );
    let mut program: Program = text.parse().unwrap();
    program[Value(2)].shape = right;
    for value in [RESULT, Value(7)] {
        program[value].range = bounds::derive(&program, &program[value]).unwrap();
        program[value].ring = program[value].exact_bits();
    }
    program
}

/// Rows with both factors at each end of their ranges, and random ones.
fn check(program: Program, expected: impl Fn(&[i64], &[i64], usize) -> i64) {
    let rng = &mut StdRng::seed_from_u64(program[RESULT].ring.into());
    let mut draw = |feed: u32, kind: usize| {
        let (Range { low, high }, count) = (program[Value(feed)].range, program[Value(feed)].shape.volume());
        Vec::from_iter((0..count).map(|_| [low, high, rng.random_range(low..=high)][kind]))
    };
    let factors = [[0, 0], [0, 1], [1, 1], [2, 2]].map(|[left, right]| [draw(1, left), draw(2, right)]);
    let rows = factors.each_ref().map(|pair| Vec::from_iter(pair.iter().flatten().map(|&x| x as f32)));
    let (plan, weights) =
        (Plan::from(program.clone()), Weights { codes: vec![vec![1]], ..Weights::default() });
    for (answer, [left, right]) in securely(&plan, &weights, &rows).iter().zip(&factors) {
        let expected = (0..program[RESULT].shape.volume()).map(|at| expected(left, right, at) as f32);
        assert!(flat(answer).into_iter().eq(expected), "wrong values from\n{program}");
    }
}

fn matmul(product: Product, ranges: [Range; 2]) -> Program {
    let operands = [(product.left(), ranges[0]), (product.right(), ranges[1])];
    // The requantization makes the client's second factor shares too.
    let last = format!("requantize %2 shift=0 signed={}", ranges[1].signed_bits());
    program("matmul %4 %5", operands, &last, Shape::new(product.groups, product.rows, product.columns))
}

fn lattice_layers(program: &Program) -> [Lattice; 2] {
    let terms = Product::of(program, &program[RESULT]).cross_terms();
    terms.map(|term| lattice::choose_for_triples(term, program[RESULT].ring, 2).unwrap())
}

#[test]
fn matrices_are_multiplied_by_lattice_triples_and_by_ot() {
    let (signed, unsigned) = (Range::signed, Range::unsigned);
    for ([groups, rows, inner, columns], ranges) in [
        ([1, 1, 1, 1], [signed(2), unsigned(1)]),
        ([3, 5, 7, 2], [signed(8), signed(8)]),
        ([2, 1, 9, 6], [signed(15), unsigned(15)]),
        ([4, 33, 64, 40], [signed(10), signed(10)]),
        ([1, 16, 130, 70], [signed(8), unsigned(8)]),
    ] {
        let product = Product { groups, rows, inner, columns };
        let mut program = matmul(product, ranges);
        let by_ot = (product.multiplications() < 1000).then_some(Triples::Ot);
        for triples in by_ot.into_iter().chain([Triples::Lattice(lattice_layers(&program))]) {
            program[RESULT].op = Op::MatMul(triples);
            assert_eq!(program.to_string().parse::<Program>().unwrap(), program);
            check(program.clone(), |left, right, at| {
                let (row, group) = (
                    &left[at / columns * inner..][..inner],
                    &right[at / (rows * columns) * inner * columns..],
                );
                row.iter().enumerate().map(|(nth, x)| x * group[nth * columns + at % columns]).sum()
            });
        }
    }
}

#[test]
fn triples_are_held_to_the_noise_of_weights_that_fill_the_ring() {
    let mut program = matmul(Product { groups: 2, rows: 16, inner: 32, columns: 16 }, [Range::signed(8); 2]);
    let sound = lattice_layers(&program);
    assert!(sound[1].widths.query > program[RESULT].ring, "{sound:?}");
    let narrower =
        Lattice { widths: Widths { query: sound[1].widths.query - 2, ..sound[1].widths }, ..sound[1] };
    for (second, flaw) in
        [(narrower, "may fail to decrypt"), (Lattice { defers: true, ..sound[1] }, "cannot defer")]
    {
        program[RESULT].op = Op::MatMul(Triples::Lattice([sound[0], second]));
        let error = format!("{:#}", verify::program(&program).unwrap_err());
        assert!(error.contains(flaw), "{error}");
    }
}

#[test]
fn runs_of_factors_in_bits_scale_signed_words() {
    for (factors, run, [word_bits, bits]) in
        [(1, 1, [2, 1]), (6, 3, [10, 12]), (6, 6, [24, 22]), (4, 1, [5, 3])]
    {
        let shape = Shape::new(4, 3, 6);
        let operands =
            [(shape, Range::signed(word_bits)), (Shape::new(1, 1, factors), Range::unsigned(bits))];
        let program = program(
            &format!("scale_by %4 %5 run={run}"),
            operands,
            &format!("clamp %2 unsigned={bits}"),
            shape,
        );
        let served = shape.volume() / factors * run;
        check(program, |words, factors, at| words[at] * factors[at / served * run + at % run]);
    }
}
