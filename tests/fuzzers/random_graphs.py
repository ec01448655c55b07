"""Seeded random Keras graphs with mixed terms, each taken from pool_model to the emulated F207.

python -m tests.fuzzers.random_graphs FIRST_SEED COUNT
"""

import sys
import tempfile
from pathlib import Path

import keras
import numpy as np

import wp_convert
import wp_keras as wp
import wp_runtime
from tests.helpers.support import assert_works, inputs_for
from wp_common import WeightPoolError
from wp_common.data.loading import Samples
from wp_graph.pooling.layers import poolable_layers
from wp_keras.graphs.importing import graph_of

BOARD = "nucleo_f207zg"
ACTIVATIONS = ["relu"] * 4 + [
    "relu6",
    "leaky_relu",
    "sigmoid",
    "tanh",
    "hard_silu",
    "silu",
    "hard_sigmoid",
    "linear",
]


class RandomGraph:
    gates = ("sigmoid", "hard_sigmoid")

    def __init__(self, seed, library=keras):
        self.keras, self.layers = library, library.layers
        self.keras.utils.set_random_seed(seed)
        self.rng = np.random.default_rng(seed)
        self.rank = self.pick(1, 2, 2, 2)
        sides = self.sides()
        inputs = [
            self.keras.Input((*sides, self.pick(1, 3, 8, 12)))
            for _ in range(self.pick(1, 1, 1, 1, 2))
        ]
        x = self.conv(self.front(inputs), self.pick(8, 12, 16))
        x = self.conv(x, self.pick(8, 16, 20))
        blocks = (
            self.reducing,
            self.residual,
            self.branches,
            self.gate,
            self.pooling,
            self.padded,
            self.separable,
        )
        for _ in range(self.pick(1, 2, 3, 4)):
            x = self.pick(*blocks)(x)
        outputs = self.heads(x)
        self.model = self.keras.Model(
            *(each if len(each) > 1 else each[0] for each in (inputs, outputs))
        )

    def sides(self):
        return self.rng.integers(3, 15 if self.rank == 2 else 60, self.rank).tolist()

    def front(self, inputs):
        return self.layers.Concatenate()(inputs) if len(inputs) > 1 else inputs[0]

    def heads(self, x):
        return [self.head(x) for _ in range(self.pick(1, 1, 1, 2))]

    def activation(self):
        return self.layers.Activation(self.pick(*ACTIVATIONS))

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def each_axis(self, *choices):
        return tuple(self.pick(*choices) for _ in range(self.rank))

    def layer(self, family, *arguments, **options):
        return getattr(self.layers, f"{family}{self.rank}D")(*arguments, **options)

    def norm(self, x):
        gamma = self.keras.initializers.RandomNormal(0.6, 0.6, int(self.rng.integers(1000)))
        return self.layers.BatchNormalization(gamma_initializer=gamma, beta_initializer="uniform")(
            x
        )

    def finished(self, x):
        activation = self.activation()
        for step in self.pick(
            (self.norm, activation), (activation, self.norm), (activation,), (self.norm,)
        ):
            x = step(x)
        return x

    def conv(self, x, filters, **options):
        options = options or {"padding": "same", "dilation_rate": self.each_axis(1, 1, 1, 2)}
        size = np.minimum(self.each_axis(1, 2, 3, 3, 5), x.shape[1:-1]).tolist()
        return self.finished(
            self.layer("Conv", filters, size, use_bias=self.pick(True, False), **options)(x)
        )

    def reducing(self, x):
        return self.conv(
            x,
            self.pick(9, 16, 24),
            strides=self.each_axis(1, 2, 3),
            padding=self.pick("same", "valid"),
        )

    def residual(self, x):
        merge = self.pick(
            self.layers.Add, self.layers.Add, self.layers.Subtract, self.layers.Average
        )
        return self.finished(merge()([x, self.conv(x, x.shape[-1])]))

    def branches(self, x):
        pooled = self.layer(self.pick("MaxPooling", "AveragePooling"), 3, 1, "same")(x)
        return self.layers.Concatenate()(
            [self.conv(x, self.pick(4, 7)), self.pick(x, pooled), self.conv(x, 8)]
        )

    def gate(self, x):
        squeezed = self.layer("GlobalAveragePooling", keepdims=self.pick(True, False))(x)
        gate = self.layers.Dense(x.shape[-1], self.pick(*self.gates))(
            self.layers.Dense(4, "relu")(squeezed)
        )
        return self.layers.Multiply()(
            [x, self.pick(gate, gate, self.layer("Conv", 1, 1, activation="sigmoid")(x))]
        )

    def pooling(self, x):
        size, family = self.each_axis(2, 3), self.pick("MaxPooling", "AveragePooling")
        options = self.each_axis(1, 2), self.pick("same", "valid")
        size, x = np.minimum(size, x.shape[1:-1]), self.pick(x, self.reducing(x))
        return self.layer(family, np.minimum(size, x.shape[1:-1]).tolist(), *options)(x)

    def padded(self, x):
        amounts = self.each_axis((0, 1), (1, 1), (2, 0))
        x = self.layer("ZeroPadding", amounts if self.rank == 2 else amounts[0])(x)
        return self.conv(x, 16, strides=self.pick(1, 2), padding="valid")

    def separable(self, x):
        options = {
            "strides": self.pick(1, 2),
            "padding": "same",
            "depth_multiplier": self.pick(1, 1, 2),
        }
        family, sizes = self.pick(("DepthwiseConv", (3,)), ("SeparableConv", (16, 3)))
        return self.finished(self.layer(family, *sizes, **options)(x))

    def head(self, x):
        x = self.pick(
            self.layer("GlobalAveragePooling"),
            self.layer("GlobalMaxPooling"),
            self.layers.Flatten(),
        )(x)
        return self.layers.Dense(self.pick(2, 5, 10), self.pick("softmax", "sigmoid", None))(
            self.layers.Dropout(0.1)(x)
        )


def outcome(seed, folder):
    """ "works", or the refusal that came before any training. Anything else raises."""
    graph = RandomGraph(seed)
    options = {
        "pool_size": graph.pick(32, 64, 64, 100),
        "group_size": graph.pick(4, 8, 8),
        "pool_dense": graph.pick(False, False, True),
    }
    rule = options["group_size"], options["pool_dense"], False
    pooled = [layer for layer in poolable_layers(graph_of(graph.model)) if layer.suits(*rule)]
    options["terms"] = {layer.name: graph.pick(1, 2, 3, 4, 5) for layer in pooled}
    try:
        wp_convert.rehearse(wp.pool_model(graph.model, **options), board=BOARD)
    except WeightPoolError as error:
        if "ayer '" not in str(error):
            raise
        return str(error)
    content = assert_works(graph.model, folder, standalone=False, tolerance=0.08, **options).model
    wp_convert.write_project(content, folder / "project")
    image = wp_runtime.build_project(folder / "project", BOARD)
    assert wp_runtime.run(
        content, Samples(inputs_for(graph.model)), on=BOARD, limit=2, image=image
    ).board["matches_host"]
    return "works"


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    results = []
    with tempfile.TemporaryDirectory() as scratch:
        for seed in range(first, first + count):
            try:
                results.append(outcome(seed, Path(scratch)))
            except Exception as error:
                results.append(f"FAILED: {type(error).__name__}: {error}")
            print(seed, results[-1][:400], flush=True)
    print(f"{results.count('works')} of {count} work")
    sys.exit(any(result.startswith("FAILED") for result in results))
