//! Rebuilding a program node by node.

use ufo_ir::bounds;
use ufo_ir::program::{Node, Op, Program, Value};

/// The program under construction, and what is known of the node being replaced.
pub struct Rewriter<'a> {
    pub program: Program,
    source: &'a Program,
    users: Vec<Vec<Value>>,
    current: Value,
}

impl Rewriter<'_> {
    /// Appends `node`, with the range that follows from its operands if one does.
    pub fn push(&mut self, mut node: Node) -> Value {
        node.range = bounds::derive(&self.program, &node).unwrap_or(node.range);
        self.program.push(node)
    }

    /// Appends `op` of `operand`, in all else like `template`.
    pub fn unary(&mut self, op: Op, operand: Value, template: &Node) -> Value {
        self.push(Node { op, operands: vec![operand], ..template.clone() })
    }

    /// The ops that read the current node.
    pub fn users(&self) -> impl Iterator<Item = &Op> {
        self.users[self.current.index()].iter().map(|&user| &self.source[user].op)
    }

    /// The ops that read the current node's first operand, itself included.
    pub fn fellow_users(&self) -> impl Iterator<Item = &Op> {
        self.users[self.source[self.current].operands[0].index()].iter().map(|&user| &self.source[user].op)
    }

    /// Whether the current node is the only one to read its first operand.
    pub fn is_only_user(&self) -> bool {
        self.fellow_users().count() == 1
    }
}

/// Replaces each node by the value that `replace` returns for it, and drops what is left unused.
/// The node comes with its operands already replaced.
pub fn rewrite(source: &Program, mut replace: impl FnMut(&mut Rewriter, Node) -> Value) -> Program {
    let program = Program::default();
    let mut rewriter = Rewriter { program, source, users: source.users(), current: Value(0) };
    let mut replaced = Vec::new();
    for (value, node) in source.iter() {
        rewriter.current = value;
        replaced.push(replace(&mut rewriter, renumbered(node, &replaced)));
    }
    without_dead_nodes(&rewriter.program)
}

fn renumbered(node: &Node, values: &[Value]) -> Node {
    Node { operands: node.operands.iter().map(|operand| values[operand.index()]).collect(), ..node.clone() }
}

fn without_dead_nodes(source: &Program) -> Program {
    let mut live = vec![false; source.nodes.len()];
    source.outputs().chain([Value(0)]).for_each(|value| live[value.index()] = true);
    for (value, node) in source.iter().rev() {
        if live[value.index()] {
            node.operands.iter().for_each(|operand| live[operand.index()] = true);
        }
    }
    let (mut program, mut values) = (Program::default(), Vec::new());
    for (node, live) in source.nodes.iter().zip(live) {
        values.push(if live { program.push(renumbered(node, &values)) } else { Value(0) });
    }
    program
}
