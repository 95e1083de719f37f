//! As much of HTTP/1.1 as one request on a connection needs.

use super::socket::Socket;
use anyhow::{Context, Result, ensure};
use std::io::Read;
use tungstenite::handshake::derive_accept_key;
use ufo_io::ErrorKind::Mismatch;

/// Browsers send all of a site's cookies along.
const MAX_HEAD_BYTES: usize = 32 << 10;
const MAX_HEADERS: usize = 100;
pub const TEXT: &str = "text/plain; charset=utf-8";

/// Whether a connection that starts with this byte may hold a GET or a HEAD.
pub fn may_start_with(byte: u8) -> bool {
    matches!(byte, b'G' | b'H')
}

pub struct Request {
    /// Without its query, and still percent-encoded.
    pub path: String,
    wants_body: bool,
    headers: Vec<(String, String)>,
}

impl Request {
    /// Takes a GET or a HEAD.
    pub fn receive(socket: &mut Socket) -> Result<Self> {
        let (mut head, mut filled) = (vec![0; MAX_HEAD_BYTES], 0);
        loop {
            ensure!(filled < head.len(), Mismatch.says("the peer's HTTP request is too long"));
            filled += socket.step(&[], &mut head[filled..])?.1;
            if let Some(request) = Self::parse(&head[..filled])? {
                return Ok(request);
            }
        }
    }

    /// `None` while more is to come.
    pub fn parse(head: &[u8]) -> Result<Option<Self>> {
        const STRANGER: &str = "the peer is not a UFO client";
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        if request.parse(head).ok().context(Mismatch.says(STRANGER))?.is_partial() {
            return Ok(None);
        }
        ensure!(matches!(request.method, Some("GET" | "HEAD")), Mismatch.says(STRANGER));
        let header = |header: &httparse::Header| {
            (header.name.to_ascii_lowercase(), String::from_utf8_lossy(header.value).trim().into())
        };
        Ok(Some(Self {
            path: request.path.unwrap_or_default().split('?').next().unwrap_or_default().into(),
            wants_body: request.method == Some("GET"),
            headers: request.headers.iter().map(header).collect(),
        }))
    }

    /// `name` is in lower case. The values of a header that is repeated are joined, as HTTP has it.
    pub fn header(&self, name: &str) -> Option<String> {
        let values = self.headers.iter().filter(|(known, _)| known == name).map(|(_, value)| value.clone());
        values.reduce(|all, next| format!("{all}, {next}"))
    }

    pub fn wants_websocket(&self) -> bool {
        self.header("upgrade").is_some_and(|protocol| protocol.eq_ignore_ascii_case("websocket"))
    }

    pub fn upgrade(&self, socket: &mut Socket) -> Result<()> {
        let is_known = self.header("sec-websocket-version").is_some_and(|version| version == "13");
        let Some(key) = self.header("sec-websocket-key").filter(|_| is_known) else {
            return Err(self.refuse(
                socket,
                "400 Bad Request",
                "only version 13 of WebSocket is spoken here",
            ));
        };
        let head = format!(
            "HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\
             Sec-WebSocket-Accept: {}\r\n\r\n",
            derive_accept_key(key.as_bytes())
        );
        send(socket, head.as_bytes()).map(|()| socket.upgrade())
    }

    pub fn answer(&self, socket: &mut Socket, status: &str, media_type: &str, text: &str) -> Result<()> {
        self.stream(socket, status, media_type, text.as_bytes(), text.len() as u64)
    }

    /// Tells the peer the `reason`, which also becomes the error.
    pub fn refuse(&self, socket: &mut Socket, status: &str, reason: &str) -> anyhow::Error {
        self.answer(socket, status, TEXT, &format!("{reason}\n")).ok();
        ufo_io::ErrorKind::Denied.says(format!("refused: {reason}")).into()
    }

    /// Answers with the first `length` bytes of `body`.
    pub fn stream(
        &self,
        socket: &mut Socket,
        status: &str,
        media_type: &str,
        body: impl Read,
        length: u64,
    ) -> Result<()> {
        let head = format!(
            "HTTP/1.1 {status}\r\nContent-Type: {media_type}\r\nContent-Length: {length}\r\nConnection: close\r\n\
             Cache-Control: no-cache\r\nX-Content-Type-Options: nosniff\r\n\r\n"
        );
        send(socket, head.as_bytes())?;
        let (mut body, mut piece) = (body.take(if self.wants_body { length } else { 0 }), vec![0; 64 << 10]);
        while let count @ 1.. = body.read(&mut piece)? {
            send(socket, &piece[..count])?;
        }
        Ok(())
    }
}

fn send(socket: &mut Socket, mut bytes: &[u8]) -> Result<()> {
    while !bytes.is_empty() {
        bytes = &bytes[socket.step(bytes, &mut [])?.0..];
    }
    Ok(())
}
