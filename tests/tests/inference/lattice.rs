//! The lattice back end between two parties, and the verifier's checks of its parameters.

use crate::harness::securely;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use std::collections::HashSet;
use ufo_ir::cost::Costs;
use ufo_ir::geometry::{Shape, Window};
use ufo_ir::lattice::{self, Packing, Place};
use ufo_ir::linear::{Algorithm, Blocks, Codebook, Lattice, Linear, Method, Widths};
use ufo_ir::program::{Adder, Node, Op, Program, Scale, Sharing, Value};
use ufo_ir::range::Range;
use ufo_ir::{Network, Plan, Weights, bounds, verify};
use ufo_run::{Server, ServerOptions};

/// A model whose layers all read the input, and are all revealed.
struct Model {
    program: Program,
    weights: Weights,
}

fn node(op: Op, operands: &[Value], shape: Shape) -> Node {
    let (operands, range, scale) = (operands.to_vec(), Range::default(), Scale::Public(1.0));
    Node {
        op,
        operands,
        shape,
        range,
        sharing: Sharing::Additive,
        ring: 1,
        scale,
        origin: String::new(),
        adder: Adder::Ripple,
    }
}

impl Model {
    fn new(input: Shape, input_bits: u32) -> Self {
        let input = Node { range: Range::signed(input_bits), ring: 62, ..node(Op::Input, &[], input) };
        Self { program: Program { nodes: vec![input] }, weights: Weights::default() }
    }

    /// Adds a layer on OT, in the narrowest ring that holds it.
    fn layer(mut self, algorithm: Algorithm, channels: usize, codebook: Codebook, rng: &mut StdRng) -> Self {
        let input = self.program.nodes[0].shape;
        let output = algorithm.window().output(input, channels);
        let codes = (0..algorithm.matrices(input, output).weights())
            .map(|_| rng.random::<u16>() >> (16 - codebook.bits()));
        let weights = self.weights.add_codes(codes.collect());
        let linear = Linear { algorithm, weights, codebook, method: Method::Ot { digit_bits: 2 } };
        let product = self.program.push(node(Op::Linear(linear), &[Value(0)], output));
        let revealed = self.program.push(node(Op::Reveal, &[product], output));
        bounds::infer(&mut self.program, &self.weights);
        for value in [product, revealed] {
            self.program[value].ring = self.program[value].exact_bits();
        }
        self
    }

    fn linear(&mut self, layer: usize) -> &mut Linear {
        let Op::Linear(linear) = &mut self.program.nodes[1 + 2 * layer].op else { unreachable!() };
        linear
    }

    /// The parameters that the compiler would give `layer`, as one of `layers`.
    fn choice(&mut self, layer: usize, layers: usize) -> Option<Lattice> {
        let linear = self.linear(layer).clone();
        let place = Place { layers, derives: true, defers: false };
        lattice::choose(&linear, &self.program.nodes[0], &self.program.nodes[1 + 2 * layer], place)
    }

    fn verdict(&mut self, lattice: Lattice) -> Result<(), String> {
        self.linear(0).method = Method::Lattice(lattice);
        verify::program(&self.program).map_err(|error| format!("{error:#}"))
    }

    fn plan(&self) -> Plan {
        self.program.clone().into()
    }

    /// Runs two inferences, and holds their answers and bytes to the clear run and the cost model.
    fn assert_exact(&self, rng: &mut StdRng) {
        let (plan, input) = (self.plan(), &self.program.nodes[0]);
        assert_eq!(self.program.to_string().parse::<Program>().unwrap(), self.program);
        let mut draw = |_| rng.random_range(input.range.low..=input.range.high) as f32;
        let inputs: [Vec<f32>; 2] = [(); 2].map(|()| (0..input.shape.volume()).map(&mut draw).collect());
        securely(&plan, &self.weights, &inputs);
    }
}

fn padded(kernel: usize) -> Algorithm {
    let window = Window { pads: [kernel / 2; 4], ..Window::unpadded([kernel; 2]) };
    Algorithm::Direct { window, groups: 1 }
}

fn random_model(rng: &mut StdRng) -> Model {
    let groups = *[1, 1, 2, 3, 4].choose(rng).unwrap();
    let mut pair = |most: usize| [(); 2].map(|()| rng.random_range(1..=most));
    let (kernel, stride, dilation, [height, width], [inner, rows]) =
        (pair(4), pair(4), pair(3), pair(11), pair(5));
    let window = Window { kernel, stride, dilation, pads: [(); 4].map(|()| rng.random_range(0..4)) };
    let algorithm = match rng.random_range(0..8) {
        0 => padded(3),
        _ => Algorithm::Direct { window, groups },
    };
    let input = Shape::new(groups * inner, height, width);
    if algorithm.window().checked_output(input, 1).is_err() {
        return random_model(rng);
    }
    let codebook = match rng.random_range(0..3) {
        0 => Codebook { importances: vec![3, -7, 20], offset: -5 },
        1 => Codebook::unsigned(rng.random_range(1..=8)),
        _ => Codebook::signed(rng.random_range(1..=8)),
    };
    Model::new(input, rng.random_range(1..=10)).layer(algorithm, groups * rows, codebook, rng)
}

/// Blocks that the search would not pick: with ragged edges, empty slots and sums to merge.
fn random_blocks(output: Shape, rng: &mut StdRng) -> Blocks {
    let sums = *[1, 1, 2, 4, 8, 16].choose(rng).unwrap();
    let tile = [output.height, output.width].map(|all| all.div_ceil(*[1, 1, 2, 3].choose(rng).unwrap()));
    Blocks {
        unfolded: false,
        tile,
        planes: sums * rng.random_range(1..=3),
        rows: rng.random_range(1..=3),
        sums,
        bundle: rng.random_range(1..=2),
    }
}

#[test]
fn random_layers_are_exact_with_the_chosen_blocks_and_with_others() {
    let mut merged = 0;
    for seed in 0..200 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let mut model = random_model(rng);
        // As one of very many layers, it has margin to spare for other blocks.
        let chosen = model.choice(0, if seed % 4 == 0 { 1 } else { 1000 }).unwrap();
        let blocks = random_blocks(model.program.nodes[1].shape, rng);
        if seed % 4 == 0 || model.verdict(Lattice { blocks, derives: seed % 3 > 0, ..chosen }).is_err() {
            model.verdict(chosen).unwrap();
        }
        let Method::Lattice(taken) = model.linear(0).method else { unreachable!() };
        merged += usize::from(taken.keys(model.program.nodes[1].ring).merging.is_some());
        model.assert_exact(rng);
    }
    assert!((10..180).contains(&merged), "{merged}");
}

#[test]
fn layers_that_fill_their_polynomials_are_exact() {
    let rng = &mut StdRng::seed_from_u64(0);
    let direct = |window| Algorithm::Direct { window, groups: 1 };
    let stem = Window { stride: [2, 2], ..padded(7).window() };
    let sparse = Window { dilation: [70, 70], ..Window::unpadded([2, 2]) };
    let cases = [
        (Shape::new(64, 7, 7), padded(3), 150),
        (Shape::new(4, 31, 31), padded(3), 5),
        (Shape::new(2, 63, 63), padded(3), 2),
        (Shape::new(3, 150, 131), direct(stem), 2),
        (Shape::new(2, 75, 73), direct(sparse), 3),
        (Shape::new(5000, 1, 1), padded(1), 3),
        (Shape::new(64, 1, 1), padded(1), 300),
        (Shape::new(96, 14, 14), Algorithm::Direct { window: padded(3).window(), groups: 96 }, 96),
    ];
    for (input, algorithm, channels) in cases {
        let mut model = Model::new(input, 7).layer(algorithm, channels, Codebook::signed(7), rng);
        model.linear(0).method = Method::Lattice(model.choice(0, 1).unwrap());
        model.assert_exact(rng);
    }
}

#[test]
fn every_ring_is_exact_until_the_modulus_runs_out() {
    let rng = &mut StdRng::seed_from_u64(1);
    let (mut fitting, mut merged) = (Vec::new(), Vec::new());
    for input_bits in 1..=56 {
        let mut model =
            Model::new(Shape::new(2, 3, 3), input_bits).layer(padded(3), 2, Codebook::signed(2), rng);
        if let Some(lattice) = model.choice(0, 4) {
            let blocks = Blocks { planes: 2, rows: 1, sums: 2, ..lattice.blocks };
            let lattice =
                Lattice { widths: Widths { reply: lattice.widths.reply + 1, ..lattice.widths }, ..lattice };
            if model.verdict(Lattice { blocks, ..lattice }).is_ok() {
                model.assert_exact(rng);
                merged.push(model.program.nodes[1].ring);
            }
            model.linear(0).method = Method::Lattice(lattice);
            model.assert_exact(rng);
            fitting.push(input_bits);
        }
    }
    assert!(fitting.len() >= 31 && fitting.iter().copied().eq(1..=fitting.len() as u32), "{fitting:?}");
    assert_eq!(merged.iter().max(), Some(&33));
}

#[test]
fn both_back_ends_run_in_one_plan() {
    let rng = &mut StdRng::seed_from_u64(2);
    let mut model = Model::new(Shape::new(4, 9, 9), 6);
    for kernel in [3, 1, 5] {
        model = model.layer(padded(kernel), 6, Codebook::signed(5), rng);
    }
    for layer in [0, 2] {
        model.linear(layer).method = Method::Lattice(model.choice(layer, 2).unwrap());
    }
    model.assert_exact(rng);
}

fn typical_model(layers: usize) -> Model {
    let rng = &mut StdRng::seed_from_u64(3);
    let add = |model: Model, _| model.layer(padded(3), 32, Codebook::signed(7), rng);
    (0..layers).fold(Model::new(Shape::new(32, 16, 16), 7), add)
}

#[test]
fn the_verifier_refuses_unsound_parameters() {
    let mut model = typical_model(1);
    let sound = model.choice(0, 1).unwrap();
    model.verdict(sound).unwrap();
    type Change = fn(&mut Lattice);
    let cases: [(Change, &str); 14] = [
        (|lattice| lattice.widths.query -= 1, "fail to decrypt"),
        (|lattice| lattice.widths.reply -= 1, "fail to decrypt"),
        (|lattice| lattice.widths.reply = 0, "replies cannot"),
        (|lattice| lattice.widths.query = 50, "queries cannot"),
        (|lattice| lattice.widths.primes = 3, "3 primes"),
        (|lattice| lattice.blocks.planes *= 64, "do not fit"),
        (|lattice| lattice.blocks.sums = 3, "hold its sums"),
        (|lattice| lattice.blocks.planes = 0, "hold its planes"),
        (|lattice| lattice.blocks.tile[0] = 17, "tiles do not"),
        (|lattice| lattice.blocks.unfolded = true, "tiles do not"),
        (|lattice| lattice.blocks.bundle = 0, "bundles"),
        (|lattice| lattice.blocks.bundle = 2, "bundles"),
        (|lattice| lattice.blocks.rows = 33, "hold its rows"),
        (|lattice| lattice.defers = true, "nothing adds"),
    ];
    for (change, complaint) in cases {
        let mut lattice = sound;
        change(&mut lattice);
        let error = model.verdict(lattice).unwrap_err();
        assert!(error.contains(complaint), "{error}");
    }
}

#[test]
fn the_budget_is_for_a_whole_inference() {
    let (mut one, mut eight) = (typical_model(1), typical_model(8));
    let method = Method::Lattice(one.choice(0, 1).unwrap());
    one.linear(0).method = method;
    (0..8).for_each(|layer| eight.linear(layer).method = method);
    let ratio = lattice::failure(&eight.program) / lattice::failure(&one.program);
    assert!((ratio - 8.0).abs() < 1e-9, "{ratio}");
}

#[test]
fn a_residual_network_is_exact_at_every_width() {
    use crate::support::INPUT;
    for bits in 2..=12 {
        let mut model = crate::support::Model::new(&[1, 8, 12, 12]);
        let mut layer = |x: &str, skip: Option<&str>| {
            let sum = model.conv(x, &[8, 8, 3, 3]).ints("pads", &[1; 4]).add();
            let sum = skip.map_or(sum.clone(), |skip| model.op("Add", &[&sum, skip]));
            model.op("Relu", &[&sum])
        };
        let first = layer(INPUT, None);
        let second = layer(&first, None);
        let third = layer(&second, Some(&first));
        let last = layer(&third, None);
        let mut options = crate::harness::widths(bits, bits);
        (options.linear, options.residual_bits) = (ufoc::Backend::Lattice, Some(bits));
        let compiled = crate::harness::compile(model.output(&last), options);
        let text = compiled.plan.program.to_string();
        assert!(text.contains(" derives defers") && text.contains("= mask "), "{text}");
        securely(&compiled.plan, &compiled.weights, &model.random_inputs(5));
    }
}

#[test]
fn a_mask_is_derived_only_by_its_first_reader() {
    let program = |first: &str, second: &str| {
        let layer = |flag| {
            format!(
                "conv %1 secret=0 signed=2 lattice=20,12,1 tile=1,1 block=1,1,1,1 {flag} : 1x1x1 [-4,3] ring=3 scale=1"
            )
        };
        let text = format!(
            "%0 = input : 1x1x1 [0,1] ring=3 scale=1\n%1 = mask %0 : 1x1x1 [0,1] ring=3 scale=1\n%2 = {}\n%3 = {}\n\
             %4 = reveal %3 : 1x1x1 [-4,3] ring=3 scale=1",
            layer(first),
            layer(second)
        );
        verify::program(&text.parse().unwrap())
    };
    program("derives", "").unwrap();
    assert!(program("", "derives").unwrap_err().to_string().contains("an earlier op has used"));
}

#[test]
fn weights_that_break_the_bound_on_their_norm_are_refused() {
    let mut model = typical_model(1);
    model.linear(0).method = Method::Lattice(model.choice(0, 1).unwrap());
    model.weights.codes[0].fill(0);
    let error = Server::new(model.plan(), model.weights, ServerOptions::default()).err().unwrap();
    assert!(format!("{error:#}").contains("can leave its range"), "{error:#}");
}

/// Two elements at one coefficient would get one derived mask, and their difference would show.
fn assert_masks_are_apart(model: &Model, blocks: Blocks) {
    let [input, layer, ..] = &model.program.nodes[..] else { unreachable!() };
    let Op::Linear(linear) = &layer.op else { unreachable!() };
    let packing = Packing::new(linear.algorithm, (input.shape, layer.shape), blocks);
    let mut owned = HashSet::new();
    for query in 0..packing.patches() * packing.queries() {
        let mut taken = HashSet::new();
        packing.for_each_input(
            query / packing.queries(),
            query % packing.queries(),
            |at, index, is_owned| {
                assert!(at < packing.query_length() && taken.insert(at), "{blocks:?}");
                assert!(!is_owned || owned.insert(index), "{blocks:?}");
            },
        );
    }
}

#[test]
fn hostile_parameters_neither_panic_nor_share_a_mask() {
    let mut accepted = 0;
    for seed in 0..300 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let mut model = random_model(rng);
        let sound = model.choice(0, 1).unwrap();
        for _ in 0..50 {
            let Lattice { mut blocks, mut widths, .. } = sound;
            let wild =
                *[0, 1, 2, 33, 62, 63, 100, 128, 4097, 1 << 31, 1 << 63, usize::MAX].choose(rng).unwrap();
            let [height, width] = &mut blocks.tile;
            match rng.random_range(0..10) {
                field @ 0..5 => {
                    *[height, width, &mut blocks.planes, &mut blocks.rows, &mut blocks.sums][field] = wild
                }
                5 => blocks.unfolded ^= true,
                9 => blocks.bundle = wild,
                field => {
                    *[&mut widths.query, &mut widths.reply, &mut widths.primes][field - 6] = wild as u32;
                }
            }
            if model.verdict(Lattice { blocks, widths, ..sound }).is_ok() {
                assert!(Costs::of(&model.plan()).seconds(Network::LAN).total().is_finite());
                assert_masks_are_apart(&model, blocks);
                accepted += 1;
            }
        }
    }
    assert!((1000..7500).contains(&accepted), "{accepted}");
}
