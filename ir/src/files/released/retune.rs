//! Earlier versions chose their lattice parameters for keys that all layers shared. With a key for each
//! layer those would send far more than is needed, so they are chosen anew. That changes no answer.

use crate::lattice::{self, Place};
use crate::linear::Method;
use crate::program::{Op, Program, Value};
use crate::verify;
use anyhow::{Context, Result};

/// For the lattice layers of `program`, and the nodes that `were_lattice` before they were migrated.
pub fn lattice_layers(program: &mut Program, were_lattice: &[usize]) -> Result<()> {
    verify::program(program).context("the plan fails verification; compile the model again")?;
    let users = program.users();
    let layers = program.nodes.iter().filter(|node| matches!(node.op, Op::Linear(_))).count();
    for index in 0..program.nodes.len() {
        let (value, node) = (Value(index as u32), &program.nodes[index]);
        let Op::Linear(linear) = &node.op else { continue };
        let place = match (linear.method, Place::of(program, &users, layers, value)) {
            (Method::Lattice(old), place) => Place { defers: old.defers, ..place },
            (Method::Ot { .. }, place) if were_lattice.binary_search(&index).is_ok() => place,
            (Method::Ot { .. }, _) => continue,
        };
        if let Some(lattice) = lattice::choose(linear, program.operand(node), node, place)
            && let Op::Linear(linear) = &mut program[value].op
        {
            linear.method = Method::Lattice(lattice);
        }
    }
    Ok(())
}
