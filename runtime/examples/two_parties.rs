// Both parties in one process, with TLS and a token: `cargo run --example two_parties plan.bin`.

use anyhow::{Context, Result};
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use ufo_run::{
    Answer, Client, ClientOptions, ClientTls, Fingerprint, Identity, Plan, Server, ServerOptions, ServerTls,
    Token, Trust, Weights,
};

fn main() -> Result<()> {
    let plan: PathBuf = std::env::args_os().nth(1).context("usage: two_parties plan.bin")?.into();
    println!("{:?}", serve_and_query(&plan)?);
    Ok(())
}

pub fn serve_and_query(path: &Path) -> Result<Answer> {
    let plan = Plan::load(path)?;
    let weights = Weights::load(&path.with_extension("weights"), &plan)?;
    let (identity, token) = (Identity::load_or_create(&path.with_extension("key"))?, Token::random()?);
    let mut options = ServerOptions::default();
    options.tls = Some(ServerTls::new(identity.clone(), None)?);
    options.tokens = vec![token.clone()];
    let server = Server::new(plan, weights, options)?;

    let (listener, stop) = (TcpListener::bind("127.0.0.1:0")?, AtomicBool::new(false));
    let address = listener.local_addr()?.to_string();
    std::thread::scope(|scope| {
        scope.spawn(|| server.listen(listener, &stop, |event| eprintln!("{event}")));
        let answer = query(&address, identity.fingerprint(), token);
        stop.store(true, Ordering::Relaxed);
        answer
    })
}

/// The client needs only an address, a fingerprint and its token.
fn query(address: &str, fingerprint: Fingerprint, token: Token) -> Result<Answer> {
    let mut options = ClientOptions::default();
    options.tls = Some(ClientTls::new(Trust::Pinned(fingerprint), None)?);
    options.token = Some(token);
    let plan = Client::fetch_plan(address, &options)?;
    let elements = plan.input_shape().iter().product();

    let mut client = Client::connect(address, plan, &options)?;
    // Most of the work happens here, before the input is known.
    client.prepare()?;
    let input = vec![1.0; elements];
    Ok(client.infer(&[input])?.remove(0))
}
