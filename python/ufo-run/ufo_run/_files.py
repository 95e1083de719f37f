"""Data that is, or becomes, a file's contents: paths, bytes, file objects and PIL images."""

import io
import os
import pathlib
import sys
from typing import Any

PNG_MODES = {"1", "L", "LA", "P", "RGB", "RGBA", "I;16"}


def is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


def is_picture(data: Any) -> bool:
    return "PIL.Image" in sys.modules and isinstance(data, sys.modules["PIL.Image"].Image)


def is_file(data: Any) -> bool:
    if isinstance(data, memoryview):
        return data.ndim == 1 and data.format == "B"
    # A data frame has its columns as attributes.
    is_readable = callable(getattr(data, "read", None))
    return is_path(data) or is_picture(data) or isinstance(data, bytes | bytearray) or is_readable


def contents(file: Any) -> bytes:
    if is_picture(file):
        return picture_file(file)
    if isinstance(file, io.TextIOBase):
        raise TypeError('the file is open as text; open it with "rb"')
    try:
        if is_path(file):
            return pathlib.Path(file).read_bytes()
        if not hasattr(file, "read"):
            return bytes(file)
        rest = bytes(file.read())
    except OSError as error:
        raise ValueError(f"cannot read the file: {error}") from None
    if not rest:
        raise ValueError("the file is empty, or at its end; call seek(0) first")
    return rest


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
