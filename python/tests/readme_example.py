"""Runs the README's Python example in the current folder, as two processes on loopback."""

import re
import socket
import subprocess
import sys
from pathlib import Path

# What the README's reader has: a trained model, sample inputs, and an input of their own.
OWNER = """import numpy, torch
from torch import nn
torch.manual_seed(0)
layers = nn.Conv2d(3, 8, 3), nn.BatchNorm2d(8), nn.ReLU(), nn.MaxPool2d(5), nn.Flatten()
model, samples = nn.Sequential(*layers, nn.Linear(288, 5)), torch.randn(200, 3, 32, 32)
numpy.save("x.npy", samples[:2].numpy())
numpy.save("float.npy", model.eval()(samples[:2]).detach().numpy())
"""
USER = "import numpy\nx = numpy.load('x.npy')\n"
CHECK = """
expected = numpy.load("float.npy")
assert y.shape == (2, 5) and abs(y - expected).max() < 0.2 * abs(expected).max(), (y, expected)
"""


def main():
    readme = (Path(__file__).parents[2] / "README.md").read_text(encoding="utf-8")
    serving, asking = re.findall(r"```python\n(import ufo.*?)```", readme, re.DOTALL)
    assert len((serving + asking).splitlines()) <= 10
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = f":{free.getsockname()[1]}"
    serving, asking = (block.replace(":7000", port) for block in (serving, asking))
    with subprocess.Popen([sys.executable, "-c", OWNER + serving]) as server:
        try:
            while subprocess.call([sys.executable, "-c", probe(port)], stderr=subprocess.DEVNULL):
                assert server.poll() is None
            subprocess.run([sys.executable, "-c", USER + asking + CHECK], check=True)
        finally:
            server.kill()


def probe(port):
    return f"import ufo_run; ufo_run.connect('127.0.0.1{port}', timeout=1, prepare=0)"


if __name__ == "__main__":
    main()
