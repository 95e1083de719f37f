//! Arbitrary bytes from the peer, over a loopback socket. The first byte picks who hears the rest.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::LazyLock;
use std::thread;
use ufo_ir::program::Program;
use ufo_ir::{Plan, Weights};
use ufo_run::{
    Client, ClientOptions, ClientTls, Connection, Identity, Server, ServerOptions, ServerTls, Site, Token,
    Trust,
};

const PLAIN_SERVER: u8 = 0;
const TOKEN_SERVER: u8 = 1;
const TLS_SERVER: u8 = 2;
pub const WEB_SERVER: u8 = 3;
const DOWNLOADER: u8 = 4;
const LISTER: u8 = 5;
pub const CLIENT: u8 = 6;
const TLS_CLIENT: u8 = 7;
const STAYING_CLIENT: u8 = 8;

/// It draws no OTs, so that arbitrary bytes get past set-up to the steps that follow.
static PLAN: LazyLock<Plan> = LazyLock::new(|| {
    let text = "%0 = input : 2x1x1 [0,7] ring=4 scale=1\n%1 = reveal %0 : 2x1x1 [0,7] ring=4 scale=1";
    text.parse::<Program>().unwrap().into()
});
static IDENTITY: LazyLock<Identity> =
    LazyLock::new(|| Identity::load_or_create("corpus/server.key".as_ref()).unwrap());
static LISTENER: LazyLock<TcpListener> = LazyLock::new(|| TcpListener::bind("127.0.0.1:0").unwrap());

pub fn run(bytes: &[u8]) {
    if let Some((party, bytes)) = bytes.split_first() {
        tell(party % (STAYING_CLIENT + 1), bytes);
    }
}

/// What each party hears from a real peer, found by letting them answer each other.
pub fn originals() -> impl Iterator<Item = Vec<u8>> {
    let conversations = [
        (CLIENT, PLAIN_SERVER),
        (CLIENT, TOKEN_SERVER),
        (STAYING_CLIENT, TOKEN_SERVER),
        (DOWNLOADER, PLAIN_SERVER),
        (LISTER, PLAIN_SERVER),
        (TLS_CLIENT, TLS_SERVER),
    ];
    conversations.into_iter().flat_map(|(client, server)| {
        let (mut question, mut answer) = (Vec::new(), Vec::new());
        for _ in 0..if server == TLS_SERVER { 1 } else { 4 } {
            question = tell(client, &answer);
            answer = tell(server, &question);
        }
        [[&[server], &question[..]].concat(), [&[client], &answer[..]].concat()]
    })
}

/// Sends `bytes` to a party, and returns its response. The side that was accepted closes first,
/// so that closed connections linger on one port and do not use up all the others.
pub fn tell(party: u8, bytes: &[u8]) -> Vec<u8> {
    tell_in_parts(party, &[bytes])
}

/// As [`tell`], and waits for a response to begin before each further part.
pub fn tell_in_parts(party: u8, parts: &[&[u8]]) -> Vec<u8> {
    let address = LISTENER.local_addr().unwrap();
    thread::scope(|scope| {
        scope.spawn(|| match party {
            ..DOWNLOADER => drop(server(party).serve(TcpStream::connect(address).unwrap())),
            _ => query(party, &address.to_string()),
        });
        let (mut socket, mut response) = (LISTENER.accept().unwrap().0, Vec::new());
        let mut talk = || -> io::Result<usize> {
            socket.write_all(parts[0])?;
            parts[1..]
                .iter()
                .try_for_each(|part| socket.peek(&mut [0]).and_then(|_| socket.write_all(part)))?;
            socket.shutdown(Shutdown::Write)?;
            socket.read_to_end(&mut response)
        };
        talk().ok();
        response
    })
}

fn server(party: u8) -> Server {
    let mut options = ServerOptions::default();
    options.tokens.extend((party == TOKEN_SERVER).then(token));
    options.max_queries = (party == TOKEN_SERVER).then_some(3);
    options.tls = (party == TLS_SERVER).then(|| ServerTls::new(IDENTITY.clone(), None).unwrap());
    if party == WEB_SERVER {
        options.web.site = Site::open(&crate::in_project("docs")).ok();
        options.web.allowed_origins.extend("https://app.example".parse());
    }
    Server::new(PLAN.clone(), Weights::default(), options).unwrap()
}

fn query(party: u8, address: &str) {
    let mut options = ClientOptions::default();
    options.token = Some(token());
    options.tls =
        (party == TLS_CLIENT).then(|| ClientTls::new(Trust::Pinned(IDENTITY.fingerprint()), None).unwrap());
    if party == LISTER {
        Client::list_models(address, &options).ok();
    } else if party == DOWNLOADER {
        Client::fetch_plan(address, &options).ok();
    } else if party == STAYING_CLIENT {
        // A call would connect again, so this one only prepares.
        Connection::open(address, PLAN.clone(), &options, 2).map(Connection::close).ok();
    } else if let Ok(mut client) = Client::connect(address, PLAN.clone(), &options) {
        client.infer(&[vec![1.0, 2.0]]).ok();
    }
}

fn token() -> Token {
    Token::new("a token for fuzzing").unwrap()
}
