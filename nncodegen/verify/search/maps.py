"""Piecewise-affine maps that the search can both evaluate and enclose: here, the controller."""

from typing import Protocol

import numpy as np

from nncodegen.model import Array, Controller, Network
from nncodegen.numerics.ball import Ball
from nncodegen.verify.search.form import Form
from nncodegen.verify.search.local_law import LocalLaw, projection_qp
from nncodegen.verify.search.relaxation import Relaxation


class Map(Protocol):
    def __call__(self, x: Array) -> Array:
        """The map at each row of x, to working precision."""

    def enclose(self, relaxation: Relaxation, x: Form) -> Form:
        """A form that encloses the map of whatever `x` encloses."""


def preactivations(network: Network, relaxation: Relaxation, x: Form) -> list[Form]:
    """Encloses each layer's values before its ReLU. The last is the network's output."""
    forms = [x.mapped(network.layers[0].weight, network.layers[0].bias)]
    for layer in network.layers[1:]:
        zero = np.zeros(forms[-1].rows)
        forms.append(relaxation.clip(forms[-1], zero, zero + np.inf).mapped(layer.weight, layer.bias))
    return forms


class AllUnits:
    """From x − center to the pre-activations of every layer of a network."""

    def __init__(self, network: Network, center: Array) -> None:
        self.network = network
        self.center = center

    def __call__(self, x: Array) -> Array:
        values = [self.center + x]
        for depth, layer in enumerate(self.network.layers):
            values.append((np.maximum(values[-1], 0) if depth else values[-1]) @ layer.weight.T + layer.bias)
        return np.hstack(values[1:])

    def enclose(self, relaxation: Relaxation, x: Form) -> Form:
        return Form.stack(preactivations(self.network, relaxation, x.shifted(self.center)))


class ControlLaw:
    """From x − x_eq to u − u_eq, for a controller or, with `raw`, for its network as given."""

    def __init__(self, controller: Controller, raw: bool = False) -> None:
        self.controller = controller
        self.raw = raw
        limits = controller.problem.input_set
        self.projection = None if raw or limits.is_box else LocalLaw(projection_qp(limits), limits.F)

    def __call__(self, x: Array) -> Array:
        problem = self.controller.problem
        return (self.controller.network if self.raw else self.controller)(problem.x_eq + x) - problem.u_eq

    def enclose(self, relaxation: Relaxation, x: Form) -> Form:
        problem = self.controller.problem
        u = preactivations(self.controller.network, relaxation, x.shifted(problem.x_eq))[-1]
        if self.projection is not None:
            u = self.projection.enclose(relaxation, u.shifted(-Ball.rounded(self.controller.shift)))
        elif not self.raw:
            u = relaxation.clip(u.shifted(-Ball.rounded(self.controller.shift)), *problem.input_set.axis_limits())
        return u.shifted(-problem.u_eq)


class Beside:
    """From x to (x, f₁(x), f₂(x), …)."""

    def __init__(self, *maps: Map) -> None:
        self.maps = maps

    def __call__(self, x: Array) -> Array:
        return np.hstack([x, *(each(x) for each in self.maps)])

    def enclose(self, relaxation: Relaxation, x: Form) -> Form:
        return Form.stack([x, *(each.enclose(relaxation, x) for each in self.maps)])


class Chain:
    """The maps one after another."""

    def __init__(self, *maps: Map) -> None:
        self.maps = maps

    def __call__(self, x: Array) -> Array:
        for each in self.maps:
            x = each(x)
        return x

    def enclose(self, relaxation: Relaxation, x: Form) -> Form:
        for each in self.maps:
            x = each.enclose(relaxation, x)
        return x


class Affine:
    """x ↦ matrix · x + constant + push · δ for every δ with entries in [-1, 1]. Evaluation takes δ = 0."""

    def __init__(self, matrix: Ball | Array, constant: Ball | float = 0.0, push: Array | None = None) -> None:
        self.matrix = Ball.of(matrix)
        self.constant = Ball.of(constant)
        self.push = push

    def __call__(self, x: Array) -> Array:
        return x @ self.matrix.mid.T + self.constant.mid

    def enclose(self, relaxation: Relaxation, x: Form) -> Form:
        form = x.mapped(self.matrix, self.constant)
        return form if self.push is None else relaxation.add_errors(form, self.push)
