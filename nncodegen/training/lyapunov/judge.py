"""How far a network is from the goals: first by samples, which are cheap, and then by proof."""

from dataclasses import dataclass, replace

import numpy as np

from nncodegen.model import Controller
from nncodegen.model.controller import Law
from nncodegen.mpc.cost import InputLimitedCost
from nncodegen.prove import certify, sample_region
from nncodegen.prove.lyapunov.region import sample_level
from nncodegen.prove.reachability.to_region import code_law
from nncodegen.training.degradation import Baseline, ExtraCost, over_goal
from nncodegen.training.lyapunov.settings import Judging
from nncodegen.training.lyapunov.student import Fitted, Student
from nncodegen.training.record import Goal, Goals
from nncodegen.training.search import Attempt
from nncodegen.training.weights import Shape, Weights, shape_of
from nncodegen.verify.query import Budget


def _coarse(ratio: float, step: float) -> float:
    return float(np.ceil(np.log(max(ratio, 1.0)) / step))


@dataclass(eq=False, kw_only=True)
class RegionAttempt(Attempt):
    """`error` is the largest that was found, and `excess` is each figure over its goal, so at most 1 is good."""

    weights: Weights
    error: float
    excess: dict[Goal, float]

    @property
    def hidden(self) -> Shape:
        """With any unit that the network leaves out as unused."""
        return shape_of(self.weights)

    @property
    def missed(self) -> list[Goal]:
        """As far as is known."""
        return [goal for goal, ratio in self.excess.items() if not ratio <= 1]

    @property
    def worst(self) -> float:
        """The largest excess, or 1 if it misses nothing."""
        return max(1.0, *self.excess.values())

    @property
    def misses(self) -> tuple[float, ...]:
        """In coarse steps, less being better: stability, the region, the law outside it, and the other goals."""
        return (
            self.excess.get("stability", 0.0),
            _coarse(self.excess["region"], Judging.REGION_STEP),
            self.excess["far_field"] > 1,
            _coarse(max(self.excess["error"], self.excess["degradation"]), Judging.OTHER_STEP),
        )

    @property
    def rank(self) -> tuple[float, ...]:
        """A proof or the hope of one, the misses, and only then the size."""
        standing = 0 if self.certified else 1 if self.proof is None else 2
        return standing, *self.misses, sum(self.hidden), self.error


class Judge:
    """Holds the MPC's runs and the probes that every network is measured on. `needed` is the level that will do."""

    def __init__(self, student: Student, goals: Goals, format: str) -> None:
        self.student, self.teacher, self.goals, self.format = student, student.teacher, goals, format
        teacher = self.teacher
        self.runs = teacher.affordable(Judging.COST_STARTS)
        starts = sample_level(teacher.cost, teacher.level, self.runs, teacher.rng, False)
        self.baseline = Baseline(teacher.problem, teacher.mpc, teacher.problem.x_eq + starts, student.budget)
        self.needed = teacher.level * (1.0 if teacher.level == teacher.largest else Judging.NEARLY)
        self.needed_size = self._size(teacher.cost, self.needed)
        probes = student.pool.states[: Judging.PROBES] @ teacher.shape.T
        problem = teacher.problem
        inputs = student.pool.inputs[: Judging.PROBES] * teacher.scale
        costs = teacher.cost(probes)
        falls = teacher.cost(problem.design.next_deviation(probes, inputs)) < costs
        kept = falls & (costs <= self.needed)
        self.probes, self.probe_costs = problem.x_eq + probes[kept], costs[kept]

    def _size(self, cost: InputLimitedCost, level: float) -> float:
        """A level set's volume to the power 2 / n, which grows as a level does, up to a common factor."""
        rng, n = np.random.default_rng(0), cost.design.states
        edge = sample_level(cost, level, self.teacher.affordable(Judging.SIZE_SAMPLES), rng, True)
        squares = np.einsum("bi,bi->b", edge @ cost.P, edge)
        spread = np.linalg.slogdet(self.teacher.shape.T @ cost.P @ self.teacher.shape)[1]
        return float(np.mean((squares / level) ** (n / 2)) ** (2 / n) * level * np.exp(-spread / n))

    def _degradation(self, baseline: Baseline, law: Law) -> tuple[ExtraCost | None, float]:
        """The extra cost, and its excess. With no time to measure it, the goal is not met."""
        budget, watch = self.teacher.budget.watched()
        found, goal = baseline.degradation(law, budget), self.goals.max_degradation
        is_unmeasured = found is None and goal is not None and (watch.ran_out or baseline.was_cut_short)
        return found, Judging.UNMEASURED if is_unmeasured else over_goal(found, goal)

    def screen(self, fitted: Fitted) -> RegionAttempt:
        """What samples say. States at which the cost fails to fall go back into training."""
        problem, limit = self.teacher.problem, self.goals.max_error
        controller = Controller(problem, self.student.network(fitted.weights))
        successors = problem.step(self.probes, controller(self.probes)) - problem.x_eq
        rising = np.flatnonzero(self.teacher.cost(successors) >= self.probe_costs)
        rising = rising[np.argsort(self.probe_costs[rising])[: Judging.LEARNT_RISES]]
        self.student.learn(self.probes[rising])
        degradation, excess = self._degradation(self.baseline, controller)
        ratios: dict[Goal, float] = {
            "region": self.needed / self.probe_costs[rising].min(initial=self.needed),
            "error": 0.0 if limit is None else Judging.BRACKET * fitted.error / limit,
            "degradation": excess,
            "far_field": self.student.shortfall(controller),
        }
        return RegionAttempt(
            controller=controller,
            degradation=degradation,
            weights=fitted.weights,
            error=fitted.error,
            excess=ratios,
        )

    def prove(self, attempt: RegionAttempt, budget: Budget) -> None:
        """Replaces the attempt's figures with those of its certificate and its code, and learns from witnesses."""
        teacher, listener = self.teacher, budget.listener
        step = f"certifying {','.join(map(str, attempt.hidden))}"
        if listener is not None:
            budget = replace(budget, listener=lambda progress: listener(replace(progress, step=step)))
        proof = certify(attempt.controller, self.format, self.student.norm, budget.named(step), designed=True)
        certificate, program = proof.certificate, proof.program
        region, error, limit = certificate.region, certificate.worst_case_error, self.goals.max_error
        excess = dict(attempt.excess)
        excess["stability"] = 0.0 if certificate.verdict == "exponentially_stable" else np.inf
        if limit is not None:
            excess["error"] = np.inf if error is None else error.upper / limit
        attempt.proof, attempt.excess = proof, excess  # first, since the time may end amid what follows
        if program is not None:
            code = code_law(program)
            cost = InputLimitedCost(teacher.problem.design, region.horizon, np.array(region.P))
            same_cost = cost.horizon == teacher.cost.horizon and np.array_equal(cost.P, teacher.cost.P)
            excess["region"] = self.needed / region.level
            if not same_cost:
                excess["region"] = self.needed_size / self._size(cost, region.level)
            baseline = self.baseline
            if not (same_cost and region.level == teacher.level):
                starts = sample_region(teacher.problem, certificate, self.runs, teacher.rng)
                baseline = Baseline(teacher.problem, teacher.mpc, starts, budget)
            measured = self._degradation(baseline, code)
            # With no time left, the network's figure stands for the code's.
            if measured[0] is not None or attempt.degradation is None:
                attempt.degradation, excess["degradation"] = measured

        witnesses = [error.witness] if error else []
        if certificate.failure and certificate.failure.witness:
            witnesses.append(certificate.failure.witness)
        self.student.learn(np.reshape(witnesses, (-1, teacher.problem.states)))
        if error and 0 < region.level <= teacher.level and region.horizon == teacher.cost.horizon:
            attempt.error = max(attempt.error, error.lower)
