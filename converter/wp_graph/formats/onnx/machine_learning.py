"""The nodes of the domain ai.onnx.ml that scikit-learn's networks and linear models have."""

import numpy as np

from wp_graph.formats.importing import arithmetic, filters, moves
from wp_graph.formats.importing.importer import View
from wp_graph.formats.importing.scores import ML
from wp_graph.formats.importing.transposes import Value
from wp_graph.formats.importing.walking import Node
from wp_graph.formats.onnx.moves import NODES


@NODES.of(f"{ML}Scaler")
def scaler(n: Node, x: Value) -> Value:
    scale, offset = np.array(n.option("scale", 1.0)), np.array(n.option("offset", 0.0))
    return arithmetic.affine(n.b, x, scale, -offset * scale)


@NODES.of(f"{ML}Normalizer")
def normalizer(n: Node, x: Value) -> Value:
    if n.option("norm") == "L2":
        return arithmetic.normalized(n.b, x, "L2_NORMALIZATION")
    if n.option("norm") != "L1":
        raise n.refuse("it divides by the largest value")
    if isinstance(x, View) and (maker := n.b.maker(x.tensor)) and maker.kind == "SOFTMAX":
        return x
    total = filters.reduction(n.b, x, "L1", [-1], keeps_axes=True)
    return arithmetic.combined(n.b, "DIV", x, total)


@NODES.of(f"{ML}ArrayFeatureExtractor")
def features(n: Node, x: Value, places: np.ndarray) -> Value:
    return moves.gathered(n.b, x, places.ravel(), -1)


@NODES.of(f"{ML}LinearClassifier", f"{ML}LinearRegressor")
def linear_model(n: Node, x: Value) -> Value:
    kernel = np.reshape(n.option("coefficients"), (-1, x.shape[-1]))
    y = filters.dense(n.b, x, kernel, np.array(n.option("intercepts", [0.0] * len(kernel))))
    match n.option("post_transform", "NONE"):
        case "NONE":
            return y
        case "LOGISTIC":
            return arithmetic.activation(n.b, y, "LOGISTIC")
        case "SOFTMAX":
            return arithmetic.normalized(n.b, y, "SOFTMAX")
    raise n.refuse(f"it ends in {n.option('post_transform')}")
