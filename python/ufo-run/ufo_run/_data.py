"""Data crosses to Rust as the bytes of a file, so it means what it would mean in one.

NumPy is imported on first use, which keeps the programs quick to start.
"""

import io
import logging
import os
import sys
import zipfile
from collections.abc import Mapping
from typing import Any

from ufo_run._calls import Note, tell

# An array or tensor, a dict of them by input name, a pair `(x, y)`, PIL images or a path.
Data = Any
# An array, or a list of them for a model with several outputs.
Outputs = Any
Encoded = str | bytes | list[bytes]
Reply = tuple[list[bytes], list[Note]]

PNG_MODES = {"1", "L", "LA", "P", "RGB", "RGBA", "I;16"}


def encode(data: Data) -> Encoded:
    if isinstance(data, str | os.PathLike):
        return os.fsdecode(data)
    if is_picture(data):
        return picture_file(data)
    if isinstance(data, list | tuple) and data and all(map(is_picture, data)):
        return [picture_file(picture) for picture in data]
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


def encode_inputs(data: Data) -> Encoded:
    """For a run, where two rows in a tuple would pass for one row and its label."""
    import numpy as np

    is_pair = isinstance(data, tuple) and len(data) == 2 and not any(map(is_picture, data))
    if is_pair and np.shape(data[0]) == np.shape(data[1]) != ():
        raise ValueError(
            "a tuple is a pair (x, y); give rows as a list, and several inputs as a dict by name"
        )
    return encode(data)


def decode(reply: Reply, logger: str) -> Outputs:
    import numpy as np

    files, notes = reply
    tell(notes, logger, logging.INFO, depth=2)
    outputs = [np.load(io.BytesIO(file)) for file in files]
    return outputs[0] if len(outputs) == 1 else outputs


def array_file(data: Any) -> bytes:
    import numpy as np

    # As an array, a palette or another colour space would pass for RGB.
    if is_picture(data) or (isinstance(data, list | tuple) and any(map(is_picture, data))):
        raise TypeError(
            "in a pair or a dict, give pictures as one uint8 array of RGB or grey pixels"
        )
    array, file = np.asarray(without_tensors(data)), io.BytesIO()
    if array.dtype.kind not in "biuf":
        raise TypeError(
            "data must be an array of numbers, a dict of arrays, a pair (x, y), PIL images or one "
            f"path, but this is a {type(data).__name__}; join a loader's batches into one array"
        )
    np.save(file, array)
    return file.getvalue()


def without_tensors(data: Any) -> Any:
    if isinstance(data, list):
        return [without_tensors(item) for item in data]
    if not hasattr(data, "detach"):
        return data
    data = data.detach().cpu()
    return (data.float() if str(data.dtype) == "torch.bfloat16" else data).numpy()


def archive(arrays: Mapping[str, Any]) -> bytes:
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as entries:
        for name, array in arrays.items():
            entries.writestr(zipfile.ZipInfo(f"{name}.npy"), array_file(array))
    return file.getvalue()


def is_picture(data: Data) -> bool:
    return "PIL.Image" in sys.modules and isinstance(data, sys.modules["PIL.Image"].Image)


def picture_file(picture: Any) -> bytes:
    from PIL import ImageOps

    file = io.BytesIO()
    try:
        picture = ImageOps.exif_transpose(picture)
        if picture.mode in {"I", "I;16B", "I;16L", "I;16N", "F"}:
            low, high = picture.convert("F").getextrema()
            if picture.mode == "F" or low < 0 or high > 0xFFFF:
                raise ValueError("a picture's pixels must fit 16 bits; give others as an array")
            picture = picture.convert("I").convert("I;16")
        elif picture.mode not in PNG_MODES:
            picture = picture.convert("RGB")
        picture.save(file, "PNG", compress_level=0)
    except OSError as error:
        raise ValueError(f"cannot read the picture: {error}; copy or save it again") from None
    return file.getvalue()
