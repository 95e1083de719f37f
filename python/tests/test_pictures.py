"""Pictures, held to Pillow and to torchvision's rules for `Resize` and `CenterCrop`."""

import functools

import numpy as np
import pytest
import torch
from PIL import Image, ImageOps

import ufoc

SIDE, RESIZE = 12, 14
FILES = [
    *(("png", mode, {}) for mode in ("1", "L", "LA", "P", "RGB", "RGBA")),
    *(("tiff", mode, {}) for mode in ("1", "LA", "P", "RGBA", "CMYK")),
    *(("tiff", "RGB", {"compression": name}) for name in ("tiff_lzw", "tiff_deflate", "packbits")),
    ("webp", "RGBA", {"lossless": True}),
    ("bmp", "P", {}),
]


@functools.cache
def identity(channels):
    """A plan whose answers are the pixels that it was given."""
    example = torch.zeros(1, channels, SIDE, SIDE)
    return ufoc.compile(torch.nn.Flatten(), example=example, pixels="raw", resize=RESIZE)


def reference(path, mode):
    with Image.open(path) as stored:
        picture = ImageOps.exif_transpose(stored).convert(mode)
    size = [RESIZE * side // min(picture.size) for side in picture.size]
    left, top = (round((side - SIDE) / 2) for side in size)
    picture = picture.resize(size, Image.BILINEAR).crop((left, top, left + SIDE, top + SIDE))
    return np.atleast_3d(picture).transpose(2, 0, 1).ravel()


@pytest.mark.parametrize(("extension", "stored", "keywords"), FILES)
def test_pixels_are_those_of_the_usual_recipe(extension, stored, keywords, tmp_path):
    random, path = np.random.default_rng(0), tmp_path / f"picture.{extension}"
    for orientation in range(1, 9):
        noise = random.integers(0, 256, (*random.integers(5, 60, 2), 4), np.uint8)
        picture = Image.fromarray(noise if "A" in stored else noise[..., :3]).convert(stored)
        exif = Image.Exif()
        # Pillow's own reading of a turned TIFF differs between its versions.
        exif[274] = 1 if extension == "tiff" else orientation
        picture.save(path, exif=exif, **keywords)
        for mode in ("L", "RGB", "RGBA"):
            answer = identity(len(mode)).simulate(path)[0]
            assert np.array_equal(answer.round(), reference(path, mode)), (orientation, mode)
