"""Holds everything that a device does against the model and the certificate."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nncodegen.arithmetic import Program
from nncodegen.harness.device import Device
from nncodegen.harness.record import Check
from nncodegen.model import Array, Controller
from nncodegen.model.polytope import share_rows
from nncodegen.prove import region_cost
from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.trusted.program.layer import Stored
from nncodegen.trusted.rigorous.digits import digits_to_tell

SLACK = 1e-9
"""A relative tolerance for the harness's own float64 arithmetic, when it asks whether a state is in a set."""

MOST_CHUNK, LEAST_CHUNK, CHUNK_WORK = 20_000, 20, 2e8


def chunk_for(program: Program) -> int:
    """The evaluations that the model of the code repeats in a fraction of a second."""
    weights = sum(layer.weight.size for layer in program.layers)
    return int(np.clip(CHUNK_WORK / weights, LEAST_CHUNK, MOST_CHUNK))


def shown(values: Stored) -> str:
    return "[" + ", ".join(str(value) for value in values) + "]"


def above(value: float, limit: float) -> str:
    digits = digits_to_tell(value, limit, 3)
    return f"{value:.{digits}g} > {limit:.{digits}g}"


@dataclass
class Tally:
    """Counts the cases of one claim, and keeps the first that breaks it."""

    name: str
    statement: str
    cases: int = 0
    broken: int = 0
    first: str = ""

    def add(self, outcomes: ArrayLike, describe: Callable[[int], str]) -> None:
        holds = np.asarray(outcomes, np.bool_)
        if not self.broken and not holds.all():
            self.first = describe(int(np.argmin(holds)))
        self.cases += len(holds)
        self.broken += int((~holds).sum())

    def check(self) -> Check:
        detail = f"{self.cases:,} cases"
        if self.broken:
            detail = f"fails in {self.broken:,} of {detail}; first {self.first}"
        return Check(name=self.name, statement=self.statement, holds=not self.broken, detail=detail)


def float64_error(controller: Controller, x: Array) -> Array:
    """The standard bound on the rounding of `controller(x)`, which the harness computes in float64."""
    size, terms = np.abs(x), 2
    for layer in controller.network.layers:
        size, terms = size @ np.abs(layer.weight).T + np.abs(layer.bias), terms + layer.weight.shape[1] + 1
    return np.asarray(terms * np.finfo(np.float64).eps * (size + np.abs(controller.shift)).sum(axis=1))


class Audit:
    """Stands between the plant and a device. It checks in large chunks, so `tallies` is the last call."""

    def __init__(self, device: Device, program: Program, certificate: Certificate) -> None:
        self.evaluations = 0
        self.largest_rounding_error = 0.0
        self.bits = Tally("bit_exact", "Every input and status equals the certified model's, bit for bit")
        self._limits = Tally("input_limits", "Every input is inside its limits, whatever the state")
        covered = "in the region" if certificate.region.level else "in closed loop"
        self._status = Tally("status", f"The status is zero {covered}, and non-zero for NaN and infinity")
        self._rounding = Tally("rounding", "The code is within the proved rounding error of the network")
        self._safe = Tally("state_limits", "Every state in closed loop is inside its limits")
        self._invariant = Tally("invariance", "No trajectory leaves the region")
        self._device, self._program, self._certificate = device, program, certificate
        self._problem = program.controller.problem
        self._calls: list[tuple[Array, Stored, Stored, NDArray[np.int32]]] = []
        self._visited: list[tuple[Array, NDArray[np.bool_]]] = []
        self._checked, self._chunk = 0, chunk_for(program)

    def law(self, measured: Array) -> Array:
        """The device's input for each real state of a closed loop."""
        stored = self._program.encode(measured)
        inputs, status = self._device.step(stored)
        self._calls.append((measured, stored, inputs, status))
        self.evaluations += len(stored)
        return self._program.decode(inputs)

    def observe(self, states: Array, on_the_way: bool = False) -> None:
        """Takes note of the true states of a closed loop. Those `on_the_way` from a start are not yet in the region."""
        if self.evaluations - self._checked >= self._chunk:
            self._catch_up()
        self._visited.append((states, np.full(len(states), on_the_way)))

    def probe(self, stored: Stored) -> None:
        """Evaluates the device at states that need not be in the region, nor numbers."""
        inputs, status = self._device.step(stored)
        self._compare(stored, inputs, status)
        broken = ~np.isfinite(stored).all(axis=1)
        self._status.add(status[broken] != 0, lambda i: f"at x = {shown(stored[broken][i])}: status 0")

    def tallies(self) -> list[Tally]:
        self._catch_up()
        region = [self._invariant] * bool(self._certificate.region.level)
        return [self.bits, self._status, self._limits, self._safe, *region, self._rounding]

    def _compare(self, stored: Stored, inputs: Stored, status: NDArray[np.int32]) -> None:
        expected, expected_status = self._program.evaluate(stored)
        bits = f"u{inputs.itemsize}"
        same = (inputs.view(bits) == np.ascontiguousarray(expected).view(bits)).all(axis=1)
        self.bits.add(
            same & (status == expected_status),
            lambda i: (
                f"at x = {shown(stored[i])}: the code gives u = {shown(inputs[i])}, status {status[i]}; "
                f"the model gives u = {shown(expected[i])}, status {expected_status[i]}"
            ),
        )
        u, limits = self._program.decode(inputs), self._problem.input_set
        rounding = 0.0 if limits.is_box else 4 * np.finfo(np.float64).eps * (np.abs(u) @ np.abs(limits.F).T)
        inside = (u @ limits.F.T <= limits.g + rounding).all(axis=1)
        self._limits.add(inside, lambda i: f"at x = {shown(stored[i])}: u = {shown(u[i])}")

    def _catch_up(self) -> None:
        if not self._calls:
            return
        problem, controller, level = self._problem, self._program.controller, self._certificate.region.level
        measured, stored, inputs, status = (np.concatenate(part) for part in zip(*self._calls, strict=True))
        x, on_the_way = (np.concatenate(part) for part in zip(*self._visited, strict=True))
        self._calls, self._visited, self._checked = [], [], self.evaluations
        self._compare(stored, inputs, status)

        limits = problem.state_set
        safe = (x @ limits.F.T - limits.g <= SLACK * (limits.g - limits.F @ problem.x_eq)).all(axis=1)
        joint, center = problem.loop.joint_limits, problem.loop.set_point
        both = np.hstack([x, self._program.decode(inputs)])
        safe &= ((both - center) @ share_rows(joint, center).T <= 1 + SLACK).all(axis=1)
        self._safe.add(safe, lambda i: f"at x = {shown(x[i])}")
        cost = region_cost(problem, self._certificate, x) if level else np.zeros(len(x))
        inside = cost <= level * (1 + SLACK)
        self._invariant.add(
            inside | on_the_way, lambda i: f"at x = {shown(x[i])}: V = {above(cost[i], level)}"
        )

        self._status.add(
            status[on_the_way] == 0, lambda i: f"at x = {shown(x[on_the_way][i])}, on the way from a start"
        )
        covered = inside & limits.contains(measured)
        measured, status = measured[covered], status[covered]
        self._status.add(status == 0, lambda i: f"at x = {shown(measured[i])}: status {status[i]}")
        error = np.abs(self._program.decode(inputs[covered]) - controller(measured)).max(axis=1)
        proved = self._certificate.implementation.rounding_error or 0.0
        self._rounding.add(
            error <= proved + float64_error(controller, measured),
            lambda i: f"at x = {shown(measured[i])}: {above(error[i], proved)}",
        )
        self.largest_rounding_error = float(
            error[np.isfinite(error)].max(initial=self.largest_rounding_error)
        )
