"""Calls `ufoc` and `ufo-run`, keeps compiled plans, and checks every secure run."""

import argparse
import functools
import hashlib
import json
import shlex
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict

from results.markdown import progress

Argument = str | Path


class Phases(TypedDict):
    setup: float
    offline: float
    online: float
    total: float


class LayerStats(TypedDict):
    value: str
    node: str
    bytes: Phases


class Stats(TypedDict):
    """What `ufo-run --stats` writes."""

    inferences: int
    bytes: Phases
    predicted_bytes: Phases
    seconds: Phases
    predicted_cold_seconds: Phases
    online_rounds: int
    layers: list[LayerStats]


class BenchmarkError(Exception):
    """A program failed, or a run broke a promise, so its figures mean nothing."""


def call(*command: Argument) -> str:
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    if result.returncode != 0:
        spelled = shlex.join(map(str, command))
        raise BenchmarkError(f"{spelled} ended with status {result.returncode}:\n{result.stderr}")
    return result.stdout


@dataclass(frozen=True)
class Programs:
    ufoc: Path
    ufo_run: Path
    plans: Path
    scratch: Path

    def compile(self, model: Path, options: Sequence[Argument]) -> Path:
        """Reuses a plan only if the compiler, the options and the files they name are the same."""
        parts = [self.ufoc, model, *options]
        external_weights = sorted(model.parent.glob(f"{model.name}?*"))
        key = "\0".join(map(identity, [*parts, *external_weights]))
        plan = self.plans / f"{model.stem}-{hashlib.sha256(key.encode()).hexdigest()[:16]}.bin"
        if not (plan.exists() and plan.with_suffix(".weights").exists()):
            names = (part.name if isinstance(part, Path) else part for part in parts[1:])
            progress(f"compiling {' '.join(names)}")
            start = time.monotonic()
            call(self.ufoc, model, *options, "-o", plan)
            progress(f"compiled in {time.monotonic() - start:.0f} s")
        return plan

    def run(self, plan: Path, inputs: Path) -> Stats:
        """Runs both parties in one process."""
        call(self.ufo_run, plan, *self.client_options(inputs))
        return self.checked_stats(plan, inputs)

    def client_options(self, inputs: Path) -> list[Argument]:
        """Makes a client leave its results where `checked_stats` reads them."""
        output, stats = self.scratch / "secure.npy", self.scratch / "stats.json"
        return ["--input", inputs, "--output", output, "--stats", stats]

    def checked_stats(self, plan: Path, inputs: Path) -> Stats:
        stats: Stats = json.loads((self.scratch / "stats.json").read_text())
        self.clear(plan, inputs)
        if self.take("secure") != self.take("clear"):
            raise BenchmarkError(f"{plan}: the secure output differs from that of --clear")
        if stats["bytes"] != stats["predicted_bytes"]:
            sent, predicted = stats["bytes"], stats["predicted_bytes"]
            raise BenchmarkError(f"{plan}: sent {sent}, but predicted {predicted}")
        return stats

    def take(self, stem: str) -> list[bytes]:
        """Removes a run's output files, so that the next cannot pass on them."""
        paths = sorted(self.scratch.glob(f"{stem}.*npy"))
        contents = [path.read_bytes() for path in paths]
        for path in paths:
            path.unlink()
        return contents

    def clear(self, plan: Path, inputs: Path) -> Path:
        """Returns the file that holds the outputs."""
        self.take("clear")
        output = self.scratch / "clear.npy"
        call(self.ufo_run, plan, "--clear", "--input", inputs, "--output", output)
        return output


def identity(argument: Argument) -> str:
    if isinstance(argument, Path):
        return fingerprint(argument)
    value = argument.rpartition("=")[2]
    return argument + (fingerprint(Path(value)) if value and Path(value).exists() else "")


@functools.cache
def fingerprint(path: Path) -> str:
    if path.is_dir():
        return "".join(f"{entry.name}{fingerprint(entry)}" for entry in sorted(path.iterdir()))
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def add_arguments(parser: argparse.ArgumentParser, keeps_plans: bool = True) -> None:
    parser.add_argument(
        "--programs", type=Path, metavar="DIR", help="holds ufoc and ufo-run (default: the PATH)"
    )
    parser.set_defaults(plans=None)
    if keeps_plans:
        parser.add_argument(
            "--plans", type=Path, metavar="DIR", help="keep compiled plans here, and reuse them"
        )


@contextmanager
def opened(arguments: argparse.Namespace) -> Iterator[Programs]:
    """Gives the programs a scratch folder, and turns a failure inside into a message."""
    try:
        with tempfile.TemporaryDirectory(prefix="ufo-benchmark-") as scratch:
            plans = arguments.plans or Path(scratch)
            plans.mkdir(parents=True, exist_ok=True)
            ufoc, ufo_run = (locate(name, arguments.programs) for name in ("ufoc", "ufo-run"))
            if arguments.plans and is_script(ufoc):
                raise BenchmarkError(
                    "--plans cannot tell a wheel's compilers apart; see --programs"
                )
            yield Programs(ufoc, ufo_run, plans, Path(scratch))
    except (BenchmarkError, OSError) as error:
        raise SystemExit(f"error: {error}") from error


def is_script(program: Path) -> bool:
    with program.open("rb") as file:
        return file.read(2) == b"#!"


def locate(name: str, folder: Path | None) -> Path:
    found = shutil.which(name, path=folder)
    if found is None:
        raise BenchmarkError(f"{name} is not in {folder or 'the PATH'}; see --programs")
    return Path(found).absolute()


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)
