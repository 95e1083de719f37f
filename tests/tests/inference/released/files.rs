//! Plans and weights of each format version, with the answers that they gave when they were written.

use crate::harness::{Folder, bundled};
use std::collections::BTreeSet;
use std::fmt::Debug;
use std::path::PathBuf;
use ufo_ir::prefix::Operation;
use ufo_ir::program::Op;
use ufo_ir::{Plan, Weights};

const VERSION_1: [&str; 8] =
    ["fused", "winograd", "unfused", "known_msb", "prefix", "lattice", "label", "prequantized"];

/// Each with its inputs.
const VERSION_2: [(&str, &str); 4] = [
    ("segmentation", "inputs.npy"),
    ("lattice", "inputs.npy"),
    ("shallow", "inputs.npy"),
    ("units", "parts.npz"),
];

const VERSION_3: [(&str, &str); 6] = [
    ("text", "texts.txt"),
    ("pairs", "pairs.csv"),
    ("table", "rows.csv"),
    ("decisions", "columns.csv"),
    ("features", "signals.csv"),
    ("switches", "switches.npz"),
];

fn fixture(name: &str) -> PathBuf {
    bundled("../tests/fixtures").join(name)
}

/// Runs a plan in the clear and between two parties; every output must equal that in `answers`.
fn gives(plan: &str, input: PathBuf, answers: &str) {
    gives_with("", plan, input, answers);
}

fn gives_with(flags: &str, plan: &str, input: PathBuf, answers: &str) {
    for mode in ["--clear", "--stats stats.json"] {
        let (folder, plan) = (Folder::new(), fixture(plan));
        folder.succeed(&format!(
            "ufo-run {} {mode} {flags} --input {} --output y.npy",
            plan.display(),
            input.display()
        ));
        for ending in ["npy", "1.npy"] {
            let found = std::fs::read(folder.path("y").with_extension(ending)).ok();
            assert!(found == std::fs::read(fixture(answers).with_extension(ending)).ok(), "{plan:?} {mode}");
        }
        if mode != "--clear" {
            let stats = folder.json("stats.json");
            assert_eq!(stats["bytes"], stats["predicted_bytes"], "{plan:?}");
        }
    }
}

#[test]
fn the_files_of_version_1_give_their_answers() {
    gives("v1/plan.bin", bundled("seven.png"), "v1/seven");
    VERSION_1
        .iter()
        .for_each(|name| gives(&format!("v1/{name}.bin"), fixture("v1/inputs.npy"), &format!("v1/{name}")));
}

#[test]
fn the_files_of_version_2_give_their_answers_and_hold_all_that_it_added() {
    let mut held = String::new();
    for (name, inputs) in VERSION_2 {
        let file = format!("v2/{name}.bin");
        gives(&file, fixture(&format!("v2/{inputs}")), &format!("v2/{name}"));
        let plan = Plan::load(&fixture(&file)).unwrap();
        held += &format!("{} {:?} {:?}", plan.program, plan.input, plan.outputs);
    }
    let added = [
        "= mask",
        "= blend",
        "= interpolate",
        "= logarithm",
        "derives",
        "defers",
        "tree=3,3,1",
        "ArgMax",
        "Part {",
        "Unit {",
    ];
    added.iter().for_each(|word| assert!(held.contains(word), "{word}"));
}

#[test]
fn the_files_of_version_3_give_their_answers_and_hold_all_that_it_added() {
    let mut held = String::new();
    for (name, inputs) in VERSION_3 {
        let file = format!("v3/{name}.bin");
        gives(&file, fixture(&format!("v3/{inputs}")), &format!("v3/{name}"));
        held += &format!("{:?}", Plan::load(&fixture(&file)).unwrap());
    }
    gives_with("--length 4", "v3/text.bin", fixture("v3/texts.txt"), "v3/text_at_4");
    let words = "MatMul(Ot) MatMul(Lattice Widen Shorter Tokenizer Special Names( Numbers(".split(' ');
    let fields = ["has_range_flag: true", "is_per_token: true", "columns: [\"a\""];
    words.chain(fields).for_each(|word| assert!(held.contains(word), "{word}"));
}

/// Asserts that the `held` values show each variant of their enum. The enum lists those when it is given an unknown one.
#[track_caller]
fn assert_every_variant<T: Debug>(
    parse: fn(&'static str) -> serde_json::Result<T>,
    held: impl Iterator<Item = T>,
) {
    let name = |value: T| {
        String::from_iter(format!("{value:?}").chars().take_while(|letter| letter.is_alphanumeric()))
    };
    let (held, refusal) = (BTreeSet::from_iter(held.map(name)), parse("\"?\"").unwrap_err().to_string());
    assert_eq!(held, refusal.split('`').skip(3).step_by(2).map(String::from).collect());
}

#[test]
fn the_files_of_all_versions_hold_every_op_step_and_kind_of_input_and_output() {
    let names = VERSION_1.iter().map(|name| (1, name));
    let names = names
        .chain(VERSION_2.iter().map(|pair| (2, &pair.0)))
        .chain(VERSION_3.iter().map(|pair| (3, &pair.0)));
    let plans = Vec::from_iter(
        names.map(|(version, name)| Plan::load(&fixture(&format!("v{version}/{name}.bin"))).unwrap()),
    );
    let nodes = plans.iter().flat_map(|plan| &plan.program.nodes);
    assert_every_variant(serde_json::from_str, nodes.map(|node| node.op.clone()));

    let steps = plans.iter().flat_map(|plan| &plan.prefix).flat_map(|prefix| &prefix.steps);
    let operations = steps.map(|step| step.operation.clone());
    let unary =
        operations.clone().filter_map(|it| if let Operation::Unary(it) = it { Some(it) } else { None });
    let binary =
        operations.clone().filter_map(|it| if let Operation::Binary(it) = it { Some(it) } else { None });
    assert_every_variant(serde_json::from_str, operations);
    assert_every_variant(serde_json::from_str, unary);
    assert_every_variant(serde_json::from_str, binary);

    let inputs = plans.iter().map(|plan| &plan.input);
    let fields = inputs.clone().flat_map(|input| &input.tokens).flat_map(|tokens| tokens.fields.clone());
    assert_every_variant(serde_json::from_str, fields);
    assert_every_variant(
        serde_json::from_str,
        inputs.flat_map(|input| &input.parts).map(|part| part.value_type),
    );
    assert_every_variant(
        serde_json::from_str,
        plans.iter().flat_map(|plan| &plan.outputs).map(|output| output.tail),
    );
}

#[test]
fn a_later_output_is_printed_as_its_label_and_not_as_an_index() {
    let (plan, input) = (fixture("v3/features.bin"), fixture("v3/signals.csv"));
    let printed =
        Folder::new().succeed(&format!("ufo-run {} --clear --input {}", plan.display(), input.display()));
    assert!(printed.contains("output \"label\": 13"), "{printed}");
}

#[test]
fn between_them_they_hold_every_op_and_protocol_of_version_1() {
    let mut held = BTreeSet::new();
    for name in VERSION_1 {
        let plan = Plan::load(&fixture(&format!("v1/{name}.bin"))).unwrap();
        held.extend(format!("{:?}", plan.program.nodes[0].adder).split(' ').next().map(String::from));
        held.extend(plan.ot.map(|source| format!("{source:?}")));
        for node in &plan.program.nodes {
            held.insert(node.op.name().into());
            if let Op::Linear(linear) = &node.op {
                held.extend(linear.method.to_string().split(',').next().map(String::from));
            }
        }
    }
    let all = "input reveal reveal_label reshape transpose select concat add offset bias sum_pool winograd_in \
        winograd_out tag conv winograd multiply lookup extend truncate truncate_reduce relu clamp requantize cap \
        max_pool lift break_ties OT lattice Ripple Tree SoftSpoken Ferret(K16) Ferret(K17) Ferret(K18) Ferret(K19)";
    assert_eq!(held, all.split(' ').map(String::from).collect());
}

#[test]
fn a_pair_that_is_saved_again_opens_again() {
    let folder = Folder::new();
    for name in VERSION_1 {
        let (plan, weights) = ufo_ir::files::load_pair(&fixture(&format!("v1/{name}.bin")), None).unwrap();
        plan.save(&weights, &folder.path("again.bin")).unwrap();
        assert!(ufo_ir::files::load_pair(&folder.path("again.bin"), None).unwrap() == (plan, weights));
    }
}

#[test]
fn old_weights_still_fit_a_plan_that_was_migrated_and_sent() {
    for name in ["v1/fused", "v2/units"] {
        let sent = Plan::load(&fixture(&format!("{name}.bin"))).unwrap().to_bytes();
        let plan = Plan::from_bytes(&sent).unwrap();
        assert!(Weights::load(&fixture(&format!("{name}.weights")), &plan).is_ok());
        assert!(Weights::load(&fixture("v2/lattice.weights"), &plan).is_err());
    }
}
