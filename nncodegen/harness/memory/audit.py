"""Holds every call of a controller with a memory against the model, the limits and the certificate."""

import numpy as np
from numpy.typing import NDArray

from nncodegen.harness.audit import Tally, above, chunk_for, float64_error, shown
from nncodegen.harness.device import Device
from nncodegen.model import Array
from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.trusted.program.control import Control
from nncodegen.trusted.program.layer import Stored
from nncodegen.trusted.program.numbers import Status

FAULTS = Status.OUT_OF_RANGE | Status.NOT_FINITE | Status.MEMORY_DAMAGED | Status.OUTSIDE


class MemoryAudit:
    """Stands between the plant and a device. It checks in large chunks, so `tallies` is the last call."""

    def __init__(self, device: Device, control: Control, certificate: Certificate) -> None:
        self.device, self.control, self.certificate, self.program = (
            device,
            control,
            certificate,
            control.program,
        )
        self.evaluations, self.largest_rounding_error, self._checked = 0, 0.0, 0
        self._chunk = chunk_for(self.program)
        self.bits = Tally(
            "bit_exact", "Every input, status and word of the memory equals the certified model's"
        )
        self._limits = Tally("input_limits", "Every input is inside its limits, whatever the arguments")
        self._rates = Tally(
            "rate_limits", "Every change of an input is inside its limits, unless the memory is damaged"
        )
        self._status = Tally(
            "status", "No fault is reported in closed loop, and every lost value and damaged word is"
        )
        self._rounding = Tally("rounding", "The code is within the proved rounding error of the network")
        self._calls: list[tuple[Stored, Stored, NDArray[np.int32]]] = []

    def step(self, calls: Stored) -> tuple[Stored, NDArray[np.int32]]:
        """For calls of a closed loop."""
        if self.evaluations - self._checked >= self._chunk:
            self._catch_up()
        results, status = self.device.step(calls)
        self._calls.append((calls, results, status))
        self.evaluations += len(calls)
        return results, status

    def probe(self, calls: Stored, is_damaged: NDArray[np.bool_]) -> None:
        """For calls with any bits. `is_damaged` marks those of which one word of a sound memory was changed."""
        results, status = self.device.step(calls)
        self._compare(calls, results, status)
        measured, reference = (~self._is_finite(part).all(axis=1) for part in self.control.split(calls)[1:3])
        due = (
            measured * Status.NOT_FINITE
            + reference * Status.REFERENCE_IGNORED
            + is_damaged * Status.MEMORY_DAMAGED
        )
        self._status.add(status & due == due, lambda i: f"at {shown(calls[i])}: status {status[i]}")

    def tallies(self) -> list[Tally]:
        self._catch_up()
        rates = [self._rates] * (self.control.extension.tracking.rate is not None)
        return [
            self.bits,
            self._status,
            self._limits,
            *rates,
            *([] if self.program.guard else [self._rounding]),
        ]

    def _is_finite(self, values: Stored) -> NDArray[np.bool_]:
        lowest = self.control.encode_measured(np.full(len(self.control.memory.measured_scale), np.nan))[0]
        return np.asarray(np.isfinite(values) if values.dtype.kind == "f" else values > lowest)

    def _previous(self, calls: Stored) -> Array:
        flag, _, _, memory = self.control.split(calls)
        plant = self.control.extension.plant
        past = self.program.decode(memory[:, self.control.words.past][:, : plant.inputs])
        return np.where(np.ascontiguousarray(flag).view(self.control.unsigned) != 0, plant.u_eq, past)

    def _compare(self, calls: Stored, results: Stored, status: NDArray[np.int32]) -> None:
        control, plant = self.control, self.control.extension.plant
        expected, expected_status = control.evaluate(calls)
        same = np.ascontiguousarray(results).view(control.unsigned) == expected.view(control.unsigned)
        self.bits.add(
            same.all(axis=1) & (status == expected_status),
            lambda i: (
                f"at {shown(calls[i])}: the code gives {shown(results[i])}, status {status[i]}; "
                f"the model gives {shown(expected[i])}, status {expected_status[i]}"
            ),
        )
        u = self.program.decode(results[:, : plant.inputs])
        self._limits.add(plant.input_set.contains(u), lambda i: f"at {shown(calls[i])}: u = {shown(u[i])}")
        if (rate := control.extension.tracking.rate) is not None:
            change = u - self._previous(calls)
            is_kept = ((rate[0] <= change) & (change <= rate[1])).all(axis=1) | (
                status & Status.MEMORY_DAMAGED > 0
            )
            self._rates.add(is_kept, lambda i: f"at {shown(calls[i])}: a change of {shown(change[i])}")

    def _catch_up(self) -> None:
        if not self._calls:
            return
        calls, results, status = (np.concatenate(part) for part in zip(*self._calls, strict=True))
        self._calls, self._checked = [], self.evaluations
        self._compare(calls, results, status)
        self._status.add(status & int(FAULTS) == 0, lambda i: f"at {shown(calls[i])}: status {status[i]}")
        later = (calls[:, 0] == 0) & (status & int(FAULTS) == 0)
        self._compare_with_network(calls[later], results[later])

    def _compare_with_network(self, calls: Stored, results: Stored) -> None:
        """A rate limit moves the result no more than its argument moved."""
        control, program, m = self.control, self.program, self.control.extension.plant.inputs
        _, measured, _, memory = control.split(calls)
        words = memory[:, :-2].copy()
        words[:, control.words.target] = results[:, m:][:, control.words.target]
        z = control.reads(words, program.numbers.admit(measured, measured)[0]) * program.state_scale
        wanted, u = program.controller(z), program.decode(results[:, :m])
        if program.guard:  # nothing rests on the network's own rounding, so it is only measured
            own = program.decode(program.network((z / program.state_scale).astype(program.dtype)))
            error = np.abs(
                own - np.clip(program.controller.network(z) - program.controller.shift, *program.input_range)
            )
            self.largest_rounding_error = float(error.max(initial=self.largest_rounding_error))
            return
        allowed = (self.certificate.implementation.rounding_error or 0.0) + float64_error(
            program.controller, z
        )
        if (rate := control.memory.rate) is not None:
            ends = self._previous(calls) + (rate * program.input_scale)[:, None]
            wanted = np.clip(wanted, *ends)
            if program.dtype.kind == "f":  # its ends are rounded sums
                allowed += program.numbers.conversion_error(np.abs(ends).max(axis=(0, 2)))
        error = np.abs(u - wanted).max(axis=1)
        self._rounding.add(error <= allowed, lambda i: f"at {shown(calls[i])}: {above(error[i], allowed[i])}")
        self.largest_rounding_error = float(
            error[np.isfinite(error)].max(initial=self.largest_rounding_error)
        )
