//! Circuits on shares (Goldreich, Micali and Wigderson, STOC 1987), on all elements at once. The
//! elements are cut into parts, which threads evaluate side by side.
//!
//! Each party brings its shares and learns shares of the result. It sees only the messages of the
//! circuit's transfers, each under a fresh mask.

use super::transfer::Randomness;
use super::wires::{Operands, Wires, message_len};
use super::{Link, Offline, Role};
use anyhow::{Result, ensure};
use std::ops::Range;
use std::sync::Arc;
use ufo_ir::circuit::{Circuit, Factors, Round, Transfer};
use ufo_ir::ot::LANES;
use ufo_ir::threads::Threads;

/// The elements of a part. A few of its words fit in a core's own cache.
const PART: Range<usize> = 4096..16384;
/// The [`work`] that is worth waking threads for.
const WORTH_THREADS: usize = 1 << 21;

pub struct Prepared {
    circuit: Arc<Circuit>,
    random: Randomness,
}

impl Prepared {
    pub fn new(circuit: Arc<Circuit>) -> Self {
        Self { circuit, random: Default::default() }
    }

    /// Draws the OTs that `sender` sends.
    pub async fn draw(&mut self, offline: &mut Offline<'_>, sender: Role, count: usize) -> Result<()> {
        self.random.draw(offline, &self.circuit.ots, sender, count).await
    }

    /// Evaluates the circuit on `count` elements.
    pub async fn run(self, link: &Link<'_>, count: usize, operands: &Operands<'_>) -> Result<Output> {
        let (role, circuit, random) = (link.role, &*self.circuit, &self.random);
        ensure!(random.len() == circuit.ots.len(), "its OTs were not drawn");
        // What fits in one core's cache is done before another has woken up.
        let lent = if count <= PART.end { Threads::ONE } else { link.threads };
        let threads_for =
            |work: usize| if work.saturating_mul(count) < WORTH_THREADS { Threads::ONE } else { lent };
        let size = part_size(count, lent.count());
        let part = |nth: usize| Wires::new(role, circuit, nth * size..count.min((nth + 1) * size), operands);
        let mut parts = threads_for(2 * WORD_WORK).map(count.div_ceil(size), part);
        for round in &circuit.rounds {
            let threads = threads_for(work(circuit, round));
            let lengths =
                |sender| round.transfers.iter().map(move |transfer| message_len(transfer, sender, count));
            let send = |parts: &mut [Wires], mut message: &mut [u8]| {
                let mut tasks = Vec::from_iter(parts.iter().map(|part| (part, Vec::new())));
                for transfer in &round.transfers {
                    for (part, pieces) in &mut tasks {
                        pieces.extend(message.split_off_mut(..part.span(transfer, role).len()));
                    }
                }
                threads.for_each(tasks.into_iter(), 1, |(part, pieces)| {
                    for (transfer, piece) in round.transfers.iter().zip(pieces) {
                        part.send(transfer, random, piece);
                    }
                });
            };
            let receive = |parts: &mut [Wires], mut message: &[u8]| {
                let theirs =
                    Vec::from_iter(lengths(role.other()).flat_map(|length| message.split_off(..length)));
                threads.for_each(parts.iter_mut(), 1, |part| {
                    part.finish_round((round, random), &theirs, operands)
                });
            };
            if round.transfers.is_empty() {
                receive(&mut parts, &[]);
            } else {
                link.exchange(
                    &mut parts[..],
                    (lengths(role).sum(), send),
                    (lengths(role.other()).sum(), receive),
                )
                .await;
            }
        }
        let mut outputs = vec![Vec::new(); parts.len()];
        let finished = outputs.iter_mut().zip(parts);
        threads_for(WORD_WORK).for_each(finished, 1, |(output, part)| *output = part.into_output());
        Ok(Output(outputs))
    }
}

/// This party's words of a circuit's result, part by part.
pub struct Output(Vec<Vec<u64>>);

impl Output {
    /// Joins the parts in `room`, which spares fresh memory if it is large enough.
    pub fn into_words(self, threads: Threads, mut room: Vec<u64>) -> Vec<u64> {
        let parts = match <[_; 1]>::try_from(self.0) {
            Ok([whole]) => return whole,
            Err(parts) => parts,
        };
        let size = parts[0].len();
        room.resize(parts.iter().map(Vec::len).sum(), 0);
        let per_task = (2 * Threads::RUN).div_ceil(size);
        threads
            .for_each(room.chunks_mut(size).zip(parts), per_task, |(room, part)| room.copy_from_slice(&part));
        room
    }
}

/// Gives each thread as many parts as the others, where the elements are enough.
fn part_size(count: usize, threads: usize) -> usize {
    let parts = count.div_ceil(PART.end).next_multiple_of(threads);
    count.div_ceil(parts.max(1)).max(PART.start).next_multiple_of(LANES)
}

/// Of a gate on words, where one on bits takes 1.
const WORD_WORK: usize = 64;

/// Roughly what a round takes for each element.
fn work(circuit: &Circuit, round: &Round) -> usize {
    let of_gate = |&wire: &usize| if circuit.gates[wire].0.gives_word() { WORD_WORK / 2 } else { 1 };
    let of_transfer = |transfer: &Transfer| match transfer.ot.factors {
        Factors::Bits(_) => 8 * transfer.products.len(),
        Factors::Word(_) => 4 * WORD_WORK,
    };
    round.gates.iter().map(of_gate).chain(round.transfers.iter().map(of_transfer)).sum()
}
