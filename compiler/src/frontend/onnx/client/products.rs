//! The client's products and lookups, which make up front ends such as a spectrogram.

use super::{Clear, Client, Content};
use crate::frontend::onnx::constant::{Constant, around, broadcast_dims, permuted, volume};
use crate::frontend::onnx::element::ElementType;
use anyhow::{Result, bail, ensure};
use std::f64::consts::TAU;
use ufo_ir::geometry::{Layout, Shape, Window};
use ufo_ir::prefix::Operation;

impl Client {
    pub fn gather(&mut self, table: &Clear, axis: usize, indices: &Clear) -> Result<Clear> {
        let dims = [&table.dims[..axis], &indices.dims, &table.dims[axis + 1..]].concat();
        let places = self.wrapped(indices, table.dims[axis])?;
        let picked = self.push(
            Operation::Gather { dims: around(&table.dims, axis) },
            &[table, &places],
            dims,
            table.element_type,
        )?;
        Ok(Clear { content: if table.holds_flags() { Content::Flags } else { Content::Any }, ..picked })
    }

    pub fn transpose(&mut self, x: &Clear, perm: &[usize]) -> Result<Clear> {
        self.layout(
            x,
            Layout::Transpose { dims: x.dims.clone(), perm: perm.to_vec() },
            permuted(&x.dims, perm),
        )
    }

    /// As NumPy's `matmul`.
    pub fn product(&mut self, a: &Clear, b: &Clear) -> Result<Clear> {
        let (left, right) = (
            if a.dims.len() == 1 { vec![1, a.dims[0]] } else { a.dims.clone() },
            if b.dims.len() == 1 { vec![b.dims[0], 1] } else { b.dims.clone() },
        );
        let (&[ref before @ .., rows, inner], &[ref others @ .., depth, columns]) = (&left[..], &right[..])
        else {
            bail!("one of its factors is a single number");
        };
        ensure!(inner == depth, "the shapes {:?} and {:?} do not fit", a.dims, b.dims);
        let batch = broadcast_dims(before, others)?;
        let kept = [(a, rows), (b, columns)]
            .into_iter()
            .filter(|(factor, _)| factor.dims.len() > 1)
            .map(|(_, size)| size);
        let dims = batch.iter().copied().chain(kept).collect();
        // One matrix on the right serves all rows at once.
        if volume(others)? == 1 {
            let rows = rows * volume(before)?;
            return self.push(Operation::Product { rows, inner, columns }, &[a, b], dims, a.element_type);
        }
        let left = self.broadcast(&a.reshape(&left)?, &[&batch[..], &[rows, inner]].concat())?;
        let right = self.broadcast(&b.reshape(&right)?, &[&batch[..], &[inner, columns]].concat())?;
        self.push(Operation::Product { rows, inner, columns }, &[&left, &right], dims, a.element_type)
    }

    /// Of one picture or signal `x` of the shape `input`. The result is channels × height × width.
    pub fn convolve(
        &mut self,
        x: &Clear,
        input: Shape,
        window: Window,
        filters: &Clear,
        groups: usize,
    ) -> Result<Clear> {
        let output = window.checked_output(input, filters.dims[0])?;
        let depth = input.channels / groups * window.taps();
        let columns = self.push(
            Operation::Unfold { window, input },
            &[x],
            vec![groups, depth, output.area()],
            x.element_type,
        )?;
        let sums = self.product(&filters.reshape(&[groups, output.channels / groups, depth])?, &columns)?;
        sums.reshape(&[output.channels, output.height, output.width])
    }

    /// A real signal's frames of `length`, `hop` apart, as rows.
    pub fn frames(&mut self, signal: &Clear, length: usize, hop: usize) -> Result<Clear> {
        let (input, window) = (
            Shape::new(1, 1, volume(&signal.dims)?),
            Window { stride: [1, hop], ..Window::unpadded([1, length]) },
        );
        let count = window.checked_output(input, 1)?.width;
        let columns = self.push(
            Operation::Unfold { window, input },
            &[signal],
            vec![length, count],
            signal.element_type,
        )?;
        self.transpose(&columns, &[1, 0])
    }

    /// The first `bins` of each row's Fourier transform, with a last axis for the real and imaginary parts.
    pub fn fourier(&mut self, rows: &Clear, bins: usize) -> Result<Clear> {
        let length = rows.dims[1];
        volume(&[length, bins, 2])?;
        let angles = (0..length)
            .flat_map(|time| (0..bins).map(move |bin| -TAU * (time * bin % length) as f64 / length as f64));
        let basis = angles.flat_map(|angle| [angle.cos(), angle.sin()]).collect();
        let basis = self.constant(&Constant::new(vec![length, 2 * bins], basis, ElementType::Float)?)?;
        self.product(rows, &basis)?.reshape(&[rows.dims[0], bins, 2])
    }
}
