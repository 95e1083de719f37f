//! Finishes a circuit: drops what no output needs, sorts the rest into rounds, and lets products
//! with a common bit share an OT, in whichever rounds they are.

use super::builder::Builder;
use super::words::Word;
use super::{Circuit, Factors, Gate, GateProduct, MAX_STRING, Ot, Round, Transfer, Wire};
use crate::role::Role;
use std::collections::BTreeMap;

/// The server chooses, unless a client's bit is common to this many products: few plans then need
/// OTs in that direction for bits alone.
const LEAST_REVERSED: usize = 4;

/// A product of two bits. Its arrays have the client's wire, and then the server's.
#[derive(Clone, Copy)]
struct Cross {
    round: usize,
    factors: [Wire; 2],
    shares: [Wire; 2],
}

impl Builder {
    pub fn finish(mut self, result: Word) -> Circuit {
        let outputs = Role::BOTH
            .map(|role| result.0[role as usize].unwrap_or_else(|| self.push(role, Gate::Constant(0))));
        let (mut live, mut pending) = (vec![false; self.gates.len()], outputs.to_vec());
        while let Some(wire) = pending.pop() {
            if !std::mem::replace(&mut live[wire], true) {
                pending.extend(self.gates[wire].0.operands());
            }
        }
        let depth = outputs.iter().map(|&wire| self.depths[wire]).max().unwrap_or(0);
        let (mut rounds, mut ots, mut crosses) = (vec![Round::default(); depth + 1], Vec::new(), Vec::new());
        for (wire, (gate, role)) in self.gates.iter().enumerate() {
            let round = self.depths[wire];
            if !gate.is_share() {
                if live[wire] {
                    rounds[round].gates.push(wire);
                }
                continue;
            }
            let shares = Role::BOTH.map(|role| self.known[&(gate.clone(), role)]);
            match *gate {
                _ if *role == Role::Server || !shares.iter().any(|&share| live[share]) => (),
                Gate::BitShare { server, client } => {
                    crosses.push(Cross { round, factors: [client, server], shares })
                }
                Gate::WordShare { choice, factor, width } => {
                    let ot = Ot { chooser: self.gates[choice].1, factors: Factors::Word(width) };
                    let products = vec![GateProduct { factor, shares }];
                    rounds[round].transfers.push(Transfer {
                        number: ots.len(),
                        ot,
                        choice,
                        products,
                        earlier: 0,
                    });
                    ots.push(ot);
                }
                _ => (),
            }
        }
        crosses.sort_by_key(|cross| cross.round);
        for ((chooser, choice), crosses) in by_choice(&crosses) {
            for string in crosses.chunks(MAX_STRING) {
                let (ot, mut earlier) = (Ot { chooser, factors: Factors::Bits(string.len()) }, 0);
                for together in string.chunk_by(|a, b| a.round == b.round) {
                    let product = |cross: &Cross| GateProduct {
                        factor: cross.factors[chooser.other() as usize],
                        shares: cross.shares,
                    };
                    let products = together.iter().map(product).collect();
                    let transfer = Transfer { number: ots.len(), ot, choice, products, earlier };
                    rounds[together[0].round].transfers.push(transfer);
                    earlier += together.len();
                }
                ots.push(ot);
            }
        }
        Circuit { gates: self.gates, rounds, ots, outputs }
    }
}

/// The products of each party's choice bits, in their order.
fn by_choice(crosses: &[Cross]) -> BTreeMap<(Role, Wire), Vec<Cross>> {
    let (mut uses, mut groups) = (BTreeMap::<Wire, usize>::new(), BTreeMap::<_, Vec<Cross>>::new());
    crosses.iter().for_each(|cross| *uses.entry(cross.factors[1]).or_default() += 1);
    // A server's bit that serves several products has an OT anyway.
    let is_lone = |cross: &Cross| uses[&cross.factors[1]] == 1;
    let mut lone = BTreeMap::<Wire, usize>::new();
    crosses
        .iter()
        .filter(|cross| is_lone(cross))
        .for_each(|cross| *lone.entry(cross.factors[0]).or_default() += 1);
    for cross in crosses {
        let is_reversed = is_lone(cross) && lone[&cross.factors[0]] >= LEAST_REVERSED;
        let chooser = if is_reversed { Role::Client } else { Role::Server };
        groups.entry((chooser, cross.factors[chooser as usize])).or_default().push(*cross);
    }
    groups
}
