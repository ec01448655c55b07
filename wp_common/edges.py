"""A model's first or last affine step, kept in float outside the int8 graph."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Edge:
    """model's units = scales[i] * graph's units + offsets[i], repeated along a sample's values."""

    scales: tuple[float, ...]
    offsets: tuple[float, ...]

    @classmethod
    def of(cls, scales: np.ndarray, offsets: np.ndarray) -> "Edge":
        pairs = np.array(np.broadcast_arrays(scales, offsets), np.float32)
        if (pairs == pairs[:, :1]).all():
            pairs = pairs[:, :1]
        return cls(*(tuple(float(str(number)) for number in row) for row in pairs))

    # In float32, step for step as in the firmware's model.h, so that both give the same bytes.
    def to_graph(self, values: np.ndarray) -> np.ndarray:
        rows, scales, offsets = self._arrays(values)
        return ((rows - offsets) / scales).reshape(values.shape)

    def to_model(self, values: np.ndarray) -> np.ndarray:
        rows, scales, offsets = self._arrays(values)
        return (rows * scales + offsets).reshape(values.shape)

    def _arrays(self, values: np.ndarray) -> list[np.ndarray]:
        rows = values.reshape(-1, len(self.scales))
        return [np.asarray(each, np.float32) for each in (rows, self.scales, self.offsets)]
