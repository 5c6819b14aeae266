"""Fully connected ReLU networks."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nncodegen.model.arrays import Array, digest, frozen
from nncodegen.model.cutoff import product, stop_if_late
from nncodegen.model.schema import NETWORK, additions


@dataclass(frozen=True, eq=False)
class Layer:
    """The affine map x ↦ weight · x + bias, with one row of `weight` for each output."""

    weight: Array
    bias: Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "weight", frozen(self.weight))
        object.__setattr__(self, "bias", frozen(self.bias))


@dataclass(frozen=True, eq=False)
class Network:
    """Affine layers with a ReLU after each but the last. The weights are exact real numbers."""

    layers: tuple[Layer, ...]

    @property
    def inputs(self) -> int:
        return int(self.layers[0].weight.shape[1])

    @property
    def outputs(self) -> int:
        return len(self.layers[-1].bias)

    @property
    def hidden(self) -> tuple[int, ...]:
        """The width of each hidden layer."""
        return tuple(len(layer.bias) for layer in self.layers[:-1])

    @property
    def smooth_activations(self) -> list[str]:
        return []

    def __call__(self, x: ArrayLike) -> Array:
        """The output for each input (the last axis), in float64."""
        value = np.asarray(x, dtype=np.float64)
        for layer in self.layers[:-1]:
            stop_if_late()  # every loop over runs or samples comes by here
            value = np.maximum(product(value, layer.weight.T) + layer.bias, 0.0)
        return value @ self.layers[-1].weight.T + self.layers[-1].bias

    def digest(self) -> str:
        arrays = (array for layer in self.layers for array in (layer.weight, layer.bias))
        return digest(*arrays, *additions(self, NETWORK))
