"""The party that owns the weights."""

import logging
import threading
from collections.abc import Sequence

from ufo_run import _native
from ufo_run._calls import Error, Path, count, flags, raising, tell, without
from ufo_run._plans import InMemory, files

# Keeps a server running when nothing else refers to it.
OPEN: set["Server"] = set()


class Server:
    """Serves a plan in the background, until it is closed or leaves its `with` block.

    `plan` is the path of `plan.bin`, or what `ufoc.compile` returned. `token` is the secret, or the
    list of secrets, that clients must show. The other keywords are the options of `ufo-run`.
    """

    def __init__(
        self,
        plan: Path | InMemory,
        listen: str = "127.0.0.1:0",
        *,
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
        max_queries: int | None = None,
        timeout: float | None = None,
        idle_timeout: float | None = None,
        threads: int | None = None,
    ) -> None:
        options = without(locals(), "self", "plan", "token")
        with raising(Error):
            tokens = [token] if isinstance(token, str) else list(token or [])
            if token is not None and not tokens:
                raise ValueError("the list of tokens is empty; leave it out to admit every client")
            if weights is not None and isinstance(plan, InMemory):
                raise ValueError("a compiled model has its own weights; leave weights= out")
            threads = None if threads is None else count("threads", threads, 1)
            self._server = _native.Server(files(plan, True), flags(options), tokens, threads)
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
        return self._server.fingerprint

    def take_log(self) -> list[str]:
        """A line for each connection that has ended since the last call, up to 1,000."""
        return self._server.take_log()

    def serve_forever(self) -> None:
        """Waits for Ctrl-C or another thread's `close`, and logs connections at level INFO."""
        with self:
            while not self._closed.wait(0.2):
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
