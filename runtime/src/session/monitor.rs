//! The port for an operator's tools: metrics, health and usage, in plain HTTP.

use super::TICK;
use super::acceptor::Acceptor;
use super::server::Server;
use crate::net::http::{Request, TEXT};
use crate::net::{Socket, address};
use crate::web::cannot_be_rebound;
use anyhow::Result;
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

const DEADLINE: Duration = Duration::from_secs(5);
/// Further ones wait in the system's queue.
const MAX_REQUESTS: usize = 32;
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

impl Server {
    /// It goes on while the server drains, since that is when health matters.
    pub(super) fn answer_monitors(
        &self,
        mut port: Acceptor,
        is_draining: &AtomicBool,
        has_ended: &AtomicBool,
    ) {
        thread::scope(|scope| {
            let mut requests: Vec<thread::ScopedJoinHandle<_>> = Vec::new();
            while !has_ended.load(Ordering::Relaxed) {
                requests.retain(|request| !request.is_finished());
                match (requests.len() < MAX_REQUESTS).then(|| port.accept()) {
                    Some(Ok(Some((socket, _)))) => {
                        let answer = || self.answer_monitor(socket, is_draining).ok();
                        requests.extend(thread::Builder::new().spawn_scoped(scope, answer));
                    }
                    Some(Ok(None)) => (),
                    Some(Err(_)) | None => thread::sleep(TICK),
                }
            }
        });
    }

    fn answer_monitor(&self, socket: TcpStream, is_draining: &AtomicBool) -> Result<()> {
        let is_on_loopback = address::is_loopback(&[socket.local_addr()?]);
        let socket = &mut Socket::new(socket, DEADLINE)?;
        socket.set_deadline(Some(DEADLINE));
        let request = Request::receive(socket)?;
        // A page whose site points its name at this machine must not read it.
        if is_on_loopback && !request.header("host").is_none_or(|host| cannot_be_rebound(&host)) {
            return Err(request.refuse(
                socket,
                "403 Forbidden",
                "on loopback, ask for localhost or an IP address",
            ));
        }
        let (status, media_type, text) = match &*request.path {
            "/metrics" => ("200 OK", OPEN_METRICS, self.metrics()),
            "/healthz" if is_draining.load(Ordering::Relaxed) => {
                ("503 Service Unavailable", TEXT, "draining\n".into())
            }
            "/healthz" => ("200 OK", TEXT, "ok\n".into()),
            "/usage" => match self.usage() {
                Ok(usage) => ("200 OK", "application/json", serde_json::to_string(&usage)?),
                Err(error) => ("503 Service Unavailable", TEXT, format!("{error:#}\n")),
            },
            _ => ("404 Not Found", TEXT, "This port has /metrics, /healthz and /usage.\n".into()),
        };
        request.answer(socket, status, media_type, &text)
    }
}
