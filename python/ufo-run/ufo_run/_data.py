"""Data crosses to Rust as the bytes of a file, so it means what it would mean in one.

NumPy is imported on first use, which keeps the programs quick to start.
"""

import io
import itertools
import logging
import os
import zipfile
from collections.abc import Mapping
from typing import Any

from ufo_run import _arrays
from ufo_run._calls import Note, tell
from ufo_run._files import contents, is_file, is_path
from ufo_run._frames import as_csv, is_frame
from ufo_run._texts import EncodedTexts, encode_texts

# An array or tensor, a dict of them by input name, a pair `(x, y)`, a data frame, an iterable of
# batches, or one or a list of files. For a plan with a tokenizer, also texts.
Data = Any
# An array, or a list of them for a model with several outputs.
Outputs = Any
Encoded = str | bytes | list[bytes] | list[str] | EncodedTexts
# Each output as a file, the notes, and each row's range flag.
Reply = tuple[list[bytes], list[Note], list[bool]]


def encode(data: Data, takes_text: bool = False) -> Encoded:
    """One text is too few to calibrate or evaluate on, so here a lone string is always a path."""
    if takes_text:
        data = gathered(data) if _arrays.is_stream(data) else data
        if texts := encode_texts(data):
            return texts
    if is_frame(data):
        return {"csv": as_csv(data)}
    if isinstance(data, tuple) and len(data) == 2 and is_frame(data[0]):
        return {"csv": as_csv(data[0], _arrays.without_tensors(data[1]))}
    data = gathered(data)
    if is_file(data):
        return os.fsdecode(data) if is_path(data) else contents(data)
    if isinstance(data, list | tuple) and data and all(map(is_file, data)):
        if all(map(is_path, data)):
            return [os.fsdecode(path) for path in data]
        return [contents(file) for file in data]
    if isinstance(data, tuple):
        if len(data) != 2:
            raise ValueError(
                "a tuple must be a pair (x, y); give several inputs as a dict by their names"
            )
        x, y = data
        if isinstance(x, Mapping) and len(x) == 1:
            (x,) = x.values()
        if isinstance(x, Mapping) and "y" in x:
            raise ValueError("the model has an input named y, so its data cannot have labels")
        return archive({**(x if isinstance(x, Mapping) else {"x": x}), "y": y})
    return archive(data) if isinstance(data, Mapping) else array_file(data)


def encode_inputs(data: Data, takes_text: bool = False) -> Encoded:
    """For a run, where two rows in a tuple would pass for one row and its label."""
    import numpy as np

    if takes_text and isinstance(data, str):
        data = [data]
    if takes_text and isinstance(data, tuple) and len(data) == 2:
        if np.asarray(data[1]).dtype.kind in "OU":
            raise ValueError("give texts as a list, and pairs as a list of (first, second)")
        if texts := encode_texts(data):
            return texts
    is_pair = isinstance(data, tuple) and len(data) == 2 and not any(map(is_file, data))
    if is_pair and np.shape(data[0]) == np.shape(data[1]) != ():
        raise ValueError(
            "a tuple is a pair (x, y); give rows as a list, and several inputs as a dict by name"
        )
    return encode(data, takes_text)


def decode(reply: Reply, logger: str) -> Outputs:
    import numpy as np

    files, notes, _ = reply
    tell(notes, logger, logging.INFO, depth=2)
    outputs = [np.load(io.BytesIO(file)) for file in files]
    return outputs[0] if len(outputs) == 1 else outputs


def gathered(data: Data) -> Data:
    """Turns iterables into the other kinds of data."""
    import numpy as np

    if _arrays.is_stream(data):
        rest = iter(data)
        first = list(itertools.islice(rest, 1))
        if not first:
            raise ValueError("the iterable is empty, or has been used up")
        if not is_file(first[0]):
            return _arrays.joined(itertools.chain(first, rest))
        # A generator may close each file as it moves on.
        files = itertools.islice(itertools.chain(first, rest), _arrays.MAX_BATCHES + 1)
        data = [file if is_path(file) else contents(file) for file in files]
        if len(data) > _arrays.MAX_BATCHES:
            raise ValueError("the files are too many; take some with itertools.islice")
    elif isinstance(data, list) and data and _arrays.are_batches(data):
        return _arrays.joined(data)
    # A column of paths.
    elif getattr(data, "ndim", 0) == 1 and getattr(data.dtype, "kind", None) in ("O", "U"):
        return np.asarray(data).tolist()
    return data


def array_file(data: Any) -> bytes:
    import numpy as np

    file = io.BytesIO()
    np.save(file, _arrays.as_array(data))
    return file.getvalue()


def archive(arrays: Mapping[str, Any]) -> bytes:
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as entries:
        for name, array in arrays.items():
            entries.writestr(zipfile.ZipInfo(f"{name}.npy"), array_file(array))
    return file.getvalue()
