//! XOR-shared bits, and polynomials of any degree in them, each in one exchange.

use super::Gate;
use super::builder::{Builder, Local};
use crate::role::Role::{self, Client, Server};
use std::collections::BTreeMap;

/// The client's share, and the server's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Bit(pub [Local; 2]);

impl Bit {
    pub const ZERO: Self = Self([Local::ZERO; 2]);
    pub const ONE: Self = Self([Local::ZERO, Local::ONE]);

    pub fn held_by(role: Role, bit: Local) -> Self {
        Self(Role::BOTH.map(|party| if party == role { bit } else { Local::ZERO }))
    }

    pub fn is_held_by(self, role: Role) -> bool {
        self.0[role.other() as usize] == Local::ZERO
    }

    /// A bit that the client alone holds stays the client's.
    pub fn not(mut self) -> Self {
        let is_clients = self.0[0].wire.is_some() && self.0[1] == Local::ZERO;
        self.0[usize::from(!is_clients)].negated ^= true;
        self
    }
}

impl Builder {
    /// The low `bits` bits of what `role` brings as `operand`.
    pub fn private_bits(&mut self, role: Role, operand: usize, bits: u32) -> Vec<Bit> {
        (0..bits)
            .map(|bit| Bit::held_by(role, Local::of(self.push(role, Gate::InputBit { operand, bit }))))
            .collect()
    }

    pub fn shared_bits(&mut self, operand: usize, bits: u32) -> Vec<Bit> {
        let [client, server] = Role::BOTH.map(|role| self.private_bits(role, operand, bits));
        client.into_iter().zip(server).map(|(client, server)| self.xor(client, server)).collect()
    }

    pub fn xor(&mut self, a: Bit, b: Bit) -> Bit {
        Bit(Role::BOTH.map(|role| self.local_xor(role, a.0[role as usize], b.0[role as usize])))
    }

    pub fn and(&mut self, a: Bit, b: Bit) -> Bit {
        self.polynomial(&[vec![a, b]])
    }

    /// The XOR of products of bits. Multiplied out, each term is a product of the server's shares
    /// times one of the client's, and terms with the same server's part are added up first.
    pub fn polynomial(&mut self, products: &[Vec<Bit>]) -> Bit {
        let mut terms = BTreeMap::new();
        for factors in products {
            let mut expanded = vec![(Local::ONE, Local::ONE)];
            for &Bit([client, server]) in factors {
                let both = |&(left, right): &(Local, Local)| {
                    [
                        (self.local_and(Server, left, server), right),
                        (left, self.local_and(Client, right, client)),
                    ]
                };
                expanded = expanded.iter().flat_map(both).collect();
                expanded.retain(|&(server, client)| server != Local::ZERO && client != Local::ZERO);
            }
            for (server, client) in expanded {
                let sum = terms.entry(server).or_insert(Local::ZERO);
                *sum = self.local_xor(Client, *sum, client);
            }
        }
        terms.into_iter().fold(Bit::ZERO, |sum, (server, client)| {
            let term = self.cross(server, client);
            self.xor(sum, term)
        })
    }

    /// Negations are multiplied out, so that a bit and its complement can share an OT.
    fn cross(&mut self, server: Local, client: Local) -> Bit {
        let plain = |bit: Local| Local { negated: false, ..bit };
        let when = |flag: bool, bit: Local| if flag { bit } else { Local::ZERO };
        let linear = match server.wire {
            None => Bit::held_by(Client, when(server.negated, client)),
            Some(_) => Bit([when(server.negated, plain(client)), when(client.negated, server)]),
        };
        let (Some(server), Some(client)) = (server.wire, client.wire) else {
            return if linear.0[0] == Local::ONE { Bit::ONE } else { linear };
        };
        let product =
            Bit(Role::BOTH.map(|role| Local::of(self.push(role, Gate::BitShare { server, client }))));
        self.xor(product, linear)
    }

    /// `condition ? yes : no`.
    pub fn select(&mut self, condition: Bit, yes: Bit, no: Bit) -> Bit {
        let differ = self.xor(yes, no);
        let change = self.and(condition, differ);
        self.xor(no, change)
    }

    pub fn select_bits(&mut self, condition: Bit, yes: &[Bit], no: &[Bit]) -> Vec<Bit> {
        yes.iter().zip(no).map(|(&yes, &no)| self.select(condition, yes, no)).collect()
    }

    /// The conjunction of `terms`, joining those that are ready first.
    pub fn all(&mut self, mut terms: Vec<Bit>) -> Bit {
        loop {
            let depth =
                |term: &Bit| term.0.iter().flat_map(|share| share.wire).map(|wire| self.depths[wire]).max();
            terms.sort_by_key(|term| std::cmp::Reverse(depth(term)));
            match (terms.pop(), terms.pop()) {
                (Some(a), Some(b)) => terms.push(self.and(a, b)),
                (last, _) => return last.unwrap_or(Bit::ONE),
            }
        }
    }
}
