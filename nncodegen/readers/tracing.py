"""Tensors that are affine in a network's inputs and ReLUs, and the plain chain of layers that computes one."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nncodegen.model import Array, Layer, Network
from nncodegen.readers.sizes import MOST_NEURONS, check_size


@dataclass(frozen=True)
class Traced:
    """The last axis of `terms` holds a constant, then a factor for each input and each ReLU made so far."""

    terms: Array

    @staticmethod
    def of(value: "Traced | ArrayLike") -> "Traced":
        return value if isinstance(value, Traced) else Traced(np.asarray(value, dtype=np.float64)[..., None])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.terms.shape[:-1]

    @property
    def width(self) -> int:
        return int(self.terms.shape[-1])

    def padded(self, width: int) -> Array:
        return np.concatenate([self.terms, np.zeros((*self.shape, width - self.width))], axis=-1)

    def reshaped(self, *shape: int) -> "Traced":
        return Traced(self.terms.reshape(*shape, self.width))

    def __add__(self, other: "Traced | ArrayLike") -> "Traced":
        other = Traced.of(other)
        width = max(self.width, other.width)
        return Traced(self.padded(width) + other.padded(width))

    def __mul__(self, factor: ArrayLike) -> "Traced":
        return Traced(self.terms * np.asarray(factor, dtype=np.float64)[..., None])

    def __sub__(self, other: "Traced | ArrayLike") -> "Traced":
        return self + Traced.of(other) * -1.0


def plain(value: Any) -> Any:
    """A traced tensor that turns out not to depend on the state, as an array. Anything else as it is."""
    return value.terms[..., 0] if isinstance(value, Traced) and not value.terms[..., 1:].any() else value


class Trace:
    """The ReLUs of a graph, each with its input and its depth."""

    def __init__(self, inputs: int) -> None:
        self.inputs = inputs
        self.rows: list[Array] = [np.zeros(0)] * (1 + inputs)
        self.depths = [0] * (1 + inputs)
        self._known: dict[bytes, int] = {}

    def relu(self, z: Traced) -> Traced:
        columns, depths = [], np.array(self.depths)
        for row in z.terms.reshape(-1, z.width):
            row = np.trim_zeros(row + 0.0, "b")
            if row.tobytes() not in self._known:  # the rows of a fixed batch are all the same
                self._known[row.tobytes()] = len(self.rows)
                self.rows.append(row)
                self.depths.append(1 + int(depths[: len(row)][row != 0].max(initial=0)))
                check_size("", len(self._known), MOST_NEURONS, "neurons")
            columns.append(self._known[row.tobytes()])
        terms = np.zeros((len(columns), len(self.rows)))
        terms[np.arange(len(columns)), columns] = 1.0
        return Traced(terms).reshaped(*z.shape)

    def network(self, output: Traced) -> Network:
        """The chain of layers that gives the output. ReLUs carry what skips a layer: an input takes two."""
        width = len(self.rows)
        rows, depths = (
            np.array([np.pad(row, (0, width - len(row))) for row in self.rows]),
            np.array(self.depths),
        )
        wanted, layers = output.padded(width).reshape(-1, width), []
        for depth in range(int(depths[wanted.any(axis=0)].max(initial=0)), 0, -1):
            used = 1 + np.flatnonzero(wanted[:, 1:].any(axis=0))
            signed = used[used <= self.inputs]
            layers.append(Layer(np.hstack([wanted[:, used], -wanted[:, signed]]), wanted[:, 0]))
            itself = (np.arange(width) == used[:, None]).astype(np.float64)
            wanted = np.vstack(
                [np.where((depths[used] == depth)[:, None], rows[used], itself), -itself[: len(signed)]]
            )
        layers.append(Layer(wanted[:, 1 : 1 + self.inputs], wanted[:, 0]))
        return Network(tuple(Layer(layer.weight + 0.0, layer.bias + 0.0) for layer in reversed(layers)))
