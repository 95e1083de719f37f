"""A plan with its weights."""

import html
import json
import logging
import os
import pathlib
from typing import Any

from ufo_run._calls import Failure, Length, Path, raising, spell, tell
from ufo_run._data import Data, Outputs, decode, encode, encode_inputs
from ufo_run._progress import showing
from ufoc import _native


class Error(Failure):
    """A failure. Its message names the cause and the remedy."""


def stamp(model: str | bytes) -> tuple[int, int] | None:
    """What tells a model's file from a later one of the same name."""
    if isinstance(model, bytes) or not pathlib.Path(model).is_file():
        return None
    status = pathlib.Path(model).stat()
    return status.st_size, status.st_mtime_ns


class Compiled:
    """What `compile` returns. `print` shows its layers and costs, and a notebook its report."""

    def __init__(self, compiled: _native.Compiled, model: str | bytes) -> None:
        self._compiled = compiled
        self._model = str(pathlib.Path(model).absolute()) if isinstance(model, str) else model
        self._stamp = stamp(self._model)
        self.report: dict[str, Any] = json.loads(compiled.json())
        """Costs, accuracy and notes, as `ufoc --report` writes them."""

    def save(self, path: Path) -> None:
        """Writes the public plan, and beside it the server's secret, ending in `.weights`."""
        with raising(Error):
            notes = self._compiled.save(os.fsdecode(path))
        tell(notes, "ufoc", logging.WARNING)

    def simulate(
        self,
        data: Data,
        *,
        allow_missing: bool = False,
        length: Length | None = None,
        progress: bool | None = None,
    ) -> Outputs:
        """What `ufo_run.Client.infer` would return, bit for bit, without cryptography."""
        with raising(Error), showing(progress) as show:
            encoded = encode_inputs(data, self._compiled.takes_text)
            spelled = None if length is None else spell(length)
            reply = self._compiled.simulate(encoded, allow_missing, spelled, show)
        return decode(reply, "ufoc")

    def evaluate(
        self, data: Data, *, length: int | None = None, progress: bool | None = None
    ) -> dict[str, Any]:
        """Compares the plan with the float model, as `ufoc eval`: `accuracy`, `layers`, `notes`."""
        with raising(Error), showing(progress) as show:
            if stamp(self._model) != self._stamp:
                raise ValueError("the model's file has changed or gone; compile it again")
            encoded = encode(data, self._compiled.takes_text)
            text = self._compiled.evaluate(self._model, encoded, length, show)
        evaluation: dict[str, Any] = json.loads(text)
        notes = [(note["level"], note["text"]) for note in evaluation["notes_with_levels"]]
        tell(notes, "ufoc", logging.INFO)
        return evaluation

    def plan_bytes(self) -> bytes:
        """The contents of the public `plan.bin`."""
        return self._compiled.plan_bytes()

    def weight_bytes(self) -> bytes:
        """The contents of the secret `plan.weights`."""
        with raising(Error):
            return self._compiled.weight_bytes()

    def __str__(self) -> str:
        return self._compiled.summary()

    def __repr__(self) -> str:
        megabytes, rounds = (
            self.report["predicted_bytes"]["total"] / 1e6,
            self.report["online_rounds"],
        )
        return f"<ufoc.Compiled: {megabytes:.3f} MB cold, {rounds} online rounds>"

    def _repr_html_(self) -> str:
        # A frame keeps the page's style out of the notebook.
        page, style = html.escape(self._compiled.html()), "width: 100%; height: 40em; border: 0"
        frame = f'<iframe sandbox title="UFO report" style="{style}" srcdoc="{page}"></iframe>'
        return f"<div>{frame}</div>"
