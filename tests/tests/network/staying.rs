//! Connections that announce no count, prepare ahead and connect again.

use crate::model::{Model, client};
use crate::process::{Process, command};
use crate::proxy::{Link, Proxy};
use crate::strangers::vacant;
use crate::{eventually, mentions, message, with_a_short_timeout};
use anyhow::Result;
use ufo_run::{Connection, Inputs, Tally};

pub fn open(model: &Model, address: &str, ahead: usize) -> Result<Connection> {
    Connection::open(address, model.plan.clone(), &client(1), ahead)
}

fn serve_at(model: &Model, address: &str, flags: &str) -> Process {
    Process::start(&mut command(model, &format!("plan.bin --listen {address} {flags}")))
}

/// Answers, if they come, must be exact.
pub fn ask(model: &Model, connection: &Connection, count: usize) -> Result<()> {
    let rows = model.inputs(count, count as u64);
    let answers = connection.infer(Inputs::of_rows(rows.clone(), &model.plan), &Tally::default())?;
    assert!(answers.rows == Vec::from_iter(rows.iter().map(|row| model.answer(row))));
    Ok(())
}

#[test]
fn any_number_of_inputs_share_one_set_up_and_send_what_was_predicted() {
    let model = Model::small();
    let (server, address) = Process::server(&model, "");
    let connection = open(&model, &address, 3).unwrap();
    eventually("three are prepared", || connection.prepared() == 3);
    assert_eq!(connection.stats().bytes.offline, model.predicted(3).offline);
    [1, 150, 2].into_iter().for_each(|count| ask(&model, &connection, count).unwrap());
    let wrong = Inputs::of_rows(vec![vec![1.0]], &model.plan);
    mentions(&message(connection.infer(wrong, &Tally::default())), &["1 elements"]);
    ask(&model, &connection, 1).unwrap();
    eventually("three are prepared again", || connection.prepared() == 3);
    let stats = connection.close();
    assert_eq!((stats.inferences, stats.bytes), (154, stats.predicted_bytes));
    assert_eq!(
        (stats.bytes.setup, stats.bytes.offline),
        (model.predicted(1).setup, model.predicted(157).offline)
    );
    server.line_after("served 154 inferences");
}

#[test]
fn it_outlives_an_idle_timeout_a_limit_on_inputs_and_a_restart() {
    let model = Model::small();
    let (address, _held) = vacant();
    with_a_short_timeout(|timeout| {
        let flags = format!("--idle-timeout {} --max-inputs 4", timeout.as_secs_f64());
        let mut server = serve_at(&model, &address, &flags);
        let connection = open(&model, &address, 2)?;
        server.line_after("left without an input");
        ask(&model, &connection, 9)?;
        assert!(connection.stats().bytes.setup >= 4 * model.predicted(1).setup);
        for signal in ["TERM", "KILL"] {
            server.signal(signal);
            server.wait();
            server = serve_at(&model, &address, "");
            ask(&model, &connection, 2).unwrap();
        }
        let stats = connection.close();
        assert_eq!((stats.inferences, stats.bytes), (13, stats.predicted_bytes));
        Ok(())
    });
}

#[test]
fn a_connection_that_cannot_be_made_again_is_an_error() {
    let model = Model::small();
    let (_server, address) = Process::server(&model, "");
    with_a_short_timeout(|timeout| {
        let proxy = Proxy::start(&address, Link::CutAt(model.predicted(1).total() - 2));
        let mut options = client(1);
        options.timeout = timeout;
        let connection = Connection::open(&proxy.address, model.plan.clone(), &options, 0)?;
        mentions(&message(ask(&model, &connection, 1)), &["no server answered"]);
        assert_eq!(connection.stats().inferences, 0);
        Ok(())
    });
}

#[test]
fn a_quota_holds_and_preparing_wastes_none_of_it() {
    let model = Model::small();
    let (_server, address) = Process::server(&model, "--max-queries 5");
    let connection = open(&model, &address, 8).unwrap();
    eventually("all are prepared", || connection.prepared() == 5);
    mentions(&message(ask(&model, &connection, 6)), &["5 queries left"]);
    mentions(&message(open(&model, &address, 0)), &["0 queries left"]);
    [2, 3].into_iter().for_each(|count| ask(&model, &connection, count).unwrap());
    mentions(&message(ask(&model, &connection, 1)), &["0 queries left"]);
}

#[test]
fn two_connections_cannot_pass_a_quota_together() {
    let model = Model::small();
    let (_server, address) = Process::server(&model, "--max-queries 5");
    let [first, second] = [(); 2].map(|()| open(&model, &address, 0).unwrap());
    ask(&model, &first, 4).unwrap();
    ask(&model, &second, 1).unwrap();
    for connection in [first, second] {
        mentions(&message(ask(&model, &connection, 1)), &["0 queries left"]);
    }
}

#[test]
fn a_cancelled_call_leaves_the_connection_usable() {
    let model = Model::small();
    let (_server, address) = Process::server(&model, "");
    let (connection, tally) = (open(&model, &address, 1).unwrap(), Tally::default());
    std::thread::scope(|scope| {
        let call =
            scope.spawn(|| connection.infer(Inputs::of_rows(model.inputs(50_000, 0), &model.plan), &tally));
        eventually("it is under way", || tally.done() > 0);
        tally.cancel();
        mentions(&message(call.join().unwrap()), &["cancelled"]);
    });
    ask(&model, &connection, 1).unwrap();
    assert_eq!(connection.stats().bytes.setup, model.predicted(1).setup);
}

#[test]
fn what_is_prepared_survives_when_another_connection_takes_the_rest_of_the_quota() {
    let model = Model::small();
    let (_server, address) = Process::server(&model, "--max-queries 5");
    let first = open(&model, &address, 3).unwrap();
    eventually("three are prepared", || first.prepared() == 3);
    ask(&model, &open(&model, &address, 0).unwrap(), 2).unwrap();
    let before = first.stats().bytes.offline;
    ask(&model, &first, 1).unwrap();
    eventually("a fourth is refused", || first.stats().bytes.offline == before + 2);
    ask(&model, &first, 2).unwrap();
    assert_eq!(first.stats().bytes, first.stats().predicted_bytes);
}

#[test]
fn a_call_waits_for_its_slot_but_not_for_its_plan() {
    let (model, other) = (Model::small(), Model::large());
    let (address, _held) = vacant();
    let server = serve_at(&model, &address, "--max-clients 1 --max-inputs 1");
    let connection = open(&model, &address, 0).unwrap();
    ask(&model, &connection, 1).unwrap();
    server.line_after("served 1 inference");
    let in_its_slot = open(&model, &address, 0).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| ask(&model, &connection, 1).unwrap());
        server.line_after("busy");
        in_its_slot.close();
    });
    drop(server);
    let _server = serve_at(&other, &address, "");
    mentions(&message(ask(&model, &connection, 1)), &["now runs another plan"]);
}

#[test]
fn aborting_ends_a_call_that_waits_for_a_frozen_server_and_keeps_its_answers() {
    let model = Model::small();
    let (server, address) = Process::server(&model, "");
    let mut options = client(1);
    options.timeout = std::time::Duration::from_secs(600);
    let connection = Connection::open(&address, model.plan.clone(), &options, 1).unwrap();
    let (rows, tally, mut answers) = (model.inputs(50_000, 0), Tally::default(), ufo_run::Answers::default());
    std::thread::scope(|scope| {
        let inputs = Inputs::of_rows(rows.clone(), &model.plan);
        let call = scope.spawn(|| connection.infer_into(inputs, &tally, &mut answers));
        eventually("it is under way", || tally.done() > 0);
        server.signal("STOP");
        connection.abort();
        eventually("the call ends", || call.is_finished());
        mentions(&message(call.join().unwrap()), &["the client is closed"]);
    });
    assert!(answers.rows.len() == tally.done() && answers.rows[0] == model.answer(&rows[0]));
    mentions(&message(ask(&model, &connection, 1)), &["the client is closed"]);
}
