"""Whether a float model was trained on pixels in other units than it is being given."""

from collections.abc import Sequence

import keras
import numpy as np

from wp_common.data.pixels import holds_pixels, in_pixel_range
from wp_common.data.samples import Samples
from wp_common.errors import warn
from wp_common.task import answer_kind, answers, labels_of
from wp_compress.source_model import SourceModel
from wp_graph.executor import predict
from wp_graph.graph import Graph, Range
from wp_graph.meanings import heads_of
from wp_keras.graphs.tracing import LayerCall, trace

_USUAL: tuple[Range, ...] = ((0, 255), (0, 1), (-1, 1), (-128, 127))
_SAMPLES = 256
_SURELY_BETTER = 0.1  # of accuracy
_SANE_LOGITS = (2.0, 100.0)  # the spread of a sample's
_SANE_SPREAD = 4.0  # times what a normalizing layer expects


def warn_of_other_pixel_range(
    model: SourceModel, samples: Samples, pixel_range: Sequence[float] | None
) -> bool:
    """By the labels, or else by what the model itself shows that it expects."""
    if not (pixel_range or holds_pixels(samples)):
        return False
    low, high = pixel_range or (0, 255)
    given = low, high
    few = samples.select(np.random.default_rng(0).permutation(len(samples))[:_SAMPLES])
    few.x = [np.rint((few.x[0] - low) * (255 / (high - low))).astype(np.uint8)]
    original = model.original  # whose input, if it is quantized, rules out ranges unlike its own
    held = original.range_of_input(original.inputs[0]) if original else (-np.inf, np.inf)
    span = held[1] - held[0]
    usual = [each for each in _USUAL if span == np.inf or np.allclose(each, held, 0, span / 4)]
    tried = {each: in_pixel_range(few, each) for each in dict.fromkeys((given, *usual))}
    scores = {each: _scores(model.graph, samples.x[0]) for each, samples in tried.items()}
    labels = labels_of(few.y, scores[given].shape[1:]) if len(few) >= 32 else None
    kind = answer_kind("", scores[given].shape)
    right = {
        each: 0.0 if labels is None else np.mean(answers(logits, kind) == labels)
        for each, logits in scores.items()
    }
    surprise = {
        each: _surprise(model.keras_source, samples.x[0]) for each, samples in tried.items()
    }
    is_classifier = heads_of(model.graph)[0] == "softmax"

    def is_sane(each: Range) -> bool:
        spread = np.median(np.ptp(scores[each], axis=-1))
        is_calm = not is_classifier or _SANE_LOGITS[0] < spread < _SANE_LOGITS[1]
        return bool(is_calm and surprise[each] < np.log(_SANE_SPREAD))

    best = max(tried, key=lambda each: (right[each], is_sane(each), -surprise[each]))
    sane = [each for each in tried if is_sane(each) and right[each] >= right[given] - 0.02]
    if right[best] < right[given] + _SURELY_BETTER and (given in sane or not sane):
        return False
    sane = [each for each in sane if right[each] > right[best] - _SURELY_BETTER]
    better = max(sane or [best], key=lambda each: (right[each], -surprise[each]))
    warn(
        f"Pixels are taken to run from {low:g} to {high:g}, but the model seems to have been "
        f"trained on others; give --pixel-range {better[0]:g} {better[1]:g}, to wp-run too."
    )
    return True


def _scores(graph: Graph, x: np.ndarray) -> np.ndarray:
    """The first output, before any softmax or sigmoid."""
    last = graph.last_step(graph.outputs[0])
    wanted = last.source if last and heads_of(graph)[0] else graph.outputs[0]
    return predict(Graph(graph.inputs, graph.operators, [wanted]), [x])[0]


def _surprise(model: keras.Model | None, x: np.ndarray) -> float:
    """The log of how far the first normalizing layer's input is from its statistics."""
    found = list[float]()

    def apply(call: LayerCall, given: np.ndarray) -> np.ndarray:
        layer = call.layer
        if found:  # the rest need not run
            return given
        if isinstance(layer, keras.layers.BatchNormalization):
            mean, variance = layer.moving_mean, layer.moving_variance
        elif isinstance(layer, keras.layers.Normalization) and not layer.invert:
            mean, variance = layer.mean, layer.variance
        else:
            return call.infer(given)
        squares = np.square(np.asarray(given) - np.asarray(mean))
        seen, usual = squares.mean(), np.mean(variance) + 1e-30
        own = np.var(given, axis=tuple(range(np.ndim(given) - 1))).mean() + 1e-30
        found.append(max(np.log(seen / usual + 1e-30), np.log(usual / own)) / 2)
        return call.infer(given)

    if model is not None:
        trace(model).run([x[:32]], apply)
    return found[0] if found else 0.0
