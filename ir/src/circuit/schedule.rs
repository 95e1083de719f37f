//! Finishes a circuit: drops what no output needs, sorts the rest into rounds, and lets products
//! with a common bit share an OT.

use super::builder::Builder;
use super::words::Word;
use super::{Circuit, CrossTerm, Gate, MAX_STRING, Round, Transfer, Wire};
use crate::role::Role;
use std::collections::BTreeMap;

/// The server chooses, unless a client's bit is common to this many products: few plans then need
/// OTs in that direction for bits alone.
const LEAST_REVERSED: usize = 4;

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
        let (mut rounds, mut crosses) = (vec![Round::default(); depth + 1], vec![Vec::new(); depth + 1]);
        for (wire, (gate, role)) in self.gates.iter().enumerate() {
            let depth = self.depths[wire];
            if !gate.is_share() {
                rounds
                    .get_mut(depth)
                    .filter(|_| live[wire])
                    .into_iter()
                    .for_each(|round| round.gates.push(wire));
                continue;
            }
            let shares = Role::BOTH.map(|role| self.known[&(gate.clone(), role)]);
            match *gate {
                _ if *role == Role::Server || !shares.iter().any(|&share| live[share]) => (),
                Gate::BitShare { server, client } => crosses[depth].push(([client, server], shares)),
                Gate::WordShare { choice, factor, width } => {
                    let (chooser, products) = (self.gates[choice].1, vec![CrossTerm { factor, shares }]);
                    rounds[depth].transfers.push(Transfer { chooser, choice, products, width: Some(width) });
                }
                _ => (),
            }
        }
        rounds.iter_mut().zip(crosses).for_each(|(round, crosses)| round.transfers.extend(grouped(&crosses)));
        Circuit { gates: self.gates, rounds, outputs }
    }
}

/// Each cross is the client's and the server's factor, and their shares.
fn grouped(crosses: &[([Wire; 2], [Wire; 2])]) -> Vec<Transfer> {
    let mut counts = BTreeMap::<Wire, usize>::new();
    crosses.iter().flat_map(|cross| cross.0).for_each(|wire| *counts.entry(wire).or_default() += 1);
    let mut groups = BTreeMap::<(Role, Wire), Vec<CrossTerm>>::new();
    for &(factors, shares) in crosses {
        let [client, server] = factors.map(|wire| counts[&wire]);
        let chooser = if client >= LEAST_REVERSED && server == 1 { Role::Client } else { Role::Server };
        let product = CrossTerm { factor: factors[chooser.other() as usize], shares };
        groups.entry((chooser, factors[chooser as usize])).or_default().push(product);
    }
    let strings = groups.iter().flat_map(|(&(chooser, choice), products)| {
        products.chunks(MAX_STRING).map(move |products| Transfer {
            chooser,
            choice,
            products: products.to_vec(),
            width: None,
        })
    });
    strings.collect()
}
