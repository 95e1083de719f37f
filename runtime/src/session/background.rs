//! A server on a thread of its own.

use super::{Event, Server};
use anyhow::{Context, Result};
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};

/// A server that is running. Dropping it tells the server to stop.
pub struct Serving {
    server: Arc<Server>,
    address: SocketAddr,
    stop: Stop,
    thread: JoinHandle<Result<()>>,
}

struct Stop(Arc<AtomicBool>);

impl Drop for Stop {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

impl Server {
    /// As [`Self::listen`], in the background.
    pub fn spawn(
        self,
        listener: TcpListener,
        report: impl Fn(Event) + Send + Sync + 'static,
    ) -> Result<Serving> {
        let (address, flag) = (listener.local_addr()?, Arc::<AtomicBool>::default());
        self.options.check_protection(address)?;
        let (stop, server) = (Stop(Arc::clone(&flag)), Arc::new(self));
        let listening = Arc::clone(&server);
        let thread = thread::Builder::new().spawn(move || listening.listen(listener, &flag, report))?;
        Ok(Serving { server, address, stop, thread })
    }
}

impl Serving {
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// To change its models or tokens while it runs.
    pub fn server(&self) -> &Arc<Server> {
        &self.server
    }

    /// Closes the port, and waits for the running connections to finish.
    pub fn stop(self) -> Result<()> {
        drop(self.stop);
        self.thread.join().ok().context("the server hit a bug in UFO; please report it")?
    }
}
