//! Resizing, by the nearest element or linearly between two. Constants, such as position embeddings, may
//! also be resized by cubics.

use super::arithmetic::Binary;
use super::grow::{MAX_FILL, listed_axes};
use super::index::select;
use super::quantize::on_real_values;
use crate::frontend::float::Op;
use crate::frontend::onnx::builder::Builder;
use crate::frontend::onnx::call::Call;
use crate::frontend::onnx::constant::{Constant, allocatable_volume, around, permuted, sizes};
use crate::frontend::onnx::value::{Tensor, Value};
use crate::frontend::onnx::view::{View, inverse, planes};
use anyhow::{Context, Result, bail, ensure};
use ufo_ir::geometry::Blend;

const CROP: &str = "tf_crop_and_resize";

const SYMMETRIC: &str = "half_pixel_symmetric";
/// Positions are computed in float32, where an exact tie may come out just beside one half. As in
/// onnxruntime, a position this near to one half counts as a tie.
const TIE_TOLERANCE: f32 = 1e-6;

pub fn resize(builder: &mut Builder, call: &Call) -> Result<Value> {
    let sampling = Sampling::read(call)?;
    // What lies outside a region becomes zero, so any other value is taken off before and added after.
    let shift = |builder: &mut Builder, x: Value, by: f32| {
        if by == 0.0 { Ok(x) } else { Binary::Add.apply(builder, &x, &Value::scalar(by)) }
    };
    on_real_values(builder, call.value(0)?, |builder, x, encoding| {
        let fill = match encoding {
            Some(encoding) if sampling.coordinates == CROP => {
                encoding.decode(sampling.fill.trunc().into()) as f32
            }
            _ => sampling.fill,
        };
        let mut y = shift(builder, x, -fill)?;
        for (axis, stretch, region) in sampling.changed_axes(call)? {
            let place = |at: usize| sampling.place(at, stretch, region);
            y = match (sampling.rounding, &y) {
                (Some(round), _) => {
                    select(builder, &y, axis, stretch.new, |at| place(at).map(|place| round(place) as usize))?
                }
                (None, Value::Constant(table)) => {
                    let taps =
                        |at| place(at).map(|place| sampling.taps(place, stretch.old)).unwrap_or_default();
                    interpolate(table, axis, stretch.new, taps)?.into()
                }
                (None, _) => blend(builder, y.real()?, axis, stretch.new, place)?.into(),
            };
        }
        shift(builder, y, fill)
    })
}

/// An axis, and for each of its new elements the old one that it copies.
pub type Picks = (usize, Vec<i64>);

/// What a nearest resize picks, in the cases that tract gets wrong: before opset 11, and where a
/// position lies within rounding error of a tie. `None` in all others.
pub fn picks_that_tract_misses(call: &Call) -> Result<Option<Vec<Picks>>> {
    let sampling = Sampling::read(call)?;
    let Some(round) = sampling.rounding else { return Ok(None) };
    let (mut all, mut is_missed) = (Vec::new(), call.opset < 11 || sampling.coordinates == SYMMETRIC);
    for (axis, stretch, region) in sampling.changed_axes(call)? {
        let places = (0..stretch.new).map(|at| sampling.place(at, stretch, region));
        let Some(places) = places.collect::<Option<Vec<f32>>>() else { return Ok(None) };
        is_missed |= places.iter().any(|&place| snapped_to_tie(place) != place);
        all.push((axis, places.into_iter().map(|place| round(place) as i64).collect()));
    }
    Ok(is_missed.then_some(all))
}

fn snapped_to_tie(place: f32) -> f32 {
    let tie = place.floor() + 0.5;
    if (place - tie).abs() <= TIE_TOLERANCE { tie } else { place }
}

/// Makes `axis` `length` long; element `at` lies at `place(at)` between the old ones.
fn blend(
    builder: &mut Builder,
    x: &Tensor,
    axis: usize,
    length: usize,
    place: impl Fn(usize) -> Option<f32>,
) -> Result<Tensor> {
    x.ensure_rows_apart(axis != 0)?;
    let (x, order) = builder.aligned(x)?;
    let (mut dims, position) = (x.view.dims.clone(), inverse(&order)[axis]);
    let stored = permuted(&dims, &order);
    dims[axis] = length;
    ensure!(allocatable_volume(&dims)? > 0, "its result is an empty tensor");
    let taps = |place: f32| [(place as u32, 1.0 - place.fract()), (place.ceil() as u32, place.fract())];
    let blend = Blend {
        dims: around(&stored, position),
        taps: (0..length).map(|at| place(at).map(taps).unwrap_or_default()).collect(),
    };
    let source = builder.reshaped(x.node, planes(&stored, position.min(2)))?;
    let node =
        builder.push(Op::Blend(blend), vec![source], planes(&permuted(&dims, &order), position.min(2)))?;
    Ok(x.with(node, View::ordered(dims, &order)))
}

/// Makes `axis` `length` long; element `at` is a sum of the old ones under the weights `taps(at)`.
fn interpolate(
    table: &Constant,
    axis: usize,
    length: usize,
    taps: impl Fn(usize) -> Vec<(usize, f32)>,
) -> Result<Constant> {
    ensure!(
        table.element_type.range().is_none() && !table.data.is_empty(),
        "it interpolates a constant that holds integers, or nothing; fold it before exporting"
    );
    let (mut dims, [_, size, inner]) = (table.dims.clone(), around(&table.dims, axis));
    dims[axis] = length;
    let mut data = Vec::with_capacity(allocatable_volume(&dims)?);
    for slab in table.data.chunks(size * inner) {
        for taps in (0..length).map(&taps) {
            let sum = |at: usize| {
                taps.iter().map(|&(old, weight)| slab[old * inner + at] * f64::from(weight)).sum::<f64>()
            };
            data.extend((0..inner).map(sum));
        }
    }
    Constant::new(dims, data, table.element_type)
}

/// How one axis is resized.
#[derive(Clone, Copy)]
struct Stretch {
    old: usize,
    new: usize,
    scale: f32,
}

fn stretches(call: &Call, old: &[usize]) -> Result<Vec<Stretch>> {
    let scales = match call.optional_constant(if call.opset < 11 { 1 } else { 2 })? {
        Some(scales) => Some(scales.floats()),
        None => call.floats("scales")?,
    };
    let (new, scales): (Vec<_>, Vec<_>) = match (scales, call.optional_constant(3)?) {
        (Some(scales), None) => {
            (old.iter().zip(&scales).map(|(&old, scale)| (old as f32 * scale) as i64).collect(), scales)
        }
        (None, Some(new)) => {
            (new.integers()?, new.floats().iter().zip(old).map(|(new, &old)| new / old as f32).collect())
        }
        _ => bail!("it must have either scales or sizes"),
    };
    ensure!([new.len(), scales.len()] == [old.len(); 2], "its scales or sizes do not fit {} axes", old.len());
    let new = sizes(&new).context("its result is impossible")?;
    Ok((0..old.len()).map(|at| Stretch { old: old[at], new: new[at], scale: scales[at] }).collect())
}

/// Where each new element lies among the old ones.
struct Sampling {
    coordinates: &'static str,
    /// To the nearest element; none for a linear resize.
    rounding: Option<fn(f32) -> f32>,
    cubic: Option<Cubic>,
    antialias: bool,
    fill: f32,
}

#[derive(Clone, Copy)]
struct Cubic {
    /// The kernel's slope at a distance of one.
    slope: f32,
    /// Whether taps beyond the edge are dropped, and not moved onto it.
    excludes_outside: bool,
}

impl Sampling {
    fn read(call: &Call) -> Result<Self> {
        let takes_cubic = call.opset >= 11 && matches!(call.value(0)?, Value::Constant(_));
        let modes = ["nearest", "linear", "bilinear", "cubic"];
        let mode = call.choice("mode", &modes[..if takes_cubic { 4 } else { 3 }])?;
        let is_nearest = mode == "nearest";
        if call.opset < 11 {
            return Ok(Self {
                coordinates: "asymmetric",
                rounding: is_nearest.then_some(f32::floor),
                cubic: None,
                antialias: false,
                fill: 0.0,
            });
        }
        let cubic = Cubic {
            slope: call.float("cubic_coeff_a")?.unwrap_or(-0.75),
            excludes_outside: call.flag("exclude_outside", false)?,
        };
        call.choice("keep_aspect_ratio_policy", &["stretch"])?;
        let systems = [
            "half_pixel",
            SYMMETRIC,
            "pytorch_half_pixel",
            "asymmetric",
            "align_corners",
            "tf_half_pixel_for_nn",
            CROP,
        ];
        let coordinates = call.choice("coordinate_transformation_mode", &systems)?;
        let rounding: fn(f32) -> f32 = match call
            .choice("nearest_mode", &["round_prefer_floor", "round_prefer_ceil", "floor", "ceil"])?
        {
            "floor" => f32::floor,
            "ceil" => f32::ceil,
            "round_prefer_ceil" => |place| (snapped_to_tie(place) + 0.5).floor(),
            _ => |place| (snapped_to_tie(place) - 0.5).ceil(),
        };
        let fill = call.float("extrapolation_value")?.filter(|_| coordinates == CROP).unwrap_or(0.0);
        ensure!(
            f64::from(fill.abs()) <= MAX_FILL,
            "its extrapolation_value is beyond the limit of ±{MAX_FILL}"
        );
        Ok(Self {
            coordinates,
            rounding: is_nearest.then_some(rounding),
            cubic: (mode == "cubic").then_some(cubic),
            antialias: call.flag("antialias", false)? && !is_nearest,
            fill,
        })
    }

    /// Each axis that is resized, with its sizes and its region. One that keeps its size is left alone,
    /// whatever the half-pixel offset would do.
    fn changed_axes(&self, call: &Call) -> Result<Vec<(usize, Stretch, [f32; 2])>> {
        let dims = call.value(0)?.dims();
        let axes = listed_axes(call.ints("axes")?, dims.len())?;
        let (regions, stretches) =
            (self.regions(call, axes.len())?, stretches(call, &permuted(&dims, &axes))?);
        stretches.iter().try_for_each(|&stretch| self.check(call, stretch))?;
        let all = axes
            .into_iter()
            .zip(stretches)
            .zip(regions)
            .map(|((axis, stretch), region)| (axis, stretch, region));
        Ok(all.filter(|(_, stretch, region)| stretch.scale != 1.0 || *region != [0.0, 1.0]).collect())
    }

    /// Per axis, the start and the end of the part that is resized, as shares of the whole.
    fn regions(&self, call: &Call, axes: usize) -> Result<Vec<[f32; 2]>> {
        if self.coordinates != CROP {
            return Ok(vec![[0.0, 1.0]; axes]);
        }
        ensure!(
            call.optional_constant(3)?.is_some(),
            "runtimes disagree on the size of a scaled crop; give sizes instead"
        );
        let ends = call.constant(1)?.floats();
        ensure!(
            ends.len() == 2 * axes && ends.iter().all(|end| end.is_finite()),
            "its roi does not fit {axes} axes"
        );
        Ok((0..axes).map(|axis| [ends[axis], ends[axes + axis]]).collect())
    }

    fn check(&self, call: &Call, Stretch { old, new, scale }: Stretch) -> Result<()> {
        ensure!(call.opset >= 11 || scale >= 1.0, "shrinking is ambiguous before opset 11; use a later one");
        ensure!(
            !self.antialias || scale >= 1.0,
            "it shrinks with antialias; export without, or use an AveragePool"
        );
        let is_uneven = (old as f32 * scale - new as f32).abs() > 1e-2 && scale != 1.0;
        ensure!(
            !(is_uneven && self.coordinates == "align_corners" && self.rounding.is_none()),
            "runtimes disagree on align_corners with a scale that gives no whole size; give sizes instead"
        );
        Ok(())
    }

    /// `None` outside the old elements, where only a crop can reach.
    fn place(&self, at: usize, Stretch { old, new, scale }: Stretch, [start, end]: [f32; 2]) -> Option<f32> {
        let (at, last) = (at as f32, old.saturating_sub(1) as f32);
        let place = match self.coordinates {
            "align_corners" | "pytorch_half_pixel" if new == 1 => 0.0,
            "align_corners" => at * last / (new - 1) as f32,
            "asymmetric" => at / scale,
            "tf_half_pixel_for_nn" => (at + 0.5) / scale,
            SYMMETRIC => {
                // In onnxruntime's order and precision, which decide a position that is a whole number.
                let offset = old as f32 / 2.0 * (1.0 - new as f32 / (scale * old as f32));
                (f64::from(offset) + (f64::from(at) + 0.5) / f64::from(scale) - 0.5) as f32
            }
            CROP if new == 1 => (start + end) / 2.0 * last,
            CROP => start * last + at * (end - start) * last / (new - 1) as f32,
            _ => (at + 0.5) / scale - 0.5,
        };
        // A cubic still changes just beyond the edge.
        let clamped = if self.cubic.is_some() { place } else { place.max(0.0).min(last) };
        (self.coordinates != CROP || (0.0..=last).contains(&place)).then_some(clamped)
    }

    /// The elements around `place` on an axis of `size`, with their weights.
    fn taps(&self, place: f32, size: usize) -> Vec<(usize, f32)> {
        let weight = |distance: f32| match self.cubic {
            None => (1.0 - distance).max(0.0),
            Some(Cubic { slope, .. }) if distance <= 1.0 => {
                ((slope + 2.0) * distance - slope - 3.0) * distance.powi(2) + 1.0
            }
            Some(Cubic { slope, .. }) => slope * (distance - 1.0) * (distance - 2.0).powi(2),
        };
        let (last, keeps_outside) =
            (size as f32 - 1.0, !self.cubic.is_some_and(|cubic| cubic.excludes_outside));
        let near = [-1.0, 0.0, 1.0, 2.0].into_iter().map(|offset| place.floor() + offset);
        let near = near.filter(|old| keeps_outside || (0.0..=last).contains(old));
        let total: f32 = near.clone().map(|old| weight((old - place).abs())).sum();
        near.map(|old| (old.max(0.0).min(last) as usize, weight((old - place).abs()) / total)).collect()
    }
}
