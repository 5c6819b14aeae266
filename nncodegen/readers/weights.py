"""Networks from plain arrays of weights and biases."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from nncodegen.model import Array, InputError, Layer, Network
from nncodegen.readers.values import describe, real_array

_WEIGHT = re.compile(r"w_?\d*|.*(weights?|kernel|coefs?).*", re.IGNORECASE)
_BIAS = re.compile(r"b_?\d*|.*(bias|intercept).*", re.IGNORECASE)


def pairs_among(arrays: dict[str, Any]) -> list[tuple[Any, Any]]:
    """The layers in a file's variables. Any other variable is refused: it may be a scaling that matters."""
    keys = list(arrays)
    if all(re.fullmatch(r"arr_\d+", key) for key in keys):
        weights, biases = keys[::2], keys[1::2]
    else:
        weights, biases = ([key for key in keys if kind.fullmatch(key)] for kind in (_WEIGHT, _BIAS))
    for key in keys:
        if (key in weights) == (key in biases):
            raise InputError(key, "expected only weights and biases, named like W1, b1, W2, b2")

    def in_order(names: list[str]) -> list[Any]:
        if len({re.sub(r"\d+", "", name) for name in names}) == 1:
            names = sorted(names, key=lambda name: [int(number) for number in re.findall(r"\d+", name)])
        cells = (np.asarray(arrays[name]) for name in names)
        return [each for cell in cells for each in (cell.ravel() if cell.dtype == object else [cell])]

    matrices, vectors = in_order(weights), in_order(biases)
    if not matrices or len(matrices) != len(vectors):
        raise InputError("", f"it holds {len(matrices)} weight matrices and {len(vectors)} biases")
    return list(zip(matrices, vectors, strict=True))


def _misfit(weights: list[Array], biases: list[Array]) -> InputError | None:
    for index, (weight, bias) in enumerate(zip(weights, biases, strict=True)):
        if len(weight) != len(bias):
            return InputError(
                f"layer {index + 1}", f"its weight is {describe(weight)}, but it has {len(bias)} biases"
            )
        if index and weight.shape[1] != len(biases[index - 1]):
            cause = (
                f"its weight is {describe(weight)}, but the layer before has {len(biases[index - 1])} outputs"
            )
            return InputError(f"layer {index + 1}", cause)
    return None


def network_from_pairs(pairs: Sequence[Any]) -> Network:
    """Weights have a row for each output. If only their transposes fit together, those are taken."""
    weights, biases = [], []
    if not isinstance(pairs, Sequence) or not pairs:
        raise InputError("network", "expected a file, or a list of (weight, bias) pairs")
    for number, pair in enumerate(pairs, start=1):
        if not isinstance(pair, Sequence) or len(pair) != 2:
            raise InputError(f"layer {number}", "expected a (weight, bias) pair")
        weight, bias = (
            real_array(f"layer {number} weight", pair[0]),
            real_array(f"layer {number} bias", pair[1]),
        )
        if weight.ndim > 2 or not weight.size or bias.squeeze().ndim > 1:
            cause = f"expected a matrix and a vector, found {describe(weight)} and {describe(bias)}"
            raise InputError(f"layer {number}", cause)
        weights.append(np.atleast_2d(weight))
        biases.append(bias.ravel())
    if (error := _misfit(weights, biases)) is not None:
        weights = [weight.T for weight in weights]
        if _misfit(weights, biases) is not None:
            raise error
    return Network(tuple(map(Layer, weights, biases)))
