//! Where the client's part of the model hands its results to the network.

use super::{Graph, Op};
use ufo_ir::geometry::Shape;
use ufo_ir::prefix::{Operation, Prefix, Unary};
use ufo_ir::range::Range;

#[derive(Clone, Debug, Default)]
pub struct ClientPart {
    pub prefix: Prefix,
    /// The steps that hold the model's own constants, each with its description.
    pub published: Vec<(usize, String)>,
}

/// One step's result, as a part of node 0.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Feed {
    pub step: usize,
    pub start: usize,
    pub kind: FeedKind,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FeedKind {
    /// Numbers whose range only calibration shows.
    Real,
    /// The same, which are the user's own.
    Input,
    /// 0 or 1, as a number among others.
    Flag,
    /// Integers that an op needs as they are.
    Whole(Range),
}

impl Graph {
    /// Each feed, with its node.
    pub fn feeds(&self) -> impl Iterator<Item = (usize, Feed)> {
        self.nodes
            .iter()
            .enumerate()
            .filter_map(|(index, node)| if let Op::Feed(feed) = node.op { Some((index, feed)) } else { None })
    }

    /// Node 0's value for a user's `row`, before its units. What is missing or undefined is zero.
    pub fn fed(&self, row: &[f32]) -> Vec<f32> {
        let mut fed = self.client.as_ref().map_or_else(|| row.to_vec(), |client| client.prefix.run(row));
        fed.iter_mut().filter(|x| !x.is_finite()).for_each(|x| *x = 0.0);
        fed
    }

    /// Gives each feed its place in node 0, and drops the client's steps that none needs.
    pub fn pack_feeds(&mut self) {
        let Some(ClientPart { prefix, published }) = &mut self.client else { return };
        let mut feeds = Vec::from_iter(
            self.nodes
                .iter_mut()
                .filter_map(|node| if let Op::Feed(feed) = &mut node.op { Some(feed) } else { None }),
        );
        let mut live = vec![false; prefix.steps.len()];
        feeds.iter().for_each(|feed| live[feed.step] = true);
        for (index, step) in prefix.steps.iter().enumerate().rev() {
            if live[index] {
                step.operands.iter().for_each(|&operand| live[operand] = true);
            }
        }
        let mut renamed = Vec::new();
        for (mut step, &is_live) in std::mem::take(&mut prefix.steps).into_iter().zip(&live) {
            renamed.push(prefix.steps.len());
            step.operands.iter_mut().for_each(|operand| *operand = renamed[*operand]);
            prefix.steps.extend(is_live.then_some(step));
        }
        published.retain(|(step, _)| live[*step]);
        published.iter_mut().for_each(|(step, _)| *step = renamed[*step]);
        let mut end = 0;
        for feed in &mut feeds {
            (feed.step, feed.start) = (renamed[feed.step], end);
            end += prefix.steps[feed.step].length;
        }
        prefix.feeds = feeds.iter().map(|feed| feed.step).collect();
        self.nodes[0].shape = Shape::new(1, 1, end);
    }

    /// Whether the network computes nothing of the outputs.
    pub fn only_feeds(&self) -> bool {
        let moves = |op: &Op| matches!(op, Op::Input | Op::Feed(_) | Op::Layout(_) | Op::Concat);
        self.nodes.iter().zip(self.live_nodes()).all(|(node, is_live)| !is_live || moves(&node.op))
    }

    /// Whether the client picks a feed's elements by a condition, which calibration may never have seen fail.
    pub fn is_chosen(&self, feed: Feed) -> bool {
        self.client
            .as_ref()
            .is_some_and(|client| client.prefix.steps[feed.step].operation == Operation::Where)
    }

    /// Whether the client does more than to rearrange and scale its input, which the network can do as well.
    /// Rounding an input that `is_whole` does nothing.
    pub fn needs_client(&self, is_whole: bool) -> bool {
        use ufo_ir::prefix::Binary::{Add, Divide, Multiply, Subtract};
        let (Some(client), live) = (&self.client, self.live_nodes()) else { return false };
        let (steps, mut is_plain) = (&client.prefix.steps, Vec::<bool>::new());
        let is_constant = |&operand: &usize| matches!(steps[operand].operation, Operation::Constant(_));
        for step in steps {
            let keeps_plain = match step.operation {
                Operation::Input { .. }
                | Operation::Constant(_)
                | Operation::Layout(_)
                | Operation::Concat => true,
                Operation::Binary(Add | Subtract | Multiply) => step.operands.iter().any(is_constant),
                Operation::Unary(Unary::Round) => {
                    is_whole && matches!(steps[step.operands[0]].operation, Operation::Input { .. })
                }
                Operation::Binary(Divide) => is_constant(&step.operands[1]),
                _ => false,
            };
            is_plain.push(keeps_plain && step.operands.iter().all(|&operand| is_plain[operand]));
        }
        self.feeds().any(|(node, feed)| {
            live[node] && (!is_plain[feed.step] || matches!(feed.kind, FeedKind::Whole(_)))
        })
    }
}
