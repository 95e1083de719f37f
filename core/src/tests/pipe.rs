//! Two parties joined in memory. Each read and write may be pending, as in a browser.

use super::seeded::{self, Source};
use crate::channel::{Channel, Transport};
use anyhow::{Result, anyhow};
use std::cell::RefCell;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

/// The most that is under way in one direction. It is odd, so messages arrive in odd pieces.
const BUFFER_BYTES: usize = 50_001;

/// All that one party has sent.
#[derive(Default)]
struct Direction {
    sent: Vec<u8>,
    delivered: usize,
    is_closed: bool,
}

/// From a byte's position among all that the server sends, and its value, to the value that arrives.
pub type Alter = Rc<dyn Fn(usize, u8) -> u8>;

pub struct Pipe {
    alter: Option<Alter>,
    outgoing: Rc<RefCell<Direction>>,
    incoming: Rc<RefCell<Direction>>,
}

impl Transport for Pipe {
    fn poll_step(
        &mut self,
        _: &mut Context,
        outgoing: &[u8],
        incoming: &mut [u8],
    ) -> Poll<Result<(usize, usize)>> {
        let (mut to, mut from) = (self.outgoing.borrow_mut(), self.incoming.borrow_mut());
        let written = outgoing.len().min(BUFFER_BYTES - (to.sent.len() - to.delivered));
        let start = to.sent.len();
        to.sent.extend_from_slice(&outgoing[..written]);
        if let Some(alter) = &self.alter {
            (start..).zip(&mut to.sent[start..]).for_each(|(at, byte)| *byte = alter(at, *byte));
        }
        let read = incoming.len().min(from.sent.len() - from.delivered);
        incoming[..read].copy_from_slice(&from.sent[from.delivered..][..read]);
        from.delivered += read;
        match (written, read) {
            (0, 0) if from.is_closed => Poll::Ready(Err(anyhow!("the peer closed the pipe"))),
            (0, 0) => Poll::Pending,
            progress => Poll::Ready(Ok(progress)),
        }
    }
}

impl Drop for Pipe {
    fn drop(&mut self) {
        self.outgoing.borrow_mut().is_closed = true;
    }
}

/// How two parties ended.
pub struct Outcome<C, S> {
    pub client: Result<C>,
    pub server: Result<S>,
    /// By the client, and by the server.
    pub sent: [Vec<u8>; 2],
}

/// The randomness of an honest client and server.
pub fn honest() -> [Source; 2] {
    [1, 2].map(seeded::from_seed)
}

/// Runs both parties to their ends, taking turns.
pub fn converse<C, S>(
    sources: [Source; 2],
    client: impl AsyncFnOnce(&mut Channel) -> Result<C>,
    server: impl AsyncFnOnce(&mut Channel) -> Result<S>,
) -> Outcome<C, S> {
    converse_altered(None, sources, client, server)
}

/// Flips a bit of the server's byte at `position`.
pub fn flip(position: usize) -> Option<Alter> {
    Some(Rc::new(move |at, byte| byte ^ u8::from(at == position) << 1))
}

/// As [`converse`], with a server whose messages are not those of the protocol.
pub fn converse_altered<C, S>(
    alter: Option<Alter>,
    [client_source, server_source]: [Source; 2],
    client: impl AsyncFnOnce(&mut Channel) -> Result<C>,
    server: impl AsyncFnOnce(&mut Channel) -> Result<S>,
) -> Outcome<C, S> {
    let directions = [(); 2].map(|()| Rc::<RefCell<Direction>>::default());
    let pipe = |from: usize| Pipe {
        alter: alter.clone().filter(|_| from == 1),
        outgoing: directions[from].clone(),
        incoming: directions[1 - from].clone(),
    };
    let mut client = pin!(seeded::with(client_source, talk(pipe(0), client)));
    let mut server = pin!(seeded::with(server_source, talk(pipe(1), server)));
    let (mut ended, context) = ((None, None), &mut Context::from_waker(Waker::noop()));
    let state = || {
        directions
            .each_ref()
            .map(|way| way.borrow())
            .map(|way| (way.sent.len(), way.delivered, way.is_closed))
    };
    loop {
        let before = state();
        ended.0 = ended.0.or_else(|| ready(client.as_mut().poll(context)));
        ended.1 = ended.1.or_else(|| ready(server.as_mut().poll(context)));
        if let (Some(client), Some(server)) = ended {
            return Outcome { client, server, sent: directions.each_ref().map(|way| way.take().sent) };
        }
        assert_ne!(state(), before, "the parties wait for each other");
    }
}

async fn talk<R>(pipe: Pipe, party: impl AsyncFnOnce(&mut Channel) -> Result<R>) -> Result<R> {
    let channel: &mut Channel = &mut Channel::new(pipe);
    let result = party(channel).await?;
    channel.settle().await.map(|()| result)
}

fn ready<R>(progress: Poll<R>) -> Option<R> {
    if let Poll::Ready(result) = progress { Some(result) } else { None }
}
