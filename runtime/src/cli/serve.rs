//! The server, for the network or for this process alone.

use super::arguments::Arguments;
use super::log::Log;
use super::options;
use crate::net::{address, is_closed};
use crate::{ClientOptions, Event, Fingerprint, Note, Plan, Server, ServerOptions, Serving, Token, Weights};
use anyhow::{Context, Error, Result, anyhow};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;
use std::ffi::OsString;
use std::io::ErrorKind;
use std::net::TcpListener;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, mpsc};
use std::time::Duration;
use ufo_io::stderr::tell;
use ufo_io::{OrKind, memory};
use ufo_ir::cost::Costs;

/// A server with its port, as flags ask for it.
pub struct Opened {
    pub server: Server,
    pub listener: TcpListener,
    pub fingerprint: Option<Fingerprint>,
    pub warning: Option<Note>,
}

impl Opened {
    /// For the plan at `path`, from flags that are each spelled `--name=value`.
    pub fn from_file(path: PathBuf, flags: Vec<OsString>, secrets: Vec<String>) -> Result<Self> {
        let arguments = Arguments { plan: Some(path), ..Arguments::embedded(&["plan.bin"], flags)? };
        Self::new(&arguments, load(&arguments)?, secrets)
    }

    /// As [`Self::from_file`], for a model in memory. Unless flags name a TLS key, it gets a new one.
    pub fn from_memory(model: (Plan, Weights), flags: Vec<OsString>, secrets: Vec<String>) -> Result<Self> {
        Self::new(&Arguments { plan: None, ..Arguments::embedded(&["plan.bin"], flags)? }, model, secrets)
    }

    fn new(arguments: &Arguments, (plan, weights): (Plan, Weights), secrets: Vec<String>) -> Result<Self> {
        let address = arguments.listen.as_deref().context("an address to listen on is needed")?;
        let listener = bind(address).with_context(|| format!("cannot listen on {address}"))?;
        let address = listener.local_addr()?;
        let (options, identity) =
            options::server(arguments, address, secrets).or_kind(ufo_io::ErrorKind::Input)?;
        let open_to_all = options.tokens.is_empty() && arguments.security.client_ca.is_none();
        Ok(Self {
            server: Server::new(plan, weights, options)?,
            listener,
            fingerprint: identity.map(|identity| identity.fingerprint()),
            warning: (open_to_all && !address::is_loopback(&[address])).then(|| {
                Note::warning(
                    "anyone who reaches the port can query the model; see --token-file and --client-ca",
                )
            }),
        })
    }
}

pub fn listen(arguments: &Arguments) -> Result<()> {
    let Opened { server, listener, fingerprint, warning } =
        Opened::new(arguments, load(arguments)?, Vec::new())?;
    let stop = stop_flag()?;
    Log::during(|log| {
        fingerprint.iter().for_each(|fingerprint| log.add(format_args!("TLS fingerprint {fingerprint}")));
        warning.into_iter().for_each(|warning| log.add(warning));
        log.add(format_args!("listening on {}", listener.local_addr()?));
        server.memory_note().into_iter().for_each(|note| log.add(Note::info(note)));
        server.listen(listener, &stop, |event| log.add(event))
    })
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
