//! A program against the release 1b5d8ea: it uses every item that the three crates documented, by its type.

use super::have;
use crate::harness::bundled;
use anyhow::Result;
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::mpsc;
use std::time::Duration;
use ufo_ir::{Answer, Network, Phases, Plan, Weights};
use ufo_run::{
    Authorities, Client, ClientOptions, ClientTls, Event, Fingerprint, Identity, LayerStats, Peer, Server,
    ServerOptions, ServerTls, Stats, Token, Trust,
};
use ufoc::{
    Accuracy, Backend, Compiled, Estimator, Evaluation, LayerError, Options, Pass, Report, Reveal, Training,
};

fn use_traits() {
    have!([Clone + Debug] Options, Training, Report, Accuracy, LayerError, Evaluation, ClientOptions);
    have!([Clone + Debug] ServerOptions, Stats, LayerStats, Peer, Token, Identity, Authorities, Trust);
    have!([Clone + Debug] ClientTls, ServerTls);
    have!([Clone + Debug + PartialEq] Answer, Plan, Weights, ufoc::Plan, ufoc::Weights, ufo_run::Answer);
    have!([Copy + Debug + PartialEq] Network, ufoc::Network, Phases<u64>, ufoc::Phases<f64>);
    have!([Copy + Debug + Eq + clap::ValueEnum] Pass, Backend, Estimator, Reveal);
    have!([Copy + Debug + Eq + Hash] Fingerprint);
    have!([Default] Options, ClientOptions, ServerOptions, Weights, ufo_run::Phases<u64>, ufo_run::Weights);
    have!([Debug + Display] Pass, Fingerprint, Peer, Event);
    have!([Serialize] Report, Accuracy, LayerError, Stats, LayerStats, Phases<f64>);
    have!([Serialize + DeserializeOwned] Plan, Weights, Network, ufo_run::Plan);
    have!([clap::Args] Options, Training);
    have!([] Compiled, Server);
    let _: fn(Client) -> Box<dyn Send> = |client| Box::new(client);
}

fn compile(plan: &Path) -> Result<Compiled> {
    let mut options = Options::default();
    (options.calib, options.labels) =
        (Some(bundled("digits_calibration.npz")), Some(bundled("digits_labels.txt")));
    (options.mean, options.std, options.input_range) = (vec![0f32], vec![1f32], Some((0f32, 1f32)));
    (options.input_shape, options.seed) = (Some(vec![1usize, 1, 28, 28]), 1u64);
    (options.weight_bits, options.act_bits, options.residual_bits) = (Some(6u32), Some(6u32), Some(8u32));
    (options.budget, options.max_drop, options.digit_bits) = (None::<u64>, None::<f64>, None::<u32>);
    options.sensitivity = [Estimator::GaussNewton, Estimator::HessianTrace][0];
    options.linear = [Backend::Ot, Backend::Lattice, Backend::Auto][2];
    options.reveal = [Reveal::Output, Reveal::Label][0];
    options.disable = [Pass::Winograd, Pass::Reweight, Pass::Fuse, Pass::Residual, Pass::Msb][..2].to_vec();
    options.network = Network { megabits: 100.0, round_trip_ms: 40.0 };
    assert!(options.network == Network::WAN && "lan".parse::<Network>()? == Network::LAN);
    let training: &mut Training = &mut options.training;
    (training.finetune, training.epochs, training.no_augment) = (None::<PathBuf>, 1u32, true);
    training.checkpoint_beside(plan);
    assert_eq!(training.checkpoint, None::<PathBuf>);
    let compiled = ufoc::compile(&bundled("digits.onnx"), &options)?;
    compiled.save(plan)?;
    options.training.remove_checkpoint().map(|()| compiled)
}

fn read_report(report: &Report) {
    let Phases { setup, offline, online }: Phases<u64> = report.predicted_bytes;
    assert_eq!((report.predicted_bytes + Phases::default()).total(), setup + offline + online);
    assert!(report.predicted_seconds.total() > 0f64 && report.online_rounds > 0u64);
    assert!(
        report.network == Network::WAN
            && report.notes.iter().all(|note: &String| !note.starts_with("warning"))
    );
    assert!(report.to_json().contains(&report.model) && report.to_html().contains("digits.onnx"));
    let Accuracy { samples, top1, float_top1, agreement, drop, drop_error, relative_error, .. } =
        report.accuracy.clone().unwrap();
    assert!(samples > 0usize && top1 > Some(90f64) && float_top1 > Some(90f64) && agreement > 90f64);
    assert!(drop < 5f64 && drop_error > 0f64 && relative_error > Some(0f64));
}

fn evaluate(plan: &Plan, weights: &Weights) -> Result<()> {
    let Evaluation { accuracy, layers, notes, .. } =
        ufoc::evaluate(plan, weights, &bundled("digits.onnx"), &bundled("digits"))?;
    let LayerError { value, node, bits, relative_error, saturated, .. } = layers[0].clone();
    assert!(value.starts_with('%') && !String::is_empty(&node) && bits >= 6u32);
    assert!(relative_error > 0f64 && saturated < 50f64);
    assert_eq!((accuracy.samples, notes), (20, Vec::<String>::new()));
    Ok(())
}

fn reopen(path: &Path, compiled: &Compiled) -> Result<(Plan, Weights)> {
    compiled.plan.save(&compiled.weights, path)?;
    let plan = Plan::load(path)?;
    let weights = Weights::load(&path.with_extension("weights"), &plan)?;
    assert!(plan == Plan::from_bytes(&compiled.plan.to_bytes())?);
    assert!(weights == Weights::from_bytes(&compiled.weights.to_bytes(&plan), &plan)?);
    assert_eq!((plan.input_shape(), plan.classes()), (&[1usize, 28, 28][..], 10usize));
    assert!(plan.input_range().1 > 0.99f32 && plan.labels[7] == "seven" && plan.network == Network::WAN);
    Ok((plan, weights))
}

fn options(folder: &Path) -> Result<(ServerOptions, ClientOptions)> {
    let (key, tokens) = (folder.join("server.key"), folder.join("tokens"));
    let fingerprint: Fingerprint = Identity::load_or_create(&key)?.fingerprint().to_string().parse()?;
    let (identity, authorities) = (Identity::load(&key, &key)?, Authorities::load(&key)?);
    ServerTls::new(identity.clone(), Some(authorities.clone()))?;
    match Trust::SignedBy(authorities) {
        trust @ (Trust::SignedBy(_) | Trust::Pinned(_)) => ClientTls::new(trust, Some(identity.clone()))?,
    };
    std::fs::write(&tokens, "a token of some length")?;
    let (mut server, mut client) = (ServerOptions::default(), ClientOptions::default());
    (server.timeout, server.idle_timeout) = (Duration::from_secs(60), Duration::from_secs(60));
    (server.tls, server.plain_tcp) = (Some(ServerTls::new(identity, None)?), false);
    server.tokens = [vec![Token::random()?], Token::load(&tokens)?].concat();
    (server.max_clients, server.max_inputs, server.max_queries) = (2usize, 5u64, Some(9u64));
    (client.inferences, client.timeout, client.pauses) = (1u64, Duration::from_secs(60), true);
    (client.tls, client.plain_tcp) = (Some(ClientTls::new(Trust::Pinned(fingerprint), None)?), false);
    (client.max_traffic, client.max_memory) = (1u64 << 30, 1u64 << 31);
    (client.token, client.meter) =
        (Some(Token::new("a token of some length")?), Some(Arc::new(AtomicU64::new(0))));
    Ok((server, client))
}

fn query(address: &str, options: &ClientOptions) -> Result<()> {
    let mut client = Client::connect(address, Client::fetch_plan(address, options)?, options)?;
    client.prepare()?;
    let answer: Answer = client.infer(&[vec![2f32; 784]])?.remove(0);
    match &answer {
        Answer::Outputs(outputs) => {
            assert!(outputs[0].iter().all(|x: &f32| *x <= outputs[0][answer.top_class()]))
        }
        Answer::Label(label) => panic!("the label {}", usize::to_string(label)),
    }
    assert!(client.clamped() == 784u64 && client.capacity() > 0usize && client.plan().classes() == 10);
    let stats: Stats = client.stats();
    assert!(stats.inferences == 1u64 && stats.bytes == stats.predicted_bytes);
    assert!(stats.seconds.total() > 0f64 && stats.predicted_cold_seconds.total() > 0f64);
    assert!(stats.online_rounds == stats.predicted_rounds_per_batch && stats.ot_bytes < stats.bytes.total());
    let LayerStats { value, op, node, bytes, predicted_bytes, .. } = stats.layers[0].clone();
    let _: (String, &'static str, String) = (value, op, node);
    assert_eq!(bytes, predicted_bytes);
    Ok(())
}

fn served(event: Event) -> Option<(SocketAddr, Option<usize>, Option<Fingerprint>, u64)> {
    match event {
        Event::Served { peer: Peer { address, token, certificate, .. }, inferences } => {
            Some((address, token, certificate, inferences))
        }
        Event::Failed { peer, error } => panic!("{peer}: {}", anyhow::Error::root_cause(&error)),
        Event::Overloaded(error) => panic!("{}", std::io::Error::kind(&error)),
        Event::Stopping { connections: 0usize.. } => None,
        other => panic!("{other}"),
    }
}

#[test]
fn every_documented_item_works() -> Result<()> {
    use_traits();
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("plan.bin");
    let compiled = compile(&path)?;
    read_report(&compiled.report);
    let (plan, weights) = reopen(&path, &compiled)?;
    evaluate(&plan, &weights)?;

    let (server_options, client_options) = options(folder.path())?;
    let server = Server::new(plan, weights, server_options)?;
    let _: fn(&Server, TcpStream) -> Result<u64> = Server::serve;
    let (listener, stop, (sender, events)) =
        (TcpListener::bind("127.0.0.1:0")?, AtomicBool::new(false), mpsc::channel());
    let address = listener.local_addr()?.to_string();
    std::thread::scope(|scope| {
        scope.spawn(|| server.listen(listener, &stop, move |event| sender.send(event).unwrap()));
        let outcome = scope.spawn(|| query(&address, &client_options)).join();
        stop.store(true, Ordering::Relaxed);
        outcome.unwrap()
    })?;
    let visits: Vec<_> = events.into_iter().filter_map(served).collect();
    assert!(visits.iter().all(|visit| visit.0.ip().is_loopback() && (visit.1, visit.2) == (Some(1), None)));
    assert_eq!(visits.iter().map(|visit| visit.3).sum::<u64>(), 1);
    Ok(())
}
