//! The search's plans as points in an SVG.

/// The plot's left, right, bottom and top edges.
const FRAME: [f64; 4] = [64.0, 540.0, 220.0, 12.0];

/// A range with round ends, and the ticks in it.
struct Axis(Vec<f64>);

impl Axis {
    fn covering(values: impl Iterator<Item = f64>) -> Self {
        let (low, high) = values.fold((f64::MAX, f64::MIN), |(low, high), x| (low.min(x), high.max(x)));
        let rough = (high - low).max(0.02 * high.abs()).max(1e-3) / 5.0;
        let power = 10f64.powf(rough.log10().floor());
        let step = [1.0, 2.0, 5.0]
            .map(|digit| digit * power)
            .into_iter()
            .find(|step| *step >= rough)
            .unwrap_or(10.0 * power);
        let ticks = (low / step).floor() as i64..=(high / step + 0.01).ceil() as i64;
        Self(ticks.map(|tick| (tick as f64 * step * 1e6).round() / 1e6).collect())
    }

    fn place(&self, x: f64, from: f64, to: f64) -> f64 {
        from + (to - from) * (x - self.0[0]) / (self.0[self.0.len() - 1] - self.0[0])
    }
}

/// One plan.
pub struct Point {
    pub megabytes: f64,
    pub loss: f64,
    /// The ends of its whisker.
    pub span: [f64; 2],
    /// How it is drawn: passed, failed or chosen.
    pub class: &'static str,
}

/// `lost` names the vertical axis. There must be a point.
pub fn loss_against_bytes(lost: &str, points: &[Point]) -> String {
    let across = Axis::covering(points.iter().map(|point| point.megabytes));
    let up = Axis::covering(points.iter().flat_map(|point| point.span).chain([0.0]));
    let [left, right, bottom, top] = FRAME;
    let (x, y) = (|value| across.place(value, left, right), |value| up.place(value, bottom, top));
    let mut svg = format!("<svg viewBox='0 0 560 264' role=img aria-label='{lost} against megabytes'>");
    for &tick in &up.0 {
        let at = y(tick);
        svg += &format!(
            "<path class=grid d='M{left} {at:.1}H{right}'/><text x=56 y={:.1} text-anchor=end>{tick}</text>",
            at + 4.0
        );
    }
    svg.extend(
        across.0.iter().map(|&tick| format!("<text x={:.1} y=238 text-anchor=middle>{tick}</text>", x(tick))),
    );
    for &Point { megabytes, loss, span, class } in points {
        let (x, [low, high], at) = (x(megabytes), span.map(y), y(loss));
        svg += &format!(
            "<path class=whisker d='M{x:.1} {low:.1}V{high:.1}'/><circle class={class} cx={x:.1} cy={at:.1} r=5>\
             <title>{megabytes:.1} MB, {loss:.4}</title></circle>"
        );
    }
    svg + &format!(
        "<text x=302 y=258 text-anchor=middle>MB on a fresh connection</text>\
         <text transform='translate(14 116) rotate(-90)' text-anchor=middle>{lost}</text></svg>"
    )
}
