"""Seeded random WP_CONV layers, over every setting that the format has."""

import dataclasses
import math

import numpy as np

from benchmarks import harness
from benchmarks.synthetic import (
    cube_pool,
    pooled_layer,
    random_coefficients,
    random_inputs,
    random_pool,
    random_window,
    sparse_pool,
    weighted_layer,
)
from wp_convert.targets import BARE_CORES
from wp_graph.window import Window
from wp_graph.wp_conv.conv import Schedule


def random_layer(seed):
    """A layer, and inputs that include the extremes."""
    rng = np.random.default_rng(seed)
    lut_bits, group = int(rng.choice([4, 8, 8, 8, 16])), int(rng.choice([4, 8, 8, 16]))
    limit = int(rng.choice({4: [7], 8: [10, 10, 20, 127], 16: [300, 2032]}[lut_bits]))
    size = int(rng.choice([16, 17, 32, 48, 64, 64, 100, 128, 256]))
    mirrored, compact = rng.random() < 0.6, rng.random() < 0.3
    storage = {"lut_bits": lut_bits, "compact": compact, "small_lut": rng.random() < 0.3}
    if seed % 4 == 3:
        pool = cube_pool(compact=compact, small_lut=storage["small_lut"])
    elif rng.random() < 0.45:
        pool = sparse_pool(rng, size, group, mirrored, **storage)
    else:
        pool = random_pool(rng, size, group, limit, mirrored, **storage)
    coefficients = random_coefficients(rng, pool, int(rng.choice([1, 1, 2, 3, 4, 5])))
    zero_points = [int(rng.choice([-128, -128, 127, rng.integers(-128, 128)])) for _ in range(2)]
    window = random_window(rng, int(rng.choice([4, 10, 20])), int(rng.choice([20, 80])), 20)
    layer = pooled_layer(
        rng,
        window,
        pool,
        None,
        coefficients,
        zero_points=zero_points,
        fused=int(rng.choice([0, 1, 3])),
        short=seed % 3 > 0,
    )
    [x] = random_inputs(rng, layer.twin, 5)
    x[1], x[2] = 127, -128
    x[3] = np.where(rng.random(x[3].shape) < 0.9, zero_points[0], x[3])
    x[4] = x[4] // 16 - 120  # upper planes of zeros
    return layer, x


def random_schedule(seed, conv, kernel):
    rng = np.random.default_rng(seed)
    schedule = Schedule(kernel, conv.pool.group_size <= 8 and rng.random() < 0.3)
    if kernel != "tiled":
        return schedule
    filters = conv.window.filters
    if conv.pool.sparse and rng.random() < 0.85:
        schedule = Schedule(kernel, direct_tables=True)
    schedule = schedule._replace(
        strip_words=int(rng.choice([1, 2, 4, 8])),
        tile_groups=int(rng.integers(1, conv.groups + 1)),
        tile_filters=int(rng.choice([filters, rng.integers(1, filters + 1)])),
    )
    kept = schedule._replace(tile_groups=conv.groups, kept_rows=True)
    return kept if conv.can_keep_rows(kept) and rng.random() < 0.45 else schedule


def random_conv(seed, kernel):
    """A layer on a random schedule and at a random width: its graph, its options, and inputs."""
    layer, x = random_layer(seed)
    schedule, bits = random_schedule(seed, layer.conv, kernel), min(seed % 11 + 1, 8)
    conv = dataclasses.replace(layer.conv, schedule=schedule, activation_bits=bits)
    return layer.graph(schedule, seed % 2 == 0, activation_bits=bits), conv, x


def random_sparse_conv(seed):
    """As random_conv, on direct tables: with four pixels to a word, or a dense layer's one."""
    rng = np.random.default_rng(seed)
    group = int(rng.choice([8, 8, 8, 4, 16]))
    pool = sparse_pool(
        rng, int(rng.choice([64, 64, 48, 50])), group, seed % 5 > 0, compact=seed % 4 == 0
    )
    if rng.random() < 0.4:
        group, pool = 8, cube_pool(compact=seed % 4 == 0)
    if is_dense := seed % 3 == 0:
        image = (1, int(rng.integers(1, 6)), 4 * group * int(rng.integers(4, 12)) - seed % 2)
        w = Window.over(image, int(rng.integers(1, 20)), (1, 1))
    else:
        w = random_window(rng, 20, int(rng.choice([20, 150])), 12)
        w = Window.over(w[:3], w.filters, (3, 3)) if seed % 2 else w
    coefficients = random_coefficients(rng, pool, int(rng.choice([1, 2, 3, 5])))
    zero_points = [int(rng.choice([-128, rng.integers(-128, 128)])) for _ in range(2)]
    layer = pooled_layer(
        rng, w, pool, None, coefficients, zero_points=zero_points, fused=0, short=seed % 7 > 0
    )
    schedule = random_schedule(seed, layer.conv, "tiled")._replace(
        lut_in_ram=False, direct_tables=True
    )
    if is_dense:
        schedule = schedule._replace(strip_words=1, tile_groups=16, kept_rows=False)
    else:
        schedule = schedule._replace(strip_words=int(rng.choice([4, 8])))
    bits = 8 if is_dense else int(rng.choice([4, 4, 4, 3, 1]))
    conv = dataclasses.replace(layer.conv, schedule=schedule, activation_bits=bits)
    return layer.graph(schedule, activation_bits=bits), conv, random_inputs(rng, layer.twin, 3)[0]


def random_usual_conv(seed):
    """On the cube pool, with the windows and strips that have loops of their own."""
    rng = np.random.default_rng(seed)
    size, stride = int(rng.choice([1, 3, 3, 3])), int(rng.choice([1, 1, 2]))
    image = (*rng.integers(3, 24, 2).tolist(), int(rng.choice([8, 16, 24, 29, 32, 40, 48, 112])))
    w = Window.over(
        image, int(rng.integers(1, 9)), (size, size), (stride, stride), same=seed % 5 > 0
    )
    pool = cube_pool(compact=seed % 4 == 0)
    coefficients = random_coefficients(rng, pool, int(rng.integers(1, 5)))
    zero_points = [int(rng.choice([-128, 127, rng.integers(-128, 128)])) for _ in range(2)]
    layer = pooled_layer(rng, w, pool, None, coefficients, zero_points=zero_points, fused=0)
    groups = layer.conv.groups
    tiling = int(rng.choice([4, 8])), int(rng.choice([min(groups, 2), groups])), w.filters
    kept = tiling[1] == groups and size > 1 and seed % 3 > 0
    schedule = Schedule("tiled", False, *tiling, True, kept)
    [x] = random_inputs(rng, layer.twin)
    return layer, schedule, np.where(x < 0, -128, 127).astype(np.int8) if seed % 4 == 1 else x


def random_small_window(seed):
    """On the cube pool: a dense layer, or one whose window has at most 18 groups in all."""
    rng = np.random.default_rng(seed)
    filters, spare = int(rng.integers(1, 20)), int(rng.choice([0, 0, 3]))
    if seed % 3 == 0:
        w = Window.over((1, 1, 8 * int(rng.integers(1, 41)) - spare), filters, (1, 1))
        words, groups = 1, min(-(-w.channels // 8), int(rng.choice([5, 12, 16, 16])))
    else:
        size = [(1, 1), (1, 1), (3, 3), (3, 3), (1, 3), (3, 1), (2, 3)][seed % 7]
        words, groups = int(rng.choice([4, 8])), int(rng.integers(18 // math.prod(size))) + 1
        image = (*rng.integers(3, 24, 2).tolist(), 8 * groups - spare)
        w = Window.over(image, filters, size, (int(rng.choice([1, 1, 2])),) * 2, same=seed % 8 > 0)
    pool = cube_pool(compact=rng.random() < 0.25)
    coefficients = random_coefficients(rng, pool, int(rng.integers(1, 6)))
    zero_points = [int(rng.choice([-128, rng.integers(-128, 128)])) for _ in range(2)]
    options = {"zero_points": zero_points, "fused": int(rng.choice([0, 0, 3]))}
    layer = pooled_layer(rng, w, pool, None, coefficients, **options)
    tile_filters = int(rng.choice([filters, rng.integers(filters) + 1]))
    schedule = Schedule("tiled", False, words, groups, tile_filters, True, w.height > 1)
    [x] = random_inputs(rng, layer.twin)
    return layer, schedule, np.where(x < 0, -128, 127).astype(np.int8) if seed % 4 == 1 else x


def random_depthwise(seed):
    """A layer and one sample. Every fourth has only extreme weights and inputs."""
    rng = np.random.default_rng(seed)
    w = random_window(rng, int(rng.choice([3, 8, 40])), 14, 1)
    if seed % 3 == 2:
        w = Window.over(w[:3], 1, (3, 3), same=seed % 2 or min(w[:2]) < 3)
    w = w._replace(channels=4 * w.channels) if seed % 2 else w
    w = w._replace(filters=w.channels * int(rng.choice([1, 1, 1, 3])))
    zero_points = [int(rng.choice([-128, -128, -128, rng.integers(-128, 128)])) for _ in range(2)]
    shape, is_extreme = (w.filters, w.height, w.width, 1), seed % 4 == 1
    weights = rng.choice([-127, 127], shape) if is_extreme else None
    fused = int(rng.choice([0, 0, 1, 3]))
    graph = weighted_layer(rng, w, "DEPTHWISE_CONV_2D", weights, zero_points, fused)
    [x] = random_inputs(rng, graph)
    return graph, np.where(x < 0, -128, 127).astype(np.int8) if is_extreme else x


def assert_on_all_cores(programs, expected):
    """Each program has one output. It also must keep within the scratch that Python has sized."""
    for board, results in harness.outputs_on(programs, BARE_CORES).items():
        for number, ([output], right) in enumerate(zip(results, expected, strict=True)):
            np.testing.assert_array_equal(output, right.ravel(), f"{board.name}, {number}")
