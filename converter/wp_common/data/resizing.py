"""The ways in which training scripts bring an image to a model's size."""

import numpy as np

# As image_dataset_from_directory does, as Pillow and torchvision do, and as Keras's load_img does.
BILINEAR, ANTIALIASED, NEAREST = RESIZINGS = "bilinear", "antialiased", "nearest"


def bilinear(pixels: np.ndarray, height: int, width: int) -> np.ndarray:
    """As TensorFlow does, from the nearest four pixels. Pillow averages all that one covers."""
    pixels = np.atleast_3d(pixels)
    for size in (height, width):
        last = len(pixels) - 1
        places = np.clip((np.arange(size) + 0.5) * len(pixels) / size - 0.5, 0, last)
        first = places.astype(int)
        share = (places - first)[:, None, None]
        pixels = pixels[first] * (1 - share) + pixels[np.minimum(first + 1, last)] * share
        pixels = pixels.swapaxes(0, 1)
    return np.round(pixels).astype(np.uint8)
