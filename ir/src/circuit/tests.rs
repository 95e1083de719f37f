//! Circuits on every value of their operand and many ways to share it, with products done in the clear.

use super::{Circuit, Factors, Gate, circuit};
use crate::cost::op_cost;
use crate::program::{Adder, Program};
use crate::range::{Range, low_bits, sign_extend};
use rand::{RngExt, SeedableRng, rngs::StdRng};

/// `inputs` are the client's operands and the server's. Words come with noise above their width.
fn evaluate(circuit: &Circuit, inputs: [[u64; 2]; 2], rng: &mut StdRng) -> [u64; 2] {
    let mut values = vec![0u64; circuit.gates.len()];
    for round in &circuit.rounds {
        for transfer in &round.transfers {
            for product in &transfer.products {
                let (whole, share) = (values[transfer.choice] * values[product.factor], rng.random::<u64>());
                [values[product.shares[0]], values[product.shares[1]]] = match transfer.ot.factors {
                    Factors::Word(width) => {
                        [share, whole.wrapping_sub(share).wrapping_add(rng.random::<u64>() << width)]
                    }
                    Factors::Bits(_) => [share & 1, whole ^ share & 1],
                };
            }
        }
        for &wire in &round.gates {
            let (gate, role) = &circuit.gates[wire];
            assert!(
                gate.operands().iter().all(|&operand| circuit.gates[operand].1 == *role),
                "{gate:?} is not local"
            );
            values[wire] = match *gate {
                Gate::InputBit { operand, bit } => inputs[*role as usize][operand] >> bit & 1,
                Gate::Input(operand) => inputs[*role as usize][operand],
                Gate::Zero => 0,
                Gate::Constant(word) => word,
                Gate::Not(a) => values[a] ^ 1,
                Gate::Xor(a, b) => values[a] ^ values[b],
                Gate::And(a, b) | Gate::When(a, b) => values[a] * values[b],
                Gate::Join(ref bits) => bits.iter().rfold(0, |word, &bit| word << 1 | values[bit]),
                Gate::Slice { word, from, bits } => low_bits(values[word] >> from, bits),
                Gate::AddTimes(a, b, factor) => values[a].wrapping_add(values[b].wrapping_mul(factor)),
                Gate::Times(a, factor) => values[a].wrapping_mul(factor),
                Gate::BitShare { .. } | Gate::WordShare { .. } => unreachable!("shares are not local"),
            };
        }
    }
    circuit.outputs.map(|wire| values[wire])
}

/// A requantization of a layer's `ring` bits.
fn requantization(
    method: &str,
    ring: u32,
    shift: u32,
    (target, result): (&str, &str),
    adder: Adder,
) -> Program {
    let range = Range::signed(ring);
    let text = format!(
        "%0 = input : 1x1x512 [0,1] ring={ring} scale=1
         %1 = conv %0 secret=0 signed=2 {method} : 1x1x512 {range} ring={ring} scale=1
         %2 = requantize %1 shift={shift} {target} : 1x1x512 [0,0] {result} scale=1"
    );
    let mut program: Program = text.parse().unwrap();
    program.nodes[2].range = crate::bounds::derive(&program, &program.nodes[2]).unwrap();
    program.nodes[2].adder = adder;
    program
}

const DEFERRING: &str = "lattice=14,10,1 tile=1,1 block=1,1,1,1 defers";

#[test]
fn every_family_requantizes_every_value() {
    let rng = &mut StdRng::seed_from_u64(0);
    let targets = [
        ("unsigned=3", Range::unsigned(3)),
        ("signed=3", Range::signed(3)),
        ("unsigned=1", Range::unsigned(1)),
    ];
    for (adder, (target, to)) in
        Adder::ALL.into_iter().flat_map(|adder| targets.map(|target| (adder, target)))
    {
        for (ring, shift, wide) in [(10, 3, 17), (9, 0, 4), (7, 3, 9), (6, 2, 2), (5, 3, 8), (3, 5, 6)] {
            for (method, fraction) in [("digit=1", 0), (DEFERRING, 1)] {
                let program = requantization(method, ring, shift, (target, &format!("ring={wide}")), adder);
                let circuit = circuit(&program, &program.nodes[2]).unwrap();
                for value in (0..2 << (ring + fraction)).map(|word| sign_extend(word, ring + fraction)) {
                    let client: u64 = rng.random();
                    let server =
                        (value as u64).wrapping_sub(client) ^ rng.random::<u64>() << (ring + fraction);
                    let shares =
                        evaluate(&circuit, [client, server].map(|share| [share >> fraction, share & 1]), rng);
                    let expected = (value >> (shift + fraction)).clamp(to.low, to.high);
                    let found = low_bits(shares[0].wrapping_add(shares[1]), wide);
                    assert_eq!(found, low_bits(expected as u64, wide), "{value} in\n{program}");
                }
            }
        }
    }
}

#[test]
fn a_typical_activation_has_the_documented_costs() {
    let cost = |adder| {
        let program = requantization("digit=1", 20, 7, ("unsigned=7", "ring=20"), adder);
        let cost = op_cost(&program, &program.nodes[2]);
        ((cost.ots[0] + cost.ots[1]) / 512, cost.bytes.total() / 64, cost.rounds.len())
    };
    assert_eq!(
        [0, 1, 2, 3, 6].map(|family| cost(Adder::ALL[family])),
        [(40, 141, 22), (67, 213, 7), (67, 205, 6), (67, 253, 5), (79, 294, 4)]
    );
}
