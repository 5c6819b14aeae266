"""Samples of one step of the loop. They choose which claims to try, and prove nothing."""

from collections.abc import Callable

import numpy as np

from nncodegen.model import Array
from nncodegen.mpc.lqr import solve_lqr
from nncodegen.prove.lyapunov.route import FailedCondition, failed_condition
from nncodegen.prove.lyapunov.settings import Draws
from nncodegen.verify.query import Bracket
from nncodegen.verify.search import Domain

LOOP_FALLS = (
    "Along the network's own loop, each step multiplies the cost by at most ρ < 1, down to the floor."
)


class DecreaseSamples:
    """Known pairs (V(x), V(x⁺)), and the lines V⁺ = pivot + ρ (V − pivot) that stay above them."""

    def __init__(self, domain: Domain, next_cost: Callable[[Array], Array]) -> None:
        assert domain.cost is not None
        self.domain, self.cost, self.next_cost = domain, domain.cost, next_cost
        self.rng = np.random.default_rng(0)
        design = domain.cost.design
        slowest = np.abs(np.linalg.eigvals(design.A + design.B @ solve_lqr(design).K)).max()
        self.narrowest = Draws.NARROWEST * (1 - slowest**2)
        self.y, self.before, self.after = np.zeros((0, design.states)), np.zeros(0), np.zeros(0)
        y = domain.sample(Draws.SAMPLES, self.rng)
        self._add(
            np.vstack(
                [
                    y,
                    y[: Draws.SAMPLES // 2]
                    * 10 ** self.rng.uniform(-Draws.DECADES, 0, (Draws.SAMPLES // 2, 1)),
                ]
            )
        )

    def _add(self, y: Array) -> None:
        x = y @ self.domain.shape.T
        before = np.append(self.before, self.cost(x))
        order = np.argsort(before)
        self.y, self.before = np.vstack([self.y, y])[order], before[order]
        self.after = np.append(self.after, self.next_cost(x))[order]

    def _surround(self, y: Array, spread: float) -> None:
        cloud = y + spread * np.linalg.norm(y) * self.rng.normal(size=(Draws.CLOUD, len(y))) / np.sqrt(len(y))
        self._add(self.domain.pulled_in(np.vstack([y, cloud]))[0])

    def _slopes(self, pivot: float) -> tuple[Array, float]:
        """The least rate that each known state allows, and the most that those below the pivot allow."""
        with np.errstate(divide="ignore", invalid="ignore"):
            slopes = (self.after - pivot) / (self.before - pivot)
        return np.where(self.before > pivot, slopes, 0.0), slopes[self.before < pivot].min(initial=1.0)

    def _first_obstacle(self, pivot: float) -> int | None:
        least, most = self._slopes(pivot)
        blocked = least > most - self.narrowest
        return int(blocked.argmax()) if blocked.any() else None

    def level(self, top: float, pivot: float) -> float:
        """The largest level up to `top` on which no known state refutes every line."""
        first = self._first_obstacle(pivot)
        return top if first is None else min(top, float(self.before[first]))

    def rate(self, level: float, pivot: float, allowance: float) -> float:
        """A rate that the known states allow, this share of the way from the least to the most."""
        least, most = self._slopes(pivot)
        lowest = least[self.before <= level].max(initial=0.0)
        return float(lowest + allowance * (most - lowest))

    def obstacle(self, pivot: float, level: float) -> FailedCondition:
        """The state whose cost grows most, among those that refute every line."""
        ratios = self.after / self.before
        worst = np.where(self.before > pivot, ratios, 0.0).argmax()
        # So the trouble is a state that leaps up from below the pivot.
        if ratios[worst] <= 1 - self.narrowest:
            leaps = (self.after - self.before) / np.where(self.before < pivot, pivot - self.before, np.inf)
            worst = leaps.argmax() if leaps.max() > 0 else worst
        witness = self.domain.center + self.domain.shape @ self.y[worst]
        return failed_condition(
            "direct decrease", LOOP_FALLS, Bracket(ratios[worst], np.inf, witness), 1 - self.narrowest, level
        )

    def learn(self, state: Array) -> None:
        """Adds samples around a state at which a proof has failed."""
        y = np.asarray(np.linalg.solve(self.domain.shape, state - self.domain.center))
        for spread in Draws.LEARNING_SPREADS:
            self._surround(y, spread)

    def explore(self, top: float, pivot: float) -> None:
        """Climbs towards the lowest state that refutes every line, and the worst one below that."""
        for spread in Draws.CLIMBING_SPREADS:
            first = self._first_obstacle(pivot)
            if first is not None:
                self._surround(self.y[first], spread)
            least = self._slopes(pivot)[0] * (self.before < self.level(top, pivot))
            self._surround(self.y[least.argmax()], spread)
