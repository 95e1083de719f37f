//! The layers of segmentation networks and of recent classifiers.

use super::Network;

impl Network {
    pub(super) fn conv_transpose(&mut self) {
        let (axes, most) = (self.spatial_axes(), if self.is_large() { 1 } else { 3 });
        let [kernel, strides] = [3, most].map(|most| Vec::from_iter((0..axes).map(|_| self.draw(1..=most))));
        let (mut pads, mut extras, channels) = (vec![0; 2 * axes], vec![0; axes], self.draw(1..=3));
        for axis in 0..axes {
            (pads[axis], extras[axis]) = (self.draw(0..=kernel[axis] / 2), self.draw(0..=strides[axis] - 1));
            self.dims[2 + axis] =
                (self.dims[2 + axis] - 1) * strides[axis] + kernel[axis] + extras[axis] - pads[axis];
        }
        let weights =
            self.model.weights(&[&[self.dims[1], channels], &kernel[..]].concat(), self.dims[1] * kernel[0]);
        let bias = self.model.uniform(&[channels], -0.5..0.5);
        let node = self.model.node("ConvTranspose", &[&self.x, &weights, &bias]).ints("strides", &strides);
        (self.x, self.dims[1]) = (node.ints("pads", &pads).ints("output_padding", &extras).add(), channels);
    }

    pub(super) fn move_blocks(&mut self) {
        let [_, _, height, width] = self.dims[..] else { return };
        if height % 2 == 0 && width % 2 == 0 {
            self.x = self.model.node("SpaceToDepth", &[&self.x]).int("blocksize", 2).add();
            self.dims = vec![1, 4 * self.dims[1], height / 2, width / 2];
        } else if !self.is_large() {
            let (deep, mode) = (self.branch(8), self.pick(&["DCR", "CRD"]));
            self.x = self.model.node("DepthToSpace", &[&deep]).int("blocksize", 2).text("mode", mode).add();
            self.dims = vec![1, 2, 2 * height, 2 * width];
        }
    }

    /// A large epsilon keeps a few nearly equal elements from magnifying their rounding without bound.
    pub(super) fn normalize(&mut self) {
        let [gain, bias] = [0.5..1.5, -0.5..0.5].map(|range| self.model.uniform(&self.dims[1..2], range));
        let per_pixel = self.chance(0.5);
        if per_pixel {
            self.move_channels(true);
        }
        let op_type = if per_pixel { "LayerNormalization" } else { "InstanceNormalization" };
        self.x = self.model.node(op_type, &[&self.x, &gain, &bias]).float("epsilon", 0.05).add();
        if per_pixel {
            self.move_channels(false);
        }
    }

    pub(super) fn divide(&mut self) {
        let axis = self.draw(1..=self.dims.len() as i64 - 1);
        if self.chance(0.5) {
            self.x = self.model.node("Softmax", &[&self.x]).int("axis", axis).add();
            self.x = self.branch(self.dims[1]);
            return;
        }
        let (axes, least) = (self.model.ints(&[axis]), self.model.scalar(0.3));
        let length = self.model.op("ReduceL2", &[&self.x, &axes]);
        let length = self.model.op("Clip", &[&length, &least]);
        self.apply("Div", &[&length]);
    }
}
