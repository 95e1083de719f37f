//! Takes new connections from a port.

use super::TICK;
use super::event::{Event, Peer};
use anyhow::anyhow;
use mio::{Events, Interest, Poll};
use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener, TcpStream};

/// Connections past their address's share wait here, since in the system's queue they would hold up all
/// others. Together with the rest, they stay below the usual limit of 1,024 open files.
const MAX_WAITING: usize = 400;

/// A listener that never waits longer than a tick.
pub struct Acceptor {
    listener: mio::net::TcpListener,
    poll: Poll,
    waiting: VecDeque<(TcpStream, SocketAddr)>,
}

impl Acceptor {
    pub fn new(listener: TcpListener) -> io::Result<Self> {
        listener.set_nonblocking(true)?;
        let (mut listener, poll) = (mio::net::TcpListener::from_std(listener), Poll::new()?);
        poll.registry().register(&mut listener, mio::Token(0), Interest::READABLE)?;
        Ok(Self { listener, poll, waiting: VecDeque::new() })
    }

    /// The connection that has waited longest among those whose address has room.
    pub fn next(
        &mut self,
        has_room: impl Fn(&SocketAddr) -> bool,
        report: impl Fn(Event),
    ) -> io::Result<Option<(TcpStream, SocketAddr)>> {
        if let Some(place) = self.waiting.iter().position(|(_, address)| has_room(address)) {
            return Ok(self.waiting.remove(place));
        }
        // If open files have run out, those that only wait give way.
        match self.accept().inspect_err(|_| self.waiting.clear())? {
            Some((_, address)) if !has_room(&address) && self.waiting.len() == MAX_WAITING => {
                let error = anyhow!("refused: too many connections come from this address");
                report(Event::Failed { peer: Peer::new(address), error });
            }
            Some(arrival) if !has_room(&arrival.1) => self.waiting.push_back(arrival),
            arrival => return Ok(arrival),
        }
        Ok(None)
    }

    pub fn accept(&mut self) -> io::Result<Option<(TcpStream, SocketAddr)>> {
        let arrival = match self.listener.accept() {
            Ok((socket, address)) => Ok(Some((socket.into(), address))),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                self.poll.poll(&mut Events::with_capacity(1), Some(TICK)).map(|()| None)
            }
            Err(error) => Err(error),
        };
        match arrival {
            Err(error) if matches!(error.kind(), ErrorKind::Interrupted | ErrorKind::ConnectionAborted) => {
                Ok(None)
            }
            other => other,
        }
    }
}
