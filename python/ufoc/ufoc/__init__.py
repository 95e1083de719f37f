"""Compiles a CNN into a plan for secure two-party inference, which `ufo_run` serves.

compiled = ufoc.compile(model, example=x[:1], calib=x)
compiled.save("plan.bin")
"""

from ufoc._compile import compile
from ufoc._compiled import Compiled, Error
from ufoc._native import VERSION as __version__

__all__ = ["Compiled", "Error", "__version__", "compile"]
