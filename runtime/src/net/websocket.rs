//! The protocol's bytes in WebSocket's binary messages. Where one message ends and the next begins means nothing.

use super::stream::{Closed, Progress, Stream};
use anyhow::{Result, bail, ensure};
use std::io::{self, Read, Write};
use tungstenite::protocol::{Role, WebSocketConfig, WebSocketContext};
use tungstenite::{Bytes, Error, Message};
use ufo_io::ErrorKind::Mismatch;

/// What this side puts into one message. It takes four times as much.
const MESSAGE_BYTES: usize = 256 << 10;
/// The most that may arrive between two messages that hold anything. Pings and empty frames must not keep a thread busy.
const MAX_GAP_BYTES: usize = 16 * MESSAGE_BYTES;

pub struct WebSocket {
    context: WebSocketContext,
    /// Bytes whose message is not all on the socket yet. They do not count as written.
    framed: usize,
    unread: Bytes,
    gap: usize,
}

impl WebSocket {
    /// The server's end, after the upgrade.
    pub fn new() -> Self {
        let most = Some(4 * MESSAGE_BYTES);
        let config = WebSocketConfig::default().max_message_size(most).max_frame_size(most);
        let context = WebSocketContext::new(Role::Server, Some(config));
        Self { context, framed: 0, unread: Bytes::new(), gap: 0 }
    }

    /// Until it is reported written, `outgoing` must be offered again unchanged.
    pub fn attempt(&mut self, stream: &mut Stream, outgoing: &[u8], incoming: &mut [u8]) -> Result<Progress> {
        let (mut progress, mut io) = (Progress::default(), Io { stream, alive: false, gap: self.gap });
        if self.framed == 0 && !outgoing.is_empty() {
            self.framed = outgoing.len().min(MESSAGE_BYTES);
            let message = Message::Binary(Bytes::copy_from_slice(&outgoing[..self.framed]));
            unless_blocked(self.context.write(&mut io, message))?;
        }
        if self.framed > 0 && unless_blocked(self.context.flush(&mut io))?.is_some() {
            progress.written = std::mem::take(&mut self.framed);
        }
        // The peer may have closed after its last message, so no more is read than there is to give.
        if !incoming.is_empty() {
            self.receive(&mut io)?;
            progress.read = incoming.len().min(self.unread.len());
            incoming[..progress.read].copy_from_slice(&self.unread.split_to(progress.read));
        }
        self.gap = io.gap;
        Ok(Progress { alive: io.alive, ..progress })
    }

    /// Says goodbye, if the socket has room for that.
    pub fn close(&mut self, stream: &mut Stream) {
        self.context.close(&mut Io { stream, alive: false, gap: 0 }, None).ok();
    }

    fn receive(&mut self, io: &mut Io) -> Result<()> {
        while self.unread.is_empty() {
            match unless_blocked(self.context.read(io))? {
                None => break,
                Some(Message::Binary(bytes)) if !bytes.is_empty() => (self.unread, io.gap) = (bytes, 0),
                Some(Message::Close(_)) => return Err(Closed(None).into()),
                Some(Message::Text(_)) => {
                    bail!(Mismatch.says("the peer sent text, so it is not a UFO client"))
                }
                Some(_) => (),
            }
        }
        Ok(())
    }
}

fn unless_blocked<T>(result: Result<T, Error>) -> Result<Option<T>> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(Error::Io(error)) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
        Err(Error::Io(error)) => {
            Err(error.downcast().map_or_else(|error| Closed(Some(error)).into(), |Failed(own)| own))
        }
        Err(Error::ConnectionClosed | Error::AlreadyClosed) => Err(Closed(None).into()),
        Err(error) => bail!(Mismatch.says(format!("the peer does not keep to WebSocket's rules ({error})"))),
    }
}

/// A [`Stream`] as tungstenite wants it.
struct Io<'a> {
    stream: &'a mut Stream,
    alive: bool,
    gap: usize,
}

impl Io<'_> {
    fn attempt(&mut self, outgoing: &[u8], incoming: &mut [u8]) -> Result<Progress> {
        let progress = self.stream.attempt(outgoing, incoming)?;
        (self.alive, self.gap) = (self.alive || progress.alive, self.gap + progress.read);
        ensure!(self.gap <= MAX_GAP_BYTES, Mismatch.says("the peer sends too many empty frames"));
        Ok(progress)
    }
}

fn moved(count: Result<usize>) -> io::Result<usize> {
    match count {
        Ok(0) => Err(io::ErrorKind::WouldBlock.into()),
        count => count.map_err(|error| io::Error::other(Failed(error))),
    }
}

impl Read for Io<'_> {
    fn read(&mut self, incoming: &mut [u8]) -> io::Result<usize> {
        moved(self.attempt(&[], incoming).map(|progress| progress.read))
    }
}

impl Write for Io<'_> {
    fn write(&mut self, outgoing: &[u8]) -> io::Result<usize> {
        moved(self.attempt(outgoing, &mut []).map(|progress| progress.written))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Carries the stream's own error through tungstenite, with its kind.
#[derive(Debug)]
struct Failed(anyhow::Error);

impl std::fmt::Display for Failed {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for Failed {}
