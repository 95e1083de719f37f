//! Tables for the terminal, none wider than 100 columns.

use crate::measure::compare::Kind;
use crate::{Accuracy, Compiled, LayerError, Plan};
use std::collections::BTreeMap;
use ufo_ir::cost::Costs;
use ufo_ir::program::Op;

const WIDTH: usize = 100;
const NAME_WIDTH: usize = 34;

/// A name's end tells layers apart, so a long one loses its start.
fn short(name: &str) -> String {
    let letters: Vec<char> =
        name.chars().map(|letter| if letter.is_control() { ' ' } else { letter }).collect();
    match letters.len().checked_sub(NAME_WIDTH + 1) {
        Some(extra) => format!("..{}", String::from_iter(&letters[extra + 3..])),
        None => String::from_iter(letters),
    }
}

fn megabytes(bytes: u64) -> f64 {
    bytes as f64 / 1e6
}

pub fn commented(text: &str) -> String {
    text.lines().map(|line| format!("; {line}").trim_end().to_owned() + "\n").collect()
}

/// A plan's layers, costs and accuracy.
pub fn summary(Compiled { plan, report, .. }: &Compiled) -> String {
    let measured = |plan: &Plan| {
        let at_length = report.lengths.iter().find(|at| Some(at.length) == plan.input.length());
        let measured = at_length.map_or(&report.accuracy, |at| &at.accuracy);
        measured.as_ref().map_or(String::new(), |measured| accuracy(measured, "held-out inputs"))
    };
    headline(plan, report.accuracy.as_ref())
        + &layers(plan)
        + &at_each_length(plan, |plan| costs(plan) + &measured(plan))
}

fn headline(plan: &Plan, accuracy: Option<&Accuracy>) -> String {
    let costs = Costs::of(plan);
    let (bytes, seconds) = (megabytes(costs.bytes(1).total()), costs.seconds(plan.network).total());
    let at = plan.input.length().map_or(String::new(), |length| format!(" at {length} tokens"));
    let first = accuracy.and_then(|accuracy| accuracy.figures().into_iter().next());
    let may_be_scores = accuracy.is_some_and(|accuracy| accuracy.outputs[0].kind == Kind::Vector);
    let advice =
        if may_be_scores { " If the outputs are class scores, calibrate with their classes." } else { "" };
    let measured =
        first.map(|(name, figure)| wrapped(&format!("On held-out inputs: {name} {figure}.{advice}")));
    format!(
        "A first inference{at} sends {bytes:.2} MB and takes about {seconds:.2} s.\n{}\n",
        measured.unwrap_or_default()
    )
}

/// As lines that fit the tables' width.
pub fn wrapped(text: &str) -> String {
    let mut lines = vec![String::new()];
    for word in text.split(' ') {
        match lines.last_mut() {
            Some(line) if line.len() + word.len() < WIDTH => *line += &format!("{word} "),
            _ => lines.push(format!("{word} ")),
        }
    }
    lines.iter().map(|line| format!("{}\n", line.trim_end())).collect()
}

/// The `text` of a plan; for one that takes tokens, at each length from the longest on.
pub fn at_each_length(plan: &Plan, text: impl Fn(&Plan) -> String) -> String {
    let heading =
        |plan: &Plan| plan.input.length().map_or(String::new(), |length| format!("at {length} tokens:\n"));
    let mut texts = Vec::from_iter(plan.at_each_length().map(|plan| heading(&plan) + &text(&plan)));
    texts.reverse();
    texts.join("\n")
}

/// The linear layers with their widths and bytes, and then all else that a first inference sends.
pub fn layers(plan: &Plan) -> String {
    let mut table = format!(
        "{:<6}{:<NAME_WIDTH$} {:<9}{:>7}{:>6}{:>5} {:<10}{:>9}\n",
        "value", "layer", "kind", "weights", "input", "ring", "method", "MB"
    );
    let (costs, mut others) = (Costs::of(plan), BTreeMap::<&str, (usize, u64)>::new());
    for ((value, node), cost) in
        plan.program.iter().zip(&costs.ops).filter(|(_, cost)| cost.bytes.total() > 0)
    {
        let Op::Linear(linear) = &node.op else {
            let (count, bytes) = others.entry(node.op.name()).or_default();
            (*count, *bytes) = (*count + 1, *bytes + cost.bytes.total());
            continue;
        };
        let (operand, kind) = (plan.program.operand(node), plan.program.kind(node));
        table += &format!(
            "{value:<6}{:<NAME_WIDTH$} {kind:<9}{:>7}{:>6}{:>5} {:<10}{:>9.3}\n",
            short(&node.origin),
            linear.codebook.bits(),
            operand.range.level_bits(),
            node.ring,
            linear.method,
            megabytes(cost.bytes.total())
        );
    }
    let (total, ots) = (costs.bytes(1).total(), costs.ot_bytes(1));
    let rest = total - ots - costs.ops.iter().map(|cost| cost.bytes.total()).sum::<u64>();
    let others = others.into_iter().map(|(op, (count, bytes))| (format!("{op} ({count})"), bytes));
    let shared = [("making OTs", ots), ("handshake and framing", rest), ("total", total)];
    for (what, bytes) in others.chain(shared.map(|(what, bytes)| (what.to_owned(), bytes))) {
        table += &format!("{:<6}{what:<width$}{:>9.3}\n", "", megabytes(bytes), width = NAME_WIDTH + 39);
    }
    table + "\n"
}

pub fn costs(plan: &Plan) -> String {
    let costs = Costs::of(plan);
    let (bytes, seconds, network) = (costs.bytes(1), costs.seconds(plan.network), plan.network);
    let mut table = format!("{:<10}{:>10}{:>10}\n", "predicted", "MB", "seconds");
    for (phase, bytes, seconds) in [
        ("set-up", bytes.setup, seconds.setup),
        ("offline", bytes.offline, seconds.offline),
        ("online", bytes.online, seconds.online),
        ("cold", bytes.total(), seconds.total()),
    ] {
        table += &format!("{phase:<10}{:>10.3}{seconds:>10.3}\n", megabytes(bytes));
    }
    table
        + &format!(
            "{} online rounds; seconds are for {} Mbit/s, a {} ms round trip and one core a party\n",
            costs.online_rounds, network.megabits, network.round_trip_ms
        )
}

pub fn accuracy(accuracy: &Accuracy, inputs: &str) -> String {
    let figures = accuracy.figures();
    let width = figures.iter().map(|(name, _)| name.chars().count()).max().unwrap_or(0);
    let rows =
        String::from_iter(figures.iter().map(|(name, figure)| format!("  {name:<width$}  {figure}\n")));
    format!("on {} {inputs}, with 90% intervals:\n{rows}", accuracy.samples)
}

pub fn layer_errors(layers: &[LayerError]) -> String {
    let mut table = format!(
        "{:<6}{:<NAME_WIDTH$} {:>5}{:>10}{:>13}\n",
        "value", "layer", "bits", "error %", "saturated %"
    );
    for LayerError { value, node, bits, relative_error, saturated, .. } in layers {
        table += &format!(
            "{value:<6}{:<NAME_WIDTH$} {bits:>5}{relative_error:>10.2}{saturated:>13.3}\n",
            short(node)
        );
    }
    table + "\n"
}
