"""How the world becomes a model's input. Both model files store it, and every loader reads it."""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from wp_common.data.resizing import CROP, FITS, RESIZINGS
from wp_common.errors import WeightPoolError
from wp_common.streams import check_hop

_STORED_AS = {"class_names": "classes", "channel_names": "channels"}
_SHOWN_NAMES = 20


@dataclass(frozen=True)
class InputRecord:
    """A field that is empty is not known, or does not apply."""

    class_names: tuple[str, ...] = ()
    hop: int | None = None  # the frames from one window of a stream to the next
    channel_names: tuple[str, ...] = ()  # columns of a CSV file, by name or by number from 1
    raw_scale: tuple[float, ...] = ()  # the input's units for one int16 count, by channel
    pixel_range: tuple[float, ...] = ()  # the input's units for pixels of 0 and 255
    resizing: str | None = None  # of images that have another size
    fit: str | None = None  # of those that have another shape
    threshold: float | None = None  # an anomaly score above it is an anomaly

    @classmethod
    def of(
        cls,
        class_names: Any = None,
        hop: int | None = None,
        channel_names: Any = None,
        raw_scale: Any = None,
        pixel_range: Any = None,
        resizing: str | None = None,
        fit: str | None = None,
        threshold: float | None = None,
    ) -> "InputRecord":
        """From what a user or a file gives, which it checks."""
        given = class_names, channel_names, raw_scale, pixel_range
        classes, channels, scales, ends = map(_listed, given)
        check_hop(hop)
        is_text = all(isinstance(name, str) and name.isprintable() for name in classes)
        if isinstance(class_names, str) or not is_text:
            raise WeightPoolError(
                "The class names are not all printable text; give a list of such."
            )
        if isinstance(channel_names, str) or not all(isinstance(n, str | int) for n in channels):
            raise WeightPoolError(f"The columns are {channel_names!r}; give a list of their names.")
        if raw_scale is not None and not (scales and _are_finite(scales) and all(scales)):
            raise WeightPoolError(
                f"--raw-scale is {raw_scale!r}; give the model's units for one count, other than 0."
            )
        if ends and not (len(ends) == 2 and _are_finite(ends) and ends[0] < ends[1]):
            raise WeightPoolError("--pixel-range needs two numbers, the lower first, such as 0 1.")
        for name, way, known in (("resizing", resizing, RESIZINGS), ("fit", fit, FITS)):
            if way not in (None, *known):
                raise WeightPoolError(f"{name} is {way!r}; give one of {', '.join(known)}.")
        if threshold is not None and not (_are_finite([threshold]) and threshold > 0):
            raise WeightPoolError(f"--threshold is {threshold!r}; give a score above 0.")
        units = tuple(map(float, scales)), tuple(map(float, ends))
        columns = tuple(map(str, channels))
        return cls(
            tuple(classes),
            hop and int(hop),
            columns,
            *units,
            resizing,
            fit,
            threshold and float(threshold),
        )

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "InputRecord":
        """Other keys are left aside."""
        return cls.of(**{name: stored.get(_STORED_AS.get(name, name)) for name in vars(cls())})

    def as_dict(self) -> dict[str, Any]:
        return {_STORED_AS.get(name, name): value for name, value in vars(self).items() if value}

    def updated(self, other: "InputRecord") -> "InputRecord":
        """With the fields that `other` knows."""
        return replace(self, **{name: value for name, value in vars(other).items() if value})

    def units(self) -> list[str]:
        """Sentences, which hold no text of the user's."""
        lines = []
        if self.pixel_range:
            low, high = self.pixel_range
            lines.append(f"Pixels of 0 and 255 are inputs of {low:g} and {high:g}.")
        if self.fit == CROP:
            lines.append("Images of another shape are cropped to their largest middle part.")
        if self.resizing:
            lines.append(f"Images of another size are resized to the input ({self.resizing}).")
        if self.raw_scale:
            scales = ", ".join(f"{scale:.6g}" for scale in self.raw_scale)
            lines.append(f"One int16 count is an input of {scales}.")
        return lines

    def names(self) -> list[str]:
        """Sentences for the channels and the classes, in their order."""
        return [
            f"The {kind} are {', '.join(map(repr, names[:_SHOWN_NAMES]))}"
            + (" and more." if names[_SHOWN_NAMES:] else ".")
            for kind, names in (("channels", self.channel_names), ("classes", self.class_names))
            if names
        ]


def _listed(values: Any) -> list[Any]:
    return [] if values is None else np.ravel(np.array(values, object)).tolist()


def _are_finite(values: list[Any]) -> bool:
    return all(isinstance(value, Real) and math.isfinite(value) for value in values)
