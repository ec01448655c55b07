"""Keras's activations that are one op of the graph, by their names in Keras."""

from typing import Any

ACTIVATIONS: dict[str, tuple[str, dict[str, Any]]] = {
    "elu": ("ELU", {}),
    "exponential": ("EXP", {}),
    "gelu": ("GELU", {}),
    "hard_silu": ("HARD_SWISH", {}),
    "leaky_relu": ("LEAKY_RELU", {"Alpha": 0.2}),
    "log_softmax": ("LOG_SOFTMAX", {}),
    "sigmoid": ("LOGISTIC", {}),
    "softmax": ("SOFTMAX", {"Beta": 1.0}),
    "tanh": ("TANH", {}),
}
