"""Data for a plan with a tokenizer, where a string is a text and no file's name."""

import pathlib
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from ufo_run._arrays import without_tensors
from ufo_run._frames import LABEL_COLUMN, cells, column_names, is_frame, table

TEXT_COLUMNS = ("text", "text_pair")
# The key says what the value holds: `texts`, `pairs` or `csv`.
EncodedTexts = Mapping[str, list[str] | list[tuple[str, str]] | bytes]


def encode_texts(data: Any) -> EncodedTexts | None:
    """`None` for data of another kind, such as a file or arrays of ids."""
    if isinstance(data, tuple) and len(data) == 2:
        if isinstance(data[0], str):
            raise ValueError(
                "give texts in a list: [first, second], or a pair as [(first, second)]"
            )
        columns = columns_of(data[0])
        return columns and as_table(columns | {LABEL_COLUMN: without_tensors(data[1])})
    columns = columns_of(data)
    if columns is None or LABEL_COLUMN in columns:
        return columns and as_table(columns)
    if "text_pair" not in columns:
        return {"texts": columns["text"]}
    if len(columns["text"]) != len(columns["text_pair"]):
        raise ValueError("text and text_pair differ in number; give a pair for each text")
    return {"pairs": list(zip(columns["text"], columns["text_pair"], strict=True))}


def columns_of(data: Any) -> dict[str, Any] | None:
    if is_frame(data) or isinstance(data, Mapping):
        names = {
            str(name).lower(): name for name in (column_names(data) if is_frame(data) else data)
        }
        if "text" not in names:
            return None
        columns = {name: texts(data[names[name]]) for name in TEXT_COLUMNS if name in names}
        return columns | {name: data[names[name]] for name in [LABEL_COLUMN] if name in names}
    if getattr(getattr(data, "dtype", None), "kind", None) in ("O", "U", "T"):
        data = data.tolist()
    if isinstance(data, str) or not isinstance(data, Sequence):
        return None
    if any(isinstance(row, str) for row in data):
        return {"text": texts(data)}
    if not (
        data and isinstance(data[0], list | tuple) and any(isinstance(x, str) for x in data[0])
    ):
        return None
    if not all(isinstance(row, list | tuple) and len(row) == 2 for row in data):
        raise ValueError("give each row as one text, or as a pair of two; not as its words")
    return {name: texts([row[at] for row in data]) for at, name in enumerate(TEXT_COLUMNS)}


def texts(column: Any) -> list[str]:
    rows = [column] if isinstance(column, str) else list(column)
    # Arrow wraps each value.
    rows = [row.as_py() if hasattr(row, "as_py") else row for row in rows]
    for index, row in enumerate(rows):
        if not isinstance(row, str):
            raise TypeError(f"row {index} is a {type(row).__name__}, not a text; fix or remove it")
    # Fails on a lone surrogate, which is no character.
    "".join(rows).encode()
    if rows and names_a_file(rows[0]):
        advice = "is taken as a text; to read that file, give it as a pathlib.Path"
        warnings.warn(f"{rows[0]!r} {advice}", stacklevel=7)
    return [str(row) for row in rows]


def names_a_file(text: str) -> bool:
    try:
        return (
            text.endswith((".txt", ".csv", ".tsv", ".npy", ".npz")) and pathlib.Path(text).is_file()
        )
    except OSError:
        return False


def as_table(columns: dict[str, Any]) -> EncodedTexts:
    return {"csv": table(columns | {LABEL_COLUMN: cells(LABEL_COLUMN, columns[LABEL_COLUMN])})}
