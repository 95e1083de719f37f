"""The benchmarked networks as lists of layers, with seeded random weights.

It needs only NumPy, so that a peer's own Python can build the very same networks.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float32]
Kind = Literal["conv", "dense", "relu", "add", "halving_mean", "halving_max", "global_mean"]
INPUT = "input"


@dataclass(frozen=True)
class Layer:
    name: str
    kind: Kind
    operands: tuple[str, ...]
    # Weights, output channel first, then the bias.
    parameters: tuple[Floats, ...] = ()
    stride: int = 1


@dataclass
class Network:
    """Takes a square picture. Its last layer is the output."""

    side: int
    channels: int
    layers: list[Layer] = field(default_factory=list)

    def apply(self, kind: Kind, *operands: str) -> str:
        self.layers.append(Layer(f"{kind}{len(self.layers)}", kind, operands))
        return self.layers[-1].name

    def conv(
        self, x: str, channels: tuple[int, int], kernel: int, stride: int = 1, gain: float = 1.0
    ) -> str:
        """Padded to keep the size, with batch normalization taken as folded in."""
        return self._linear("conv", x, (channels[1], channels[0], kernel, kernel), stride, gain)

    def dense(self, x: str, features: int, classes: int) -> str:
        return self._linear("dense", x, (classes, features), 1, 0.5)

    def _linear(self, kind: Kind, x: str, shape: tuple[int, ...], stride: int, gain: float) -> str:
        random = np.random.default_rng(len(self.layers))
        spread = gain * np.sqrt(2 / np.prod(shape[1:]))
        weights = random.normal(0, spread, shape).astype(np.float32)
        bias = random.normal(0, 0.1, shape[0]).astype(np.float32)
        self.layers.append(Layer(f"{kind}{len(self.layers)}", kind, (x,), (weights, bias), stride))
        return self.layers[-1].name


def lone_convolution(side: int, inputs: int, outputs: int) -> Network:
    """A 3x3 convolution between ReLUs. Thin outer layers take the compiler's 8-bit minimum."""
    net = Network(side, 1)
    x = net.apply("relu", net.conv(INPUT, (1, inputs), 1))
    x = net.apply("relu", net.conv(x, (inputs, outputs), 3))
    net.conv(x, (outputs, 1), 1)
    return net


def minionn() -> Network:
    net, x = Network(32, 3), INPUT
    for inputs in (3, 64):
        x = net.apply("relu", net.conv(x, (inputs, 64), 3))
        x = net.apply("halving_mean", net.apply("relu", net.conv(x, (64, 64), 3)))
    for outputs, kernel in ((64, 3), (64, 1), (16, 1)):
        x = net.apply("relu", net.conv(x, (64, outputs), kernel))
    net.dense(x, 16 * 8 * 8, 10)
    return net


def cifar_resnet(blocks: int, classes: int) -> Network:
    net = Network(32, 3)
    x = net.apply("relu", net.conv(INPUT, (3, 16), 3))
    return with_stages(net, x, (16, 32, 64), blocks, classes)


def imagenet_resnet(side: int, widths: Sequence[int], blocks: int, classes: int) -> Network:
    net = Network(side, 3)
    # Pooling first gives the same function with a quarter of the ReLUs.
    x = net.apply("halving_max", net.conv(INPUT, (3, widths[0]), 7, stride=2))
    return with_stages(net, net.apply("relu", x), widths, blocks, classes)


def with_stages(net: Network, x: str, widths: Sequence[int], blocks: int, classes: int) -> Network:
    outputs = [width for width in widths for _ in range(blocks)]
    for channels in zip([widths[0], *outputs[:-1]], outputs, strict=True):
        x = basic_block(net, x, channels)
    net.dense(net.apply("global_mean", x), widths[-1], classes)
    return net


def basic_block(net: Network, x: str, channels: tuple[int, int]) -> str:
    inputs, outputs = channels
    stride = 1 if inputs == outputs else 2
    branch = net.apply("relu", net.conv(x, channels, 3, stride))
    # A weak branch keeps activations from growing with depth, as training would.
    branch = net.conv(branch, (outputs, outputs), 3, gain=0.3)
    skip = x if stride == 1 else net.conv(x, channels, 1, stride)
    return net.apply("relu", net.apply("add", branch, skip))


NETWORKS: dict[str, Callable[[], Network]] = {
    "minionn": minionn,
    "resnet20": lambda: cifar_resnet(3, 10),
    "resnet32": lambda: cifar_resnet(5, 100),
    "resnet18": lambda: imagenet_resnet(224, (64, 128, 256, 512), 2, 1000),
    # For trying a script in seconds.
    "toy": lambda: imagenet_resnet(32, (8, 16), 1, 10),
}
