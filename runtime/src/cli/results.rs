//! Answers and costs, for the terminal.

use super::modes::Run;
use crate::{Answer, Plan, Stats};
use std::io::{self, Write};
use ufo_ir::format::{OutputFormat, Tail, ranking};

/// Longer runs are summarized; `--output` has every row.
const PRINTED_ROWS: usize = 20;
const PRINTED_CLASSES: usize = 3;
const PRINTED_VALUES: usize = 8;

/// `lone_name` is for an input that comes from no file.
pub fn print_answers(out: &mut impl Write, run: &Run, lone_name: Option<&str>, all: bool) -> io::Result<()> {
    let most = if all { usize::MAX } else { PRINTED_ROWS };
    let (plan, inputs, answers) = (&run.plan, &run.inputs, &run.answers.rows);
    for (index, answer) in answers.iter().enumerate().take(most) {
        let name = lone_name.map_or_else(|| inputs.name(index), String::from);
        let described =
            label_tokens(plan, answer, &inputs.tokens(index)).unwrap_or_else(|| describe(plan, answer));
        writeln!(out, "{name}: {described}")?;
        if let Answer::Outputs(outputs) = answer {
            // A vector in units of its own is seldom one of class scores.
            let described = usize::from(plan.outputs[0].units.is_empty() || !plan.outputs[0].holds_scores());
            for (values, format) in outputs.iter().zip(&plan.outputs).skip(described) {
                writeln!(out, "  output {:?}: {}", format.name, show_values(values, format))?;
            }
        }
    }
    if answers.len() > most {
        writeln!(out, "... and {} more (--output writes them all)", answers.len() - most)?;
    }
    let first = &plan.outputs[0];
    let classifies = first.holds_scores() || first.holds_class() || matches!(answers[0], Answer::Label(_));
    let Some(labels) = inputs.labels().filter(|_| classifies) else { return Ok(()) };
    if let Some(beyond) = labels.iter().find(|&&label| label >= plan.classes()) {
        ufo_io::stderr::tell(format_args!(
            "note: the data has label {beyond}, but the model has {} classes; top-1 is left out",
            plan.classes()
        ));
        return Ok(());
    }
    let right = answers.iter().zip(labels).filter(|(answer, label)| answer.class(first) == **label).count();
    writeln!(out, "top-1: {:.2}% ({right} of {})", 100.0 * right as f64 / answers.len() as f64, answers.len())
}

/// A plan may come from the other party, so its text must not steer the terminal.
fn printable(text: &str) -> String {
    text.replace(char::is_control, " ")
}

fn class_name(plan: &Plan, class: usize) -> String {
    plan.labels.get(class).map_or(format!("class {class}"), |name| printable(name))
}

/// Each of `tokens` with its class, if the plan names one for each.
fn label_tokens(plan: &Plan, answer: &Answer, tokens: &[(usize, String)]) -> Option<String> {
    let (first, format, values) = (&plan.outputs[0], plan.outputs[0].of_token(), answer.values(0));
    let is_labelled = first.is_per_token && !plan.labels.is_empty() && !tokens.is_empty();
    (is_labelled && (format.holds_scores() || format.holds_class())).then_some(())?;
    let rows = Vec::from_iter(values.chunks(format.dims.iter().product()));
    let labelled = |(position, token): &(usize, String)| {
        Some(format!("{}/{}", printable(token), class_name(plan, format.class(rows.get(*position)?))))
    };
    Some(tokens.iter().map(labelled).collect::<Option<Vec<_>>>()?.join(" "))
}

fn describe(plan: &Plan, answer: &Answer) -> String {
    let name = |class| class_name(plan, class);
    let scores = match answer {
        Answer::Label(class) => return name(*class),
        Answer::Outputs(outputs) => &outputs[0],
    };
    let format = &plan.outputs[0];
    if format.holds_class() && !plan.labels.is_empty() {
        return name(scores[0] as usize);
    }
    if !format.holds_scores() || plan.gives_embedding() {
        return show_values(scores, format);
    }
    let classes = ranking(scores);
    let best =
        classes.iter().take(PRINTED_CLASSES).map(|&class| format!("{} ({:.3})", name(class), scores[class]));
    best.collect::<Vec<_>>().join(", ")
}

fn show_values(values: &[f32], format: &OutputFormat) -> String {
    if values.len() > PRINTED_VALUES {
        return format!("a tensor of shape {:?} (--output writes it)", format.dims);
    }
    let digits = if format.tail.is_index() { 0 } else { 4 };
    let labels = if format.tail.is_index() { format.classes.names() } else { Vec::new() };
    let show = |&value: &f32| match labels.get(value as usize) {
        _ if format.tail == Tail::Boolean => (value != 0.0).to_string(),
        Some(label) => printable(label),
        None => format!("{value:.digits$}"),
    };
    values.iter().map(show).collect::<Vec<_>>().join(", ")
}

pub fn print_costs(out: &mut impl Write, stats: &Stats) -> io::Result<()> {
    let (bytes, seconds) = (stats.bytes, stats.seconds);
    let length = stats.length.map_or(String::new(), |length| format!(" at {length} tokens"));
    writeln!(out, "{:<10}{:>10}{:>10}", "", "MB", "seconds")?;
    for (phase, bytes, seconds) in [
        ("set-up", bytes.setup, seconds.setup),
        ("offline", bytes.offline, seconds.offline),
        ("online", bytes.online, seconds.online),
        ("total", bytes.total(), seconds.total()),
    ] {
        writeln!(out, "{phase:<10}{:>10.3}{seconds:>10.3}", bytes as f64 / 1e6)?;
    }
    writeln!(
        out,
        "{:.3} MB predicted{length}; {} online rounds",
        stats.predicted_bytes.total() as f64 / 1e6,
        stats.online_rounds
    )
}
