//! Every protocol op between two parties, on all values of a narrow operand and on the ends of a
//! wide one, against plain integer arithmetic.

use crate::harness::{connected, flat, in_the_clear, securely};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use std::array::from_fn;
use ufo_ir::geometry::{Shape, Window};
use ufo_ir::ot::OtSource;
use ufo_ir::program::{Adder, Op, Program};
use ufo_ir::range::Range;
use ufo_ir::{Plan, Weights, bounds};

/// Checks `ops`, each an op and its ring, applied in turn to `%2`: random shares, in a ring of `ring`
/// bits, of integers in `range`. `expected` gives each element's result.
fn check(
    range: Range,
    ring: u32,
    ops: &[(&str, &str)],
    constants: &[i64],
    expected: impl Fn(&[i64], usize) -> i64,
) {
    let rng = &mut StdRng::seed_from_u64(range.high as u64);
    let values: Vec<i64> = if range.level_bits() <= 9 {
        (range.low..=range.high).collect()
    } else {
        let powers = (0..range.signed_bits())
            .flat_map(|bit| [-1, 0, 1].map(|step| (1 << bit) + step))
            .flat_map(|x| [x, -x]);
        powers
            .chain((0..100).map(|_| rng.random_range(range.low..=range.high)))
            .map(|x| x.clamp(range.low, range.high))
            .collect()
    };
    let shape = format!("1x1x{}", values.len());
    // A product with one turns the client's input into random shares.
    let mut text = format!(
        "%0 = input : {shape} {range} ring={ring} scale=1\n%1 = conv %0 secret=0 unsigned=1 digit=1 : {shape} {range} ring={ring} scale=1\n\
         %2 = reshape %1 : {shape} {range} ring={ring} scale=1\n"
    );
    for (index, (op, ring)) in (3..).zip(ops.iter().chain([&("reveal", "ring=1")])) {
        let (name, attributes) = op.split_once(' ').unwrap_or((op, ""));
        text += &format!("%{index} = {name} %{} {attributes} : {shape} [-8,7] {ring} scale=1\n", index - 1);
    }
    let mut program: Program = text.parse().unwrap();
    for index in 3..program.nodes.len() {
        program.nodes[index].range =
            bounds::derive(&program, &program.nodes[index]).unwrap_or(program.nodes[index].range);
    }
    let output = program.outputs().next().unwrap();
    program[output].ring = program[output].exact_bits();
    let weights = Weights { codes: vec![vec![1]], constants: vec![constants.to_vec()], scales: Vec::new() };
    // Each check takes the ripple adder and one of the trees, which its text picks.
    let tree = 1 + text.bytes().map(usize::from).sum::<usize>() % (Adder::ALL.len() - 1);
    for adder in [Adder::Ripple, Adder::ALL[tree]] {
        program.nodes.iter_mut().for_each(|node| node.adder = adder);
        let plan = Plan::from(program.clone());
        let answers = securely(&plan, &weights, &[values.iter().map(|&x| x as f32).collect()]);
        let expected: Vec<f32> = (0..values.len()).map(|at| expected(&values, at) as f32).collect();
        assert!(flat(&answers[0]) == expected, "wrong values from\n{}", plan.program);
    }
}

/// Signed and non-negative operands, narrow and wide, each with the words that exploit its sign.
fn operands() -> Vec<(Range, u32, &'static str)> {
    let signed = [2, 8, 23].map(|bits| (Range::signed(bits), bits, ""));
    let positive = [1, 7, 22]
        .into_iter()
        .flat_map(|bits| ["", "known_msb"].map(|msb| (Range::unsigned(bits), bits + 1, msb)));
    signed.into_iter().chain(positive).collect()
}

#[test]
fn extension_keeps_the_value_in_the_wider_ring() {
    for (range, ring, msb) in operands() {
        // Squaring reads every bit of the wider ring.
        let ops = [(&*format!("extend {msb}"), "ring=48"), ("multiply %3", "ring=48")];
        check(range, ring, &ops, &[], |x, at| x[at] * x[at]);
    }
}

#[test]
fn truncations_round_down() {
    for (range, ring, msb) in operands() {
        for shift in [1, ring / 2, ring - 1, ring + 3] {
            let ops = [(&*format!("truncate shift={shift} {msb}"), "ring=48"), ("multiply %3", "ring=48")];
            check(range, ring, &ops, &[], |x, at| (x[at] >> shift).pow(2));
        }
        let ops = [(&*format!("truncate_reduce shift={}", ring / 2), &*format!("ring={}", ring - ring / 2))];
        check(range, ring, &ops, &[], |x, at| x[at] >> (ring / 2));
    }
}

#[test]
fn relu_zeroes_the_negatives() {
    for (range, ring, _) in operands() {
        check(range, ring, &[("relu", &format!("ring={ring}"))], &[], |x, at| x[at].max(0));
    }
}

#[test]
fn clamps_and_requantizations_saturate() {
    for (range, ring, msb) in operands() {
        for (target, to) in [
            ("unsigned=4", Range::unsigned(4)),
            ("signed=4", Range::signed(4)),
            ("signed=12", Range::signed(12)),
        ] {
            check(range, ring, &[(&format!("clamp {target} {msb}"), "ring=20")], &[], |x, at| {
                x[at].clamp(to.low, to.high)
            });
            for shift in [2, ring] {
                let op = format!("requantize shift={shift} {target} {msb}");
                check(range, ring, &[(&op, "ring=40")], &[], |x, at| (x[at] >> shift).clamp(to.low, to.high));
            }
        }
    }
}

#[test]
fn bits_are_requantized_capped_looked_up_and_lifted() {
    let (range, unsigned, signed) = (
        Range::signed(9),
        ("requantize shift=1 unsigned=6", "xor=6"),
        ("requantize shift=1 signed=6", "xor=6"),
    );
    let narrow = |x: i64| (x >> 1).clamp(-32, 31);
    check(range, 9, &[signed, ("lift", "ring=30")], &[], |x, at| narrow(x[at]));
    check(range, 9, &[signed, ("requantize shift=1 unsigned=3", "ring=9")], &[], |x, at| {
        (narrow(x[at]) >> 1).clamp(0, 7)
    });
    for cap in [0, 1, 37, 63] {
        check(range, 9, &[unsigned, ("cap secret=0", "ring=9")], &[cap], |x, at| (x[at] >> 1).clamp(0, cap));
        check(Range::unsigned(6), 7, &[("cap secret=0", "ring=9")], &[cap], |x, at| x[at].min(cap));
    }
    let table: Vec<i64> = (0..64).map(|index| index * 7 % 16 - 8).collect();
    check(range, 9, &[signed, ("lookup secret=0", "ring=12")], &table, |x, at| {
        table[(narrow(x[at]) & 63) as usize]
    });
}

#[test]
fn ties_round_to_even_or_to_odd() {
    for (range, ring, _) in operands() {
        for (shift, parity, word) in [(1, 0, ""), (3, 0, ""), (3, 1, "odd"), (ring, 1, "odd")] {
            // The bias before this op has added one half, less the parity.
            let nearest = |x: &[i64], at: usize| {
                let real = (x[at] + parity - (1 << (shift - 1))) as f64 / f64::from(shift).exp2();
                (real - parity as f64).round_ties_even() as i64 + parity
            };
            let ops = [
                (&*format!("break_ties shift={shift} {word}"), "ring=30"),
                (&*format!("requantize shift={shift} signed=24"), "ring=30"),
            ];
            check(range, ring, &ops, &[], nearest);
        }
    }
}

#[test]
fn max_pools_handle_negatives_and_padding() {
    let pool = ("max_pool kernel=1,3 pads=0,1,0,1", "ring=30");
    let largest = |x: &[i64], at: usize| *x[at.saturating_sub(1)..x.len().min(at + 2)].iter().max().unwrap();
    for (range, ring, _) in operands() {
        check(range, ring, &[pool], &[], largest);
    }
    check(Range::signed(20), 20, &[("clamp signed=12", "xor=12"), pool], &[], |x, at| {
        largest(x, at).clamp(-2048, 2047)
    });
}

fn convolution(text: &str, seed: u64) -> (Plan, Weights, Vec<Vec<f32>>) {
    let (mut program, rng) = (text.parse::<Program>().unwrap(), &mut StdRng::seed_from_u64(seed));
    let Op::Linear(linear) = &program.nodes[1].op else { unreachable!() };
    let count = linear.algorithm.matrices(program.nodes[0].shape, program.nodes[1].shape).weights();
    let codes = (0..count).map(|_| rng.random::<u16>() >> (16 - linear.codebook.bits())).collect();
    let weights = Weights { codes: vec![codes], ..Weights::default() };
    bounds::infer(&mut program, &weights);
    let ring = program.nodes[1].exact_bits();
    program.nodes.iter_mut().for_each(|node| node.ring = ring);
    let (range, volume) = (program.nodes[0].range, program.nodes[0].shape.volume());
    let inputs = (0..3)
        .map(|_| (0..volume).map(|_| rng.random_range(range.low..=range.high) as f32).collect())
        .collect();
    (program.into(), weights, inputs)
}

#[test]
fn products_hold_for_every_digit_width_codebook_and_lane() {
    let layers = [("winograd %0 pads=1,0,1,1", "5x7x4"), ("conv %0 kernel=2,3 stride=2,1 groups=3", "6x3x3")];
    let codebooks =
        ["signed=2", "signed=5", "importances=2,4,8 offset=-7", "importances=1,-8 offset=1", "signed=16"];
    for (case, digit) in (0..40).zip((1..=8).cycle()) {
        let ((layer, shape), codebook, bits) =
            (layers[case / 8 % 2], codebooks[case % 5], [3, 9, 20][case % 3]);
        let text = format!(
            "%0 = input : 3x7x5 {} ring=1 scale=1\n%1 = {layer} secret=0 {codebook} digit={digit} : {shape} [0,0] ring=1 scale=1\n\
             %2 = reveal %1 : {shape} [0,0] ring=1 scale=1",
            Range::signed(bits)
        );
        let (plan, weights, inputs) = convolution(&text, case as u64);
        let answers = securely(&plan, &weights, &inputs);
        assert_ne!(answers[0], answers[1]);
    }
}

#[test]
fn products_hold_whichever_taps_lie_in_the_padding() {
    let rng = &mut StdRng::seed_from_u64(0);
    // In the first, every tap does.
    let mut cases = vec![(Shape::new(16, 1, 1), Window { stride: [2, 2], pads: [1; 4], ..Window::POINT })];
    cases.extend((0..40).map(|_| {
        let [size, kernel, stride, dilation] =
            [7, 3, 3, 2].map(|most| from_fn(|_| rng.random_range(1..=most)));
        let pads = from_fn(|_| rng.random_range(0..=3));
        (Shape::new(18, size[0], size[1]), Window { kernel, stride, dilation, pads })
    }));
    for (case, (input, window)) in cases.into_iter().enumerate() {
        let Ok(output) = window.checked_output(input, 6) else { continue };
        let list = |numbers: &[usize]| Vec::from_iter(numbers.iter().map(usize::to_string)).join(",");
        let text = format!(
            "%0 = input : {input} {} ring=1 scale=1\n\
             %1 = conv %0 kernel={} stride={} dilation={} pads={} groups={} secret=0 signed=6 digit={} : {output} [0,0] ring=1 scale=1\n\
             %2 = reveal %1 : {output} [0,0] ring=1 scale=1",
            // The messages of one layer then need lanes of two sizes.
            Range::signed([8, 24][case / 2 % 2]),
            list(&window.kernel),
            list(&window.stride),
            list(&window.dilation),
            list(&window.pads),
            1 + case % 2,
            1 + case % 5
        );
        let (plan, weights, inputs) = convolution(&text, case as u64);
        securely(&plan, &weights, &inputs);
    }
}

#[test]
fn inferences_can_be_prepared_ahead_and_ferret_is_renewed_between_them() {
    let text = "%0 = input : 2x40x40 [0,255] ring=1 scale=1\n%1 = conv %0 secret=0 signed=4 digit=4 : 3x40x40 [0,0] ring=1 scale=1\n\
                %2 = reveal %1 : 3x40x40 [0,0] ring=1 scale=1";
    let (mut plan, weights, inputs) = convolution(text, 1);
    let ring = plan.program.nodes[1].ring;
    let tail = format!(
        "%2 = clamp %1 signed=6 : 3x40x40 [-32,31] ring={ring} scale=1\n%3 = reveal %2 : 3x40x40 [-32,31] ring=6 scale=1"
    );
    plan.program.nodes.pop();
    plan.program = format!("{}{tail}", plan.program).parse().unwrap();
    plan.ot[0] = OtSource::all().nth(1).unwrap();
    let inputs = [&inputs[..], &inputs, &inputs].concat();
    let (answers, stats) = connected(&plan, &weights, inputs.len(), |client| {
        let one = |input| {
            client.prepare().unwrap();
            let before = client.stats().bytes.offline;
            let answer = client.infer(std::slice::from_ref(input)).unwrap();
            assert_eq!(client.stats().bytes.offline, before, "a prepared inference is all online");
            answer
        };
        inputs.iter().flat_map(one).collect::<Vec<_>>()
    });
    assert!(9 * ufo_ir::cost::Costs::of(&plan).ots()[0].each > 2400 << 9, "more than one LPN instance gives");
    assert!(answers == in_the_clear(&plan, &weights, &inputs));
    assert_eq!(stats.bytes, stats.predicted_bytes);
}

#[test]
fn a_logarithm_gives_the_length_and_the_leading_bits() {
    for ((range, ring, _), mantissa) in operands().into_iter().zip([0, 3, 9].into_iter().cycle()) {
        let of_natural = |x: i64| {
            if x == 0 { 0 } else { (i64::from(x.ilog2()) << mantissa) + (x << mantissa >> x.ilog2()) }
        };
        check(range, ring, &[(&format!("logarithm mantissa={mantissa}"), "ring=30")], &[], |x, at| {
            if x[at] < 0 { !of_natural(!x[at]) } else { of_natural(x[at]) }
        });
    }
}

#[test]
fn lines_are_followed_between_a_tables_entries() {
    // Heights of 4 to 10 in steps of two, and slopes of -1 to 2, above the range's least of -8.
    let (height, slope) = (|row: i64| 2 + row.rem_euclid(4), |row: i64| (row * row + row / 3).rem_euclid(4));
    let lines = "interpolate secret=0 run=2 height=3,1 slope=2 from=-1";
    for (target, rows, to) in [
        ("signed=6", 16, Range::signed(6)),
        ("unsigned=5", 8, Range::unsigned(5)),
        ("signed=1", 2, Range::signed(1)),
    ] {
        let table = Vec::from_iter((0..rows).map(|row| slope(row) << 3 | height(row)));
        let index = (&*format!("clamp {target}"), &*format!("xor={}", to.packed_bits()));
        for ring in ["ring=4", "ring=30"] {
            check(Range::signed(8), 8, &[index, (lines, ring)], &table, |x, at| {
                let x = x[at].clamp(to.low, to.high);
                let row = (x >> 2).rem_euclid(rows);
                -8 + 2 * height(row) + (slope(row) - 1) * (x.rem_euclid(4) - 2)
            });
        }
    }
}

#[test]
fn a_public_table_gives_every_entry() {
    for (bits, entries) in
        [(1, Range::unsigned(1)), (3, Range::signed(5)), (7, Range::unsigned(8)), (9, Range::signed(12))]
    {
        let rng = &mut StdRng::seed_from_u64(bits.into());
        let mut table = Vec::from_iter((0..1 << bits).map(|_| rng.random_range(entries.low..=entries.high)));
        table[..2].copy_from_slice(&[entries.low, entries.high]);
        let (index, lookup) =
            (format!("clamp signed={bits}"), format!("public_lookup entries={}", listed(&table)));
        let ops = [(&*index, &*format!("xor={bits}")), (&lookup, "ring=30")];
        check(Range::signed(bits), bits, &ops, &[], |x, at| table[x[at].rem_euclid(1 << bits) as usize]);
    }
}

#[test]
fn a_smooth_relu_dips_on_both_sides_of_zero_and_saturates() {
    for (range, ring) in [2, 9, 23].map(|bits| (Range::signed(bits), bits)) {
        for (shift, bits, dips) in
            [(1, 5, vec![1, 5, 7, 6, 3, 2, 1, 1]), (0, 30, vec![-3, 2]), (4, 2, vec![9])]
        {
            let op = format!(
                "smooth_relu shift={shift} unsigned={bits} dip_shift={} dips={}",
                shift + 1,
                listed(&dips)
            );
            check(range, ring, &[(&op, "ring=40")], &[], |x, at| {
                let distance = if x[at] < 0 { -1 - x[at] } else { x[at] } >> (shift + 1);
                (x[at] >> shift).clamp(0, (1 << bits) - 1) - dips.get(distance as usize).unwrap_or(&0)
            });
        }
    }
}

fn listed(numbers: &[i64]) -> String {
    Vec::from_iter(numbers.iter().map(i64::to_string)).join(",")
}
