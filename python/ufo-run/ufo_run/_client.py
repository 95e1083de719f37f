"""The party that owns the inputs, and learns the answers."""

import json
import logging
from typing import Any, NamedTuple

from ufo_run import _native
from ufo_run._calls import (
    Error,
    Length,
    Path,
    converted,
    count,
    flags,
    raising,
    spell,
    tell,
    without,
)
from ufo_run._data import Data, Outputs, decode, encode_inputs
from ufo_run._plans import InMemory, files
from ufo_run._progress import showing


class Tensor(NamedTuple):
    """One of a model's inputs or outputs. Its shape leaves out the axis of the rows."""

    name: str
    shape: tuple[int, ...]
    dtype: str


class Client:
    """A connection that stays, as `connect` makes it. Threads may share it."""

    def __init__(self, client: _native.Client) -> None:
        self._client, self._has_advised = client, False
        self.labels: list[str] = client.labels()
        """The plan's class names, if it has any."""
        self.lengths: list[int] = client.lengths()
        """The numbers of tokens that the plan can run at, if it takes tokens."""
        inputs, outputs = (
            [Tensor(tensor["name"], tuple(tensor["shape"]), tensor["dtype"]) for tensor in tensors]
            for tensors in json.loads(client.tensors())
        )
        self.inputs: list[Tensor] = inputs
        self.outputs: list[Tensor] = outputs
        self._plan_id = client.plan_id() or ""
        self.out_of_range: list[bool] = []
        """For each row of the last call, whether it lay far outside the calibration."""

    def infer(
        self, data: Data, *, length: Length | None = None, progress: bool | None = None
    ) -> Outputs:
        """Answers each row of `data` privately.

        `data` is an array or tensor, a dict of them by input name, a pair `(x, y)`, a data frame,
        an iterable of batches, or one or a list of files: paths, bytes, file objects or PIL images.
        uint8 means pixels, which are normalized as the plan says; other numbers are the model's
        input as they are. The result is an array with a row per input, or a list of arrays if the
        model has several outputs.

        If the plan has a tokenizer, a string is a text, and a list holds texts or pairs of them.
        They are padded to `length`, which the server sees; by default to that of `connect`.

        A connection that was lost is made again. After an `Error`, its `answers` are those that
        were finished, and the client stays usable unless the error's kind is `deviated`.
        """
        self.out_of_range = []
        with raising(Error), showing(progress) as show:
            encoded = encode_inputs(data, self._client.takes_text)
            spelled = None if length is None else spell(length)
            reply, failure = self._client.infer(encoded, spelled, show)
        *_, self.out_of_range = reply
        if failure is not None:
            error = converted(Error, failure)
            error.answers = decode(reply, "ufo_run")
            raise error
        if not self._has_advised:
            self._has_advised = True
            if advice := self._client.link_advice():
                tell([("info", advice)], "ufo_run", logging.WARNING)
        return decode(reply, "ufo_run")

    def tokens(self, text: str) -> list[tuple[int, str]]:
        """Each token of `text`, after its place in a per-token output. Nothing is sent."""
        with raising(Error):
            return self._client.tokens(text)

    @property
    def plan_id(self) -> str:
        """The identity of the plan that it runs, which changes when it follows an upgrade."""
        self._plan_id = self._client.plan_id() or self._plan_id
        return self._plan_id

    @property
    def prepared(self) -> int:
        """How many inputs would now wait for their online phase alone."""
        return self._client.prepared()

    @property
    def stats(self) -> dict[str, Any]:
        """Bytes, seconds and rounds so far, as `ufo-run --stats` writes them."""
        stats: dict[str, Any] = json.loads(self._client.stats())
        return stats

    def close(self) -> None:
        """Ends the connection and any call of another thread, and discards what was prepared."""
        self._plan_id = self.plan_id
        with raising(Error):
            self._client.close()

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def connect(
    address: str,
    *,
    model: str | None = None,
    plan: Path | bytes | InMemory | None = None,
    fingerprint: str | None = None,
    ca: Path | None = None,
    cert: Path | None = None,
    key: Path | None = None,
    plain_tcp: bool = False,
    token: str | None = None,
    token_file: Path | None = None,
    prepare: int = 1,
    allow_missing: bool = False,
    length: Length | None = None,
    timeout: float | None = None,
    max_traffic: int | str | None = None,
    max_memory: int | str | None = None,
    threads: int | None = None,
) -> Client:
    """Connects to the server at `HOST:PORT`, and takes its plan unless `plan` is given.

    `model` names one of several models. Without `plan`, the client follows the server to a new plan
    that has the same inputs, outputs, labels and tokenizer.

    Up to `prepare` offline phases are kept ready in the background; each counts against the
    server's `max_queries`, used or not. Beyond loopback, `fingerprint` or `ca` is needed. The other
    keywords are the options of `ufo-run`. A `length` that is a number is also the most that a
    call may ask for.
    """
    options = without(locals(), "address", "plan", "token", "prepare")
    with raising(Error):
        if plan is not None and (max_traffic, max_memory) != (None, None):
            raise ValueError("max_traffic= and max_memory= limit a downloaded plan; omit plan=")
        given, tokens = (
            None if plan is None else files(plan, False),
            [] if token is None else [token],
        )
        ahead = count("prepare", prepare, 0)
        threads = None if threads is None else count("threads", threads, 1)
        return Client(_native.Client(address, given, flags(options), tokens, ahead, threads))


def list_models(
    address: str,
    *,
    fingerprint: str | None = None,
    ca: Path | None = None,
    cert: Path | None = None,
    key: Path | None = None,
    plain_tcp: bool = False,
    token: str | None = None,
    token_file: Path | None = None,
    timeout: float | None = None,
) -> list[str]:
    """The names of the models at `HOST:PORT`. The keywords are those of `connect`."""
    options = without(locals(), "address", "token")
    with raising(Error):
        return _native.list_models(address, flags(options), [] if token is None else [token])
