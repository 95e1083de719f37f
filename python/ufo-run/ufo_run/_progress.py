"""One line of progress, in a terminal or a notebook."""

import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Work that ends sooner shows nothing.
DELAY_SECONDS = 0.5


@contextmanager
def showing(wanted: bool | None) -> Iterator[Callable[[str], None]]:
    """Gives a function that shows its text's last line in place, and keeps the lines before it."""
    in_notebook = "ipykernel" in sys.modules
    stream = sys.stdout if in_notebook else sys.stderr
    is_shown = stream is not None and (in_notebook or stream.isatty() if wanted is None else wanted)
    start, width = time.monotonic(), 0

    def write(line: str, end: str) -> None:
        nonlocal width
        stream.write(f"\r{line:<{width}}{end}")
        stream.flush()
        width = 0 if end else len(line)

    def show(text: str) -> None:
        *kept, status = text.split("\n")
        if is_shown and (kept or time.monotonic() - start > DELAY_SECONDS):
            for line in kept:
                write(line, "\n")
            write(status[: shutil.get_terminal_size().columns - 1], "")

    try:
        yield show
    finally:
        if width:
            write("", "\r")
