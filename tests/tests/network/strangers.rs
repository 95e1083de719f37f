//! Finding the other party, and meeting the wrong one.

use crate::model::{Model, client};
use crate::process::{Process, command, fails, succeeds};
use crate::proxy::{Link, Proxy};
use crate::{eventually, mentions, message};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::thread;
use std::time::Duration;
use ufo_run::{Client, ServerOptions};

/// An address at which nothing listens. While the sockets live, the system gives its port to no one else.
pub fn vacant() -> (String, [TcpStream; 2]) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    (address.to_string(), [TcpStream::connect(address).unwrap(), listener.accept().unwrap().0])
}

/// Sends `bytes`, and returns all that comes back.
pub fn converse(mut socket: TcpStream, bytes: &[u8]) -> Vec<u8> {
    let mut response = Vec::new();
    socket.write_all(bytes).and_then(|()| socket.shutdown(Shutdown::Write)).ok();
    socket.read_to_end(&mut response).ok();
    response
}

/// A server that says `bytes` to its one client.
fn impostor(bytes: Vec<u8>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    thread::spawn(move || converse(listener.accept().unwrap().0, &bytes));
    address
}

/// The greeting of a client that wants the plan, and the reply with the plan.
fn download(model: &Model) -> [Vec<u8>; 2] {
    let proxy = Proxy::start(&model.serve_once(ServerOptions::default()).0, Link::Sound);
    assert!(Client::fetch_plan(&proxy.address, &client(1)).unwrap() == model.plan);
    proxy.finish()
}

#[test]
fn the_client_may_start_first() {
    let (model, (address, _held)) = (Model::small(), vacant());
    let arguments = format!("--connect {address} --input x.npy");
    fails(&model, &format!("{arguments} --timeout 0.3"), &[&address, "no server answered within 0.3 s"]);
    thread::scope(|scope| {
        let early = scope.spawn(|| succeeds(&model, &format!("--connect {address} --timeout 60")));
        thread::sleep(Duration::from_millis(300));
        let _server = Process::start(&mut command(&model, &format!("plan.bin --listen {address}")));
        early.join().unwrap();
    });
}

#[test]
fn a_taken_port_is_named() {
    let (model, taken) = (Model::small(), TcpListener::bind("127.0.0.1:0").unwrap());
    let address = taken.local_addr().unwrap().to_string();
    fails(&model, &format!("plan.bin --listen {address}"), &[&address, "port is taken"]);
}

#[test]
fn host_names_and_ipv6_work() {
    let model = Model::small();
    let has_ipv6 = TcpListener::bind("[::1]:0").is_ok();
    for host in ["localhost"].into_iter().chain(has_ipv6.then_some("[::1]")) {
        let server = Process::start(&mut command(&model, &format!("plan.bin --listen {host}:0 --tls")));
        let (address, fingerprint) = (server.line_after("listening on "), server.line_after("fingerprint "));
        let port = address.rsplit_once(':').unwrap().1;
        succeeds(&model, &format!("--connect {host}:{port} --fingerprint {fingerprint}"));
    }
}

#[test]
fn other_plans_weights_and_input_counts_are_refused() {
    let (model, other) = (Model::small(), Model::convolutional(4, 0));
    let (server, address) = Process::server(&model, "--max-inputs 2");
    fails(
        &other,
        &format!("plan.bin --connect {address} --input x.npy"),
        &["another plan", "leave the plan out"],
    );
    server.line_after("another plan");
    mentions(&message(model.connect(&address, &client(3))), &["1 to 2 inputs"]);
    mentions(&message(model.connect(&address, &client(1_000_001))), &["1 to 1000000 inputs"]);
    succeeds(&model, &format!("plan.bin --connect {address}"));
    model.write("other.weights", other.read("plan.weights"));
    fails(&model, "plan.bin --listen 127.0.0.1:0 --weights other.weights", &["belong to another plan"]);
}

#[test]
fn a_downloaded_plan_may_cost_only_so_much() {
    let model = Model::large();
    let (_server, address) = Process::server(&model, "");
    let connect = format!("--connect {address} --input x.npy");
    fails(&model, &format!("{connect} --max-traffic 1MB"), &["limit of 1 MB", "raise --max-traffic"]);
    fails(&model, &format!("{connect} --max-memory 1MB"), &["limit of 1 MB", "raise --max-memory"]);
    succeeds(&model, &format!("--connect {address} --max-traffic 5MB --max-memory 0.1GB"));
}

#[test]
fn http_noise_and_silence_leave_the_server_unharmed() {
    let model = Model::small();
    let (server, address) = Process::server(&model, "");
    let socket = || TcpStream::connect(&address).unwrap();
    let _silent = socket();
    let response = converse(socket(), b"GET / HTTP/1.1\r\n\r\n");
    mentions(&String::from_utf8_lossy(&response), &["400 Bad Request", "ufo-run --connect"]);
    let mut rng = StdRng::seed_from_u64(1);
    converse(socket(), &(0..100_000).map(|_| rng.random()).collect::<Vec<u8>>());
    succeeds(&model, &format!("--connect {address}"));
    eventually("both are logged", || server.log().matches("not a UFO client").count() == 2);
}

/// A busy machine only makes these clients slower.
#[test]
fn a_greeting_has_a_deadline_however_it_trickles_in() {
    let model = Model::small();
    let (server, address) = Process::server(&model, "--timeout 0.5");
    let [mut silent, mut dripping] = [(); 2].map(|()| TcpStream::connect(&address).unwrap());
    let drip = |byte: &u8| {
        thread::sleep(Duration::from_millis(250));
        dripping.write_all(&[*byte])
    };
    assert!(download(&model)[0].iter().try_for_each(drip).is_err());
    assert_eq!(silent.read(&mut [0]).unwrap(), 0);
    server.line_after("did not introduce itself within 0.5 s");
}

#[test]
fn a_client_knows_an_impostor() {
    let model = Model::small();
    let mut reply = download(&model)[1].clone();
    let fetch = |bytes: &[u8]| message(Client::fetch_plan(&impostor(bytes.to_vec()), &client(1)));
    mentions(&fetch(b"SSH-2.0\r\n"), &["not a UFO server"]);
    reply[24..32].fill(0xff);
    mentions(&fetch(&reply), &["above the limit"]);
}

#[test]
fn both_parties_name_both_versions() {
    let model = Model::small();
    let [mut greeting, mut reply] = download(&model);
    let (server, address) = Process::server(&model, "");
    greeting[8] = 1;
    let mut refusal = converse(TcpStream::connect(address).unwrap(), &greeting);
    server.line_after("protocol version 3, and the client version 1");
    // A client of version 1 reads the status and then the server's version here.
    assert_eq!((refusal[12], refusal[16]), (1, 3));
    (refusal[8], refusal[16], reply[8]) = (1, 1, 1);
    for old in [refusal, reply] {
        let error = message(model.connect(&impostor(old), &client(1)));
        mentions(&error, &["protocol version 1, and the client version 3", "upgrade"]);
    }
}

#[test]
fn mutated_handshakes_harm_neither_party() {
    let (model, mut rng) = (Model::small(), StdRng::seed_from_u64(2));
    let (server, address) = Process::server(&model, "");
    let [mut greeting, reply] = download(&model);
    greeting[64..96].copy_from_slice(&model.plan.id());
    let mut mutate = |original: &[u8]| {
        let mut bytes = original.to_vec();
        bytes[rng.random_range(0..original.len().min(128))] ^= 1 << rng.random_range(0..8);
        bytes.truncate(rng.random_range(1..8 * original.len()));
        bytes
    };
    let mut refused = 0;
    for _ in 0..150 {
        converse(TcpStream::connect(&address).unwrap(), &mutate(&greeting));
        match Client::fetch_plan(&impostor(mutate(&reply)), &client(1)) {
            Ok(plan) => assert!(plan == model.plan),
            Err(_) => refused += 1,
        }
    }
    succeeds(&model, &format!("--connect {address}"));
    assert!((50..150).contains(&refused) && !server.log().contains("panicked"));
}
