"""The layer wrapper: latent weights, snapped to the pool in every forward pass."""

import dataclasses
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from wp_common import WeightPoolError
from wp_common.errors import warn
from wp_graph.pooling.settings import PoolSettings, require_whole
from wp_graph.pooling.terms import COEFFICIENTS, MAX_TERMS, step_share
from wp_graph.wp_conv.pool import Pool, Pooling
from wp_keras import assignment
from wp_keras.assignment import TINY
from wp_keras.ranges import RangeKeeper

FROZEN = 1e9  # a margin that no pool vector can win by


@keras.saving.register_keras_serializable(package="weight_pools")
class WeightPool(RangeKeeper):
    """Makes a Conv2D, Conv1D or Dense layer draw its weights from the network's pool.

    `pool_model` wraps every layer that suits, and explains the arguments. To choose by hand:

        x = wp.WeightPool(keras.layers.Conv2D(32, 3, padding="same"), activation_bits=4)(x)

    The wrapper computes what the wrapped layer would, until `WeightPoolCallback` has found the
    pool. All its state is in Keras weights, so checkpoints keep it consistent.
    """

    def __init__(
        self,
        layer: keras.layers.Layer,
        pool_size: int = 64,
        group_size: int = 8,
        activation_bits: int = 8,
        lut_bits: int = 8,
        *,
        sum_limit: int | None = None,
        mirrored: bool = True,
        distance: str = "euclidean",
        sparse: bool | None = None,
        terms: int = 1,
        **kwargs: Any,
    ) -> None:
        if not can_wrap(layer):
            raise WeightPoolError(
                f"WeightPool cannot wrap '{getattr(layer, 'name', layer)}'; give it an ungrouped, "
                "channels-last Conv2D, Conv1D or Dense layer, or let pool_model choose."
            )
        kwargs.setdefault("trainable", layer.trainable)
        super().__init__(**kwargs | {"dtype": "float32"})  # in less, rounding would go astray
        layer.dtype_policy = "float32"
        self.layer = layer
        self.supervised = False  # during a training step of a WeightPoolCallback
        self.settings = PoolSettings(
            pool_size, group_size, lut_bits, sum_limit, mirrored, distance, sparse
        )
        self.terms = require_whole("terms", terms, 1, MAX_TERMS)
        self.coefficients: tuple[int, ...] = COEFFICIENTS[self.terms]
        self.supports_jit = self.terms == 1  # the search for several runs in NumPy
        self.activation_bits = require_whole("activation_bits", activation_bits, 1, 8)

    def build(self, input_shape: tuple[int | None, ...]) -> None:
        if not self.layer.built:
            self.layer.build(input_shape)
        *taps, self.channels, self.filters = self.layer.kernel.shape
        size = self.settings.group_size
        self.taps, self.groups = int(np.prod(taps)), -(-self.channels // size)
        state = self._state
        self.pool = state("pool", self.settings.pool_size, size)
        self.pool_step = state("pool_step")  # 0 until there is a pool
        rows = self.filters * self.terms  # a filter's terms adjoin
        self.indices = state("indices", rows, self.taps * self.groups, dtype="int32")
        self.gain = state("gain", start="ones")  # of the latent weights; 1 but in older files
        self.margin = state("margin")  # what another pool vector must gain to take an index
        self.input_scale = state("input_scale")  # 0 until calibrated
        self.levels = state("levels", 8, 2)
        super().build(input_shape)
        with tf.init_scope():  # no Keras weights: the callback sets them anew in every fit
            self.pull = tf.Variable(0.0, trainable=False, name="pull")
            self.searching = tf.Variable(True, trainable=False, name="searching")

    def compute_output_shape(self, input_shape: tuple[int | None, ...]) -> Any:
        return self.layer.compute_output_shape(input_shape)

    def call(self, inputs: tf.Tensor, training: bool = False) -> tf.Tensor:
        latent = tf.convert_to_tensor(self.layer.kernel)
        # Keras hands an earlier layer's training=False on to all layers after it.
        if training or self.supervised:
            self._require_pool()
            vectors = self._vectors(tf.stop_gradient(latent))
            indices = self.indices.value
            if self.trainable:
                indices = self._reassign(vectors, self.margin.value)
            kernel = _straight_through(latent, self._snapped(vectors, indices), self.pull)
            inputs = self.quantize(inputs)
        else:  # a gradient then moves only each filter's scale
            snapped = self._snapped(self._vectors(latent), self.indices)
            kernel = tf.where(self.pool_step > 0, snapped, latent)
            inputs = tf.cond(self.input_scale > 0, lambda: self.quantize(inputs), lambda: inputs)
        kernel *= self.gain
        if isinstance(self.layer, keras.layers.Dense):
            outputs = keras.ops.matmul(inputs, kernel)
        elif self.layer.padding == "causal":
            dilation = self.layer.dilation_rate
            inputs = tf.pad(inputs, [[0, 0], [dilation[0] * (self.taps - 1), 0], [0, 0]])
            outputs = keras.ops.conv(inputs, kernel, self.layer.strides, dilation_rate=dilation)
        else:
            outputs = self.layer.convolution_op(inputs, kernel)
        if self.layer.use_bias:
            outputs = tf.nn.bias_add(outputs, self.layer.bias)
        return self.layer.activation(outputs)

    def quantize(self, inputs: tf.Tensor) -> tf.Tensor:
        """Round as the device does: to int8, then to this layer's levels."""
        step, zero = tf.unstack(self.levels[self.activation_bits - 1])
        width = step * self.input_scale
        if self.activation_bits < 8:
            # The device rounds halves up, which an even step meets on a whole int8 code.
            nudge = (1 - step % 2) * self.input_scale / 2
            inputs = tf.minimum(inputs + nudge, (2**self.activation_bits - 1 - zero) * width)
        return tf.quantization.fake_quant_with_min_max_vars(
            inputs, -zero * width, (255 - zero) * width
        )

    @property
    def clustered(self) -> bool:
        return bool(self.pool_step.numpy() > 0)

    def adopt_pool(self, pool: np.ndarray, step: float) -> None:
        """Take `pool`, and the nearest indices into it."""
        self.pool.assign(pool)
        self.pool_step.assign(step)
        vectors = self._vectors(tf.convert_to_tensor(self.layer.kernel))
        if self.terms == 1:
            self._reassign(vectors, margin=0.0)
        else:
            units = self._normalized(vectors).numpy() / (step * step_share(self.coefficients))
            self.indices.assign(self._search(units, pool, self.indices.numpy(), -FROZEN))

    def hold(self, kernel: np.ndarray, indices: np.ndarray, pool: np.ndarray, step: float) -> None:
        """Take latent weights together with the indices that were found for them."""
        self.pool.assign(pool)
        self.pool_step.assign(step)
        self.layer.kernel.assign(kernel.reshape(self.layer.kernel.shape))
        self.indices.assign(indices.reshape(self.indices.shape))

    def whole_weights(self) -> np.ndarray:
        """[filters, taps, channels]: the sums of the terms."""
        return self.pooling().sums(self.channels).reshape(self.filters, self.taps, -1)

    def filter_scales(self) -> np.ndarray:
        """Per filter, the factor from the pool's integers to the layer's weights."""
        vectors = self._vectors(tf.convert_to_tensor(self.layer.kernel))
        return (self._scales(vectors, self._entries(self.indices)) * self.gain).numpy().reshape(-1)

    def pooling(self) -> Pooling:
        """What its op in the graph holds."""
        pool = Pool(self.pool.numpy().astype(np.int64), self.settings.lut_bits)
        window = (1, 1, *self.layer.kernel.shape[:-2])[-2:]
        indices = self.indices.numpy().reshape(-1, *window, self.groups)
        levels = tuple((step, zero) for step, zero in self.levels.numpy().astype(int).tolist())
        scale = float(self.input_scale.numpy())
        return Pooling(pool, indices, self.coefficients, self.activation_bits, scale, levels)

    def get_config(self) -> dict[str, Any]:
        return {
            **super().get_config(),
            **dataclasses.asdict(self.settings),
            "activation_bits": self.activation_bits,
            "coefficients": list(self.coefficients),
            "layer": keras.saving.serialize_keras_object(self.layer),
        }

    @classmethod
    def _from_arguments(cls, config: dict[str, Any]) -> "WeightPool":
        config = {"sparse": False, **config}  # format 1 has dense pools, and one term
        coefficients = config.pop("coefficients", [1])
        layer = keras.saving.deserialize_keras_object(config.pop("layer"))
        wrapper = cls(layer, terms=len(coefficients), **config)
        wrapper.coefficients = tuple(require_whole("coefficient", c, 1, 127) for c in coefficients)
        return wrapper

    def _require_pool(self) -> None:
        with tf.init_scope():  # the step is being traced, and the answer is needed now
            ready = self.clustered
        if not ready:
            raise WeightPoolError(
                f"Layer '{self.name}' has no pool yet; pass callbacks=[wp.WeightPoolCallback()] "
                "to fit."
            )
        if not self.supervised:
            warn(
                "A pooled model is training without WeightPoolCallback, so its ranges will go "
                "stale; pass it to fit, or call wp.calibrate(model, x) afterwards."
            )

    def _vectors(self, kernel: tf.Tensor) -> tf.Tensor:
        """[..., channels, filters] -> [filters, taps * groups, group size]"""
        size = self.settings.group_size
        rows = tf.transpose(tf.reshape(kernel, (self.taps, self.channels, -1)), (2, 0, 1))
        rows = tf.pad(rows, [[0, 0], [0, 0], [0, -self.channels % size]])
        return tf.reshape(rows, (self.filters, -1, size))

    def _mask(self) -> np.ndarray:
        """[taps * groups, group size]: 0 where the last group is padding."""
        real = np.arange(self.groups * self.settings.group_size) < self.channels
        return np.tile(real.reshape(self.groups, -1), (self.taps, 1)).astype(np.float32)

    def _normalized(self, vectors: tf.Tensor) -> tf.Tensor:
        power = tf.reduce_sum(tf.square(vectors), (1, 2), keepdims=True)
        return vectors * tf.math.rsqrt(power / (self.taps * self.channels) + TINY)

    def _reassign(self, vectors: tf.Tensor, margin: Any) -> tf.Tensor:
        indices = (self._nearest if self.terms == 1 else self._nearest_sums)(vectors, margin)
        self.indices.assign(indices)
        return indices

    def _nearest_sums(self, vectors: tf.Tensor, margin: Any) -> tf.Tensor:
        held = tf.convert_to_tensor(self.indices.value)

        def search() -> tf.Tensor:
            units = tf.math.divide_no_nan(vectors, self._scales(vectors, self._entries(held)))
            lead = margin / tf.square(self.pool_step * step_share(self.coefficients))
            found = tf.numpy_function(self._search, [units, self.pool.value, held, lead], tf.int32)
            return tf.ensure_shape(found, held.shape)

        return tf.cond(self.searching & (margin < FROZEN), search, lambda: held)

    def _search(
        self, units: np.ndarray, pool: np.ndarray, held: np.ndarray, lead: float
    ) -> np.ndarray:
        shape = (self.filters, self.taps, self.groups)
        found = assignment.by_terms(
            units.reshape(*shape, -1),
            pool.astype(np.float32),
            self.coefficients,
            self.channels,
            np.moveaxis(held.reshape(self.filters, self.terms, *shape[1:]), 1, -1),
            lead,
            tuple(self.layer.kernel.shape[:-2]),
        )
        return np.moveaxis(found, -1, 1).reshape(held.shape)

    def _nearest(self, vectors: tf.Tensor, margin: Any) -> tf.Tensor:
        shape = (self.filters, self.taps, self.groups)
        held = tf.one_hot(tf.reshape(self.indices, shape), self.settings.pool_size, margin)
        units = tf.reshape(self._normalized(vectors), (*shape, -1))
        given = units, self.pool * self.pool_step, self._mask()[: self.groups], held
        if self.settings.distance == "cosine":
            indices = assignment.by_angle(*given)
        else:
            indices = assignment.by_distance(*given, tuple(self.layer.kernel.shape[:-2]))
        return tf.reshape(indices, self.indices.shape)

    def _entries(self, indices: tf.Tensor) -> tf.Tensor:
        terms = tf.reshape(tf.gather(self.pool, indices), (self.filters, self.terms, -1))
        sums = tf.reduce_sum(terms * np.array(self.coefficients, np.float32)[:, None], 1)
        return tf.reshape(sums, (self.filters, *self._mask().shape)) * self._mask()

    def _scales(self, vectors: tf.Tensor, entries: tf.Tensor) -> tf.Tensor:
        """Per filter, the least-squares factor from pool entries to latent vectors."""
        return tf.math.divide_no_nan(
            tf.reduce_sum(vectors * entries, (1, 2), keepdims=True),
            tf.reduce_sum(tf.square(entries), (1, 2), keepdims=True),
        )

    def _snapped(self, vectors: tf.Tensor, indices: tf.Tensor) -> tf.Tensor:
        entries = self._entries(indices)
        rows = tf.reshape(entries * self._scales(vectors, entries), (self.filters, self.taps, -1))
        kernel = tf.transpose(rows[..., : self.channels], (1, 2, 0))
        return tf.reshape(kernel, self.layer.kernel.shape)


def _straight_through(latent: tf.Tensor, snapped: tf.Tensor, pull: tf.Variable) -> tf.Tensor:
    """`snapped` goes forward and `latent` takes the gradient, tilted toward `snapped`.

    Left alone, latent weights gather on the borders between pool vectors and hop to and fro. The
    tilt is a share of the gradient itself (Lee, Kim and Ham, CVPR 2021), so it suits any loss.
    """
    power = tf.reduce_mean(tf.square(latent), list(range(latent.shape.rank - 1)))
    tilt = pull * tf.clip_by_value((latent - snapped) * tf.math.rsqrt(power + TINY), -1.0, 1.0)

    @tf.custom_gradient
    def forward(_: tf.Tensor) -> tuple[tf.Tensor, Any]:
        return tf.identity(snapped), lambda gradient: gradient + tilt * tf.abs(gradient)

    return forward(latent)


def can_wrap(layer: object) -> bool:
    return (
        type(layer) in (keras.layers.Conv2D, keras.layers.Conv1D, keras.layers.Dense)
        and getattr(layer, "groups", 1) == 1
        and getattr(layer, "data_format", "channels_last") == "channels_last"
    )


def wrappers_of(model: keras.Model) -> list[WeightPool]:
    return [layer for layer in model._flatten_layers() if isinstance(layer, WeightPool)]


def is_pooled(model: keras.Model) -> bool:
    return isinstance(model, keras.Model) and bool(wrappers_of(model))
