"""These tests run on installed wheels; `.ci/run wheels` builds them."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import ufoc

MODELS = Path(__file__).parents[2] / "models"
WIDTHS = {"weight_bits": 6, "act_bits": 6}

# A shell's background job inherits Ctrl-C as ignored, and the tests that send it would never end.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def digits():
    with np.load(MODELS / "digits_calibration.npz") as data:
        return data["x"][:300], data["y"][:300]


@pytest.fixture(scope="session")
def compiled(digits):
    return ufoc.compile(MODELS / "digits.onnx", calib=digits, **WIDTHS)


@pytest.fixture(scope="session")
def plan(compiled, tmp_path_factory):
    path = tmp_path_factory.mktemp("plan") / "plan.bin"
    compiled.save(path)
    return path


@pytest.fixture
def serve():
    """Starts `ufo-run` as a server, and gives the process and its address."""
    started = []

    def start(plan, address="127.0.0.1:0"):
        command = [sys.executable, "-m", "ufo_run", plan, "--listen", address]
        started.append(subprocess.Popen(command, stderr=subprocess.PIPE, text=True))
        return started[-1], started[-1].stderr.readline().split()[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def eventually(happened):
    deadline = time.monotonic() + 60
    while not happened():
        assert time.monotonic() < deadline
        time.sleep(0.01)
