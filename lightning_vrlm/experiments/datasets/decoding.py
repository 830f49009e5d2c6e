"""Decoding image files into one array of bytes.

A photograph's EXIF rotation is applied, transparent areas become white, and 16-bit grey is scaled to 8 bits. Without a
size to bring them to, all images must have the same one.
"""

import math
import os
from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageOps

from lightning_vrlm.experiments.datasets import pixels
from lightning_vrlm.experiments.datasets.raw import DataError

VERSION = 1
"""Part of the cache's key. Raise it whenever the same files would decode differently."""


def decode(files: Sequence[str], size: pixels.Size | None) -> np.ndarray:
    """Return uint8 `[n, channels, height, width]`, with one channel if every file is grey and else three."""
    first = _decode_one(files[0], size)
    height, width = first.shape[1:]
    images = _allocate((len(files), *first.shape), files[0])
    for index, file in enumerate(files):
        image = _decode_one(file, size)
        if image.shape[1:] != (height, width):
            raise DataError(
                f"{file} is {image.shape[2]}x{image.shape[1]}, but {files[0]} is {width}x{height}. "
                "Set data.image_size (to 32, say) to bring all images to one size."
            )
        if len(image) > images.shape[1]:  # The first colour image: the grey ones before it get three channels too.
            grey = images[:index]
            images = _allocate((len(files), *image.shape), file)
            images[:index] = grey
        images[index] = image
    return images


def _decode_one(file: str, size: pixels.Size | None) -> np.ndarray:
    try:
        with Image.open(file) as opened:
            if size:
                # JPEG can decode straight to a smaller size, which is several times faster for photographs.
                opened.draft(None, (2 * max(size),) * 2)
            ImageOps.exif_transpose(opened, in_place=True)
            image = _grey_or_rgb(opened)
            array = np.asarray(pixels.fit(image, size) if size else image)
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise DataError(f"{file} cannot be read as an image ({error}). Replace or remove it.") from error
    return array[None] if array.ndim == 2 else array.transpose(2, 0, 1)


def _grey_or_rgb(image: Image.Image) -> Image.Image:
    # Pillow's own conversion clips deeper pixels at 255, which would turn most such images white or black.
    if image.mode.startswith("I") or image.mode == "F":
        values = np.asarray(image)
        top = 1 if image.mode == "F" else 2**16 - 1
        if not 0 <= values.min() <= values.max() <= top:
            raise ValueError(f"its pixels lie outside 0 to {top:,}")
        return Image.fromarray((values * (255 / top)).round().astype(np.uint8))
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    if image.mode in ("RGBA", "LA", "PA") or "transparency" in image.info:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image if image.mode == mode else image.convert(mode)


def _allocate(shape: tuple[int, ...], example: str) -> np.ndarray:
    """Refuse images that cannot fit in memory now, not after an hour of decoding."""
    needed = 5 * math.prod(shape)  # Each byte, and the float32 that it becomes.
    if hasattr(os, "sysconf") and needed > os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"):
        raise DataError(
            f"{shape[0]:,} images of {shape[3]}x{shape[2]}, such as {example}, need {needed / 1e9:,.0f} GB, "
            "which is more than this machine's memory. Set a smaller data.image_size (32, say)."
        )
    return np.empty(shape, dtype=np.uint8)
