from collections.abc import Callable

from ufo_run._calls import Note
from ufo_run._data import Encoded, Reply
from ufo_run._plans import Files

VERSION: str

class Server:
    address: str
    fingerprint: str | None
    notes: list[Note]
    def __init__(
        self, files: Files, flags: list[str], tokens: list[str], threads: int | None
    ) -> None: ...
    def take_log(self) -> list[str]: ...
    def close(self) -> None: ...

class Client:
    def __init__(
        self,
        address: str,
        files: Files | None,
        flags: list[str],
        tokens: list[str],
        ahead: int,
        threads: int | None,
    ) -> None: ...
    def infer(
        self, data: Encoded, show: Callable[[str], None]
    ) -> tuple[Reply, RuntimeError | None]: ...
    def labels(self) -> list[str]: ...
    def link_advice(self) -> str | None: ...
    def prepared(self) -> int: ...
    def stats(self) -> str: ...
    def close(self) -> None: ...

def main(words: list[str]) -> int: ...
