"""Networks from plain arrays of weights and biases."""

import re
from collections.abc import Iterable, Sequence
from itertools import chain, islice, permutations
from typing import Any

import numpy as np

from nncodegen.model import Array, InputError, Layer, Network
from nncodegen.readers.sizes import MOST_NEURONS, MOST_WEIGHTS, check_size
from nncodegen.readers.values import describe, real_array
from nncodegen.readers.variables import Unreadable

_WEIGHT = re.compile(r"(?:^|(?<=\.))w(?=_?\d*$)|weights?|kernels?|coefs?", re.IGNORECASE)
_BIAS = re.compile(r"(?:^|(?<=\.))b(?=_?\d*$)|bias(?:es)?|intercepts?", re.IGNORECASE)
_MOST_ORDERS = 720

Pair = tuple[Any, Any]


def _stem(name: str) -> str:
    return re.sub(r"_?\d+", "", name)


def _numbers(name: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", name)]


def _named_pairs(names: list[str]) -> list[tuple[str, str]]:
    """Each weight's name with its own bias's, in the file's order."""
    if all(re.fullmatch(r"arr_\d+", name) for name in names) and len(names) % 2 == 0:
        names = sorted(names, key=_numbers)
        return list(zip(names[::2], names[1::2], strict=True))
    weights, biases = ([name for name in names if kind.search(name)] for kind in (_WEIGHT, _BIAS))
    for name in names:
        if (name in weights) == (name in biases):
            raise InputError(name, "expected only weights and biases, named like W1, b1, W2, b2")
    if len(weights) != len(biases):
        raise InputError("", f"it holds {len(weights)} weight matrices and {len(biases)} biases")
    numbered = len(set(map(_stem, weights))) == len(set(map(_stem, biases))) == 1

    def layer(name: str, kind: re.Pattern[str]) -> str:
        return str(_numbers(name) if numbered else re.findall(r"[^\W\d_]+|\d+", kind.sub("", name).lower()))

    unpaired, pairs = {layer(name, _BIAS): name for name in biases}, []
    for name in weights:
        if layer(name, _WEIGHT) not in unpaired:
            raise InputError(
                name, f"none of {', '.join(biases)} is named as its bias; name them W1, b1, W2, b2"
            )
        pairs.append((name, unpaired.pop(layer(name, _WEIGHT))))
    return pairs


def _cells(name: str, value: Any) -> list[Any]:
    if not isinstance(value, np.ndarray) or value.dtype != object:
        return [value]
    if value.squeeze().ndim > 1:
        raise InputError(
            name, f"it is a {describe(value)} cell array; expected one row, with a cell for each layer"
        )
    return list(value.ravel())


def _layers(names: Iterable[tuple[str, str]], variables: dict[str, Any]) -> list[Pair]:
    layers: list[Pair] = []
    for weight, bias in names:
        matrices, vectors = _cells(weight, variables[weight]), _cells(bias, variables[bias])
        if len(matrices) != len(vectors):
            raise InputError("", f"it holds {len(matrices)} weight matrices and {len(vectors)} biases")
        layers += zip(matrices, vectors, strict=True)
    return layers


def _check_order(groups: list[list[tuple[str, str]]], variables: dict[str, Any], network: Network) -> None:
    """Layers in alphabetical order may have been sorted by the writer, so their shapes must settle it."""
    firsts = [group[0][0] for group in groups]
    if firsts not in (sorted(firsts), sorted(firsts, key=str.lower)):
        return
    for order in islice(permutations(groups), 1, _MOST_ORDERS):
        try:
            other = network_from_pairs(_layers(chain(*order), variables))
        except InputError:
            continue
        if (other.inputs, other.outputs) == (network.inputs, network.outputs):
            cause = f"neither names nor shapes give the order of {', '.join(firsts)}"
            raise InputError("", f"{cause}; name the layers W1, b1, W2, b2")


def network_from_variables(variables: dict[str, Any]) -> Network:
    """The layers in a file's variables. Any other variable is refused: it may be a scaling that matters."""
    for name, value in variables.items():
        if isinstance(value, Unreadable):
            raise InputError(name, value.cause)
    if not variables:
        raise InputError("", "it holds no variables")
    pairs, by_stem = _named_pairs(list(variables)), dict[str, list[tuple[str, str]]]()
    for pair in sorted(pairs, key=lambda pair: _numbers(pair[0])):
        by_stem.setdefault(_stem(pair[0]), []).append(pair)
    stems = [_stem(weight) for weight, _ in pairs]
    queues = {stem: iter(group) for stem, group in by_stem.items()}
    network = network_from_pairs(_layers([next(queues[stem]) for stem in stems], variables))
    _check_order([by_stem[stem] for stem in dict.fromkeys(stems)], variables, network)
    return network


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
    weights, biases, neurons = [], [], 0
    if not isinstance(pairs, Sequence) or not pairs:
        raise InputError("network", "expected a file, or a list of (weight, bias) pairs")
    for number, pair in enumerate(pairs, start=1):
        if not isinstance(pair, Sequence) or len(pair) != 2:
            raise InputError(f"layer {number}", "expected a (weight, bias) pair")
        weight = real_array(f"layer {number} weight", pair[0], most=MOST_WEIGHTS)
        bias = real_array(f"layer {number} bias", pair[1], most=MOST_WEIGHTS)
        if weight.ndim > 2 or not weight.size or bias.squeeze().ndim > 1:
            cause = f"expected a matrix and a vector, found {describe(weight)} and {describe(bias)}"
            raise InputError(f"layer {number}", cause)
        weights.append(np.atleast_2d(weight))
        biases.append(bias.ravel())
        neurons += bias.size if number < len(pairs) else 0
        check_size("network", neurons, MOST_NEURONS, "neurons")
    if (error := _misfit(weights, biases)) is not None:
        weights = [weight.T for weight in weights]
        if _misfit(weights, biases) is not None:
            raise error
    return Network(tuple(map(Layer, weights, biases)))
