"""Random changes to a batch, and which of them keep the classes of images."""

from collections.abc import Callable

import numpy as np

from wp_graph.executor import predict
from wp_graph.graph import Graph

Change = Callable[[np.ndarray, np.random.Generator], np.ndarray]
_PROBES, _PROBES_A_CLASS, _MOST_PROBES = 512, 32, 2048
_KEPT_IN_ALL = 0.88  # of the answers, where half of the images are mirrored
_KEPT_IN_EACH = 0.55  # of those of a class, where all are


def harmless_changes(teacher: Graph, images: np.ndarray, classes: np.ndarray) -> list[Change]:
    """Those after which the teacher mostly names the same class, be it ever so rare a one."""
    rng = np.random.default_rng(0)
    order = rng.permutation(len(images))
    labels = np.unique(classes)
    each = int(np.clip(_MOST_PROBES // len(labels), 4, _PROBES_A_CLASS))
    by_class = np.concatenate([order[classes[order] == label][:each] for label in labels])

    def kept(rows: np.ndarray, change: Change) -> np.ndarray:
        probe = images[rows].astype(np.float32)
        before, after = (predict(teacher, [x])[0].argmax(-1) for x in (probe, change(probe, rng)))
        return before == after

    def is_harmless(change: Change, always: Change) -> bool:
        if kept(order[:_PROBES], change).mean() < _KEPT_IN_ALL:
            return False
        same = kept(by_class, always)
        return all(same[classes[by_class] == label].mean() >= _KEPT_IN_EACH for label in labels)

    pairs: list[tuple[Change, Change]] = [(mirror, lambda x, _: x[:, :, ::-1]), (shift, shift)]
    return [change for change, always in pairs if is_harmless(change, always)]


def blend(batch: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each sample with up to half of the next mixed in. Only the teacher can label the result."""
    shares = rng.uniform(0, 0.5, len(batch)).astype(np.float32)
    return batch + (shares * (np.roll(batch, 1, axis=0) - batch).T).T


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
