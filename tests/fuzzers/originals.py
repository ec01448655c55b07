"""Files that TensorFlow's converter writes: of random graphs, or with bytes changed.

python -m tests.fuzzers.originals graphs|mutants FIRST_SEED COUNT
"""

import contextlib
import functools
import io
import re
import sys
import tempfile
import time
import warnings
from collections import Counter
from functools import partial
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf
from keras import layers
from tensorflow.python.framework.convert_to_constants import convert_variables_to_constants_v2

import wp_compress
import wp_convert
import wp_keras as wp
import wp_runtime
from tests.fuzzers.random_graphs import RandomGraph
from tests.helpers.support import assert_converts, chain, inputs_for
from wp_common import WeightPoolError
from wp_common.data.loading import Samples
from wp_graph.formats.tflite import read_foreign
from wp_keras.graphs.tracing import outputs_of

FORMS = ("float", "int8")


def as_tflite(model, forms=FORMS, x=None):
    """As "float", "float16", int8 "weights", all "int8", or that with "uint8" or "float ends"."""
    x = x or inputs_for(model)
    specs = [tf.TensorSpec((1, *each.shape[1:]), name=f"x{i}") for i, each in enumerate(x)]
    call = partial(outputs_of, model) if isinstance(model, keras.Model) else model
    traced = tf.function(lambda *given: call(list(given))).get_concrete_function(*specs)
    frozen, files = convert_variables_to_constants_v2(traced), []
    for form in forms:
        converter = tf.lite.TFLiteConverter.from_concrete_functions([frozen])
        converter.optimizations = [tf.lite.Optimize.DEFAULT] * (form != "float")
        converter.target_spec.supported_types = [tf.float16] * (form == "float16")
        if form in ("int8", "uint8", "float ends"):
            converter.representative_dataset = lambda: (
                [each[None] for each in sample] for sample in zip(*x, strict=True)
            )
        if form in ("int8", "uint8"):
            converter.inference_input_type = converter.inference_output_type = tf.as_dtype(form)
        files.append(converted(converter))
    return files


def converted(converter):
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        return converter.convert()


def distance_to_litert(model, content, x):
    """The largest RMS error of an output, as a share of that output's largest value."""
    pairs = zip(outputs_of(model, x), wp_runtime.run(content, Samples(x)).real_outputs, strict=True)
    return max(np.sqrt(np.mean(np.square(a - b))) / np.abs(b).max() for a, b in pairs)


def assert_imports(content, folder, x, tolerance=0.03):
    """It loads, agrees with LiteRT, pools, and gives the twin's bytes on the emulated F207."""
    (path := folder / "theirs.tflite").write_bytes(content)
    model = wp.load_model(path)
    is_float = not any(op.outputs[0].is_quantized for op in read_foreign(content).operators)
    assert distance_to_litert(model, content, x) < (1e-4 if is_float else tolerance)
    wp.cluster(pooled := wp.pool_model(model, terms=2), x)
    return assert_converts(pooled, x, tolerance=tolerance)


def graph_outcomes(seed, folder):
    """For each form "works", "constant", or a refusal that names an op. Anything else raises."""
    model = RandomGraph(seed).model
    x = inputs_for(model)
    for content in as_tflite(model, x=x):
        rows = wp_runtime.run(content, Samples(x)).rows
        if rows.dtype == np.int8 and np.ptp(rows.astype(int)) <= 2:
            yield "constant"  # so any model would match it
            continue
        try:
            assert_imports(content, folder, x, tolerance=0.08)
            yield "works"
        except WeightPoolError as error:
            if not re.match(r"Op \d+ \(\w+\)", str(error)):
                raise
            yield str(error)


@functools.cache
def _parents():
    keras.utils.set_random_seed(0)
    image = keras.Input((6, 6, 8))
    x = layers.Conv2D(8, 1, activation="relu")(layers.ZeroPadding2D()(image))
    x = layers.Add()([x, layers.DepthwiseConv2D(3, padding="same", dilation_rate=2)(x)])
    x = layers.Concatenate()([layers.UpSampling2D()(layers.MaxPooling2D()(x)), x])
    x = layers.GlobalAveragePooling2D()(layers.Conv2DTranspose(2, 2, 2)(x))
    images = keras.Model(image, layers.Dense(3, "softmax")(x))
    stack = layers.Conv1D(4, 2, dilation_rate=2), layers.PReLU(shared_axes=[1]), layers.Flatten()
    sequences = chain((9, 8), *stack, layers.Dense(2, "tanh"))
    return [(file, inputs_for(m)[0]) for m in (images, sequences) for file in as_tflite(m)]


def _mutated(rng, content):
    data = np.frombuffer(content, np.uint8).copy()
    words = data[: len(data) // 4 * 4].view(np.int32)
    match rng.integers(8):
        case 0:
            return content[: rng.integers(len(content))]
        case 1 | 2:
            data[rng.integers(len(data), size=4)] = rng.integers(256, size=4)
        case 3:
            data[rng.integers(len(data))] ^= 1 << rng.integers(8)
        case _:  # small words are sizes, counts, offsets and the numbers of tensors
            places = rng.choice(np.flatnonzero((words >= -1) & (words < 64)), rng.integers(1, 3))
            usual = [0, 1, 2, 3, -1, 40, 4096, 65_535, 1 << 20, 2**31 - 1, -(2**31)]
            words[places] = rng.choice(usual, len(places))
    return data.tobytes()


def mutant_outcomes(seed, folder):
    """Of running it, and of converting it: "works" or "refused". Anything else raises."""
    rng = np.random.default_rng(seed)
    content, x = _parents()[seed % len(_parents())]
    (path := folder / "mutant.tflite").write_bytes(_mutated(rng, content))

    def convert():
        if seed % 25:  # the rest of the way is slow, and sees nothing more of the file
            return wp_convert.rehearse(wp.pool_model(wp.load_model(path, x)))
        return wp_compress.compress(path, x, terms=1, epochs=0)

    for attempt in (lambda: wp_runtime.run(path, x[:2]), convert):
        try:
            with warnings.catch_warnings(action="ignore"):
                attempt()
            yield "works"
        except WeightPoolError as error:
            assert "\n" not in str(error)
            yield "refused"


if __name__ == "__main__":
    outcomes = {"graphs": graph_outcomes, "mutants": mutant_outcomes}[sys.argv[1]]
    first, count = map(int, sys.argv[2:])
    tally, longest = Counter(), 0
    with tempfile.TemporaryDirectory() as scratch:
        for seed in range(first, first + count):
            start = time.monotonic()
            try:
                result = " / ".join(outcomes(seed, Path(scratch)))
            except Exception as error:
                result = f"FAILED: {type(error).__name__}: {error}"
            longest = max(longest, time.monotonic() - start)
            tally[result[:400]] += 1
            print(seed, result[:400], flush=True)
    print(*tally.most_common(), f"The longest took {longest:.0f} s", sep="\n")
    sys.exit(any(result.startswith("FAILED") for result in tally))
