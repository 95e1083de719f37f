"""The model that a benchmark compiles: the user's trained one, or else a generated one."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from harness.programs import Argument, BenchmarkError, Programs, positive
from networks import encoder, encoder_export
from networks.architectures import NETWORKS, Network
from networks.onnx_export import export


@dataclass(frozen=True)
class Subject:
    name: str
    model: Path
    # The calibration data and its normalization.
    options: tuple[Argument, ...]
    # Writes that many random inputs to a file.
    save_inputs: Callable[[Path, int], None]
    is_trained: bool

    def compile(self, programs: Programs, *options: str) -> Path:
        return programs.compile(self.model, [*self.options, *options])

    def inputs(self, folder: Path, count: int = 1) -> Path:
        """What a secure run costs does not depend on its input."""
        path = folder / f"{self.name}-inputs-{count}.npy"
        self.save_inputs(path, count)
        return path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--trained",
        nargs=5,
        action="append",
        default=[],
        metavar=("NAME", "MODEL.onnx", "DATA", "MEAN", "STD"),
        help="a trained model and its calibration data, in place of random weights; repeatable",
    )
    parser.add_argument(
        "--calib-rows",
        type=positive,
        default=96,
        metavar="N",
        help="rows to take from .npz data, or to generate (default: %(default)s)",
    )


def named(name: str, arguments: argparse.Namespace, folder: Path) -> Subject:
    trained = {given[0]: given[1:] for given in arguments.trained}
    if unknown := trained.keys() - NETWORKS.keys():
        raise BenchmarkError(f"--trained names {min(unknown)}; known are {', '.join(NETWORKS)}")
    if name == encoder.NAME:
        return encoder_layer(arguments.calib_rows, folder)
    network = NETWORKS[name]()
    if name not in trained:
        return generated(name, network, arguments.calib_rows, folder)
    model, data, mean, std = trained[name]
    calibration = Path(data)
    if calibration.suffix == ".npz" and len(np.load(data)["x"]) > arguments.calib_rows:
        calibration = folder / f"{name}-calibration.npy"
        rows = np.load(data)["x"]
        np.save(calibration, np.random.default_rng(0).permutation(rows)[: arguments.calib_rows])
    options = ("--calib", calibration, f"--mean={mean}", f"--std={std}")
    return Subject(name, Path(model), options, pictures_for(network), is_trained=True)


def generated(name: str, network: Network, rows: int, folder: Path) -> Subject:
    model, calibration = folder / f"{name}.onnx", folder / f"{name}-calibration.npy"
    export(network, model)
    save_pictures(calibration, rows, network.side, network.channels)
    options = ("--calib", calibration, "--mean=0.5", "--std=0.25")
    return Subject(name, model, options, pictures_for(network), is_trained=False)


def encoder_layer(rows: int, folder: Path) -> Subject:
    model, calibration = folder / "encoder.onnx", folder / "encoder-calibration.npy"
    encoder_export.export(model)
    encoder.save_tokens(calibration, rows)
    options = ("--calib", calibration)
    return Subject(encoder.NAME, model, options, encoder.save_tokens, is_trained=False)


def pictures_for(network: Network) -> Callable[[Path, int], None]:
    return partial(save_pictures, side=network.side, channels=network.channels)


def save_pictures(path: Path, count: int, side: int, channels: int) -> None:
    """Noisy patches of colour: as in photos, neighbouring pixels are alike."""
    random, patch = np.random.default_rng(count), 4
    colours = random.normal(128, 56, (count, side // patch, side // patch, channels))
    pixels = colours.repeat(patch, axis=1).repeat(patch, axis=2)
    np.save(path, random.normal(pixels, 24).clip(0, 255).astype(np.uint8))


def provenance(subject: Subject) -> str:
    if subject.is_trained:
        return f"{subject.name} is the trained `{subject.model.name}`."
    return (
        f"{subject.name} has seeded random weights, so its ring widths and bytes differ a little "
        "from a trained model's."
    )
