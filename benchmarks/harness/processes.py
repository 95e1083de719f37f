"""Starts processes that run side by side, and ends them when the benchmark leaves their block."""

import json
import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from harness.programs import Argument, BenchmarkError

HERE = Path(__file__).resolve().parent


@dataclass(frozen=True)
class Usage:
    """Times are those of `time.monotonic`, which all processes share."""

    start: float
    end: float
    peak_bytes: int
    cpu_seconds: float

    @staticmethod
    def read(report: Path) -> "Usage":
        return Usage(**json.loads(report.read_text()))


def metered(report: Path, *command: Argument) -> list[Argument]:
    """The command, made to leave its `Usage` in `report`."""
    return [sys.executable, "-IS", HERE / "meter.py", report, *command]


@contextmanager
def listening(*command: Argument) -> Iterator[int]:
    """Gives the port that the command says it listens on."""
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield announced_port(process)
        finally:
            process.terminate()


def announced_port(process: "subprocess.Popen[str]", after: str = "listening on ") -> int:
    said = ""
    for line in process.stderr or ():
        if found := re.search(rf"{after}127\.0\.0\.1:(\d+)", line):
            return int(found[1])
        said += line
    raise BenchmarkError(f"a server ended before it listened:\n{said}")


@contextmanager
def started(log: Path, *command: Argument) -> Iterator["subprocess.Popen[bytes]"]:
    with log.open("wb") as file, subprocess.Popen(command, stdout=file, stderr=file) as process:
        try:
            yield process
        finally:
            process.terminate()
