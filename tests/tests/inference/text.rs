//! Plans that take text, at several lengths.

use crate::harness::*;
use crate::support::Model;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use std::net::TcpListener;
use tract_onnx::pb::ValueInfoProto;
use tract_onnx::pb::tensor_proto::DataType;
use ufo_io::data::npy_bytes_i64;
use ufo_ir::cost::Costs;
use ufo_ir::files::load_pair;
use ufo_run::{
    Client, ClientOptions, Connection, Data, Inputs, Length, Server, ServerOptions, Tally, simulate,
};

const WORDS: [&str; 9] = ["a", "fine", "film", "films", "dull", "the", "is", "not", "!"];
const COMPILE: &str =
    "ufoc model.onnx -o plan.bin --tokenizer tokenizer.json --calib texts.csv --weight-bits 10 --act-bits 10";

/// Embeds each of `length` tokens, which is free if negative, and gives it `width` features.
fn encoder(length: i64, width: i64) -> (Model, String) {
    let mut model = Model::new(&[1, length]);
    model.set_input_type(DataType::Int64);
    let named = |name: &str| ValueInfoProto { name: name.into(), ..model.graph.input[0].clone() };
    model.graph.input = ["attention_mask", "input_ids"].map(named).into();
    let table = model.uniform(&[16, 12], -1.0..1.0);
    let vectors = model.op("Gather", &[&table, "input_ids"]);
    let hidden = per_token(&mut model, &vectors, [12, 12]);
    let hidden = model.op("Relu", &[&hidden]);
    let features = per_token(&mut model, &hidden, [12, width]);
    (model, features)
}

fn per_token(model: &mut Model, x: &str, dims: [i64; 2]) -> String {
    let weights = model.weights(&dims, dims[0]);
    model.op("MatMul", &[x, &weights])
}

fn tagger(length: i64, width: i64) -> Model {
    let (mut model, scores) = encoder(length, width);
    model.output(&scores);
    model
}

/// Scores `classes` by the mean over the real tokens.
fn classifier(length: i64, classes: i64) -> Model {
    let (mut model, features) = encoder(length, 12);
    let (tokens, last) = (model.ints(&[1]), model.ints(&[2]));
    let mask = model.node("Cast", &["attention_mask"]).int("to", DataType::Float as i64).add();
    let mask = model.op("Unsqueeze", &[&mask, &last]);
    let masked = model.op("Mul", &[&features, &mask]);
    let [sum, count] =
        [masked, mask].map(|x| model.node("ReduceSum", &[&x, &tokens]).int("keepdims", 0).add());
    let mean = model.op("Div", &[&sum, &count]);
    let scores = model.dense(&mean, 12, classes);
    model.output(&scores);
    model
}

/// With the model, a tokenizer, `texts.csv` and the labels `names.txt`.
fn folder(model: &Model) -> Folder {
    let (folder, rng) = (Folder::new(), &mut StdRng::seed_from_u64(0));
    let line =
        |_| Vec::from_iter((0..rng.random_range(1..7)).map(|_| *WORDS.choose(rng).unwrap())).join(" ") + "\n";
    let files = [
        ("model.onnx", model.bytes()),
        ("tokenizer.json", include_bytes!("../../tokenizers/wordpiece.json").into()),
        ("texts.csv", format!("text\n{}", String::from_iter((0..150).map(line))).into()),
        ("names.txt", b"bad\nplain\ngood\n".into()),
        ("x.txt", b"dull\nA fine film\n".into()),
        ("long.txt", b"dull\nthe film is not a fine film!\n".into()),
    ];
    files.into_iter().for_each(|(name, bytes)| std::fs::write(folder.path(name), bytes).unwrap());
    folder
}

/// Each line's numbers, of a table that `--output` wrote.
fn table(folder: &Folder, name: &str) -> Vec<Vec<f32>> {
    let text = String::from_utf8(folder.read(name)).unwrap();
    text.lines().skip(1).map(|line| line.split(',').map(|cell| cell.parse().unwrap()).collect()).collect()
}

#[test]
fn each_length_gives_the_models_answer_at_its_predicted_cost() {
    let folder = folder(&classifier(-1, 3));
    let printed =
        folder.succeed(&format!("{COMPILE} --lengths 16,6 --labels names.txt --report report.json"));
    assert!(printed.contains("at 6 tokens:") && printed.matches("agreement  ").count() >= 2, "{printed}");
    assert!(folder.succeed("ufoc inspect plan.bin").contains("; at 6 tokens:"));

    let row = [[1, 1, 1, 1, 1, 0], [2, 4, 5, 6, 3, 0]].concat().into_iter().map(|x| x as f32).collect();
    let expected = by_tract(&classifier(6, 3), &[row]);
    for (at, (length, option)) in [(6, "--length shortest"), (16, "")].into_iter().enumerate() {
        folder.succeed(&format!(
            "ufo-run plan.bin --input x.txt {option} --output secure.csv --stats stats.json"
        ));
        folder
            .succeed(&format!("ufo-run plan.bin --input x.txt --length {length} --output clear.csv --clear"));
        assert_eq!(folder.read("secure.csv"), folder.read("clear.csv"));
        let found = table(&folder, "secure.csv").remove(1);
        assert!(
            found.iter().zip(&expected).all(|(x, float)| (x - float).abs() < 0.02),
            "{found:?} {expected:?}"
        );

        let (stats, report) = (folder.json("stats.json"), &folder.json("report.json")["lengths"][at]);
        assert!(
            stats["length"] == length
                && report["length"] == length
                && stats["bytes"] == stats["predicted_bytes"]
        );
        folder.succeed(&format!("ufo-run plan.bin --text dull --length {length} --stats stats.json"));
        assert_eq!(folder.json("stats.json")["bytes"], report["predicted_bytes"]);
        folder.succeed(&format!(
            "ufoc eval plan.bin --model model.onnx --data texts.csv --length {length} --strict"
        ));
    }
    let answer = folder.succeed("ufo-run plan.bin --text fine --text-pair dull --clear");
    assert!(answer.starts_with("text: ") && answer.contains("good ("), "{answer}");
    let cut = folder.remarks("ufo-run plan.bin --input long.txt --length 6 --clear");
    assert!(cut.contains("warning: row 1: longer than 6 tokens"), "{cut}");
    assert_eq!(folder.remarks("ufo-run plan.bin --input long.txt --length shortest --clear"), "");
    assert!(folder.fail(1, "ufo-run plan.bin --text dull --length 7").contains("one of 6, 16"));
}

#[test]
fn a_text_far_longer_than_the_calibrations_is_answered_as_well() {
    let folder = folder(&classifier(-1, 3));
    folder.succeed(&format!("{COMPILE} --lengths 48"));
    std::fs::write(folder.path("x.txt"), "the film is not a dull film! ".repeat(5)).unwrap();
    assert_eq!(folder.remarks("ufo-run plan.bin --input x.txt --clear"), "");
    folder.succeed("ufoc eval plan.bin --model model.onnx --data x.txt --strict");
}

#[test]
fn further_lengths_add_no_copy_of_the_weights() {
    for model in [classifier(-1, 3), tagger(-1, 40)] {
        let folder = folder(&model);
        let [one, three] = ["16", "6,9,16"].map(|lengths| {
            folder.succeed(&format!("{COMPILE} --lengths {lengths}"));
            let (_, weights) = load_pair(&folder.path("plan.bin"), None).unwrap();
            weights.codes.concat().len()
        });
        assert!(three < one + one / 5, "{three} weights, against {one}");
    }
}

#[test]
fn a_token_classifier_labels_each_token_and_gives_zeros_for_padding() {
    let folder = folder(&tagger(-1, 3));
    folder.succeed(&format!("{COMPILE} --lengths 8,24 --labels names.txt --report report.json"));
    let printed = folder.succeed("ufo-run plan.bin --input x.txt --length shortest --output y.csv");
    let rows = table(&folder, "y.csv");
    let real = |row: &Vec<f32>| row.chunks(3).map(|scores| scores != [0.0; 3]).collect::<Vec<_>>();
    assert_eq!(
        Vec::from_iter(rows.iter().map(real)),
        [3, 5].map(|count| Vec::from_iter((0..8).map(|at| at < count)))
    );
    let name = |at: usize| ["bad", "plain", "good"][ufo_ir::format::top_class(&rows[1][3 * at..][..3])];
    assert!(
        printed.contains(&format!("row 1: a/{} fine/{} film/{}\n", name(1), name(2), name(3))),
        "{printed}"
    );
    assert_eq!(folder.json("report.json")["accuracy"]["outputs"][0]["kind"], "classes");
}

#[test]
fn padding_does_not_count_in_the_accuracy_of_embeddings() {
    let folder = folder(&tagger(-1, 40));
    let measures = [16, 40].map(|length| {
        folder.succeed(&format!("{COMPILE} --lengths {length} --report report.json").replace("10", "5"));
        let (plan, weights) = load_pair(&folder.path("plan.bin"), None).unwrap();
        let evaluation =
            ufoc::evaluate(&plan, &weights, &folder.path("model.onnx"), &folder.path("x.txt")).unwrap();
        let inputs = Inputs::read(&Data::from(&folder.path("x.txt")), &plan).unwrap();
        let answers = simulate(&plan, &weights, &inputs, &Tally::default()).unwrap();
        let floats = by_tract(&tagger(length, 40), &inputs.rows(0..2).unwrap());
        let ours = answers.rows.iter().flat_map(flat).collect::<Vec<_>>();
        let real = ours.chunks(40).zip(floats.chunks(40)).filter(|(ours, _)| ours.iter().any(|&x| x != 0.0));
        let dot = |a: &[f32], b: &[f32]| a.iter().zip(b).map(|(a, b)| f64::from(a * b)).sum::<f64>();
        let cosines = Vec::from_iter(real.map(|(a, b)| dot(a, b) / (dot(a, a) * dot(b, b)).sqrt()));
        let reported =
            &serde_json::to_value(&evaluation).unwrap()["accuracy"]["outputs"][0]["measures"]["cosine"];
        (cosines.len(), reported["value"].as_f64().unwrap() - cosines.iter().sum::<f64>() / 8.0)
    });
    assert!(
        measures.iter().all(|(tokens, difference)| *tokens == 8 && difference.abs() < 1e-6),
        "{measures:?}"
    );
}

#[test]
fn as_many_classes_as_tokens_are_not_taken_for_tokens() {
    let folder = folder(&classifier(-1, 8));
    folder.succeed(&format!("{COMPILE} --lengths 8"));
    folder.succeed("ufo-run plan.bin --text dull --clear --output y.csv");
    assert!(table(&folder, "y.csv")[0].iter().all(|&score| score != 0.0));
}

#[test]
fn a_fixed_length_is_kept_and_misfits_are_named() {
    let fixed = folder(&classifier(9, 3));
    assert!(fixed.succeed("ufoc model.onnx -o plan.bin --tokenizer .").contains("at 9 tokens:"));
    assert!(fixed.fail(1, &format!("{COMPILE} --lengths 4,9")).contains("fixed at 9 tokens"));
    std::fs::write(fixed.path("other.json"), include_bytes!("../../tokenizers/bpe.json")).unwrap();
    let larger = include_str!("../../tokenizers/wordpiece.json").replace("\"!\": 15", "\"!\": 15, \"?\": 16");
    std::fs::write(fixed.path("tokenizer.json"), larger).unwrap();
    assert!(fixed.remarks(COMPILE).contains("warning: the tokenizer has 17 ids, but the model embeds 16"));
    assert!(fixed.fail(1, "ufoc digits.onnx --tokenizer other.json").contains("batch x tokens"));
    assert!(fixed.fail(1, "ufoc model.onnx --tokenizer x.txt").contains("tokenizer.json"));
    fixed.succeed("ufoc digits.onnx -o digits.bin");
    assert!(fixed.fail(1, "ufo-run digits.bin --text dull").contains("--tokenizer"));
    assert!(fixed.fail(1, "ufo-run digits.bin --length 8").contains("no lengths"));
}

#[test]
fn arrays_of_ids_run_at_several_lengths_without_a_tokenizer() {
    let folder = folder(&classifier(-1, 3));
    let arrays = [("input_ids", [2, 7, 3, 0, 0]), ("attention_mask", [1, 1, 1, 0, 0])];
    folder.save_arrays("ids.npz", &arrays.map(|(name, row)| (name, npy_bytes_i64(&[1, 5], &row))));
    folder.succeed("ufoc model.onnx -o plan.bin --lengths 4,12");
    assert!(
        folder
            .succeed("ufo-run plan.bin --input ids.npz --length shortest --output 4.csv")
            .contains("at 4 tokens")
    );
    folder.succeed("ufo-run plan.bin --input ids.npz --clear --output 12.csv");
    let [short, long] = ["4.csv", "12.csv"].map(|name| table(&folder, name).remove(0));
    assert!(short.iter().zip(&long).all(|(a, b)| (a - b).abs() < 0.05), "{short:?} {long:?}");
    assert!(folder.fail(1, "ufo-run plan.bin --text dull").contains("no tokenizer"));
}

#[test]
fn one_server_answers_at_every_length_and_a_connection_follows_its_calls() {
    let folder = folder(&tagger(-1, 3));
    folder.succeed(&format!("{COMPILE} --lengths 6,16"));
    let (plan, weights) = load_pair(&folder.path("plan.bin"), None).unwrap();
    let server = Server::new(plan.clone(), weights.clone(), ServerOptions::default()).unwrap();
    let serving = server.spawn(TcpListener::bind("127.0.0.1:0").unwrap(), drop).unwrap();
    let address = serving.address().to_string();

    let mut options = ClientOptions::default();
    options.max_traffic = Costs::of(&plan.at_length(6).unwrap()).bytes(1).total();
    assert!(Client::fetch_plan(&address, &options).unwrap_err().to_string().contains("at 16 tokens"));
    options.length = Length::Tokens(6);
    assert_eq!(Client::fetch_plan(&address, &options).unwrap().lengths(), [6]);

    options.length = Length::Shortest;
    let connection = Connection::open(&address, plan.clone(), &options, 1).unwrap();
    for (file, length) in [("x.txt", 6), ("long.txt", 16), ("x.txt", 6)] {
        let inputs =
            || Inputs::read(&Data::from(&folder.path(file)), &plan)?.with_length(&plan, Length::Shortest);
        let answers = connection.infer(inputs().unwrap(), &Tally::default()).unwrap();
        assert_eq!(answers.length, Some(length));
        assert_eq!(answers, simulate(&plan, &weights, &inputs().unwrap(), &Tally::default()).unwrap());
    }
    let stats = connection.close();
    assert!(stats.inferences == 6 && stats.bytes == stats.predicted_bytes);
    assert!([6, 16].iter().all(|&length| stats.layers.iter().any(|layer| layer.length == Some(length))));

    let remote = folder.succeed(&format!("ufo-run --connect {address} --text dull --length shortest"));
    assert!(remote.starts_with("text: a tensor of shape [6, 3]"), "{remote}");
}
