"""The party that owns the weights."""

import json
import logging
import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from ufo_run import _native
from ufo_run._calls import Error, Path, count, flags, raising, tell, without
from ufo_run._plans import InMemory, files

# Keeps a server running when nothing else refers to it.
OPEN: set["Server"] = set()


class Server:
    """Serves a plan in the background, until it is closed or leaves its `with` block.

    `plan` is the path of `plan.bin`, or what `ufoc.compile` returned. In its place, `models` is a
    folder, of which each `NAME.bin` is offered. `token` is the secret, or the list of secrets, that
    clients must show. The other keywords are the options of `ufo-run`.
    """

    def __init__(
        self,
        plan: Path | InMemory | None = None,
        listen: str = "127.0.0.1:0",
        *,
        models: Path | None = None,
        weights: Path | None = None,
        tls: bool = False,
        plain_tcp: bool = False,
        cert: Path | None = None,
        key: Path | None = None,
        client_ca: Path | None = None,
        token: str | Sequence[str] | None = None,
        token_file: Path | None = None,
        max_clients: int | None = None,
        max_per_client: int | None = None,
        max_memory: int | str | None = None,
        max_inputs: int | None = None,
        max_queries: int | str | None = None,
        quota_store: Path | None = None,
        metrics: str | None = None,
        web: Path | None = None,
        allow_origin: str | Sequence[str] | None = None,
        timeout: float | None = None,
        idle_timeout: float | None = None,
        threads: int | None = None,
    ) -> None:
        options = without(locals(), "self", "plan", "models", "token")
        with raising(Error):
            source = models if plan is None else plan
            if source is None or (plan is not None and models is not None):
                raise ValueError("give a plan, or a folder of them as models=")
            if models is not None and weights is not None:
                raise ValueError("each model's weights lie beside its plan; leave weights= out")
            tokens = [token] if isinstance(token, str) else list(token or [])
            if token is not None and not tokens:
                raise ValueError("the list of tokens is empty; leave it out to admit every client")
            if weights is not None and isinstance(plan, InMemory):
                raise ValueError("a compiled model has its own weights; leave weights= out")
            threads = None if threads is None else count("threads", threads, 1)
            self._server = _native.Server(files(source, True), flags(options), tokens, threads)
        self._closed, self._closing = threading.Event(), threading.Lock()
        OPEN.add(self)
        try:
            tell(self._server.notes, "ufo_run", logging.WARNING)
        except BaseException:
            # A warning may be set to raise, and the caller then has no server to close.
            self.close()
            raise

    @property
    def address(self) -> str:
        """`HOST:PORT`, with the port that was picked if `listen` had port 0."""
        return self._server.address

    @property
    def fingerprint(self) -> str | None:
        """What clients give `connect` to trust this server; `None` without TLS."""
        return self._server.fingerprint()

    @property
    def metrics_address(self) -> str | None:
        """`HOST:PORT` of `/metrics`, if `metrics` was given."""
        return self._server.metrics_address

    @property
    def models(self) -> list[str]:
        """The names that clients can ask for."""
        return self._server.models()

    def reload(self, plan: Path | InMemory | None = None, *, name: str | None = None) -> None:
        """Reads its tokens, certificates and models again, as SIGHUP makes `ufo-run` do.

        Given a `plan`, it instead serves that under `name`, by default its only model's. Running
        inferences finish on the old plan. What is broken stays as it was, and raises an `Error`.
        """
        with raising(Error):
            if plan is not None:
                self._server.set_model(files(plan, True), name)
                return
            if name is not None:
                raise ValueError("name= needs a plan")
            notes = self._server.reload()
        tell([note for note in notes if note[0] != "warning"], "ufo_run", logging.INFO)
        if failures := [text for level, text in notes if level == "warning"]:
            error = Error("; ".join(failures))
            error.kind = "model"
            raise error

    def usage(self) -> list[dict[str, Any]]:
        """What each client has used of its quota, the busiest first."""
        with raising(Error):
            usage: list[dict[str, Any]] = json.loads(self._server.usage())
        return usage

    def take_log(self) -> list[str]:
        """A line for each connection that has ended since the last call, up to 1,000."""
        return self._server.take_log()

    def serve_forever(self) -> None:
        """Waits for Ctrl-C, SIGTERM or another thread's `close`, and lets inferences finish.

        SIGHUP reloads. Signals are heard only on the main thread. Connections are logged at level
        INFO.
        """
        with hearing_signals() as heard, self:
            while not self._closed.wait(0.1) and "SIGTERM" not in heard:
                if "SIGHUP" in heard:
                    heard.remove("SIGHUP")
                    try:
                        self.reload()
                    except Error as error:
                        logging.getLogger("ufo_run").warning("%s", error)
                self._pass_on_log()
        self._pass_on_log()

    def _pass_on_log(self) -> None:
        for line in self.take_log():
            logging.getLogger("ufo_run").info("%s", line)

    def close(self) -> None:
        """Closes the port, and waits for the inferences that are under way."""
        self._closed.set()
        OPEN.discard(self)
        with raising(Error), self._closing:
            self._server.close()

    def __enter__(self) -> "Server":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<ufo_run.Server on {self.address}{', closed' * self._closed.is_set()}>"


@contextmanager
def hearing_signals() -> Iterator[set[str]]:
    """Collects the names of the signals that come. A second SIGTERM ends the process."""
    heard: set[str] = set()

    def hear(number: int, _: object) -> None:
        heard.add(signal.Signals(number).name)
        if number == signal.SIGTERM:
            signal.signal(number, signal.SIG_DFL)

    is_main = threading.current_thread() is threading.main_thread()
    numbers = [known for known in signal.Signals if is_main and known.name in ("SIGTERM", "SIGHUP")]
    earlier = {number: signal.signal(number, hear) for number in numbers}
    try:
        yield heard
    finally:
        for number, handler in earlier.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
