//! Damaged plans, weights and IR text are refused or fully usable, and never cause a panic.

mod parsers;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use ufo_io::{Pixels, Unit, Units};
use ufo_ir::format::Tail;
use ufo_ir::program::{Op, Program, Purpose, Scale};
use ufo_ir::{Plan, Weights, verify};

const ROUNDS: usize = 4000;

/// Numbers at the edges of widths and limits, as bincode and as text.
const BINARY_EDGES: [&[u8]; 6] =
    [&[0], &[1], &[63], &[251, 255, 255], &[252, 0, 0, 0, 8], &[253, 255, 255, 255, 255, 255, 255, 255, 255]];
const TEXT_EDGES: [&[u8]; 6] = [b"0", b"-", b"63", b"134217728", b"4294967295", b"9223372036854775807"];

fn mutate(original: &[u8], edges: &[&[u8]], rng: &mut StdRng) -> Vec<u8> {
    let mut bytes = original.to_vec();
    for _ in 0..rng.random_range(1..3) {
        let at = rng.random_range(0..bytes.len());
        let replacement = match rng.random_range(0..8) {
            0 => vec![bytes[at]; 2],
            1 => Vec::new(),
            2..5 => edges.choose(rng).unwrap().to_vec(),
            _ => vec![bytes[at] ^ 1 << rng.random_range(0..4)],
        };
        bytes.splice(at..=at, replacement);
    }
    bytes
}

fn survives(kind: usize, edges: &[&[u8]], accepts: fn(&[u8], &(Plan, Weights)) -> bool) {
    let (sample, mut rng) = (parsers::sample(), StdRng::seed_from_u64(kind as u64));
    let original = &parsers::originals(&sample)[kind];
    assert!(accepts(original, &sample));
    let accepted = (0..ROUNDS).filter(|_| accepts(&mutate(original, edges, &mut rng), &sample)).count();
    assert!((ROUNDS / 100..ROUNDS * 9 / 10).contains(&accepted), "{accepted} of {ROUNDS} were accepted");
}

#[test]
fn mutated_plans() {
    survives(0, &BINARY_EDGES, parsers::plan);
}

#[test]
fn no_part_for_the_client_fails_for_some_values() {
    let (sample, mut rng) = (parsers::sample_with_prefix(), StdRng::seed_from_u64(0));
    let [original, ..] = parsers::originals(&sample);
    let changed = |bytes: &[u8]| {
        Plan::from_bytes(&parsers::sealed(bytes)).is_ok_and(|plan| plan.prefix != sample.0.prefix)
    };
    assert!(parsers::plan(&original, &sample));
    let mutants = (0..4 * ROUNDS).map(|_| mutate(&original, &BINARY_EDGES, &mut rng));
    let accepted = mutants.filter(|bytes| changed(bytes) && parsers::plan(bytes, &sample)).count();
    assert!(accepted > ROUNDS / 100, "only {accepted} were accepted");
}

#[test]
fn no_tokenizer_in_a_plan_fails_for_some_texts() {
    let rng = &mut StdRng::seed_from_u64(0);
    for json in parsers::TOKENIZERS {
        let sample = (parsers::sample_with_tokenizer(json).unwrap(), Weights::default());
        let [original, ..] = parsers::originals(&sample);
        assert!(parsers::plan(&original, &sample) && parsers::tokenizer(json.as_bytes()));
        let plans =
            (0..ROUNDS).filter(|_| parsers::plan(&mutate(&original, &BINARY_EDGES, rng), &sample)).count();
        let files =
            (0..ROUNDS).filter(|_| parsers::tokenizer(&mutate(json.as_bytes(), &TEXT_EDGES, rng))).count();
        assert!(plans.min(files) > ROUNDS / 100, "only {plans} plans and {files} files were accepted");
    }
}

#[test]
fn every_length_is_verified() {
    let sample = parsers::sample_with_tokenizer(parsers::TOKENIZERS[0]).unwrap();
    let faults: [fn(&mut Plan); 5] = [
        |plan| plan.shorter[0].nodes[1].ring = 1,
        |plan| plan.shorter[0].length = 5,
        |plan| plan.shorter[0].length = usize::MAX,
        |plan| plan.shorter = vec![plan.shorter[0].clone(); 9],
        |plan| plan.input.tokens = None,
    ];
    for fault in faults {
        let mut plan = sample.clone();
        fault(&mut plan);
        assert!(verify::plan(&plan).is_err() && Plan::from_bytes(&plan.to_bytes()).is_err());
    }
}

#[test]
fn a_part_for_the_client_that_takes_long_is_refused() {
    use ufo_ir::prefix::{Operation, Step};

    let mut plan = parsers::sample_with_prefix().0;
    let steps = &mut plan.prefix.as_mut().unwrap().steps;
    let (last, side) = (steps.len() - 1, 1200);
    let square = |operation, operands| Step { operation, operands, length: side * side, is_whole: false };
    steps.push(square(Operation::Concat, vec![last; side * side / 16]));
    verify::plan(&plan).unwrap();
    let product = Operation::Product { rows: side, inner: side, columns: side };
    plan.prefix.as_mut().unwrap().steps.push(square(product, vec![last + 1; 2]));
    assert!(format!("{:#}", verify::plan(&plan).unwrap_err()).contains("more memory or time"));
}

#[test]
fn no_constants_in_a_plan_make_the_client_fail_for_some_values() {
    let (sample, mut rng, mut verified) = (parsers::sample().0, StdRng::seed_from_u64(0), 0);
    let constants = [1e-45, 5.9e-37, f32::MIN_POSITIVE, 1e-20, 1.0, 1e20, f32::MAX];
    for _ in 0..ROUNDS {
        let (mut plan, mut draw) = (sample.clone(), || *constants.choose(&mut rng).unwrap());
        plan.input.pixels = if draw() < 1.0 { Pixels::Raw { top: 1 } } else { Pixels::Unit };
        (plan.input.mean, plan.input.std) = (vec![draw() - draw()], vec![draw()]);
        let mut unit = || Unit { scale: draw(), offset: draw() - draw() };
        plan.input.units.columns.fill(unit());
        plan.outputs[0].units = Units { run: 1, columns: vec![unit()] };
        plan.outputs[0].tail = if draw() < 1.0 { Tail::LogSoftmax { size: 8, inner: 2 } } else { Tail::None };
        plan.program.nodes.iter_mut().for_each(|node| node.scale = Scale::Public(draw()));
        if draw() < 1.0 {
            // Only the label is left.
            let scores = plan.program.outputs().next().unwrap();
            plan.program[scores].op = Op::Extend { purpose: Purpose::Align, known_msb: false };
            plan.outputs.remove(0);
        }
        if verify::plan(&plan).is_ok() {
            parsers::fails_for_no_value(&plan);
            verified += 1;
        }
    }
    assert!(verified > ROUNDS / 10, "{verified}");
}

#[test]
fn mutated_weights() {
    survives(1, &BINARY_EDGES, parsers::weights);
}

#[test]
fn mutated_text() {
    survives(2, &TEXT_EDGES, parsers::text);
}

#[test]
fn every_truncation_and_flipped_byte_of_a_file_is_refused() {
    let (plan, weights) = parsers::sample();
    verify::plan(&plan).and_then(|()| verify::weights(&plan.program, &weights)).unwrap();
    for file in [plan.to_bytes(), weights.to_bytes(&plan)] {
        for at in 0..file.len() {
            let mut flipped = file.clone();
            flipped[at] ^= 0x10;
            for damaged in [&file[..at], &flipped] {
                assert!(Plan::from_bytes(damaged).is_err() && Weights::from_bytes(damaged, &plan).is_err());
            }
        }
    }
}

#[test]
fn pools_that_would_take_hours_to_verify_are_refused() {
    let text = "%0 = input : 1x1x1 [0,1] ring=62 scale=1
                %1 = sum_pool %0 kernel=1,9999999 pads=0,9999998,0,9999998 : 1x1x9999999 [0,1] ring=2 scale=1
                %2 = reveal %1 : 1x1x9999999 [0,1] ring=2 scale=1";
    let error = verify::program(&text.parse::<Program>().unwrap()).unwrap_err();
    assert!(format!("{error:#}").contains("circuits are too large"), "{error:#}");
}

#[test]
fn too_many_nodes_are_refused_before_any_is_decoded() {
    let header = &parsers::sample().0.to_bytes()[..12];
    let error = Plan::from_bytes(&parsers::sealed(&[header, BINARY_EDGES[4]].concat())).unwrap_err();
    assert_eq!(error.to_string(), "the plan has more than 65536 nodes");
}
