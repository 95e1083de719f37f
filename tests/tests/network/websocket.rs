//! The server's port as browsers see it. `web/tests/` has the real ones.

use crate::mentions;
use crate::model::{Model, client};
use crate::monitoring::get;
use crate::process::{Process, fails};
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;
use tungstenite::{Error, Message};
use ufo_run::Client;

const UPGRADE: &str = "Upgrade: websocket\nConnection: Upgrade\nSec-WebSocket-Version: 13\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==";

/// An address whose one connection goes on to `server` as a WebSocket, in messages of at most `piece` bytes.
fn tunnel(server: &str, piece: usize) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, server) = (listener.local_addr().unwrap().to_string(), server.to_owned());
    std::thread::spawn(move || -> anyhow::Result<()> {
        let (mut near, mut buffer) = (listener.accept()?.0, vec![0; piece]);
        let (mut far, _) = tungstenite::client(format!("ws://{server}/"), TcpStream::connect(&server)?)?;
        for socket in [&near, far.get_ref()] {
            socket.set_read_timeout(Some(Duration::from_millis(1)))?;
        }
        loop {
            while let Ok(count) = near.read(&mut buffer) {
                anyhow::ensure!(count > 0, "the client has left");
                far.send(Message::binary(buffer[..count].to_vec()))?;
            }
            match far.read() {
                Ok(message) => near.write_all(&message.into_data())?,
                Err(Error::Io(error)) if error.kind() == std::io::ErrorKind::WouldBlock => (),
                Err(error) => return Err(error.into()),
            }
        }
    });
    address
}

#[test]
fn the_protocol_runs_in_messages_of_any_size_under_the_same_quota() {
    let model = Model::large();
    let (_server, address) = Process::server(&model, "--max-queries 2");
    for piece in [999, 1 << 20] {
        let client = model.visit(&tunnel(&address, piece), &client(1)).unwrap();
        assert_eq!(client.stats().bytes, model.predicted(1));
    }
    mentions(&crate::message(model.visit(&tunnel(&address, 999), &client(1))), &["0 queries left"]);
}

#[test]
fn other_sites_and_rebound_names_are_refused_and_no_url_is_logged() {
    let model = Model::small();
    let (server, address) = Process::server(&model, "--allow-origin https://app.example");
    let upgrade = |headers: &str| get(&address, "/?token=hush-hush", &format!("{UPGRADE}\n{headers}"));
    for allowed in [format!("Origin: http://{address}"), "Origin: https://app.example".into()] {
        mentions(&upgrade(&format!("Host: {address}\n{allowed}")), &["101 Switching"]);
    }
    mentions(
        &upgrade(&format!("Host: {address}\nOrigin: https://other.example")),
        &["403", "--allow-origin"],
    );
    mentions(&upgrade("Host: other.example\nOrigin: http://other.example"), &["403"]);
    server.line_after("does not know \"other.example\"");
    assert!(!server.log().contains("hush"));
}

#[test]
fn a_page_is_served_from_its_folder_alone() {
    let model = Model::small();
    std::fs::create_dir(model.path("page")).unwrap();
    model.write("page/index.html", "<p>a page");
    let (_server, address) = Process::server(&model, "--web page");
    mentions(&get(&address, "/", "Host: localhost"), &["200 OK", "text/html", "<p>a page"]);
    mentions(&get(&address, "/../plan.bin", "Host: localhost"), &["404"]);
    mentions(&get(&address, "/", "Host: rebound.example"), &["403"]);
    fails(&model, "plan.bin --listen 127.0.0.1:0 --web .", &["plan.bin lies in the folder of --web"]);
    fails(
        &model,
        "plan.bin --listen 127.0.0.1:0 --web page --key page/new.key",
        &["new.key lies in the folder of --web"],
    );
}

#[test]
fn empty_frames_and_huge_messages_end_the_connection() {
    let model = Model::small();
    let (server, address) = Process::server(&model, "");
    let connect =
        || tungstenite::client(format!("ws://{address}/"), TcpStream::connect(&address).unwrap()).unwrap().0;
    let [begun, continued] = [2, 0].map(|kind| [kind, 0x80, 0, 0, 0, 0]);
    connect().get_mut().write_all(&[&begun[..], &continued.repeat(1 << 20)].concat()).ok();
    server.line_after("too many empty frames");
    connect().send(Message::binary(vec![0; 2 << 20])).ok();
    server.line_after("Message too long");
}

#[test]
fn a_websocket_takes_a_slot_and_loses_it_by_silence() {
    let model = Model::small();
    let (_server, address) = Process::server(&model, "--max-clients 1 --idle-timeout 2");
    let mut idle = Client::connect(&tunnel(&address, 999), model.plan.clone(), &client(1)).unwrap();
    mentions(&crate::message(model.visit(&tunnel(&address, 999), &client(1))), &["busy"]);
    crate::eventually("the slot is free", || model.visit(&tunnel(&address, 999), &client(1)).is_ok());
    assert!(idle.infer(&model.inputs(1, 0)).is_err());

    // One that never greets gets no further than any other stranger.
    let (_server, address) = Process::server(&model, "--timeout 0.2");
    let mut silent =
        tungstenite::client(format!("ws://{address}/"), TcpStream::connect(&address).unwrap()).unwrap().0;
    while silent.read().is_ok() {}
}
