//! A server for this process alone.

use crate::net::is_closed;
use crate::{ClientOptions, Event, Plan, Server, ServerOptions, Serving, Token, Weights};
use anyhow::{Context, Error, Result};
use std::net::TcpListener;
use std::sync::mpsc;
use std::time::Duration;
use ufo_io::memory;
use ufo_io::stderr::tell;
use ufo_ir::cost::Costs;

/// A server on a loopback port. Its token keeps other local users out.
pub struct Local {
    pub address: String,
    pub client_options: ClientOptions,
    failures: mpsc::Receiver<Error>,
    _serving: Serving,
}

impl Local {
    pub fn start(plan: Plan, weights: Weights, timeout: Option<Duration>) -> Result<Self> {
        // A party of this process can only be slow or suspended, never lost.
        let (timeout, token) = (timeout.unwrap_or(Duration::MAX), Token::random()?);
        let (mut options, mut client_options) = (ServerOptions::default(), ClientOptions::default());
        (options.timeout, options.tokens) = (timeout, vec![token.clone()]);
        (client_options.timeout, client_options.token, client_options.pauses) = (timeout, Some(token), false);
        // The estimate for one party is generous, but two take no less.
        let (bytes, remedy) =
            (Costs::of(&plan).memory_bytes(1), "use a larger machine, or one for each party");
        memory::ensure_room("running both parties", bytes, remedy)?;
        options.max_memory = Some(u64::MAX);
        let server = Server::new(plan, weights, options)?;
        let listener = TcpListener::bind("127.0.0.1:0").context("cannot listen on the loopback address")?;
        let (sender, failures) = mpsc::channel();
        let serving = server.spawn(listener, move |event| match event {
            Event::Failed { peer, error } if peer.token.is_some() => drop(sender.send(error)),
            Event::Overloaded(_) => tell(event),
            _ => (),
        })?;
        Ok(Self { address: serving.address().to_string(), client_options, failures, _serving: serving })
    }

    /// The server's own error, if the client's is only that the server went away.
    pub fn cause(&self, error: Error) -> Error {
        if is_closed(&error)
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
    use crate::Client;
    use ufo_ir::program::Program;

    fn start() -> (Local, Plan) {
        let text = "%0 = input : 1x1x1 [0,7] ring=4 scale=1\n%1 = reveal %0 : 1x1x1 [0,7] ring=4 scale=1";
        let plan = Plan::from(text.parse::<Program>().unwrap());
        (Local::start(plan.clone(), Weights::default(), None).unwrap(), plan)
    }

    #[test]
    fn a_stranger_neither_gets_the_local_server_nor_uses_it_up() {
        let (local, plan) = start();
        let refusal = Client::connect(&local.address, plan.clone(), &ClientOptions::default()).err().unwrap();
        assert!(format!("{refusal:#}").contains("token"));
        let mut client = Client::connect(&local.address, plan, &local.client_options).unwrap();
        assert_eq!(client.infer(&[vec![5.0]]).unwrap(), [crate::Answer::Outputs(vec![vec![5.0]])]);
    }

    #[test]
    fn the_local_servers_own_error_is_shown() {
        let (mut local, plan) = start();
        drop(Client::connect(&local.address, plan, &local.client_options).unwrap());
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let hangs_up = listener.local_addr().unwrap().to_string();
        std::thread::spawn(move || drop(listener.accept()));
        let closed = Client::fetch_plan(&hangs_up, &local.client_options).unwrap_err();
        // However long the server takes to fail, its error is then there at once.
        let (sender, failures) = mpsc::channel();
        sender.send(std::mem::replace(&mut local.failures, failures).recv().unwrap()).unwrap();
        let error = format!("{:#}", local.cause(closed));
        assert!(error.starts_with("the server failed") && error.contains("between phases"), "{error}");
    }
}
