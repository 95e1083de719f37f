//! Counted messages. They carry no lengths or tags: both parties know every size from the plan,
//! and make mirrored calls in the same order.
//!
//! A sender whose message sits in buffers hears nothing until all of it has crossed the link. So
//! the receiver acknowledges every [`ACK_INTERVAL`] bytes, and only a dead peer is ever silent.

use super::Transport;
use anyhow::Result;
use bytemuck::{Pod, cast_slice, cast_slice_mut};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;
use ufo_ir::cost::ACK_INTERVAL;
use ufo_ir::role::Role;

/// Small messages wait until this much has gathered, or until an answer is needed.
const FLUSH_BYTES: usize = 32 << 10;

pub struct Channel {
    pub transport: Transport,
    unsent: Vec<u8>,
    /// Payload in both directions of all streams so far.
    streamed: u64,
    is_streaming: bool,
    /// Payload of all rounds so far.
    in_rounds: u64,
    /// Acknowledgements that the peer owes for what was sent. They precede its next message.
    owed: usize,
    payload: u64,
    acknowledgements: u64,
    /// Shows [`Self::bytes`] to other threads.
    pub meter: Option<Arc<AtomicU64>>,
}

impl Channel {
    pub fn new(transport: Transport) -> Self {
        let (unsent, streamed, is_streaming, meter) = (Vec::new(), 0, false, None);
        Self {
            transport,
            unsent,
            streamed,
            is_streaming,
            in_rounds: 0,
            owed: 0,
            payload: 0,
            acknowledgements: 0,
            meter,
        }
    }

    /// Bytes of messages so far, in both directions.
    pub fn payload(&self) -> u64 {
        self.payload
    }

    /// All bytes so far, in both directions.
    pub fn bytes(&self) -> u64 {
        self.payload + self.acknowledgements
    }

    /// Switches acknowledgements on or off, for a phase whose messages go one way at a time.
    pub fn set_streaming(&mut self, streaming: bool) {
        self.is_streaming = streaming;
    }

    pub fn send<T: Pod>(&mut self, message: &[T]) -> Result<()> {
        let message: &[u8] = cast_slice(message);
        self.owed += self.count(message.len());
        if message.len() >= FLUSH_BYTES {
            self.flush()?;
            return self.transfer(message, &mut []);
        }
        self.unsent.extend_from_slice(message);
        if self.unsent.len() >= FLUSH_BYTES { self.flush() } else { Ok(()) }
    }

    pub fn receive_into<T: Pod>(&mut self, message: &mut [T]) -> Result<()> {
        self.flush()?;
        let mut rest: &mut [u8] = cast_slice_mut(message);
        while !rest.is_empty() {
            let due = if self.is_streaming {
                (ACK_INTERVAL - self.streamed % ACK_INTERVAL) as usize
            } else {
                usize::MAX
            };
            let piece;
            (piece, rest) = rest.split_at_mut(due.min(rest.len()));
            self.transfer(&[], piece)?;
            if self.count(piece.len()) > 0 {
                self.transfer(&[0], &mut [])?;
            }
        }
        Ok(())
    }

    pub fn receive<T: Pod>(&mut self, count: usize) -> Result<Vec<T>> {
        let mut message = vec![T::zeroed(); count];
        self.receive_into(&mut message)?;
        Ok(message)
    }

    /// Sends and receives at the same time, without acknowledgements. Not for use within a stream.
    pub fn exchange(&mut self, outgoing: &[u8], incoming: &mut [u8]) -> Result<()> {
        self.flush()?;
        self.count(outgoing.len() + incoming.len());
        self.transfer(outgoing, incoming)
    }

    /// One round of the online phase. Each party's acknowledgements follow its own message.
    pub fn round(&mut self, role: Role, mut outgoing: &[u8], incoming: &mut [u8]) -> Result<()> {
        self.flush()?;
        // Both parties count the client's message first.
        let (start, sending, expected) = (self.in_rounds, outgoing.len(), incoming.len());
        let (mine, theirs) = if role == Role::Client {
            (start, start + sending as u64)
        } else {
            (start + expected as u64, start)
        };
        self.in_rounds += (sending + expected) as u64;
        self.tally(sending + expected, crossings(start, sending + expected));
        let (mut filled, mut acknowledged) = (0, 0);
        loop {
            let due = crossings(theirs, filled) - acknowledged;
            let next = if outgoing.is_empty() { &[0; 256][..due.min(256)] } else { outgoing };
            if next.is_empty() && filled == expected {
                self.owed += crossings(mine, sending);
                return Ok(());
            }
            let (written, read) = self.step(next, &mut incoming[filled..])?;
            filled += read;
            match outgoing {
                [] => acknowledged += written,
                _ => outgoing = &outgoing[written..],
            }
        }
    }

    /// Waits until the peer has acknowledged all that it was sent.
    pub fn settle(&mut self) -> Result<()> {
        self.flush()?;
        while self.owed > 0 {
            self.step(&[], &mut [])?;
        }
        Ok(())
    }

    /// The next byte of a settled channel, if it comes within `span`. It may give up sooner.
    pub fn byte_within(&mut self, span: Duration) -> Result<Option<u8>> {
        Ok(self.transport.byte_within(span)?.inspect(|_| self.tally(1, 0)))
    }

    pub fn flush(&mut self) -> Result<()> {
        let mut unsent = std::mem::take(&mut self.unsent);
        self.transfer(&unsent, &mut [])?;
        unsent.clear();
        self.unsent = unsent;
        Ok(())
    }

    /// Counts a message, and returns the acknowledgements that it calls for.
    fn count(&mut self, bytes: usize) -> usize {
        let counted = if self.is_streaming { bytes } else { 0 };
        let due = crossings(self.streamed, counted);
        self.streamed += counted as u64;
        self.tally(bytes, due);
        due
    }

    fn tally(&mut self, payload: usize, acknowledgements: usize) {
        self.payload += payload as u64;
        self.acknowledgements += acknowledgements as u64;
        if let Some(meter) = &self.meter {
            meter.store(self.bytes(), Ordering::Relaxed);
        }
    }

    fn transfer(&mut self, mut outgoing: &[u8], mut incoming: &mut [u8]) -> Result<()> {
        while !outgoing.is_empty() || !incoming.is_empty() {
            let (written, read) = self.step(outgoing, incoming)?;
            (outgoing, incoming) = (&outgoing[written..], &mut incoming[read..]);
        }
        Ok(())
    }

    /// As [`Transport::step`], reading past the acknowledgements that are owed.
    fn step(&mut self, outgoing: &[u8], incoming: &mut [u8]) -> Result<(usize, usize)> {
        if self.owed == 0 {
            return self.transport.step(outgoing, incoming);
        }
        let (written, read) = self.transport.step(outgoing, &mut [0; 256][..self.owed.min(256)])?;
        self.owed -= read;
        Ok((written, 0))
    }
}

/// The acknowledgements that fall within `bytes` bytes from position `start`.
fn crossings(start: u64, bytes: usize) -> usize {
    ((start % ACK_INTERVAL + bytes as u64) / ACK_INTERVAL) as usize
}
