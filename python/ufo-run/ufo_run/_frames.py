"""Data frames of pandas, Polars and Arrow."""

import csv
import io
from collections.abc import Mapping
from typing import Any

LABEL_COLUMN = "label"
# A first column of this name is no feature, and shows that the first line is a header.
INDEX_COLUMN = "Unnamed: 0"


def column_names(data: Any) -> Any:
    """`None` for data that is no frame."""
    return getattr(data, "column_names", None) or getattr(data, "columns", None)


def is_frame(data: Any) -> bool:
    return not isinstance(data, Mapping) and column_names(data) is not None


def as_csv(frame: Any, labels: Any = None) -> bytes:
    """With its columns' names, its text and its missing values."""
    names = list(column_names(frame))
    if len(set(names)) < len(names):
        raise ValueError("two columns of the data frame have the same name; rename one")
    columns = {str(name): cells(name, frame[name]) for name in names if name != INDEX_COLUMN}
    if labels is not None:
        columns[LABEL_COLUMN] = cells(LABEL_COLUMN, labels)
    return table(columns)


def table(columns: Mapping[str, list[Any]]) -> bytes:
    lengths = {len(column) for column in columns.values()}
    if len(lengths) != 1:
        raise ValueError("the data frame needs a column of features, and a row for each label")
    file = io.StringIO()
    writer = csv.writer(file, quoting=csv.QUOTE_ALL)
    writer.writerow([INDEX_COLUMN, *columns])
    writer.writerows(zip(range(*lengths), *columns.values(), strict=True))
    return file.getvalue().encode()


def cells(name: Any, column: Any) -> list[Any]:
    import numpy as np

    values = np.asarray(column)
    if values.ndim != 1 or values.dtype.kind not in "biufOUT":
        raise TypeError(f"the column {name!r} is not one number or text a row; encode or drop it")
    return list(values.tolist())


def features(frame: Any) -> Any:
    """For a batch or a named input: the columns in their order, but for the label."""
    import numpy as np

    columns = {name: numbers(frame, name) for name in column_names(frame) if name != LABEL_COLUMN}
    for name, values in columns.items():
        if values.dtype.kind not in "biuf" or values.ndim != 1:
            raise TypeError(f"the column {name!r} is not one number a row; give one whole frame")
    if not columns:
        raise ValueError("the data frame has no column of features")
    # Bytes would pass for pixels.
    matrix = np.column_stack([*columns.values()])
    return matrix.astype(np.int16) if matrix.dtype == np.uint8 else matrix


def numbers(frame: Any, name: Any) -> Any:
    import numpy as np

    values = np.asarray(frame[name])
    # Older pandas gives its nullable numbers as objects.
    return np.asarray(values.tolist()) if values.dtype == object else values


def with_labels(frame: Any) -> Any:
    """A pair `(x, y)` if the frame has a column of class indices, and `x` otherwise."""
    labels = numbers(frame, LABEL_COLUMN) if LABEL_COLUMN in list(column_names(frame)) else None
    if labels is None or labels.dtype.kind not in "biuf":
        return features(frame)
    return features(frame), labels
