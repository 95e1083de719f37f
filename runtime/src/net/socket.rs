//! A socket that reads and writes at once, so that no size of buffer can deadlock the parties.

use super::abort::Abort;
use super::address;
use super::identity::Credential;
use super::spin::Spin;
use super::stream::{self, Encrypted, Stream};
use super::websocket::WebSocket;
use anyhow::{Context, Result, bail};
use mio::{Events, Interest, Poll, Token};
use std::io::ErrorKind;
use std::net::Shutdown;
use std::task;
use std::time::{Duration, Instant};
use ufo_core::Transport;
use ufo_io::ErrorKind::Disconnected;

/// How long a refused peer has to read the reason.
const LINGER: Duration = Duration::from_secs(1);

pub struct Socket {
    stream: Stream,
    websocket: Option<Box<WebSocket>>,
    poll: Poll,
    events: Events,
    /// The longest silence.
    timeout: Duration,
    /// A start and a span that bound all waiting, however much trickles in.
    deadline: Option<(Instant, Duration)>,
    spin: Spin,
    /// A byte that has been read, but not yet asked for.
    waiting: Option<u8>,
    pub abort: Option<Abort>,
}

impl Socket {
    pub fn new(socket: std::net::TcpStream, timeout: Duration) -> Result<Self> {
        socket.set_nodelay(true)?;
        socket.set_nonblocking(true)?;
        let (mut socket, poll) = (mio::net::TcpStream::from_std(socket), Poll::new()?);
        poll.registry().register(&mut socket, Token(0), Interest::READABLE | Interest::WRITABLE)?;
        let (events, spin) = (Events::with_capacity(1), Spin::default());
        Ok(Self {
            stream: Stream { socket, tls: None },
            websocket: None,
            poll,
            events,
            timeout,
            deadline: None,
            spin,
            waiting: None,
            abort: None,
        })
    }

    pub fn set_deadline(&mut self, span: Option<Duration>) {
        self.deadline = span.map(|span| (Instant::now(), span));
    }

    pub fn is_on_one_machine(&self) -> bool {
        self.stream.socket.peer_addr().is_ok_and(|peer| address::is_loopback(&[peer]))
    }

    /// Says whether a phase of many short rounds begins or ends.
    pub fn expect_rounds(&mut self, expected: bool) {
        self.spin = if expected && self.is_on_one_machine() { Spin::fresh() } else { Spin::default() };
    }

    /// Waits for the first byte on the wire, and leaves it there.
    pub fn peek(&mut self) -> Result<u8> {
        let (start, mut byte) = (Instant::now(), [0]);
        while stream::moved(self.stream.socket.peek(&mut byte))? == 0 {
            self.wait(start)?;
        }
        Ok(byte[0])
    }

    /// Runs the TLS handshake; all that follows is encrypted.
    pub fn encrypt(&mut self, connection: rustls::Connection) -> Result<()> {
        let (mut tls, mut heard) = (Box::new(Encrypted::new(connection)), Instant::now());
        while tls.connection.is_handshaking() {
            if tls.negotiate(&mut self.stream.socket)? {
                heard = Instant::now();
            } else {
                self.wait(heard)?;
            }
        }
        self.stream.tls = Some(tls);
        Ok(())
    }

    /// Waits for the first byte above TLS, and leaves it to be read.
    pub fn peek_plaintext(&mut self) -> Result<u8> {
        let mut byte = [0];
        self.step(&[], &mut byte)?;
        Ok(*self.waiting.insert(byte[0]))
    }

    /// All that follows travels in WebSocket's messages.
    pub(super) fn upgrade(&mut self) {
        self.websocket = Some(Box::new(WebSocket::new()));
    }

    pub fn peer_credential(&self) -> Result<Option<Credential>> {
        let chain = self.stream.tls.as_ref().and_then(|tls| tls.connection.peer_certificates());
        chain.and_then(<[_]>::first).map(Credential::of).transpose()
    }

    /// Waits until some of `outgoing` is written or some of `incoming` is filled, and says how much.
    pub(super) fn step(&mut self, outgoing: &[u8], incoming: &mut [u8]) -> Result<(usize, usize)> {
        if let Some(first) = incoming.first_mut()
            && let Some(byte) = self.waiting.take()
        {
            *first = byte;
            return Ok((0, 1));
        }
        let mut heard = Instant::now();
        loop {
            self.abort.iter().try_for_each(Abort::check)?;
            self.until_deadline()?;
            match self.attempt(outgoing, incoming)? {
                stream::Progress { written: 0, read: 0, alive: true } => heard = Instant::now(),
                stream::Progress { written: 0, read: 0, .. } if self.spin.turn(heard) => {}
                stream::Progress { written: 0, read: 0, .. } => self.wait(heard)?,
                progress => return Ok((progress.written, progress.read)),
            }
        }
    }

    /// Whether a byte can be read now. If not, it first sleeps until one may have come, for `span` at most.
    pub fn has_byte_within(&mut self, span: Duration) -> Result<bool> {
        let mut byte = [0];
        if self.waiting.is_none() && self.attempt(&[], &mut byte)?.read == 1 {
            self.waiting = Some(byte[0]);
        }
        if self.waiting.is_none() {
            self.sleep(span)?;
        }
        Ok(self.waiting.is_some())
    }

    /// Closes without a reset, which could make the peer lose what it was last told.
    pub fn linger(&mut self) {
        self.shut_down();
        let start = Instant::now();
        while let Some(left) = LINGER.checked_sub(start.elapsed())
            && let Ok(progress) = stream::plain(&mut self.stream.socket, &[], &mut [0; 4096])
            && (progress.alive || self.sleep(left).is_ok())
        {}
    }

    fn shut_down(&mut self) {
        if let Some(mut websocket) = self.websocket.take() {
            websocket.close(&mut self.stream);
        }
        self.stream.socket.shutdown(Shutdown::Write).ok();
    }

    fn attempt(&mut self, outgoing: &[u8], incoming: &mut [u8]) -> Result<stream::Progress> {
        match &mut self.websocket {
            Some(websocket) => websocket.attempt(&mut self.stream, outgoing, incoming),
            None => self.stream.attempt(outgoing, incoming),
        }
    }

    /// Sleeps until the socket may be ready, unless the peer's time is up.
    fn wait(&mut self, heard: Instant) -> Result<()> {
        self.abort.iter().try_for_each(Abort::check)?;
        let (in_all, seconds) = (self.until_deadline()?, self.timeout.as_secs_f64());
        let Some(left) = self.timeout.checked_sub(heard.elapsed()) else {
            bail!(Disconnected.says(format!(
                "the peer has been silent for {seconds} s; if it is only slow, raise --timeout"
            )))
        };
        self.sleep(left.min(in_all).min(if self.abort.is_some() { Abort::INTERVAL } else { left }))
    }

    fn until_deadline(&self) -> Result<Duration> {
        let Some((start, span)) = self.deadline else { return Ok(Duration::MAX) };
        span.checked_sub(start.elapsed()).with_context(|| {
            Disconnected.says(format!("the peer did not introduce itself within {} s", span.as_secs_f64()))
        })
    }

    fn sleep(&mut self, span: Duration) -> Result<()> {
        match self.poll.poll(&mut self.events, Some(span.min(Duration::from_secs(3600)))) {
            Err(error) if error.kind() != ErrorKind::Interrupted => Err(error.into()),
            _ => Ok(()),
        }
    }
}

impl Transport for Socket {
    fn poll_step(
        &mut self,
        _: &mut task::Context,
        outgoing: &[u8],
        incoming: &mut [u8],
    ) -> task::Poll<Result<(usize, usize)>> {
        task::Poll::Ready(self.step(outgoing, incoming))
    }
}

/// A forked process may hold a copy of the socket, which would keep the peer waiting.
impl Drop for Socket {
    fn drop(&mut self) {
        self.shut_down();
    }
}
