//! The server, as flags ask for it.

use super::arguments::Arguments;
use super::log::{Log, Record};
use super::options;
use super::reload::Reloader;
use crate::net::address;
use crate::session::DEFAULT_NAME;
use crate::{Model, Note, Plan, Server, Weights};
use anyhow::{Context, Result, anyhow};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;
use std::ffi::OsString;
use std::io::ErrorKind;
use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;
use ufo_io::OrKind;

/// How often the server looks whether SIGHUP has come.
const SIGNAL_POLL: Duration = Duration::from_millis(20);

/// A server with its ports.
pub struct Opened {
    pub server: Server,
    pub listener: TcpListener,
    pub metrics_address: Option<SocketAddr>,
    pub reloader: Reloader,
    pub warnings: Vec<Note>,
}

impl Opened {
    /// For the plan at `path`, or a folder of them, from flags that are each spelled `--name=value`.
    pub fn from_file(path: PathBuf, flags: Vec<OsString>, secrets: Vec<String>) -> Result<Self> {
        let mut arguments = Arguments::embedded(&["plan.bin"], flags)?;
        (arguments.plan, arguments.service.models) =
            if path.is_dir() { (None, Some(path)) } else { (Some(path), None) };
        Self::new(arguments, None, secrets)
    }

    /// As [`Self::from_file`], for a model in memory. Unless flags name a TLS key, it gets a new one.
    pub fn from_memory(
        (plan, weights): (Plan, Weights),
        flags: Vec<OsString>,
        secrets: Vec<String>,
    ) -> Result<Self> {
        let arguments = Arguments { plan: None, ..Arguments::embedded(&["plan.bin"], flags)? };
        Self::new(arguments, Some(Model::new(DEFAULT_NAME, plan, weights)?), secrets)
    }

    fn new(arguments: Arguments, in_memory: Option<Model>, secrets: Vec<String>) -> Result<Self> {
        let mut reloader = Reloader::new(arguments);
        let models = Vec::from_iter(reloader.first_models()?.into_iter().chain(in_memory));
        let arguments = &reloader.arguments;
        let listener = bind(arguments.listen.as_deref().context("an address to listen on is needed")?)?;
        let (address, monitor) =
            (listener.local_addr()?, arguments.service.metrics.as_deref().map(bind).transpose()?);
        let (options, identity) =
            options::server(arguments, address, secrets).or_kind(ufo_io::ErrorKind::Input)?;
        let mut warnings = Vec::from_iter(options.quota_store.as_ref().and_then(|store| store.warning()));
        if options.tokens.is_empty()
            && arguments.security.client_ca.is_none()
            && !address::is_loopback(&[address])
        {
            warnings.push(Note::warning(
                "anyone who reaches the port can query the model; see --token-file and --client-ca",
            ));
        }
        reloader.fingerprint = identity.map(|identity| identity.fingerprint());
        let metrics_address = monitor.as_ref().map(TcpListener::local_addr).transpose()?;
        let server =
            monitor.into_iter().fold(Server::with_models(models, options)?, Server::with_metrics_port);
        Ok(Self { server, listener, metrics_address, reloader, warnings })
    }
}

pub fn listen(arguments: Arguments) -> Result<()> {
    // Before the models are read, since the signal would otherwise end the program.
    let must_reload = reload_flag()?;
    let (format, has_folder, has_page) = (
        arguments.service.log.unwrap_or_default(),
        arguments.service.models.is_some(),
        arguments.service.web.is_some(),
    );
    let Opened { server, listener, metrics_address, mut reloader, warnings } =
        Opened::new(arguments, None, Vec::new())?;
    let (stop, address) = (stop_flag()?, listener.local_addr()?);
    Log::during(format, |log| {
        let say = |event, message| log.add(Record::plain(event, message));
        let scheme = if reloader.fingerprint.is_some() { "https" } else { "http" };
        reloader
            .fingerprint
            .iter()
            .for_each(|fingerprint| say("tls", format!("TLS fingerprint {fingerprint}")));
        warnings.iter().for_each(|warning| log.add(Record::of_note("start", warning)));
        has_folder.then(|| say("models", format!("models: {}", server.models().join(", "))));
        metrics_address
            .iter()
            .for_each(|address| say("metrics", format!("metrics on http://{address}/metrics")));
        has_page.then(|| say("page", format!("the page is at {scheme}://{address}/")));
        say("listening", format!("listening on {address}"));
        server
            .memory_note()
            .into_iter()
            .for_each(|note| log.add(Record::of_note("start", &Note::info(note))));
        thread::scope(|scope| {
            let serve = || server.listen(listener, &stop, |event| log.add(Record::of_event(&event)));
            let serving =
                thread::Builder::new().spawn_scoped(scope, serve).context("cannot start a thread")?;
            while !serving.is_finished() {
                if must_reload.swap(false, Ordering::Relaxed) {
                    reloader.reload(&server).iter().for_each(|note| log.add(Record::of_note("reload", note)));
                    say("reloaded", "reloaded".into());
                }
                thread::sleep(SIGNAL_POLL);
            }
            serving.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    })
}

/// A flag that SIGHUP sets, where there is such a signal.
fn reload_flag() -> Result<Arc<AtomicBool>> {
    let must_reload = Arc::new(AtomicBool::new(false));
    #[cfg(unix)]
    flag::register(signal_hook::consts::SIGHUP, Arc::clone(&must_reload))?;
    Ok(must_reload)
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
    let explain = |error: std::io::Error| match error.kind() {
        ErrorKind::AddrInUse => {
            anyhow!("the port is taken; stop what uses it, or choose another (0 picks a free one)")
        }
        ErrorKind::AddrNotAvailable => {
            anyhow!("this machine has no such address; 0.0.0.0 stands for all that it has")
        }
        ErrorKind::PermissionDenied => anyhow!("permission is denied; ports from 1024 up need no privilege"),
        _ => error.into(),
    };
    let bound =
        address::resolve(address).and_then(|addresses| TcpListener::bind(&*addresses).map_err(explain));
    bound.with_context(|| format!("cannot listen on {address}"))
}
