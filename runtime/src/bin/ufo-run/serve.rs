//! The server, for the network or for this process alone.

use crate::arguments::Arguments;
use crate::{options, tell};
use anyhow::{Context, Error, Result, anyhow};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;
use std::io::ErrorKind;
use std::net::TcpListener;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, mpsc};
use std::time::Duration;
use ufo_run::{ClientOptions, Disconnected, Event, Plan, Server, ServerOptions, Token, Weights, address};

pub fn listen(arguments: &Arguments, address: &str) -> Result<()> {
    let (plan, weights) = load(arguments)?;
    let listener = bind(address).with_context(|| format!("cannot listen on {address}"))?;
    let address = listener.local_addr()?;
    let (options, identity) = options::server(arguments, address)?;
    let open_to_all = options.tokens.is_empty() && arguments.security.client_ca.is_none();
    let (server, stop) = (Server::new(plan, weights, options)?, stop_flag()?);
    if let Some(identity) = identity {
        tell(format_args!("TLS fingerprint {}", identity.fingerprint()));
    }
    if open_to_all && !address::is_loopback(&[address]) {
        tell("warning: anyone who reaches the port can query the model; see --token-file and --client-ca");
    }
    tell(format_args!("listening on {address}"));
    std::thread::Builder::new().spawn(return_memory)?;
    server.listen(listener, &stop, tell)
}

/// The allocator gives freed memory back only while it is in use, so an idle server keeps using it.
fn return_memory() {
    loop {
        std::thread::sleep(Duration::from_secs(1));
        drop(std::hint::black_box(Vec::<u8>::with_capacity(8 << 20)));
    }
}

/// The plan, and weights that [`Server::new`] has yet to prove.
pub fn load(arguments: &Arguments) -> Result<(Plan, Weights)> {
    ufo_ir::files::load_unproven_pair(options::plan_path(arguments)?, arguments.weights.as_deref())
}

/// A flag that the first SIGTERM or Ctrl-C sets; a second ends the program at once.
fn stop_flag() -> Result<Arc<AtomicBool>> {
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        flag::register_conditional_default(signal, Arc::clone(&stop))?;
        flag::register(signal, Arc::clone(&stop))?;
    }
    Ok(stop)
}

fn bind(address: &str) -> Result<TcpListener> {
    TcpListener::bind(&*address::resolve(address)?).map_err(|error| match error.kind() {
        ErrorKind::AddrInUse => {
            anyhow!("the port is taken; stop what uses it, or choose another (0 picks a free one)")
        }
        ErrorKind::AddrNotAvailable => {
            anyhow!("this machine has no such address; 0.0.0.0 stands for all that it has")
        }
        ErrorKind::PermissionDenied => anyhow!("permission is denied; ports from 1024 up need no privilege"),
        _ => error.into(),
    })
}

/// A server on a loopback port, until the process ends. Its token keeps other local users out.
pub struct Local {
    pub address: String,
    pub client_options: ClientOptions,
    failures: mpsc::Receiver<Error>,
}

impl Local {
    pub fn start(plan: Plan, weights: Weights, timeout: Option<Duration>) -> Result<Self> {
        // A party of this process can only be slow or suspended, never lost.
        let (timeout, token) = (timeout.unwrap_or(Duration::MAX), Token::random()?);
        let (mut options, mut client_options) = (ServerOptions::default(), ClientOptions::default());
        (options.timeout, options.tokens) = (timeout, vec![token.clone()]);
        (client_options.timeout, client_options.token, client_options.pauses) = (timeout, Some(token), false);
        let server = Server::new(plan, weights, options)?;
        let listener = TcpListener::bind("127.0.0.1:0").context("cannot listen on the loopback address")?;
        let (address, (sender, failures)) = (listener.local_addr()?.to_string(), mpsc::channel());
        std::thread::Builder::new().spawn(move || {
            let fail = |error| drop(sender.send(error));
            let report = |event| match event {
                Event::Failed { peer, error } if peer.token.is_some() => fail(error),
                Event::Overloaded(_) => tell(event),
                _ => (),
            };
            server.listen(listener, &AtomicBool::new(false), report).unwrap_or_else(fail);
        })?;
        Ok(Self { address, client_options, failures })
    }

    /// The server's own error, if the client's is only that the server went away.
    pub fn cause(&self, error: Error) -> Error {
        if error.is::<Disconnected>()
            && let Ok(cause) = self.failures.recv_timeout(Duration::from_secs(2))
        {
            return cause.context("the server failed");
        }
        error
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use ufo_ir::program::Program;
    use ufo_run::Client;

    fn start(timeout: Option<Duration>) -> (Local, Plan) {
        let text = "%0 = input : 1x1x1 [0,7] ring=4 scale=1\n%1 = reveal %0 : 1x1x1 [0,7] ring=4 scale=1";
        let plan = Plan::from(text.parse::<Program>().unwrap());
        (Local::start(plan.clone(), Weights::default(), timeout).unwrap(), plan)
    }

    #[test]
    fn a_stranger_neither_gets_the_local_server_nor_uses_it_up() {
        let (local, plan) = start(None);
        let refusal = Client::connect(&local.address, plan.clone(), &ClientOptions::default()).err().unwrap();
        assert!(format!("{refusal:#}").contains("token"));
        let mut client = Client::connect(&local.address, plan, &local.client_options).unwrap();
        assert_eq!(client.infer(&[vec![5.0]]).unwrap(), [ufo_run::Answer::Outputs(vec![vec![5.0]])]);
    }

    #[test]
    fn the_local_servers_own_error_is_shown() {
        let (local, plan) = start(Some(Duration::from_secs(1)));
        let mut client = Client::connect(&local.address, plan, &local.client_options).unwrap();
        std::thread::sleep(Duration::from_secs(2));
        let error = format!("{:#}", local.cause(client.prepare().unwrap_err()));
        assert!(error.starts_with("the server failed") && error.contains("silent for 1 s"), "{error}");
    }
}
