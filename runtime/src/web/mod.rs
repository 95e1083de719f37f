//! What a server does for browsers: it opens WebSocket connections for pages that may have one, and serves a page.

mod files;
mod origin;

pub use files::Site;
pub use origin::{Origin, cannot_be_rebound};

use crate::net::Socket;
use crate::net::http::Request;
use anyhow::{Result, bail};
use std::time::Duration;
use ufo_io::ErrorKind;

/// For one file of the page, however slowly it is read.
const DOWNLOAD_DEADLINE: Duration = Duration::from_secs(300);

/// A server's settings for browsers.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct WebOptions {
    /// Static files to serve on the server's port.
    pub site: Option<Site>,
    /// Other sites whose pages may connect.
    pub allowed_origins: Vec<Origin>,
    /// The server's own name, if it listens on one.
    pub(crate) host: Option<String>,
}

/// How a connection is protected.
#[derive(Clone, Copy, PartialEq)]
pub enum Protection {
    Tls,
    /// The server requires TLS, and the peer does not speak it.
    Lacking,
    Plain,
}

impl WebOptions {
    /// Answers one request. Says whether the connection goes on, as a WebSocket.
    pub(crate) fn answer(&self, socket: &mut Socket, protection: Protection) -> Result<bool> {
        let request = Request::receive(socket)?;
        if !request.wants_websocket() && self.site.is_none() {
            let text =
                "This is a UFO server. Reach it with ufo-run --connect, or start it with --web for a page.\n";
            request.answer(socket, "400 Bad Request", crate::net::http::TEXT, text).ok();
            bail!(ErrorKind::Mismatch.says("the peer is not a UFO client"));
        }
        if protection == Protection::Lacking {
            return Err(request.refuse(
                socket,
                "400 Bad Request",
                "the server requires TLS; use https:// or wss://",
            ));
        }
        if let Err(reason) = origin::check(&request, self.names(), protection == Protection::Tls) {
            return Err(request.refuse(socket, "403 Forbidden", &reason));
        }
        match &self.site {
            Some(site) if !request.wants_websocket() => {
                socket.set_deadline(Some(DOWNLOAD_DEADLINE));
                site.serve(&request, socket).map(|()| false)
            }
            _ => request.upgrade(socket).map(|()| true),
        }
    }

    fn names(&self) -> (&[Origin], Option<&str>) {
        (&self.allowed_origins, self.host.as_deref())
    }
}
