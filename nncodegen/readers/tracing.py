"""Tensors that are affine in a network's inputs and ReLUs, and the plain chain of layers that computes one."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nncodegen.model import Array, InputError, Layer, Network
from nncodegen.model.activations import RELU, SMOOTH
from nncodegen.readers.sizes import MOST_NEURONS, check_size

ERF = "erf"


@dataclass(frozen=True)
class Traced:
    """The last axis of `terms` holds a constant, then a factor for each input and each ReLU made so far."""

    terms: Array

    @staticmethod
    def of(value: "Traced | ArrayLike") -> "Traced":
        """A constant as a value that depends on nothing."""
        return value if isinstance(value, Traced) else Traced(np.asarray(value, dtype=np.float64)[..., None])

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the tensor that it stands for."""
        return self.terms.shape[:-1]

    @property
    def width(self) -> int:
        """How many terms each entry has."""
        return int(self.terms.shape[-1])

    def padded(self, width: int) -> Array:
        """Its terms, with zeros for those that were made later."""
        return np.concatenate([self.terms, np.zeros((*self.shape, width - self.width))], axis=-1)

    def reshaped(self, *shape: int) -> "Traced":
        """The same entries in this shape."""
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
    """The units of a graph, each with its input, its kind and its depth."""

    def __init__(self, inputs: int) -> None:
        self.inputs = inputs
        self.rows: list[Array] = [np.zeros(0)] * (1 + inputs)
        self.depths = [0] * (1 + inputs)
        self.kinds = [""] * (1 + inputs)
        self._known: dict[tuple[str, bytes], int] = {}

    def relu(self, z: Traced) -> Traced:
        """The outputs of ReLUs on these sums."""
        return self.units(RELU, z)

    def gelu(self, a: Traced, b: Traced) -> Traced | None:
        """a · b, if that is a GELU as exporters write it out: each entry of a is c (1 + erf(z)), and of b is k z."""
        if a.shape != b.shape:
            return None
        width = len(self.rows)
        gates, signals = (each.padded(width).reshape(-1, width) for each in (a, b))
        units = 1 + np.abs(gates[:, 1:]).argmax(axis=1)
        if any(self.kinds[unit] != ERF for unit in units) or (np.count_nonzero(gates, axis=1) != 2).any():
            return None
        z = np.array([np.pad(self.rows[unit], (0, width - len(self.rows[unit]))) for unit in units])
        factors = (signals * z).sum(axis=1) / np.maximum((z * z).sum(axis=1), 1e-300)
        is_gate = (gates[:, 0] == gates[np.arange(len(units)), units]).all()
        if not (is_gate and np.allclose(signals, factors[:, None] * z, rtol=1e-9, atol=0)):
            return None
        found: Traced = self.units("gelu", Traced(z * np.sqrt(2))) * (gates[:, 0] * factors * np.sqrt(2))
        return found.reshaped(*a.shape)

    def units(self, kind: str, z: Traced) -> Traced:
        """The outputs of units of this kind on these sums. Equal sums share one unit."""
        columns, depths = [], np.array(self.depths)
        for row in z.terms.reshape(-1, z.width):
            row = np.trim_zeros(row + 0.0, "b")
            if (
                key := (kind, row.tobytes())
            ) not in self._known:  # the rows of a fixed batch are all the same
                self._known[key] = len(self.rows)
                self.kinds.append(kind)
                self.rows.append(row)
                self.depths.append(1 + int(depths[: len(row)][row != 0].max(initial=0)))
                check_size("", len(self._known), MOST_NEURONS, "neurons")
            columns.append(self._known[key])
        terms = np.zeros((len(columns), len(self.rows)))
        terms[np.arange(len(columns)), columns] = 1.0
        return Traced(terms).reshaped(*z.shape)

    def network(self, output: Traced) -> Network:
        """The chain of layers that gives the output. ReLUs carry what skips a layer: a signed value takes two."""
        width = len(self.rows)
        rows = np.array([np.pad(row, (0, width - len(row))) for row in self.rows])
        depths = np.array(self.depths)
        wanted, layers, kind = output.padded(width).reshape(-1, width), [], RELU
        for depth in range(int(depths[wanted.any(axis=0)].max(initial=0)), 0, -1):
            used = 1 + np.flatnonzero(wanted[:, 1:].any(axis=0))
            is_own, own = depths[used] == depth, np.array(self.kinds)[used]
            is_signed = ~is_own & (own != RELU)
            layers.append(
                Layer(np.hstack([wanted[:, used], -wanted[:, used[is_signed]]]), wanted[:, 0], kind)
            )
            kind = _one_kind(set(np.where(is_own, own, RELU).tolist()))
            itself = (np.arange(width) == used[:, None]).astype(np.float64)
            wanted = np.vstack([np.where(is_own[:, None], rows[used], itself), -itself[is_signed]])
        layers.append(Layer(wanted[:, 1 : 1 + self.inputs], wanted[:, 0], kind))
        return Network(
            tuple(Layer(each.weight + 0.0, each.bias + 0.0, each.activation) for each in reversed(layers))
        )


def _one_kind(kinds: set[str]) -> str:
    if ERF in kinds:
        raise InputError("", "Erf is supported only as part of a GELU")
    if len(kinds) > 1:
        labels = " and ".join(sorted(SMOOTH[kind].label for kind in kinds - {RELU}))
        raise InputError("", f"a layer of {labels} units has others beside them, or a signal that skips it")
    return kinds.pop() if kinds else RELU
