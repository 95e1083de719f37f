"""One encoder layer of BERT-base, with seeded random weights."""

from pathlib import Path

import numpy as np

from networks.architectures import Floats

NAME = "encoder"
TOKENS, WIDTH, HEADS, HIDDEN = 32, 768, 12, 3072
EPSILON = 1e-5
# The inputs and outputs of each dense layer, in the order of its use.
DENSE = [*[(WIDTH, WIDTH)] * 4, (WIDTH, HIDDEN), (HIDDEN, WIDTH)]


def parameters() -> list[Floats]:
    """A matrix and a bias for each dense layer, then a gain and a bias for each of two norms."""
    random = np.random.default_rng(0)
    arrays = []
    for inputs, outputs in DENSE:
        arrays += [
            random.normal(0, inputs**-0.5, (inputs, outputs)),
            random.normal(0, 0.1, outputs),
        ]
    for _ in range(2):
        arrays += [random.uniform(0.7, 1.3, WIDTH), random.normal(0, 0.1, WIDTH)]
    return [array.astype(np.float32) for array in arrays]


def tokens(count: int) -> Floats:
    return np.random.default_rng(count).standard_normal((count, TOKENS, WIDTH), dtype=np.float32)


def save_tokens(path: Path, count: int) -> None:
    np.save(path, tokens(count))
