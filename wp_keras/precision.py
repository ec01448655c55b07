"""Everything here computes in float32, whatever policy a model was made under."""

import contextlib
from collections.abc import Iterator

import keras


@contextlib.contextmanager
def in_float32() -> Iterator[None]:
    """For the layers that are made inside."""
    policy = keras.config.dtype_policy()
    keras.config.set_dtype_policy("float32")
    try:
        yield
    finally:
        keras.config.set_dtype_policy(policy)
