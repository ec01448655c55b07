"""WP_CONV in NumPy, from docs/internals/format.md: the oracle for fewer than 8 activation bits."""

import numpy as np

from wp_graph.fixed_point import apply_multiplier


def reference_conv(conv, x, bits):
    w, (step, zero) = conv.window, conv.levels[bits - 1]
    offsets = x.astype(np.int64) - conv.input_zero_point
    values = (np.clip((offsets + step // 2) // step + zero, 0, 2**bits - 1) - zero) * step
    terms = conv.pool.vectors[conv.indices].reshape(w.filters, conv.terms, w.height, w.width, -1)
    weights = sum(c * terms[:, term] for term, c in enumerate(conv.coefficients))
    reach = (w.height * w.dilation_y, w.width * w.dilation_x)
    values = np.pad(values, ((0, 0), (w.pad_top, reach[0]), (w.pad_left, reach[1]), (0, 0)))
    sums = 0
    for ky, kx in np.ndindex(w.height, w.width):
        under = values[:, ky * w.dilation_y :: w.stride_y, kx * w.dilation_x :: w.stride_x]
        sums += under[:, : w.out_height, : w.out_width] @ weights[:, ky, kx, : w.channels].T
    sums = np.where(conv.mantissas < 0, -sums, sums) + conv.bias
    scaled = apply_multiplier(sums, np.abs(conv.mantissas), conv.exponents.astype(np.int64))
    zero_point, low, high = conv.output_range
    return np.clip(scaled + zero_point, low, high).astype(np.int8)
