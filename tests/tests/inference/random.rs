//! Seeded random models, through the whole compiler.

use crate::harness::{by_tract, compile, flat, in_the_clear, securely, widths};
use crate::support::{for_seeds, random_model};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use ufo_ir::Network;
use ufo_ir::program::Program;
use ufoc::{Backend, Pass};

#[test]
fn secure_equals_clear_at_the_predicted_cost_under_any_passes() {
    for_seeds(96, |seed| {
        let (rng, mut model) = (&mut StdRng::seed_from_u64(seed), random_model(seed));
        let mut options = widths(rng.random_range(2..=8), rng.random_range(2..=8));
        let passes = [Pass::Winograd, Pass::Fuse, Pass::Residual, Pass::Msb, Pass::Reweight];
        options.disable = passes
            .into_iter()
            .enumerate()
            .filter(|(bit, _)| seed >> bit & 1 == 1)
            .map(|(_, pass)| pass)
            .collect();
        options.digit_bits = rng.random::<bool>().then(|| rng.random_range(1..=8));
        options.network = *[Network::LAN, Network::WAN].choose(rng).unwrap();
        options.linear = *[Backend::Ot, Backend::Lattice, Backend::Auto].choose(rng).unwrap();
        let compiled = compile(&mut model, options);
        let mut inputs = model.random_inputs(2);
        inputs[1].iter_mut().for_each(|x| *x *= 1e3);
        let answers = securely(&compiled.plan, &compiled.weights, &inputs);
        for stage in &compiled.stages {
            assert!(
                in_the_clear(&stage.plan, &compiled.weights, &inputs) == answers,
                "{} changes the output",
                stage.name
            );
            let reread: Program = format!("{:#}", stage.plan.program).parse().unwrap();
            assert!(reread == stage.plan.program, "the text form loses something");
        }
    });
}

#[test]
fn ten_bit_plans_follow_tract() {
    for_seeds(150, |seed| {
        let mut model = random_model(1000 + seed);
        let mut options = widths(10, 10);
        options.linear = if seed % 3 == 0 { Backend::Ot } else { Backend::Auto };
        let compiled = compile(&mut model, options);
        let inputs = model.random_inputs(4);
        let expected = by_tract(&model, &inputs);
        let found: Vec<f32> =
            in_the_clear(&compiled.plan, &compiled.weights, &inputs).iter().flat_map(flat).collect();
        let norm = |values: &mut dyn Iterator<Item = f32>| values.map(|x| x * x).sum::<f32>().sqrt();
        let (error, size) =
            (norm(&mut found.iter().zip(&expected).map(|(a, b)| a - b)), norm(&mut expected.iter().copied()));
        assert!(
            found.len() == expected.len() && error <= 0.03 * size + 1e-3,
            "error {error} of {size} in\n{}",
            compiled.plan.program
        );
    });
}
