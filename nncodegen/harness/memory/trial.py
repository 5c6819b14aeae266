"""The whole test of a compiled controller with a memory."""

import numpy as np
from numpy.typing import NDArray

from nncodegen.harness.audit import SLACK, Tally, chunk_for, shown
from nncodegen.harness.device import Device
from nncodegen.harness.memory.adversary import Adversary
from nncodegen.harness.memory.audit import MemoryAudit
from nncodegen.harness.memory.guard import has_arrived
from nncodegen.harness.memory.plant import Plant, Step
from nncodegen.harness.record import Check, Trial
from nncodegen.harness.simulation import RESOLUTION
from nncodegen.harness.stimuli import special_values
from nncodegen.model import Array
from nncodegen.mpc.ideal_loop import IdealLoop
from nncodegen.mpc.start_runs import sample_box
from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.trusted.program.control import Control
from nncodegen.trusted.program.layer import Stored
from nncodegen.trusted.program.numbers import Status
from nncodegen.verify.query import Budget

FEWEST_RUNS, MOST_RUNS, DWELL_STEPS = 5, 2000, 20
LEAST_CHANGING, MOST_CHANGING = 60, 400
"""The steps for which the references change, before they are held."""
STEPS_PER_EVALUATION = 0.5
"""Runs are held until the certificate says that they have settled, unless that takes more steps than this allows."""
STEPS_PER_PROBE, MOST_PROBES = 5, 50_000
SAMPLED_RUNS, SAMPLED_STEPS = 20, 60


def _plant(control: Control, step: Step, count: int, rng: np.random.Generator) -> Plant:
    extension = control.extension
    assert extension.plant.start is not None
    offsets = extension.constant_range[:, : extension.tracking.offsets]
    drawn = rng.permutation(sample_box(np.hstack([extension.plant.start, offsets]), count, rng))
    return Plant(control, step, drawn[:, : extension.plant.states], drawn[:, extension.plant.states :], rng)


def sample_calls(control: Control, rng: np.random.Generator) -> Stored:
    """Calls of the model's own runs under changing references, none of which resets."""
    plant, calls = _plant(control, control.evaluate, SAMPLED_RUNS, rng), []
    adversary = Adversary(IdealLoop(control.program.controller.problem), SAMPLED_RUNS, SAMPLED_STEPS, rng)
    for step in range(SAMPLED_STEPS):
        plant.step(adversary.next(step, plant.usage))
        calls.append(plant.call)
    return np.asarray(rng.permutation(np.vstack(calls[1:])))


def extreme_calls(control: Control, count: int, rng: np.random.Generator) -> tuple[Stored, NDArray[np.bool_]]:
    """Ordinary calls in which one word, a few or all are extreme; and which have exactly one word of the memory
    changed.

    Half of the memories are sealed again, so that the code works on them.
    """
    ordinary, dtype, size = (
        rng.choice(sample_calls(control, rng), count),
        control.program.dtype,
        control.size + 2,
    )
    noise = np.frombuffer(rng.bytes(ordinary.nbytes), dtype).reshape(ordinary.shape)
    flipped = ordinary.view(control.unsigned) ^ (
        1 << rng.integers(8 * dtype.itemsize, size=ordinary.shape)
    ).astype(control.unsigned)
    kind = rng.integers(3, size=ordinary.shape)
    extreme = np.where(
        kind == 0,
        rng.choice(special_values(dtype), ordinary.shape),
        np.where(kind == 1, noise, flipped.view(dtype)),
    )
    calls = np.where(
        rng.random(ordinary.shape) < rng.choice([1 / ordinary.shape[1], 0.3, 1.0], (count, 1)),
        extreme,
        ordinary,
    )
    calls[:, 0] = rng.random(count) < 0.1
    is_changed = (calls.view(control.unsigned) != ordinary.view(control.unsigned))[:, -size:].sum(axis=1) == 1
    calls[::2, -size:] = control.sealed(calls[::2, -size:-2], ordinary[::2, -2].copy().view(control.unsigned))
    return calls, is_changed & (calls[:, 0] == 0) & (np.arange(count) % 2 == 1)


def _in_region(device: Device, control: Control, calls: Stored, rng: np.random.Generator) -> list[Tally]:
    start, sensors = control.extension.plant.start, control.extension.tracking.sensors
    if control.memory.starts is None or start is None:
        return []
    tally, calls = Tally("in_region", "in_region equals its model, and accepts every start"), calls.copy()
    states = sample_box(start, len(calls) // 2, rng)
    states[1::2] += (states[1::2] - start.mean(axis=0)) * 10 ** rng.uniform(-4, 0, (len(states[1::2]), 1))
    calls[: len(states), 1 : 1 + len(sensors)] = control.encode_measured(states @ sensors.T)
    accepted, measured = device.in_region(calls), control.split(calls)[1]
    tally.add(
        accepted == control.in_region(measured),
        lambda i: f"at {shown(measured[i])}, where it differs from the model",
    )
    tally.add(accepted[: len(states) : 2], lambda i: f"at the start {shown(states[2 * i])}")
    return [tally]


class _Runs:
    """Closed loops in which the references change, and are then held."""

    def __init__(self, audit: MemoryAudit, certificate: Certificate, rng: np.random.Generator) -> None:
        assert certificate.tracking is not None
        self.audit, self.control, self.proved, self.rng = audit, audit.control, certificate.tracking, rng
        self.loop, self.count = IdealLoop(audit.program.controller.problem), 0
        self.box = np.append(certificate.implementation.ultimate_box or [], self.proved.error)
        self.safe = Tally("state_limits", "Every state and output in closed loop is inside its limits")
        self.wait = Tally("wait", "No reference is held back for longer than is proved")
        self.settled = Tally(
            "convergence", "Under a constant reference, every run is in its final box in time"
        )
        self.longest_wait, self.guard = 0, certificate.guard

    def _errors(self, plant: Plant, reference: Array) -> Array:
        """Of the states from their equilibrium, and of the tracked outputs, less what float64 cannot resolve."""
        tracking, n, moved = (
            plant.tracking,
            plant.plant.states,
            reference - self.control.extension.reference_eq,
        )
        errors = np.hstack(
            [plant.felt[:, :n] - moved @ tracking.steady[:n].T, plant.felt @ tracking.tracked.T - moved]
        )
        sizes = np.abs(plant.plant.set_point) + np.abs(plant.felt)
        return np.asarray(
            np.abs(errors) - RESOLUTION * np.hstack([sizes[:, :n], sizes @ np.abs(tracking.tracked).T])
        )

    def _observe(
        self, plant: Plant, waited: NDArray[np.int64], held: Array, is_due: NDArray[np.bool_]
    ) -> None:
        where = plant.plant.x_eq + plant.felt[:, : plant.plant.states]
        self.safe.add(
            plant.usage <= 1 + SLACK, lambda i: f"at x = {shown(where[i])}, in step {plant.steps - 1}"
        )
        self.wait.add(
            waited <= self.proved.most_wait, lambda i: f"at x = {shown(where[i])}, for {waited[i]} steps"
        )
        self.longest_wait = max(self.longest_wait, int(waited.max()))
        if is_due.any():
            is_near, where, held = (
                (self._errors(plant, held)[is_due] <= self.box).all(axis=1),
                where[is_due],
                held[is_due],
            )
            self.settled.add(
                is_near, lambda i: f"at x = {shown(where[i])}, under the reference {shown(held[i])}"
            )

    def run(self, count: int, changing: int, holding: int, budget: Budget) -> None:
        plant, waited = _plant(self.control, self.audit.step, count, self.rng), np.zeros(count, np.int64)
        adversary, self.count = Adversary(self.loop, count, max(changing, 2), self.rng), self.count + count
        due = np.full(count, changing + self.proved.settling_steps)
        for step in range(changing + holding):
            status = plant.step(adversary.next(step, plant.usage) if step < changing else adversary.held)[1]
            waited = np.where(
                status & Status.WAITING, waited + 1, waited * (status & Status.REFERENCE_IGNORED > 0)
            )
            if (
                self.guard and step >= changing
            ):  # the bound on the arrival is loose, and the memory shows when it was
                due = np.where(
                    has_arrived(self.control, plant.memory),
                    np.minimum(due, step + self.guard.final_steps),
                    due,
                )
            self._observe(plant, waited, adversary.held, step >= due)
            if not budget.proceed(self.audit.evaluations) or step >= due.max() + DWELL_STEPS:
                break

    def checks(self) -> list[Check]:
        wait, settled = self.wait.check(), self.settled.check()
        if not self.settled.cases:
            steps = self.guard.final_steps if self.guard else self.proved.settling_steps
            detail = f"no run was held for the {steps:,} steps that this may take"
            settled = settled.model_copy(update={"holds": None, "detail": detail})
        if wait.holds:
            wait = wait.model_copy(update={"detail": f"the longest wait was {self.longest_wait:,} steps"})
        return [self.safe.check(), *[wait] * bool(self.control.memory.gate), settled]


def run_memory_trial(
    device: Device,
    control: Control,
    certificate: Certificate,
    evaluations: int,
    rng: np.random.Generator,
    budget: Budget,
) -> Trial:
    """As `run_trial`, but for the self-test."""
    audit = MemoryAudit(device, control, certificate)
    runs = _Runs(audit, certificate, rng)
    guard, references = certificate.guard, runs.loop.tracking.references
    changing = int(
        np.clip(guard.patience if guard else 3 * runs.proved.most_wait, LEAST_CHANGING, MOST_CHANGING)
    )
    changing = changing if references else 0
    holding = DWELL_STEPS + (2 * guard.patience + guard.final_steps if guard else runs.proved.settling_steps)
    with np.errstate(all="ignore"):  # a faulty controller may drive the plant to infinity
        most = MOST_PROBES if budget.deadline == np.inf else chunk_for(control.program)
        extremes, is_damaged = extreme_calls(control, min(evaluations // STEPS_PER_PROBE + 2, most), rng)
        audit.probe(extremes, is_damaged)
        in_region = _in_region(device, control, extremes, rng)
        if holding <= STEPS_PER_EVALUATION * evaluations:
            count = int(np.clip(evaluations // (2 * (changing + holding)), FEWEST_RUNS, MOST_RUNS))
            runs.run(count, changing, holding, budget.share(0.5))
        steps = changing or LEAST_CHANGING
        while not runs.count or (audit.evaluations < evaluations and budget.remaining):
            count = int(np.clip(-((audit.evaluations - evaluations) // steps), FEWEST_RUNS, MOST_RUNS))
            runs.run(count, steps, 0, budget)
        checks = [*(tally.check() for tally in (*audit.tallies(), *in_region)), *runs.checks()]
    return Trial(
        evaluations=audit.evaluations,
        extreme_evaluations=len(extremes),
        mismatches=audit.bits.broken,
        trajectories=runs.count,
        largest_rounding_error=audit.largest_rounding_error,
        checks=checks,
    )
