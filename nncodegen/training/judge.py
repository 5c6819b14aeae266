"""How far a network is from the goals: first by samples, which are cheap, and then by proof."""

from dataclasses import dataclass, replace

import numpy as np

from nncodegen.model import Controller
from nncodegen.model.controller import Law
from nncodegen.mpc.cost import InputLimitedCost
from nncodegen.prove import Proof, certify, sample_region
from nncodegen.prove.lyapunov.region import sample_level
from nncodegen.prove.reachability.to_region import code_law
from nncodegen.training.degradation import STARTS, Baseline
from nncodegen.training.record import Goal, Goals
from nncodegen.training.student import Fitted, Student
from nncodegen.training.weights import Shape, Weights, shape_of
from nncodegen.verify.query import Budget

NEARLY = 0.95
"""The share of the MPC's own level that will do, where that is below the largest: its edge has no margin."""
BRACKET = 1.02
"""A proved error lies up to about this factor above the largest one."""
STANDARD_ERRORS = 4
"""The margin by which a mean must meet its goal, so that other starts agree."""
UNMEASURED = 1e6
"""The excess of a figure that there was no time to measure."""
PROBES, LEARNT_RISES = 4000, 5
"""States at which the cost must fall, and how many of those where it rises go back into training."""
SIZE_SAMPLES = 400


@dataclass(eq=False)
class Entry:
    """A network and what is known of it. `excess` is each figure over its goal, so at most 1 is good."""

    weights: Weights
    controller: Controller
    error: float
    degradation: tuple[float, float] | None
    """The mean extra cost, and its margin."""
    excess: dict[Goal, float]
    proof: Proof | None = None

    @property
    def hidden(self) -> Shape:
        return shape_of(self.weights)

    @property
    def missed(self) -> list[Goal]:
        return [goal for goal, ratio in self.excess.items() if not ratio <= 1]

    @property
    def worst(self) -> float:
        return max(1.0, *self.excess.values())

    @property
    def certified(self) -> bool:
        return self.proof is not None and self.proof.certificate.certified


class Judge:
    def __init__(self, student: Student, goals: Goals, format: str) -> None:
        self.student, self.teacher, self.goals, self.format = student, student.teacher, goals, format
        teacher = self.teacher
        starts = sample_level(teacher.cost, teacher.level, teacher.affordable(STARTS), teacher.rng, False)
        self.baseline = Baseline(teacher.problem, teacher.mpc, teacher.problem.x_eq + starts, student.budget)
        self.needed = teacher.level * (1.0 if teacher.level == teacher.largest else NEARLY)
        self.needed_size = self._size(teacher.cost, self.needed)
        probes = student.pool.states[:PROBES] @ teacher.shape.T
        problem = teacher.problem
        inputs = student.pool.inputs[:PROBES] * teacher.scale
        costs = teacher.cost(probes)
        falls = teacher.cost(problem.design.next_deviation(probes, inputs)) < costs
        kept = falls & (costs <= self.needed)
        self.probes, self.probe_costs = problem.x_eq + probes[kept], costs[kept]

    def _size(self, cost: InputLimitedCost, level: float) -> float:
        """A level set's volume to the power 2 / n, which grows as a level does, up to a common factor."""
        rng, n = np.random.default_rng(0), cost.design.states
        edge = sample_level(cost, level, self.teacher.affordable(SIZE_SAMPLES), rng, True)
        squares = np.einsum("bi,bi->b", edge @ cost.P, edge)
        spread = np.linalg.slogdet(self.teacher.shape.T @ cost.P @ self.teacher.shape)[1]
        return float(np.mean((squares / level) ** (n / 2)) ** (2 / n) * level * np.exp(-spread / n))

    def _degradation(self, baseline: Baseline, law: Law) -> tuple[tuple[float, float] | None, float]:
        """The mean extra cost with its margin, and their sum over the goal. With no time, the goal is not met."""
        budget, watch = self.teacher.budget.watched()
        found, goal = baseline.degradation(law, budget), self.goals.max_degradation
        if found is None:
            return None, UNMEASURED if goal is not None and (watch.ran_out or baseline.was_cut_short) else 0.0
        mean, margin = found[0], STANDARD_ERRORS * found[1]
        return (mean, margin), 0.0 if goal is None else (mean + margin) / goal

    def screen(self, fitted: Fitted) -> Entry:
        """What samples say. States at which the cost fails to fall go back into training."""
        problem, limit = self.teacher.problem, self.goals.max_error
        controller = Controller(problem, self.student.network(fitted.weights))
        successors = problem.step(self.probes, controller(self.probes)) - problem.x_eq
        rising = np.flatnonzero(self.teacher.cost(successors) >= self.probe_costs)
        rising = rising[np.argsort(self.probe_costs[rising])[:LEARNT_RISES]]
        self.student.learn(self.probes[rising])
        degradation, excess = self._degradation(self.baseline, controller)
        ratios: dict[Goal, float] = {
            "region": self.needed / self.probe_costs[rising].min(initial=self.needed),
            "error": 0.0 if limit is None else BRACKET * fitted.error / limit,
            "degradation": excess,
            "far_field": self.student.shortfall(controller),
        }
        return Entry(fitted.weights, controller, fitted.error, degradation, ratios)

    def prove(self, entry: Entry, budget: Budget) -> None:
        """Replaces the entry's figures with those of its certificate and its code, and learns from witnesses."""
        teacher, listener = self.teacher, budget.listener
        step = f"certifying {','.join(map(str, entry.hidden))}"
        if listener is not None:
            budget = replace(budget, listener=lambda progress: listener(replace(progress, step=step)))
        proof = certify(entry.controller, self.format, self.student.norm, budget.named(step), designed=True)
        certificate, program = proof.certificate, proof.program
        region, error, limit = certificate.region, certificate.worst_case_error, self.goals.max_error
        excess = dict(entry.excess)
        excess["stability"] = 0.0 if certificate.verdict == "exponentially_stable" else np.inf
        if limit is not None:
            excess["error"] = np.inf if error is None else error.upper / limit
        entry.proof, entry.excess = proof, excess  # first, since the time may end amid what follows
        if program is not None:
            code = code_law(program)
            cost = InputLimitedCost(teacher.problem.design, region.horizon, np.array(region.P))
            same_cost = cost.horizon == teacher.cost.horizon and np.array_equal(cost.P, teacher.cost.P)
            excess["region"] = self.needed / region.level
            if not same_cost:
                excess["region"] = self.needed_size / self._size(cost, region.level)
            baseline = self.baseline
            if not (same_cost and region.level == teacher.level):
                starts = sample_region(teacher.problem, certificate, teacher.affordable(STARTS), teacher.rng)
                baseline = Baseline(teacher.problem, teacher.mpc, starts, budget)
            measured = self._degradation(baseline, code)
            # With no time left, the network's figure stands for the code's.
            if measured[0] is not None or entry.degradation is None:
                entry.degradation, excess["degradation"] = measured

        witnesses = [error.witness] if error else []
        if certificate.failure and certificate.failure.witness:
            witnesses.append(certificate.failure.witness)
        self.student.learn(np.reshape(witnesses, (-1, teacher.problem.states)))
        if error and 0 < region.level <= teacher.level and region.horizon == teacher.cost.horizon:
            entry.error = max(entry.error, error.lower)
