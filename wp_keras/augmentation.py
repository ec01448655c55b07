"""Random changes to a batch of images."""

import numpy as np


def mirror(images: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.where(rng.random((len(images), 1, 1, 1)) < 0.5, images[:, :, ::-1], images)


def shift(images: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    _, height, width, _ = images.shape
    dy, dx = height // 16, width // 16
    padded = np.pad(images, ((0, 0), (dy, dy), (dx, dx), (0, 0)), "edge")
    corners = rng.integers((2 * dy + 1, 2 * dx + 1), size=(len(images), 2))
    return np.stack(
        [im[y : y + height, x : x + width] for im, (y, x) in zip(padded, corners, strict=True)]
    )
