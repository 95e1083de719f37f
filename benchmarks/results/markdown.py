"""Prints results as Markdown that also reads well in a terminal."""

import sys
import textwrap
from collections.abc import Iterable, Sequence

WIDTH = 100


def section(title: str, text: str) -> None:
    print(f"## {title}\n")
    paragraph(text)


def paragraph(text: str) -> None:
    wrapped = textwrap.fill(" ".join(text.split()), WIDTH, break_on_hyphens=False)
    print(f"{wrapped}\n", flush=True)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """The first column is a name; the others are figures, aligned right."""
    lines = [header, *rows]
    first, *others = (max(3, *map(len, column)) for column in zip(*lines, strict=True))
    lines.insert(1, ["-" * first, *("-" * (width - 1) + ":" for width in others)])
    for name, *figures in lines:
        cells = [name.ljust(first), *map(str.rjust, figures, others)]
        print(f"| {' | '.join(cells)} |")
    print(flush=True)


def megabytes(count: float) -> str:
    return f"{count / 1e6:.2f}"


def ratio(numerator: float, denominator: float) -> str:
    return f"{numerator / denominator:.2f}x"


def progress(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
