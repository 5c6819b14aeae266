"""Piecewise-affine maps that the search can both evaluate and enclose: here, the controller."""

from typing import Protocol

import numpy as np

from nncodegen.model import Array, Controller, LinearSystem, Network
from nncodegen.model.cutoff import product
from nncodegen.trusted.rigorous.affine import Affine
from nncodegen.trusted.rigorous.ball import Ball, rounding
from nncodegen.verify.search.form import Form
from nncodegen.verify.search.local_law import LocalLaw, projection_qp
from nncodegen.verify.search.relaxation import Relaxation


class Map(Protocol):
    def __call__(self, x: Array) -> Array:
        """The map at each row of x, to working precision."""

    def enclose(self, relaxation: Relaxation, x: Form) -> Form:
        """A form that encloses the map of whatever `x` encloses."""


def layer_inputs(network: Network, relaxation: Relaxation, x: Form) -> list[Form]:
    """Encloses what each layer reads: x, then the outputs of each layer of ReLUs."""
    forms = [x]
    for layer in network.layers[:-1]:
        zero = np.zeros(len(layer.bias))
        forms.append(relaxation.clip(forms[-1].mapped(layer.weight, layer.bias), zero, zero + np.inf))
    return forms


class Probes:
    """From x − center to an affine map of what each layer of a network reads."""

    def __init__(self, network: Network, center: Array, probes: list[Affine]) -> None:
        self.network, self.center, self.probes = network, center, probes

    def __call__(self, x: Array) -> Array:
        read, values = self.center + x, []
        for layer, probe in zip(self.network.layers, self.probes, strict=True):
            values.append(product(read, probe.weight.mid.T) + probe.bias.mid)
            read = np.maximum(product(read, layer.weight.T) + layer.bias, 0.0)
        return np.hstack(values)

    def enclose(self, relaxation: Relaxation, x: Form) -> Form:
        """The probes of all layers, in turn."""
        reads = layer_inputs(self.network, relaxation, x.shifted(self.center))
        return Form.stack([read.mapped(p.weight, p.bias) for read, p in zip(reads, self.probes, strict=True)])


class Saturation:
    """From u − u_eq to its projection onto the input set, less u_eq."""

    def __init__(self, system: LinearSystem) -> None:
        self.limits, self.u_eq = system.input_set, system.u_eq
        self.projection = None if self.limits.is_box else LocalLaw(projection_qp(self.limits), system)

    def __call__(self, x: Array) -> Array:
        u = self.u_eq + x
        return (self.limits.project(u) if self.projection is None else self.projection(u)) - self.u_eq

    def enclose(self, relaxation: Relaxation, x: Form) -> Form:
        """By clips for a box, and otherwise by a local law of the projection."""
        u = x.shifted(self.u_eq)
        if self.projection is None:
            return relaxation.clip(u, *self.limits.axis_limits()).shifted(-self.u_eq)
        return self.projection.enclose(relaxation, u).shifted(-self.u_eq)


class ControlLaw:
    """From x − x_eq to u − u_eq, for a controller or, with `raw`, for its network as given."""

    def __init__(self, controller: Controller, raw: bool = False, saturated: bool = True) -> None:
        self.controller = controller
        self.x_eq, u_eq = controller.loop.x_eq, Ball(controller.loop.u_eq)
        self.offset = -u_eq if raw else -u_eq - Ball.rounded(controller.shift)
        self.saturation = Saturation(controller.loop) if saturated and not raw else Chain()

    def __call__(self, x: Array) -> Array:
        return self.saturation(self.controller.network(self.x_eq + x) + self.offset.mid)

    def enclose(self, relaxation: Relaxation, x: Form) -> Form:
        """Relaxes each layer of ReLUs, and then any saturation."""
        network, last = self.controller.network, self.controller.network.layers[-1]
        u = layer_inputs(network, relaxation, x.shifted(self.x_eq))[-1].mapped(last.weight, last.bias)
        return self.saturation.enclose(relaxation, u.shifted(self.offset))


class Beside:
    """From x to (x, f₁(x), f₂(x), …)."""

    def __init__(self, *maps: Map) -> None:
        self.maps = maps

    def __call__(self, x: Array) -> Array:
        return np.hstack([x, *(each(x) for each in self.maps)])

    def enclose(self, relaxation: Relaxation, x: Form) -> Form:
        """The maps share x's error terms, so that their differences stay tight."""
        return Form.stack([x, *(each.enclose(relaxation, x) for each in self.maps)])


class BothSigns:
    """A map and its negative, as `Product` with (I, −I) would give them, but with no matrix of that size."""

    def __init__(self, signals: Map) -> None:
        self.signals = signals

    def __call__(self, x: Array) -> Array:
        return np.hstack([values := self.signals(x), -values])

    def enclose(self, relaxation: Relaxation, x: Form) -> Form:
        """It is widened by the rounding that the product would have."""
        form = self.signals.enclose(relaxation, x)
        form = form.widened(rounding(2 * form.rows + form.width + 8) * (form.size + form.radius))
        return Form.stack([form, Form(-form.terms, form.radius)])


class Chain:
    """The maps one after another."""

    def __init__(self, *maps: Map) -> None:
        self.maps = maps

    def __call__(self, x: Array) -> Array:
        for each in self.maps:
            x = each(x)
        return x

    def enclose(self, relaxation: Relaxation, x: Form) -> Form:
        """Each map takes the form of the one before."""
        for each in self.maps:
            x = each.enclose(relaxation, x)
        return x


class Product:
    """x ↦ matrix · x."""

    def __init__(self, matrix: Ball | Array) -> None:
        self.matrix = Ball.of(matrix)

    def __call__(self, x: Array) -> Array:
        return x @ self.matrix.mid.T

    def enclose(self, relaxation: Relaxation, x: Form) -> Form:
        """It needs no error term."""
        return x.mapped(self.matrix)


MINOR_SHARE = 1e-6
"""A generator with this share of the largest one's effect on xᵀPx only widens the enclosure."""


class Disturbed:
    """x ↦ x + generators · δ for every δ with entries in [-1, 1]. Evaluation takes the δ that most raises xᵀPx."""

    def __init__(self, generators: Array, P: Array) -> None:
        shares = (np.abs(generators) * np.sqrt(np.diag(P))[:, None]).sum(axis=0)
        minor = shares <= MINOR_SHARE * shares.max()
        self.generators = generators[:, ~minor]
        self.rest = Ball(np.abs(generators[:, minor])).sum().upper
        self.P, self.minor = P, minor

    def __call__(self, x: Array) -> Array:
        return np.asarray(x + np.sign(x @ self.P @ self.generators) @ self.generators.T)

    def enclose(self, relaxation: Relaxation, x: Form) -> Form:
        """Each major generator gets an error term of its own."""
        return relaxation.add_errors(x, self.generators).widened(self.rest)
