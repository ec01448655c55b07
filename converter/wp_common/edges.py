"""A model's first or last affine step, kept in float outside the int8 graph."""

from dataclasses import dataclass

import numpy as np

# An edge changes how the model is fed or read, so it must make the steps this much finer. Short
# of that, plain int8 loses under 0.3% of the variance.
WORTH_AN_EDGE = 6.0


@dataclass(frozen=True)
class Edge:
    """model's units = scales[k] * graph's units + offsets[k], with k = i // run % len(scales)."""

    scales: tuple[float, ...]
    offsets: tuple[float, ...]
    run: int = 1  # of values in a row that have one entry, as where channels come first

    @classmethod
    def of(cls, scales: np.ndarray, offsets: np.ndarray, run: int = 1) -> "Edge":
        pairs = np.array(np.broadcast_arrays(scales, offsets), np.float32)
        if (pairs == pairs[:, :1]).all():
            pairs, run = pairs[:, :1], 1
        first, second = (tuple(float(str(number)) for number in row) for row in pairs)
        return cls(first, second, run)

    @property
    def period(self) -> int:
        return len(self.scales) * self.run

    # In float32, step for step as in the firmware's model.h, so that both give the same bytes.
    def to_graph(self, values: np.ndarray) -> np.ndarray:
        rows, scales, offsets = self._arrays(values)
        return ((rows - offsets) / scales).reshape(values.shape)

    def to_model(self, values: np.ndarray) -> np.ndarray:
        rows, scales, offsets = self._arrays(values)
        return (rows * scales + offsets).reshape(values.shape)

    def _arrays(self, values: np.ndarray) -> list[np.ndarray]:
        rows = values.reshape(-1, len(self.scales), self.run).astype(np.float32, copy=False)
        return [rows, *np.array([self.scales, self.offsets], np.float32)[..., None]]
