"""The ways in which training scripts bring an image to a model's size. wp/image.h follows them."""

from typing import NamedTuple

import numpy as np

# As image_dataset_from_directory does, as Pillow and torchvision do, and as Keras's load_img does.
BILINEAR, ANTIALIASED, NEAREST = RESIZINGS = "bilinear", "antialiased", "nearest"
SQUASH, CROP = FITS = "squash", "crop"
MODES = {1: "L", 3: "RGB", 4: "RGBA"}  # Pillow's, by the number of channels


class ImageShape(NamedTuple):
    height: int
    width: int
    channels: int = 1
    is_planar: bool = False  # the channels come first

    @classmethod
    def of(cls, shape: tuple[int, ...]) -> "ImageShape | None":
        if len(shape) == 2:
            return cls(shape[0], shape[1])
        if len(shape) == 3 and shape[2] in MODES:
            return cls(shape[0], shape[1], shape[2])
        if len(shape) == 3 and shape[0] in MODES:
            return cls(shape[1], shape[2], shape[0], True)
        return None


def resized(
    pixels: np.ndarray, to: ImageShape, resizing: str | None, fit: str | None
) -> np.ndarray:
    """From [row, column, channel]. It crops as Keras does with crop_to_aspect_ratio."""
    if fit == CROP:
        height, width = pixels.shape[:2]
        rows = min(max(width * to.height // to.width, 1), height)
        columns = min(max(height * to.width // to.height, 1), width)
        pixels = pixels[(height - rows) // 2 :, (width - columns) // 2 :][:rows, :columns]
    if pixels.shape[:2] != to[:2]:
        way = {BILINEAR: _bilinear, ANTIALIASED: _antialiased, NEAREST: _nearest}[
            resizing or BILINEAR
        ]
        pixels = way(pixels, to.height, to.width)
    return np.moveaxis(pixels, 2, 0) if to.is_planar else pixels


def _bilinear(pixels: np.ndarray, height: int, width: int) -> np.ndarray:
    """As TensorFlow does, from the nearest four pixels."""
    for size in (height, width):
        last = len(pixels) - 1
        places = np.clip((np.arange(size) + 0.5) * len(pixels) / size - 0.5, 0, last)
        first = places.astype(int)
        share = (places - first)[:, None, None]
        pixels = pixels[first] * (1 - share) + pixels[np.minimum(first + 1, last)] * share
        pixels = pixels.swapaxes(0, 1)
    return (pixels + 0.5).astype(np.uint8)


def _antialiased(pixels: np.ndarray, height: int, width: int) -> np.ndarray:
    from PIL import Image  # the graph imports this file, and needs only NumPy

    image = Image.fromarray(pixels.squeeze(2) if pixels.shape[2] == 1 else pixels)
    return np.atleast_3d(np.asarray(image.resize((width, height), Image.Resampling.BILINEAR)))


def _nearest(pixels: np.ndarray, height: int, width: int) -> np.ndarray:
    """In whole numbers. At a tie Pillow's floats take either pixel, which no device can follow."""
    for size in (height, width):
        pixels = pixels[(2 * np.arange(size) + 1) * len(pixels) // (2 * size)].swapaxes(0, 1)
    return pixels
