//! The quantized graph on real numbers: products, gradients and quantiles.

pub mod backward;
pub mod linear;
mod products;

/// The value below which that `share` of the `values` lie.
pub fn quantile(mut values: Vec<f32>, share: f32) -> f32 {
    let place = (share * (values.len() - 1) as f32).round() as usize;
    *values.select_nth_unstable_by(place, f32::total_cmp).1
}
