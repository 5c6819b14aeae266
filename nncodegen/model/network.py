"""Fully connected networks."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nncodegen.model.activations import RELU, SMOOTH
from nncodegen.model.arrays import Array, digest, frozen
from nncodegen.model.cutoff import product, stop_if_late
from nncodegen.model.errors import InputError
from nncodegen.model.schema import NETWORK, additions


@dataclass(frozen=True, eq=False)
class Layer:
    """The affine map x ↦ weight · x + bias, with one row of `weight` for each output.

    `activation` is that of its units, unless it is the last layer: "relu", or a key of `activations.SMOOTH`.
    """

    weight: Array
    bias: Array
    activation: str = RELU

    def activated(self, sums: Array) -> Array:
        """The outputs of its units, given their sums."""
        return np.maximum(sums, 0.0) if self.activation == RELU else SMOOTH[self.activation].function(sums)

    def __post_init__(self) -> None:
        object.__setattr__(self, "weight", frozen(self.weight))
        object.__setattr__(self, "bias", frozen(self.bias))
        if self.activation not in (RELU, *SMOOTH):
            raise InputError(
                "activation", f"{self.activation!r:.60} is not one of {', '.join((RELU, *SMOOTH))}"
            )


@dataclass(frozen=True, eq=False)
class Network:
    """Affine layers with an activation after each but the last. The weights are exact real numbers."""

    layers: tuple[Layer, ...]

    @property
    def inputs(self) -> int:
        """How many values the first layer reads."""
        return int(self.layers[0].weight.shape[1])

    @property
    def outputs(self) -> int:
        """How many values the last layer gives."""
        return len(self.layers[-1].bias)

    @property
    def hidden(self) -> tuple[int, ...]:
        """The width of each hidden layer."""
        return tuple(len(layer.bias) for layer in self.layers[:-1])

    @property
    def smooth_activations(self) -> list[str]:
        """The labels of those that are no ReLU."""
        return sorted(
            {SMOOTH[layer.activation].label for layer in self.layers[:-1] if layer.activation != RELU}
        )

    def __call__(self, x: ArrayLike) -> Array:
        """The output for each input (the last axis), in float64."""
        value = np.asarray(x, dtype=np.float64)
        for layer in self.layers[:-1]:
            stop_if_late()  # every loop over runs or samples comes by here
            value = layer.activated(product(value, layer.weight.T) + layer.bias)
        return value @ self.layers[-1].weight.T + self.layers[-1].bias

    def digest(self) -> str:
        """SHA-256 of every weight, bias and activation."""
        arrays = (array for layer in self.layers for array in (layer.weight, layer.bias))
        return digest(*arrays, *additions(self, NETWORK))
