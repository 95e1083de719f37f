//! Reads and writes that never block, straight on the socket or through TLS.

use super::tls;
use anyhow::Result;
use mio::net::TcpStream;
use rustls::Connection;
use std::fmt;
use std::io::{self, ErrorKind, Read, Write};

/// rustls would read 4 KB a system call.
const READ_AHEAD_BYTES: usize = 128 << 10;

/// The error of a connection that the peer or the network ended.
#[derive(Debug)]
pub struct Closed(pub Option<io::Error>);

impl fmt::Display for Closed {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match &self.0 {
            Some(error) => write!(f, "the peer closed the connection, or it was cut: {error}"),
            None => f.write_str("the peer closed the connection"),
        }
    }
}

impl From<Closed> for anyhow::Error {
    fn from(closed: Closed) -> Self {
        ufo_io::ErrorKind::Disconnected.mark(Self::msg(closed))
    }
}

/// Whether the connection ended, as opposed to falling silent or failing otherwise.
pub fn is_closed(error: &anyhow::Error) -> bool {
    ufo_io::Failure::original::<Closed>(error).is_some()
}

/// What one attempt achieved.
#[derive(Default)]
pub struct Progress {
    pub written: usize,
    pub read: usize,
    /// Whether the socket took or gave anything, if only part of a TLS record.
    pub alive: bool,
}

/// A socket, with TLS once that has been agreed on.
pub struct Stream {
    pub socket: TcpStream,
    pub tls: Option<Box<Encrypted>>,
}

impl Stream {
    pub fn attempt(&mut self, outgoing: &[u8], incoming: &mut [u8]) -> Result<Progress> {
        match &mut self.tls {
            Some(tls) => tls.attempt(&mut self.socket, outgoing, incoming),
            None => plain(&mut self.socket, outgoing, incoming),
        }
    }
}

pub fn plain(socket: &mut TcpStream, outgoing: &[u8], incoming: &mut [u8]) -> Result<Progress> {
    let written = if outgoing.is_empty() { 0 } else { moved(socket.write(outgoing))? };
    let read = if incoming.is_empty() { 0 } else { moved(socket.read(incoming))? };
    Ok(Progress { written, read, alive: written + read > 0 })
}

pub struct Encrypted {
    pub connection: Connection,
    /// Plaintext whose records are not all on the socket yet. It does not count as written, so no
    /// message stays behind while its sender computes.
    sealed: usize,
    arrived: Box<[u8]>,
    unread: std::ops::Range<usize>,
}

impl Encrypted {
    pub fn new(connection: Connection) -> Self {
        Self { connection, sealed: 0, arrived: vec![0; READ_AHEAD_BYTES].into(), unread: 0..0 }
    }

    /// Until it is reported written, `outgoing` must be offered again unchanged.
    pub fn attempt(
        &mut self,
        socket: &mut TcpStream,
        outgoing: &[u8],
        incoming: &mut [u8],
    ) -> Result<Progress> {
        let mut progress = Progress::default();
        if self.sealed == 0 && !outgoing.is_empty() {
            self.sealed = self.connection.writer().write(outgoing)?;
        }
        progress.alive = self.flush(socket)?;
        if !self.connection.wants_write() && !outgoing.is_empty() {
            progress.written = std::mem::take(&mut self.sealed);
        }
        progress.read = self.take_plaintext(incoming)?;
        while progress.read < incoming.len() && self.absorb(socket)? {
            progress.read += self.take_plaintext(&mut incoming[progress.read..])?;
            progress.alive = true;
        }
        Ok(progress)
    }

    /// Advances the TLS handshake, and says whether anything moved.
    pub fn negotiate(&mut self, socket: &mut TcpStream) -> Result<bool> {
        Ok(self.flush(socket)? | self.absorb(socket)?)
    }

    fn flush(&mut self, socket: &mut TcpStream) -> Result<bool> {
        let mut alive = false;
        while self.connection.wants_write() && moved(self.connection.write_tls(socket))? > 0 {
            alive = true;
        }
        Ok(alive)
    }

    /// Hands rustls more of what has arrived, if anything has.
    fn absorb(&mut self, socket: &mut TcpStream) -> Result<bool> {
        if self.unread.is_empty() {
            self.unread = 0..moved(socket.read(&mut self.arrived))?;
            if self.unread.is_empty() {
                return Ok(false);
            }
        }
        self.unread.start += moved(self.connection.read_tls(&mut &self.arrived[self.unread.clone()]))?;
        if let Err(error) = self.connection.process_new_packets() {
            // The alert tells the peer why, if it still listens.
            self.flush(socket).ok();
            return Err(tls::explain(&error, &self.connection));
        }
        Ok(true)
    }

    fn take_plaintext(&mut self, incoming: &mut [u8]) -> Result<usize> {
        if incoming.is_empty() { Ok(0) } else { moved(self.connection.reader().read(incoming)) }
    }
}

/// The bytes that a call moved; zero if it would block.
pub fn moved(result: io::Result<usize>) -> Result<usize> {
    match result {
        Ok(0) => Err(Closed(None).into()),
        Ok(count) => Ok(count),
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(0),
        Err(error) => Err(Closed(Some(error)).into()),
    }
}
