"""The code that turns int16 samples into the input, for a library and for TFLM alike."""

import math

import numpy as np

from wp_graph.audio.front_end import FrontEnd, tables_of
from wp_graph.counts import count_scales
from wp_graph.graph import Graph, Tensor

_IN_A_LINE = 8


_OF_COUNTS = """
// From a sensor's counts, whose channels take turns, to `size` values of the input.
inline void quantize_raw(const int16_t* counts, int size, int8_t* input) {
  const int channels = sizeof kCountScales / sizeof *kCountScales;
  wp::quantize_counts(kCountScales, channels, counts, size, input);
}
"""
_OF_AUDIO = """
// From PCM samples to `size` values of the input. `scratch` is as wp/audio.h says.
inline void quantize_raw(const int16_t* samples, int size, int8_t* input, int32_t* scratch) {
  for (int frame = 0; frame * kFrontEnd.features < size; ++frame) {
    wp::audio_features(kFrontEnd, samples + frame * kAudioStep, input + frame * kFrontEnd.features,
                       scratch);
  }
}
"""


def raw_source(graph: Graph) -> str:
    """Defines quantize_raw. It needs wp/audio.h and wp/inputs.h."""
    x = graph.inputs[0]
    if front := x.front_end:
        return (
            f"constexpr int kAudioStep = {front.settings.step};\n"
            + front_end_constants(front, x.scale, x.zero_point)
            + _OF_AUDIO
        )
    if not graph.raw_scale:
        return ""
    rows = "".join(
        "    {{{}, {}, {}, {}, {}u, {}u}},\n".format(*row) for row in count_scales(graph)
    )
    return f"const wp::CountScale kCountScales[] = {{\n{rows}}};\n{_OF_COUNTS}"


def raw_for_tflm(graph: Graph) -> str:
    """For the end of tflm_model.h."""
    if not (source := raw_source(graph)):
        return ""
    size = math.prod(graph.inputs[0].fed_shape)
    words = graph.front_end.scratch_bytes // 4 if graph.front_end else 0
    return (
        '\n#include "wp/audio.h"\n#include "wp/inputs.h"\n\n'
        f"#define MODEL_RAW_SIZE {size}  // int16 samples in a window\n\n"
        f"namespace model {{\n\nconstexpr int kRawScratchWords = {words};\n"
        f"{source}\n}}  // namespace model\n"
    )


def front_end_check(x: Tensor) -> bytes:
    """The features of the frame that the self-test takes from the window's table."""
    assert x.front_end
    settings = x.front_end.settings
    frame = tables_of(settings).window.astype("<i4").view("<i2")[None, : settings.frame]
    return x.quantized(frame / 32768).tobytes()


def front_end_constants(front: FrontEnd, scale: float, zero_point: int) -> str:
    """Defines kFrontEnd, for an input with this quantization."""
    settings, tables = front.settings, tables_of(front.settings)
    arrays = {
        "kWindow": tables.window,
        "kSines": tables.sines,
        "kBandEdges": tables.band_edges,
        "kSlopes": tables.slopes,
        "kCosines": tables.cosines.ravel(),
    }
    pairs = zip(*front.feature_scales(scale, zero_point), strict=True)
    fields = [
        *(settings.frame, settings.fft_size, settings.mels, settings.features),
        *(tables.preemphasis, str(settings.power).lower(), tables.unit_exponent),
        *(tables.floor_mantissa, tables.floor_exponent),
        *(name if len(values) else "nullptr" for name, values in arrays.items()),
        "kFeatureScales",
    ]
    return (
        "".join(_array(name, values) for name, values in arrays.items() if len(values))
        + "const wp::FeatureScale kFeatureScales[] = {\n"
        + "".join(f"    {{{offset}, {gain}}},\n" for offset, gain in pairs)
        + f"}};\nconst wp::FrontEnd kFrontEnd = {{{', '.join(map(str, fields))}}};\n"
    )


def _array(name: str, values: np.ndarray) -> str:
    rows = (values[first : first + _IN_A_LINE] for first in range(0, len(values), _IN_A_LINE))
    lines = "".join(f"    {', '.join(map(str, row))},\n" for row in rows)
    return f"const {values.dtype}_t {name}[] = {{\n{lines}}};\n"
