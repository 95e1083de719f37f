//! Plans of format version 1. Its weights have today's form. Protocols that it had and that are
//! gone are chosen anew, which changes no answer.

use super::envelope::{PLAN, damaged};
use crate::format::{OutputFormat, Tail};
use crate::lattice::{self, Place};
use crate::linear::{Algorithm, Codebook, Linear, Method};
use crate::plan::{Plan, PlanId};
use crate::program::{Adder, Node, Op, Program, Value};
use crate::verify;
use crate::weights::ArrayId;
use anyhow::{Result, ensure};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use ufo_io::InputFormat;

/// The number of `Op::Linear`, the one op whose form has changed.
const LINEAR: u32 = 12;
/// The sums in a reply of that version.
const MERGED: usize = 16;

#[derive(Deserialize)]
enum OldMethod {
    Ot(u32),
    #[expect(dead_code, reason = "read only to be skipped")]
    Lattice(bool, [usize; 5], [u32; 4]),
}

struct Reader<'a, const LIMIT: usize>(&'a [u8]);

impl<const LIMIT: usize> Reader<'_, LIMIT> {
    fn next<T: DeserializeOwned>(&mut self) -> Result<T> {
        let config = bincode::config::standard().with_limit::<LIMIT>();
        let (value, used) = bincode::serde::decode_from_slice(self.0, config)
            .map_err(|error| damaged(&PLAN).context(error))?;
        self.0 = &self.0[used..];
        Ok(value)
    }

    /// With whether it was a lattice layer.
    fn node(&mut self) -> Result<(Node, bool)> {
        let (op, was_lattice) = if Self(self.0).next::<u32>()? == LINEAR {
            let (_, algorithm, weights, codebook, method): (u32, Algorithm, ArrayId, Codebook, OldMethod) =
                self.next()?;
            let digits =
                if let OldMethod::Ot(digit_bits) = method { Some(Method::Ot { digit_bits }) } else { None };
            (
                Op::Linear(Linear {
                    algorithm,
                    weights,
                    codebook,
                    method: digits.unwrap_or(Method::UNTUNED),
                }),
                digits.is_none(),
            )
        } else {
            (self.next()?, false)
        };
        let (operands, shape, range, sharing, ring, scale, origin) = self.next()?;
        Ok((
            Node { op, operands, shape, range, sharing, ring, scale, origin, adder: Adder::Ripple },
            was_lattice,
        ))
    }
}

/// `origin` is the file's checksum. The result is not yet verified.
pub fn migrate<const LIMIT: usize>(body: &[u8], origin: Option<PlanId>) -> Result<Plan> {
    let mut reader = Reader::<LIMIT>(body);
    let (nodes, were_lattice): (Vec<Node>, Vec<bool>) =
        (0..reader.next::<u64>()?).map(|_| reader.node()).collect::<Result<_>>()?;
    let (mut program, is_prefix) = (Program { nodes }, reader.next::<bool>()?);
    let (dims, channels_last, mean, std) = reader.next()?;
    let (outputs, labels, ot, network): (Vec<(String, Vec<usize>, Tail)>, _, _, _) = reader.next()?;
    ensure!(reader.0.is_empty(), damaged(&PLAN));
    program.nodes.iter_mut().filter(|_| is_prefix).for_each(|node| node.adder = Adder::PREFIX);

    verify::program(&program)?;
    let (users, layers) = (program.users(), were_lattice.iter().filter(|&&was| was).count());
    for value in (0..).map(Value).zip(were_lattice).filter(|pair| pair.1).map(|pair| pair.0) {
        let (node, place) = (&program[value], Place::of(&program, &users, layers, value));
        let Op::Linear(linear) = &node.op else { continue };
        let method = lattice::choose(linear, program.operand(node), node, place, MERGED)
            .map_or(linear.method, Method::Lattice);
        program[value].op = Op::Linear(Linear { method, ..linear.clone() });
    }
    let input = InputFormat { mean, std, ..InputFormat::plain(dims, channels_last) };
    let outputs =
        outputs.into_iter().map(|(name, dims, tail)| OutputFormat::new(&name, dims, tail)).collect();
    Ok(Plan { program, input, outputs, labels, ot, network, origin })
}
