"""Trains the bundled U-Net on pictures that it renders, and writes it here with sample data."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import torch
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFilter
from torch import nn

HERE = Path(__file__).parent
SIDE, OVERSAMPLING = 48, 4
# The corners of each class: the ground, a disc, a triangle, a square.
CORNERS = (0, 32, 3, 4)
TRAINING_ROWS, STEPS, BATCH = 6_000, 1_200, 16
TRAINING_SEED, TEST_SEED, CALIBRATION_SEED, SAMPLE_SEED = range(4)

Bytes = NDArray[np.uint8]


def render(rng: np.random.Generator) -> tuple[Bytes, Bytes]:
    """Three light shapes on a dark and noisy ground, and each pixel's class."""
    side = SIDE * OVERSAMPLING
    picture = Image.new("L", (side, side), int(rng.integers(10, 80)))
    mask = Image.new("L", (side, side))
    for quarter in rng.permutation(4)[:3]:
        kind = int(rng.integers(1, len(CORNERS)))
        x, y = (np.array(divmod(quarter, 2)) / 2 + rng.uniform(0.2, 0.3, 2)) * side
        circle = (float(x), float(y), rng.uniform(0.13, 0.22) * side)
        turn, shade = rng.uniform(0, 360), int(rng.integers(130, 250))
        for canvas, fill in ((picture, shade), (mask, kind)):
            ImageDraw.Draw(canvas).regular_polygon(circle, CORNERS[kind], turn, fill)
    small = picture.reduce(OVERSAMPLING).filter(ImageFilter.GaussianBlur(rng.uniform(0, 0.6)))
    noisy = np.asarray(small) + rng.normal(0, rng.uniform(2, 12), (SIDE, SIDE))
    centres = slice(OVERSAMPLING // 2, None, OVERSAMPLING)
    return noisy.clip(0, 255).astype(np.uint8), np.asarray(mask)[centres, centres]


def render_many(count: int, seed: int) -> tuple[Bytes, Bytes]:
    rng = np.random.default_rng(seed)
    pictures, masks = zip(*(render(rng) for _ in range(count)), strict=True)
    return np.stack(pictures)[:, None], np.stack(masks)


def block(*channels: int) -> nn.Sequential:
    layers = nn.Sequential()
    for inputs, outputs in pairwise(channels):
        layers += nn.Sequential(
            nn.Conv2d(inputs, outputs, 3, padding=1), nn.BatchNorm2d(outputs), nn.ReLU()
        )
    return layers


class UNet(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.down = nn.ModuleList([block(1, 8), block(8, 16), block(16, 24, 24, 24)])
        self.grow = nn.ModuleList([nn.ConvTranspose2d(n, n - 8, 2, stride=2) for n in (24, 16)])
        self.up = nn.ModuleList([block(32, 16), block(16, 8)])
        self.head = nn.Conv2d(8, len(CORNERS), 1)

    def scores(self, x: torch.Tensor) -> torch.Tensor:
        skips = [self.down[0](x)]
        for down in list(self.down)[1:]:
            skips.append(down(nn.functional.max_pool2d(skips[-1], 2)))
        x = skips.pop()
        for grow, up in zip(self.grow, self.up, strict=True):
            x = up(torch.cat([skips.pop(), grow(x).relu()], dim=1))
        return torch.as_tensor(self.head(x))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.scores(x).argmax(dim=1)


def train() -> UNet:
    torch.manual_seed(TRAINING_SEED)
    x, y = map(torch.from_numpy, render_many(TRAINING_ROWS, TRAINING_SEED))
    model = UNet()
    optimizer = torch.optim.AdamW(model.parameters(), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, max_lr=0.02, total_steps=STEPS)
    for _ in range(STEPS):
        rows = torch.randint(len(x), (BATCH,))
        loss = nn.functional.cross_entropy(model.scores(x[rows] / 255), y[rows].long())
        optimizer.zero_grad()
        torch.autograd.backward(loss)
        optimizer.step()
        schedule.step()
    return model.eval()


def export(model: UNet, path: Path) -> None:
    example = (torch.zeros(1, 1, SIDE, SIDE),)
    torch.onnx.export(
        model, example, path, input_names=["image"], output_names=["mask"], external_data=False
    )
    # The exporter notes the source files of every node.
    exported = onnx.load(path)
    for part in (exported.graph, *exported.graph.node):
        part.ClearField("metadata_props")
    exported.graph.ClearField("value_info")
    onnx.save(exported, path)


def main() -> None:
    # One thread makes the result repeatable.
    torch.set_num_threads(1)
    path = HERE / "shapes.onnx"
    export(train(), path)
    Image.fromarray(render(np.random.default_rng(SAMPLE_SEED))[0]).save(HERE / "shapes.png")
    np.savez_compressed(HERE / "shapes_calibration.npz", x=render_many(96, CALIBRATION_SEED)[0])
    session, (pictures, masks) = onnxruntime.InferenceSession(path), render_many(500, TEST_SEED)
    found = [session.run(None, {"image": x[None] / np.float32(255)})[0][0] for x in pictures]
    print(f"{path.name}: {np.mean(found == masks):.2%} of held-out pixels are right")


if __name__ == "__main__":
    main()
