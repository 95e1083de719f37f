//! What must hold for any bytes given to a parser. The fuzz targets share these checks.
//!
//! Files are given without their checksum, which is added here, so that a mutation reaches the
//! decoder, the verifier and all that relies on them. Each check says whether its input was accepted.

use ufo_io::InputFormat;
use ufo_io::tokens::{Field, Imported, TokenFormat};
use ufo_ir::class_map::ClassMap;
use ufo_ir::cost::Costs;
use ufo_ir::format::{OutputFormat, Tail};
use ufo_ir::geometry::{Layout, Shape, Window};
use ufo_ir::linear::Method;
use ufo_ir::ot::{FerretSet, OtSource};
use ufo_ir::prefix::{Binary, Operation, Prefix, Step, Unary};
use ufo_ir::program::{Node, Op, Program};
use ufo_ir::{Answer, Answers, Data, Inputs, Network, Plan, Weights, bounds, clear, lattice, verify};

/// Larger programs are priced and printed, but not run.
const RUNNABLE_BYTES: u64 = 1 << 20;

/// One of each family.
pub const TOKENIZERS: [&str; 3] = [
    include_str!("../../../tests/tokenizers/wordpiece.json"),
    include_str!("../../../tests/tokenizers/bpe.json"),
    include_str!("../../../tests/tokenizers/unigram.json"),
];

/// A small model that has every op but `feed` and `one_hot`.
pub fn sample() -> (Plan, Weights) {
    let mut program: Program = include_str!("every_op.ufo").parse().unwrap();
    let weights = Weights {
        codes: vec![(0..18).map(|at| at % 8).collect(), (0..64).map(|at| at % 4).collect()],
        constants: vec![
            vec![5, -9],
            vec![20, 31],
            (0..16).map(|at| at % 8 - 4).collect(),
            (0..8).map(|at| 4 + at + at % 4 * 16).collect(),
        ],
        scales: Vec::new(),
    };
    bounds::infer(&mut program, &weights);
    let last = program.nodes.pop().unwrap();
    let Op::Linear(mut linear) = last.op.clone() else { unreachable!("the sample ends in a convolution") };
    linear.method = Method::Lattice(
        lattice::choose(
            &linear,
            &program.nodes[0],
            &last,
            lattice::Place { layers: 1, derives: true, defers: false },
        )
        .unwrap(),
    );
    program.push(Node { op: Op::Linear(linear), ..last });
    let output = |dims: &[usize], tail| OutputFormat::new("y", dims.to_vec(), tail);
    let plan = Plan {
        program,
        input: InputFormat {
            mean: vec![0.5],
            std: vec![0.25],
            units: ufo_io::Units { run: 16, columns: vec![ufo_io::Unit { scale: 2.0, offset: 1.0 }; 2] },
            ..InputFormat::plain(vec![2, 4, 4], false)
        },
        prefix: None,
        shorter: Vec::new(),
        former_ids: Vec::new(),
        has_range_flag: false,
        outputs: vec![output(&[8, 2], Tail::Softmax { size: 8, inner: 2 }), output(&[1], Tail::None)],
        labels: vec!["cat".into(), "dog".into()],
        ot: [OtSource::Ferret(FerretSet::K16), OtSource::SoftSpoken],
        network: Network::LAN,
    };
    (plan, weights)
}

/// The [`sample`], with a part for the client that has every operation.
pub fn sample_with_prefix() -> (Plan, Weights) {
    use Operation::{Concat, Constant, Fold, Gather, Input, Product, Unfold, Where};

    let (window, input) = (Window::POINT, Shape { channels: 2, height: 2, width: 2 });
    let reversed = Layout::Select { dims: [1, 8, 1], picks: (0..8).rev().map(Some).collect() };
    let steps = [
        (Input { start: 4 }, vec![], 8),
        (Constant(vec![2.0]), vec![], 1),
        (Operation::Unary(Unary::Log), vec![0], 8),
        (Operation::Binary(Binary::Divide), vec![1, 0], 8),
        (Where, vec![0, 2, 3], 8),
        (Fold { join: Binary::Multiply, dims: [2, 4, 1], is_running: true }, vec![4], 8),
        (Gather { dims: [1, 8, 1] }, vec![5, 0], 8),
        (Product { rows: 2, inner: 2, columns: 2 }, vec![3, 6], 8),
        (Operation::Layout(reversed), vec![7], 8),
        (Unfold { window, input }, vec![0], 8),
        (Concat, vec![8, 9], 16),
    ];
    let steps =
        steps.map(|(operation, operands, length)| Step { operation, operands, length, is_whole: false });
    let prefix = Prefix { steps: steps.into(), feeds: vec![10, 2, 3], public_until: Vec::new() };
    let (plan, weights) = sample();
    (Plan { prefix: Some(prefix), ..plan }, weights)
}

/// A plan that reveals the ids which this `tokenizer.json` gives, at two lengths.
pub fn sample_with_tokenizer(json: &str) -> Option<Plan> {
    let Imported { tokenizer, pad_id, first_position, .. } = Imported::from_json(json).ok()?;
    let tokens = TokenFormat { fields: vec![Field::Id], pad_id, first_position, tokenizer: Some(tokenizer) };
    let at_length = |length: usize| {
        let facts = format!("1x1x{length} [0,15] ring=5 scale=1");
        let program: Program = format!("%0 = input : {facts}\n%1 = reveal %0 : {facts}").parse().unwrap();
        let mut plan = Plan::from(program);
        (plan.input.tokens, plan.outputs[0].is_per_token) = (Some(tokens.clone()), true);
        plan
    };
    let mut plan = at_length(12);
    plan.add_length(6, at_length(6));
    Some(plan)
}

/// The bytes are a `tokenizer.json`, and after a zero byte one more text to try it on.
pub fn tokenizer(bytes: &[u8]) -> bool {
    let whole = String::from_utf8_lossy(bytes);
    let (json, text) = whole.split_once('\0').unwrap_or((&whole, ""));
    let Some(plan) = sample_with_tokenizer(json).filter(|plan| verify::plan(plan).is_ok()) else {
        return false;
    };
    fails_for_no_value(&plan);
    fails_for_no_text(&plan, &[text]);
    true
}

/// Valid inputs for [`plan`], [`weights`] and [`text`].
pub fn originals((plan, weights): &(Plan, Weights)) -> [Vec<u8>; 3] {
    let unsealed = |file: Vec<u8>| file[..file.len() - blake3::OUT_LEN].to_vec();
    [unsealed(plan.to_bytes()), unsealed(weights.to_bytes(plan)), plan.program.to_string().into()]
}

pub fn plan(bytes: &[u8], (_, weights): &(Plan, Weights)) -> bool {
    let Ok(plan) = Plan::from_bytes(&sealed(bytes)) else { return false };
    assert_eq!(Plan::from_bytes(&plan.to_bytes()).unwrap().id(), plan.id());
    let costs = Costs::of(&plan);
    assert!(costs.bytes(2).total() > costs.bytes(1).total());
    assert!(costs.seconds(plan.network).total().is_finite());
    assert!(plan.classes() > 0);
    prints_and_parses_back(&plan.program);
    if costs.memory_bytes(1) < 64 * RUNNABLE_BYTES {
        fails_for_no_value(&plan);
    }
    if is_runnable(&plan.program, weights) {
        answers(&plan, weights);
    }
    true
}

pub fn weights(bytes: &[u8], (plan, _): &(Plan, Weights)) -> bool {
    Weights::from_bytes(&sealed(bytes), plan).map(|weights| answers(plan, &weights)).is_ok()
}

pub fn text(bytes: &[u8], (_, weights): &(Plan, Weights)) -> bool {
    let Ok(program) = String::from_utf8_lossy(bytes).parse::<Program>() else { return false };
    if verify::program(&program).is_err() {
        return false;
    }
    prints_and_parses_back(&program);
    if is_runnable(&program, weights) {
        stays_in_range(&program, weights);
    }
    true
}

pub fn sealed(bytes: &[u8]) -> Vec<u8> {
    [bytes, blake3::hash(bytes).as_bytes()].concat()
}

fn prints_and_parses_back(program: &Program) {
    let parsed: Program = format!("{program:#}").parse().unwrap();
    assert_eq!(parsed.to_string(), program.to_string());
}

fn is_runnable(program: &Program, weights: &Weights) -> bool {
    Costs::new(program, [OtSource::SoftSpoken; 2]).memory_bytes(1) < RUNNABLE_BYTES
        && verify::weights(program, weights).is_ok()
}

/// A server sees a client fail. So under any plan that verifies, all that the client does with its inputs and
/// answers must succeed for every value. Whatever else a plan comes to run on the client belongs here.
pub fn fails_for_no_value(plan: &Plan) {
    assert!(plan.has_interface_of(plan) && !plan.inputs().is_empty());
    plan.gives_embedding();
    plan.at_each_length().for_each(|plan| fails_for_no_number(&plan));
    let long = "ab ".repeat(30);
    fails_for_no_text(
        plan,
        &["", "a fine film, ab!", " \t\0\u{301}É中\u{fdfa}🎬", "[SEP] <mask><s>  x", &long],
    );
}

/// A plan may refuse all texts, but not some.
fn fails_for_no_text(plan: &Plan, texts: &[&str]) {
    let read = |data| Inputs::read(&data, plan);
    if read(Data::Texts(["a".into()].into())).is_err() {
        return assert!(texts.iter().all(|&text| read(Data::Texts([text.into()].into())).is_err()));
    }
    let singles = Data::Texts(texts.iter().map(|&text| text.into()).collect());
    let pairs = Data::TextPairs(texts.iter().map(|&text| (text.into(), text.into())).collect());
    for (data, length) in plan.lengths().into_iter().flat_map(|length| [(&singles, length), (&pairs, length)])
    {
        let inputs = read(data.clone()).unwrap().with_length(plan, ufo_ir::Length::Tokens(length)).unwrap();
        let plan = inputs.plan(plan).unwrap();
        for (index, real) in inputs.real_tokens().iter().enumerate() {
            plan.encode(&inputs.row(index).unwrap()).unwrap();
            assert!(real.len() == length && inputs.tokens(index).iter().all(|(position, _)| real[*position]));
        }
    }
}

fn fails_for_no_number(plan: &Plan) {
    let (input, volume) = (&plan.program.nodes[0], plan.input.dims.iter().product());
    let formats = plan.input.parts.iter().map(|part| plan.input.of_part(part)).chain([plan.input.clone()]);
    let pixels =
        formats.flat_map(|format| [0.0, 1.0, 200.0, 255.0, 65535.0].map(|pixel| format.normalize(pixel, 0)));
    for value in pixels.chain([0.0, 1e-45, -1e-30, 3.0, f32::MIN, f32::MAX, f32::NAN]) {
        let (levels, _) = plan.encode_allowing_missing(&vec![value; volume]).unwrap();
        assert!(levels.iter().all(|level| (input.range.low..=input.range.high).contains(level)));
    }
    for levels in [[0, 0], [-1, 1 << 40], [i64::MIN, i64::MAX]] {
        let garbage = |value| levels.into_iter().cycle().take(plan.program[value].shape.volume()).collect();
        let mut answers = Answers::default();
        answers.decode(plan, (plan.program.outputs().map(garbage).collect(), 1));
        match &answers.rows[0] {
            Answer::Outputs(outputs) => assert!(outputs.concat().iter().all(|x| x.is_finite())),
            Answer::Label(label) => assert!(*label < plan.classes()),
        }
        can_be_shown(plan, answers);
    }
}

fn can_be_shown(plan: &Plan, mut answers: Answers) {
    let real = Vec::from_iter((0..plan.input.length().unwrap_or(0)).map(|position| position % 2 == 0));
    answers.clear_padding(plan, &[real]);
    assert!(!answers.notes_about(plan, "it").is_empty());
    assert_eq!(answers.to_npy(plan).len(), plan.outputs().len());
    answers.to_table(plan, b',').unwrap();
    if let Some(map) = ClassMap::of(plan) {
        assert_eq!(map.classes(&answers.rows[0].values(0)).len(), map.height * map.width);
    }
}

fn answers(plan: &Plan, weights: &Weights) {
    plan.decode(&stays_in_range(&plan.program, weights)).top_class();
}

/// What the verifier promises: a value that fits its ring is within its range.
fn stays_in_range(program: &Program, weights: &Weights) -> Vec<Vec<i64>> {
    let input = &program.nodes[0];
    let ends = [input.range.low, input.range.high, input.range.high];
    let levels: Vec<i64> = ends.into_iter().cycle().take(input.shape.volume()).collect();
    clear::Interpreter::new(program, weights).trace(&levels, |value, levels| {
        let node = &program[value];
        // The interpreter leaves a one-hot value as its ids.
        if node.ring >= node.exact_bits() && !matches!(node.op, Op::RevealLabel { .. } | Op::OneHot) {
            let inside = levels.iter().all(|level| (node.range.low..=node.range.high).contains(level));
            assert!(inside, "{value} leaves its range in\n{program}");
        }
    })
}
