//! Counted messages. They carry no lengths or tags: both parties know every size from the plan,
//! and make mirrored calls in the same order.
//!
//! A sender whose message sits in buffers hears nothing until all of it has crossed the link. So
//! the receiver acknowledges every [`ACK_INTERVAL`] bytes, and only a dead peer is ever silent.

use anyhow::Result;
use bytemuck::{Pod, cast_slice, cast_slice_mut};
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll};
use ufo_ir::cost::ACK_INTERVAL;
use ufo_ir::role::Role;

/// Small messages wait until this much has gathered, or until an answer is needed.
const FLUSH_BYTES: usize = 32 << 10;

/// Bytes to and from the peer, in order.
pub trait Transport {
    /// Writes some of `outgoing`, fills some of `incoming`, or both, and says how much of each. It must
    /// try both, so that no size of buffer can deadlock the parties. It may block instead of pending.
    fn poll_step(
        &mut self,
        context: &mut Context,
        outgoing: &[u8],
        incoming: &mut [u8],
    ) -> Poll<Result<(usize, usize)>>;
}

/// One connection. Its owner names the transport's type; the protocols do not.
pub struct Channel<T: ?Sized = dyn Transport> {
    /// Shows [`Self::bytes`] to other threads.
    pub meter: Option<Arc<AtomicU64>>,
    unsent: Vec<u8>,
    /// Bytes of all streams so far, in both directions.
    streamed: u64,
    /// Bytes of all online rounds so far.
    in_rounds: u64,
    /// Acknowledgements that the peer owes for what was sent. They precede its next message.
    owed: usize,
    bytes: u64,
    pub transport: T,
}

/// One sequence of messages in set-up or an offline phase, such as those of a layer or of a source of
/// OTs. It counts its own bytes. Its messages go one way at a time.
pub struct Stream<'a> {
    channel: &'a mut Channel,
    bytes: &'a mut u64,
}

impl<T> Channel<T> {
    pub fn new(transport: T) -> Self {
        Self { meter: None, unsent: Vec::new(), streamed: 0, in_rounds: 0, owed: 0, bytes: 0, transport }
    }
}

impl<T: Transport + ?Sized> Channel<T> {
    /// All bytes so far, in both directions.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Sends and receives at the same time, without acknowledgements: for the handshake and commands.
    pub(crate) async fn exchange(&mut self, outgoing: &[u8], incoming: &mut [u8]) -> Result<()> {
        self.flush().await?;
        self.count(outgoing.len() + incoming.len());
        self.transfer(outgoing, incoming).await
    }

    /// One round of the online phase. Each party's acknowledgements follow its own message.
    pub(crate) async fn round(&mut self, role: Role, mut outgoing: &[u8], incoming: &mut [u8]) -> Result<()> {
        self.flush().await?;
        // Both parties count the client's message first.
        let (start, sending, expected) = (self.in_rounds, outgoing.len(), incoming.len());
        let (mine, theirs) = if role == Role::Client {
            (start, start + sending as u64)
        } else {
            (start + expected as u64, start)
        };
        self.in_rounds += (sending + expected) as u64;
        self.count(sending + expected + acknowledgements(start, sending + expected));
        let (mut filled, mut acknowledged) = (0, 0);
        loop {
            let due = acknowledgements(theirs, filled) - acknowledged;
            let next = if outgoing.is_empty() { &[0; 256][..due.min(256)] } else { outgoing };
            if next.is_empty() && filled == expected {
                self.owed += acknowledgements(mine, sending);
                return Ok(());
            }
            let (written, read) = self.step(next, &mut incoming[filled..]).await?;
            filled += read;
            match outgoing {
                [] => acknowledged += written,
                _ => outgoing = &outgoing[written..],
            }
        }
    }

    /// Waits until the peer has acknowledged all that it was sent.
    pub async fn settle(&mut self) -> Result<()> {
        self.flush().await?;
        while self.owed > 0 {
            self.step(&[], &mut []).await?;
        }
        Ok(())
    }

    async fn flush(&mut self) -> Result<()> {
        let mut unsent = std::mem::take(&mut self.unsent);
        self.transfer(&unsent, &mut []).await?;
        unsent.clear();
        self.unsent = unsent;
        Ok(())
    }

    /// Counts part of a stream, and returns the acknowledgements that it calls for.
    fn count_streamed(&mut self, bytes: usize) -> usize {
        let due = acknowledgements(self.streamed, bytes);
        self.streamed += bytes as u64;
        self.count(bytes + due);
        due
    }

    fn count(&mut self, bytes: usize) {
        self.bytes += bytes as u64;
        if let Some(meter) = &self.meter {
            meter.store(self.bytes, Ordering::Relaxed);
        }
    }

    async fn transfer(&mut self, mut outgoing: &[u8], mut incoming: &mut [u8]) -> Result<()> {
        while !outgoing.is_empty() || !incoming.is_empty() {
            let (written, read) = self.step(outgoing, incoming).await?;
            (outgoing, incoming) = (&outgoing[written..], &mut incoming[read..]);
        }
        Ok(())
    }

    /// One step of the transport, reading past the acknowledgements that are owed.
    async fn step(&mut self, outgoing: &[u8], incoming: &mut [u8]) -> Result<(usize, usize)> {
        if self.owed == 0 {
            return poll_fn(|context| self.transport.poll_step(context, outgoing, incoming)).await;
        }
        let skipped = &mut [0; 256][..self.owed.min(256)];
        let (written, read) = poll_fn(|context| self.transport.poll_step(context, outgoing, skipped)).await?;
        self.owed -= read;
        Ok((written, 0))
    }
}

impl<'a> Stream<'a> {
    /// Its messages are added to `bytes`, without their acknowledgements.
    pub fn new(channel: &'a mut Channel, bytes: &'a mut u64) -> Self {
        Self { channel, bytes }
    }

    pub async fn send<T: Pod>(&mut self, message: &[T]) -> Result<()> {
        let (message, channel): (&[u8], _) = (cast_slice(message), &mut *self.channel);
        *self.bytes += message.len() as u64;
        channel.owed += channel.count_streamed(message.len());
        if message.len() >= FLUSH_BYTES {
            channel.flush().await?;
            return channel.transfer(message, &mut []).await;
        }
        channel.unsent.extend_from_slice(message);
        if channel.unsent.len() >= FLUSH_BYTES { channel.flush().await } else { Ok(()) }
    }

    pub async fn receive<T: Pod>(&mut self, count: usize) -> Result<Vec<T>> {
        let (mut message, channel) = (vec![T::zeroed(); count], &mut *self.channel);
        channel.flush().await?;
        let mut rest: &mut [u8] = cast_slice_mut(&mut message);
        *self.bytes += rest.len() as u64;
        while !rest.is_empty() {
            let until_due = (ACK_INTERVAL - channel.streamed % ACK_INTERVAL) as usize;
            let piece;
            (piece, rest) = rest.split_at_mut(until_due.min(rest.len()));
            channel.transfer(&[], piece).await?;
            if channel.count_streamed(piece.len()) > 0 {
                channel.transfer(&[0], &mut []).await?;
            }
        }
        Ok(message)
    }

    /// Sends what has gathered, so that the peer can work on it meanwhile.
    pub async fn flush(&mut self) -> Result<()> {
        self.channel.flush().await
    }
}

/// The acknowledgements that fall within `bytes` bytes from position `start`.
fn acknowledgements(start: u64, bytes: usize) -> usize {
    ((start % ACK_INTERVAL + bytes as u64) / ACK_INTERVAL) as usize
}
