"""Compiles a generated network for SPU, and checks the parties' result. Runs under SPU's Python.

spu_program.py compile FOLDER NETWORK
spu_program.py check FOLDER
"""

import pickle
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import spu
from spu.utils import frontend

from networks import encoder
from networks.architectures import INPUT, NETWORKS, Floats, Layer, Network
from rivals.spu_party import CLIENT, SERVER, configuration

# Relative L2 error; fixed point stays far below it, and a broken run far above.
TOLERANCE = 0.05


def convolve(x: jax.Array, kernel: jax.Array, stride: int) -> jax.Array:
    padding = [(kernel.shape[0] // 2, kernel.shape[0] // 2)] * 2
    layout = ("NHWC", "HWIO", "NHWC")
    return jax.lax.conv_general_dilated(x, kernel, [stride] * 2, padding, dimension_numbers=layout)


def evaluate(layer: Layer, x: jax.Array, *others: jax.Array) -> jax.Array:
    match layer.kind:
        case "conv":
            return convolve(x, others[0], layer.stride) + others[1]
        case "dense":
            return x.reshape(1, -1) @ others[0] + others[1]
        case "relu":
            return jnp.maximum(x, 0)
        case "add":
            return x + others[0]
        case "global_mean":
            return x.mean(axis=(1, 2))
        case "halving_mean":
            _, height, width, channels = x.shape
            return x.reshape(1, height // 2, 2, width // 2, 2, channels).mean(axis=(2, 4))
        case "halving_max":
            # Fixed point has no -inf to pad with; repeating the border changes no maximum.
            padded = jnp.pad(x, [(0, 0), (1, 1), (1, 1), (0, 0)], mode="edge")
            window, strides = (1, 3, 3, 1), (1, 2, 2, 1)
            return jax.lax.reduce_window(padded, -np.inf, jax.lax.max, window, strides, "VALID")


def forward(network: Network, picture: jax.Array, *parameters: jax.Array) -> jax.Array:
    values, unused = {INPUT: picture}, iter(parameters)
    for layer in network.layers:
        operands = [values[name] for name in layer.operands]
        values[layer.name] = evaluate(layer, *operands, *(next(unused) for _ in layer.parameters))
    return values[network.layers[-1].name]


def arguments_of(network: Network) -> list[Floats]:
    """A picture, then the parameters. SPU's convolution wants channels last."""
    shape = (1, network.side, network.side, network.channels)
    picture = np.random.default_rng(0).standard_normal(shape, dtype=np.float32)
    parameters = (array for layer in network.layers for array in layer.parameters)
    return [picture, *(np.ascontiguousarray(array.T) for array in parameters)]


def encoder_layer(x: jax.Array, *parameters: jax.Array) -> jax.Array:
    def dense(x: jax.Array, index: int) -> jax.Array:
        return x @ parameters[2 * index] + parameters[2 * index + 1]

    def norm(x: jax.Array, index: int) -> jax.Array:
        centred = x - x.mean(-1, keepdims=True)
        factor = jax.lax.rsqrt((centred * centred).mean(-1, keepdims=True) + encoder.EPSILON)
        return centred * factor * parameters[2 * index] + parameters[2 * index + 1]

    split = (encoder.TOKENS, encoder.HEADS, -1)
    queries, keys, values = (dense(x, index).reshape(split).swapaxes(0, 1) for index in range(3))
    weights = jax.nn.softmax(queries @ keys.swapaxes(1, 2) * queries.shape[-1] ** -0.5)
    stream = norm(x + dense((weights @ values).swapaxes(0, 1).reshape(x.shape), 3), 6)
    return norm(stream + dense(jax.nn.gelu(dense(stream, 4)), 5), 7)


def compile_into(folder: Path, model: Callable[..., jax.Array], arguments: list[Floats]) -> None:
    def infer(*arguments: jax.Array) -> jax.Array:
        return model(*arguments)

    secret = spu.Visibility.VIS_SECRET
    names = [f"argument{index}" for index in range(len(arguments))]
    program, _ = frontend.compile(
        frontend.Kind.JAX, infer, arguments, {}, names, [secret] * len(names), lambda _: ["output"]
    )
    (folder / "program").write_bytes(program.SerializeToString())
    np.save(folder / "expected.npy", infer(*arguments))
    io, owners = spu.Io(2, configuration()), [CLIENT] + [SERVER] * (len(names) - 1)
    shares = map(io.make_shares, arguments, [secret] * len(names), owners)
    for rank, own in enumerate(zip(*shares, strict=True)):
        (folder / f"{rank}.inputs").write_bytes(pickle.dumps(dict(zip(names, own, strict=True))))


def check(folder: Path) -> None:
    expected, io = np.load(folder / "expected.npy"), spu.Io(2, configuration())
    outputs = [pickle.loads((folder / f"{rank}.outputs").read_bytes()) for rank in range(2)]
    for shares in zip(*outputs, strict=True):
        error = np.linalg.norm(io.reconstruct(list(shares)) - expected) / np.linalg.norm(expected)
        if not error <= TOLERANCE:
            raise SystemExit(f"SPU's output is {error:.1%} away from the float network's")


def main() -> None:
    match sys.argv[1:]:
        case ["compile", folder, encoder.NAME]:
            compile_into(Path(folder), encoder_layer, [encoder.tokens(1)[0], *encoder.parameters()])
        case ["compile", folder, name]:
            network = NETWORKS[name]()
            compile_into(Path(folder), partial(forward, network), arguments_of(network))
        case ["check", folder]:
            check(Path(folder))
        case _:
            raise SystemExit(__doc__)


if __name__ == "__main__":
    main()
