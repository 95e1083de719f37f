//! The report as one page, with no script and no other file.

use super::chart::{self, Point};
use super::{Layer, Report};
use crate::measure::compare::{Accuracy, Figure};
use crate::search::{LayerOptions, Trial};
use ufo_ir::Phases;

const STYLE: &str = include_str!("style.css");
const LEGEND: &str = "<p class=legend><i class=setup></i>set-up, once per connection <i class=offline></i>offline, \
    before the input is known <i class=online></i>online</p>";

pub fn page(report: &Report) -> String {
    let model = text(&report.model);
    format!(
        "<!doctype html>\n<html lang=en><meta charset=utf-8><meta name=viewport content='width=device-width'>\
         <meta http-equiv=Content-Security-Policy content=\"default-src 'none'; style-src 'unsafe-inline'\">\
         <title>UFO plan for {model}</title><style>{STYLE}</style><main><h1>UFO plan for {model}</h1>\
         <p class=aside>This report is the model owner's. It holds no weights, but its sensitivities and \
         accuracies come from the model and its data. Clients need only the plan.</p>{}{}{}{}{}{}</main></html>\n",
        summary(report),
        lengths(report),
        trials(report),
        passes(report),
        layers(&report.layers),
        choices(&report.choices)
    )
}

/// Names come from files, and may hold anything.
fn text(raw: &str) -> String {
    let escape = |letter: char| match letter {
        '&' | '<' | '>' | '"' | '\'' => format!("&#{};", u32::from(letter)),
        _ if letter.is_control() => "\u{fffd}".into(),
        _ => letter.into(),
    };
    raw.chars().map(escape).collect()
}

/// A long name wraps at its slashes.
fn name(raw: &str) -> String {
    format!("<span class=name>{}</span>", text(raw).replace('/', "/<wbr>"))
}

fn megabytes(bytes: u64) -> String {
    format!("{:.3}", bytes as f64 / 1e6)
}

/// A column whose heading starts with `#` holds numbers.
fn table(headings: &[&str], rows: impl Iterator<Item = Vec<String>>) -> String {
    let row = |tag: &str, cells: Vec<String>| {
        let cell = |(cell, heading): (String, &&str)| {
            format!("<{tag}{}>{cell}", if heading.starts_with('#') { " class=n" } else { "" })
        };
        format!("<tr>{}\n", cells.into_iter().zip(headings).map(cell).collect::<String>())
    };
    let head = row("th", headings.iter().map(|heading| heading.trim_start_matches('#').into()).collect());
    format!(
        "<div class=scroll><table><thead>{head}<tbody>{}</table></div>",
        rows.map(|cells| row("td", cells)).collect::<String>()
    )
}

fn bar(parts: &[(&str, f64)]) -> String {
    let part =
        |(class, share): &(&str, f64)| format!("<i class={class} style='width:{:.2}%'></i>", 100.0 * share);
    format!("<span class=bar>{}</span>", parts.iter().map(part).collect::<String>())
}

/// The three phases' megabytes, and their bar.
fn phase_cells(bytes: Phases<u64>, longest: u64) -> Vec<String> {
    let phases = [("setup", bytes.setup), ("offline", bytes.offline), ("online", bytes.online)];
    let drawn = bar(&phases.map(|(class, bytes)| (class, bytes as f64 / longest.max(1) as f64)));
    phases.iter().map(|phase| megabytes(phase.1)).chain([drawn]).collect()
}

fn summary(report: &Report) -> String {
    let (bytes, network) = (report.predicted_bytes, report.network);
    let link = format!("predicted, at {} Mbit/s and {} ms", network.megabits, network.round_trip_ms);
    let mut cards = vec![
        (format!("{:.1} MB", bytes.total() as f64 / 1e6), "on a fresh connection".to_owned()),
        (format!("{:.1} MB", (bytes.offline + bytes.online) as f64 / 1e6), "each further inference".into()),
        (
            format!("{:.2} MB", bytes.online as f64 / 1e6),
            format!("online, in {} rounds", report.online_rounds),
        ),
        (format!("{:.2} s", report.predicted_seconds.total()), link),
    ];
    if let Some(accuracy) = &report.accuracy {
        let card = |(name, figure): (String, String)| {
            let (value, rest) = figure.split_once(' ').unwrap_or((&figure, ""));
            (value.to_owned(), format!("{rest} {} on {} held-out inputs", text(&name), accuracy.samples))
        };
        cards.extend(accuracy.figures().into_iter().map(card));
    }
    let cards: String =
        cards.iter().map(|(figure, caption)| format!("<div><b>{figure}</b>{caption}</div>")).collect();
    let notes: String = report.notes.iter().map(|note| format!("<li>{}", text(note))).collect();
    format!("<div class=cards>{cards}</div><ul class=aside>{notes}</ul>")
}

fn lengths(report: &Report) -> String {
    if report.lengths.is_empty() {
        return String::new();
    }
    let most = report.lengths.iter().map(|at| at.predicted_bytes.total()).max().unwrap_or(0);
    let rows = report.lengths.iter().map(|at| {
        let figures = at.accuracy.iter().flat_map(Accuracy::figures);
        let figures = Vec::from_iter(figures.map(|(name, figure)| format!("{} {figure}", text(&name))));
        let cells = vec![at.length.to_string(), figures.join("<br>"), at.online_rounds.to_string()];
        [cells, phase_cells(at.predicted_bytes, most)].concat()
    });
    let headings =
        ["#tokens", "on held-out inputs", "#rounds", "#set-up MB", "#offline MB", "#online MB", ""];
    format!(
        "<h2>Lengths</h2><p class=aside>The rest of this page is about the longest.</p>{}",
        table(&headings, rows)
    )
}

/// A trial's loss and the ends of its whisker, if it has that kind of loss.
type Measure<'a> = dyn Fn(&Accuracy) -> Option<(f64, [f64; 2])> + 'a;

fn trials(report: &Report) -> String {
    let chart = |lost: &str, measure: &Measure| {
        let point = |trial: &Trial| {
            let (loss, span) = measure(trial.accuracy.as_ref()?)?;
            let class = match trial.accepted {
                _ if trial.chosen => "chosen",
                true => "passed",
                false => "failed",
            };
            Some(Point { megabytes: trial.cold_bytes as f64 / 1e6, loss, span, class })
        };
        let points: Vec<Point> = report.trials.iter().filter_map(point).collect();
        (!points.is_empty()).then(|| chart::loss_against_bytes(lost, &points))
    };
    let drop = chart("points of top-1 lost", &|at| {
        let drop = Figure::around(at.drop, at.drop_error);
        at.top1.map(|_| (drop.value, [drop.low, drop.high]))
    });
    // The first output's, which all trials share.
    let first = report.trials.iter().find_map(|trial| trial.accuracy.as_ref()?.outputs.first());
    let charts = first.iter().flat_map(|output| output.measures.keys()).map(|measure| {
        // Near one, the values themselves could not be told apart.
        let name =
            measure.perfect().map_or(measure.name().into(), |best| format!("{best} − {}", measure.name()));
        chart(&name, &|at| {
            let loss = at.outputs[0].measures.get(measure)?.map(|value| measure.mirror(value));
            Some((loss.value, [loss.low, loss.high]))
        })
    });
    match String::from_iter([drop].into_iter().chain(charts).flatten()) {
        charts if charts.is_empty() => charts,
        charts => format!(
            "<h2>Accuracy against bytes</h2><p class=aside>Every plan that the search ran on held-out inputs. Filled \
             points met --max-drop or --budget, and the orange one was taken. Whiskers are 90% intervals.</p>{charts}"
        ),
    }
}

fn passes(report: &Report) -> String {
    let longest = report.passes.iter().map(|step| step.bytes.total()).max().unwrap_or(0);
    let rows = report.passes.iter().enumerate().map(|(index, step)| {
        let saved = |of: fn(&Phases<u64>) -> u64| {
            let before = index.checked_sub(1).map(|before| of(&report.passes[before].bytes));
            before.map_or(String::new(), |before| {
                format!("{:.3}", (before as f64 - of(&step.bytes) as f64) / 1e6)
            })
        };
        let cells = vec![
            text(&step.name),
            saved(Phases::total),
            saved(|bytes| bytes.online),
            step.online_rounds.to_string(),
        ];
        [cells, phase_cells(step.bytes, longest)].concat()
    });
    let headings =
        ["after", "#MB saved", "#of them online", "#rounds", "#set-up MB", "#offline MB", "#online MB", ""];
    format!(
        "<h2>What each pass saved</h2><p class=aside>Protocols are chosen again after each pass, so one may cost a \
         little in one phase.</p>{LEGEND}{}",
        table(&headings, rows)
    )
}

fn layers(layers: &[Layer]) -> String {
    let longest = layers.iter().map(|layer| layer.bytes.total()).max().unwrap_or(0);
    let rows = layers.iter().map(|layer| {
        let cells = vec![
            layer.value.clone(),
            name(&layer.node),
            [layer.kind].into_iter().chain(layer.method.as_deref()).collect::<Vec<_>>().join(", "),
            layer.shape.clone(),
            layer.weight_bits.map_or(String::new(), |bits| bits.to_string()),
            layer.activation_bits.to_string(),
            layer.ring.to_string(),
        ];
        [cells, phase_cells(layer.bytes, longest)].concat()
    });
    let headings =
        ["value", "node", "op", "shape", "#W", "#A", "#ring", "#set-up MB", "#offline MB", "#online MB", ""];
    format!(
        "<h2>Layers</h2><p class=aside>W is the weights' bits, and A those of a linear op's input or another op's \
         result. No input can overflow a ring. The bytes that make OTs belong to no layer.</p>{}",
        table(&headings, rows)
    )
}

fn choices(layers: &[LayerOptions]) -> String {
    if layers.is_empty() {
        return "<h2>Sensitivity</h2><p class=aside>The widths were not searched for. With <code>--calib</code> alone, or \
            with <code>--budget</code>, the compiler weighs each layer's options and shows them here.</p>"
            .into();
    }
    let highest = layers.iter().map(|layer| layer.sensitivity).fold(f64::MIN_POSITIVE, f64::max);
    let rows = layers.iter().map(|layer| {
        let taken = layer.options[layer.taken];
        let options = layer
            .options
            .iter()
            .map(|option| format!("<li>{option}: {:.3} MB, loss {:.1e}", option.bytes / 1e6, option.loss));
        vec![
            name(&layer.node),
            format!("{:.1e}", layer.sensitivity),
            bar(&[("offline", layer.sensitivity / highest)]),
            format!("<details><summary>{taken}</summary><ul>{}</ul></details>", options.collect::<String>()),
            format!("{:.3}", taken.bytes / 1e6),
            format!("{:.1e}", taken.loss),
        ]
    });
    format!(
        "<h2>Sensitivity, and the widths chosen</h2><p class=aside>Sensitivity is the loss that a layer would add at 4 \
         bits, or at the fewest that it may have. Open a choice to see the options that were weighed.</p>{}",
        table(&["node", "#sensitivity", "", "choice", "#estimated MB", "#estimated loss"], rows)
    )
}
