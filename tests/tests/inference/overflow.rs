//! Accumulators at the ends of their proven ranges, and plans whose proof does not hold.

use crate::harness::{compile, flat, securely, widths};
use crate::support::{INPUT, Model};
use ufo_ir::program::{Op, Program};
use ufo_ir::range::{MAX_RING, Range};
use ufo_ir::{Plan, Weights, clear, verify};
use ufoc::{Compiled, Pass};

fn convolution(disable: &[Pass]) -> Compiled {
    let mut model = Model::new(&[1, 12, 9, 8]);
    let y = model.conv(INPUT, &[8, 12, 3, 3]).ints("pads", &[1; 4]).add();
    model.output(&y);
    let mut options = widths(8, 8);
    (options.disable, options.linear) = (disable.to_vec(), ufoc::Backend::Ot);
    compile(&mut model, options)
}

/// The output over the integers: no ring here is narrow enough to wrap.
fn unbounded(program: &Program, weights: &Weights, input: &[i64]) -> Vec<i64> {
    let mut wide = program.clone();
    wide.nodes.iter_mut().for_each(|node| node.ring = MAX_RING);
    clear::run(&wide, weights, input).remove(0)
}

#[test]
fn the_most_extreme_inputs_fill_the_ring_and_do_not_wrap() {
    for (disable, op) in [(&[][..], "winograd"), (&[Pass::Winograd], "conv"), (&[Pass::Fuse], "winograd_in")]
    {
        let Compiled { plan, weights, .. } = convolution(disable);
        let (program, input) = (&plan.program, &plan.program.nodes[0]);
        assert_eq!(program.nodes[1].op.name(), op);
        let volume = input.shape.volume();
        let base = unbounded(program, &weights, &vec![0; volume]);
        let impulses: Vec<_> = (0..volume)
            .map(|at| {
                unbounded(program, &weights, &Vec::from_iter((0..volume).map(|cell| i64::from(cell == at))))
            })
            .collect();
        let (mut reached, mut inputs, mut expected) = (Range::default(), Vec::new(), Vec::new());
        // Each channel's four positions within an inner tile, pushed up and pushed down.
        for (output, sign) in (0..8)
            .flat_map(|channel| [18, 19, 26, 27].map(|at| 72 * channel + at))
            .flat_map(|at| [(at, 1), (at, -1)])
        {
            let end = |response: &Vec<i64>| {
                if sign * (response[output] - base[output]) > 0 { input.range.high } else { input.range.low }
            };
            let levels: Vec<i64> = impulses.iter().map(end).collect();
            let exact = unbounded(program, &weights, &levels);
            reached = reached.hull(Range::spanning(exact[output].into(), exact[output].into()));
            inputs.push(
                levels
                    .iter()
                    .map(|&level| level as f32 * plan.input_range().1 / input.range.high as f32)
                    .collect(),
            );
            expected.push(plan.decode(&[exact]));
        }
        let answers = securely(&plan, &weights, &inputs);
        assert!(answers.iter().map(flat).eq(expected.iter().map(flat)), "{op} wrapped");
        if op != "winograd_in" {
            assert_eq!(reached.signed_bits(), program.nodes.last().unwrap().ring, "{op} has a bit to spare");
        }
    }
}

#[test]
fn any_narrower_ring_fails_verification() {
    let Compiled { stages, .. } = convolution(&[]);
    for plan in stages.iter().map(|stage| &stage.plan) {
        for index in 0..plan.program.nodes.len() {
            let mut narrow = plan.clone();
            narrow.program.nodes[index].ring -= 1;
            let error = format!("{:#}", Plan::from_bytes(&narrow.to_bytes()).unwrap_err());
            assert!(error.contains("too narrow") || error.contains("exact width"), "{error}");
        }
    }
}

#[test]
fn a_range_that_the_weights_exceed_fails_the_servers_proof() {
    let Compiled { mut plan, weights, .. } = convolution(&[]);
    let narrower = Range::signed(plan.program.nodes.last().unwrap().ring - 1);
    for node in &mut plan.program.nodes {
        node.ring -= 1;
        if matches!(node.op, Op::Bias(_) | Op::Reveal) {
            node.range = narrower;
        }
    }
    verify::plan(&plan).expect("without the weights, the lie cannot be seen");
    let error = Weights::from_bytes(&weights.to_bytes(&plan), &plan).unwrap_err();
    assert!(error.to_string().contains("can leave its range"), "{error}");
}
