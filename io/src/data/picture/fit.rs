//! Brings a decoded picture to the model's colours and size.

use super::orientation::Orientation;
use super::raster::{Raster, multiply, unpremultiply};
use super::resample::{Axis, resample};
use crate::input::Fitting;

/// How a picture is resized, and which part of the result is kept: along the width, then the height.
pub struct Placement([Axis; 2]);

impl Placement {
    /// Scales the short side to `resize`, or the picture until it just covers the target if that makes
    /// it larger. As in torchvision, the other side is rounded down, and the crop's offset half to even.
    pub fn new(size: [usize; 2], Fitting { picture, resize, .. }: Fitting) -> Self {
        let (stored, kept) = (size.map(|side| side as u64), [picture.width, picture.height]);
        let scaled = |axis: usize, to: u64| stored.map(|side| side * to / stored[axis]);
        let covers = |sides: &[u64; 2]| sides[0] >= kept[0] as u64 && sides[1] >= kept[1] as u64;
        let short_axis = usize::from(stored[1] < stored[0]);
        let tight_axis = usize::from(kept[1] as u64 * stored[0] > kept[0] as u64 * stored[1]);
        let asked = resize.map(|side| scaled(short_axis, side.into())).filter(covers);
        let resized = asked.unwrap_or_else(|| scaled(tight_axis, kept[tight_axis] as u64));
        Self([0, 1].map(|axis| Axis {
            source: size[axis],
            resized: resized[axis],
            offset: ((resized[axis] - kept[axis] as u64) as f64 / 2.0).round_ties_even() as u64,
            kept: kept[axis],
        }))
    }

    pub fn resizes(&self) -> bool {
        self.0.iter().any(|axis| axis.resized != axis.source as u64)
    }

    pub fn crops(&self) -> bool {
        self.0.iter().any(|axis| axis.resized != axis.kept as u64)
    }
}

/// The target's samples, height × width × channels, at the raster's depth.
pub fn fit(raster: &Raster, orientation: Orientation, fitting: Fitting) -> Vec<u16> {
    let (stored, white) = ([raster.format.width, raster.format.height], raster.format.white());
    let placement = Placement::new(orientation.upright_size(stored), fitting);
    let rgba = |x: usize, y: usize| raster.rgba(orientation.stored_index([x, y], stored));
    let rgb = |x: usize, y: usize| {
        let [red, green, blue, _] = rgba(x, y);
        [red, green, blue]
    };
    // The colours of transparent pixels must not bleed into their neighbours.
    let premultiplied = |x: usize, y: usize| {
        let alpha = rgba(x, y)[3];
        let [red, green, blue] = rgb(x, y).map(|sample| multiply(sample, alpha, white));
        [red, green, blue, alpha]
    };
    let restored = |[red, green, blue, alpha]: [u16; 4]| {
        let [red, green, blue] = [red, green, blue].map(|sample| unpremultiply(sample, alpha, white));
        [red, green, blue, alpha]
    };
    match fitting.picture.channels {
        1 => resample(placement.0, white, |x, y| [luma(rgb(x, y))]).into_flattened(),
        3 => resample(placement.0, white, rgb).into_flattened(),
        _ if !placement.resizes() => resample(placement.0, white, rgba).into_flattened(),
        _ => resample(placement.0, white, premultiplied).into_iter().flat_map(restored).collect(),
    }
}

/// ITU-R BT.601, with Pillow's weights. They add up to one, so greys stay exact.
fn luma(rgb: [u16; 3]) -> u16 {
    let [red, green, blue] = rgb.map(u32::from);
    ((19_595 * red + 38_470 * green + 7_471 * blue + (1 << 15)) >> 16) as u16
}
