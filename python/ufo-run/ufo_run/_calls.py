"""What every call into Rust shares: keywords become flags, and errors and notes come back."""

import logging
import numbers
import os
import re
import signal
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal, TypeVar

Path = str | os.PathLike[str]
# A number of tokens to pad texts to.
Length = int | Literal["shortest", "longest"]
# A level, `info` or `warning`, and a text.
Note = tuple[str, str]
# A number for one of these is in bytes.
SIZES = ("--budget", "--max-memory", "--max-traffic")
CHOICES = "raw|unit|label|output|ot|lattice|auto|lan|wan"
FLAG = rf"(?<![\w/-])--([a-z][a-z-]*)(?: <[^>]*>| DATA\b| ({CHOICES})\b)?"


class Failure(Exception):
    """What the `Error`s of both packages have in common."""

    kind: str = "other"
    """One of `input`, `model`, `denied`, `quota`, `busy`, `disconnected`, `mismatch`, `deviated`
    and `other`. More may be added."""


AnyFailure = TypeVar("AnyFailure", bound=Failure)


class Error(Failure):
    """A failure. Its message names the cause and the remedy."""

    answers: Any = None
    """If `infer` failed on the way, its result for the first inputs, which were finished."""


def without(keywords: Mapping[str, object], *names: str) -> dict[str, object]:
    return {name: value for name, value in keywords.items() if name not in names}


def flags(keywords: Mapping[str, object]) -> list[str]:
    """Spells keywords as the program's flags, whose parser then judges them."""
    given = {f"--{name.replace('_', '-')}": plain(value) for name, value in keywords.items()}
    given |= {flag: f"{given[flag]}B" for flag in SIZES if isinstance(given.get(flag), int | float)}
    return [
        flag if value is True else f"{flag}={spell(value)}"
        for flag, value in given.items()
        if value is not None and value is not False and value not in ([], ())
    ]


def plain(value: Any) -> object:
    return value.tolist() if hasattr(value, "tolist") else value


def spell(value: object) -> str:
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, list | tuple):
        return ",".join(spell(plain(item)) for item in value)
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, set | frozenset | Mapping):
        raise TypeError(f"give a list, since a {type(value).__name__} has no order to go by")
    # An error would quote it as a file's name.
    if "\n" in str(value) or "-----BEGIN" in str(value):
        raise ValueError("give a key or certificate as the path of its file, not as its contents")
    return str(value)


def count(name: str, value: object, least: int) -> int:
    if not isinstance(value, numbers.Integral) or not least <= int(value) <= 1024:
        raise ValueError(f"{name} must be a whole number from {least} to 1024, not {value!r}")
    return int(value)


def for_python(message: str) -> str:
    """Names keywords where the programs name flags, and drops their usage."""
    message = re.split(r"\n\n(Usage|For more)", message.removeprefix("error: "))[0]
    return re.sub(FLAG, as_keyword, message)


def as_keyword(flag: re.Match[str]) -> str:
    return flag[1].replace("-", "_") + (f'="{flag[2]}"' if flag[2] else "=")


@contextmanager
def raising(error: type[Failure]) -> Iterator[None]:
    """Turns Rust's failures, and wrong arguments, into the package's own error."""
    try:
        yield
    except (RuntimeError, ValueError, TypeError) as failure:
        raise converted(error, failure) from failure.__cause__


def converted(error: type[AnyFailure], failure: Exception) -> AnyFailure:
    raised = error(for_python(str(failure)))
    is_from_rust = isinstance(failure, RuntimeError)
    raised.kind = getattr(failure, "kind", "other") if is_from_rust else "input"
    return raised


def tell(notes: Iterable[Note], logger: str, level: int, depth: int = 1) -> None:
    """Warns of what may make answers wrong, at the user's line; other notes are logged."""
    for note_level, text in notes:
        if note_level == "warning":
            warnings.warn(for_python(text), UserWarning, stacklevel=depth + 2)
        else:
            logging.getLogger(logger).log(level, "note: %s", for_python(text))


def run_program(name: str, main: Callable[[list[str]], int]) -> None:
    # The program handles Ctrl-C itself.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    sys.exit(main([name, *sys.argv[1:]]))
