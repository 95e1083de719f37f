//! A program against the release 769320b: it uses every item that the release added to the three crates'
//! documentation, by its type.

use super::have;
use crate::harness::bundled;
use anyhow::Result;
use std::fmt::{Debug, Display};
use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::time::Duration;
use ufo_run::{
    Answer, Answers, Client, ClientOptions, ClientTls, Connection, Data, Event, Identity, Inputs, Server,
    ServerOptions, ServerTls, Serving, Stats, Tally, Trust, simulate,
};
use ufoc::{Compiled, Evaluation, Model, Options, Pixels, Progress, Status};

fn use_traits() {
    have!([Clone + Debug + Default] Progress, Tally, ufoc::Tally, ufo_ir::Tally);
    have!([Clone + Debug + Default + PartialEq] Answers, ufoc::Answers, ufo_ir::Answers);
    have!([Clone + Debug + Display] Status, Data, ufoc::Data, ufo_ir::Data);
    have!([Copy + Display] Model<'static>);
    have!([Copy + Debug + Eq + clap::ValueEnum] Pixels);
    have!([Debug] Inputs, ufoc::Inputs, ufo_ir::Inputs);
    have!([] Connection, Serving);
    let _: f64 = ufo_ir::NANOSECONDS_PER_BYTE;
}

fn in_memory(name: &str) -> Result<Arc<[u8]>> {
    Ok(std::fs::read(bundled(name))?.into())
}

fn compile() -> Result<Compiled> {
    let (mut options, model) = (Options::default(), in_memory("digits.onnx")?);
    options.calib_data = Some(Data::Bytes(in_memory("digits_calibration.npz")?));
    (options.weight_bits, options.act_bits) = (Some(6), Some(6));
    (options.pixels, options.bgr, options.resize) =
        (Some([Pixels::Unit, Pixels::Raw][0]), false, None::<u32>);
    options.label_names = (0..10).map(|digit| format!("digit {digit}")).collect::<Vec<String>>();
    (options.no_import_check, options.training.finetune_data) = (true, None::<Data>);
    options.progress = Progress::watched();
    let compiled = ufoc::compile_model(Model::Bytes(&model), &options)?;
    let Status { task, step, steps, share, left, .. } = options.progress.status();
    let _: (&'static str, Option<Duration>, Vec<String>) = (task, left, options.progress.messages());
    assert!((1usize..=steps).contains(&step) && (0f64..=1.0).contains(&share));
    let _: Option<f64> = compiled.report.accuracy.as_ref().unwrap().worst_column;

    let (file, data) = (bundled("digits.onnx"), Data::from(&bundled("digits")));
    for model in [Model::File(&file), Model::from(&file)] {
        let Evaluation { accuracy, .. } =
            ufoc::evaluate_with(&compiled.plan, &compiled.weights, model, &data, &Progress::default())?;
        assert_eq!(accuracy.samples, 20);
    }
    options.progress.cancel();
    assert!(ufoc::compile_model(Model::Bytes(&model), &options).is_err());
    Ok(compiled)
}

fn in_the_clear(Compiled { plan, weights, .. }: &Compiled) -> Result<(Inputs, Answers)> {
    let pictures = Data::Pictures([in_memory("seven.png")?.to_vec()].into());
    assert!(pictures.is_same(&pictures.clone()) && !pictures.is_same(&Data::Path(PathBuf::new())));
    let (inputs, tally) = (Inputs::read(&pictures, plan)?, Tally::default());
    let (notes, labels, name): (&[String], Option<&[usize]>, String) =
        (inputs.notes(), inputs.labels(), inputs.name(0));
    assert!(notes.iter().all(|note| !note.starts_with("warning:")) && labels.is_none() && !name.is_empty());
    assert!(inputs.count() == 1usize && inputs.rows(0..9)? == [inputs.row(0)?]);

    let answers: Answers = simulate(plan, weights, &inputs, &tally)?;
    let (rows, files): (&Vec<Answer>, Vec<Vec<u8>>) = (&answers.rows, answers.to_npy(plan));
    assert!(rows[0].top_class() == 7 && files[0].starts_with(b"\x93NUMPY"));
    assert!(answers.clamped == 0u64 && answers.warning(plan).is_none());
    assert_eq!((tally.done(), tally.total()), (1usize, 1usize));

    let bright = Inputs::of_rows(vec![vec![2f32; 784]], plan);
    let warning: Option<String> = ufoc::simulate(plan, weights, &bright, &Tally::default())?.warning(plan);
    assert!(warning.unwrap().starts_with("warning:"));
    tally.cancel();
    assert!(ufo_ir::simulate(plan, weights, &inputs, &tally).is_err());
    Ok((inputs, answers))
}

#[test]
fn every_documented_item_works() -> Result<()> {
    use_traits();
    let compiled = compile()?;
    let (inputs, expected) = in_the_clear(&compiled)?;

    let (mut server, mut client, identity) =
        (ServerOptions::default(), ClientOptions::default(), Identity::random()?);
    client.tls = Some(ClientTls::new(Trust::Pinned(identity.fingerprint()), None)?);
    server.tls = Some(ServerTls::new(identity, None)?);
    (server.max_clients, server.max_per_client, server.max_memory) = (3, Some(3usize), Some(1u64 << 40));
    let server = Server::new(compiled.plan.clone(), compiled.weights, server)?;
    assert_eq!(server.memory_note(), None::<String>);
    let (sender, events) = mpsc::channel();
    let serving: Serving =
        server.spawn(TcpListener::bind("127.0.0.1:0")?, move |event| sender.send(event).unwrap())?;
    let address = SocketAddr::to_string(&serving.address());

    let mut single = Client::connect(&address, compiled.plan.clone(), &client)?;
    let _: (Duration, Option<String>) = (single.round_trip(), single.link_advice());
    assert!(single.prepared() == 0usize && single.infer(&inputs.rows(0..1)?)? == expected.rows);

    let connection = Connection::open(&address, compiled.plan.clone(), &client, 0usize)?;
    assert!(connection.infer(inputs, &Tally::default())? == expected && connection.plan() == &compiled.plan);
    let _: (Option<String>, usize, Stats) =
        (connection.link_advice(), connection.prepared(), connection.stats());
    assert_eq!(connection.close().inferences, 1);
    Connection::open(&address, compiled.plan, &client, 0)?.close();
    serving.stop()?;
    assert_eq!(events.iter().filter(|event| matches!(event, Event::Unused { peer: _ })).count(), 1);
    Ok(())
}
